//! Whether the chains have mixed.

use serde::{Deserialize, Serialize};

/// The chains count as mixed within these, for every node and hyperparameter.
const LARGEST_R_HAT: f64 = 1.05;
const LEAST_EFFECTIVE_SAMPLES: f64 = 100.0;

/// The worst over all nodes and learned hyperparameters.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Mixing {
    pub chains: usize,
    /// Of each chain, after its warm-up.
    pub draws: usize,
    pub r_hat: f64,
    pub effective_samples: f64,
    /// The trajectories after warm-up that were given up.
    pub divergences: usize,
}

impl Mixing {
    pub fn is_good(&self) -> bool {
        self.r_hat <= LARGEST_R_HAT && self.effective_samples >= LEAST_EFFECTIVE_SAMPLES
    }
}
