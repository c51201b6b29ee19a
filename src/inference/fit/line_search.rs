//! How far to go along a Gauss-Newton step, and how to bend it.
//!
//! Precise data confine the field to a curved valley, which a straight step soon leaves. The first trial that falls
//! short shows by how much its predictions have strayed from the linear ones. The field that explains this bends the
//! line into a parabola that follows the valley (Transtrum and Sethna, 2012, arXiv:1201.5885).

use crate::inference::linearised::{Linearised, Need, Step};
use crate::inference::target::Point;
use crate::inference::{InferenceError, Result, Target};
use crate::linalg::{self, Mat, peak};
use crate::model::{Accuracy, Hyper, Linearisation};

/// A Gauss-Newton step on minus the log-density plus the correction's linear term.
pub struct Line<'a> {
    pub target: &'a Target<'a>,
    pub hyper: &'a Hyper,
    pub posterior: &'a dyn Linearised,
    pub jacobian: &'a dyn Linearisation,
    pub centre: &'a [f64],
    pub correction: &'a [f64],
    pub step: &'a Step,
}

/// The best field that a search has met.
pub struct Reached {
    pub field: Vec<f64>,
    pub point: Point,
    /// As a share of the step; zero if no field has beaten the start.
    pub length: f64,
}

impl Line<'_> {
    /// The coefficient of the squared length that keeps the predictions linear, given by how much a trial has changed the residuals.
    fn bend(&self, length: f64, changes: Vec<f64>) -> Result<Vec<f64>> {
        let slopes = self.jacobian.push_forward(&Mat::of(&self.step.direction[..]))?;
        let strayed = Mat::of(changes).plus(length, &slopes).scaled(length.powi(-2));
        Ok(self.posterior.gain(&strayed, Need::Rough)?.into_values())
    }

    /// The point at a field and the objective there, unless the model cannot solve for it.
    fn trial(&self, field: &[f64], accuracy: Accuracy) -> Result<Option<(Point, f64)>> {
        let point = match Point::predicted(self.target, self.hyper, field, accuracy) {
            Err(InferenceError::Model(failure)) if failure.recoverable => return Ok(None),
            outcome => outcome?,
        };
        let objective =
            linalg::dot(self.correction, &linalg::difference(field, self.centre)) - point.log_density;
        Ok(objective.is_finite().then_some((point, objective)))
    }

    /// Backtracks to the minimum of a parabola, from some share of the step.
    pub fn search(&self, start: Point, longest: f64, accuracy: Accuracy) -> Result<Reached> {
        let options = self.target.options;
        let Step { direction, decrement, .. } = self.step;
        let first = -start.log_density;
        let first_residuals = start.residuals.clone();
        let mut best = Reached { field: self.centre.to_vec(), point: start, length: 0.0 };
        let mut lowest = first;
        let mut bend: Option<Vec<f64>> = None;
        // The last trial on the present curve.
        let mut previous = f64::INFINITY;
        let mut length = (options.longest_step / peak(direction)).min(longest);
        for _ in 0..options.trials {
            let mut field = self.centre.to_vec();
            linalg::add_scaled(&mut field, length, direction);
            bend.iter().for_each(|bend| linalg::add_scaled(&mut field, length * length, bend));
            let Some((point, objective)) = self.trial(&field, accuracy)? else {
                length *= options.cuts.start();
                continue;
            };
            let share = (first - objective) / (length * decrement);
            let is_done =
                share > options.fair_share || *decrement == 0.0 || objective > previous && best.length > 0.0;
            let changes = linalg::difference(&point.residuals, &first_residuals);
            if objective < lowest {
                lowest = objective;
                best = Reached { field, point, length };
            }
            if is_done {
                break;
            } else if bend.is_none() {
                let found = bend.insert(self.bend(length, changes)?);
                length = length.min(options.largest_bend * peak(direction) / peak(found));
            } else {
                previous = objective;
                length *= (0.5 / (1.0 - share)).clamp(*options.cuts.start(), *options.cuts.end());
            }
        }
        Ok(best)
    }
}
