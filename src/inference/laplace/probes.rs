//! Random probes of the Hessian, and the gradient of ½·log det H that they give.
//!
//! With thousands of informed directions, the posterior's mass does not lie at its mode. Along directions
//! that the data hardly see, the mode is where the field is smoothest, and the mass is where the other
//! directions leave the most room. Adding ½·log det H to the objective accounts for that room.
//!
//! # References
//! Tierney and Kadane (1986), Accurate Approximations for Posterior Moments and Marginal Densities, JASA 81.

use crate::inference::{Estimate, Precisions, Result, Target};
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::{self, Batch, Lanes};
use crate::model::Accuracy;

/// One lane of a batch is left for the Newton step.
const COUNT: usize = Batch::MAX_WIDTH - 1;
/// The largest change of log k in a central difference.
const NUDGE: f64 = 0.3;

/// w = ±√τ for each measurement. The signs are the same at every step, so that the iteration can settle.
pub(super) fn loads(target: &Target, precisions: &Precisions) -> Batch {
    let weights = target.likelihood.row_precisions(&precisions.noise);
    let noise = Stream::new(target.seed, Purpose::Probe).normal(weights.len(), 0, COUNT);
    noise.map(|row, value| value.map(f64::signum) * weights[row].sqrt())
}

/// The gradient of ½·log det H is the expected derivative of Jᵀ·w along z = H⁻¹·Jᵀ·w. Zero until there are probes.
pub(super) fn volume_gradient(target: &mut Target, estimate: &Estimate) -> Result<Vec<f64>> {
    let reach = linalg::range(estimate.probes.iter().flatten().map(|value| value.abs())).1;
    if estimate.probes.is_empty() || reach == 0.0 || super::knob("OCCAM", 1.0) == 0.0 {
        return Ok(vec![0.0; target.dimension()]);
    }
    let (probes, loads) = (Batch::from_columns(&estimate.probes), loads(target, &estimate.precisions));
    target.model.set_accuracy(Accuracy::uniform(1e-4));
    target.model.focus(&estimate.mean);
    let mut gradient_at = |length: f64| -> Result<Batch> {
        target.model.predict(&probes.map(|i, probe| probe * length + Lanes::splat(estimate.mean[i])))?;
        Ok(target.model.pull_back(&loads)?)
    };
    let (ahead, behind) = (gradient_at(NUDGE / reach)?, gradient_at(-NUDGE / reach)?);
    let weights = probes.mask() * (reach / (2.0 * NUDGE * COUNT as f64));
    Ok(ahead.values.iter().zip(&behind.values).map(|(&ahead, &behind)| ((ahead - behind) * weights).total()).collect())
}
