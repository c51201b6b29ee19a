//! The Gaussian whose covariance has a banded Cholesky factor, in Cuthill-McKee order.
//!
//! The factor is T = D·(I + N), with D diagonal and N strictly lower, so that a step in N is relative to
//! the row's own standard deviation. The entropy's gradient is taken in closed form: the path derivative
//! needs T⁻¹, which grows exponentially along a noisy band.

use super::factor::{Factor, Outer};
use super::family::{Draw, Family, Gradient, average};
use super::optimizer::Step;
use crate::linalg::sparse::Lists;
use crate::linalg::{Batch, ordering};
use crate::model::Discretised;

/// D is the factor's diagonal, and N its entries below.
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct Banded(pub Factor);

impl Banded {
    pub fn new(prior: &dyn Discretised, bandwidth: usize, variance: f64) -> Self {
        let order = ordering::cuthill_mckee(&prior.neighbours());
        let size = order.len();
        let band = Lists::from_fn(size, |column, list| {
            list.extend((column + 1..size).take(bandwidth).map(|row| row as u32))
        });
        Self(Factor::identity(order, band, variance.sqrt()))
    }

    /// D·x.
    fn scaled(&self, x: &Batch) -> Batch {
        let diagonal = &self.0.lower.diagonal;
        x.map(|k, value| value * diagonal[k])
    }

    /// (I + N)·x, given the product with D + N.
    fn with_unit_diagonal(&self, product: Batch, x: &Batch) -> Batch {
        let diagonal = &self.0.lower.diagonal;
        product.map(|k, value| value + x.values[k] * (1.0 - diagonal[k]))
    }
}

impl Family for Banded {
    fn colour(&self, noise: &Batch) -> Batch {
        self.0.to_nodes(&self.scaled(&self.with_unit_diagonal(self.0.lower.multiply(noise.clone()), noise)))
    }

    fn colour_transposed(&self, gradients: &Batch) -> Batch {
        let scaled = self.scaled(&self.0.to_rows(gradients));
        self.with_unit_diagonal(self.0.lower.multiply_transposed(&scaled), &scaled)
    }

    fn entropy(&self) -> f64 {
        self.0.log_determinant()
    }

    /// The gradient by N is (D·g)·rᵀ. The second half of the outer products serves D alone, whose gradient
    /// is (gₖ·(x − μ)ₖ + 1)/Dₖ.
    fn elbo_gradient(&self, draws: Vec<Draw>, natural: bool) -> Gradient {
        let weight = 1.0 / draws.iter().map(|draw| draw.noise.width() as f64).sum::<f64>();
        let rows = |draw: &Draw| self.0.to_rows(&draw.log_joint_gradient);
        let below = draws.iter().map(|draw| Outer::new(&self.scaled(&rows(draw)), &draw.noise, weight));
        let diagonal =
            draws.iter().map(|draw| Outer::new(&rows(draw), &self.0.to_rows(&draw.deviations), weight));
        let plain = average(draws.iter().map(|draw| &draw.log_joint_gradient));
        let mean = if natural { self.colour(&self.colour_transposed(&plain)) } else { plain };
        Gradient { mean: mean.column(0), factor: below.chain(diagonal).collect() }
    }

    /// The Fisher information of a covariance factor is dense, so only the mean has a natural gradient.
    fn ascend(&mut self, gradient: &Gradient, step: Step, _natural: bool) {
        let (below, diagonal) = gradient.factor.split_at(gradient.factor.len() / 2);
        self.0.ascend_below(below, step, false);
        self.0.ascend_diagonal(diagonal, step, |factor, k, product, slope| {
            (product + 1.0) / factor.lower.diagonal[k] * slope
        });
    }

    fn widen(&mut self, factor: f64) {
        self.0.lower.diagonal.iter_mut().for_each(|value| *value *= factor);
        self.0.scale(1.0);
    }

    fn factor(&self) -> Option<&Factor> {
        Some(&self.0)
    }

    fn factor_mut(&mut self) -> Option<&mut Factor> {
        Some(&mut self.0)
    }

    fn known_variances(&self) -> Vec<f64> {
        let rows = self.0.lower.squared_row_norms().into_iter().zip(&self.0.lower.diagonal);
        self.0.by_node(&rows.map(|(norm, d)| d * d * (1.0 + norm - d * d)).collect::<Vec<_>>())
    }
}
