//! Solved pressures as the linearisation of a prediction.

use std::sync::atomic::Ordering;

use super::readers::ONE;
use super::solved::Solved;
use crate::flow::{NodalFlow, failure};
use crate::linalg::sparse::{self, Csr};
use crate::linalg::{Batch, LANES, Mat, SolveError, WIDE};
use crate::model::{Failure, Linearisation, SolveCounter, Solves, Structure};
use crate::timing;

pub struct Solution<'a> {
    pub(super) solved: Solved<'a>,
    pub(super) solves: &'a SolveCounter,
    /// Of the derivatives.
    pub(super) tolerance: f64,
}

impl Solution<'_> {
    /// The flow of each experiment through the first field.
    pub fn nodal_flows(&self) -> Vec<NodalFlow> {
        let Solved { plan, operator, x, flows, .. } = &self.solved;
        let of_job = |job: usize| {
            let flow = flows.iter().find(|flow| std::ptr::eq(flow.0, &plan.jobs[job]));
            flow.map_or_else(|| vec![0.0; plan.network.size], |flow| flow.1.column(0))
        };
        let of_experiment = |experiment: usize| {
            let mut pressure = plan.superpose(experiment, &of_job);
            pressure.truncate(plan.network.unknowns.nodes);
            NodalFlow { velocity: operator.nodal_velocities(x, &pressure), pressure }
        };
        (0..plan.experiments.len()).map(of_experiment).collect()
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

    fn shared(&self) -> Option<&(dyn Linearisation + Sync)> {
        Some(self)
    }
}

impl Structure for Solution<'_> {
    /// Of the measurements of log k.
    fn local_sensitivity(&self) -> Csr {
        let plan = self.solved.plan;
        sparse::from_rows((plan.predictions.0.len(), self.solved.x.rows()), |index, row| {
            if let [term] = plan.predictions.0[index][..]
                && let Ok(local) = plan.locals.binary_search_by_key(&term.factors[0], |local| local.value)
                && !plan.locals[local].is_exponential
                && term.factors[1] == ONE
            {
                row.extend(&plan.locals[local].weights);
            }
        })
    }

    fn blind_directions(&self, _count: usize) -> Vec<Vec<f64>> {
        Vec::new()
    }
}
