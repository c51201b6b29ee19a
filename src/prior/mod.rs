//! Gaussian priors made from the operator A\* = κ² − ∇·H∇.
//!
//! # References
//! Lindgren, Rue and Lindström (2011), An explicit link between Gaussian fields and Gaussian Markov random
//! fields, J. R. Stat. Soc. B 73.

mod blocks;
mod constant;
mod density;
mod family;
mod field;
mod flattest;
mod operators;
mod preconditioner;
mod scales;
mod slab;
mod surrogate;
mod terms;
#[cfg(test)]
mod tests;
mod two_level;
mod variances;
mod vertices;

#[cfg(test)]
pub use blocks::Blocks;
pub use family::{Correlation, Priors, Recipe};
pub use field::Kind;
pub use terms::TREND_SPREAD;
