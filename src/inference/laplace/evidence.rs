//! The fixed point at which δ and each τ maximise the evidence.
//!
//! # References
//! MacKay (1992), Bayesian Interpolation, Neural Computation 4.

use crate::inference::{Precisions, Target};
use crate::model::Group;

/// No update changes a precision by more than this factor.
const WIDEST_FACTOR: f64 = 20.0;
/// The error of the pseudo-measurement, as a share of the signal.
const PSEUDO_ERROR: f64 = 0.1;
/// A precision has settled once it moves by this share of itself, or by this share of its standard error.
const SETTLED_CHANGE: f64 = 0.03;
const SETTLED_ERRORS: f64 = 0.2;

/// MacKay's update: δ = γ/roughness and τ = (count − γ)/misfit, within a factor of `from`.
pub fn update(
    target: &Target,
    from: &Precisions,
    effective: &[f64],
    misfits: &[f64],
    roughness: f64,
) -> Precisions {
    let limited = |value: f64, from: f64| {
        if value.is_nan() { from } else { value.clamp(from / WIDEST_FACTOR, from * WIDEST_FACTOR) }
    };
    let counts = target.data.counts();
    let noise = |(g, group): (usize, &Group)| {
        // A handful of measurements can be fitted exactly, and the evidence then prefers no noise at all. A
        // pseudo-measurement prevents that, and fades as they multiply.
        let pseudo = 1.0 / counts[g].max(1.0);
        let learned = ((counts[g] - effective[g]).max(0.0) + pseudo)
            / (misfits[g] + pseudo * (PSEUDO_ERROR * group.scale).powi(2));
        group.fixed_precision.unwrap_or_else(|| limited(learned, from.noise[g]))
    };
    Precisions {
        prior: target
            .fixed_prior_precision
            .unwrap_or_else(|| limited(effective.iter().sum::<f64>() / roughness, from.prior)),
        noise: target.data.groups.iter().enumerate().map(noise).collect(),
    }
}

/// Whether each precision has settled, within a factor `slack`.
pub fn has_settled(
    target: &Target,
    old: &Precisions,
    new: &Precisions,
    effective: &[f64],
    slack: f64,
) -> bool {
    let settled = |old: f64, new: f64, count: f64| {
        (new / old).ln().abs()
            <= slack * (SETTLED_ERRORS * (2.0 / count.max(1e-9)).sqrt()).max(SETTLED_CHANGE)
    };
    let counts = target.data.counts();
    settled(old.prior, new.prior, effective.iter().sum())
        && (0..counts.len()).all(|g| settled(old.noise[g], new.noise[g], counts[g] - effective[g]))
}
