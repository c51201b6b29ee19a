//! A run's history and checkpoints, and the monitor that is told of both.

use std::time::Instant;

use super::{Estimate, Result, Target};
use crate::linalg::Batch;
use crate::model::Solves;
use crate::store::{Store, StoreError};

/// The diagnostics of one iteration. What a method does not know is NaN.
#[derive(Clone, Copy, Debug, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct Record {
    pub iteration: f64,
    /// Up to a constant.
    pub elbo: f64,
    /// ε_pm.
    pub mean_error: f64,
    /// ε_pred.
    pub predictive_residual: f64,
    /// τ.
    pub noise_precision: f64,
    /// δ.
    pub prior_precision: f64,
    /// The field unknowns of the mesh that the iteration ran on.
    pub dimension: f64,
    /// Totals since the start of the run.
    pub forward_solves: f64,
    pub adjoint_solves: f64,
    pub seconds: f64,
}

impl Record {
    pub const COLUMNS: [&str; 10] = [
        "iteration",
        "elbo",
        "mean_error",
        "predictive_residual",
        "noise_precision",
        "prior_precision",
        "dimension",
        "forward_solves",
        "adjoint_solves",
        "seconds",
    ];

    /// What every method knows after an iteration; the journal adds the counts.
    pub(super) fn of(target: &Target, estimate: &Estimate, residuals: &[&Batch]) -> Self {
        Self {
            mean_error: target.mean_error(&estimate.mean),
            predictive_residual: target.likelihood.relative_residual(residuals),
            noise_precision: target.likelihood.mean_precisions(&estimate.precisions.noise)[0],
            prior_precision: estimate.precisions.prior,
            ..bytemuck::cast([f64::NAN; 10])
        }
    }

    pub fn values(self) -> [f64; 10] {
        bytemuck::cast(self)
    }
}

/// What has just been done.
#[derive(Clone, Copy)]
pub enum Event<'a> {
    /// A stage is set up and about to iterate.
    Ready,
    /// An iteration; `remaining` is known only to methods that do not stop by themselves.
    Iteration {
        record: &'a Record,
        remaining: Option<usize>,
    },
    Sampled {
        done: usize,
        total: usize,
    },
    /// The state is final, or the last good one, and should be saved whatever the time.
    Milestone,
}

/// Watches a run. It may ask for the state to write a checkpoint, and stops the run by returning an error.
pub trait Monitor {
    fn notify<'s>(&mut self, event: Event, state: Option<&dyn Fn() -> Store<'s>>) -> Result<()>;
}

/// The monitor that does nothing.
impl Monitor for () {
    fn notify<'s>(&mut self, _: Event, _: Option<&dyn Fn() -> Store<'s>>) -> Result<()> {
        Ok(())
    }
}

/// The parts of a run, in order.
#[derive(Clone, Copy)]
pub(super) enum Stage {
    /// Newton's method on a mesh, counted from the coarsest.
    Newton(usize),
    Svi,
    Sampling,
}

impl Stage {
    /// Part of the checkpoint format.
    fn code(self) -> f64 {
        match self {
            Self::Newton(level) => level as f64,
            Self::Svi => 100.0,
            Self::Sampling => 200.0,
        }
    }
}

pub struct Journal<'a> {
    monitor: &'a mut dyn Monitor,
    pub history: Vec<Record>,
    pub solves: Solves,
    /// The stage that is running, and the stage and state of a checkpoint that is yet to be taken up.
    stage: f64,
    checkpoint: Option<(f64, Store<'static>)>,
    started: Instant,
    earlier_seconds: f64,
}

impl<'a> Journal<'a> {
    pub fn new(monitor: &'a mut dyn Monitor) -> Self {
        let started = Instant::now();
        Self {
            monitor,
            history: Vec::new(),
            solves: Solves::default(),
            stage: 0.0,
            checkpoint: None,
            started,
            earlier_seconds: 0.0,
        }
    }

    /// The history that a checkpoint holds.
    pub fn history_in(checkpoint: &Store) -> std::result::Result<Vec<Record>, StoreError> {
        let records = bytemuck::try_cast_slice(checkpoint.get::<f64>("run/history")?);
        records.map(<[Record]>::to_vec).map_err(|_| StoreError("run/history".into()))
    }

    /// Has the run continue from a checkpoint.
    pub fn resume(&mut self, checkpoint: Store<'static>) -> Result<()> {
        let counts = checkpoint.sized::<f64>("run/counts", 4)?;
        self.history = Self::history_in(&checkpoint)?;
        self.solves = Solves { forward: counts[1] as usize, adjoint: counts[2] as usize };
        self.earlier_seconds = counts[3];
        self.checkpoint = Some((counts[0], checkpoint));
        Ok(())
    }

    /// The time spent on the method, before any interruption too.
    pub fn seconds(&self) -> f64 {
        self.earlier_seconds + self.started.elapsed().as_secs_f64()
    }

    /// Starts a stage. Returns false if the checkpoint is from a later one.
    pub(super) fn enter(&mut self, stage: Stage) -> bool {
        self.stage = stage.code();
        self.checkpoint.as_ref().is_none_or(|checkpoint| checkpoint.0 <= self.stage)
    }

    /// The state from which the current stage is to continue, if there is one.
    pub(super) fn take_checkpoint(&mut self) -> Option<Store<'static>> {
        self.checkpoint.take().map(|checkpoint| checkpoint.1)
    }

    /// Forgets the solves of work that a checkpoint already counts.
    pub(super) fn discount(&mut self, target: &mut Target) {
        target.model.take_solves();
    }

    /// Completes a record with the counts so far, and adds it to the history.
    pub(super) fn record<'s>(
        &mut self,
        target: &mut Target,
        mut record: Record,
        remaining: Option<usize>,
        state: &dyn Fn() -> Store<'s>,
    ) -> Result<()> {
        self.solves = self.solves + target.model.take_solves();
        record.iteration = (self.history.len() + 1) as f64;
        record.dimension = target.dimension() as f64;
        (record.forward_solves, record.adjoint_solves) =
            (self.solves.forward as f64, self.solves.adjoint as f64);
        record.seconds = self.seconds();
        self.history.push(record);
        self.report(target, Event::Iteration { record: &record, remaining }, Some(state))
    }

    pub(super) fn report<'s>(
        &mut self,
        target: &mut Target,
        event: Event,
        state: Option<&dyn Fn() -> Store<'s>>,
    ) -> Result<()> {
        self.solves = self.solves + target.model.take_solves();
        let Some(state) = state else { return self.monitor.notify(event, None) };
        let counts = vec![self.stage, self.solves.forward as f64, self.solves.adjoint as f64, self.seconds()];
        let whole = || {
            let mut store = state();
            store.put("run/counts", counts.clone());
            store.put("run/history", bytemuck::cast_slice::<_, f64>(&self.history).to_vec());
            store.put("run/model", target.model.memory());
            store
        };
        self.monitor.notify(event, Some(&whole))
    }
}
