//! Dense matrices, by `faer`, with a fixed number of tasks so that rounding does not depend on the threads.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt;
use faer::{Accum, Mat, MatRef, Par};

use super::simd::{Vector, load, unload, vectorized};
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

/// The factor L·Lᵀ of a symmetric positive definite matrix.
pub struct Cholesky(Mat<f64>);

impl Cholesky {
    /// Reads the lower triangle.
    pub fn new(mut matrix: Mat<f64>) -> Result<Self, SolveError> {
        let n = matrix.nrows();
        let par = tasks(n.pow(3) / 16);
        let mut scratch =
            MemBuffer::new(llt::factor::cholesky_in_place_scratch::<f64>(n, par, Default::default()));
        let stack = MemStack::new(&mut scratch);
        llt::factor::cholesky_in_place(matrix.as_mut(), Default::default(), par, stack, Default::default())
            .map_err(|_| SolveError::NotPositiveDefinite)?;
        Ok(Self(matrix))
    }

    pub fn log_determinant(&self) -> f64 {
        (0..self.0.nrows()).map(|i| 2.0 * self.0[(i, i)].ln()).sum()
    }

    /// The matrix's inverse times x, by substitution, which loses no digits to a large condition number.
    pub fn solve(&self, mut x: Batch) -> Batch {
        let values = &mut x.values;
        vectorized!(simd => {
            for j in 0..values.len() {
                let column = self.0.col_as_slice(j);
                values[j] = values[j] * column[j].recip();
                let pivot = load(simd, &-values[j]);
                for (value, &entry) in values[j + 1..].iter_mut().zip(&column[j + 1..]) {
                    *value = unload(pivot.times_plus(entry, load(simd, value)));
                }
            }
            for j in (0..values.len()).rev() {
                let column = self.0.col_as_slice(j);
                let mut rest = load(simd, &values[j]);
                for (value, &entry) in values[j + 1..].iter().zip(&column[j + 1..]) {
                    rest = load(simd, value).times_plus(-entry, rest);
                }
                values[j] = unload(rest) * column[j].recip();
            }
        });
        x
    }

    pub fn inverse(&self) -> Mat<f64> {
        let n = self.0.nrows();
        let par = tasks(n.pow(3) / 16);
        let mut scratch = MemBuffer::new(llt::inverse::inverse_scratch::<f64>(n, par));
        let mut lower = Mat::zeros(n, n);
        llt::inverse::inverse(lower.as_mut(), self.0.as_ref(), par, MemStack::new(&mut scratch));
        Mat::from_fn(n, n, |i, j| lower[(i.max(j), i.min(j))])
    }
}

/// The inverse of the symmetric part of a matrix, which must be positive definite.
pub fn inverse(matrix: MatRef<f64>) -> Result<Mat<f64>, SolveError> {
    let n = matrix.nrows();
    Ok(Cholesky::new(Mat::from_fn(n, n, |i, j| (matrix[(i, j)] + matrix[(j, i)]) / 2.0))?.inverse())
}

/// Columns `first..first + width` of a matrix.
pub fn columns(matrix: &Mat<f64>, first: usize, width: usize) -> Batch {
    Batch::from_columns(&(first..first + width).map(|j| matrix.col_as_slice(j)).collect::<Vec<_>>())
}

/// Makes the columns orthonormal, by Gram-Schmidt done twice. One that depends on those before becomes zero.
pub fn orthonormalise(matrix: &mut Mat<f64>) {
    const DEPENDENT: f64 = 1e-12;
    for j in 0..matrix.ncols() {
        let mut column = matrix.subcols(j, 1).to_owned();
        let length = |column: &Mat<f64>| super::dot(column.col_as_slice(0), column.col_as_slice(0)).sqrt();
        let before = length(&column);
        for _ in 0..2 {
            let earlier = matrix.subcols(0, j);
            let shadow = product(earlier, product(earlier.transpose(), column.as_ref()).as_ref());
            column
                .col_as_slice_mut(0)
                .iter_mut()
                .zip(shadow.col_as_slice(0))
                .for_each(|(value, shadow)| *value -= shadow);
        }
        let after = length(&column);
        let unit = if after > DEPENDENT * before { after.recip() } else { 0.0 };
        matrix
            .col_as_slice_mut(j)
            .iter_mut()
            .zip(column.col_as_slice(0))
            .for_each(|(value, new)| *value = new * unit);
    }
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
