//! Sparse Cholesky factors: supernodal, and in a nested-dissection order.

use std::ops::Range;
use std::sync::Arc;

use faer::sparse::linalg::SymbolicSupernodalParams;
use faer::sparse::linalg::cholesky::simplicial::{self, EliminationTreeRef};
use faer::sparse::linalg::cholesky::supernodal::{self, SymbolicSupernodalCholesky};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMatRef};
use faer::traits::RealField;

use super::{ONE_THREAD, with_scratch};
use crate::linalg::ordering::{self, nested_dissection};
use crate::linalg::sparse::{self, Csr, Lists};
use crate::linalg::substitution::{Entries, Layout, Precision, Sweeps};
use crate::linalg::{Batch, LANES, Lanes, Mat, SolveError, WIDE, parallel, runs};
use crate::timing::{self, Work};

/// A supernode takes in a child if the result has at most so many columns and such a share of zeros.
const RELAXATION: [(usize, f64); 3] = [(4, 1.0), (16, 0.25), (usize::MAX, 0.03)];

/// The rows that are moved into the factor's order at a time.
const BLOCK_ROWS: usize = 256;

/// The order and the fill of a pattern: all that does not depend on the values.
pub struct Analysis {
    /// Of the matrix that was analysed.
    indices: Vec<u32>,
    /// The matrix's row behind each of the factor's, and the inverse of that.
    pub(in crate::linalg) order: Vec<u32>,
    pub(in crate::linalg) positions: Vec<u32>,
    symbolic: SymbolicSupernodalCholesky<u32>,
    layout: Layout,
    /// Each of the matrix's rows among those of the layout's vectors.
    slots: Vec<u32>,
}

/// A run of the factor's columns that share their rows.
pub(in crate::linalg) struct Supernode<'a> {
    pub columns: Range<usize>,
    /// The rows beyond its own columns.
    pub below: &'a [u32],
    /// Its place among the factor's values.
    pub values: Range<usize>,
}

impl<'a> Supernode<'a> {
    #[inline(always)]
    fn of(symbolic: &'a SymbolicSupernodalCholesky<u32>, index: usize) -> Self {
        let offsets = symbolic.col_ptr_for_val();
        Self {
            columns: symbolic.supernode_begin()[index] as usize..symbolic.supernode_end()[index] as usize,
            below: symbolic.supernode(index).pattern(),
            values: offsets[index] as usize..offsets[index + 1] as usize,
        }
    }
}

/// Does some work with the upper triangle of a pattern in some order, its elimination tree and its factor's column counts.
fn with_tree<T>(
    pattern: &Lists,
    order: &[u32],
    work: impl FnOnce(SymbolicSparseColMatRef<u32>, EliminationTreeRef<u32>, &[u32]) -> T,
) -> T {
    let size = order.len();
    let positions = ordering::inverse(order);
    let upper = Lists::from_fn(size, |column, list| {
        let rows = pattern.list(order[column] as usize).iter().map(|&row| positions[row as usize]);
        list.extend(rows.filter(|&row| row as usize <= column));
    });
    let starts: Vec<u32> = upper.starts.iter().map(|&start| start as u32).collect();
    let upper = SymbolicSparseColMatRef::new_checked(size, size, &starts, None, &upper.items);
    let mut parents = vec![0; size];
    let mut counts = vec![0; size];
    let scratch = simplicial::prefactorize_symbolic_cholesky_scratch::<u32>(size, upper.compute_nnz());
    let tree = with_scratch(scratch, |stack| {
        simplicial::prefactorize_symbolic_cholesky(&mut parents, &mut counts, upper, stack)
    });
    work(upper, tree, &counts)
}

