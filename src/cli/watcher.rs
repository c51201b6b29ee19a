//! Follows a run: shows its progress, keeps its history and checkpoints, and stops it on a signal.

use std::time::Instant;

use super::console;
use super::progress::Progress;
use crate::inference::journal::Checkpoint;
use crate::inference::{self, Event, InferenceError, Monitor, Record};
use crate::io::checkpoint;
use crate::io::directory::Directory;
use crate::io::history::HistoryFile;
use crate::io::number::significant;
use crate::problem::{Blame, Result};
use crate::result::fingerprint::Fingerprint;
use crate::result::resumption;
use crate::timing::{self, Phase};

pub struct Watcher<'a> {
    directory: &'a Directory,
    fingerprint: &'a Fingerprint,
    history: HistoryFile,
    progress: Progress,
    checkpoint_seconds: f64,
    last_checkpoint: Instant,
    started: Instant,
    /// When the first iteration began and the last one ended, and how many there were.
    iterating: Option<(Instant, Instant, usize)>,
    phases: Vec<Phase>,
}

fn describe(record: &Record) -> String {
    let percent =
        |name: &str, value: f64| (!value.is_nan()).then(|| format!("{name} {:.1} %", 100.0 * value));
    let plain = |name: &str, value: f64, digits: usize| {
        (!value.is_nan()).then(|| format!("{name} {}", significant(value, digits)))
    };
    let parts = [
        percent("ε_pm", record.mean_error),
        percent("ε_pred", record.predictive_residual),
        plain("τ", record.noise_precision, 3),
        plain("δ", record.prior_precision, 3),
        plain("ELBO", record.elbo, 5).or(plain("unknowns", record.dimension as f64, 9)),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join("  ")
}

impl<'a> Watcher<'a> {
    pub fn new(
        directory: &'a Directory,
        fingerprint: &'a Fingerprint,
        history: HistoryFile,
        checkpoint_seconds: f64,
        started: Instant,
    ) -> Self {
        super::signals::catch();
        let progress = Progress::default();
        let last_checkpoint = Instant::now();
        Self {
            directory,
            fingerprint,
            history,
            progress,
            checkpoint_seconds,
            last_checkpoint,
            started,
            iterating: None,
            phases: Vec::new(),
        }
    }

    /// Ends the display, and tells how to go on after a failure.
    pub fn conclude<T>(&mut self, result: Result<T>) -> Result<T> {
        self.progress.finish();
        let saved = self.directory.file(checkpoint::FILES[0]);
        if result.as_ref().is_err_and(|error| error.blame() != Blame::Input) && saved.exists() {
            console::note(format!(
                "the last good state is in {}; --resume continues from it",
                saved.display()
            ));
        }
        result
    }

    /// The time of the iterations by phase, and of what came before and after.
    pub fn timings(&self) -> String {
        let (first, last, count) = self.iterating.unwrap_or((self.started, self.started, 0));
        let after = timing::take();
        format!(
            "set-up: {:.2} s\n{count} iterations:\n{}statistics and output: {:.2} s\n{}counts:\n{}",
            (first - self.started).as_secs_f64(),
            timing::table(&self.phases, (last - first).as_secs_f64(), count),
            last.elapsed().as_secs_f64(),
            timing::table(&after, last.elapsed().as_secs_f64(), 1),
            timing::counts(),
        )
    }

    fn follow(&mut self, event: Event) -> std::result::Result<(), crate::io::FileError> {
        match event {
            Event::Ready if self.iterating.is_none() => {
                timing::take();
                self.iterating = Some((Instant::now(), Instant::now(), 0));
            }
            Event::Iteration { record, remaining } => {
                self.iterating = self.iterating.map(|(first, _, count)| (first, Instant::now(), count + 1));
                timing::take().into_iter().for_each(|phase| phase.add_to(&mut self.phases));
                let done = record.iteration;
                let what = if remaining.is_some() { "iteration" } else { "Newton step" };
                self.progress.show(
                    what,
                    done,
                    remaining.map(|remaining| done + remaining),
                    &describe(record),
                );
                self.history.append(record)?;
            }
            Event::Sampled { done, total } => self.progress.show("sample", done, Some(total), ""),
            Event::Ready | Event::Milestone => {}
        }
        Ok(())
    }
}

impl Monitor for Watcher<'_> {
    fn notify<'s>(
        &mut self,
        event: Event,
        state: Option<&dyn Fn() -> Checkpoint<'s>>,
    ) -> inference::Result<()> {
        let failed = |error: crate::io::FileError| InferenceError::Monitor(error.into());
        self.follow(event).map_err(failed)?;
        let stop = crate::interruption::is_requested() && !matches!(event, Event::Ready);
        let due = stop
            || matches!(event, Event::Milestone)
            || self.last_checkpoint.elapsed().as_secs_f64() >= self.checkpoint_seconds;
        if let Some(state) = state.filter(|_| due) {
            let _timer = timing::serial("checkpoints");
            checkpoint::save(self.directory, |out| resumption::write(self.fingerprint, state(), out))
                .map_err(failed)?;
            self.last_checkpoint = Instant::now();
        }
        if stop { Err(InferenceError::Interrupted) } else { Ok(()) }
    }
}
