//! A run's history and checkpoints, and the monitor that is told of both.

mod checkpoint;
mod record;

use std::borrow::Cow;
use std::time::Instant;

pub use checkpoint::{Checkpoint, Stage};
pub use record::Record;

use crate::inference::{Estimate, InferenceError, Result, Target};
use crate::model::Solves;

/// Where an iteration has led. The journal adds the counts.
pub(super) struct Progress<'a> {
    pub estimate: &'a Estimate,
    /// NaN for a method that has none.
    pub elbo: f64,
    pub predictive_residual: f64,
    /// The iterations left, for a method that does not stop by itself.
    pub remaining: Option<usize>,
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

/// Watches a run. It may ask for a checkpoint, and stops the run by returning an error.
pub trait Monitor {
    fn notify<'s>(&mut self, event: Event, checkpoint: Option<&dyn Fn() -> Checkpoint<'s>>) -> Result<()>;
}

/// The monitor that does nothing.
impl Monitor for () {
    fn notify<'s>(&mut self, _: Event, _: Option<&dyn Fn() -> Checkpoint<'s>>) -> Result<()> {
        Ok(())
    }
}

pub struct Journal<'a> {
    monitor: &'a mut dyn Monitor,
    pub history: Vec<Record>,
    pub solves: Solves,
    /// The stage that is yet to be taken up, and what the solver remembered then.
    pub(super) saved: Option<Stage<'static>>,
    solver: Vec<f64>,
    started: Instant,
    earlier_seconds: f64,
}

impl<'a> Journal<'a> {
    /// For a run from the start, or from a checkpoint.
    pub fn new(monitor: &'a mut dyn Monitor, checkpoint: Option<Checkpoint<'static>>) -> Self {
        let (history, solves, earlier_seconds, solver, saved) = match checkpoint {
            Some(Checkpoint { history, solves, seconds, solver, stage }) => {
                (history.into_owned(), solves, seconds, solver, Some(stage))
            }
            None => Default::default(),
        };
        Self { monitor, history, solves, saved, solver, started: Instant::now(), earlier_seconds }
    }

    /// The time spent on the method, before any interruption too.
    pub fn seconds(&self) -> f64 {
        self.earlier_seconds + self.started.elapsed().as_secs_f64()
    }

    /// The saved stage, if there is one. The solver returns to it too.
    pub(super) fn take_up(&mut self, target: &Target) -> Option<Stage<'static>> {
        self.saved.take().inspect(|_| target.solver.recall(&std::mem::take(&mut self.solver)))
    }

    /// Forgets the solves of work that a checkpoint already counts, or that is lost.
    pub(super) fn forget_solves(&mut self, target: &Target) {
        target.solver.solves().take();
    }

    /// Saves the last good state after a failure, and returns that failure unless the saving has one too.
    pub(super) fn abandon(
        &mut self,
        target: &Target,
        last_good: Stage,
        error: InferenceError,
    ) -> InferenceError {
        self.forget_solves(target);
        self.report(target, Event::Milestone, Some(last_good)).err().unwrap_or(error)
    }

    /// Adds an iteration to the history.
    pub(super) fn record(&mut self, target: &Target, progress: Progress, stage: Stage) -> Result<()> {
        let Progress { estimate, elbo, predictive_residual, remaining } = progress;
        self.solves = self.solves + target.solver.solves().take();
        let record = Record {
            iteration: self.history.len() + 1,
            elbo,
            mean_error: target.mean_error(&estimate.mean),
            predictive_residual,
            noise_precision: target.data.mean_precisions(estimate.hyper.noise())[0],
            prior_precision: estimate.hyper.prior(),
            dimension: target.dimension(),
            solves: self.solves,
            seconds: self.seconds(),
        };
        self.history.push(record);
        self.report(target, Event::Iteration { record: &record, remaining }, Some(stage))
    }

    pub(super) fn report(&mut self, target: &Target, event: Event, stage: Option<Stage>) -> Result<()> {
        self.solves = self.solves + target.solver.solves().take();
        let Some(stage) = stage else { return self.monitor.notify(event, None) };
        let seconds = self.seconds();
        let checkpoint = || Checkpoint {
            history: Cow::Borrowed(&self.history),
            solves: self.solves,
            seconds,
            solver: target.solver.memory(),
            stage: stage.clone(),
        };
        self.monitor.notify(event, Some(&checkpoint))
    }
}
