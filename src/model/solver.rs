//! What a model's solver carries from one prediction to the next.

use std::sync::{Mutex, PoisonError};

/// The linear solves done so far, one for each sample and experiment.
#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Solves {
    pub forward: usize,
    pub adjoint: usize,
}
crate::ranks::parcel!(Solves { forward, adjoint });

impl Solves {
    pub fn total(self) -> usize {
        self.forward + self.adjoint
    }
}

impl std::ops::Add for Solves {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self { forward: self.forward + other.forward, adjoint: self.adjoint + other.adjoint }
    }
}

/// Counts the solves of all threads.
#[derive(Default)]
pub struct SolveCounter(Mutex<Solves>);

impl SolveCounter {
    pub fn add(&self, solves: Solves) {
        let mut sum = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        *sum = *sum + solves;
    }

    pub fn take(&self) -> Solves {
        std::mem::take(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

/// The state that makes solves faster. It changes predictions within their accuracy only, but a resumed run
/// needs it to end with the same bits.
pub trait Solver {
    /// Announces that the next fields lie around `centre`, which is where to build preconditioners.
    fn focus(&self, centre: &[f64]);

    /// Has the next prediction start cold, so that it does not depend on earlier ones.
    fn forget_solutions(&self);

    /// What the last prediction has left for the next to start from.
    fn hints(&self) -> Vec<f64> {
        Vec::new()
    }

    /// The inverse of [`Solver::hints`]. Unlike [`Solver::recall`], it keeps the preconditioners.
    fn follow(&self, _hints: &[f64]) {}

    fn solves(&self) -> &SolveCounter;

    /// The state, for a checkpoint.
    fn memory(&self) -> Vec<f64>;

    /// The inverse of [`Solver::memory`].
    fn recall(&self, memory: &[f64]);
}

/// The solver of a model that carries nothing over.
#[derive(Default)]
pub struct Stateless(SolveCounter);

impl Solver for Stateless {
    fn focus(&self, _centre: &[f64]) {}

    fn forget_solutions(&self) {}

    fn solves(&self) -> &SolveCounter {
        &self.0
    }

    fn memory(&self) -> Vec<f64> {
        Vec::new()
    }

    fn recall(&self, _memory: &[f64]) {}
}
