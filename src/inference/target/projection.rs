//! Holds the level of log k.

use super::Target;
use crate::linalg::{self, Mat};

/// The projection Π that takes the volume average out of a field, or the identity if the level is free.
#[derive(Clone, Copy)]
pub struct Projection<'a>(Option<(&'a [f64], f64)>);

impl<'a> Projection<'a> {
    pub fn of(target: &Target<'a>) -> Self {
        let volumes = &target.prior().volumes()[..target.unknowns().nodes];
        Self(target.holds_level().then(|| (volumes, volumes.iter().sum())))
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
