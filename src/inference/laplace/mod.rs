//! The Laplace approximation: a Gaussian at the mode, whose precision is the Gauss-Newton Hessian
//! H = Jᵀ·diag(τ)·J + δ·Q.
//!
//! Few measurements make H a low-rank update of the prior, which is inverted exactly. Many inform thousands
//! of directions, and H is then solved with by preconditioned conjugate gradients.

mod anchor;
mod deflation;
mod iterative;
mod low_rank;
pub(super) mod newton;
#[cfg(test)]
mod tests;

use super::statistics::{Statistics, Tally};
use super::{Covariance, Estimate, Event, Journal, Precisions, Result, Settings, Target};
use crate::linalg::Batch;
use crate::model::Accuracy;
use crate::store::{Store, StoreError};
use iterative::Iterative;
use low_rank::LowRank;

/// From this many unknowns on, draws are so costly that there are fewer of them by default.
const LARGE_MESH: usize = 100_000;

/// Whether the Jacobian is small enough to be formed.
pub fn is_low_rank(measurements: usize, dimension: usize) -> bool {
    measurements <= 1_200 && measurements * dimension <= 100_000_000
}

fn has_few_data(target: &Target) -> bool {
    is_low_rank(target.likelihood.fitted_rows().count(), target.dimension())
}

/// Predictions must resolve the line search's comparisons. An explicit Jacobian is cheap enough to be
/// accurate; a product with H needs only to keep its error below the noise.
fn accuracy(target: &Target, precisions: &Precisions) -> Accuracy {
    let noise = target.likelihood.relative_noise(&precisions.noise);
    let derivatives = if has_few_data(target) { 1e-4 } else { 0.1 * noise.min(0.1) };
    Accuracy { predictions: (2e-3 * noise).clamp(1e-10, 1e-4), derivatives: derivatives.max(1e-9) }
}

/// Predicts at an estimate's mean from a cold start, so that the result depends on the estimate alone.
pub fn linearise_at(target: &mut Target, estimate: &Estimate) -> Result<Batch> {
    target.model.forget_solutions();
    target.linearise(&estimate.mean, accuracy(target, &estimate.precisions))
}

/// H·x, where the model was last linearised.
pub fn apply_hessian(target: &mut Target, precisions: &Precisions, x: &Batch) -> Result<Batch> {
    let weights = target.likelihood.row_precisions(&precisions.noise);
    let changes = target.model.push_forward(x)?;
    let mut product = target.model.pull_back(&changes.map(|row, change| change * weights[row]))?;
    product
        .add_scaled(crate::linalg::Lanes::splat(precisions.prior), &target.prior.apply_precision(x, 1e-3)?);
    Ok(product)
}

/// H⁻¹ at an estimate. It uses the model, which must stay linearised there by [`linearise_at`].
pub fn covariance<'a>(target: &mut Target<'a>, estimate: &Estimate) -> Result<Box<dyn Covariance + 'a>> {
    Ok(match has_few_data(target) {
        true => Box::new(LowRank::new(target)?.at(target, &estimate.precisions)?),
        false => Box::new(Iterative::new(target, &estimate.precisions, iterative::Use::Sampling)?),
    })
}

/// Draws the samples that remain. `mode` is absent only if there is a checkpoint to take it from.
pub(super) fn statistics(
    target: &mut Target,
    mode: Option<Estimate>,
    settings: &Settings,
    journal: &mut Journal,
) -> Result<(Estimate, Statistics)> {
    let dimension = target.dimension();
    let draws = match dimension {
        _ if has_few_data(target) => (20_000_000 / dimension).clamp(64, 1024),
        ..2_000 => 256,
        2_000..LARGE_MESH => 64,
        _ => 32,
    };
    let (mut tally, checkpoint) = (Tally::new(target, settings, draws), journal.take_checkpoint());
    let estimate = match &checkpoint {
        Some(store) => {
            tally.restore(store)?;
            target.model.recall(store.get("run/model")?);
            Estimate::load("estimate", store, dimension, target.likelihood.groups.len())?
        }
        None => mode.ok_or_else(|| StoreError("estimate".into()))?,
    };
    let predictions = linearise_at(target, &estimate)?;
    let covariance = (tally.done < tally.total).then(|| covariance(target, &estimate)).transpose()?;
    if checkpoint.is_some() {
        journal.discount(target);
    }
    while let Some(covariance) = covariance.as_ref().filter(|_| tally.done < tally.total) {
        let deviations = covariance.draw(target, Tally::stream(target), tally.done, Batch::MAX_WIDTH)?;
        tally.add(target, &deviations, &deviations)?;
        journal.report(
            target,
            Event::Sampled { done: tally.done, total: tally.total },
            Some(&|| state(&estimate, &tally)),
        )?;
    }
    journal.report(target, Event::Milestone, Some(&|| state(&estimate, &tally)))?;
    let statistics = tally.finish(&estimate.mean, &vec![0.0; dimension], &predictions);
    Ok((estimate, statistics))
}

fn state<'a>(estimate: &'a Estimate, tally: &'a Tally) -> Store<'a> {
    let mut store = Store::default();
    estimate.save("estimate", &mut store);
    tally.save(&mut store);
    store
}