impl Analysis {
    /// For a symmetric pattern with both triangles stored, and a given order of elimination or else one by nested dissection.
    pub fn new(pattern: &Lists, order: Option<Vec<u32>>) -> Result<Arc<Self>, SolveError> {
        i32::try_from(pattern.items.len()).map_err(|_| SolveError::TooLarge)?;
        let given = order.map_or_else(|| nested_dissection(pattern), Ok)?;
        // Only adjacent columns can form a supernode.
        let regrouped = with_tree(pattern, &given, |_, tree, _| ordering::postorder(tree.into_inner()));
        let order: Vec<u32> = regrouped.into_iter().map(|index| given[index as usize]).collect();
        let symbolic = with_tree(pattern, &order, |upper, tree, counts| {
            let scratch = supernodal::factorize_supernodal_symbolic_cholesky_scratch::<u32>(order.len());
            let relaxation = SymbolicSupernodalParams { relax: Some(&RELAXATION) };
            with_scratch(scratch, |stack| {
                supernodal::factorize_supernodal_symbolic_cholesky(upper, tree, counts, stack, relaxation)
            })
        });
        let symbolic = symbolic.map_err(|_| SolveError::TooLarge)?;
        let supernodes = (0..symbolic.n_supernodes()).map(|index| Supernode::of(&symbolic, index));
        let (layout, places) =
            Layout::new(&Vec::from_iter(supernodes.map(|node| (node.columns, node.below))));
        let positions = ordering::inverse(&order);
        Ok(Arc::new(Self {
            layout,
            slots: positions.iter().map(|&position| places[position as usize]).collect(),
            indices: pattern.items.clone(),
            positions,
            order,
            symbolic,
        }))
    }

    /// The values that a factor stores.
    pub fn entries(&self) -> usize {
        self.symbolic.len_val()
    }

    pub(in crate::linalg) fn supernode_count(&self) -> usize {
        self.symbolic.n_supernodes()
    }

    #[inline(always)]
    pub(in crate::linalg) fn supernode(&self, index: usize) -> Supernode<'_> {
        Supernode::of(&self.symbolic, index)
    }
}

/// Analyses a symmetric matrix with both triangles stored, unless `previous` is of the same pattern.
pub fn analyse(matrix: &Csr, previous: Option<&Arc<Analysis>>) -> Result<Arc<Analysis>, SolveError> {
    match previous {
        Some(previous) if previous.indices == matrix.indices() => Ok(previous.clone()),
        _ => Analysis::new(&Lists::of(matrix), None),
    }
}

enum Values {
    Single(Entries<f32>),
    Double(Entries<f64>),
}

/// The factor of a symmetric positive definite matrix.
pub struct Cholesky {
    pub analysis: Arc<Analysis>,
    /// The matrix is scaled to a unit diagonal first, which keeps any units within the range of single precision.
    scale: Vec<f64>,
    values: Values,
}

/// The entries of each supernode in turn, column by column.
pub(super) fn factor<T: Precision + RealField>(
    matrix: &Csr,
    analysis: &Analysis,
    scale: &[f64],
) -> Result<Vec<T>, SolveError> {
    timing::count(Work::SparseFactors, 1);
    let Analysis { order, positions, symbolic, .. } = analysis;
    let mut starts = vec![0];
    let mut rows = Vec::with_capacity(matrix.nnz() / 2 + order.len());
    let mut entries = Vec::with_capacity(rows.capacity());
    for (column, original) in (0..).zip(order.iter().map(|&original| original as usize)) {
        for (other, entry) in sparse::entries(matrix, original) {
            if positions[other as usize] >= column {
                rows.push(positions[other as usize]);
                entries.push(T::of(entry * scale[original] * scale[other as usize]));
            }
        }
        starts.push(rows.len() as u32);
    }
    let lower = SymbolicSparseColMatRef::new_unsorted_checked(order.len(), order.len(), &starts, None, &rows);
    let mut values = Vec::new();
    values.try_reserve_exact(symbolic.len_val()).map_err(|_| SolveError::TooLarge)?;
    values.resize(symbolic.len_val(), T::default());
    let scratch = supernodal::factorize_supernodal_numeric_llt_scratch::<u32, T>(
        symbolic,
        ONE_THREAD,
        Default::default(),
    );
    let outcome = with_scratch(scratch, |stack| {
        supernodal::factorize_supernodal_numeric_llt(
            &mut values,
            SparseColMatRef::new(lower, &entries),
            Default::default(),
            symbolic,
            ONE_THREAD,
            stack,
            Default::default(),
        )
    });
    outcome.map(|_| values).map_err(|_| SolveError::NotPositiveDefinite)
}

