//! Steady Darcy flow, k⁻¹u + ∇p = 0 and div u = a with k = exp(x), as a forward model.
//!
//! Velocity and x are quadratic, pressure is multilinear, and both boundary conditions are weak:
//!
//! ```text
//! (v, u/k) + (v, ∇p) − ⟨v·n, p⟩_Γp = −⟨v·n, b⟩_Γp
//!            (∇q, u) − ⟨q, u·n⟩_Γp = −(q, a) + ⟨q, w⟩_Γu
//! ```
//!
//! The matrix [M B; Bᵀ 0] is symmetric, so one solver serves the forward and the adjoint problem.

pub mod assembled;
mod cell;
mod coupling;
mod engine;
mod geometry;
mod loads;
mod operator;
mod preconditioner;
mod sensors;
mod solver;
mod state;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use crate::fem::Space;
use crate::linalg::sparse::{self, Csr};
use crate::linalg::{self, Batch, SolveError};
use crate::mesh::{Face, Point};
use crate::model::{Accuracy, ForwardModel, Model, ModelError, Solves};
use engine::{Engine, Flow};
use loads::Loads;
pub use loads::{Condition, Experiment, NotFinite, Well};
use sensors::Sensors;
pub use sensors::{Probe, Sensor};

/// Tolerances below this need double precision.
const SINGLE_PRECISION_LIMIT: f64 = 2e-5;

/// All that does not depend on the field.
struct Setup {
    space: Arc<Space>,
    pressure_faces: Vec<Face>,
    loads: Vec<Loads>,
    sensors: Sensors,
}

/// The velocity and the pressure of one experiment at the nodes.
pub struct NodalFlow {
    pub velocity: Vec<Point>,
    pub pressure: Vec<f64>,
}

#[derive(Debug, thiserror::Error)]
#[error("the {solve} flow solve failed: {cause}")]
struct FlowError {
    solve: &'static str,
    cause: SolveError,
}

/// What a model carries from one prediction to the next.
#[derive(Default)]
struct Memory {
    /// The field at which the preconditioner is built; empty until there is one.
    centre: Vec<f64>,
    /// Whether multigrid has failed on this mesh, so that the pressure block is factored instead.
    direct: bool,
    /// For each experiment, the mean of the last solutions.
    warm_starts: Vec<Vec<f64>>,
}

/// The flow model: several experiments on one field, and the sensors that watch them.
pub struct Darcy {
    setup: Arc<Setup>,
    engine: Option<Box<dyn Flow>>,
    accuracy: Accuracy,
    /// The user's tolerance, which overrides what the methods ask for.
    fixed_tolerance: Option<f64>,
    memory: Memory,
    solves: Solves,
    iterations: usize,
}

impl Darcy {
    /// All experiments must prescribe the pressure on the same faces, and there must be some.
    pub fn new(
        space: Arc<Space>,
        experiments: &[Experiment],
        sensors: &[Sensor],
        fixed_tolerance: Option<f64>,
    ) -> Result<Self, NotFinite> {
        let setup = Setup {
            pressure_faces: experiments[0].pressure_faces(),
            loads: experiments
                .iter()
                .map(|experiment| Loads::new(&space, experiment))
                .collect::<Result<_, _>>()?,
            sensors: Sensors::new(&space, sensors, experiments.len()),
            space,
        };
        Ok(Self {
            setup: Arc::new(setup),
            engine: None,
            accuracy: Accuracy::uniform(fixed_tolerance.unwrap_or(1e-8)),
            fixed_tolerance,
            memory: Memory::default(),
            solves: Solves::default(),
            iterations: 0,
        })
    }

    /// The flow of one experiment through the first field of the last prediction.
    pub fn nodal_flow(&self, experiment: usize) -> Option<NodalFlow> {
        self.engine.as_ref().and_then(|engine| engine.nodal_flow(experiment))
    }

    /// The most Krylov iterations that an experiment took in the last prediction.
    pub fn iterations(&self) -> usize {
        self.iterations
    }

    /// Frees the solver's memory until the next prediction.
    pub fn release(&mut self) {
        self.engine = None;
    }

    fn try_predict(&mut self, fields: &Batch) -> Result<Batch, SolveError> {
        let double = self.accuracy.predictions.min(self.accuracy.derivatives) < SINGLE_PRECISION_LIMIT;
        self.engine.take_if(|engine| engine.is_double() != double);
        let engine = self.engine.get_or_insert_with(|| match double {
            true => Box::new(Engine::<f64>::new(self.setup.clone())),
            false => Box::new(Engine::<f32>::new(self.setup.clone())),
        });
        let (predictions, iterations) =
            engine.predict(fields, &mut self.memory, self.accuracy.predictions)?;
        self.iterations = iterations;
        Ok(predictions)
    }

