//! The pressure elements as a forward model, and the choice of their solver.
//!
//! A factor is best on a small mesh, and for many solves. Otherwise conjugate gradients take over. On two levels they need no
//! matrix. Flat cells need one, and are guided by its factor or multigrid at a field nearby.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use super::Unsolvable;
use super::operator::Operator;
use super::plan::{Plan, Question};
use super::shifts::MAGNIFICATION;
use super::solution::Solution;
use super::solved::Solved;
use super::system::{Means, System};
use super::two_level::TwoLevel;
use crate::flow::failure;
use crate::linalg::multigrid::Multigrid;
use crate::linalg::{self, Batch, Lanes, Mat, SolveError, parallel};
use crate::model::{
    Accuracy, Effort, Evaluation, Failure, Model, Prediction, SolveCounter, Solver, Solves, Weigh,
};
use crate::timing;

/// A guide serves fields whose difference from its own varies by at most this much.
const GUIDED_SPAN: f64 = 8.0;
/// Fields whose difference varies by less than this have one shape.
const SAME_SHAPE: f64 = 1e-9;
/// An iteration measures its error by the energy. That suits velocities, unless most of it lies at wells. Otherwise it aims
/// lower by this share.
const ERROR_SHARE: f64 = 0.1;
const TIGHTEST_TOLERANCE: f64 = 1e-13;

/// Two levels serve cells that are at most this many times as long as they are thin.
const FLATTEST: f64 = 8.0;
/// A factor repays its making up to this many pressures for each solve with it, and up to this many in all. Each is for two
/// and for three dimensions.
const ROWS_A_SOLVE: [usize; 2] = [10_000, 1_000];
const FACTORED_ROWS: [usize; 2] = [1_000_000, 40_000];

/// In the units of [`Effort`]: a solve in two and in three dimensions, and a pass over the cells.
const SOLVE_EFFORT: [f64; 2] = [150.0, 700.0];
const PASS_EFFORT: f64 = 100.0;

/// For each system, if it needs one.
type Guides = Vec<Option<Arc<Multigrid>>>;

/// How often the matrix of a field is solved with.
#[derive(Clone, Copy)]
pub enum Use {
    /// For a prediction, and at most one gradient.
    Once,
    /// For any number of derivatives.
    Often,
}

fn differ_in_level_alone(fields: &Batch, nodes: usize) -> bool {
    let first = fields.values[0];
    let follows = |values: &Lanes, lane: usize| {
        (values[lane] - first[lane] - (values[0] - first[0])).abs() < SAME_SHAPE
    };
    fields.width() > 1
        && fields.values[..nodes].iter().all(|values| (1..fields.width()).all(|lane| follows(values, lane)))
}

pub struct PressureFlow {
    plan: Plan,
    /// Whether no cell is too flat for two levels.
    is_stout: bool,
    /// The user's tolerance, which overrides what the methods ask for.
    fixed_tolerance: Option<f64>,
    error_share: f64,
    /// The field at which the guides are built; empty until there is one.
    centre: RefCell<Vec<f64>>,
    guides: RefCell<Option<Guides>>,
    solves: SolveCounter,
}

impl PressureFlow {
    pub fn new(question: &Question, fixed_tolerance: Option<f64>) -> Result<Self, Unsolvable> {
        let mut plan = Plan::new(question)?;
        plan.predictions = super::terms::write(&mut plan, question)?;
        let has_wells = question.experiments.iter().any(|experiment| !experiment.wells.is_empty());
        Ok(Self {
            error_share: if plan.sight.is_local() && !has_wells { 1.0 } else { ERROR_SHARE },
            is_stout: plan.network.flatness() <= FLATTEST,
            plan,
            fixed_tolerance,
            centre: RefCell::default(),
            guides: RefCell::default(),
            solves: SolveCounter::default(),
        })
    }

    /// Frees the guides until the next prediction.
    pub fn release(&self) {
        self.guides.take();
    }

    fn is_small(&self) -> bool {
        self.plan.constraints.iter().all(|constraint| constraint.is_small(self.plan.systems.len()))
    }

    /// Maps the systems that some job needs, side by side.
    fn for_systems<T: Send>(
        &self,
        map: impl Fn(usize) -> Result<T, SolveError> + Sync,
    ) -> Result<Vec<Option<T>>, SolveError> {
        let jobs = &self.plan.jobs;
        let is_needed = |system: usize| jobs.iter().any(|job| job.system == system && !job.drive.is_idle());
        parallel::tasks(self.plan.systems.len(), |system| is_needed(system).then(|| map(system)).transpose())
            .into_iter()
            .collect()
    }

    fn guides_at(&self, operator: &Operator, lane: usize, lanes: usize) -> Result<Guides, SolveError> {
        let plan = &self.plan;
        let entries: Vec<_> = plan
            .constraints
            .iter()
            .map(|constraint| constraint.assemble(operator, |entry| entry[lane]))
            .collect();
        self.for_systems(|system| {
            let (index, shift) = plan.systems[system];
            let constraint = &plan.constraints[index];
            let matrix =
                constraint.matrix(entries[index].clone(), |node| operator.storage(node)[lane] * shift);
            constraint.inverse(matrix, lanes * plan.systems.len()).map(Arc::new)
        })
    }

