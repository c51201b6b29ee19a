//! Moves a fitted field from the ramps that it draws to the jumps that they stand for.
//!
//! A ramp conducts more along itself than a jump does, and less across. A fit makes up for that with the contrast, which for a
//! permeable inclusion comes out a third too low. So two steps alternate: the ramps are steepened, and the field moves back to
//! the fit's predictions under the linearised posterior.

use super::forward::{Accuracy, Edges, Failure};
use super::solver::Solver;
use crate::linalg::Mat;

/// Each round mends about a tenth of what the contrast still lacks.
const ROUNDS: usize = 12;
/// A sensor on a steepened ramp responds more than the fit's Jacobian says, so whole moves would swing to and fro.
const DAMPING: f64 = 0.6;
/// The rounds diverge if a move is this many times as long as the shortest before it.
const DIVERGENCE: f64 = 2.0;

/// The move from `centre`. Given some predictions, `drift` says how far their difference from the fit's would move the fit.
/// If the rounds diverge, or reach a contrast that the solver cannot take, they end at the field before that.
pub fn shift<E: From<Failure>>(
    edges: &dyn Edges,
    solver: &dyn Solver,
    centre: &[f64],
    accuracy: Accuracy,
    drift: impl Fn(Mat) -> Result<Mat, E>,
) -> Result<Mat, E> {
    let mut accepted = Mat::of(centre);
    let mut next = accepted.clone();
    let mut shortest = f64::INFINITY;
    for _ in 0..ROUNDS {
        let steepened = edges.steepened(next.values());
        // A resumed run does not repeat this solve, so it must leave no trace in the later ones.
        let hints = solver.hints();
        let predicted = edges.predict(&steepened, accuracy);
        solver.follow(&hints);
        let drift = match predicted {
            Err(failure) if failure.recoverable => break,
            predictions => drift(predictions?)?,
        };
        let length = drift.dots(&drift)[0].sqrt();
        if length > DIVERGENCE * shortest {
            break;
        }
        shortest = shortest.min(length);
        accepted = edges.restricted(&steepened);
        next = accepted.clone().plus(-DAMPING, &drift);
    }
    Ok(accepted.shifted(-1.0, centre))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Stateless;

    /// One unknown that predicts itself, and that steepening multiplies by a factor.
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

    fn moved(factor: f64, solves_up_to: f64) -> f64 {
        let drift = |predictions: Mat| Ok::<_, Failure>(predictions.shifted(-1.0, &[1.0]));
        let edges = Scaling { factor, solves_up_to };
        shift(&edges, &Stateless::default(), &[1.0], Accuracy::uniform(1e-6), drift).unwrap()[(0, 0)]
    }

    #[test]
    fn the_rounds_reach_their_fixed_point_and_stop_short_of_divergence_or_failure() {
        let fixed_point = 1.1 * DAMPING / (1.0 - 1.1 * (1.0 - DAMPING));
        assert!((moved(1.1, f64::INFINITY) - (fixed_point - 1.0)).abs() < 1e-4);
        assert_eq!(moved(10.0, f64::INFINITY), 9.0);
        assert_eq!(moved(1.1, 1.0), 0.0);
    }
}
