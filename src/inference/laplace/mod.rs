//! The Laplace approximation: a Gaussian at the mode, whose precision is the Gauss-Newton Hessian
//! H = Jᵀ·diag(τ)·J + δ·Q.
//!
//! Few measurements make H a low-rank update of the prior, which is inverted exactly. Many inform thousands
//! of directions, and H is then solved with by preconditioned conjugate gradients.

mod anchor;
mod deflation;
mod evidence;
mod hessian;
mod iterative;
mod line_search;
mod low_rank;
pub(super) mod newton;
mod sampling;
#[cfg(test)]
mod tests;

pub use hessian::{Hessian, is_low_rank, linearise_at};
pub use sampling::covariance;
pub(super) use sampling::statistics;
