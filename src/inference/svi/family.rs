//! What a variational family offers: a Gaussian x = μ + T·r, for standard normal r.

use super::factor::{Factor, Outer};
use super::optimizer::Step;
use crate::model::Projection;

use crate::inference::{Covariance, Result, Target};
use crate::linalg::random::Stream;
use crate::linalg::triangular::Lower;
use crate::linalg::{Batch, Mat};

/// A batch of samples with what is known about them.
pub struct Draw {
    /// r.
    pub noise: Batch,
    /// x − μ.
    pub deviations: Batch,
    /// ∇log p(x, y).
    pub log_joint_gradient: Batch,
}
crate::ranks::parcel!(Draw { noise, deviations, log_joint_gradient });

/// An estimate of the ELBO's gradient.
pub struct Gradient {
    pub mean: Vec<f64>,
    /// The gradient by the factor's entries, as a sum of outer products that is never formed.
    pub factor: Vec<Outer>,
}

impl Gradient {
    pub fn is_finite(&self) -> bool {
        self.mean.iter().all(|&g| (g as f32).is_finite()) && self.factor.iter().all(Outer::is_finite)
    }
}

pub trait Family {
    /// T·r.
    fn colour(&self, noise: &Batch) -> Batch;

    /// Tᵀ·g.
    fn colour_transposed(&self, gradients: &Batch) -> Batch;

    /// log det T.
    fn entropy(&self) -> f64;

    /// If `natural`, the mean's gradient is multiplied by its inverse Fisher information, T·Tᵀ.
    fn elbo_gradient(&self, draws: Vec<Draw>, natural: bool) -> Gradient;

    /// The factor whose marginal variances the Fisher information needs, if it needs any.
    fn inverted_for_fisher(&self) -> Option<&Lower> {
        None
    }

    /// Steps the factor; if `natural`, with its gradient divided by the diagonal of its Fisher information.
    fn ascend(&mut self, gradient: &Gradient, step: Step, natural: bool);

    /// Multiplies T by a number.
    fn widen(&mut self, factor: f64);

    fn factor(&self) -> Option<&Factor>;

    fn factor_mut(&mut self) -> Option<&mut Factor>;

    /// The part of each marginal variance that is known without sampling.
    fn known_variances(&self) -> Vec<f64>;

    /// The part of the deviations T·r that carries the rest of the variances, if there is any.
    fn unknown_part(&self, _noise: &Batch, _deviations: &Batch, _known: &[f64]) -> Option<Batch> {
        None
    }

    fn samples_needed(&self, batch: usize) -> usize {
        batch
    }
}

/// A family's covariance, without the level if that is held.
pub struct Spread<'a> {
    family: &'a dyn Family,
    projection: Projection<'a>,
    dimension: usize,
}

impl<'a> Spread<'a> {
    pub fn new(target: &Target<'a>, family: &'a dyn Family) -> Self {
        Self { family, projection: target.projection(), dimension: target.dimension() }
    }
}

impl Covariance for Spread<'_> {
    fn draw(&self, stream: Stream, samples: std::ops::Range<usize>) -> Result<Mat> {
        let noise = stream.normals(self.dimension, samples);
        noise
            .map_in_turn(self.dimension, |noise| Ok(self.family.colour(noise)))
            .map(|draws| self.projection.apply(draws))
    }

    fn apply(&self, x: &Mat) -> Result<Mat> {
        let product = |x: &Batch| Ok(self.family.colour(&self.family.colour_transposed(x)));
        self.projection
            .transposed(x.clone())
            .map_in_turn(self.dimension, product)
            .map(|image| self.projection.apply(image))
    }
}

/// The mean of all vectors in some batches, as a batch of one.
pub(super) fn average<'a>(batches: impl Iterator<Item = &'a Batch>) -> Batch {
    let batches: Vec<_> = batches.map(|batch| (batch, batch.mask())).collect();
    let share = 1.0 / batches.iter().map(|batch| batch.0.width() as f64).sum::<f64>();
    Batch::from_rows(batches[0].0.rows(), 1, |row| {
        crate::linalg::Lanes::splat(
            share * batches.iter().map(|(batch, mask)| (batch.values[row] * *mask).total()).sum::<f64>(),
        )
    })
}
