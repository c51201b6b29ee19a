//! What the inference methods know of the physics and of the prior.

use crate::linalg::random::Stream;
use crate::linalg::sparse::{Csr, Lists};
use crate::linalg::{Batch, SolveError};

/// Why a forward model could not do what it was asked. Methods recover where they can: a line
/// search that meets one tries a shorter step.
pub type ModelError = Box<dyn std::error::Error + Send + Sync>;

/// A differentiable map from a field's nodal values to predicted measurements.
///
/// The derivatives are taken at the fields of the last call of [`predict`](Self::predict). If that batch
/// held one field, every vector passed to them belongs to it. Otherwise the widths are equal, and
/// vector `i` belongs to field `i`.
pub trait ForwardModel {
    /// The predicted measurements of each field.
    fn predict(&mut self, fields: &Batch) -> Result<Batch, ModelError>;

    /// Jᵀ·w: turns gradients by the measurements into gradients by the field.
    fn pull_back(&mut self, weights: &Batch) -> Result<Batch, ModelError>;

    /// J·v: the change of the measurements along each direction in the field.
    fn push_forward(&mut self, directions: &Batch) -> Result<Batch, ModelError>;
}

/// The relative errors that a method can bear.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Accuracy {
    pub predictions: f64,
    pub derivatives: f64,
}

impl Accuracy {
    pub const fn uniform(tolerance: f64) -> Self {
        Self { predictions: tolerance, derivatives: tolerance }
    }
}

/// The linear solves done so far, one for each sample and experiment.
#[derive(Clone, Copy, Debug, Default)]
pub struct Solves {
    pub forward: usize,
    pub adjoint: usize,
}

impl std::ops::Add for Solves {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self { forward: self.forward + other.forward, adjoint: self.adjoint + other.adjoint }
    }
}

/// What a forward model may tell the methods beyond its predictions, mostly to make them faster.
pub trait Model: ForwardModel {
    /// Announces that the next fields lie around `centre`, which is where to build preconditioners.
    fn focus(&mut self, _centre: &[f64]) {}

    fn set_accuracy(&mut self, _accuracy: Accuracy) {}

    /// Has the next prediction start cold, so that it does not depend on earlier ones.
    fn forget_solutions(&mut self) {}

    /// The solves since the last call.
    fn take_solves(&mut self) -> Solves {
        Solves::default()
    }

    /// Whatever the next results depend on beyond their arguments, for a checkpoint.
    fn memory(&self) -> Vec<f64> {
        Vec::new()
    }

    /// The inverse of [`Model::memory`].
    fn recall(&mut self, _memory: &[f64]) {}

    /// A sparse stand-in for the Jacobian at the last field, with empty rows for the measurements that
    /// respond to the field far from where they are taken.
    fn local_sensitivity(&self) -> Option<Csr> {
        None
    }

    /// Up to `count` smooth fields along which the measurements change far less than their local
    /// sensitivity suggests, the most important first.
    fn blind_directions(&self, _count: usize) -> Vec<Vec<f64>> {
        Vec::new()
    }

    /// Whether no measurement at all sees the first few of [`Model::blind_directions`].
    fn is_blind(&self) -> bool {
        false
    }
}

/// An approximate inverse of a symmetric positive definite matrix.
pub type Preconditioner<'a> = Box<dyn Fn(&Batch) -> Batch + 'a>;

/// A Gaussian with precision δ·Q. Everything here is for δ = 1.
pub trait Prior: Sync {
    fn mean(&self) -> &[f64];

    /// Q·x, to a relative tolerance.
    fn apply_precision(&self, x: &Batch, tolerance: f64) -> Result<Batch, SolveError>;

    /// Q⁻¹·x.
    fn apply_covariance(&self, x: &Batch) -> Result<Batch, SolveError>;

    /// Draws `first..first + width` from N(0, Q⁻¹).
    fn draw(&self, stream: Stream, first: usize, width: usize) -> Result<Batch, SolveError>;

    /// Draws `first..first + width` from N(0, Q).
    fn draw_forcing(&self, stream: Stream, first: usize, width: usize) -> Result<Batch, SolveError>;

    /// Damps what varies within a cell, and keeps the larger scales.
    fn smooth(&self, x: Batch) -> Batch;

    /// The δ at which the field varies by about one across the domain. It carries δ's units.
    fn natural_precision(&self) -> f64;

    /// The integral of each node's function.
    fn volumes(&self) -> &[f64];

    /// The pattern of the sparse operator from which Q is made.
    fn neighbours(&self) -> Lists;

    /// Appends one row of that operator, in any order and with repeats that add up.
    fn operator_row(&self, node: usize, entries: &mut Vec<(u32, f64)>);

    /// An approximate inverse of δ·Q + Rᵀ·diag(weights)·R, for rows R that are local in space.
    fn preconditioner(
        &self,
        precision: f64,
        rows: &Csr,
        weights: &[f64],
    ) -> Result<Preconditioner<'_>, SolveError>;
}
