//! A finished posterior, by any method.

use super::posterior::statistics::Statistics;
use super::{Estimate, Parameters, laplace, mcmc, svi};

/// How a posterior is spread about its mean.
pub enum Form {
    Variational(Box<svi::Variational>),
    Laplace(laplace::Approximation),
    Chains(mcmc::Samples, mcmc::Mixing),
}

pub struct Fit {
    pub estimate: Estimate,
    pub form: Form,
    pub parameters: Parameters,
    pub statistics: Statistics,
}
