//! Solved flows as the linearisation of a prediction.

use super::flows::AnyFlows;

use super::setup::Setup;
use crate::flow::{NodalFlow, failure};
use crate::linalg::sparse::Csr;
use crate::linalg::{Batch, Mat};
use crate::model::{Blindness, Failure, Linearisation, SolveCounter, Solves, Structure};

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

    fn shared(&self) -> Option<Box<dyn Linearisation + Sync + '_>> {
        Some(Box::new(self))
    }
}

impl Structure for Solution<'_> {
    fn local_sensitivity(&self) -> Csr {
        self.setup.sensors.local_sensitivity(&self.nodal_flows())
    }

    fn faint_directions(&self, count: usize) -> Vec<Vec<f64>> {
        let Setup { sight, space, .. } = self.setup;
        sight.faint_directions(&space.mesh, count, &|experiment| self.flows.nodal_flow(experiment).pressure)
    }

    fn blindness(&self) -> Option<Blindness> {
        let Setup { sight, space, .. } = self.setup;
        sight.blindness(&space.mesh, space.node_count(), &|experiment| {
            self.flows.nodal_flow(experiment).pressure
        })
    }
}
