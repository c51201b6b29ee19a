//! The prior of the field: its density, its mesh and its preconditioner. Each acts on any number of columns.

use std::ops::Range;
use std::sync::Arc;

use super::hyper::Shape;
use super::unknowns::Unknowns;
use crate::linalg::random::Stream;
use crate::linalg::sparse::{Csr, Lists};
use crate::linalg::{Mat, SolveError};

/// A Gaussian with precision δ·Q. Everything here is for δ = 1.
pub trait Gaussian: Sync {
    fn mean(&self) -> &[f64];

    /// Q·x, to a relative tolerance.
    fn apply_precision(&self, x: &Mat, tolerance: f64) -> Result<Mat, SolveError>;

    /// Some of a stream's draws from N(0, Q).
    fn draw_forcing(&self, stream: Stream, samples: Range<usize>) -> Result<Mat, SolveError>;

    /// The δ at which the field varies by about one across the domain. It carries δ's units.
    fn natural_precision(&self) -> f64;
}

/// The same Gaussian as the response A⁻¹·f of a symmetric operator to a random load f.
pub trait Generated: Sync {
    /// Some of a stream's draws of the load.
    fn draw_load(&self, stream: Stream, samples: Range<usize>) -> Mat;

    /// The load's covariance times x.
    fn load_covariance(&self, x: &Mat) -> Mat;

    /// A⁻¹·f.
    fn respond(&self, load: Mat) -> Result<Mat, SolveError>;

    /// A·x: the load to which x is the response.
    fn load_of(&self, x: &Mat) -> Mat;

    /// Its large scales, if the mesh is large and they hold all that the range decides.
    fn on_vertices(&self) -> Option<&dyn OnVertices> {
        None
    }

    /// Whether the next is accurate, and costs no more than a few hundred draws.
    fn has_variances(&self) -> bool;

    /// The diagonal of Q⁻¹ at the nodes.
    fn variances(&self) -> Result<&[f64], SolveError>;

    /// Q⁻¹·x.
    #[cfg(test)]
    fn apply_covariance(&self, x: Mat) -> Result<Mat, SolveError> {
        self.respond(self.load_covariance(&self.respond(x)?))
    }

    /// Some of a stream's draws from N(0, Q⁻¹).
    fn draw(&self, stream: Stream, samples: Range<usize>) -> Result<Mat, SolveError> {
        self.respond(self.draw_load(stream, samples))
    }
}

/// A [`Generated`] prior restricted to the multilinear functions, whose interpolation to the nodes is P.
pub trait OnVertices: Sync {
    /// Of the vertices.
    fn count(&self) -> usize;

    /// Pᵀ·loads. It passes over any rows beyond the nodes.
    fn restricted(&self, loads: &Mat) -> Mat;

    /// P·x, with zeros in any further rows.
    fn interpolated(&self, x: &Mat, rows: usize) -> Mat;

    /// (Pᵀ·A·P)⁻¹·f.
    fn respond(&self, load: Mat) -> Result<Mat, SolveError>;

    /// The covariance of a restricted load, times x.
    fn load_covariance(&self, x: &Mat) -> Mat;

    fn variances(&self) -> Result<&[f64], SolveError>;
}

/// The mesh as a prior sees it: a sparse operator, from which Q is made, on nodes with volumes.
pub trait Discretised: Sync {
    /// Of space.
    fn dim(&self) -> usize;

    /// The integral of each node's function.
    fn volumes(&self) -> &[f64];

    /// The operator's pattern.
    fn neighbours(&self) -> Lists;

    /// Appends one row of the operator, in any order and with repeats that add up.
    fn operator_row(&self, node: usize, entries: &mut Vec<(u32, f64)>);

    /// About each node's variance given all the others.
    fn own_variances(&self) -> Vec<f64>;

    /// Averages values at the nodes over about a cell around each. It keeps a constant.
    fn blur(&self, x: &Mat) -> Mat;
}

/// Gives some draws of a stream.
pub type Drawing<'a> = Box<dyn Fn(Stream, Range<usize>) -> Mat + Send + Sync + 'a>;

/// What is cheap to know of the inverse of a symmetric positive definite matrix.
pub struct Preconditioner<'a> {
    pub solve: Box<dyn Fn(&Mat) -> Mat + Send + Sync + 'a>,
    /// Draws at the nodes with roughly that inverse as their covariance.
    pub draw: Option<Drawing<'a>>,
}

/// A cheap stand-in for the inverse of a posterior precision.
pub trait Preconditioned: Sync {
    /// An approximate inverse of Q + Rᵀ·R, for rows R that are local in space. It is cheap if they are those of the last call.
    fn preconditioner(&self, rows: &Csr) -> Result<Preconditioner<'_>, SolveError>;
}

/// All four together. A function that needs one of them asks for that one.
pub trait Prior: Gaussian + Generated + Discretised + Preconditioned {}

impl<T: Gaussian + Generated + Discretised + Preconditioned> Prior for T {}

/// The standard deviation of a learned constant in the mean.
pub const CONSTANT_SPREAD: f64 = 3.0;

/// How a fit has changed a prior. A part that is empty changes nothing.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Revision {
    /// Further terms of the mean, the factor on them, and what is added to the mean.
    #[serde(with = "crate::store::shared")]
    pub terms: Arc<Mat>,
    pub spread: f64,
    pub shift: Vec<f64>,
    /// The factor on the variance of the load at each node.
    pub scales: Vec<f64>,
}

impl Revision {
    pub fn is_empty(&self) -> bool {
        self.shift.is_empty() && self.scales.is_empty()
    }
}

/// Priors that differ in their shape alone, and share their mean and the distribution of their load.
pub trait PriorFamily: Sync {
    /// A member acts on all of them, and is zero in the rows and columns of the scalars.
    fn unknowns(&self) -> &Unknowns;

    /// Otherwise there is only the default shape.
    fn learns_range(&self) -> bool;

    fn member(&self, shape: Shape) -> &dyn Prior;

    /// Frees the factors of its members until they are needed again, but for those of some shapes.
    fn release_but(&self, _kept: &[Shape]) {}

    /// δ, if it is not to be learned.
    fn fixed_precision(&self, shape: Shape) -> Option<f64>;

    fn learns_precision(&self) -> bool {
        self.fixed_precision(Shape::default()).is_none()
    }

    /// The δ at which log k has a standard deviation of one within the domain.
    fn reference_precision(&self, shape: Shape) -> f64;

    /// The terms of the mean that can be learned, each with a standard normal coefficient: the constant, and then
    /// any trend, whose volume average is zero.
    fn terms(&self) -> &Mat;

    /// Q times those terms.
    fn term_pulls(&self, shape: Shape) -> Result<&Mat, SolveError>;

    /// Whether local scales are to be learned.
    fn is_adaptive(&self) -> bool;

    /// The family after a revision. It shares this one's factors.
    fn revised(&self, revision: &Revision) -> Box<dyn PriorFamily>;

    /// The coefficients of some directions at which a field is flattest.
    fn flattest(&self, field: &[f64], directions: &Mat) -> Result<Mat, SolveError>;
}
