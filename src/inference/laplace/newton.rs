//! Gauss-Newton with a line search, alternating with the evidence's fixed point for δ and each τ.
use super::anchor::Anchor;
use super::evidence;
use super::hessian::{FINE_TOLERANCE, Hessian, accuracy, has_few_data};
use super::iterative::{Iterative, Use};
use super::line_search::{self, PRIOR_TOLERANCE, Proposal};
use super::low_rank::LowRank;
use crate::inference::density::Point;
use crate::inference::journal::Progress;
use crate::inference::level::Projection;
use crate::inference::{Estimate, Event, Journal, Precisions, Result, Target, conjugate};
use crate::linalg::Batch;
use crate::model::{Accuracy, Prediction};
use crate::store::Store;

/// A step is negligible once it is this many posterior standard deviations in each informed direction.
const NEGLIGIBLE_STEP: f64 = 0.1;
/// The factor by which every test of convergence is looser on a mesh that only has to give a start.
const COARSE_SLACK: f64 = 4.0;

/// The prior mean, with the noise as large as its misfit.
fn first_estimate(target: &Target) -> Result<Estimate> {
    let mean = target.prior.mean().to_vec();
    let predictions = target.linearise(&mean, Accuracy::uniform(FINE_TOLERANCE))?.values;
    let noise = conjugate::noise_precisions(target.data, &target.data.residuals(&predictions))
        .iter()
        .map(|tau| tau[0])
        .collect();
    let precisions =
        Precisions { prior: target.fixed_prior_precision.unwrap_or(target.prior.natural_precision()), noise };
    Ok(Estimate { mean, precisions, effective_parameters: Vec::new(), converged: false })
}

/// Finds the mode. The mean of `start`, if any, is a deviation from the prior mean. A mesh that is not
/// the `finest` only has to give a good start, and stops sooner.
pub fn fit(
    target: &Target,
    start: Option<Estimate>,
    max_steps: usize,
    finest: bool,
    journal: &mut Journal,
) -> Result<Estimate> {
    let anchor = if has_few_data(target) { None } else { Anchor::new(target)? };
    let (mut estimate, mut steps) = match (journal.take_checkpoint(target)?, start) {
        (Some(store), _) => {
            journal.discount(target);

            let estimate = Estimate::load("estimate", &store, target.dimension(), target.data.groups.len())?;
            (estimate, store.number("newton/steps")? as usize)
        }
        (None, Some(start)) => {
            let mut mean: Vec<f64> = start
                .mean
                .iter()
                .zip(target.prior.mean())
                .map(|(deviation, mean)| mean + deviation)
                .collect();
            Projection::of(target).align(&mut mean, target.prior.mean());
            if let Some(anchor) = &anchor {
                let prediction = target.linearise(&mean, accuracy(target, &start.precisions))?;
                let shift = anchor
                    .slide(target, &*prediction.linearisation)
                    .map(|slide| slide.shift(&start.mean))
                    .unwrap_or_default();
                mean.iter_mut().zip(shift).for_each(|(value, shift)| *value += shift);
            }
            (Estimate { mean, converged: false, ..start }, 0)
        }
        (None, None) => (first_estimate(target)?, 0),
    };
    journal.report(target, Event::Ready, None)?;
    while !estimate.converged && steps < max_steps {
        let point =
            match advance(target, &mut estimate, anchor.as_ref(), if finest { 1.0 } else { COARSE_SLACK }) {
                Ok(point) => point,
                Err(error) => {
                    return journal
                        .report(target, Event::Milestone, Some(&|| state(&estimate, steps)))
                        .and(Err(error));
                }
            };
        steps += 1;
        let predictive_residual = target.data.relative_residual(&[&point.residuals]);
        let progress = Progress { estimate: &estimate, elbo: f64::NAN, predictive_residual, remaining: None };
        journal.record(target, progress, &|| state(&estimate, steps))?;
    }
    Ok(estimate)
}

fn state(estimate: &Estimate, steps: usize) -> Store<'_> {
    let mut store = Store::default();
    estimate.save("estimate", &mut store);
    store.put_number("newton/steps", steps as f64);
    store
}

/// One step and one update of the precisions. A failure leaves the estimate as it was.
fn advance(target: &Target, estimate: &mut Estimate, anchor: Option<&Anchor>, slack: f64) -> Result<Point> {
    let accuracy = accuracy(target, &estimate.precisions);
    let Prediction { values, linearisation } = target.linearise(&estimate.mean, accuracy)?;
    let here = Point::new(target, &Batch::from_columns(&[&estimate.mean]), &values, PRIOR_TOLERANCE)?;
    let proposal = if has_few_data(target) {
        let problem = LowRank::new(target, &*linearisation)?;
        drop(linearisation);
        problem.propose(&here, &estimate.precisions)?
    } else {
        let slide = anchor.and_then(|anchor| anchor.slide(target, &*linearisation));
        Iterative::new(Hessian::new(target, linearisation, &estimate.precisions), Use::Step)?
            .propose(&here, slide.as_ref())?
    };
    let found = line_search::search(target, &estimate.mean, &here, &proposal, accuracy)?;
    let (mean, there) = found.unwrap_or((estimate.mean.clone(), here));
    let Proposal { precisions, effective_parameters, decrement, .. } = proposal;
    let misfits: Vec<f64> = target.data.misfits(&there.residuals).iter().map(|misfit| misfit[0]).collect();
    let updated =
        evidence::update(target, &precisions, &effective_parameters, &misfits, there.roughness()[0]);
    let informed = effective_parameters.iter().sum::<f64>().max(1.0);
    let converged = decrement <= (slack * NEGLIGIBLE_STEP).powi(2) * informed
        && evidence::has_settled(target, &estimate.precisions, &updated, &effective_parameters, slack);
    *estimate = Estimate { mean, precisions: updated, effective_parameters, converged };
    Ok(there)
}
