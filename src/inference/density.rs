//! The log-density of the posterior and its gradient, for every method.

use super::error::Result;
use super::estimate::Precisions;
use super::target::Target;
use crate::linalg::{Batch, Lanes};
use crate::model::Linearisation;

/// δ and each group's τ, for each sample.
pub struct Scales {
    pub prior: Lanes,
    pub noise: Vec<Lanes>,
}

impl From<&Precisions> for Scales {
    fn from(precisions: &Precisions) -> Self {
        Self {
            prior: Lanes::splat(precisions.prior),
            noise: precisions.noise.iter().copied().map(Lanes::splat).collect(),
        }
    }
}

/// Some fields, with what the density needs of them at any precisions.
pub struct Point {
    /// x − μ₀.
    pub centred: Batch,
    /// Q·(x − μ₀).
    pub pull: Batch,
    pub residuals: Batch,
}

impl Point {
    /// `tolerance` is that of the product with Q.
    pub fn new(target: &Target, fields: &Batch, predictions: &Batch, tolerance: f64) -> Result<Self> {
        let centred = target.centred(fields);
        let pull = target.prior.apply_precision(&centred, tolerance)?;
        Ok(Self { centred, pull, residuals: target.data.residuals(predictions) })
    }

    /// (x − μ₀)ᵀ·Q·(x − μ₀).
    pub fn roughness(&self) -> Lanes {
        self.centred.dot(&self.pull)
    }

    /// log p(x, y), without the prior's normalisation.
    pub fn log_density(&self, target: &Target, scales: &Scales) -> Lanes {
        target.likelihood.log_density(target.data, &self.residuals, &scales.noise)
            - scales.prior * self.roughness() * 0.5
    }

    /// Its gradient by x, for one adjoint solve a sample.
    pub fn gradient(
        &self,
        target: &Target,
        linearisation: &dyn Linearisation,
        scales: &Scales,
    ) -> Result<Batch> {
        let scores = target.likelihood.scores(target.data, &self.residuals, &scales.noise);
        let mut gradient = linearisation.pull_back(&scores)?;
        gradient.add_scaled(-scales.prior, &self.pull);
        Ok(gradient)
    }
}
