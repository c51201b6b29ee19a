//! The prior of the field: its density, its mesh and its preconditioner.

use crate::linalg::random::Stream;
use crate::linalg::sparse::{Csr, Lists};
use crate::linalg::{Batch, SolveError};

/// A Gaussian with precision δ·Q. Everything here is for δ = 1.
pub trait Gaussian: Sync {
    fn mean(&self) -> &[f64];

    /// Q·x, to a relative tolerance.
    fn apply_precision(&self, x: &Batch, tolerance: f64) -> Result<Batch, SolveError>;

    /// Q⁻¹·x.
    fn apply_covariance(&self, x: &Batch) -> Result<Batch, SolveError>;

    /// Draws `first..first + width` from N(0, Q⁻¹).
    fn draw(&self, stream: Stream, first: usize, width: usize) -> Result<Batch, SolveError>;

    /// Draws `first..first + width` from N(0, Q).
    fn draw_forcing(&self, stream: Stream, first: usize, width: usize) -> Result<Batch, SolveError>;

    /// The δ at which the field varies by about one across the domain. It carries δ's units.
    fn natural_precision(&self) -> f64;
}

/// The mesh as a prior sees it: a sparse operator, from which Q is made, on nodes with volumes.
pub trait Discretised: Sync {
    /// The integral of each node's function.
    fn volumes(&self) -> &[f64];

    /// The operator's pattern.
    fn neighbours(&self) -> Lists;

    /// Appends one row of the operator, in any order and with repeats that add up.
    fn operator_row(&self, node: usize, entries: &mut Vec<(u32, f64)>);
}

/// An approximate inverse of a symmetric positive definite matrix.
pub type Preconditioner<'a> = Box<dyn Fn(&Batch) -> Batch + 'a>;

/// Cheap approximations that tell a prior's fine scales from its coarse ones.
pub trait Preconditioned: Sync {
    /// Damps what varies within a cell, and keeps the larger scales.
    fn smooth(&self, x: Batch) -> Batch;

    /// An approximate inverse of δ·Q + Rᵀ·diag(weights)·R, for rows R that are local in space.
    fn preconditioner(
        &self,
        precision: f64,
        rows: &Csr,
        weights: &[f64],
    ) -> Result<Preconditioner<'_>, SolveError>;
}

/// All three together. A function that needs one of them asks for that one.
pub trait Prior: Gaussian + Discretised + Preconditioned {}

impl<T: Gaussian + Discretised + Preconditioned> Prior for T {}
