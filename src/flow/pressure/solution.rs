//! Solved pressures as the linearisation of a prediction.

use std::sync::OnceLock;
use std::sync::atomic::Ordering;

use super::bends::Along;
use super::loose::Loose;
use super::plan::Plan;
use super::readers::{K_FACTOR, ONE};
use super::solved::Solved;
use super::system::Tolerance;
use crate::fem::Grid;
use crate::fem::packed::Packed;
use crate::flow::sight::LOCAL_RESPONSE;
use crate::flow::{NodalFlow, failure};
use crate::linalg::sparse::{self, Csr};
use crate::linalg::{Batch, LANES, Mat, SolveError, WIDE, parallel, runs};
use crate::model::{Blindness, Curvature, Failure, Linearisation, SolveCounter, Solves, Structure};
use crate::timing;

/// Single precision serves a tolerance from this on, if that is this many times its own error.
const LEAST_LOOSE_TOLERANCE: f64 = 2e-4;
const ROUNDING_MARGIN: f64 = 10.0;
/// A rough product may have this many times the error within the cells. A posterior's draws hardly show it, since it neither
/// adds up over the sensors nor reaches the smooth fields that the data barely see.
const ROUGH_FACTOR: f64 = 20.0;
/// A pass in single precision takes as many columns as have about this many values, within one batch and a wide solve.
const PASS_VALUES: usize = 1_000_000;

pub struct Solution<'a> {
    solved: Solved<'a>,
    solves: &'a SolveCounter,
    /// Of the derivatives.
    tolerance: f64,
    /// Of each flow, if [`Loose`] finds those.
    fluxes: OnceLock<Option<Vec<Packed>>>,
}

/// It takes the first derivatives along a batch of directions, and that batch's index.
type SecondDerivative<'f> = &'f dyn Fn(&Along, usize) -> Result<Vec<f64>, SolveError>;
type LoosePass = fn(&Loose, &Mat) -> Result<Mat, SolveError>;

impl<'a> Solution<'a> {
    pub(super) fn new(solved: Solved<'a>, solves: &'a SolveCounter, tolerance: f64) -> Self {
        Self { solved, solves, tolerance, fluxes: OnceLock::new() }
    }

    fn fluxes(&self) -> Option<&[Packed]> {
        let Solved { plan, operator, flows, .. } = &self.solved;
        let find = || {
            let is_loose = self.tolerance >= LEAST_LOOSE_TOLERANCE
                && plan.is_plain()
                && plan.network.is_stout()
                && self.tolerance >= ROUNDING_MARGIN * operator.rounded(0).error();
            is_loose.then(|| flows.iter().map(|flow| operator.fluxes(&flow.1)).collect())
        };
        parallel::shared(&self.fluxes, find).as_deref()
    }

    /// The images of some columns by [`Loose`], if that serves.
    fn loosely(&self, x: &Mat, is_rough: bool, pass: LoosePass) -> Option<Result<Mat, SolveError>> {
        let _timer = timing::parallel("pressure derivatives");
        let tolerance =
            Tolerance { any: self.tolerance, fine: is_rough.then_some(ROUGH_FACTOR * self.tolerance) };
        let loose =
            Loose { solved: &self.solved, fluxes: self.fluxes().filter(|_| x.ncols() > 0)?, tolerance };
        let width = (PASS_VALUES / self.solved.x.rows()).next_multiple_of(LANES).clamp(LANES, WIDE);
        if x.ncols() <= width {
            return Some(pass(&loose, x));
        }
        let parts = runs(0..x.ncols(), width).map(|some| pass(&loose, &x.subcols(some).to_owned()));
        let joined = |parts: Vec<Mat>| Mat::joined(parts[0].nrows(), parts);
        Some(parts.collect::<Result<_, _>>().map(joined))
    }

    fn pulled(&self, weights: &Mat, is_rough: bool) -> Result<Mat, Failure> {
        match self.loosely(weights, is_rough, |loose, weights| loose.pull_back(weights)) {
            Some(outcome) => {
                self.counted(outcome.map(|found| (found, weights.ncols() * self.solved.job_count())))
            }
            None => in_wide_solves(weights, self.solved.x.rows(), &|some| {
                self.counted(self.solved.pull_back(some, self.tolerance))
            }),
        }
    }

