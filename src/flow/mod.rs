//! Darcy flow, k⁻¹u + ∇p = 0 and S·ṗ + div u = a with k = exp(x): its description, and the elements that solve it.

mod coefficient;
mod elements;
mod experiment;
pub mod mixed;
pub mod pressure;
mod sensor;
mod sight;
#[cfg(test)]
mod tests;

pub use coefficient::{BadValue, Coefficient, Profile};
pub use elements::{Elements, Flow};
pub use experiment::{Bore, Condition, Control, Experiment, Leakage, Medium, Well};
pub use sensor::{NodalFlow, Probe, Sensor};

use crate::linalg::SolveError;
use crate::model::Failure;

#[derive(Debug, thiserror::Error)]
#[error("the {solve} flow solve failed: {source}")]
struct FlowError {
    solve: &'static str,
    source: SolveError,
}

/// A solve fails because of its field, unless memory has run out or the run has ended.
fn failure(solve: &'static str, source: SolveError) -> Failure {
    let recoverable = !matches!(source, SolveError::TooLarge | SolveError::Ended(_));
    Failure { source: Box::new(FlowError { solve, source }), recoverable }
}
