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

    /// For an approximation that linearises the model: the changes that bring some of its draws about `mean` back to where
    /// the model predicts the measurements as the linearisation does.
    fn pull_to_data(&self, _fields: &Batch, _mean: &[f64]) -> Result<Option<Batch>> {
        Ok(None)
    }
}
