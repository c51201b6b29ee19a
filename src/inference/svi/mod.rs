//! Stochastic variational inference with VB-EM: Algorithm 1 of the paper.
//!
//! # References
//! Nitzler, Bergbauer, Koutsourelakis and Wall (2026), Scalable High-Dimensional Bayesian Field
//! Reconstruction with Finite Elements: Application to 3D Porous Media Flow.

mod algorithm;
mod banded;
mod factor;
mod families;
mod family;
mod optimizer;
mod point;
mod precision;
mod settings;
mod state;
mod summary;
#[cfg(test)]
mod tests;

pub(super) use algorithm::fit;
pub use factor::{Factor, Training};
pub use families::Variational;
pub use family::Spread;
pub use optimizer::Moments;
pub use settings::{FamilyKind, NaturalGradient, OptimizerKind, Settings, Start};
pub use state::State;
pub(super) use summary::statistics;
