//! The log-density of the posterior at one field.

use super::Target;
use crate::inference::Result;
use crate::linalg::{Mat, parallel};
use crate::model::{Accuracy, Hyper, Pull};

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
        let pull = target.density(hyper)?.pull(target.centred(Mat::of(field)), TOLERANCE)?;
        Ok(Self::of(target, hyper, pull, predictions))
    }

    /// The same at a field whose predictions are not known yet.
    pub fn predicted(target: &Target, hyper: &Hyper, field: &[f64], accuracy: Accuracy) -> Result<Self> {
        let density = target.density(hyper)?;
        let deviation = target.centred(Mat::of(field));
        let (pull, predictions) = parallel::beside(
            || density.pull(deviation, TOLERANCE),
            || target.predict(&Mat::of(field), accuracy),
        );
        let predictions = predictions?;
        Ok(Self::of(target, hyper, pull?, predictions.values()))
    }

    fn of(
        target: &Target,
        hyper: &Hyper,
        Pull { forces, roughness, other_energy }: Pull,
        predictions: &[f64],
    ) -> Self {
        let residuals = target.data.residuals(predictions);
        let field_energy = hyper.prior() * roughness[0];
        let log_likelihood = target.likelihood.log_density(target.data, &residuals, hyper.noise());
        Self {
            pull: forces.scaled(hyper.prior()).into_values(),
            log_density: log_likelihood - (field_energy + other_energy[0]) / 2.0,
            field_energy,
            residuals,
        }
    }
}
