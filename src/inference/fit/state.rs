//! All that a fit carries from one step to the next, and from one mesh to the next.

use serde::{Deserialize, Serialize};

use super::outliers::Screen;
use super::phase::{Outcome, Phase};
use super::relaxation::{Correction, Relaxation, Swings};
use crate::inference::linearised::LastRows;
use crate::inference::posterior::Ridge;
use crate::inference::target::adaptation::Adaptation;
use crate::inference::target::hyperprior::{self, RANGE_SPREAD};
use crate::inference::{Estimate, Stop, Target};
use crate::linalg;
use crate::model::Hyper;

#[derive(Clone, Serialize, Deserialize)]
pub struct State {
    /// With the hyperparameters of the last step.
    pub estimate: Estimate,
    /// Where the evidence after that step would have them.
    pub(super) wanted: Hyper,
    pub(super) phase: Phase,
    /// On this mesh, and in the present round.
    pub(super) steps: usize,
    pub(super) inner_steps: usize,
    /// Whether a line search has failed, so that all solves are now precise.
    pub(super) is_precise: bool,
    /// Whether the range stays as a coarser mesh has found it.
    pub(super) holds_range: bool,
    /// The revisions that the local scales and the mesh's error may still have.
    pub(super) scale_rounds: usize,
    pub(super) mesh_error_rounds: usize,
    pub(super) relaxation: Relaxation,
    pub(super) correction: Correction,
    pub(super) swings: Swings,
    pub(super) screen: Screen,
    pub(super) last_rows: LastRows,
}

impl State {
    /// To go on from an estimate after some steps.
    pub fn new(estimate: Estimate, steps: usize) -> Self {
        Self {
            wanted: estimate.hyper.clone(),
            phase: Phase::Descent,
            steps,
            inner_steps: 0,
            is_precise: false,
            holds_range: false,
            scale_rounds: 0,
            mesh_error_rounds: 0,
            relaxation: Relaxation::default(),
            correction: Correction::given(vec![0.0; estimate.mean.len()]),
            swings: Swings::default(),
            screen: Screen::default(),
            last_rows: LastRows::default(),
            estimate,
        }
    }

    /// At a field and its noise, with the prior's hyperparameters in the middle of their range.
    pub fn at(target: &Target, mean: Vec<f64>, noise: &[f64]) -> Self {
        let spread = if target.priors.learns_range() { RANGE_SPREAD } else { 0.0 };
        let ridge = Ridge { spread, slope: 0.0 };
        Self::new(Estimate { ridge, ..Estimate::start(mean, hyperprior::middle(target, noise)) }, 0)
            .new_to(target)
    }

    pub(super) fn enter(&mut self, outcome: Outcome) {
        self.phase = self.phase.after(outcome);
        if let Phase::Ended(stop) = self.phase {
            self.estimate.stop = stop;
        }
    }

    /// With all that a mesh has yet to learn.
    pub(in crate::inference) fn new_to(self, target: &Target) -> Self {
        let options = target.options;
        let learns_scales = target.priors.is_adaptive() && !self.holds_range;
        Self {
            scale_rounds: if learns_scales { options.scale_rounds } else { 0 },
            mesh_error_rounds: options.mesh_error_rounds,
            ..self
        }
    }

    /// With a curvature correction that was found elsewhere, and serves until the fit finds its own.
    pub fn corrected_by(self, gradient: Vec<f64>) -> Self {
        Self { correction: Correction::given(gradient), ..self }
    }

    /// The start on a finer mesh. The correction is a load, so it is interpolated as a density.
    pub(in crate::inference) fn carried(
        self,
        coarse: &Target,
        fine: &Target,
        prolong: &dyn Fn(&[f64]) -> Vec<f64>,
    ) -> Self {
        let mut mean = prolong(&linalg::difference(&self.estimate.mean, coarse.prior().mean()));
        linalg::add_scaled(&mut mean, 1.0, fine.prior().mean());
        fine.projection().align(&mut mean, fine.prior().mean());
        let by_volumes = |target: &Target, values: &[f64], power: i32| -> Vec<f64> {
            let scaled = |(value, &volume): (&f64, &f64)| {
                if volume == 0.0 { *value } else { value * volume.powi(power) }
            };
            values.iter().zip(target.prior().volumes()).map(scaled).collect()
        };
        let gradient = by_volumes(fine, &prolong(&by_volumes(coarse, &self.correction.gradient, -1)), 1);
        let mut adaptation = Adaptation::default();
        let logarithms: Vec<f64> =
            self.estimate.adaptation.prior.scales.iter().map(|scale| scale.ln()).collect();
        if !logarithms.is_empty() {
            let finer = prolong(&coarse.unknowns().with_guesses(&logarithms));
            adaptation.prior.scales = finer[..fine.unknowns().nodes].iter().map(|x| x.exp()).collect();
        }
        let estimate = Estimate { mean, adaptation, stop: Stop::Limit, ..self.estimate };
        let holds_range = fine.dimension() > fine.options.range_search_limit;
        Self {
            wanted: self.wanted,
            phase: Phase::Arrival,
            holds_range,
            ..Self::new(estimate, 0).corrected_by(gradient)
        }
        .new_to(fine)
    }
}
