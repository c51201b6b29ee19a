//! Finds the centre of the posterior, and the hyperparameters that go with it.
//!
//! Inside, Gauss-Newton steps move the field while all else is held. Outside, each round revises all else: the precisions,
//! the range, the outliers, the mesh's error, the local [`scales`] and the [`curvature`] correction. These follow the field, which in
//! turn follows them, so each is damped by [`relaxation`] or made a few times only. The [`phase`] says which of them a round makes, and
//! when the fit has ended. The blind directions follow the field exactly, so every step renews their [`placement`].

pub(super) mod curvature;
mod differences;
mod line_search;
mod outliers;
mod phase;
mod placement;
mod relaxation;
mod revisions;
mod round;
mod scales;
mod state;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

pub use round::Goal;
pub use state::State;

use crate::inference::journal::{Progress, Stage};
use crate::inference::linearised::data_space::{JACOBIAN_TOLERANCE, Linear, Rows};
use crate::inference::target::{conjugate, hyperprior};
use crate::inference::{Event, Journal, Result, Stop, Target};
use crate::model::Accuracy;

const AT_START: Accuracy = Accuracy::uniform(JACOBIAN_TOLERANCE);

/// The noise is first taken to be as large as the misfit.
fn first_noise(target: &Target, predictions: &[f64]) -> Vec<f64> {
    conjugate::noise_precisions(target.data, &target.data.residuals(predictions))
}

/// At the prior mean.
pub(super) fn first_state(target: &Target) -> Result<State> {
    let fields = &target.prior().mean()[..target.unknowns().first_scalar()];
    let mean = [fields, target.first_scalars].concat();
    let noise = first_noise(target, &target.linearise(&mean, AT_START)?.values);
    Ok(State::at(target, mean, &noise))
}

/// Steps until the fit has ended on this mesh, or has used its steps.
pub(super) fn run(
    target: &Target,
    mut state: State,
    goal: Goal,
    max_steps: usize,
    journal: &mut Journal,
) -> Result<State> {
    journal.report(target, Event::Ready, None)?;
    while state.estimate.stop == Stop::Limit && state.steps < max_steps {
        let memory = target.solver.memory();
        let data = state.estimate.weighted(target.data);
        let (next, predictive_residual) = round::advance(&Target { data: &data, ..*target }, &state, goal)
            .map_err(|error| {
                target.solver.recall(&memory);
                journal.abandon(target, Stage::Fit(Cow::Borrowed(&state)), error)
            })?;
        state = next;
        let progress =
            Progress { estimate: &state.estimate, elbo: f64::NAN, predictive_residual, remaining: None };
        journal.record(target, progress, Stage::Fit(Cow::Borrowed(&state)))?;
    }
    if goal == Goal::Centre {
        // The next stage can be interrupted before it has a state of its own.
        journal.report(target, Event::Milestone, Some(Stage::Fit(Cow::Borrowed(&state))))?;
    }
    Ok(state)
}

/// The logarithm of the data's evidence under the model linearised at a field, up to a constant. It compares models.
pub fn evidence_at(target: &Target, field: &[f64]) -> Result<f64> {
    let prediction = target.linearise(field, AT_START)?;
    let linear = Linear::new(target, Rows::exact(target, field, &prediction)?)?;
    let start = hyperprior::middle(target, &first_noise(target, &prediction.values));
    linear.log_posterior_at(&linear.best_precisions(&start)?)
}