    fn linearised(&self) -> Result<&dyn Flow, ModelError> {
        self.engine.as_deref().ok_or_else(|| "a derivative was asked for before any prediction".into())
    }
}

impl ForwardModel for Darcy {
    fn predict(&mut self, fields: &Batch) -> Result<Batch, ModelError> {
        if self.memory.centre.is_empty() {
            self.focus(&fields.column(0));
        }
        self.solves.forward += fields.width() * self.setup.loads.len();
        let mut result = self.try_predict(fields);
        if matches!(result, Err(SolveError::NotConverged { .. })) && !self.memory.direct {
            self.memory.direct = true;
            self.release();
            result = self.try_predict(fields);
        }
        Ok(result.map_err(|cause| FlowError { solve: "forward", cause })?)
    }

    fn pull_back(&mut self, weights: &Batch) -> Result<Batch, ModelError> {
        let result = self.linearised()?.pull_back(weights, self.accuracy.derivatives);
        let (gradients, solves) = result.map_err(|cause| FlowError { solve: "adjoint", cause })?;
        self.solves.adjoint += solves;
        Ok(gradients)
    }

    fn push_forward(&mut self, directions: &Batch) -> Result<Batch, ModelError> {
        self.solves.forward += directions.width() * self.setup.loads.len();
        let result = self.linearised()?.push_forward(directions, self.accuracy.derivatives);
        Ok(result.map_err(|cause| FlowError { solve: "linearised", cause })?)
    }
}

impl Model for Darcy {
    fn focus(&mut self, centre: &[f64]) {
        if self.memory.centre != centre {
            self.memory.centre = centre.to_vec();
            self.engine.iter_mut().for_each(|engine| engine.expire_preconditioner());
        }
    }

    fn set_accuracy(&mut self, accuracy: Accuracy) {
        self.accuracy = self.fixed_tolerance.map_or(accuracy, Accuracy::uniform);
    }

    fn forget_solutions(&mut self) {
        self.memory.warm_starts.clear();
    }

    fn take_solves(&mut self) -> Solves {
        std::mem::take(&mut self.solves)
    }

    fn memory(&self) -> Vec<f64> {
        let Memory { centre, direct, warm_starts } = &self.memory;
        [&[f64::from(*direct)], &centre[..], &warm_starts.concat()].concat()
    }

    fn recall(&mut self, memory: &[f64]) {
        let space = &self.setup.space;
        self.memory = match memory.split_at_checked(1 + space.node_count()) {
            Some((head, starts)) => Memory {
                direct: head[0] != 0.0,
                centre: head[1..].to_vec(),
                warm_starts: starts.chunks_exact(state::flat_length(space)).map(<[f64]>::to_vec).collect(),
            },
            None => Memory::default(),
        };
        self.release();
    }

    fn local_sensitivity(&self) -> Option<Csr> {
        let flows: Option<Vec<NodalFlow>> =
            (0..self.setup.loads.len()).map(|index| self.nodal_flow(index)).collect();
        Some(self.setup.sensors.local_sensitivity(&flows?))
    }

    /// Multiplying k by any function of the pressure leaves the velocity as it is. These are cosines of the
    /// first experiment's pressure, alone and then times each coordinate.
    fn blind_directions(&self, count: usize) -> Vec<Vec<f64>> {
        const WAVES: usize = 8;
        let Some(flow) = self.nodal_flow(0) else { return Vec::new() };
        let mesh = &self.setup.space.mesh;
        let ((least, most), (low, high)) = (linalg::range(flow.pressure.iter().copied()), mesh.extent());
        let direction = |index: usize| {
            let value = |(pressure, node): (&f64, &Point)| {
                let phase = std::f64::consts::PI * (pressure - least) / (most - least);
                match (index / WAVES).checked_sub(1) {
                    None => (phase * (index + 1) as f64).cos(),
                    Some(i) => {
                        (phase * (index % WAVES) as f64).cos()
                            * ((node[i] - low[i]) / (high[i] - low[i]) - 0.5)
                    }
                }
            };
            flow.pressure.iter().zip(&mesh.nodes).map(value).collect()
        };
        (0..count.min(WAVES * (1 + mesh.dim))).filter(|_| most > least).map(direction).collect()
    }

    fn is_blind(&self) -> bool {
        let Sensors { pressure, field, of_experiment, .. } = &self.setup.sensors;
        pressure.nnz() + field.nnz() == 0 && of_experiment.iter().skip(1).all(Vec::is_empty)
    }
}

/// Interpolates values at the vertices to the nodes.
fn at_nodes(space: &Space, values: &[f64]) -> Vec<f64> {
    sparse::multiply(&space.vertex_interpolation(), &Batch::from_columns(&[values])).column(0)
}
