//! The posterior that is to be approximated.

use super::error::Result;
use crate::linalg::{self, Batch, Lanes};
use crate::model::{Accuracy, Data, Likelihood, Model, Prediction, Prior, Solver};

#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub model: &'a dyn Model,
    pub solver: &'a dyn Solver,
    pub prior: &'a dyn Prior,
    pub data: &'a Data,
    pub likelihood: &'a dyn Likelihood,
    /// δ, if it is not to be learned.
    pub fixed_prior_precision: Option<f64>,
    /// Whether the field's volume average is held at the prior mean's.
    pub hold_level: bool,
    /// For the error in the history. No method looks at it.
    pub truth: Option<&'a [f64]>,
    pub seed: u64,
}

impl<'a> Target<'a> {
    pub(super) fn dimension(&self) -> usize {
        self.prior.mean().len()
    }

    /// ε_pm.
    pub(super) fn mean_error(&self, mean: &[f64]) -> f64 {
        self.truth.map_or(f64::NAN, |truth| linalg::relative_distance(mean, truth))
    }

    /// The fields less the prior mean.
    pub(super) fn centred(&self, fields: &Batch) -> Batch {
        let mean = self.prior.mean();
        fields.map(|i, value| value - Lanes::splat(mean[i]))
    }

    /// The precision of each measurement in the fit, given each group's.
    pub fn row_precisions(&self, noise: &[f64]) -> Vec<f64> {
        self.likelihood.information(self.data, noise)
    }

    /// Predicts at one field, with the solver focused on it.
    pub fn linearise(&self, field: &[f64], accuracy: Accuracy) -> Result<Prediction<'a>> {
        self.solver.focus(field);
        Ok(self.model.predict(&Batch::from_columns(&[field]), accuracy)?)
    }
}
