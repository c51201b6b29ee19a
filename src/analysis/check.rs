//! A problem's sizes, and a finite-difference test of its gradient.

use serde::Serialize;

use crate::flow::Elements;
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::{self, Mat};
use crate::model::{Accuracy, Model};
use crate::problem::flow::placement;
use crate::problem::memory::{self, Task};
use crate::problem::{Problem, Result};

/// The relative difference between the adjoint gradient and central differences that passes.
pub const GRADIENT_TOLERANCE: f64 = 1e-6;

#[derive(Serialize)]
pub struct Sizes {
    space_dimension: usize,
    cells: usize,
    volume: f64,
    boundaries: String,
    /// The field's unknowns.
    dimension: usize,
    elements: &'static str,
    /// The unknowns beside the field.
    scalars: usize,
    velocity_unknowns: usize,
    pressure_unknowns: usize,
    /// Of the sparse precision factor.
    off_diagonal_entries: usize,
    experiments: usize,
    observation_points: usize,
    measurements: usize,
    level_identified: bool,
    memory_estimate_gib: f64,
}

pub fn sizes(problem: &Problem) -> Sizes {
    let space = &problem.space;
    let config = &problem.config;
    let nodes = problem.space.node_count();
    let elements = config.model.is_none().then(|| config.elements());
    let jacobian = memory::jacobian(config, &problem.target());
    let bytes = memory::estimate(config, Task::Inference, space.dim(), nodes as f64) + jacobian;
    Sizes {
        space_dimension: space.dim(),
        cells: space.mesh.cell_count(),
        volume: space.weights.iter().sum(),
        boundaries: placement::boundary_names(&space.mesh),
        dimension: nodes,
        elements: config.solver_name(),
        scalars: problem.unknowns.scalars.len(),
        velocity_unknowns: if elements == Some(Elements::Mixed) { space.dim() * nodes } else { 0 },
        pressure_unknowns: match elements {
            Some(Elements::Mixed) => space.vertex_count(),
            Some(Elements::Pressure) => nodes,
            None => 0,
        },
        off_diagonal_entries: (space.neighbours().items.len() - nodes) / 2,
        experiments: config.experiments.len(),
        observation_points: problem.observations.sites.len(),
        measurements: problem.observations.measurements.len(),
        level_identified: problem.level.is_identified,
        memory_estimate_gib: (bytes / f64::from(1 << 30) * 100.0).ceil() / 100.0,
    }
}

/// The relative difference between the adjoint and the central-difference derivative of the misfit, at a
/// random field near the prior mean. The direction is random plus the gradient, so that the derivative is not small.
pub fn gradient_error(problem: &Problem) -> Result<f64> {
    const STEP: f64 = 2e-3;
    const OFFSETS: [f64; 4] = [-2.0, -1.0, 1.0, 2.0];
    const STENCIL: [f64; 4] = [1.0 / 12.0, -8.0 / 12.0, 8.0 / 12.0, -1.0 / 12.0];
    const ACCURACY: Accuracy = Accuracy::uniform(1e-12);
    let mut config = problem.config.clone();
    config.solver_tolerance = None;
    let flow = config.model.is_none().then(|| problem.model_under(&config)).transpose()?;
    let model: &dyn Model = flow.as_ref().map_or(&*problem.model, |flow| flow);

    let data = &problem.data;
    let mean = problem.unknowns.with_guesses(problem.prior().mean());
    let noise = Stream::new(config.seed, Purpose::Check).normals(mean.len(), 0..2);
    let field: Vec<f64> = (0..mean.len()).map(|i| mean[i] + 0.2 * noise[(i, 0)]).collect();
    let weights: Vec<f64> = data.group_of.iter().map(|&group| data.groups[group].scale.powi(-2)).collect();
    let prediction = model.linearise(&field, ACCURACY)?;
    let scores = Mat::of(data.residuals(&prediction.values)).scaled_rows(&weights);
    let gradient = prediction.linearisation.pull_back(&scores.scaled(-1.0))?.into_values();
    let largest = linalg::peak(&gradient).max(f64::MIN_POSITIVE);
    let direction: Vec<f64> =
        gradient.iter().zip(noise.column(1)).map(|(entry, noise)| entry / largest + 0.1 * noise).collect();
    let shifted = Mat::from_fn(mean.len(), OFFSETS.len(), |i, j| field[i] + OFFSETS[j] * STEP * direction[i]);
    let residuals = model.predict(&shifted, ACCURACY)?.shifted(-1.0, &data.values);
    let misfits = residuals.map(|_, _, residual| residual * residual / 2.0).weighted_sums(&weights);
    let difference = linalg::dot(&misfits, &STENCIL) / STEP;
    Ok(linalg::relative_distance(&[difference], &[linalg::dot(&gradient, &direction)]))
}
