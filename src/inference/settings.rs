//! The choice of a method.

use super::posterior::statistics::Draws;
use super::target::HessianSolver;
use super::{mcmc, svi};

/// The most Newton steps on each mesh, unless the user says otherwise.
pub const NEWTON_STEPS: usize = 40;

#[derive(Clone, Debug, PartialEq)]
pub enum Method {
    Svi(svi::Settings),
    Laplace,
    Mcmc(mcmc::Settings),
}

impl Method {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Svi(_) => "svi",
            Self::Laplace => "laplace",
            Self::Mcmc(_) => "mcmc",
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub method: Method,
    /// The most Newton steps on each mesh.
    pub newton_steps: usize,
    pub hessian_solver: HessianSolver,
    pub draws: Draws,
}

impl Settings {
    pub fn uses_newton(&self) -> bool {
        !matches!(&self.method, Method::Svi(settings) if settings.start != svi::Start::Newton)
    }
}
