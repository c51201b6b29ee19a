//! Independent tasks with one linearisation, side by side where that pays.

use std::ops::Range;

use super::Target;
use crate::inference::error::{Result, check_interruption};
use crate::linalg::{Mat, WIDE, parallel, runs};
use crate::model::{Linearisation, tasks};
use crate::ranks;

/// The columns of one Krylov solve, and the fields of one prediction. A task lasts as long as its slowest column does.
pub const NARROW: usize = 4;
/// The tasks that a mesh has under way at once for each thread, unless it is large.
const TASKS_A_THREAD: usize = 4;
/// The threads that each of several ranks is taken to have.
const THREADS_A_RANK: usize = 2;

/// The work on some adjacent columns.
pub type Work<'a> = &'a (dyn Fn(&dyn Linearisation, Range<usize>) -> Result<Mat> + Sync);

/// How many tasks to begin at a time. No result may depend on it.
pub fn round(target: &Target) -> usize {
    // Ranks may differ in their threads, and must not in their rounds.
    let threads = if ranks::count() == 1 { parallel::threads() } else { THREADS_A_RANK };
    ranks::available() * if target.is_large() { 1 } else { TASKS_A_THREAD * threads }
}

/// Hands over the columns that some tasks give, in order.
pub fn each(
    target: &Target,
    jacobian: &dyn Linearisation,
    all: &[Range<usize>],
    work: Work,
    take: &mut dyn FnMut(&Mat),
) -> Result<()> {
    let shared = jacobian.shared().filter(|_| !target.is_large() && parallel::threads() > 1);
    for some in all.chunks(round(target)) {
        let task = |jacobian: &dyn Linearisation, index: usize| {
            check_interruption().and_then(|()| work(jacobian, some[index].clone()))
        };
        let parts: Result<Vec<Mat>> = tasks::counted(target.solver, some.len(), |own| match &shared {
            Some(shared) => {
                parallel::tasks(own.len(), |index| task(&**shared, own[index])).into_iter().collect()
            }
            None => own.iter().map(|&index| task(jacobian, index)).collect(),
        });
        parts?.iter().for_each(&mut *take);
    }
    Ok(())
}

/// Those columns as one matrix.
pub fn columns(
    target: &Target,
    jacobian: &dyn Linearisation,
    all: impl IntoIterator<Item = Range<usize>>,
    work: Work,
) -> Result<Mat> {
    let all = Vec::from_iter(all);
    let total = all.iter().map(Range::len).sum();
    let mut matrix: Option<Mat> = None;
    each(target, jacobian, &all, work, &mut |part| {
        matrix.get_or_insert_with(|| Mat::with_room(part.nrows(), total)).append(part.view())
    })?;
    Ok(matrix.unwrap_or_else(|| Mat::zeros(target.dimension(), 0)))
}

/// The tasks for some plain products with J or Jᵀ: as wide as leaves enough of them, and as memory allows.
pub fn wide(target: &Target, count: usize) -> impl Iterator<Item = Range<usize>> + use<> {
    let widest = if target.is_large() { NARROW } else { WIDE };
    runs(0..count, (count / TASKS_A_THREAD).next_multiple_of(NARROW).clamp(NARROW, widest))
}

/// Some rows of the Jacobian, as columns.
pub fn gradients(target: &Target, jacobian: &dyn Linearisation, rows: &[usize]) -> Result<Mat> {
    let count = target.data.values.len();
    match jacobian.gradients(rows) {
        Some(gradients) => Ok(gradients?),
        None => columns(target, jacobian, runs(0..rows.len(), NARROW), &|jacobian, some| {
            Ok(jacobian.pull_back(&Mat::picks(count, &rows[some]))?)
        }),
    }
}
