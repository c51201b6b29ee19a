//! The log-density of the posterior and its gradient, for every method.

use super::error::Result;
use super::estimate::Hyper;
use super::hyperprior::CONSTANT_SPREAD;
use super::target::{Level, Target};
use crate::linalg::{Batch, Lanes};
use crate::model::Linearisation;
use crate::model::Prior;

/// δ and each group's τ, for each sample.
pub struct Scales {
    pub prior: Lanes,
    pub noise: Vec<Lanes>,
}

impl From<&Hyper> for Scales {
    fn from(hyper: &Hyper) -> Self {
        Self {
            prior: Lanes::splat(hyper.prior),
            noise: hyper.noise.iter().copied().map(Lanes::splat).collect(),
        }
    }
}

/// The tolerance of Q·1, on which the split between the constant and the field depends.
const CONSTANT_TOLERANCE: f64 = 1e-8;

/// The prior at one range, with a learned constant in its mean integrated out. That leaves the precision
/// δ·Q·(x − β·1), for the constant β that explains x best.
pub struct Density<'a> {
    pub prior: &'a dyn Prior,
    /// δ·Q·1, and the precision of β given x.
    constant: Option<(Vec<f64>, f64)>,
}

impl<'a> Density<'a> {
    pub fn new(target: &Target<'a>, hyper: &Hyper) -> Result<Self> {
        let prior = target.priors.member(hyper.rung);
        if target.level != Level::Learned {
            return Ok(Self { prior, constant: None });
        }
        let ones = Batch::repeat(&vec![1.0; target.dimension()], 1);
        let pull =
            prior.apply_precision(&ones, CONSTANT_TOLERANCE)?.map(|_, value| value * hyper.prior).column(0);
        let precision = pull.iter().sum::<f64>().max(0.0) + CONSTANT_SPREAD.powi(-2);
        Ok(Self { prior, constant: Some((pull, precision)) })
    }

    /// Takes β out of deviations from the prior mean, and returns it.
    pub fn remove_constant(&self, deviations: &mut Batch) -> Lanes {
        let Some((pull, precision)) = &self.constant else { return Lanes::ZERO };
        let constant = deviations.sum(|i, value| value * pull[i]) * precision.recip();
        deviations.update(|_, value| value - constant);
        constant
    }

    /// The weights with which β's mean follows from x − μ₀, and its variance given x.
    pub fn constant(&self) -> Option<(Vec<f64>, f64)> {
        let (pull, precision) = self.constant.as_ref()?;
        Some((pull.iter().map(|pull| pull / precision).collect(), precision.recip()))
    }

    /// Turns draws from N(0, δ·Q) into draws with this precision as their covariance, given standard normals.
    pub fn adjust_forcing(&self, forcing: &mut Batch, normals: Lanes) {
        if let Some((pull, precision)) = &self.constant {
            let share =
                (forcing.sum(|_, value| value) + normals * CONSTANT_SPREAD.recip()) * precision.recip();
            forcing.update(|i, value| value - share * pull[i]);
        }
    }
}

/// Some fields, with what the density needs of them.
pub struct Point {
    /// x − μ₀ − β.
    pub centred: Batch,
    /// Q times that.
    pub pull: Batch,
    /// β, which is zero unless the constant is learned.
    constant: Lanes,
    pub residuals: Batch,
}

impl Point {
    /// `tolerance` is that of the product with Q.
    pub fn new(
        target: &Target,
        density: &Density,
        fields: &Batch,
        predictions: &Batch,
        tolerance: f64,
    ) -> Result<Self> {
        let mut centred = target.centred(fields);
        let constant = density.remove_constant(&mut centred);
        let pull = density.prior.apply_precision(&centred, tolerance)?;
        Ok(Self { centred, pull, constant, residuals: target.data.residuals(predictions) })
    }

    /// The energy that δ scales.
    pub fn roughness(&self) -> Lanes {
        self.centred.dot(&self.pull)
    }

    /// log p(x, y), without the prior's normalisation.
    pub fn log_density(&self, target: &Target, scales: &Scales) -> Lanes {
        target.likelihood.log_density(target.data, &self.residuals, &scales.noise)
            - (scales.prior * self.roughness() + self.constant * self.constant * CONSTANT_SPREAD.powi(-2))
                * 0.5
    }

    /// Its gradient by x, for one adjoint solve a sample.
    pub fn gradient(
        &self,
        target: &Target,
        linearisation: &dyn Linearisation,
        scales: &Scales,
    ) -> Result<Batch> {
        let scores = target.likelihood.scores(target.data, &self.residuals, &scales.noise);
        let mut gradient = linearisation.pull_back(&scores)?;
        gradient.add_scaled(-scales.prior, &self.pull);
        Ok(gradient)
    }
}
