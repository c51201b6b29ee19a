//! How the measurements scatter about their predictions.

use super::data::Data;
use crate::linalg::{Batch, Lanes};

/// The density of the residuals, given a precision τ for each group of measurements and each sample.
pub trait Likelihood: Sync {
    /// Its logarithm, up to a constant that does not depend on τ.
    fn log_density(&self, data: &Data, residuals: &Batch, precisions: &[Lanes]) -> Lanes;

    /// The gradient of that by the predictions.
    fn scores(&self, data: &Data, residuals: &Batch, precisions: &[Lanes]) -> Batch;

    /// The Fisher information of each measurement about its prediction; zero if it is held out.
    fn information(&self, data: &Data, precisions: &[f64]) -> Vec<f64>;
}

/// Independent normal errors.
pub struct GaussianNoise;

impl Likelihood for GaussianNoise {
    fn log_density(&self, data: &Data, residuals: &Batch, precisions: &[Lanes]) -> Lanes {
        let groups = data.misfits(residuals).into_iter().zip(precisions).zip(data.counts());
        groups.map(|((misfit, &tau), count)| (tau.map(f64::ln) * count - tau * misfit) * 0.5).sum()
    }

    fn scores(&self, data: &Data, residuals: &Batch, precisions: &[Lanes]) -> Batch {
        residuals.map(|row, residual| residual * precisions[data.group_of[row]] * data.fitted_weight(row))
    }

    fn information(&self, data: &Data, precisions: &[f64]) -> Vec<f64> {
        (0..data.values.len()).map(|row| data.fitted_weight(row) * precisions[data.group_of[row]]).collect()
    }
}
