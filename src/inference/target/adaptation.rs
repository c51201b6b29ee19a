//! What a fit learns of the problem itself, beside the hyperparameters, and the target that follows from it.

use serde::{Deserialize, Serialize};

use super::Target;
use crate::linalg::Mat;
use crate::model::{Accuracy, Blind, Evaluation, Failure, Prediction, PriorFamily, Revision, Weigh};

/// The default changes nothing.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Adaptation {
    pub blind: Option<Blind>,
    pub prior: Revision,
    /// The share of each measurement's variance that is noise, and not the mesh's error; empty if that is not known.
    pub noise_shares: Vec<f64>,
    /// What the exact physics would add to each prediction; empty if that is not known.
    pub mesh_errors: Vec<f64>,
    /// The move of the mean from its ramps to jumps; empty if it has none.
    pub edge_shift: Vec<f64>,
}

/// What a target borrows of an adaptation, but for its data.
#[derive(Default)]
pub struct Adapted {
    priors: Option<Box<dyn PriorFamily>>,
    blind: Option<Blind>,
}

impl Adapted {
    pub fn new(priors: &dyn PriorFamily, Adaptation { blind, prior, .. }: &Adaptation) -> Self {
        Self { priors: (!prior.is_empty()).then(|| priors.revised(prior)), blind: blind.clone() }
    }

    pub fn target<'a>(&'a self, plain: &Target<'a>) -> Target<'a> {
        Target {
            priors: self.priors.as_deref().unwrap_or(plain.priors),
            blind: self.blind.as_ref(),
            ..*plain
        }
    }
}

/// The model, as the target's blind directions leave it.
impl<'a> Target<'a> {
    /// Predicts at one field, with the solver focused on it.
    pub fn linearise(&self, field: &[f64], accuracy: Accuracy) -> crate::inference::Result<Prediction<'a>> {
        self.solver.focus(field);
        let plain = self.model.linearise(field, accuracy)?;
        let Some(blind) = self.blind else { return Ok(plain) };
        let changes = blind.changes(&*plain.linearisation)?;
        Ok(blind.prediction(plain, changes, &self.data.values)?)
    }

    pub fn evaluate(
        &self,
        fields: &Mat,
        accuracy: Accuracy,
        weigh: Option<Weigh>,
    ) -> Result<Evaluation, Failure> {
        match self.blind {
            Some(blind) => blind.evaluate(self.model, fields, accuracy, weigh, &self.data.values),
            None => self.model.evaluate(fields, accuracy, weigh),
        }
    }

    pub fn predict(&self, fields: &Mat, accuracy: Accuracy) -> Result<Mat, Failure> {
        Ok(self.evaluate(fields, accuracy, None)?.values)
    }
}
