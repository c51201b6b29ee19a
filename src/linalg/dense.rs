//! Dense matrices, by `faer`, with a fixed number of tasks so that rounding does not depend on the threads.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt;
use faer::{Accum, Mat, MatRef, Par};

use super::{Batch, Lanes, SolveError};

/// Work of more multiplications than this is split into [`TASKS`].
const PARALLEL_WORK: usize = 1 << 22;
pub(super) const TASKS: usize = 8;

fn tasks(work: usize) -> Par {
    if work > PARALLEL_WORK { Par::rayon(TASKS) } else { Par::Seq }
}

pub fn product(a: MatRef<f64>, b: MatRef<f64>) -> Mat<f64> {
    let mut result = Mat::zeros(a.nrows(), b.ncols());
    faer::linalg::matmul::matmul(
        &mut result,
        Accum::Replace,
        a,
        b,
        1.0,
        tasks(a.nrows() * a.ncols() * b.ncols()),
    );
    result
}

/// The inverse of the symmetric part of a matrix, which must be positive definite.
pub fn inverse(matrix: MatRef<f64>) -> Result<Mat<f64>, SolveError> {
    let n = matrix.nrows();
    let par = tasks(matrix.nrows().pow(3) / 16);
    let mut factor = Mat::from_fn(n, n, |i, j| (matrix[(i, j)] + matrix[(j, i)]) / 2.0);
    let factoring = llt::factor::cholesky_in_place_scratch::<f64>(n, par, Default::default());
    let mut scratch = MemBuffer::new(factoring.or(llt::inverse::inverse_scratch::<f64>(n, par)));
    let stack = MemStack::new(&mut scratch);
    llt::factor::cholesky_in_place(factor.as_mut(), Default::default(), par, stack, Default::default())
        .map_err(|_| SolveError::NotPositiveDefinite)?;
    let mut lower = Mat::zeros(n, n);
    llt::inverse::inverse(lower.as_mut(), factor.as_ref(), par, stack);
    Ok(Mat::from_fn(n, n, |i, j| lower[(i.max(j), i.min(j))]))
}

/// A matrix times a batch.
pub fn multiply(matrix: MatRef<f64>, x: &Batch) -> Batch {
    let view = MatRef::from_row_major_slice(bytemuck::cast_slice(&x.values), x.rows(), Batch::MAX_WIDTH);
    let result = product(matrix, view);
    Batch::from_rows(result.nrows(), x.width(), |row| Lanes::from_fn(|lane| result[(row, lane)]))
}

/// Writes a batch into a matrix, from column `first` on.
pub fn set_columns(matrix: &mut Mat<f64>, first: usize, batch: &Batch) {
    for (offset, column) in batch.columns().enumerate() {
        matrix.col_as_slice_mut(first + offset).copy_from_slice(&column);
    }
}
