//! The level of the field: whether the data determine it, where it lies, and how to hold it.

use super::{Likelihood, Result};
use crate::linalg::{self, Batch, Lanes};
use crate::model::{Accuracy, Model};

/// Whether adding one to the field changes the fitted predictions by more than the solver's error. It is
/// tried at `field` and far below, since a prior mean that is much too high hides what sources do to pressures.
pub fn is_identified(model: &mut dyn Model, likelihood: &Likelihood, field: &[f64]) -> Result<bool> {
    model.set_accuracy(Accuracy::uniform(1e-4));
    model.focus(field);
    let shifts = Lanes([0.0, 1.0, -30.0, -29.0]);
    let predictions =
        model.predict(&Batch::from_rows(field.len(), 4, |i| Lanes::splat(field[i]) + shifts))?.values;
    let (counts, sums) = (likelihood.counts(), likelihood.by_group(|row| predictions[row]));
    let squared = |value: Lanes| value * value;
    let spreads = likelihood.by_group(|row| {
        let group = likelihood.group_of[row];
        squared(predictions[row] - sums[group] * counts[group].recip()) + squared(predictions[row]) * 1e-12
    });
    let changes = likelihood
        .by_group(|row| squared(Lanes::from_fn(|lane| predictions[row][lane] - predictions[row][lane ^ 1])));
    Ok(changes.iter().zip(spreads).any(|(change, spread)| change.over(spread).largest() > 1e-6))
}

/// The constant field that explains the data best, between e⁻⁶⁰ and e³⁰ so that any units will do.
pub fn best_constant(model: &mut dyn Model, likelihood: &Likelihood, dimension: usize) -> Result<f64> {
    model.set_accuracy(Accuracy::uniform(1e-6));
    let mut best_of = |levels: Vec<f64>| -> Result<f64> {
        let mut scores = Vec::new();
        for levels in levels.chunks(Batch::MAX_WIDTH) {
            let constants = Lanes::from_fn(|lane| levels[lane % levels.len()]);
            let predictions = model.predict(&Batch::from_rows(dimension, levels.len(), |_| constants))?;
            // Every group counts by the logarithm of its misfit: a constant field fits none to its noise.
            let misfits = likelihood.misfits(&likelihood.residuals(&predictions));
            let terms = misfits.iter().zip(likelihood.counts());
            let score: Lanes = terms
                .map(|(misfit, count)| misfit.map(|misfit| (misfit + f64::MIN_POSITIVE).ln()) * count)
                .sum();
            scores.extend(score.0.into_iter().zip(levels.iter().copied()));
        }
        Ok(scores.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)).map_or(0.0, |best| best.1))
    };
    let mut spacing = 2.0;
    let mut best = best_of((-30..=15).map(|step| f64::from(step) * spacing).collect())?;
    while spacing > 1e-5 {
        spacing /= 4.0;
        best = best_of((-3..=4).map(|step| best + f64::from(step) * spacing).collect())?;
    }
    Ok(best)
}

/// The projection Π that takes the volume average out of a field, or the identity if the level is free.
#[derive(Clone, Copy)]
pub struct Projection<'a>(Option<(&'a [f64], f64)>);

impl<'a> Projection<'a> {
    pub fn of(target: &super::Target<'a>) -> Self {
        let volumes = target.prior.volumes();
        Self(target.hold_level.then(|| (volumes, volumes.iter().sum())))
    }

    /// Π·x.
    pub fn apply(self, mut x: Batch) -> Batch {
        if let Some((volumes, total)) = self.0 {
            let average = x.sum(|i, value| value * volumes[i]) * total.recip();
            x.update(|_, value| value - average);
        }
        x
    }

    /// Πᵀ·x.
    pub fn transposed(self, mut x: Batch) -> Batch {
        if let Some((volumes, total)) = self.0 {
            let density = x.sum(|_, value| value) * total.recip();
            x.update(|i, value| value - density * volumes[i]);
        }
        x
    }

    /// Shifts a field to the level of a reference.
    pub fn align(self, field: &mut [f64], reference: &[f64]) {
        if let Some((volumes, total)) = self.0 {
            let shift = (linalg::dot(volumes, reference) - linalg::dot(volumes, field)) / total;
            field.iter_mut().for_each(|value| *value += shift);
        }
    }
}
