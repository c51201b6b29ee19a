//! The spread of an approximation about its mean.

use super::error::Result;
use crate::linalg::Batch;
use crate::linalg::random::Stream;

/// The covariance Σ of an approximation.
pub trait Covariance {
    /// Draws `first..first + width` of the deviation from the mean.
    fn draw(&self, stream: Stream, first: usize, width: usize) -> Result<Batch>;

    /// Σ·x.
    fn apply(&self, x: &Batch) -> Result<Batch>;
}
