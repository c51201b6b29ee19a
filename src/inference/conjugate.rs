//! The paper's Gamma hyperpriors, under which δ and each τ have a posterior mean a/b in closed form.

use super::target::Target;
use crate::linalg::{Batch, Lanes};
use crate::model::{Data, Group};

/// a₀ = b₀, for quantities of order one.
const HYPERPRIOR: f64 = 1e-9;

/// The posterior mean of a precision, given a sum of `count` squares. `unit` is a variance of order one.
fn precision(count: f64, squares: f64, unit: f64) -> f64 {
    (HYPERPRIOR + count / 2.0) / (HYPERPRIOR * unit + squares / 2.0)
}

/// Each group's τ: fixed, or learned from the residuals.
pub fn noise_precisions(data: &Data, residuals: &Batch) -> Vec<Lanes> {
    let of_group = |((group, count), misfit): ((&Group, f64), Lanes)| {
        misfit.map(|misfit| group.fixed_precision.unwrap_or(precision(count, misfit, group.scale.powi(2))))
    };
    data.groups.iter().zip(data.counts()).zip(data.misfits(residuals)).map(of_group).collect()
}

/// δ: fixed, or learned from the roughness of a field with `count` degrees of freedom.
pub fn prior_precision(target: &Target, count: f64, roughness: Lanes) -> Lanes {
    let unit = target.prior().natural_precision().recip();
    roughness.map(|roughness| target.priors.fixed_precision(0).unwrap_or(precision(count, roughness, unit)))
}
