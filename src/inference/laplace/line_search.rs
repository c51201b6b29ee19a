//! How far to go along a Gauss-Newton step.

use crate::inference::density::{Density, Point, Scales};
use crate::inference::{Hyper, Result, Target};
use crate::linalg::{self, Batch};
use crate::model::Accuracy;

/// The tolerance of Q within the objective.
pub const PRIOR_TOLERANCE: f64 = 1e-6;
/// No step changes log k at any node by more than this, since the linearisation would not hold.
const LONGEST_STEP: f64 = 3.0;
const TRIALS: usize = 8;
/// A step is accepted once the objective falls by this share of what its slope promised.
const FAIR_SHARE: f64 = 0.3;
/// The bounds on the factor that shortens a step, and that factor after a failed prediction.
const STRONGEST_CUT: f64 = 0.1;
const WEAKEST_CUT: f64 = 0.7;
const CUT_AFTER_FAILURE: f64 = 0.25;

/// A Gauss-Newton step on minus the log-density plus a tilt.
pub struct Line<'a> {
    pub hyper: Hyper,
    pub density: Density<'a>,
    /// Where it starts.
    pub here: Point,
    pub step: Vec<f64>,
    /// How fast the objective falls along the step: about stepᵀ·H·step.
    pub decrement: f64,
}

impl Line<'_> {
    /// Backtracks to the minimum of a parabola. Returns the best field that it met, or `None` if none beats the start.
    pub fn search(
        &self,
        target: &Target,
        from: &[f64],
        tilt: &[f64],
        accuracy: Accuracy,
    ) -> Result<Option<(Vec<f64>, Point)>> {
        let Self { hyper, density, here, step, decrement } = self;
        let tilt_slope = linalg::dot(tilt, step);
        let objective = |point: &Point, length: f64| {
            length * tilt_slope - point.log_density(target, &Scales::from(hyper))[0]
        };
        let start = objective(here, 0.0);
        let mut best = None;
        let mut lowest = start;
        let mut length = (LONGEST_STEP / linalg::range(step.iter().map(|change| change.abs())).1).min(1.0);
        for _ in 0..TRIALS {
            let field: Vec<f64> =
                from.iter().zip(step).map(|(value, change)| value + length * change).collect();
            let fields = Batch::from_columns(&[&field]);
            let predictions = match target.model.predict(&fields, accuracy) {
                Ok(prediction) => prediction.values,
                Err(failure) if failure.recoverable => {
                    length *= CUT_AFTER_FAILURE;
                    continue;
                }
                Err(failure) => return Err(failure.into()),
            };
            let point = Point::new(target, density, &fields, &predictions, PRIOR_TOLERANCE)?;
            let reached = objective(&point, length);
            if reached < lowest {
                lowest = reached;
                best = Some((field, point));
            }
            let share = (start - reached) / (length * decrement);
            let has_passed_the_best = best.is_some() && reached > lowest;
            if share > FAIR_SHARE || *decrement == 0.0 || has_passed_the_best {
                break;
            }
            length *= if share.is_finite() {
                (0.5 / (1.0 - share)).clamp(STRONGEST_CUT, WEAKEST_CUT)
            } else {
                STRONGEST_CUT
            };
        }
        Ok(best)
    }
}
