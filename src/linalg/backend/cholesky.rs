//! Sparse Cholesky factors: supernodal, and in a nested-dissection order.

use std::ops::Range;
use std::sync::Arc;

use faer::sparse::linalg::SymbolicSupernodalParams;
use faer::sparse::linalg::cholesky::simplicial::{self, EliminationTreeRef};
use faer::sparse::linalg::cholesky::supernodal::{self, SupernodalLltRef, SymbolicSupernodalCholesky};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMatRef};
use faer::traits::RealField;
use faer::{Conj, MatMut};

use super::{ONE_THREAD, with_scratch};
use crate::linalg::ordering::{self, nested_dissection};
use crate::linalg::sparse::{Csr, Lists};
use crate::linalg::{Batch, LANES, Lanes, Mat, SolveError, WIDE, parallel};
use crate::timing::{self, Work};

/// A supernode takes in a child if the result has at most so many columns and such a share of zeros.
const RELAXATION: [(usize, f64); 3] = [(4, 1.0), (16, 0.25), (usize::MAX, 0.03)];

/// The order and the fill of a pattern: all that does not depend on the values.
pub struct Analysis {
    /// Of the matrix that was analysed.
    indices: Vec<u32>,
    /// The matrix's row behind each of the factor's, and the inverse of that.
    pub(in crate::linalg) order: Vec<u32>,
    pub(in crate::linalg) positions: Vec<u32>,
    symbolic: SymbolicSupernodalCholesky<u32>,
}

