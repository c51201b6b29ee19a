//! How the measurements scatter about their predictions.

use super::data::Data;

/// The density of the residuals, given a precision τ for each group of measurements.
pub trait Likelihood: Sync {
    /// Its logarithm, up to a constant that does not depend on τ.
    fn log_density(&self, data: &Data, residuals: &[f64], precisions: &[f64]) -> f64;

    /// The gradient of that by the predictions.
    fn scores(&self, data: &Data, residuals: &[f64], precisions: &[f64]) -> Vec<f64>;

    /// The Fisher information of each measurement about its prediction; zero if it is held out.
    fn information(&self, data: &Data, precisions: &[f64]) -> Vec<f64>;
}

/// Independent normal errors.
pub struct GaussianNoise;

impl Likelihood for GaussianNoise {
    fn log_density(&self, data: &Data, residuals: &[f64], precisions: &[f64]) -> f64 {
        let groups = data.misfits(residuals).into_iter().zip(precisions).zip(data.counts());
        groups.map(|((misfit, tau), count)| (tau.ln() * count - tau * misfit) / 2.0).sum()
    }

    fn scores(&self, data: &Data, residuals: &[f64], precisions: &[f64]) -> Vec<f64> {
        self.information(data, precisions)
            .iter()
            .zip(residuals)
            .map(|(weight, residual)| weight * residual)
            .collect()
    }

    fn information(&self, data: &Data, precisions: &[f64]) -> Vec<f64> {
        (0..data.values.len()).map(|row| data.fitted_weight(row) * precisions[data.group_of[row]]).collect()
    }
}
