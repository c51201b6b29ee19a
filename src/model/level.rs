//! The field's overall level, and how it is held.

use super::hyper::Shape;
use super::prior::PriorFamily;
use crate::linalg::{self, Mat};

/// What is known of the field's overall level.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Level {
    /// The prior mean is exact, and the level varies about it as the prior's covariance has it.
    Prior,
    /// The prior mean is known only up to a constant, which is learned.
    Learned,
    /// The field's volume average is held at the prior mean's.
    Held,
}

impl Level {
    /// Which of [`PriorFamily::terms`] are learned.
    pub fn learned_terms(self, priors: &dyn PriorFamily) -> std::ops::Range<usize> {
        usize::from(self != Self::Learned)..priors.terms().ncols()
    }
}

/// The projection Π that takes the volume average out of a field, or the identity if the level is free.
#[derive(Clone, Copy)]
pub struct Projection<'a>(Option<(&'a [f64], f64)>);

impl<'a> Projection<'a> {
    pub fn new(priors: &'a dyn PriorFamily, level: Level) -> Self {
        let volumes = &priors.member(Shape::default()).volumes()[..priors.unknowns().nodes];
        Self((level == Level::Held).then(|| (volumes, volumes.iter().sum())))
    }

    /// Π·x.
    pub fn apply(self, x: Mat) -> Mat {
        let Some((volumes, total)) = self.0 else { return x };
        let integrals = x.weighted_sums(volumes);
        x.map(|i, j, value| if i < volumes.len() { value - integrals[j] / total } else { value })
    }

    /// Πᵀ·x.
    pub fn transposed(self, x: Mat) -> Mat {
        let Some((volumes, total)) = self.0 else { return x };
        let densities: Vec<f64> =
            x.columns().map(|column| column[..volumes.len()].iter().sum::<f64>() / total).collect();
        x.map(|i, j, value| volumes.get(i).map_or(value, |volume| value - densities[j] * volume))
    }

    /// Shifts a field to the level of a reference.
    pub fn align(self, field: &mut [f64], reference: &[f64]) {
        if let Some((volumes, total)) = self.0 {
            let shift = (linalg::dot(volumes, reference) - linalg::dot(volumes, field)) / total;
            field[..volumes.len()].iter_mut().for_each(|value| *value += shift);
        }
    }
}
