//! Products and factors of dense matrices.

use faer::linalg::cholesky::llt::factor as llt;
use faer::linalg::matmul::matmul;
use faer::linalg::qr::no_pivoting::factor as qr;
use faer::linalg::{householder, triangular_solve};
use faer::{Accum, Conj, MatMut, MatRef};

use super::{ONE_THREAD, with_scratch};
use crate::linalg::matrix::{Mat, View};
use crate::linalg::{SolveError, parallel, tall};
use crate::timing::{self, Work};

/// A task of a product has about this many multiplications. Each reads all of the right factor, so it has at least as
/// many rows as that has columns, within these bounds.
const TASK_MULTIPLICATIONS: usize = 1 << 19;
const LEAST_TASK_ROWS: usize = 8;
const AMPLE_TASK_ROWS: usize = 96;
/// The rows in a task of [`row_forms`].
const FORM_ROWS: usize = 384;
/// The columns in a task of a triangular solve.
const TASK_COLUMNS: usize = 64;

fn borrowed(view: View<'_>) -> MatRef<'_, f64> {
    let stored = MatRef::from_column_major_slice(view.values, view.rows, view.columns);
    if view.is_transposed { stored.transpose() } else { stored }
}

fn borrowed_mut(matrix: &mut Mat) -> MatMut<'_, f64> {
    let (rows, columns) = matrix.view().shape();
    MatMut::from_column_major_slice_mut(&mut matrix.values, rows, columns)
}

pub fn product(a: View, b: View) -> Mat {
    let mut result = Mat::zeros(a.shape().0, b.shape().1);
    add_product(&mut result, 1.0, a, b);
    result
}

/// sum += factor·a·b.
pub fn add_product(sum: &mut Mat, factor: f64, a: View, b: View) {
    if tall::add_product(sum, factor, a, b) {
        return;
    }
    let (inner, columns) = b.shape();
    let size = (TASK_MULTIPLICATIONS / (inner * columns).max(1))
        .max(columns.clamp(LEAST_TASK_ROWS, AMPLE_TASK_ROWS))
        .next_multiple_of(LEAST_TASK_ROWS);
    let multiply = |first: usize, band: MatMut<f64>| {
        let rows = borrowed(a).subrows(first, band.nrows());
        matmul(band, Accum::Add, rows, borrowed(b), factor, ONE_THREAD)
    };
    let mut rest = borrowed_mut(sum);
    if rest.nrows() <= size {
        return multiply(0, rest);
    }
    let mut bands = Vec::new();
    while rest.nrows() > size {
        let (band, below) = rest.split_at_row_mut(size);
        bands.push(band);
        rest = below;
    }
    bands.push(rest);
    parallel::each(bands, |task, band| multiply(task * size, band));
}

/// The diagonal of a·weights·aᵀ.
pub fn row_forms(a: &Mat, weights: &Mat) -> Vec<f64> {
    let of_band = |rows: std::ops::Range<usize>| {
        let band = borrowed(a.view()).subrows(rows.start, rows.len());
        let mut weighted = Mat::zeros(rows.len(), a.ncols());
        matmul(borrowed_mut(&mut weighted), Accum::Replace, band, borrowed(weights.view()), 1.0, ONE_THREAD);
        let mut forms = vec![0.0; rows.len()];
        for (weighted, own) in weighted.columns().zip(a.columns()) {
            forms
                .iter_mut()
                .zip(weighted.iter().zip(&own[rows.clone()]))
                .for_each(|(form, (a, b))| *form += a * b);
        }
        forms
    };
    parallel::ranges(a.nrows(), FORM_ROWS, of_band).concat()
}

/// The factor L·Lᵀ of a symmetric positive definite matrix.
pub struct Cholesky(Mat);

