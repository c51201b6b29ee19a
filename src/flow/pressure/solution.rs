//! Solved pressures as the linearisation of a prediction.

use std::sync::atomic::Ordering;

use super::plan::Plan;
use super::readers::{K_FACTOR, ONE};
use super::solved::Solved;
use crate::flow::sight::LOCAL_RESPONSE;
use crate::flow::{NodalFlow, failure};
use crate::linalg::sparse::{self, Csr};
use crate::linalg::{Batch, LANES, Mat, SolveError, WIDE};
use crate::model::{Blindness, Failure, Linearisation, SolveCounter, Solves, Structure};
use crate::timing;

pub struct Solution<'a> {
    pub(super) solved: Solved<'a>,
    pub(super) solves: &'a SolveCounter,
    /// Of the derivatives.
    pub(super) tolerance: f64,
}

impl Solution<'_> {
    /// An experiment's pressure at the nodes, in the first field.
    fn pressure(&self, experiment: usize) -> Vec<f64> {
        let Solved { plan, flows, .. } = &self.solved;
        let of_job = |job: usize| {
            let flow = flows.iter().find(|flow| std::ptr::eq(flow.0, &plan.jobs[job]));
            flow.map_or_else(|| vec![0.0; plan.network.size], |flow| flow.1.column(0))
        };
        let mut pressure = plan.superpose(experiment, &of_job);
        pressure.truncate(plan.network.unknowns.nodes);
        pressure
    }

    /// The flow of each experiment through the first field.
    pub fn nodal_flows(&self) -> Vec<NodalFlow> {
        let Solved { plan, operator, x, .. } = &self.solved;
        let flow =
            |pressure: Vec<f64>| NodalFlow { velocity: operator.nodal_velocities(x, &pressure), pressure };
        (0..plan.experiments.len()).map(|experiment| flow(self.pressure(experiment))).collect()
    }

    /// The most that a solve has taken.
    pub fn iterations(&self) -> usize {
        self.solved
            .systems
            .iter()
            .flatten()
            .map(|system| system.iterations.load(Ordering::Relaxed))
            .max()
            .unwrap_or(0)
    }

    fn counted<T>(&self, result: Result<(T, usize), SolveError>) -> Result<T, Failure> {
        let (found, adjoint) = result.map_err(|cause| failure("adjoint", cause))?;
        self.solves.add(Solves { forward: 0, adjoint });
        Ok(found)
    }

    /// Jᵀ·w, with each lane at its own field.
    pub(super) fn adjoint(&self, weights: &Batch) -> Result<Batch, Failure> {
        let _timer = timing::parallel("pressure derivatives");
        Ok(self.counted(self.solved.pull_back(std::slice::from_ref(weights), self.tolerance))?.remove(0))
    }
}

type WideSolve<'a> = &'a dyn Fn(&[Batch]) -> Result<Vec<Batch>, Failure>;

/// The images of some columns, with `rows` values each, under a map that takes a wide solve's batches at once.
fn in_wide_solves(x: &Mat, rows: usize, map: WideSolve) -> Result<Mat, Failure> {
    let _timer = timing::parallel("pressure derivatives");
    let mut images = Vec::new();
    for some in x.batches().collect::<Vec<_>>().chunks(WIDE / LANES) {
        images.extend(map(some)?);
    }
    Ok(Mat::from_batches(rows, &images))
}

impl Linearisation for Solution<'_> {
    fn pull_back(&self, weights: &Mat) -> Result<Mat, Failure> {
        in_wide_solves(weights, self.solved.x.rows(), &|some| {
            self.counted(self.solved.pull_back(some, self.tolerance))
        })
    }

    fn push_forward(&self, directions: &Mat) -> Result<Mat, Failure> {
        self.solves.add(Solves { forward: directions.ncols() * self.solved.job_count(), adjoint: 0 });
        in_wide_solves(directions, self.solved.plan.predictions.0.len(), &|some| {
            self.solved.push_forward(some, self.tolerance).map_err(|cause| failure("linearised", cause))
        })
    }

    fn gradients(&self, rows: &[usize]) -> Option<Result<Mat, Failure>> {
        let _timer = timing::parallel("Jacobian by reciprocity");
        Some(self.counted(self.solved.gradients(rows, self.tolerance)))
    }

    fn structure(&self) -> Option<&dyn Structure> {
        Some(self)
    }

    fn shared(&self) -> Option<Box<dyn Linearisation + Sync + '_>> {
        Some(Box::new(self))
    }
}

impl Structure for Solution<'_> {
    /// Of the measurements of log k and of velocity.
    fn local_sensitivity(&self) -> Csr {
        let Solved { plan, values, x, .. } = &self.solved;
        let local = |value: u32| {
            plan.locals
                .binary_search_by_key(&value, |local| local.value)
                .ok()
                .map(|index| &plan.locals[index])
        };
        sparse::from_rows((plan.predictions.0.len(), x.rows()), |index, row| {
            let terms = &plan.predictions.0[index];
            if let [term] = terms[..]
                && let Some(log_k) = local(term.factors[0])
                && !log_k.is_exponential
                && term.factors[1] == ONE
            {
                row.extend(&log_k.weights);
            }
            for (term, k) in terms.iter().filter_map(|term| Some((term, local(term.factors[K_FACTOR])?))) {
                let response = LOCAL_RESPONSE * term.at(values)[0];
                row.extend(k.weights.iter().map(|&(unknown, weight)| (unknown, weight * response)));
            }
        })
    }

    fn faint_directions(&self, count: usize) -> Vec<Vec<f64>> {
        let Plan { sight, network, .. } = self.solved.plan;
        sight.faint_directions(&network.space().mesh, count, &|experiment| self.pressure(experiment))
    }

    fn blindness(&self) -> Option<Blindness> {
        let Plan { sight, network, .. } = self.solved.plan;
        sight.blindness(&network.space().mesh, network.unknowns.count(), &|experiment| {
            self.pressure(experiment)
        })
    }
}
