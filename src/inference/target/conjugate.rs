//! The paper's Gamma hyperpriors, under which δ and each τ have a posterior mean a/b in closed form.

use super::Target;
use crate::model::{Data, Group, Shape};

/// a₀ = b₀, for quantities of order one.
const HYPERPRIOR: f64 = 1e-9;

/// The posterior mean of a precision, given a sum of `count` squares. `unit` is a variance of order one.
fn precision(count: f64, squares: f64, unit: f64) -> f64 {
    (HYPERPRIOR + count / 2.0) / (HYPERPRIOR * unit + squares / 2.0)
}

/// Each group's τ: fixed, or learned from the residuals.
pub fn noise_precisions(data: &Data, residuals: &[f64]) -> Vec<f64> {
    let of_group = |((group, count), misfit): ((&Group, f64), f64)| {
        group.fixed_precision.unwrap_or(precision(count, misfit, group.scale.powi(2)))
    };
    data.groups.iter().zip(data.counts()).zip(data.misfits(residuals)).map(of_group).collect()
}

/// δ: fixed, or learned from the roughness of a field with `count` degrees of freedom.
pub fn prior_precision(target: &Target, count: f64, roughness: f64) -> f64 {
    let unit = target.prior().natural_precision().recip();
    target.priors.fixed_precision(Shape::default()).unwrap_or(precision(count, roughness, unit))
}
