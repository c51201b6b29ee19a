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
mod summary;
#[cfg(test)]
mod tests;

pub(super) use algorithm::fit;
pub use families::load_family;
pub use family::{Family, Spread};
pub use settings::{FamilyKind, NaturalGradient, OptimizerKind, Settings, Start};
pub(super) use summary::statistics;
