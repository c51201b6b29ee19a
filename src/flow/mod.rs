//! Steady Darcy flow, k⁻¹u + ∇p = 0 and div u = a with k = exp(x): its description, and the elements that solve it.

mod experiment;
pub mod mixed;
mod sensor;

pub use experiment::{Condition, Experiment, NotFinite, Well};
pub use sensor::{NodalFlow, Probe, Sensor};
