//! `summary.json`: a run in a few numbers.

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::diagnostics::{self, Holdout, Residuals};
use super::{Problem, Result};
use crate::inference::{Fit, Journal, Method};
use crate::io::{FileError, text};
use crate::linalg::relative_distance;

pub const FILE: &str = "summary.json";

/// docs/formats.md explains each entry.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Summary {
    pub name: String,
    pub overrides: Vec<String>,
    pub method: String,
    pub seed: u64,
    pub dimension: usize,
    pub measurements: usize,
    pub iterations: usize,
    pub converged: bool,
    pub forward_solves: usize,
    pub adjoint_solves: usize,
    pub solves_for_mean: usize,
    pub predictive_residual: f64,
    pub noise_precision: f64,
    pub noise_precisions: BTreeMap<String, f64>,
    pub prior_precision: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prior_sigma: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub effective_parameters: Option<f64>,
    pub level_identified: bool,
    pub conditional_on_level: bool,
    #[serde(flatten)]
    pub residuals: Residuals,
    pub variance_samples: usize,
    pub std_monte_carlo_error: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub holdout: Option<Holdout>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mean_error: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mean_error_without_level: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub coverage_95: Option<f64>,
    pub seconds: f64,
    pub seconds_per_iteration: f64,
    /// Equal for runs that differ in their seed alone.
    pub group: String,
    /// Equal for runs that give the same result.
    pub digest: String,
    pub bfr_version: String,
}

impl Summary {
    /// `seconds` is left for the caller, who knows when the run ends.
    pub fn new(problem: &Problem, fit: &Fit, journal: &Journal, digest: String) -> Self {
        let (config, likelihood, estimate, history) =
            (&problem.config, &problem.likelihood, &fit.estimate, &journal.history);
        let noise = likelihood.mean_precisions(&estimate.precisions.noise);
        let solves_until = |record: Option<&crate::inference::Record>| {
            record.map_or(0.0, |r| r.forward_solves + r.adjoint_solves) as usize
        };
        let on_coarser_meshes =
            solves_until(history.iter().rfind(|record| record.dimension != estimate.mean.len() as f64));
        let same_but_seed = |(key, _): &(String, String)| key != "seed" && !key.starts_with("output.");
        let group = format!("{:?}", config.settings().filter(same_but_seed).collect::<Vec<_>>());
        let has_range = config.prior.kind == crate::prior::Kind::Spde
            && matches!(config.prior.correlation.value, crate::prior::Correlation::Range(_));
        let (truth, solves) = (problem.truth.as_deref(), journal.solves + problem.setup_solves);
        Self {
            name: config.name(),
            overrides: config.overrides.clone(),
            method: if config.inference.method == Method::Laplace { "laplace" } else { "svi" }.into(),
            seed: config.seed,
            dimension: estimate.mean.len(),
            measurements: likelihood.fitted_rows().count(),
            iterations: history.len(),
            converged: estimate.converged,
            forward_solves: solves.forward,
            adjoint_solves: solves.adjoint,
            solves_for_mean: solves_until(history.last()) - on_coarser_meshes,
            predictive_residual: history.last().map_or(0.0, |record| record.predictive_residual),
            noise_precision: noise[0],
            noise_precisions: likelihood.groups.iter().map(|group| group.name.clone()).zip(noise).collect(),
            prior_precision: estimate.precisions.prior,
            prior_sigma: has_range
                .then(|| (problem.prior.unit_variance() / estimate.precisions.prior).sqrt()),
            effective_parameters: estimate.effective_parameters.iter().copied().reduce(|a, b| a + b),
            level_identified: problem.level_identified,
            conditional_on_level: problem.holds_level(),
            residuals: diagnostics::residuals(problem, fit),
            variance_samples: fit.statistics.draws,
            std_monte_carlo_error: fit.statistics.std_error,
            holdout: diagnostics::holdout(problem, fit),
            mean_error: truth.map(|truth| relative_distance(&estimate.mean, truth)),
            mean_error_without_level: truth.map(|truth| {
                relative_distance(&diagnostics::at_level_of(problem, &estimate.mean, truth), truth)
            }),
            coverage_95: truth.map(|truth| diagnostics::coverage(problem, fit, truth)),
            seconds: 0.0,
            seconds_per_iteration: history.last().map_or(0.0, |record| record.seconds / record.iteration),
            group: format!("{:08x}", crc32fast::hash(group.as_bytes())),
            digest,
            bfr_version: env!("CARGO_PKG_VERSION").into(),
        }
    }

    pub fn to_json(&self) -> String {
        format!("{:#}\n", serde_json::json!(self))
    }

    /// `path` is where the text came from.
    pub fn from_json(text: &str, path: &Path) -> Result<Self> {
        let damaged = |cause: String| {
            FileError::in_file(
                path,
                format!("this is not the summary of a run ({cause}); run `bfr infer` again"),
            )
        };
        let summary: Self = serde_json::from_str(text).map_err(|error| damaged(error.to_string()))?;
        if summary.dimension == 0 { Err(damaged("it has no `dimension`".into()).into()) } else { Ok(summary) }
    }

    pub fn read(directory: &Path) -> Result<Self> {
        let path = directory.join(FILE);
        if !path.exists() {
            return Err(FileError::in_file(
                directory,
                format!("there is no {FILE} here; name the output directory of a finished `bfr infer`"),
            )
            .into());
        }
        Self::from_json(&text::read(&path, 16)?, &path)
    }
}
