//! The safeguard of the outer loop: it damps the revisions between Gauss-Newton steps, so that they cannot cycle.
//!
//! A revision that takes back part of the one before has overshot, and Aitken's rule then gives the share of it that lands
//! on the fixed point.

use serde::{Deserialize, Serialize};

use crate::inference::target::hyperprior::{self, LONGEST_CHANGE};
use crate::inference::{Options, Target};
use crate::linalg::{self, Mat, difference, dot};
use crate::model::{Blind, Hyper};

/// The share for a revision that is `ratio` times the one before, of which `share` was taken.
fn aitken(options: &Options, share: f64, ratio: f64) -> f64 {
    let factor = if ratio.is_finite() { (1.0 - ratio).max(options.share_recovery.recip()) } else { 1.0 };
    (share / factor).clamp(options.least_share, 1.0)
}

/// The damping of the hyperparameters.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Relaxation {
    /// For each learned precision, the share of its last revision that was taken, and that revision.
    last: Vec<(f64, f64)>,
    /// The last move of the range, and the longest that it may still make, in steps of its grid.
    last_stride: i32,
    longest_stride: Option<i32>,
}

impl Relaxation {
    /// A move that turns back has bracketed the best range, and so halves the moves from then on.
    fn stride(&mut self, wanted: i32) -> i32 {
        if wanted * self.last_stride < 0 {
            self.longest_stride = Some(self.last_stride.abs() / 2);
        }
        self.last_stride = self.longest_stride.map_or(wanted, |most| wanted.clamp(-most, most));
        self.last_stride
    }

    /// Moves from one value towards another. When the range moves, the precisions go with it undamped.
    pub fn follow(&mut self, target: &Target, from: &Hyper, mut to: Hyper) -> Hyper {
        let wanted = to.shape().range - from.shape().range;
        if wanted != 0 {
            self.last.clear();
            let slope = (to.prior() / from.prior()).ln() / f64::from(wanted);
            return hyperprior::moved_range(target, &to, self.stride(wanted) - wanted, slope);
        }
        let precisions = hyperprior::learned(target);
        self.last.resize(precisions.len(), (1.0, 0.0));
        for (precision, (share, last)) in precisions.into_iter().zip(&mut self.last) {
            let change = to.logarithm(precision) - from.logarithm(precision);
            // A negligible revision cannot have caused the next one.
            let ratio = if last.abs() < target.options.settled_change { 0.0 } else { change / *last };
            *share = aitken(target.options, *share, ratio);
            *last = change;
            to.shift(precision, (*share * change).clamp(-LONGEST_CHANGE, LONGEST_CHANGE) - change);
        }
        to
    }
}

/// The curvature correction g, as the fit uses it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Correction {
    pub gradient: Vec<f64>,
    /// The share of the last revision that was taken.
    share: f64,
    /// That revision, and the field at which it was made; empty before the first on this mesh.
    last_change: Vec<f64>,
    last_field: Vec<f64>,
}

impl Correction {
    pub fn given(gradient: Vec<f64>) -> Self {
        Self { gradient, share: 1.0, last_change: Vec::new(), last_field: Vec::new() }
    }

    /// The root mean square distance of a field from where the correction was found, if it was.
    pub fn distance_from(&self, field: &[f64]) -> Option<f64> {
        let moved = difference(field, &self.last_field);
        (!moved.is_empty()).then(|| (dot(&moved, &moved) / moved.len() as f64).sqrt())
    }

    /// Moves towards the gradient that was found at a field. Revisions are compared along the field's own response.
    ///
    /// The share never grows back. The correction is bounded, so it changes steeply in some places and hardly in others. A
    /// share that grew where it is flat would throw the field across the steep place again.
    pub fn follow(&mut self, options: &Options, found: &[f64], field: &[f64]) {
        let change = difference(found, &self.gradient);
        let moved = difference(field, &self.last_field);
        let ratio = dot(&change, &moved) / dot(&self.last_change, &moved);
        self.share = aitken(options, self.share, ratio).min(self.share);
        linalg::add_scaled(&mut self.gradient, self.share, &change);
        self.last_change = change;
        self.last_field = field.to_vec();
    }
}

/// The damping of the field's own steps, where it has blind directions. Those follow the field, so each step has another objective.
/// Their errors do so erratically, beside a well or at a high contrast. Holding either would let the fit read the mesh's error.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Swings {
    last_step: Vec<f64>,
    last_share: Option<f64>,
    /// The errors at the fields where a step turned back. They go on counting as noise, so that the fit stops trading one for another.
    pub errors: Mat,
}

impl Swings {
    /// Notes one of a fit's first steps, which may turn back by themselves.
    pub fn note(&mut self, step: &[f64]) {
        self.last_step = step.to_vec();
    }

    /// The most that is taken of a later step.
    pub fn share(&mut self, options: &Options, blind: &Blind, step: &[f64]) -> f64 {
        let ratio = dot(step, &self.last_step) / dot(&self.last_step, &self.last_step);
        self.note(step);
        if ratio < -options.turning_share
            && self.errors.ncols() < options.most_turns * blind.directions.ncols()
        {
            // They end with those of the turns before.
            self.errors = blind.errors.clone();
        }
        let share = aitken(options, self.last_share.unwrap_or(1.0), ratio).max(options.least_step_share);
        *self.last_share.insert(share)
    }

    /// The line search has cut the step short. The next may then turn back although the objective has stayed.
    pub fn restart(&mut self) {
        self.last_step.clear();
        self.last_share = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_field_that_swings_comes_to_rest_and_keeps_the_errors_of_its_turns() {
        let mut swings = Swings::default();
        let mut field = [0.0];
        for _ in 0..8 {
            let errors =
                Mat::new(1, 1 + swings.errors.ncols(), [&field[..], swings.errors.values()].concat());
            let blind = Blind { directions: Mat::of([1.0]).into(), fits: errors.clone(), errors };
            // Whole steps would swing between 0 and 1 for ever.
            let step = 1.0 - 2.0 * field[0];
            field[0] += step * swings.share(&Options::DEFAULT, &blind, &[step]);
        }
        assert_eq!(field, [0.5]);
        assert_eq!(swings.errors.values(), [1.0]);
    }

    #[test]
    fn a_correction_that_overshoots_lands_on_its_fixed_point() {
        // The field follows the correction, and x ↦ 1 − 3·x alone would swing ever wider about 1/4.
        let mut correction = Correction::given(vec![0.0]);
        for _ in 0..2 {
            let field = correction.gradient.clone();
            correction.follow(&Options::DEFAULT, &[1.0 - 3.0 * field[0]], &field);
        }
        assert_eq!(correction.gradient, [0.25]);
    }

    #[test]
    fn a_correction_that_is_steep_at_its_fixed_point_and_flat_beside_it_comes_to_rest() {
        let mut correction = Correction::given(vec![2.0]);
        for round in 0..12 {
            let field = correction.gradient.clone();
            assert!(round < 8 || field[0].abs() < 0.005, "round {round}: {field:?}");
            correction.follow(&Options::DEFAULT, &[-(50.0 * field[0]).tanh()], &field);
        }
    }

    #[test]
    fn a_range_that_goes_back_and_forth_comes_to_rest() {
        let mut relaxation = Relaxation::default();
        assert_eq!([6, -6, -6, 6, -6, 6].map(|wanted| relaxation.stride(wanted)), [6, -3, -3, 1, 0, 0]);
    }
}