/// A run of the factor's columns that share their rows.
pub(in crate::linalg) struct Supernode<'a> {
    pub columns: Range<usize>,
    /// The rows beyond its own columns.
    pub below: &'a [u32],
    /// Its place among the factor's values.
    pub values: Range<usize>,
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
        Ok(Arc::new(Self {
            indices: pattern.items.clone(),
            positions: ordering::inverse(&order),
            order,
            symbolic: symbolic.map_err(|_| SolveError::TooLarge)?,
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
        let symbolic = &self.symbolic;
        let offsets = symbolic.col_ptr_for_val();
        Supernode {
            columns: symbolic.supernode_begin()[index] as usize..symbolic.supernode_end()[index] as usize,
            below: symbolic.supernode(index).pattern(),
            values: offsets[index] as usize..offsets[index + 1] as usize,
        }
    }
}

/// Analyses a symmetric matrix with both triangles stored, unless `previous` is of the same pattern.
pub fn analyse(matrix: &Csr, previous: Option<&Arc<Analysis>>) -> Result<Arc<Analysis>, SolveError> {
    match previous {
        Some(previous) if previous.indices == matrix.indices() => Ok(previous.clone()),
        _ => Analysis::new(&Lists::of(matrix), None),
    }
}

/// `f32` or `f64`.
trait Precision: RealField + Copy + Default + Into<f64> {
    fn of(value: f64) -> Self;
}

impl Precision for f32 {
    fn of(value: f64) -> Self {
        value as f32
    }
}

impl Precision for f64 {
    fn of(value: f64) -> Self {
        value
    }
}

enum Values {
    Single(Vec<f32>),
    Double(Vec<f64>),
}

/// What is solved with: L·Lᵀ, or Lᵀ alone.
#[derive(Clone, Copy, PartialEq)]
enum Sweeps {
    Both,
    Backward,
}

/// The factor of a symmetric positive definite matrix.
pub struct Cholesky {
    pub analysis: Arc<Analysis>,
    /// The matrix is scaled to a unit diagonal first, which keeps any units within the range of single precision.
    scale: Vec<f64>,
    values: Values,
}

fn factor<T: Precision>(matrix: &Csr, analysis: &Analysis, scale: &[f64]) -> Result<Vec<T>, SolveError> {
    timing::count(Work::SparseFactors, 1);
    let Analysis { order, positions, symbolic, .. } = analysis;
    let mut starts = vec![0];
    let mut rows = Vec::with_capacity(matrix.nnz() / 2 + order.len());
    let mut entries = Vec::with_capacity(rows.capacity());
    for (column, original) in (0..).zip(order.iter().map(|&original| original as usize)) {
        for (other, entry) in crate::linalg::sparse::entries(matrix, original) {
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

/// Substitutes in vectors that lie row by row, in the factor's order.
fn substitute<T: Precision>(analysis: &Analysis, values: &[T], sweeps: Sweeps, x: &mut [T], width: usize) {
    let factor = SupernodalLltRef::new(&analysis.symbolic, values);
    let mut x = MatMut::from_row_major_slice_mut(x, analysis.order.len(), width);
    with_scratch(analysis.symbolic.solve_in_place_scratch::<T>(width, ONE_THREAD), |stack| {
        if sweeps == Sweeps::Both {
            factor.l_solve_with_conj(Conj::No, x.as_mut(), ONE_THREAD, stack);
        }
        factor.l_transpose_solve_with_conj(Conj::No, x, ONE_THREAD, stack);
    });
}

impl Cholesky {
    fn with(
        matrix: &Csr,
        analysis: &Arc<Analysis>,
        values: impl FnOnce(&[f64]) -> Result<Values, SolveError>,
    ) -> Result<Self, SolveError> {
        let scale: Vec<f64> =
            crate::linalg::sparse::diagonal(matrix).iter().map(|entry| entry.sqrt().recip()).collect();
        if !scale.iter().chain(matrix.data()).all(|value| value.is_finite()) {
            return Err(SolveError::NotPositiveDefinite);
        }
        Ok(Self { analysis: analysis.clone(), values: values(&scale)?, scale })
    }

    /// The matrix's pattern must lie within the one that was analysed.
    pub fn new(matrix: &Csr, analysis: &Arc<Analysis>) -> Result<Self, SolveError> {
        Self::with(matrix, analysis, |scale| factor(matrix, analysis, scale).map(Values::Double))
    }

    /// The same in single precision, which takes half the memory and time, and serves a preconditioner.
    pub fn single(matrix: &Csr, analysis: &Arc<Analysis>) -> Result<Self, SolveError> {
        Self::with(matrix, analysis, |scale| factor(matrix, analysis, scale).map(Values::Single))
    }

    /// Solves for `width` vectors, whose entries in each row `fill` writes. Returns a function for those of the solutions.
    fn solved(
        &self,
        sweeps: Sweeps,
        width: usize,
        fill: impl Fn(usize, &mut [f64]),
    ) -> impl Fn(usize, usize) -> f64 {
        timing::count(Work::SparseSolves, 1);
        let Self { analysis, scale, values } = self;
        let mut x = vec![0.0; scale.len() * width];
        for (&row, entries) in analysis.order.iter().zip(x.chunks_exact_mut(width.max(1))) {
            fill(row as usize, entries);
            if sweeps == Sweeps::Both {
                entries.iter_mut().for_each(|entry| *entry *= scale[row as usize]);
            }
        }
        match values {
            Values::Double(values) => substitute(analysis, values, sweeps, &mut x, width),
            Values::Single(values) => {
                let mut narrow: Vec<f32> = x.iter().map(|&value| value as f32).collect();
                substitute(analysis, values, sweeps, &mut narrow, width);
                x.iter_mut().zip(narrow).for_each(|(value, solved)| *value = solved.into());
            }
        }
        move |row, column| x[analysis.positions[row] as usize * width + column] * scale[row]
    }

    fn by_tasks(&self, sweeps: Sweeps, mut x: Mat) -> Mat {
        let rows = x.nrows().max(1);
        parallel::chunks(&mut x.values, rows * WIDE, |_, values| {
            let given = values.to_vec();
            let solved = self.solved(sweeps, values.len() / rows, |row, entries| {
                entries
                    .iter_mut()
                    .enumerate()
                    .for_each(|(column, entry)| *entry = given[column * rows + row]);
            });
            for (column, values) in values.chunks_exact_mut(rows).enumerate() {
                values.iter_mut().enumerate().for_each(|(row, value)| *value = solved(row, column));
            }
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

    /// Solves for some batches in one pass over the factor. All but the last must be full.
    pub fn solve_batches(&self, rhs: &[Batch]) -> Vec<Batch> {
        let width = rhs.iter().map(Batch::width).sum();
        let solved = self.solved(Sweeps::Both, width, |row, entries| {
            for (entries, batch) in entries.chunks_mut(LANES).zip(rhs) {
                entries.iter_mut().zip(batch.values[row].0).for_each(|(entry, value)| *entry = value);
            }
        });
        let of_batch = |(index, batch): (usize, &Batch)| {
            batch.map(|row, _| {
                let mut lanes = Lanes::ZERO;
                (0..batch.width()).for_each(|lane| lanes[lane] = solved(row, index * LANES + lane));
                lanes
            })
        };
        rhs.iter().enumerate().map(of_batch).collect()
    }

    pub fn solve_batch(&self, rhs: &Batch) -> Batch {
        self.solve_batches(std::slice::from_ref(rhs)).remove(0)
    }
}