    fn is_near_centre(&self, field: &[f64]) -> bool {
        let centre = self.centre.borrow();
        let nodes = self.plan.network.unknowns.nodes;
        let differences: Vec<f64> = field.iter().zip(centre.iter()).map(|(x, centre)| x - centre).collect();
        let level = if self.plan.network.is_scale_free() { differences[0] } else { 0.0 };
        let (least, most) = linalg::range(
            differences.iter().enumerate().map(|(i, x)| if i < nodes { x - level } else { *x }).chain([0.0]),
        );
        most - least <= GUIDED_SPAN
    }

    /// Whether the two-level iteration is faster than a matrix would be.
    fn suits_two_levels(&self, fields: &Batch, purpose: Use) -> bool {
        let plan = &self.plan;
        let index = plan.network.space().dim() - 2;
        let jobs = plan.jobs.iter().filter(|job| !job.drive.is_idle()).count();
        let least = match purpose {
            // One factor serves a whole scan over the level.
            Use::Once if !differ_in_level_alone(fields, plan.network.unknowns.nodes) => {
                (ROWS_A_SOLVE[index] * jobs.div_ceil(plan.systems.len())).min(FACTORED_ROWS[index])
            }
            Use::Once | Use::Often => FACTORED_ROWS[index],
        };
        self.is_stout && plan.network.inner > least
    }

    fn two_levels(&self, operator: &Operator, fields: usize) -> Result<Vec<Option<System<'_>>>, SolveError> {
        let plan = &self.plan;
        let levels =
            Vec::from_iter(plan.constraints.iter().map(|constraint| constraint.levels(&plan.network)));
        self.for_systems(|system| {
            let (index, shift) = plan.systems[system];
            let means = Means::TwoLevel(TwoLevel::new(levels[index], operator, shift, fields)?);
            Ok(System::new(&plan.constraints[index], shift, means))
        })
    }

    fn systems(&self, operator: &Operator, fields: &Batch) -> Result<Vec<Option<System<'_>>>, SolveError> {
        let _timer = timing::parallel("pressure factors");
        let plan = &self.plan;
        let constraint = |system: usize| &plan.constraints[plan.systems[system].0];
        if self.is_small() && fields.width() > 1 {
            let entries: Vec<_> = plan
                .constraints
                .iter()
                .map(|constraint| constraint.assemble(operator, |entry| entry))
                .collect();
            return self.for_systems(|system| {
                let (index, shift) = plan.systems[system];
                let factors = constraint(system).factor(operator, entries[index].clone(), shift)?;
                Ok(System::new(constraint(system), shift, Means::Factors(factors)))
            });
        }
        if self.centre.borrow().is_empty() {
            self.focus(&fields.column(0));
        }
        let is_near = !self.is_small() && fields.columns().all(|field| self.is_near_centre(&field));
        let by_lane: Vec<Guides> = if is_near {
            let known = self.guides.take();
            let at_centre =
                || Operator::new(&plan.network, &Batch::repeat(&self.centre.borrow(), Batch::MAX_WIDTH));
            let guides = known.map_or_else(|| self.guides_at(&at_centre(), 0, 1), Ok)?;
            self.guides.replace(Some(guides.clone()));
            vec![guides]
        } else {
            (0..fields.width())
                .map(|lane| self.guides_at(operator, lane, fields.width()))
                .collect::<Result<_, _>>()?
        };
        let are_own = !is_near || fields.columns().all(|field| field == *self.centre.borrow());
        self.for_systems(|system| {
            let guides = by_lane.iter().filter_map(|guides| guides[system].clone()).collect();
            Ok(System::new(constraint(system), plan.systems[system].1, Means::Guides { guides, are_own }))
        })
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
        let attempt = |has_two_levels: bool| {
            let x = Batch::new(fields.filled().values, Batch::MAX_WIDTH);
            let operator = Operator::new(&self.plan.network, &x);
            let systems = match has_two_levels {
                true => self.two_levels(&operator, fields.width())?,
                false => self.systems(&operator, fields)?,
            };
            Solved::new(&self.plan, operator, systems, x, forward)
        };
        // A contrast within the cells can defeat the vertices, where multigrid on all nodes follows it.
        let solved = match self.suits_two_levels(fields, purpose) {
            true => attempt(true).or_else(|_| attempt(false)),
            false => attempt(false),
        };
        let solved = solved.map_err(|cause| failure("forward", cause))?;
        self.solves.add(Solves { forward: fields.width() * solved.job_count(), adjoint: 0 });
        let values = self.plan.predictions.at(&solved.values, fields.width());
        Ok((values, Solution { solved, solves: &self.solves, tolerance: derivatives }))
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
        self.plan.is_transient() || !self.is_small()
    }
}

impl Solver for PressureFlow {
    fn focus(&self, centre: &[f64]) {
        if *self.centre.borrow() != centre {
            self.centre.replace(centre.to_vec());
            self.release();
        }
    }

    fn forget_solutions(&self) {}

    fn solves(&self) -> &SolveCounter {
        &self.solves
    }

    fn memory(&self) -> Vec<f64> {
        self.centre.borrow().clone()
    }

    /// The memory of the mixed elements, which an older checkpoint may hold, is of no use here.
    fn recall(&self, memory: &[f64]) {
        self.focus(if memory.len() == self.plan.network.unknowns.count() { memory } else { &[] });
    }
}
