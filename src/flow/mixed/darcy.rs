//! The flow as a forward model: several experiments on one field, and the sensors that watch them.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use super::engine::{AnyEngine, Engine, Memory, Solved};

use super::setup::Setup;
use super::solution::Solution;
use super::state;
use crate::fem::Space;
use crate::flow::{BadValue, Experiment, Sensor, failure};
use crate::linalg::{Batch, Mat, SolveError};
use crate::model::{
    Accuracy, Effort, Evaluation, Failure, Model, Prediction, SolveCounter, Solver, Solves, Weigh,
};

/// Tolerances below this need double precision.
const SINGLE_PRECISION_LIMIT: f64 = 2e-5;

/// In the units of [`Effort`].
const SOLVE_EFFORT: f64 = 1_500.0;

pub struct Darcy {
    setup: Arc<Setup>,
    /// The user's tolerance, which overrides what the methods ask for.
    fixed_tolerance: Option<f64>,
    engine: RefCell<Option<Box<dyn AnyEngine>>>,
    memory: RefCell<Memory>,
    solves: SolveCounter,
}

impl Darcy {
    /// All experiments must prescribe the pressure on the same faces, and there must be some.
    pub fn new(
        space: Arc<Space>,
        experiments: &[Experiment],
        sensors: &[Sensor],
        fixed_tolerance: Option<f64>,
    ) -> Result<Self, BadValue> {
        Ok(Self {
            setup: Arc::new(Setup::new(space, experiments, sensors)?),
            fixed_tolerance,
            engine: RefCell::default(),
            memory: RefCell::default(),
            solves: SolveCounter::default(),
        })
    }

    /// The sensors' readings, and the flows that they were read from.
    pub fn solve(&self, fields: &Batch, accuracy: Accuracy) -> Result<(Batch, Solution<'_>), Failure> {
        let accuracy = self.fixed_tolerance.map_or(accuracy, Accuracy::uniform);
        if self.memory.borrow().centre.is_empty() {
            self.focus(&fields.column(0));
        }
        self.solves.add(Solves { forward: fields.width() * self.setup.loads.len(), adjoint: 0 });
        let mut result = self.attempt(fields, accuracy);
        if matches!(result, Err(SolveError::NotConverged { .. })) && !self.memory.borrow().direct {
            self.memory.borrow_mut().direct = true;
            self.release();
            result = self.attempt(fields, accuracy);
        }
        let Solved { readings, flows, iterations } = result.map_err(|cause| failure("forward", cause))?;
        let solution = Solution {
            setup: &self.setup,
            solves: &self.solves,
            flows,
            tolerance: accuracy.derivatives,
            iterations,
        };
        Ok((readings, solution))
    }

    /// Frees the solver's memory until the next prediction.
    pub fn release(&self) {
        self.engine.take();
    }

    fn attempt(&self, fields: &Batch, accuracy: Accuracy) -> Result<Solved, SolveError> {
        let double = accuracy.predictions.min(accuracy.derivatives) < SINGLE_PRECISION_LIMIT;
        let mut engine = self.engine.borrow_mut();
        engine.take_if(|engine| engine.is_double() != double);
        let engine = engine.get_or_insert_with(|| match double {
            true => Box::new(Engine::<f64>::new(self.setup.clone())),
            false => Box::new(Engine::<f32>::new(self.setup.clone())),
        });
        engine.solve(fields, &mut self.memory.borrow_mut(), accuracy.predictions)
    }
}

impl Model for Darcy {
    fn linearise(&self, field: &[f64], accuracy: Accuracy) -> Result<Prediction<'_>, Failure> {
        let (values, solution) = self.solve(&Batch::from_columns(&[field]), accuracy)?;
        Ok(Prediction { values: values.column(0), linearisation: Rc::new(solution) })
    }

    fn evaluate(
        &self,
        fields: &Mat,
        accuracy: Accuracy,
        weigh: Option<Weigh>,
    ) -> Result<Evaluation, Failure> {
        Evaluation::in_batches(fields, weigh, &|batch| {
            let (values, solution) = self.solve(batch, accuracy)?;
            Ok((values, Box::new(move |weights| solution.adjoint(weights))))
        })
    }

    fn is_local(&self) -> bool {
        self.setup.sight.is_local()
    }

    fn effort(&self, rows: usize) -> Effort {
        Effort::of_solves(self.setup.loads.len(), SOLVE_EFFORT, rows)
    }
}

impl Solver for Darcy {
    fn focus(&self, centre: &[f64]) {
        let mut memory = self.memory.borrow_mut();
        if memory.centre != centre {
            memory.centre = centre.to_vec();
            self.engine.borrow_mut().iter_mut().for_each(|engine| engine.expire_preconditioner());
        }
    }

    fn forget_solutions(&self) {
        self.memory.borrow_mut().warm_starts.clear();
    }

    fn hints(&self) -> Vec<f64> {
        let memory = self.memory.borrow();
        [&[f64::from(memory.direct)], &memory.warm_starts.concat()[..]].concat()
    }

    fn follow(&self, hints: &[f64]) {
        let Some((&direct, starts)) = hints.split_first() else { return };
        let mut memory = self.memory.borrow_mut();
        if std::mem::replace(&mut memory.direct, direct != 0.0) != memory.direct {
            self.release();
        }
        memory.warm_starts =
            starts.chunks_exact(state::flat_length(&self.setup.space)).map(<[f64]>::to_vec).collect();
    }

    fn solves(&self) -> &SolveCounter {
        &self.solves
    }

    fn memory(&self) -> Vec<f64> {
        let Memory { centre, direct, warm_starts } = &*self.memory.borrow();
        [&[f64::from(*direct)], &centre[..], &warm_starts.concat()].concat()
    }

    fn recall(&self, memory: &[f64]) {
        let space = &self.setup.space;
        self.memory.replace(match memory.split_at_checked(1 + space.node_count()) {
            Some((head, starts)) => Memory {
                direct: head[0] != 0.0,
                centre: head[1..].to_vec(),
                warm_starts: starts.chunks_exact(state::flat_length(space)).map(<[f64]>::to_vec).collect(),
            },
            None => Memory::default(),
        });
        self.release();
    }
}
