//! What the other measurements predict for each one.

use crate::model::Data;

/// An estimated leverage is too rough to be taken nearer to one than this.
pub const LARGEST_LEVERAGE: f64 = 0.95;

/// What the other measurements predict for each fitted one.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct LeftOut {
    /// The measurement less that prediction.
    pub residuals: Vec<f64>,
    /// The variance of that difference, were the measurement an ordinary one.
    pub variances: Vec<f64>,
}

impl LeftOut {
    /// From the residuals of a fit to all, and each one's share of its own prediction.
    pub fn from_leverages(data: &Data, precisions: &[f64], residuals: &[f64], leverages: &[f64]) -> Self {
        let leverages: Vec<f64> = leverages.iter().map(|own| own.min(LARGEST_LEVERAGE)).collect();
        let variance = |row: usize| {
            let noise = data.noise_variance(precisions, row);
            noise + noise / data.discounts[row] * leverages[row] / (1.0 - leverages[row])
        };
        Self {
            residuals: residuals
                .iter()
                .zip(&leverages)
                .map(|(residual, own)| residual / (1.0 - own))
                .collect(),
            variances: (0..residuals.len()).map(variance).collect(),
        }
    }

    /// The same where only each group's γ is known, so that all have its mean leverage.
    pub fn from_effective(data: &Data, precisions: &[f64], residuals: &[f64], effective: &[f64]) -> Self {
        Self::from_leverages(data, precisions, residuals, &mean_leverages(data, effective))
    }

    /// The residual in its standard deviations.
    pub fn score(&self, row: usize) -> f64 {
        self.residuals[row] / self.variances[row].sqrt()
    }
}

/// The leverage of each measurement if all of a group are alike. It counts as zero without a γ.
pub fn mean_leverages(data: &Data, effective: &[f64]) -> Vec<f64> {
    let counts = data.counts();
    let leverage = |row: usize| {
        let group = data.group_of[row];
        let mean =
            effective.get(group).map_or(0.0, |gamma| (gamma / counts[group].max(1.0)).min(LARGEST_LEVERAGE));
        let odds = data.discounts[row] * mean / (1.0 - mean);
        odds / (1.0 + odds)
    };
    (0..data.values.len()).map(leverage).collect()
}
