//! Moves a fitted field from the ramps that it draws to the jumps that they stand for.
//!
//! A ramp conducts more along itself than a jump does, and less across. A fit makes up for that with the contrast, which for a
//! permeable inclusion comes out a third too low. So two steps alternate: the ramps are steepened, and the field moves back to
//! the fit's predictions under the linearised posterior. A steep but smooth change looks the same, and only the measurements can tell.

use super::blind::Blind;
use super::forward::{Accuracy, Edges, Failure, Prediction};
use super::solver::Solver;
use crate::linalg::{Mat, SolveError};

/// Each round mends about a tenth of what the contrast still lacks.
const ROUNDS: usize = 12;
/// A sensor on a steepened ramp responds more than the fit's Jacobian says, so whole moves would swing to and fro.
const DAMPING: f64 = 0.6;
/// The rounds diverge if a move is this many times as long as the shortest before it.
const DIVERGENCE: f64 = 2.0;

/// A fit, as far as its edges need it.
pub struct Fitted<'a> {
    pub centre: &'a [f64],
    /// At the centre, as the blind directions leave it.
    pub prediction: &'a Prediction<'a>,
    pub measured: &'a [f64],
    pub precisions: &'a [f64],
    pub blind: Option<&'a Blind>,
    pub solver: &'a dyn Solver,
    pub accuracy: Accuracy,
}

impl Fitted<'_> {
    /// How a steepened field changes the predictions.
    fn changes(&self, edges: &dyn Edges, steepened: &Mat) -> Result<Mat, Failure> {
        // A resumed run does not repeat this solve, so it must leave no trace in the later ones.
        let hints = self.solver.hints();
        let predicted = edges.predict(steepened, self.accuracy);
        self.solver.follow(&hints);
        let values =
            self.blind.iter().fold(predicted?, |plain, blind| blind.predictions(plain, self.measured));
        Ok(values.shifted(-1.0, &self.prediction.values))
    }

    /// Whether the misfit falls by some changes, once the field has moved back by `drift`. A sensor on a true ramp reads a value
    /// between its two sides, and one on a jump does not.
    fn fits_better(&self, changes: &Mat, drift: &Mat) -> Result<bool, Failure> {
        let misfit = |residuals: &Mat| residuals.dots(&residuals.clone().scaled_rows(self.precisions))[0];
        let before = Mat::of(self.measured).shifted(-1.0, &self.prediction.values);
        let after = self.prediction.linearisation.push_forward(drift)?.plus(-1.0, changes).plus(1.0, &before);
        Ok(misfit(&after) < misfit(&before))
    }

    /// The move from the centre, unless the measurements prefer the ramps. `gain` says how far the fit would move if they changed.
    /// If the rounds diverge, or reach a contrast that the solver cannot take, they end at the field before that.
    pub fn edge_shift<E: From<Failure> + From<SolveError>>(
        &self,
        edges: &dyn Edges,
        gain: impl Fn(&Mat) -> Result<Mat, E>,
    ) -> Result<Option<Mat>, E> {
        let mut accepted: Option<Mat> = None;
        let mut next = Mat::of(self.centre);
        let mut shortest = f64::INFINITY;
        for _ in 0..ROUNDS {
            let steepened = edges.steepened(next.values());
            let changes = match self.changes(edges, &steepened) {
                Err(failure) if failure.recoverable => break,
                changes => changes?,
            };
            let drift = gain(&changes)?;
            if accepted.is_none() && !self.fits_better(&changes, &drift)? {
                break;
            }
            // The prior's energy is a poor judge of the blind directions, and the placement has decided them.
            let drift = self.blind.iter().try_fold(drift, |drift, blind| blind.seen(drift))?;
            let length = drift.dots(&drift)[0].sqrt();
            if length > DIVERGENCE * shortest {
                break;
            }
            shortest = shortest.min(length);
            next = accepted.insert(edges.restricted(&steepened)).clone().plus(-DAMPING, &drift);
        }
        Ok(accepted.map(|field| field.shifted(-1.0, self.centre)))
    }
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use super::*;
    use crate::model::{Linearisation, Stateless};

    /// One unknown that predicts itself, and that steepening multiplies by a factor.
    #[derive(Clone, Copy)]
    struct Scaling {
        factor: f64,
        solves_up_to: f64,
    }

    impl Edges for Scaling {
        fn steepened(&self, unknowns: &[f64]) -> Mat {
            Mat::of(unknowns).scaled(self.factor)
        }

        fn predict(&self, steepened: &Mat, _: Accuracy) -> Result<Mat, Failure> {
            let failure = || Failure::explained("too high a contrast".into(), true);
            (steepened[(0, 0)] <= self.solves_up_to).then(|| steepened.clone()).ok_or_else(failure)
        }

        fn restricted(&self, steepened: &Mat) -> Mat {
            steepened.clone()
        }
    }

    impl Linearisation for Scaling {
        fn pull_back(&self, weights: &Mat) -> Result<Mat, Failure> {
            Ok(weights.clone())
        }

        fn push_forward(&self, directions: &Mat) -> Result<Mat, Failure> {
            Ok(directions.clone())
        }
    }

    const GAIN: f64 = 0.9;

    /// From a centre of one.
    fn moved(factor: f64, solves_up_to: f64, measured: f64) -> Option<f64> {
        let edges = Scaling { factor, solves_up_to };
        let fit = Fitted {
            centre: &[1.0],
            prediction: &Prediction { values: vec![1.0], linearisation: Rc::new(edges) },
            measured: &[measured],
            precisions: &[1.0],
            blind: None,
            solver: &Stateless::default(),
            accuracy: Accuracy::uniform(1e-6),
        };
        let gain = |changes: &Mat| Ok::<_, Box<dyn std::error::Error>>(changes.clone().scaled(GAIN));
        fit.edge_shift(&edges, gain).unwrap().map(|shift| shift[(0, 0)])
    }

    #[test]
    fn the_rounds_reach_their_fixed_point_and_stop_short_of_divergence_or_failure() {
        let factor = 1.05;
        let share = DAMPING * GAIN;
        // On the way to the fixed point, the moves become this many times as long as the first.
        let growth = 1.0 / (1.0 - factor * (1.0 - share));
        assert!(growth < DIVERGENCE);
        let fixed_point = factor * share * growth;
        assert!((moved(factor, f64::INFINITY, 2.0).unwrap() - (fixed_point - 1.0)).abs() < 1e-4);
        assert_eq!(moved(10.0, f64::INFINITY, 2.0), Some(9.0));
        assert_eq!(moved(1.1, 1.0, 2.0), None);
    }

    #[test]
    fn measurements_that_lie_nearer_the_ramp_keep_it() {
        // After the move back, steepening leaves a prediction of 1.01.
        assert_eq!(moved(1.1, f64::INFINITY, 1.004), None);
        assert!(moved(1.1, f64::INFINITY, 1.006).is_some());
    }
}
