//! The spread of an approximation about its mean.

use std::ops::Range;

use crate::inference::Result;
use crate::linalg::Mat;
use crate::linalg::random::Stream;

/// The covariance Σ of an approximation.
pub trait Covariance {
    /// Some draws of the deviation from the mean.
    fn draw(&self, stream: Stream, samples: Range<usize>) -> Result<Mat>;

    /// Σ·x.
    fn apply(&self, x: &Mat) -> Result<Mat>;

    /// For an approximation that linearises the model: the changes that bring some of its draws about `mean` back to where
    /// the model predicts the measurements as the linearisation does.
    fn pull_to_data(&self, _fields: &Mat, _mean: &[f64]) -> Result<Option<Mat>> {
        Ok(None)
    }
}
