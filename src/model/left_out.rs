//! What the other measurements predict for each one, and how far from that an ordinary one lies.

use super::data::Data;
use crate::linalg::{self, normal};

/// An estimated leverage is too rough to be taken nearer to one than this.
pub const LARGEST_LEVERAGE: f64 = 0.95;
/// The chance that clean data show an outlier, were the noise and the prior known.
const FALSE_ALARM: f64 = 0.001;
/// Outliers swell the learned noise and so hide each other. The median is trusted to undo that from this many measurements on.
const LEAST_FOR_MEDIAN: usize = 8;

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

/// The score beyond which a measurement is an outlier: a quantile of Student's t, since the scale is learned from
/// the group's others. The formula is an approximation, within 2 % from eight degrees of freedom on.
pub fn threshold(data: &Data, group: usize) -> f64 {
    let counts = data.counts();
    let normal = normal::quantile(1.0 - FALSE_ALARM / 2.0 / counts.iter().sum::<f64>());
    let known =
        if data.groups[group].fixed_precision.is_some() { counts.iter().sum() } else { counts[group] };
    let freedom = (known - 2.0).max(2.0);
    (freedom * (normal * normal * (freedom - 1.5) / (freedom - 1.0).powi(2)).exp_m1()).sqrt()
}

/// The standard deviation of the bulk of some scores, from their sizes. It is one if they are too few to tell.
pub fn scale(sizes: &[f64]) -> f64 {
    if sizes.len() >= LEAST_FOR_MEDIAN {
        linalg::quantile(sizes.to_vec(), 0.5) / normal::MEDIAN_SIZE
    } else {
        1.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_threshold_is_students_quantile() {
        // Of the probability 1 − 0.0005/n, with n − 2 degrees of freedom.
        for (count, quantile) in [(10, 7.120), (30, 4.933), (1000, 4.922)] {
            let found = threshold(&Data::uniform(vec![1.0; count], None), 0);
            assert!((found / quantile - 1.0).abs() < 0.02, "{count}: {found}");
        }
    }
}
