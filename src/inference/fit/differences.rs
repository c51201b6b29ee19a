//! The second derivative of a model that has none of its own, by central differences.

use crate::inference::Target;
use crate::linalg::{self, Mat};
use crate::model::{Accuracy, Curvature, Evaluation, Failure, Weigh};

pub struct Differences<'d> {
    pub target: &'d Target<'d>,
    pub centre: &'d [f64],
    /// The predictions there.
    pub values: &'d [f64],
    pub accuracy: Accuracy,
}

/// The model on both sides of a centre.
struct Sides {
    above: Evaluation,
    below: Evaluation,
    /// Each step over its direction.
    lengths: Vec<f64>,
}

impl Differences<'_> {
    /// No term may be left out of a sum, which would bias it. So this fails if the model does even close to the centre.
    fn sides(
        &self,
        directions: &Mat,
        lengths: &[f64],
        accuracy: Accuracy,
        weigh: Option<Weigh>,
    ) -> Result<Sides, Failure> {
        let Self { target, centre, .. } = self;
        let attempt = |share: f64| -> Result<Sides, Failure> {
            let lengths: Vec<f64> = lengths.iter().map(|length| share * length).collect();
            let side = |sign: f64| {
                let fields =
                    directions.clone().map(|i, j, direction| centre[i] + sign * lengths[j] * direction);
                target.evaluate(&fields, accuracy, weigh)
            };
            Ok(Sides { above: side(1.0)?, below: side(-1.0)?, lengths })
        };
        let retreat = |last: Result<Sides, Failure>, share: f64| match last {
            Err(failure) if failure.recoverable => attempt(share),
            last => last,
        };
        target.options.retreats.into_iter().fold(attempt(1.0), retreat)
    }
}

impl Curvature for Differences<'_> {
    fn of_predictions(&self, directions: &Mat) -> Result<Vec<f64>, Failure> {
        let length = |direction: &[f64]| (self.target.options.bias_reach / linalg::peak(direction)).min(1.0);
        let lengths: Vec<f64> = directions.columns().map(length).collect();
        // A checkpoint may fall between two calls, and holds no solutions.
        self.target.solver.forget_solutions();
        let Sides { above, below, lengths } = self.sides(directions, &lengths, self.accuracy, None)?;
        let bends = above.values.plus(1.0, &below.values).shifted(-2.0, self.values);
        Ok(bends.map(|_, j, bend| bend / lengths[j].powi(2)).row_sums())
    }

    fn of_gradients(&self, directions: &Mat, weights: &Mat) -> Result<Vec<f64>, Failure> {
        let length = |direction: &[f64]| {
            Some(self.target.options.probe_reach / linalg::peak(direction))
                .filter(|length| length.is_finite())
        };
        let lengths: Vec<f64> =
            directions.columns().map(|direction| length(direction).unwrap_or(1.0)).collect();
        let weigh = |index: usize, _: &[f64]| weights.column(index).to_vec();
        let accuracy = Accuracy::uniform(self.accuracy.predictions);
        let Sides { above, below, lengths } = self.sides(directions, &lengths, accuracy, Some(&weigh))?;
        Ok(above
            .gradients
            .map(|i, j, above| (above - below.gradients[(i, j)]) / (2.0 * lengths[j]))
            .row_sums())
    }
}
