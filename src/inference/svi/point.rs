//! A point mass, which turns the variational loop into first-order optimisation of the mode.

use super::factor::Factor;
use super::family::{Draw, Family, Gradient, average};
use super::optimizer::Step;
use crate::linalg::Batch;

#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct PointMass {
    pub dimension: usize,
}

impl Family for PointMass {
    fn colour(&self, noise: &Batch) -> Batch {
        Batch::zeros(self.dimension, noise.width())
    }

    fn colour_transposed(&self, gradients: &Batch) -> Batch {
        self.colour(gradients)
    }

    fn entropy(&self) -> f64 {
        0.0
    }

    /// A point has no Fisher information, and so no natural gradient.
    fn elbo_gradient(&self, draws: Vec<Draw>, _natural: bool) -> Gradient {
        Gradient {
            mean: average(draws.iter().map(|draw| &draw.log_joint_gradient)).column(0),
            factor: Vec::new(),
        }
    }

    fn ascend(&mut self, _: &Gradient, _: Step, _: bool) {}

    fn widen(&mut self, _: f64) {}

    fn factor(&self) -> Option<&Factor> {
        None
    }

    fn factor_mut(&mut self) -> Option<&mut Factor> {
        None
    }

    fn known_variances(&self) -> Vec<f64> {
        vec![0.0; self.dimension]
    }

    /// All samples would be the same.
    fn samples_needed(&self, _batch: usize) -> usize {
        1
    }
}
