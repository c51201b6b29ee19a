//! Places the mean along directions that the data cannot see.
//!
//! Such directions V(x) depend on the field itself: velocities are blind to any function of the pressure. The
//! mode is where V(x)ᵀ·Q·(x − μ₀) = 0, and is biased, because V(x) carries the field's own detail, which
//! a move along it can cancel. The same condition with the directions V₀ of the prior mean holds on average for
//! any field from the prior. So V₀ serves as an instrument, and the mean is moved along V(x) to meet it.

use faer::Mat;

use super::hessian::FINE_TOLERANCE;
use super::line_search::PRIOR_TOLERANCE;
use crate::inference::level::Projection;
use crate::inference::{Result, Target};
use crate::linalg::{Batch, Lanes, dense};
use crate::model::{Accuracy, Linearisation};

/// V₀ᵀ·Q·V(x) must be at least this share of V₀ᵀ·Q·V₀. A weaker instrument would magnify its own error.
const LEAST_STRENGTH: f64 = 0.3;

/// The smoothest blind directions of the prior mean.
pub(super) struct Anchor {
    /// Q·V₀ and V₀ᵀ·Q·V₀.
    pulls: Batch,
    energies: Mat<f64>,
}

/// The projection along V(x) onto the fields that meet the condition.
pub(super) struct Slide<'a> {
    anchor: &'a Anchor,
    directions: Batch,
    /// (V₀ᵀ·Q·V(x))⁻¹, for the directions in use.
    inverse: Mat<f64>,
}

fn directions(target: &Target, jacobian: &dyn Linearisation) -> Option<Batch> {
    let columns = jacobian.structure()?.blind_directions(Batch::MAX_WIDTH);
    (!columns.is_empty()).then(|| Projection::of(target).apply(Batch::from_columns(&columns)))
}

/// aᵀ·b.
fn gram(a: &Batch, b: &Batch) -> Mat<f64> {
    let rows: Vec<Lanes> = (0..a.width()).map(|i| b.sum(|node, value| value * a.values[node][i])).collect();
    Mat::from_fn(a.width(), b.width(), |i, j| rows[i][j])
}

impl Anchor {
    /// `None` unless the model is blind.
    pub fn new(target: &Target) -> Result<Option<Self>> {
        if !target.model.is_blind() {
            return Ok(None);
        }
        let prediction = target.linearise(target.prior.mean(), Accuracy::uniform(FINE_TOLERANCE))?;
        let Some(directions) = directions(target, &*prediction.linearisation) else { return Ok(None) };
        // Their kinks would outweigh their shape in Q's norm, and the condition could be met by kinks alone.
        let directions = target.prior.smooth(directions);
        let pulls = target.prior.apply_precision(&directions, PRIOR_TOLERANCE)?;
        Ok(Some(Self { energies: gram(&pulls, &directions), pulls }))
    }

    /// The projection at a field, for as many directions as are strong there.
    pub fn slide(&self, target: &Target, jacobian: &dyn Linearisation) -> Option<Slide<'_>> {
        let directions = directions(target, jacobian)?;
        let products = gram(&self.pulls, &directions);
        let is_strong = |&count: &usize| {
            let margin =
                Mat::from_fn(count, count, |i, j| products[(i, j)] - LEAST_STRENGTH * self.energies[(i, j)]);
            dense::inverse(margin.as_ref()).is_ok()
        };
        let count = (1..=products.nrows().min(products.ncols())).rev().find(is_strong)?;
        let products = products.get(..count, ..count);
        let normal = dense::inverse(dense::product(products.transpose(), products).as_ref()).ok()?;
        Some(Slide {
            anchor: self,
            directions,
            inverse: dense::product(normal.as_ref(), products.transpose()),
        })
    }
}

impl Slide<'_> {
    /// What to add to a deviation from the prior mean, or to a step, so that it meets the condition.
    pub fn shift(&self, deviation: &[f64]) -> Vec<f64> {
        let excess = self.anchor.pulls.sum(|node, pull| pull * deviation[node]);
        let count = self.inverse.nrows();
        let along = |i: usize| (0..count).map(|j| self.inverse[(i, j)] * excess[j]).sum::<f64>();
        let factors = Lanes::from_fn(|i| if i < count { -along(i) } else { 0.0 });
        self.directions.values.iter().map(|&direction| (direction * factors).total()).collect()
    }
}
