//! Draws from the Laplace approximation, for its standard deviations and the last correction of its mean.

use std::borrow::Cow;
use std::ops::Range;

use super::mixture::Mixture;
use super::state::State;
use crate::inference::fit::curvature;
use crate::inference::journal::Stage;
use crate::inference::linearised::{self, Budget, Need};
use crate::inference::posterior::Smoothed;
use crate::inference::posterior::statistics::{Contribution, Draws, Tally, exact_variances};
use crate::inference::target::side_by_side;
use crate::inference::{Covariance, Estimate, Event, Fit, Form, Journal, Parameters, Result, Target};
use crate::linalg::{self, Mat, runs};
use crate::model::tasks;

/// Draws about a centre, or goes on with the draws of the journal's checkpoint.
pub fn statistics(target: &Target, mut centre: Estimate, draws: Draws, journal: &mut Journal) -> Result<Fit> {
    let (mut state, mixture) = match journal.take_up(target) {
        Some(Stage::Sampling(saved)) => {
            let mut state = saved.into_owned();
            if !state.tally.has_samples(draws) {
                state = State::new(target, state.estimate, state.approximation, state.parameters);
            }
            let is_open = !state.is_finished(target, draws);
            let mixture =
                is_open.then(|| Mixture::new(target, &state.estimate, &state.approximation)).transpose()?;
            (state, mixture)
        }
        _ => {
            let (mixture, samples) = Mixture::about(target, &mut centre)?;
            let parameters = Parameters { samples, ..Parameters::default() };
            (State::new(target, centre, mixture.approximation.clone(), parameters), Some(mixture))
        }
    };
    let predictions = match mixture {
        Some(mixture) => {
            let predictions = mixture.prediction.values.clone();
            draw_all(target, &mut state, mixture, draws, journal)?;
            predictions
        }
        None => {
            let prediction =
                linearised::predict_afresh(target, &state.approximation.centre, &state.estimate.hyper)?;
            journal.forget_solves(target);
            prediction.values
        }
    };
    journal.report(target, Event::Milestone, Some(Stage::Sampling(Cow::Borrowed(&state))))?;
    let State { estimate, approximation, parameters, tally, .. } = state;
    let mut statistics = tally.finish(target, draws, &estimate.mean, predictions);
    statistics.std_error = statistics.std_error.hypot(Budget::of(target).draw_shortfall);
    Ok(Fit { estimate, form: Form::Laplace(approximation), parameters, statistics })
}

fn draw_all(
    target: &Target,
    state: &mut State,
    mixture: Mixture,
    draws: Draws,
    journal: &mut Journal,
) -> Result<()> {
    let budget = Budget::of(target);
    let total = state.wanted_draws(target, draws);
    let blind = mixture.blind()?;
    let report = |state: &State, journal: &mut Journal| {
        let event = Event::Sampled { done: state.tally.done, total };
        journal.report(target, event, Some(Stage::Sampling(Cow::Borrowed(state))))
    };
    // A checkpoint that has draws has counted the solves that led to them.
    if state.tally.done > 0 {
        journal.forget_solves(target);
    }
    for round in runs(state.tally.done..total, budget.draws_a_task * side_by_side::round(target)) {
        let sets = draw_round(target, &mixture, state, round)
            .map_err(|error| journal.abandon(target, Stage::Sampling(Cow::Borrowed(state)), error))?;
        for (deviations, bias) in sets {
            if let Some(bias) = bias {
                linalg::add_scaled(&mut state.bias, 1.0, &bias);
                state.bias_draws += deviations.ncols();
            }
            let rest = blind
                .as_ref()
                .map(|(directions, _)| mixture.without(directions, state.tally.done, &deviations));
            let known = blind.as_ref().map_or(&[][..], |(_, variances)| variances);
            let next = Contribution {
                deviations: &deviations,
                random_part: rest.as_ref().unwrap_or(&deviations),
                known,
            };
            state.tally.add(target, &*mixture.prediction.linearisation, draws, next)?;
        }
        if state.tally.done < total {
            report(state, journal)?;
        }
    }
    conclude(target, state, mixture, draws)?;
    report(state, journal)
}

/// Some draws, one for each of the tally's sets at a time, with their bias if they are among the first.
fn draw_round(
    target: &Target,
    mixture: &Mixture,
    state: &State,
    round: Range<usize>,
) -> Result<Vec<(Mat, Option<Vec<f64>>)>> {
    let _timer = crate::timing::parallel("draws");
    let drawn = mixture.draw(Tally::stream(target), round.clone())?;
    let sets: Vec<Mat> =
        runs(0..round.len(), Tally::SETS).map(|some| drawn.subcols(some).to_owned()).collect();
    let count = (State::wanted_bias_draws(target).saturating_sub(round.start) / Tally::SETS).min(sets.len());
    let accuracy = linearised::accuracy(target, &state.estimate.hyper);
    let centre =
        curvature::Centre { field: &state.approximation.centre, prediction: &mixture.prediction, accuracy };
    let bias = |index: usize| curvature::bias(target, centre, &sets[index]);
    let mut biases = tasks::predicting(target.solver, count, bias)?.into_iter();
    Ok(sets.into_iter().map(|set| (set, biases.next())).collect())
}

/// Moves the mean so that the draws about it fit the data on average. The move is of second order, and is trusted up to one
/// standard deviation. A posterior too wide for that order moves as the widest one would.
fn conclude(target: &Target, state: &mut State, mixture: Mixture, draws: Draws) -> Result<()> {
    if state.is_exact(target, draws) {
        state.tally.smoothed = mixture.variances()?.map(|variances| Smoothed { variances, error: 0.0 });
    }
    let Estimate { mean, adaptation, .. } = &mut state.estimate;
    mean.clone_from(&mixture.linear_mean);
    mean.iter_mut().zip(&adaptation.edge_shift).for_each(|(value, shift)| *value += shift);
    if state.bias_draws > 0 {
        let bias = Mat::of(&state.bias[..]).scaled((state.bias_draws as f64).recip());
        let shift = mixture.posterior.gain(&bias, Need::Firm)?;
        let variance = state.tally.total_variance();
        let expanded = target.options.expanded_variance * shift.nrows() as f64 / variance;
        let trusted = (variance / shift.dots(&shift)[0]).sqrt().min(expanded).min(1.0);
        linalg::add_scaled(&mut state.estimate.mean, -trusted, shift.values());
    }
    state.parameters.constant = mixture.constant(&state.estimate.mean)?;
    let unknowns = target.unknowns();
    state.parameters.scalar_variances =
        exact_variances(&mixture, unknowns.count(), unknowns.first_scalar()..unknowns.count())?;
    // The variance jumps at the contact of two zones.
    if state.tally.smoothed.is_none() && unknowns.offset_in(0).is_none() {
        let rough = mixture.rough_variances()?;
        // The smoothing takes as much memory as the solves did.
        drop(mixture);
        state.tally.smooth(target, &rough);
    }
    Ok(())
}
