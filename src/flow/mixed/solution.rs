//! Solved flows as the linearisation of a prediction.

use super::flows::AnyFlows;

use super::setup::Setup;
use crate::flow::{NodalFlow, failure};
use crate::linalg::sparse::Csr;
use crate::linalg::{self, Batch, Mat};
use crate::mesh::Point;
use crate::model::{Failure, Linearisation, SolveCounter, Solves, Structure};

/// The cosines of the pressure among the blind directions.
const WAVES: usize = 8;

pub struct Solution<'a> {
    pub(super) setup: &'a Setup,
    pub(super) solves: &'a SolveCounter,
    pub(super) flows: Box<dyn AnyFlows>,
    /// Of the derivatives.
    pub(super) tolerance: f64,
    /// The most Krylov iterations that an experiment took.
    pub iterations: usize,
}

impl Solution<'_> {
    /// The flow of each experiment through the first field.
    pub fn nodal_flows(&self) -> Vec<NodalFlow> {
        (0..self.setup.loads.len()).map(|experiment| self.flows.nodal_flow(experiment)).collect()
    }

    /// Jᵀ·w, with each lane at its own field.
    pub(super) fn adjoint(&self, weights: &Batch) -> Result<Batch, Failure> {
        let result = self.flows.pull_back(weights, self.tolerance);
        let (gradients, adjoint) = result.map_err(|cause| failure("adjoint", cause))?;
        self.solves.add(Solves { forward: 0, adjoint });
        Ok(gradients)
    }
}

impl Linearisation for Solution<'_> {
    fn pull_back(&self, weights: &Mat) -> Result<Mat, Failure> {
        weights.map_in_turn(self.setup.space.node_count(), |batch| self.adjoint(batch))
    }

    fn push_forward(&self, directions: &Mat) -> Result<Mat, Failure> {
        self.solves.add(Solves { forward: directions.ncols() * self.setup.loads.len(), adjoint: 0 });
        let tangent = |batch: &Batch| self.flows.push_forward(batch, self.tolerance);
        directions
            .map_in_turn(self.setup.sensors.field.rows(), tangent)
            .map_err(|cause| failure("linearised", cause))
    }

    fn structure(&self) -> Option<&dyn Structure> {
        Some(self)
    }

    fn shared(&self) -> Option<&(dyn Linearisation + Sync)> {
        Some(self)
    }
}

impl Structure for Solution<'_> {
    fn local_sensitivity(&self) -> Csr {
        self.setup.sensors.local_sensitivity(&self.nodal_flows())
    }

    /// Multiplying k by any function of the pressure leaves the velocity as it is. These are cosines of the
    /// first experiment's pressure, alone and then times each coordinate.
    fn blind_directions(&self, count: usize) -> Vec<Vec<f64>> {
        let flow = self.flows.nodal_flow(0);
        let mesh = &self.setup.space.mesh;
        let (least, most) = linalg::range(flow.pressure.iter().copied());
        let (low, high) = mesh.extent();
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
}
