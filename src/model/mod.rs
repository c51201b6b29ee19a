//! The traits through which the methods see the physics, the prior and the noise.

mod blind;
mod data;
mod forward;
mod hyper;
mod likelihood;
mod prior;
mod solver;
pub mod tasks;
mod unknowns;
mod user;

pub use blind::{Blind, gram_factor};
pub use data::{Data, Group, discount};
pub use forward::{
    Accuracy, Blindness, Effort, Errors, Evaluation, Failure, Linearisation, MeshError, Model, Prediction,
    Structure, Weigh,
};
pub use hyper::{Hyper, Precision, RANGE_STEP, RANGE_STEPS, Shape};
pub use likelihood::{GaussianNoise, Likelihood};
pub use prior::{
    CONSTANT_SPREAD, Discretised, Gaussian, Generated, Preconditioned, Preconditioner, Prior, PriorFamily,
    Revision,
};
pub use solver::{SolveCounter, Solver, Solves, Stateless};
pub use unknowns::{Law, Scalar, Unknowns};
pub use user::{Adapter, ForwardModel, ModelError};
