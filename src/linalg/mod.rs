//! Matrices, Krylov solvers, factors, and the batches that kernels work on.

mod backend;
mod batch;
mod branches;
pub mod cg;
pub mod chains;
pub mod deflation;
pub mod gmres;
pub mod lane_factor;
mod lanes;
mod matrix;
pub mod multigrid;
pub mod node;
pub mod normal;
pub mod ordering;
pub mod parallel;
mod parcels;
pub mod random;
pub mod simd;
pub mod sparse;
mod substitution;
mod tall;
#[cfg(test)]
mod tests;
pub mod triangular;

pub use backend::{cholesky, dense, selected};
pub use batch::Batch;
pub use lanes::{LANES, Lanes};
pub use matrix::{Mat, View, WIDE, inner_product, runs};
pub use tall::Compact;

/// The value below which a share of some values lie. There must be some.
pub fn quantile(mut values: Vec<f64>, share: f64) -> f64 {
    let index = ((share * values.len() as f64) as usize).min(values.len() - 1);
    *values.select_nth_unstable_by(index, f64::total_cmp).1
}

/// Why a linear system was not solved.
#[derive(Debug, thiserror::Error)]
pub enum SolveError {
    #[error(
        "the residual was still {residual:.1e} after {iterations} iterations, against a tolerance of {tolerance:.1e}"
    )]
    NotConverged { iterations: usize, residual: f64, tolerance: f64 },
    #[error("a value became infinite or NaN")]
    NotFinite,
    #[error("a matrix is not positive definite to working precision")]
    NotPositiveDefinite,
    #[error("a sparse factor does not fit in memory")]
    TooLarge,
    #[error(transparent)]
    Ended(#[from] crate::ranks::Ended),
}

/// The inner product of two vectors.
pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// The arithmetic mean.
pub fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// The sample standard deviation of at least two values.
pub fn standard_deviation(values: &[f64]) -> f64 {
    let centre = mean(values);
    (values.iter().map(|value| (value - centre).powi(2)).sum::<f64>() / (values.len() - 1) as f64).sqrt()
}

/// The least and the greatest value, ignoring NaN.
pub fn range(values: impl IntoIterator<Item = f64>) -> (f64, f64) {
    values.into_iter().fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), x| (low.min(x), high.max(x)))
}

/// ‖a − b‖/‖b‖, or ‖a‖ where b is zero.
pub fn relative_distance(a: &[f64], b: &[f64]) -> f64 {
    let squared: f64 = a.iter().zip(b).map(|(a, b)| (a - b).powi(2)).sum();
    let reference = dot(b, b);
    if reference > 0.0 { (squared / reference).sqrt() } else { squared.sqrt() }
}

/// The largest magnitude among some values.
pub fn peak(values: &[f64]) -> f64 {
    values.iter().fold(0.0, |peak, value| peak.max(value.abs()))
}

/// a − b.
pub fn difference(a: &[f64], b: &[f64]) -> Vec<f64> {
    a.iter().zip(b).map(|(a, b)| a - b).collect()
}

/// sum += factor·other.
pub fn add_scaled(sum: &mut [f64], factor: f64, other: &[f64]) {
    sum.iter_mut().zip(other).for_each(|(sum, other)| *sum += factor * other);
}