impl Cholesky {
    /// Reads the lower triangle.
    pub fn new(mut matrix: Mat) -> Result<Self, SolveError> {
        timing::count(Work::DenseFactors, 1);
        let size = matrix.nrows();
        let scratch = llt::cholesky_in_place_scratch::<f64>(size, ONE_THREAD, Default::default());
        let outcome = with_scratch(scratch, |stack| {
            llt::cholesky_in_place(
                borrowed_mut(&mut matrix),
                Default::default(),
                ONE_THREAD,
                stack,
                Default::default(),
            )
        });
        let is_definite = outcome.is_ok() && matrix.diagonal().all(f64::is_finite);
        is_definite.then_some(Self(matrix)).ok_or(SolveError::NotPositiveDefinite)
    }

    pub fn log_determinant(&self) -> f64 {
        self.0.diagonal().map(|pivot| 2.0 * pivot.ln()).sum()
    }

    /// The matrix's inverse times x, by substitution, which loses no digits to a large condition number.
    pub fn solve(&self, mut x: Mat) -> Mat {
        let lower = borrowed(self.0.view());
        let size = lower.nrows().max(1);
        parallel::chunks(&mut x.values, size * TASK_COLUMNS, |_, values| {
            let columns = values.len() / size;
            let mut some = MatMut::from_column_major_slice_mut(values, lower.nrows(), columns);
            triangular_solve::solve_lower_triangular_in_place(lower, some.as_mut(), ONE_THREAD);
            triangular_solve::solve_upper_triangular_in_place(lower.transpose(), some, ONE_THREAD);
        });
        x
    }

    /// The diagonal of the inverse: the squared lengths of the columns of L⁻¹, which are zero above the diagonal.
    pub fn inverse_diagonal(&self) -> Vec<f64> {
        let size = self.0.nrows();
        let squares = |columns: std::ops::Range<usize>| {
            let corner = borrowed(self.0.view()).get(columns.start.., columns.start..);
            let mut units = Mat::picks(corner.nrows(), &Vec::from_iter(0..columns.len()));
            triangular_solve::solve_lower_triangular_in_place(corner, borrowed_mut(&mut units), ONE_THREAD);
            units.dots(&units)
        };
        parallel::ranges(size, TASK_COLUMNS, squares).concat()
    }

    pub fn inverse(&self) -> Mat {
        self.solve(Mat::identity(self.0.nrows()))
    }
}

/// The inverse of the symmetric part of a matrix, which must be positive definite.
pub fn inverse(matrix: &Mat) -> Result<Mat, SolveError> {
    Ok(Cholesky::new(matrix.symmetric_part())?.inverse())
}

/// Q of the factors Q·R of a matrix that is no wider than high, with a diagonal of R that is not negative. So each of its
/// orthonormal columns points along what the matrix's own adds to those before it.
pub fn orthonormal_basis(mut matrix: Mat) -> Mat {
    let (rows, columns) = matrix.view().shape();
    let block = qr::recommended_block_size::<f64>(rows, columns);
    let mut reflections = Mat::zeros(block, columns);
    let mut basis = Mat::picks(rows, &Vec::from_iter(0..columns));
    let scratch = qr::qr_in_place_scratch::<f64>(rows, columns, block, ONE_THREAD, Default::default()).or(
        householder::apply_block_householder_sequence_on_the_left_in_place_scratch::<f64>(
            rows, block, columns,
        ),
    );
    with_scratch(scratch, |stack| {
        qr::qr_in_place(
            borrowed_mut(&mut matrix),
            borrowed_mut(&mut reflections),
            ONE_THREAD,
            stack,
            Default::default(),
        );
        householder::apply_block_householder_sequence_on_the_left_in_place_with_conj(
            borrowed(matrix.view()),
            borrowed(reflections.view()),
            Conj::No,
            borrowed_mut(&mut basis),
            ONE_THREAD,
            stack,
        );
    });
    basis.scaled_columns(&matrix.diagonal().map(f64::signum).collect::<Vec<_>>())
}

/// The x that brings a·x closest to b, for a matrix a of independent columns.
pub fn least_squares(a: &Mat, b: &Mat) -> Mat {
    let basis = orthonormal_basis(a.clone());
    let upper = product(basis.transpose(), a.view());
    let mut x = product(basis.transpose(), b.view());
    triangular_solve::solve_upper_triangular_in_place(
        borrowed(upper.view()),
        borrowed_mut(&mut x),
        ONE_THREAD,
    );
    x
}