fn arranged<T: Precision + RealField>(
    matrix: &Csr,
    analysis: &Analysis,
    scale: &[f64],
) -> Result<Entries<T>, SolveError> {
    let values = factor(matrix, analysis, scale)?;
    analysis.layout.arrange(|index| &values[analysis.supernode(index).values]).ok_or(SolveError::TooLarge)
}

/// The factors on the rows and columns that give a matrix a unit diagonal.
pub(super) fn unit_scale(matrix: &Csr) -> Result<Vec<f64>, SolveError> {
    let scale = Vec::from_iter(sparse::diagonal(matrix).iter().map(|entry| entry.sqrt().recip()));
    let is_finite = scale.iter().chain(matrix.data()).all(|value| value.is_finite());
    is_finite.then_some(scale).ok_or(SolveError::NotPositiveDefinite)
}

/// Four vectors that are solved for in place.
trait Four {
    fn read(&self, row: usize) -> Lanes;
    fn write(&mut self, row: usize, values: Lanes);
}

/// The lanes of a batch, of whose rows some may be left out.
struct Rows<'a> {
    values: &'a mut [Lanes],
    kept: Option<&'a [u32]>,
}

impl Four for Rows<'_> {
    #[inline(always)]
    fn read(&self, row: usize) -> Lanes {
        self.values[self.kept.map_or(row, |kept| kept[row] as usize)]
    }

    #[inline(always)]
    fn write(&mut self, row: usize, values: Lanes) {
        self.values[self.kept.map_or(row, |kept| kept[row] as usize)] = values;
    }
}

/// The last one stands in for any that are missing.
impl Four for &mut [&mut [f64]] {
    #[inline(always)]
    fn read(&self, row: usize) -> Lanes {
        let last = self.len() - 1;
        Lanes([self[0][row], self[last.min(1)][row], self[last.min(2)][row], self[last][row]])
    }

    #[inline(always)]
    fn write(&mut self, row: usize, values: Lanes) {
        let last = self.len() - 1;
        [self[0][row], self[last.min(1)][row], self[last.min(2)][row], self[last][row]] = values.0;
    }
}

impl Cholesky {
    /// The matrix's pattern must lie within the one that was analysed.
    pub fn new(matrix: &Csr, analysis: &Arc<Analysis>) -> Result<Self, SolveError> {
        let scale = unit_scale(matrix)?;
        Ok(Self {
            values: Values::Double(arranged(matrix, analysis, &scale)?),
            analysis: analysis.clone(),
            scale,
        })
    }

    /// The same in single precision, which takes half the memory and time, and serves a preconditioner.
    pub fn single(matrix: &Csr, analysis: &Arc<Analysis>) -> Result<Self, SolveError> {
        let scale = unit_scale(matrix)?;
        Ok(Self {
            values: Values::Single(arranged(matrix, analysis, &scale)?),
            analysis: analysis.clone(),
            scale,
        })
    }

