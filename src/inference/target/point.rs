//! The log-density of the posterior at one field.

use super::Target;
use crate::inference::Result;
use crate::linalg::Mat;
use crate::model::{Hyper, Pull};

/// The tolerance of Q within the objective.
const TOLERANCE: f64 = 1e-6;

/// One field under some hyperparameters, with what the density needs of it.
pub struct Point {
    /// The gradient of minus the prior's logarithm.
    pub pull: Vec<f64>,
    /// δ times the roughness.
    pub field_energy: f64,
    pub residuals: Vec<f64>,
    /// log p(x, y), without the prior's normalisation.
    pub log_density: f64,
}

impl Point {
    pub fn new(target: &Target, hyper: &Hyper, field: &[f64], predictions: &[f64]) -> Result<Self> {
        let Pull { forces, roughness, other_energy } =
            target.density(hyper)?.pull(target.centred(Mat::of(field)), TOLERANCE)?;
        let residuals = target.data.residuals(predictions);
        let field_energy = hyper.prior() * roughness[0];
        let log_likelihood = target.likelihood.log_density(target.data, &residuals, hyper.noise());
        Ok(Self {
            pull: forces.scaled(hyper.prior()).into_values(),
            log_density: log_likelihood - (field_energy + other_energy[0]) / 2.0,
            field_energy,
            residuals,
        })
    }
}
