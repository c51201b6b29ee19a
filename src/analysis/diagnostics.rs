//! How well a fit explains the data, and the truth where that is known.

use std::collections::BTreeMap;

use rstar::RTree;
use rstar::primitives::GeomWithData;

use crate::inference::Fit;
use crate::io::observations::Measurement;
use crate::linalg;
use crate::model::Data;
use crate::model::left_out::LeftOut;
use crate::problem::Problem;
use crate::result::summary::{Holdout, Outlier, Residuals};

/// The half-width of a normal's 95 % interval, in standard deviations.
pub const Z_95: f64 = 1.959_963_984_540_054;

/// Residuals count for at most this many standard deviations in their correlation, so that the few along an edge do not rule it.
const LARGEST_PAIRED: f64 = 2.0;

fn raw_residuals(problem: &Problem, fit: &Fit) -> Vec<f64> {
    problem.data.residuals(&fit.statistics.predictions)
}

fn noise_variance(data: &Data, fit: &Fit, row: usize) -> f64 {
    data.noise_variance(fit.estimate.hyper.noise(), row)
}

/// What the other measurements predict for each. Where the method does not know, the fit's own residuals stand in.
pub fn left_out(problem: &Problem, fit: &Fit) -> LeftOut {
    let estimate = &fit.estimate;
    if !estimate.left_out.residuals.is_empty() {
        return estimate.left_out.clone();
    }
    let residuals = raw_residuals(problem, fit);
    LeftOut::from_effective(&problem.data, estimate.hyper.noise(), &residuals, &estimate.effective_parameters)
}

pub(super) fn outliers(problem: &Problem, fit: &Fit) -> Vec<Outlier> {
    let table = &problem.observations;
    let describe = |row: usize| {
        let Measurement { site, quantity, value, .. } = *problem.measurement(row);
        let predicted = fit.statistics.predictions[problem.rows.measurement(row)];
        Outlier { line: table.sites[site].line, quantity: quantity.column().into(), value, predicted }
    };
    problem.outliers().map(describe).collect()
}

pub(super) fn residuals(problem: &Problem, fit: &Fit) -> Residuals {
    let data = &problem.data;
    let table = &problem.observations;
    let raw = raw_residuals(problem, fit);
    let mut kinds = BTreeMap::<_, Vec<_>>::new();
    let mut squares = 0.0;
    let ordinary = || data.fitted_rows().filter(|&row| !data.is_outlier(row));
    for row in ordinary() {
        let measurement = problem.measurement(row);
        let standardised = raw[row] / noise_variance(data, fit, row).sqrt();
        let site = &table.sites[measurement.site];
        // A cosine's neighbour is the same one at the nearest well, and an independent reading's is the next in time.
        let (among, position) = match problem.rows.sum(row) {
            None => (None, site.position),
            Some(sum) if problem.config.is_correlated => (Some(sum.index), site.position),
            Some(sum) => (Some(sum.series), [(sum.index as f64).sqrt(), 0.0, 0.0]),
        };
        squares += standardised * standardised;
        if position[0].is_nan() {
            continue;
        }
        kinds
            .entry((measurement.quantity, &site.experiment, among))
            .or_default()
            .push(GeomWithData::new(position, (row, standardised.clamp(-LARGEST_PAIRED, LARGEST_PAIRED))));
    }
    let mut pairs = BTreeMap::new();
    for points in kinds.into_values() {
        let tree = RTree::bulk_load(points);
        for point in &tree {
            let (row, value) = point.data;

            if let Some((other, near)) =
                tree.nearest_neighbor_iter(*point.geom()).map(|other| other.data).find(|other| other.0 != row)
            {
                pairs.insert(
                    (row.min(other), row.max(other)),
                    (value * near, (value * value + near * near) / 2.0),
                );
            }
        }
    }
    let (product, power) = pairs.values().fold((0.0, 0.0), |sums, pair| (sums.0 + pair.0, sums.1 + pair.1));
    let correlation = (power > 0.0).then(|| product / power);
    let freedom = ordinary().count() as f64 - fit.estimate.effective_parameters.iter().sum::<f64>();
    Residuals {
        chi_squared: (freedom > 0.0).then(|| squares / freedom),
        residual_correlation: correlation,
        residual_correlation_z: correlation.map(|correlation| correlation * (pairs.len() as f64).sqrt()),
    }
}

pub(super) fn holdout(problem: &Problem, fit: &Fit) -> Option<Holdout> {
    let data = &problem.data;
    let raw = raw_residuals(problem, fit);
    let mut is_held_out: Vec<bool> = problem
        .rows
        .fitted
        .iter()
        .zip(problem.repeats())
        .map(|(fitted, repeat)| !fitted && !repeat)
        .collect();
    is_held_out.resize(data.values.len(), false);
    let unseen = Data { fitted: is_held_out, ..data.clone() };
    let variances = problem.noise_variances(fit);
    let score = |row: usize| raw[row].powi(2) / (variances[row] + fit.statistics.predictive_variances[row]);
    let scores: Vec<f64> = unseen.fitted_rows().map(score).collect();
    let mut squares = BTreeMap::<&str, Vec<f64>>::new();
    for row in unseen.fitted_rows() {
        squares.entry(problem.measurement(row).quantity.family()).or_default().push(raw[row].powi(2));
    }
    (!scores.is_empty()).then(|| Holdout {
        measurements: scores.len(),
        rmse: squares
            .iter()
            .map(|(&name, squares)| (name.to_owned(), linalg::mean(squares).sqrt()))
            .collect(),
        predictive_residual: unseen.relative_residual(&raw),
        coverage_95: scores.iter().filter(|&&score| score <= Z_95 * Z_95).count() as f64
            / scores.len() as f64,
        chi_squared: linalg::mean(&scores),
    })
}

/// The truth, moved to the level of a field.
pub(super) fn at_level_of(problem: &Problem, truth: &[f64], field: &[f64]) -> Vec<f64> {
    let shift = problem.volume_average(field) - problem.volume_average(truth);
    truth.iter().map(|value| value + shift).collect()
}

/// The share of the nodes in focus whose 95 % interval holds the truth; if the level is held, the truth at that level.
pub(super) fn coverage(problem: &Problem, fit: &Fit, truth: &[f64]) -> f64 {
    let mean = &fit.statistics.mean;
    let std = &fit.statistics.std;
    let truth = if problem.level.is_held() { at_level_of(problem, truth, mean) } else { truth.to_vec() };
    let mesh = &problem.space.mesh;
    let nodes = (0..mean.len()).filter(|&i| mesh.is_in_focus(mesh.nodes[i]));
    nodes.clone().filter(|&i| (mean[i] - truth[i]).abs() <= Z_95 * std[i]).count() as f64
        / nodes.count() as f64
}
