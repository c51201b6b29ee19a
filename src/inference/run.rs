//! A run, from the coarsest mesh to the statistics.

use super::error::Result;
use super::estimate::Estimate;
use super::journal::{Journal, Stage};
use super::settings::{Method, Settings};
use super::statistics::Statistics;
use super::target::Target;
use super::{laplace, svi};

/// The same problem on a coarser mesh, to find a start on.
pub struct Coarser<'a> {
    pub target: Target<'a>,
    pub prolong: Prolongation<'a>,
}

/// Interpolates a field to the next finer mesh.
pub type Prolongation<'a> = Box<dyn Fn(&[f64]) -> Vec<f64> + 'a>;

/// A finished approximation.
pub struct Fit {
    pub estimate: Estimate,
    /// The variational covariance; the Laplace one is rebuilt from the estimate.
    pub family: Option<Box<dyn svi::Family>>,
    pub statistics: Statistics,
}

/// Runs a method from the start, or from where the journal's checkpoint left it.
pub fn infer(
    target: &Target,
    coarser: Vec<Coarser>,
    settings: &Settings,
    journal: &mut Journal,
) -> Result<Fit> {
    let mut start: Option<Estimate> = None;
    if settings.uses_newton() {
        let finest = coarser.len();
        for (index, Coarser { target, prolong }) in coarser.into_iter().enumerate() {
            if journal.enter(Stage::Newton(index)) {
                let mut estimate =
                    laplace::newton::fit(&target, start, settings.newton_steps, false, journal)?;
                let prior_mean = target.prior.mean();
                estimate.mean =
                    prolong(&estimate.mean.iter().zip(prior_mean).map(|(x, m)| x - m).collect::<Vec<_>>());
                start = Some(estimate);
            }
        }
        if journal.enter(Stage::Newton(finest)) {
            start = Some(laplace::newton::fit(target, start, settings.newton_steps, true, journal)?);
        }
    }
    match &settings.method {
        Method::Svi(svi) => {
            journal.enter(Stage::Svi);
            let (estimate, family) = svi::fit(target, svi, start, journal)?;
            let statistics = svi::statistics(target, &estimate, &*family, settings.draws, journal)?;
            Ok(Fit { estimate, family: Some(family), statistics })
        }
        Method::Laplace => {
            journal.enter(Stage::Sampling);
            let (estimate, statistics) = laplace::statistics(target, start, settings.draws, journal)?;
            Ok(Fit { estimate, family: None, statistics })
        }
    }
}