    fn pushed(&self, directions: &Mat, is_rough: bool) -> Result<Mat, Failure> {
        let failed = |cause: SolveError| failure("linearised", cause);
        self.solves.add(Solves { forward: directions.ncols() * self.solved.job_count(), adjoint: 0 });
        match self.loosely(directions, is_rough, |loose, directions| loose.push_forward(directions)) {
            Some(outcome) => outcome.map_err(failed),
            None => in_wide_solves(directions, self.solved.plan.predictions.0.len(), &|some| {
                self.solved.push_forward(some, self.tolerance).map_err(failed)
            }),
        }
    }

    /// The sum of a second derivative over the batches of some directions.
    fn bent(&self, directions: &Mat, rows: usize, of_batch: SecondDerivative) -> Result<Vec<f64>, Failure> {
        let _timer = timing::parallel("second derivatives");
        let mut sum = vec![0.0; rows];
        for (index, batch) in directions.batches().enumerate() {
            let part =
                Along::new(&self.solved, &batch, self.tolerance).and_then(|along| of_batch(&along, index));
            crate::linalg::add_scaled(&mut sum, 1.0, &part.map_err(|cause| failure("linearised", cause))?);
        }
        Ok(sum)
    }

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
        self.pulled(weights, false)
    }

    fn push_forward(&self, directions: &Mat) -> Result<Mat, Failure> {
        self.pushed(directions, false)
    }

    fn pull_back_roughly(&self, weights: &Mat) -> Result<Mat, Failure> {
        self.pulled(weights, true)
    }

    fn push_forward_roughly(&self, directions: &Mat) -> Result<Mat, Failure> {
        self.pushed(directions, true)
    }

    fn gradients(&self, rows: &[usize]) -> Option<Result<Mat, Failure>> {
        let _timer = timing::parallel("Jacobian by reciprocity");
        Some(self.counted(self.solved.gradients(rows, Grid::Nodes, self.tolerance)))
    }

    fn vertex_gradients(&self, rows: &[usize]) -> Option<Result<Mat, Failure>> {
        let _timer = timing::parallel("Jacobian on the vertices");
        let found = self.solved.gradients(rows, Grid::Vertices, self.tolerance);
        // The nodes may still solve a contrast that the vertices cannot.
        (!matches!(found, Err(SolveError::NotPositiveDefinite | SolveError::NotFinite)))
            .then(|| self.counted(found))
    }

    fn structure(&self) -> Option<&dyn Structure> {
        Some(self)
    }

    fn curvature(&self) -> Option<&dyn Curvature> {
        Some(self)
    }

    fn shared(&self) -> Option<Box<dyn Linearisation + Sync + '_>> {
        Some(Box::new(self))
    }
}

impl Curvature for Solution<'_> {
    fn of_predictions(&self, directions: &Mat) -> Result<Vec<f64>, Failure> {
        let count = directions.ncols();
        self.solves
            .add(Solves { forward: (count + count.div_ceil(LANES)) * self.solved.job_count(), adjoint: 0 });
        self.bent(directions, self.solved.plan.predictions.0.len(), &|along, _| along.of_predictions())
    }

    fn of_gradients(&self, directions: &Mat, weights: &Mat) -> Result<Vec<f64>, Failure> {
        let weights = Vec::from_iter(weights.batches());
        let forward = directions.ncols() * self.solved.job_count();
        self.solves.add(Solves { forward, adjoint: forward + weights.len() * self.solved.job_count() });
        self.bent(directions, self.solved.x.rows(), &|along, index| along.of_gradients(&weights[index]))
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

    fn is_columnwise(&self) -> bool {
        self.fluxes().is_some()
    }

    fn blindness(&self) -> Option<Blindness> {
        let Plan { sight, network, .. } = self.solved.plan;
        sight.blindness(&network.space().mesh, network.unknowns.count(), &|experiment| {
            self.pressure(experiment)
        })
    }
}
