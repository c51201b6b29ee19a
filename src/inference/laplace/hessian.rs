//! The Gauss-Newton Hessian as an operator, and how accurately it needs the model.

use std::rc::Rc;

use crate::inference::{Estimate, Precisions, Result, Target};
use crate::linalg::{Batch, Lanes};
use crate::model::{Accuracy, Linearisation, Prediction};

/// From this many unknowns on, draws are so costly that there are fewer of them by default.
pub const LARGE_MESH: usize = 100_000;
/// The most rows and entries of a Jacobian that is formed.
const JACOBIAN_ROWS: usize = 1_200;
const JACOBIAN_ENTRIES: usize = 100_000_000;
/// The tolerance of an explicit Jacobian, and the loosest of a prediction.
pub const FINE_TOLERANCE: f64 = 1e-4;
/// Tolerances as shares of the data's relative noise, and the tightest of each.
const PREDICTION_SHARE: f64 = 2e-3;
const TIGHTEST_PREDICTION: f64 = 1e-10;
const PRODUCT_SHARE: f64 = 0.1;
const TIGHTEST_PRODUCT: f64 = 1e-9;
const LOOSEST_PRODUCT: f64 = 0.01;
/// The tolerance of Q within a product.
const PRIOR_TOLERANCE: f64 = 1e-3;

/// Whether the Jacobian is small enough to be formed.
pub fn is_low_rank(measurements: usize, dimension: usize) -> bool {
    measurements <= JACOBIAN_ROWS && measurements * dimension <= JACOBIAN_ENTRIES
}

pub fn has_few_data(target: &Target) -> bool {
    is_low_rank(target.data.fitted_rows().count(), target.dimension())
}

/// Predictions must resolve the line search's comparisons. An explicit Jacobian is cheap enough to be
/// accurate; a product with H needs only to keep its error below the noise.
pub fn accuracy(target: &Target, precisions: &Precisions) -> Accuracy {
    let noise = target.data.relative_noise(&precisions.noise);
    Accuracy {
        predictions: (PREDICTION_SHARE * noise).clamp(TIGHTEST_PREDICTION, FINE_TOLERANCE),
        derivatives: match has_few_data(target) {
            true => FINE_TOLERANCE,
            false => (PRODUCT_SHARE * noise).clamp(TIGHTEST_PRODUCT, LOOSEST_PRODUCT),
        },
    }
}

/// Predicts at an estimate's mean from a cold start, so that the result depends on the estimate alone.
pub fn linearise_at<'a>(target: &Target<'a>, estimate: &Estimate) -> Result<Prediction<'a>> {
    target.solver.forget_solutions();
    target.linearise(&estimate.mean, accuracy(target, &estimate.precisions))
}

pub struct Hessian<'a> {
    pub target: Target<'a>,
    pub jacobian: Rc<dyn Linearisation + 'a>,
    pub precisions: Precisions,
    /// The precision of each measurement.
    pub weights: Vec<f64>,
}

impl<'a> Hessian<'a> {
    pub fn new(target: &Target<'a>, jacobian: Rc<dyn Linearisation + 'a>, precisions: &Precisions) -> Self {
        Self {
            target: *target,
            jacobian,
            precisions: precisions.clone(),
            weights: target.row_precisions(&precisions.noise),
        }
    }

    /// H·x.
    pub fn apply(&self, x: &Batch) -> Result<Batch> {
        let weights = &self.weights;
        let changes = self.jacobian.push_forward(x)?;
        let mut product = self.jacobian.pull_back(&changes.map(|row, change| change * weights[row]))?;
        product.add_scaled(
            Lanes::splat(self.precisions.prior),
            &self.target.prior.apply_precision(x, PRIOR_TOLERANCE)?,
        );
        Ok(product)
    }
}
