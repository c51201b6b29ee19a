//! Dense and sparse products and factors, whose dense work `faer` does. No other module names that crate.
//!
//! Its interface is not generic, so `faer`'s code is compiled once, and an edit elsewhere does not compile it again. Each call
//! of it runs on one thread. Work is cut into tasks by its sizes alone, so no result depends on the threads.

mod analysis;
pub mod cholesky;
pub mod dense;
mod front;
mod frontal;
pub mod selected;

use faer::Par;
use faer::dyn_stack::{MemBuffer, MemStack, StackReq};

use super::SolveError;

const ONE_THREAD: Par = Par::Seq;

/// Does some work with the scratch memory that `faer` has asked for.
fn with_scratch<T>(size: StackReq, work: impl FnOnce(&mut MemStack) -> T) -> T {
    work(MemStack::new(&mut MemBuffer::new(size)))
}

/// An empty list with memory for some values, unless there is not that much.
fn with_room<T>(count: usize) -> Result<Vec<T>, SolveError> {
    let mut values = Vec::new();
    values.try_reserve_exact(count).map(|()| values).map_err(|_| SolveError::TooLarge)
}
