//! The priors of the hyperparameters, and the update that moves them towards their posterior mode.
//!
//! Each is normal in its logarithm, so that none depends on the units, and none lets a variance reach zero.
//!
//! # References
//! MacKay (1992), Bayesian Interpolation, Neural Computation 4.

use super::Target;
use crate::inference::posterior::Estimate;
use crate::model::{Hyper, Precision, RANGE_STEP, Shape};

/// The standard deviation of ln σ, whose median is 0. Then σ lies between 0.25 and 4 with 95 % probability.
const SIGMA_SPREAD: f64 = 0.7;
/// The standard deviation of the logarithm of the range, about the middle of its grid.
const LOG_RANGE_SPREAD: f64 = 1.0;
/// The median of the noise as a share of the signal, the standard deviation of its logarithm, and the least share.
const NOISE_SHARE: f64 = 0.05;
const NOISE_SPREAD: f64 = 2.3;
const LEAST_NOISE_SHARE: f64 = 1e-6;
/// The Fisher information of ln δ for each effective parameter. It is ½·Σ(λ/(1 + λ))² over Σλ/(1 + λ), which for
/// the spectra of Matérn fields is between 1/8 and 1/4.
const INFORMATION_SHARE: f64 = 0.2;
/// No update changes the logarithm of a precision by more than this.
pub const LONGEST_CHANGE: f64 = 3.0;
const BISECTIONS: usize = 40;

/// The prior's standard deviation of the range, in steps of its grid.
pub const RANGE_SPREAD: f64 = LOG_RANGE_SPREAD / RANGE_STEP;

/// The evidence rises with the logarithm of a precision at the rate (count − energy)/2.
#[derive(Clone, Copy, Debug, Default)]
pub struct Balance {
    /// γ for δ; for a τ, the measurements less their γ.
    pub count: f64,
    /// The precision times the sum of squares that it scales.
    pub energy: f64,
}

#[derive(Clone, Debug)]
pub struct Balances {
    pub prior: Balance,
    pub noise: Vec<Balance>,
}

impl Balances {
    /// γ for each group.
    pub fn effective_parameters(&self, target: &Target) -> Vec<f64> {
        target
            .data
            .counts()
            .iter()
            .zip(&self.noise)
            .map(|(count, balance)| (count - balance.count).max(0.0))
            .collect()
    }
}

/// The precisions that are learned.
pub fn learned(target: &Target) -> Vec<Precision> {
    let groups = &target.data.groups;
    let noise = (0..groups.len()).filter(|&g| groups[g].fixed_precision.is_none()).map(Precision::Noise);
    target.priors.learns_precision().then_some(Precision::Prior).into_iter().chain(noise).collect()
}

/// Each is handled by its logarithm.
impl Precision {
    /// The mean and the standard deviation of its prior. A precision's logarithm is −2 times a deviation's.
    fn prior(self, target: &Target, shape: Shape) -> (f64, f64) {
        match self {
            Self::Prior => (target.priors.reference_precision(shape).ln(), 2.0 * SIGMA_SPREAD),
            Self::Noise(group) => {
                (-2.0 * (NOISE_SHARE * target.data.groups[group].scale).ln(), 2.0 * NOISE_SPREAD)
            }
        }
    }

    /// How many of its measurements the mesh's error along blind directions takes up. Their residuals vanish, and would pass for
    /// a sign of little noise, so the density loses half of this times the logarithm.
    fn absorbed(self, target: &Target) -> f64 {
        match (self, target.blind) {
            (Self::Noise(group), Some(blind)) => target.data.by_group(|row| blind.leverage(row))[group],
            _ => 0.0,
        }
    }

    /// The greatest value that its prior allows.
    fn ceiling(self, target: &Target) -> f64 {
        match self {
            Self::Prior => f64::INFINITY,
            Self::Noise(group) => {
                let group = &target.data.groups[group];
                -2.0 * (LEAST_NOISE_SHARE * group.scale).max(group.least_noise).ln()
            }
        }
    }

    /// About its posterior standard deviation, from γ.
    pub fn spread(self, target: &Target, estimate: &Estimate) -> f64 {
        let effective = &estimate.effective_parameters;
        let information = match self {
            Self::Prior => INFORMATION_SHARE * estimate.effective_in_field,
            Self::Noise(group) => (target.data.counts()[group] - effective[group]).max(0.0) / 2.0,
        };
        (information + self.prior(target, Shape::default()).1.powi(-2)).sqrt().recip()
    }

    /// MacKay's update with the hyperprior: the change at which the slopes cancel, if count and squares stay.
    pub fn change(self, target: &Target, hyper: &Hyper, balances: &Balances) -> f64 {
        let Balance { count, energy } = match self {
            Self::Prior => balances.prior,
            Self::Noise(group) => balances.noise[group],
        };
        let (centre, spread) = self.prior(target, hyper.shape());
        let count = count - self.absorbed(target);
        let slope = |change: f64| {
            (count - energy * change.exp()) / 2.0 - (hyper.logarithm(self) + change - centre) / spread.powi(2)
        };
        let mut change = 0.0;
        for halvings in 1..=BISECTIONS {
            change += slope(change).signum() * LONGEST_CHANGE / 2f64.powi(halvings as i32);
        }
        if change.is_nan() { 0.0 } else { change.min(self.ceiling(target) - hyper.logarithm(self)) }
    }
}

/// The hyperparameters after each precision's [`Precision::change`].
pub fn updated(target: &Target, hyper: &Hyper, balances: &Balances) -> Hyper {
    let mut updated = hyper.clone();
    learned(target)
        .into_iter()
        .for_each(|precision| updated.shift(precision, precision.change(target, hyper, balances)));
    updated
}

/// Some noise, as far as its prior allows that, with the prior's hyperparameters in the middle of their range.
pub fn middle(target: &Target, noise: &[f64]) -> Hyper {
    let shape = Shape::default();
    let prior =
        target.priors.fixed_precision(shape).unwrap_or_else(|| target.priors.reference_precision(shape));
    let mut hyper = Hyper::new(shape, prior, noise);
    for precision in learned(target) {
        hyper.shift(precision, (precision.ceiling(target) - hyper.logarithm(precision)).min(0.0));
    }
    hyper
}

/// The logarithm of the hyperprior's density in the logarithms of all hyperparameters, up to a constant.
pub fn log_density(target: &Target, hyper: &Hyper) -> f64 {
    /// Allows for the rounding of a value that has been set to its ceiling.
    const SLACK: f64 = 1e-9;
    let shape = hyper.shape();
    if !shape.is_on_grid() {
        return f64::NEG_INFINITY;
    }
    let squares = |precision: Precision| {
        let (centre, spread) = precision.prior(target, shape);
        let value = hyper.logarithm(precision);
        if value > precision.ceiling(target) + SLACK {
            f64::INFINITY
        } else {
            ((value - centre) / spread).powi(2) + precision.absorbed(target) * value
        }
    };
    -(learned(target).into_iter().map(squares).sum::<f64>() + (f64::from(shape.range) / RANGE_SPREAD).powi(2))
        / 2.0
}

/// The same hyperparameters some steps further along the range's grid, with ln δ rising by `slope` a step unless σ is fixed.
pub fn moved_range(target: &Target, hyper: &Hyper, steps: i32, slope: f64) -> Hyper {
    let shape = Shape { range: hyper.shape().range.saturating_add(steps) };
    let followed = hyper.prior() * (slope * f64::from(steps)).exp();
    let fixed = shape.is_on_grid().then(|| target.priors.fixed_precision(shape)).flatten();
    Hyper::new(shape, fixed.unwrap_or(followed), hyper.noise())
}
