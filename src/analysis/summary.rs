//! Sums up a finished run.

use super::diagnostics;
use crate::inference::{Fit, Form, Journal, Record, Stop};
use crate::linalg::{self, relative_distance};
use crate::model::Data;
use crate::problem::Problem;
use crate::result::summary::Summary;

/// The verdict is left to the caller.
pub fn summarise(problem: &Problem, fit: &Fit, journal: &Journal, digest: String) -> Summary {
    let config = &problem.config;
    let data = &problem.data;
    let estimate = &fit.estimate;
    let history = &journal.history;
    let mut as_read = problem.rows.fitted.clone();
    as_read.resize(data.values.len(), false);
    let noise = Data { fitted: as_read, ..data.clone() }.mean_precisions(estimate.hyper.noise());
    let solves_until = |record: Option<&Record>| record.map_or(0, |record| record.solves.total());
    let on_coarser_meshes =
        solves_until(history.iter().rfind(|record| record.dimension != estimate.mean.len()));
    let same_but_seed =
        |(key, _): &(String, String)| key != "seed" && key != "model.urls" && !key.starts_with("output.");
    let group = format!("{:?}", config.settings().filter(same_but_seed).collect::<Vec<_>>());

    let truth = problem.truth.as_deref();
    let mesh = &problem.space.mesh;
    let in_focus = |field: &[f64]| -> Vec<f64> {
        field
            .iter()
            .zip(&mesh.nodes)
            .filter(|(_, node)| mesh.is_in_focus(**node))
            .map(|(value, _)| *value)
            .collect()
    };
    let solves = journal.solves + problem.setup_solves;
    Summary {
        name: config.name(),
        overrides: config.overrides.clone(),
        method: config.inference.method.name().into(),
        seed: config.seed,
        elements: config.solver_name().into(),
        dimension: problem.unknowns.nodes,
        measurements: problem.rows.fitted.iter().filter(|&&fitted| fitted).count(),
        typical_k: super::parameters::typical_k(problem, fit),
        iterations: history.len(),
        converged: estimate.converged(),
        stop_reason: match estimate.stop {
            Stop::Converged => "converged",
            Stop::Limit => "iterations",
            Stop::Stalled => "stalled",
        }
        .into(),
        forward_solves: solves.forward,
        adjoint_solves: solves.adjoint,
        solves_for_mean: solves_until(history.last()) - on_coarser_meshes,
        predictive_residual: history.last().map_or(0.0, |record| record.predictive_residual),
        noise_precision: noise[0],
        noise_precisions: data.groups.iter().map(|group| group.name.clone()).zip(noise).collect(),
        prior_precision: estimate.hyper.prior(),
        prior_sigma: problem.priors.sigma(&estimate.hyper),
        parameters: super::parameters::intervals(problem, fit),
        mcmc: if let Form::Chains(_, mixing) = &fit.form { Some(mixing.clone()) } else { None },
        effective_parameters: estimate.effective_parameters.iter().copied().reduce(|a, b| a + b),
        level_identified: problem.level.is_identified,
        conditional_on_level: problem.level.is_held(),
        blind_share: fit.statistics.blind_share,
        mesh_error_share: (!estimate.adaptation.noise_shares.is_empty()).then(|| {
            1.0 - linalg::mean(&data.fitted_rows().map(|row| data.noise_shares[row]).collect::<Vec<_>>())
        }),
        residuals: diagnostics::residuals(problem, fit),
        variance_samples: fit.statistics.draws,
        std_monte_carlo_error: fit.statistics.std_error,
        holdout: diagnostics::holdout(problem, fit),
        mean_error: truth.map(|truth| relative_distance(&in_focus(&fit.statistics.mean), &in_focus(truth))),
        mean_error_without_level: truth.map(|truth| {
            relative_distance(
                &in_focus(&diagnostics::at_level_of(problem, &fit.statistics.mean, truth)),
                &in_focus(truth),
            )
        }),
        coverage_95: truth.map(|truth| diagnostics::coverage(problem, fit, truth)),
        verdict: None,
        checks: Vec::new(),
        outliers: diagnostics::outliers(problem, fit),
        seconds: journal.seconds(),
        seconds_per_iteration: history.last().map_or(0.0, |record| record.seconds / record.iteration as f64),
        group: format!("{:08x}", crc32fast::hash(group.as_bytes())),
        digest,
        bfr_version: env!("CARGO_PKG_VERSION").into(),
    }
}
