//! A run, from the coarsest mesh to the statistics.

use std::borrow::Cow;

use super::error::Result;
use super::finished::{Fit, Form};
use super::journal::{Journal, Stage};
use super::posterior::{Estimate, Parameters, Stop};
use super::settings::{Method, Settings};
use super::target::Target;
use super::target::adaptation::Adapted;
use super::{fit, laplace, mcmc, svi};
use crate::store::StoreError;

/// The same problem on a coarser mesh, to find a start on.
pub trait Coarser {
    fn target(&self) -> Target<'_>;

    /// Interpolates the unknowns to the next finer mesh.
    fn prolong(&self, unknowns: &[f64]) -> Vec<f64>;
}

/// Goes back from the draws to the fit, if they began when that had reached a limit that is now higher.
fn reopen_fit(target: &Target, max_steps: usize, journal: &mut Journal) {
    let steps = journal.history.iter().filter(|record| record.dimension == target.dimension()).count();
    if let Some(Stage::Sampling(state)) = &journal.saved
        && state.estimate.stop == Stop::Limit
        && steps < max_steps
    {
        let estimate = Estimate { mean: state.approximation.centre.clone(), ..state.estimate.clone() };
        journal.saved = Some(Stage::Fit(Cow::Owned(fit::State::new(estimate, steps).new_to(target))));
    }
}

/// Fits on each mesh in turn, from the coarsest or from that of a saved fit.
fn fit_on_all(
    finest: &Target,
    mut coarser: Vec<Box<dyn Coarser + '_>>,
    max_steps: usize,
    journal: &mut Journal,
) -> Result<Estimate> {
    // Another release may have passed through other meshes, so the saved one is found by its size.
    if let Some(dimension) = journal.saved.as_ref().map(|stage| stage.estimate().mean.len()) {
        coarser.retain(|coarse| coarse.target().dimension() >= dimension);
    }
    let first = coarser.first().map_or(*finest, |coarse| coarse.target());
    let mut state = match journal.take_up(&first) {
        None => fit::first_state(&first)?,
        Some(Stage::Fit(state)) if state.estimate.mean.len() == first.dimension() => state.into_owned(),
        Some(_) => return Err(StoreError("estimate/mean".into()).into()),
    };
    // Each is dropped with its factors once it has served.
    while !coarser.is_empty() {
        let coarse = coarser.remove(0);
        let finer = coarser.first().map_or(*finest, |coarse| coarse.target());
        let reached = fit::run(&coarse.target(), state, fit::Goal::Start, max_steps, journal)?;
        state = reached.carried(&coarse.target(), &finer, &|unknowns| coarse.prolong(unknowns));
    }
    Ok(fit::run(finest, state, fit::Goal::Centre, max_steps, journal)?.estimate)
}

/// Runs a method from the start, or from where the journal's checkpoint left it.
pub fn infer(
    target: &Target,
    coarser: Vec<Box<dyn Coarser + '_>>,
    settings: &Settings,
    journal: &mut Journal,
) -> Result<Fit> {
    reopen_fit(target, settings.newton_steps, journal);
    let centre = match &journal.saved {
        None | Some(Stage::Fit(_)) if settings.uses_newton() => {
            Some(fit_on_all(target, coarser, settings.newton_steps, journal)?)
        }
        saved => saved.as_ref().map(|stage| stage.estimate().clone()),
    };
    let data = centre.as_ref().map_or_else(|| target.data.clone(), |centre| centre.weighted(target.data));
    let adapted =
        centre.as_ref().map(|centre| Adapted::new(target.priors, &centre.adaptation)).unwrap_or_default();
    let target = &adapted.target(&Target { data: &data, ..*target });
    match (&settings.method, centre) {
        (Method::Svi(svi), centre) => {
            let (estimate, family) = svi::fit(target, svi, centre, journal)?;
            let statistics = svi::statistics(target, &estimate, &*family, settings.draws, journal)?;
            let form = Form::Variational(Box::new(family));
            Ok(Fit { estimate, form, parameters: Parameters::default(), statistics })
        }
        (Method::Laplace, Some(centre)) => laplace::statistics(target, centre, settings.draws, journal),
        (Method::Mcmc(chains), Some(centre)) => {
            mcmc::run(target, centre, chains, settings.draws.kept, journal)
        }
        (_, None) => Err(StoreError("estimate".into()).into()),
    }
}
