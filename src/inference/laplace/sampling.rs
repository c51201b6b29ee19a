//! Draws from the Laplace approximation, for its standard deviations.

use super::hessian::{Hessian, LARGE_MESH, has_few_data, linearise_at};
use super::iterative::{Iterative, Use};
use super::low_rank::LowRank;
use crate::inference::statistics::{Draws, Statistics, Tally};
use crate::inference::{Covariance, Estimate, Event, Journal, Result, Target};
use crate::linalg::Batch;
use crate::model::Prediction;
use crate::store::{Store, StoreError};

/// The nodal values that low-rank draws, which need no flow solve, may add up to.
const CHEAP_VALUES: usize = 20_000_000;
const SMALL_MESH: usize = 2_000;

fn default_draws(target: &Target) -> usize {
    match target.dimension() {
        dimension if has_few_data(target) => (CHEAP_VALUES / dimension).clamp(64, 1024),
        ..SMALL_MESH => 256,
        SMALL_MESH..LARGE_MESH => 64,
        _ => 32,
    }
}

/// H⁻¹ at an estimate, given the prediction there.
pub fn covariance<'a>(
    target: &Target<'a>,
    estimate: &Estimate,
    prediction: &Prediction<'a>,
) -> Result<Box<dyn Covariance + 'a>> {
    let jacobian = prediction.linearisation.clone();
    Ok(match has_few_data(target) {
        true => Box::new(LowRank::new(target, &*jacobian)?.at(&estimate.precisions)?),
        false => {
            Box::new(Iterative::new(Hessian::new(target, jacobian, &estimate.precisions), Use::Sampling)?)
        }
    })
}

/// Draws the samples that remain. `mode` is absent only if there is a checkpoint to take it from.
pub fn statistics(
    target: &Target,
    mode: Option<Estimate>,
    draws: Draws,
    journal: &mut Journal,
) -> Result<(Estimate, Statistics)> {
    let dimension = target.dimension();
    let mut tally = Tally::new(target, draws, default_draws(target));
    let checkpoint = journal.take_checkpoint(target)?;
    let estimate = match &checkpoint {
        Some(store) => {
            tally.restore(store)?;
            Estimate::load("estimate", store, dimension, target.data.groups.len())?
        }
        None => mode.ok_or_else(|| StoreError("estimate".into()))?,
    };
    let prediction = linearise_at(target, &estimate)?;
    let covariance =
        (tally.done < tally.total).then(|| covariance(target, &estimate, &prediction)).transpose()?;
    if checkpoint.is_some() {
        journal.discount(target);
    }
    while let Some(covariance) = covariance.as_ref().filter(|_| tally.done < tally.total) {
        let deviations = covariance.draw(Tally::stream(target), tally.done, Batch::MAX_WIDTH)?;
        tally.add(target, &*prediction.linearisation, &deviations, &deviations)?;
        let event = Event::Sampled { done: tally.done, total: tally.total };
        journal.report(target, event, Some(&|| state(&estimate, &tally)))?;
    }
    journal.report(target, Event::Milestone, Some(&|| state(&estimate, &tally)))?;
    let statistics = tally.finish(&estimate.mean, &vec![0.0; dimension], &prediction.values);
    Ok((estimate, statistics))
}

fn state<'a>(estimate: &'a Estimate, tally: &'a Tally) -> Store<'a> {
    let mut store = Store::default();
    estimate.save("estimate", &mut store);
    tally.save(&mut store);
    store
}
