//! All that the chains carry from one iteration to the next.

use serde::{Deserialize, Serialize};

use super::samples::Samples;
use crate::inference::Estimate;
use crate::inference::linearised::data_space::Latent;
use crate::model::Hyper;

/// A few chains that step together, and share their tuning.
#[derive(Clone, Serialize, Deserialize)]
pub struct Chains {
    /// The index of the first among all chains.
    pub first: usize,
    pub latent: Latent,
    pub hypers: Vec<Hyper>,
    /// The longest step of a trajectory, and the scale of each move of the walk.
    pub step: f64,
    pub scales: Vec<f64>,
}

crate::ranks::parcel!(Chains { first, latent, hypers, step, scales });

#[derive(Clone, Serialize, Deserialize)]
pub struct State {
    /// Of the Laplace approximation.
    pub centre: Estimate,
    pub groups: Vec<Chains>,
    pub iterations: usize,
    pub divergences: usize,
    pub samples: Samples,
    pub hypers: Vec<Hyper>,
    /// Over the kept draws: of the field, of the predictions' residuals, and of the squares of those.
    pub field_sums: Vec<f64>,
    pub residual_sums: Vec<f64>,
    pub residual_squares: Vec<f64>,
}
