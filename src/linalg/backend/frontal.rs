//! The values of a sparse Cholesky factor, by the multifrontal method.
//!
//! Each supernode is eliminated from a dense [`Front`], and hands what is left of that to its parent. So the branches of the tree
//! need nothing of each other, and a finished supernode can be stored in any form while it is still in the cache.
//!
//! # References
//! Liu (1992), The multifrontal method for sparse matrix solution: theory and practice, SIAM Review 34.

use faer::traits::RealField;

use super::analysis::{Analysis, Supernode};
use super::front::Front;
use super::with_room;
use crate::linalg::branches::{Branch, Tree};
use crate::linalg::sparse::{self, Csr};
use crate::linalg::substitution::{Columns, Precision};
use crate::linalg::{SolveError, parallel};
use crate::timing::{self, Work};

/// The items that a branch stores its supernodes as.
pub struct Form<T, S> {
    /// How many one of some width and height has.
    pub count: fn(usize, usize) -> usize,
    pub append: fn(Columns<T>, &mut Vec<S>),
}

/// What a subtree adds to the matrix on some later rows: a lower triangle, column by column.
struct Update<'a, T> {
    rows: &'a [u32],
    values: Vec<T>,
}

/// The factors on the rows and columns that give a matrix a unit diagonal.
pub fn unit_scale(matrix: &Csr) -> Result<Vec<f64>, SolveError> {
    let scale = Vec::from_iter(sparse::diagonal(matrix).iter().map(|entry| entry.sqrt().recip()));
    let is_finite = scale.iter().chain(matrix.data()).all(|value| value.is_finite());
    is_finite.then_some(scale).ok_or(SolveError::NotPositiveDefinite)
}

/// A matrix with the factor on each of its rows and columns.
#[derive(Clone, Copy)]
struct Scaled<'a> {
    matrix: &'a Csr,
    analysis: &'a Analysis,
    scale: &'a [f64],
}

/// Fills the fronts of one branch in turn.
struct Assembler<T> {
    front: Front<T>,
    /// The place in the front of each of the factor's rows that it has, and of an update's rows.
    places: Vec<u32>,
    update_places: Vec<u32>,
}

impl<T: Precision + RealField> Assembler<T> {
    /// Starts a front with the matrix's own entries.
    fn open(
        &mut self,
        Scaled { matrix, analysis, scale }: Scaled,
        Supernode { columns, below, .. }: &Supernode,
    ) {
        let Analysis { order, positions, .. } = analysis;
        self.front.clear(columns.len() + below.len());
        let rows = columns.clone().chain(below.iter().map(|&row| row as usize));
        (0..).zip(rows).for_each(|(place, row)| self.places[row] = place);
        for (index, column) in columns.clone().enumerate() {
            let original = order[column] as usize;
            let values = self.front.column(index);
            for (other, entry) in sparse::entries(matrix, original) {
                let row = positions[other as usize] as usize;
                if row >= column {
                    values[self.places[row] as usize] =
                        T::of(entry * scale[original] * scale[other as usize]);
                }
            }
        }
    }

    fn add(&mut self, Update { rows, values }: Update<T>) {
        self.update_places.clear();
        self.update_places.extend(rows.iter().map(|&row| self.places[row as usize]));
        let mut rest = &values[..];
        for (index, &place) in self.update_places.iter().enumerate() {
            let column = self.front.column(place as usize);
            let added;
            (added, rest) = rest.split_at(rows.len() - index);
            for (&place, &value) in self.update_places[index..].iter().zip(added) {
                column[place as usize] += value;
            }
        }
    }
}

/// The stored factor of a subtree, and its update if it has a parent.
type Eliminated<'a, T, S> = (Tree<Vec<S>>, Option<Update<'a, T>>);

fn eliminate<'a, T: Precision + RealField, S: Send>(
    scaled: Scaled<'a>,
    branch: &Branch,
    form: &Form<T, S>,
) -> Result<Eliminated<'a, T, S>, SolveError> {
    let of_forks = parallel::tasks(branch.forks.len(), |fork| eliminate(scaled, &branch.forks[fork], form));
    let (forks, given): (Vec<_>, Vec<_>) = of_forks.into_iter().collect::<Result<_, _>>()?;
    let mut given = Vec::from_iter(given.into_iter().flatten());
    let supernodes = branch.own.iter().map(|&index| scaled.analysis.supernode(index));
    let shapes = supernodes.clone().map(|own| (own.columns.len(), own.columns.len() + own.below.len()));
    let mut stored = with_room(shapes.clone().map(|(width, height)| (form.count)(width, height)).sum())?;
    let mut assembler = Assembler {
        front: Front::new(shapes.clone().map(|(_, height)| height).max().unwrap_or(0))?,
        places: vec![0; scaled.scale.len()],
        update_places: Vec::new(),
    };
    let mut waiting: Vec<Update<T>> = Vec::new();
    for (supernode, (width, height)) in supernodes.zip(shapes) {
        assembler.open(scaled, &supernode);
        let is_child = |update: &mut Update<T>| (update.rows[0] as usize) < supernode.columns.end;
        for update in std::iter::from_fn(|| waiting.pop_if(is_child)).chain(given.extract_if(.., is_child)) {
            assembler.add(update);
        }
        let front = &mut assembler.front;
        front.eliminate(width)?;
        let (values, stride) = front.values();
        (form.append)(Columns { values, stride, width, height }, &mut stored);
        if let rows @ [_, ..] = supernode.below {
            let mut values = with_room(rows.len() * (rows.len() + 1) / 2)?;
            (width..height).for_each(|index| values.extend_from_slice(&front.column(index)[index..]));
            waiting.push(Update { rows, values });
        }
    }
    Ok((Tree { own: stored, forks }, waiting.pop()))
}

/// The factor of a matrix, once that is scaled on both sides.
pub fn factor<T: Precision + RealField, S: Send>(
    matrix: &Csr,
    analysis: &Analysis,
    scale: &[f64],
    form: Form<T, S>,
) -> Result<Tree<Vec<S>>, SolveError> {
    timing::count(Work::SparseFactors, 1);
    Ok(eliminate(Scaled { matrix, analysis, scale }, &analysis.trunk, &form)?.0)
}
