//! Wall-clock time by phase, for `--timings` and the benchmarks.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

/// The time spent in one phase, less that of the phases nested in it.
#[derive(Clone, Debug)]
pub struct Phase {
    /// What the phase does.
    pub name: &'static str,
    /// Whether the phase runs on one thread, however many there are.
    pub serial: bool,
    /// How often it ran.
    pub calls: usize,
    /// Its total time.
    pub seconds: f64,
}

static PHASES: Mutex<Vec<Phase>> = Mutex::new(Vec::new());

thread_local! {
    static NESTED_SECONDS: Cell<f64> = const { Cell::new(0.0) };
    static IS_MUTED: Cell<bool> = const { Cell::new(false) };
}

fn phases() -> MutexGuard<'static, Vec<Phase>> {
    PHASES.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Charges the time until it is dropped to a phase.
pub struct Timer {
    name: &'static str,
    serial: bool,
    start: Instant,
    earlier_siblings: f64,
}

/// Times a phase that uses every thread.
pub fn parallel(name: &'static str) -> Timer {
    Timer { name, serial: false, start: Instant::now(), earlier_siblings: NESTED_SECONDS.replace(0.0) }
}

/// Times a phase that uses one thread.
pub fn serial(name: &'static str) -> Timer {
    let mut timer = parallel(name);
    timer.serial = true;
    timer
}

/// Does one of several tasks that run side by side. Their time counts for the phase around them all.
pub fn muted<T>(work: impl FnOnce() -> T) -> T {
    let was_muted = IS_MUTED.replace(true);
    let result = work();
    IS_MUTED.set(was_muted);
    result
}

impl Drop for Timer {
    fn drop(&mut self) {
        if IS_MUTED.get() {
            return NESTED_SECONDS.set(self.earlier_siblings);
        }
        let elapsed = self.start.elapsed().as_secs_f64();
        let seconds = elapsed - NESTED_SECONDS.replace(self.earlier_siblings + elapsed);
        Phase { name: self.name, serial: self.serial, calls: 1, seconds }.add_to(&mut phases());
    }
}

impl Phase {
    pub fn add_to(self, phases: &mut Vec<Self>) {
        match phases.iter_mut().find(|phase| phase.name == self.name) {
            Some(phase) => {
                phase.calls += self.calls;
                phase.seconds += self.seconds;
            }
            None => phases.push(self),
        }
    }
}

/// Returns the phases timed since the last call.
pub fn take() -> Vec<Phase> {
    std::mem::take(&mut *phases())
}

/// A line for each phase, longest first, as averages over `repeats` that took `seconds` in all.
/// What no phase accounts for counts as serial.
pub fn table(phases: &[Phase], seconds: f64, repeats: usize) -> String {
    let rest = seconds - phases.iter().map(|phase| phase.seconds).sum::<f64>();
    let mut phases =
        [phases, &[Phase { name: "unaccounted", serial: true, calls: repeats, seconds: rest.max(0.0) }]]
            .concat();
    phases.sort_by(|a, b| b.seconds.total_cmp(&a.seconds));
    let serial = phases.iter().filter(|phase| phase.serial).map(|phase| phase.seconds).sum();
    phases.push(Phase { name: "serial share", serial: false, calls: repeats, seconds: serial });
    phases.push(Phase { name: "total", serial: false, calls: repeats, seconds });
    let each = 1.0 / repeats.max(1) as f64;
    let line = |phase: &Phase| {
        let milliseconds = 1e3 * phase.seconds * each;
        let share = 100.0 * phase.seconds / seconds;
        let calls = phase.calls as f64 * each;
        format!(
            "  {:<30}{milliseconds:>10.1} ms{share:>7.1} %{calls:>9.2} calls{}\n",
            phase.name,
            if phase.serial { "  serial" } else { "" }
        )
    };
    phases.iter().map(line).collect()
}

/// Work that is counted. Unlike a time, a count does not depend on the machine.
#[derive(Clone, Copy)]
pub enum Work {
    SparseFactors,
    /// Passes over such a factor, each for any number of vectors.
    SparseSolves,
    DenseFactors,
}

const WORK_NAMES: [&str; 3] = ["sparse factors", "sparse solves", "dense factors"];
static WORK: [AtomicUsize; WORK_NAMES.len()] = [const { AtomicUsize::new(0) }; WORK_NAMES.len()];

pub fn count(work: Work, amount: usize) {
    WORK[work as usize].fetch_add(amount, Ordering::Relaxed);
}

/// A line for each kind of work that this process has done.
pub fn counts() -> String {
    let line =
        |(name, count): (&&str, &AtomicUsize)| format!("  {name:<30}{:>10}\n", count.load(Ordering::Relaxed));
    WORK_NAMES.iter().zip(&WORK).map(line).collect()
}
