//! Checks a model's derivatives against central differences of its predictions.

use super::normals;
use crate::linalg::{Mat, relative_distance};
use crate::model::Accuracy;
use crate::problem::Problem;

const TOLERANCE: f64 = 1e-6;

/// Central differences of one problem's model.
pub struct Differences<'a> {
    pub problem: &'a Problem<'a>,
    pub accuracy: Accuracy,
    /// It balances the model's rounding against its curvature.
    pub step: f64,
}

impl Differences<'_> {
    /// At each field along its own direction.
    pub fn along(&self, x: &Mat, directions: &Mat) -> Mat {
        let predict =
            |step: f64| self.problem.model.predict(&(x + directions * step), self.accuracy).unwrap();
        (predict(self.step) - predict(-self.step)) * (0.5 / self.step)
    }

    /// Asserts that they match the gradients at some fields, and J and Jᵀ at the first of them.
    pub fn assert_matched(&self, seed: u64, x: &Mat) {
        let model = &self.problem.model;
        let directions = normals(seed + 1, x.nrows(), x.ncols()) * 0.4;
        let weights = normals(seed + 2, self.problem.data.values.len(), x.ncols());
        let assert_same = |found: &[f64], expected: &[f64]| {
            let distance = relative_distance(found, expected);
            assert!(distance < TOLERANCE, "{distance}");
        };
        let weigh = |index: usize, _: &[f64]| weights.column(index).to_vec();
        let gradients = model.evaluate(x, self.accuracy, Some(&weigh)).unwrap().gradients;
        assert_same(&gradients.dots(&directions), &weights.dots(&self.along(x, &directions)));

        // Later predictions must leave a linearisation as it is.
        let jacobian = model.linearise(x.column(0), self.accuracy).unwrap().linearisation;
        let expected = self.along(&x.select_columns(&vec![0; x.ncols()]), &directions);
        for (found, expected) in jacobian.push_forward(&directions).unwrap().columns().zip(expected.columns())
        {
            assert_same(found, expected);
        }
        assert_same(&jacobian.pull_back(&weights).unwrap().dots(&directions), &weights.dots(&expected));
    }
}
