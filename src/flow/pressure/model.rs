//! The pressure elements as a forward model.

use std::rc::Rc;

use super::Unsolvable;
use super::levels::Use;
use super::operator::Operator;
use super::plan::{Plan, Question};
use super::shifts::MAGNIFICATION;
use super::solution::Solution;
use super::solved::Solved;
use super::solvers::{Method, Solvers};
use crate::flow::failure;
use crate::linalg::{Batch, Mat};
use crate::model::{
    Accuracy, Effort, Evaluation, Failure, Model, Prediction, SolveCounter, Solver, Solves, Weigh,
};
use crate::timing;

/// An iteration measures its error by the energy. That suits velocities, unless most of it lies at wells. Otherwise it aims
/// lower by this share.
const ERROR_SHARE: f64 = 0.1;
const TIGHTEST_TOLERANCE: f64 = 1e-13;

/// In the units of [`Effort`]: a solve in two and in three dimensions, and a pass over the cells.
const SOLVE_EFFORT: [f64; 2] = [150.0, 700.0];
const PASS_EFFORT: f64 = 100.0;

pub struct PressureFlow {
    plan: Plan,
    solvers: Solvers,
    /// The user's tolerance, which overrides what the methods ask for.
    fixed_tolerance: Option<f64>,
    error_share: f64,
    solves: SolveCounter,
}

impl PressureFlow {
    pub fn new(question: &Question, fixed_tolerance: Option<f64>) -> Result<Self, Unsolvable> {
        let mut plan = Plan::new(question)?;
        plan.predictions = super::terms::write(&mut plan, question)?;
        let has_wells = question.experiments.iter().any(|experiment| !experiment.wells.is_empty());
        Ok(Self {
            error_share: if plan.sight.is_local() && !has_wells { 1.0 } else { ERROR_SHARE },
            solvers: Solvers::new(&plan),
            plan,
            fixed_tolerance,
            solves: SolveCounter::default(),
        })
    }

    /// Frees the guides until the next prediction.
    pub fn release(&self) {
        self.solvers.release();
    }

    /// The sensors' readings, and the flows that they were read from.
    pub fn solve(
        &self,
        fields: &Batch,
        accuracy: Accuracy,
        purpose: Use,
    ) -> Result<(Batch, Solution<'_>), Failure> {
        let _timer = timing::parallel("pressure solves");
        let accuracy = self.fixed_tolerance.map_or(accuracy, Accuracy::uniform);
        let share = self.error_share / if self.plan.is_transient() { MAGNIFICATION } else { 1.0 };
        let [forward, derivatives] = [accuracy.predictions, accuracy.derivatives]
            .map(|wanted| (wanted * share).max(TIGHTEST_TOLERANCE));
        let attempt = |method: Method| {
            let operator = Operator::new(&self.plan.network, &fields.filled());
            let systems = self.solvers.systems(&self.plan, &operator, fields, method)?;
            Solved::new(&self.plan, operator, systems, fields, forward)
        };
        // A contrast within the cells can defeat the vertices, where multigrid on all nodes follows it.
        let solved = match self.solvers.choose(&self.plan, fields, purpose, derivatives) {
            Method::TwoLevel(purpose) => {
                attempt(Method::TwoLevel(purpose)).or_else(|_| attempt(Method::Matrix))
            }
            method => attempt(method),
        };
        let solved = solved.map_err(|cause| failure("forward", cause))?;
        self.solves.add(Solves { forward: fields.width() * solved.job_count(), adjoint: 0 });
        let values = self.plan.predictions.at(&solved.values, fields.width());
        Ok((values, Solution::new(solved, &self.solves, derivatives)))
    }
}

impl Model for PressureFlow {
    fn linearise(&self, field: &[f64], accuracy: Accuracy) -> Result<Prediction<'_>, Failure> {
        let (values, solution) = self.solve(&Batch::from_columns(&[field]), accuracy, Use::Often)?;
        Ok(Prediction { values: values.column(0), linearisation: Rc::new(solution) })
    }

    fn evaluate(
        &self,
        fields: &Mat,
        accuracy: Accuracy,
        weigh: Option<Weigh>,
    ) -> Result<Evaluation, Failure> {
        Evaluation::in_batches(fields, weigh, &|batch| {
            let (values, solution) = self.solve(batch, accuracy, Use::Once)?;
            Ok((values, Box::new(move |weights| solution.adjoint(weights))))
        })
    }

    /// A row takes a share of one solve for each sensor's place, and a pass over the cells for each flow that it reads.
    fn effort(&self, _rows: usize) -> Effort {
        let plan = &self.plan;
        let solve = SOLVE_EFFORT[plan.network.space().dim() - 2];
        let jobs = plan.jobs.iter().filter(|job| !job.drive.is_idle());
        let passes: usize = jobs.clone().map(|job| job.readings.len().div_ceil(Batch::MAX_WIDTH)).sum();
        let solves = passes.min(plan.readers.len().div_ceil(Batch::MAX_WIDTH) * plan.systems.len());
        Effort {
            product: 2.0 * jobs.count() as f64 * (solve + PASS_EFFORT),
            jacobian: solves as f64 * solve + passes as f64 * PASS_EFFORT,
        }
    }

    fn is_local(&self) -> bool {
        self.plan.sight.is_local()
    }

    fn is_costly(&self) -> bool {
        self.plan.is_transient() || !self.plan.is_small()
    }
}

impl Solver for PressureFlow {
    fn focus(&self, centre: &[f64]) {
        self.solvers.focus(centre);
    }

    fn forget_solutions(&self) {}

    fn solves(&self) -> &SolveCounter {
        &self.solves
    }

    fn memory(&self) -> Vec<f64> {
        self.solvers.centre()
    }

    /// The memory of the mixed elements, which an older checkpoint may hold, is of no use here.
    fn recall(&self, memory: &[f64]) {
        self.focus(if memory.len() == self.plan.network.unknowns.count() { memory } else { &[] });
    }
}
