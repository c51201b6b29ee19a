//! What a round revises beside the field and the outliers: the hyperparameters, the correction, the scales and the mesh's error.

use super::curvature;
use super::phase::{Outcome, Phase};
use super::scales::{self, Scales};
use super::state::State;
use crate::inference::linearised::Linearised;
use crate::inference::{Result, Target};
use crate::linalg::Mat;
use crate::model::{Accuracy, Errors, Precision};

impl State {
    pub(super) fn revise_hyperparameters(
        &mut self,
        target: &Target,
        posterior: &mut dyn Linearised,
    ) -> Result<()> {
        let estimate = &mut self.estimate;
        // A search for the range is costly, so it waits for the local scales.
        let is_due = self.phase == Phase::Range && self.scale_rounds == 0;
        let wanted = if is_due && target.priors.learns_range() && !self.holds_range {
            let (best, ridge) = posterior.best_range(estimate.effective_in_field)?;
            estimate.ridge = ridge;
            best
        } else {
            posterior.best_precisions()?
        };
        let hyper = self.relaxation.follow(target, &estimate.hyper, wanted);
        // One more search would only move the range within its own uncertainty.
        let stride = hyper.shape().range.abs_diff(estimate.hyper.shape().range);
        let has_range_settled = f64::from(stride) <= estimate.ridge.spread;
        posterior.move_to(&hyper)?;
        estimate.hyper = hyper;
        if has_range_settled {
            self.enter(Outcome::RangeSettled);
        }
        Ok(())
    }

    /// Once found, the correction is renewed in any phase, whenever the field has left the place where it was found. The
    /// volume is bounded and a constant push is not, so a stale one could drive the field and σ up without end.
    pub(super) fn revise_correction(
        &mut self,
        target: &Target,
        posterior: &dyn Linearised,
        centre: curvature::Centre,
    ) -> Result<()> {
        let estimate = &self.estimate;
        let is_due = match self.correction.distance_from(&estimate.mean) {
            Some(distance) => distance > target.options.correction_holds_within,
            None => self.phase == Phase::Centre,
        };
        // Along blind directions, where it matters most, the placement has decided already.
        if is_due && !target.places_blind() {
            let found = curvature::correction(target, centre, &estimate.hyper, posterior)?;
            self.correction.follow(target.options, &found, &estimate.mean);
        }
        Ok(())
    }

    pub(super) fn revise_scales(&mut self, target: &Target, posterior: &dyn Linearised) -> Result<()> {
        let Scales { values, precision_factor } = scales::revised(target, &self.estimate, posterior)?;
        self.estimate.adaptation.prior.scales = values;
        if target.priors.learns_precision() {
            self.wanted.shift(Precision::Prior, precision_factor.ln());
        }
        self.scale_rounds -= 1;
        Ok(())
    }

    /// Estimates the mesh's error if that is due, and returns the share of the measurements whose weight it has changed.
    pub(super) fn revise_mesh_error(&mut self, target: &Target, accuracy: Accuracy) -> Result<f64> {
        let Some(estimator) = target.mesh_error.filter(|_| self.mesh_error_rounds > 0) else {
            return Ok(0.0);
        };
        let data = target.data;
        let field = &self.estimate.mean[..];
        let own = target.model.predict(&Mat::of(field), accuracy)?;
        // The next step would do this. It frees the last field's factors for the second mesh.
        target.solver.focus(field);
        let Errors { values, variances } = estimator.at(field, own.values(), accuracy)?;
        self.estimate.adaptation.mesh_errors = values;
        let shares = data.noise_shares_beside(self.wanted.noise(), &variances);
        let changed = target.options.unsettled_share(&shares, &data.noise_shares);
        self.mesh_error_rounds = if changed > 0.0 { self.mesh_error_rounds - 1 } else { 0 };
        self.estimate.adaptation.noise_shares = shares;
        Ok(changed)
    }
}
