//! Measures a variational family's spread: against the curvature at the start, and node by node at the end.

use super::family::{Family, Spread};
use crate::inference::linearised::krylov::Hessian;
use crate::inference::posterior::statistics::{Contribution, Draws, Statistics, Tally, exact_variances};
use crate::inference::{Estimate, Event, Journal, Result, Target, linearised};
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::{LANES, Mat};

/// Up to this many unknowns, the variances are computed exactly.
const EXACT_UNKNOWNS: usize = 4_000;
const DEFAULT_DRAWS: usize = 256;

/// Scales a family to the best ELBO under the Laplace approximation, where E[dᵀ·H·d] is the dimension.
pub(super) fn match_curvature(target: &Target, estimate: &Estimate, family: &mut dyn Family) -> Result<()> {
    let jacobian = linearised::predict_afresh(target, &estimate.mean, &estimate.hyper)?.linearisation;
    let deviations = Mat::from(&family.colour(&Stream::new(target.seed, Purpose::Probe).normal(
        target.dimension(),
        0,
        LANES,
    )));
    let energy: f64 =
        deviations.dots(&Hessian::new(target, &estimate.hyper)?.apply(&*jacobian, &deviations)?).iter().sum();
    if energy > 0.0 {
        family.widen(((LANES * target.dimension()) as f64 / energy).sqrt());
    }
    Ok(())
}

pub(in crate::inference) fn statistics(
    target: &Target,
    estimate: &Estimate,
    family: &dyn Family,
    draws: Draws,
    journal: &mut Journal,
) -> Result<Statistics> {
    let prediction = linearised::predict_afresh(target, &estimate.mean, &estimate.hyper)?;
    let dimension = target.dimension();
    let exact = target.dimension() <= EXACT_UNKNOWNS;
    // What a family knows of its variances no longer holds once the level is taken out.
    let known = match (exact, target.holds_level()) {
        (true, _) => exact_variances(&Spread::new(target, family), dimension, 0..dimension)?,
        (false, true) => vec![0.0; dimension],
        (false, false) => family.known_variances(),
    };
    let mut tally = Tally::new(target);
    let total = draws.total(DEFAULT_DRAWS);
    while tally.done < total {
        let noise = Tally::stream(target).normal(dimension, tally.done, Tally::SETS);
        let coloured = family.colour(&noise);
        let deviations = target.projection().apply(Mat::from(&coloured));
        let unknown = match (exact, target.holds_level()) {
            (true, _) => None,
            (false, true) => Some(deviations.clone()),
            (false, false) => family.unknown_part(&noise, &coloured, &known).as_ref().map(Mat::from),
        };
        let random_part = &unknown.unwrap_or_else(|| Mat::zeros(dimension, Tally::SETS));
        tally.add(
            target,
            &*prediction.linearisation,
            draws,
            Contribution { deviations: &deviations, random_part, known: &known },
        )?;
        journal.report(target, Event::Sampled { done: tally.done, total }, None)?;
    }
    Ok(tally.finish(target, draws, &estimate.mean, prediction.values))
}