    /// With `N` registers in a row.
    fn substitute<T: Precision, const N: usize>(
        &self,
        entries: &Entries<T>,
        sweeps: Sweeps,
        fours: &mut [impl Four],
    ) {
        let Analysis { layout, slots, .. } = &*self.analysis;
        let in_a_row = N * T::PER_REGISTER / LANES;
        let mut x = vec![[Lanes::ZERO; N]; fours.len().div_ceil(in_a_row) * layout.height()];
        let first_place = |four: usize| four / in_a_row * in_a_row * layout.height() + four % in_a_row;
        let before = |row: usize| if sweeps == Sweeps::Both { self.scale[row] } else { 1.0 };
        // Each vector is brought within the range of single precision.
        let mut units = vec![Lanes::splat(1.0); fours.len()];
        for (unit, four) in units.iter_mut().zip(&*fours).filter(|_| size_of::<T>() < size_of::<f64>()) {
            let sum: Lanes = (0..slots.len()).map(|row| four.read(row).abs() * before(row)).sum();
            *unit = sum.map(|sum| if sum.is_normal() { sum } else { 1.0 });
        }
        // All vectors of a few rows are moved together, so that each line of the cache is fetched once.
        let blocks = || runs(0..slots.len(), BLOCK_ROWS);
        let places: &mut [[T; LANES]] = bytemuck::cast_slice_mut(&mut x);
        for (rows, (index, four)) in
            blocks().flat_map(|rows| std::iter::repeat(rows).zip(fours.iter().enumerate()))
        {
            let places = &mut places[first_place(index)..];
            let inverse = units[index].map(f64::recip);
            for row in rows {
                let [a, b, c, d] = (four.read(row) * inverse * before(row)).0;
                places[slots[row] as usize * in_a_row] = [T::of(a), T::of(b), T::of(c), T::of(d)];
            }
        }
        layout.substitute(entries, sweeps, &mut x);
        let places: &[[T; LANES]] = bytemuck::cast_slice(&x);
        for rows in blocks() {
            for (index, four) in fours.iter_mut().enumerate() {
                let places = &places[first_place(index)..];
                for row in rows.clone() {
                    let [a, b, c, d] = places[slots[row] as usize * in_a_row];
                    four.write(
                        row,
                        Lanes([a.into(), b.into(), c.into(), d.into()]) * units[index] * self.scale[row],
                    );
                }
            }
        }
    }

    fn solve_in_place(&self, sweeps: Sweeps, fours: &mut [impl Four]) {
        timing::count(Work::SparseSolves, 1);
        match (&self.values, fours.len()) {
            (Values::Double(entries), ..=1) => self.substitute::<_, 1>(entries, sweeps, fours),
            (Values::Double(entries), _) => self.substitute::<_, 2>(entries, sweeps, fours),
            (Values::Single(entries), ..=2) => self.substitute::<_, 1>(entries, sweeps, fours),
            (Values::Single(entries), _) => self.substitute::<_, 2>(entries, sweeps, fours),
        }
    }

    fn by_tasks(&self, sweeps: Sweeps, mut x: Mat) -> Mat {
        let rows = x.nrows().max(1);
        parallel::chunks(&mut x.values, rows * WIDE, |_, values| {
            let mut columns = Vec::from_iter(values.chunks_exact_mut(rows));
            self.solve_in_place(sweeps, &mut Vec::from_iter(columns.chunks_mut(LANES)));
        });
        x
    }

    pub fn solve(&self, rhs: Mat) -> Mat {
        self.by_tasks(Sweeps::Both, rhs)
    }

    /// Turns independent standard normals into draws whose precision is the matrix.
    pub fn colour(&self, noise: Mat) -> Mat {
        self.by_tasks(Sweeps::Backward, noise)
    }

    /// Solves for some batches in one pass over the factor. `kept` are their rows that the matrix has, if not all. The others stay.
    pub fn solve_batches(&self, mut rhs: Vec<Batch>, kept: Option<&[u32]>) -> Vec<Batch> {
        let mut fours = Vec::from_iter(rhs.iter_mut().map(|batch| Rows { values: &mut batch.values, kept }));
        self.solve_in_place(Sweeps::Both, &mut fours);
        rhs
    }

    pub fn solve_batch(&self, rhs: &Batch) -> Batch {
        self.solve_batches(vec![rhs.clone()], None).remove(0)
    }
}
