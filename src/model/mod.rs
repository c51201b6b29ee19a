//! The statistical model: the traits through which the methods see the physics, the prior and the noise, and what follows
//! from those without any method.

mod blind;
mod data;
mod density;
mod edges;
mod forward;
mod histogram;
mod hyper;
pub mod left_out;
mod level;
mod likelihood;
mod prior;
mod solver;
pub mod tasks;
mod unknowns;
mod user;

pub use blind::{Blind, BlindSquares, Tangent, gram_factor};
pub use data::{Data, Group, discount};
pub use density::{Density, Pull};
pub use edges::Fitted;
pub use forward::{
    Accuracy, Blindness, Curvature, Edges, Effort, Errors, Evaluation, Failure, Linearisation, MeshError,
    Model, Prediction, Rough, Structure, Weigh,
};
pub use histogram::Histogram;
pub use hyper::{Hyper, Precision, RANGE_STEP, RANGE_STEPS, Shape};
pub use level::{Level, Projection};
pub use likelihood::{GaussianNoise, Likelihood};
pub use prior::{
    CONSTANT_SPREAD, Discretised, Drawing, Gaussian, Generated, OnVertices, Preconditioned, Preconditioner,
    Prior, PriorFamily, Revision,
};
pub use solver::{SolveCounter, Solver, Solves, Stateless};
pub use unknowns::{Law, Scalar, Unknowns};
pub use user::{Adapter, ForwardModel, ModelError};
