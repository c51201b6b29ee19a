//! The prior of one shape, split into its level and the rest, and how the measurements see both.

use crate::inference::{Result, Target};
use crate::linalg::{Mat, View, dense, runs};
use crate::model::Prior;
use crate::timing;

/// Columns of G that are formed at a time.
const BLOCK: usize = 64;

/// The prior, conditional on its volume integral.
pub struct Split<'a> {
    pub prior: &'a dyn Prior,
    /// The weights of the volume average, and how the field follows it.
    shares: Vec<f64>,
    response: Vec<f64>,
    /// The variance of that average at δ = 1.
    pub level_variance: f64,
}

/// x − along·(weightsᵀ·x).
fn without(x: Mat, along: &[f64], weights: &[f64]) -> Mat {
    let amounts = x.weighted_sums(weights);
    x.map(|i, j, value| value - amounts[j] * along[i])
}

impl<'a> Split<'a> {
    pub fn new(prior: &'a dyn Prior) -> Result<Self> {
        let shares = Mat::of(prior.volumes()).scaled(prior.volumes().iter().sum::<f64>().recip());
        let covariances = prior.apply_covariance(shares.clone())?;
        let level_variance = covariances.dots(&shares)[0];
        let response = covariances.scaled(level_variance.recip()).into_values();
        Ok(Self { prior, shares: shares.into_values(), response, level_variance })
    }

    /// The fields of some loads, without their level.
    pub fn respond(&self, load: Mat) -> Result<Mat> {
        Ok(without(self.prior.respond(load)?, &self.response, &self.shares))
    }

    /// The transpose of [`Split::respond`].
    pub fn respond_transposed(&self, gradients: Mat) -> Result<Mat> {
        Ok(self.prior.respond(without(gradients, &self.shares, &self.response))?)
    }

    /// C·x.
    pub fn covariance(&self, x: Mat) -> Result<Mat> {
        self.respond(self.prior.load_covariance(&self.respond_transposed(x)?))
    }
}

pub struct Slice<'a> {
    pub split: Split<'a>,
    /// G = J·C·Jᵀ.
    pub gram: Mat,
    /// Whether the prior's level is free.
    pub has_level: bool,
    /// R: that level, the learned terms of the mean, and the unknowns beside the field. And J·R.
    pub scalars: Mat,
    pub seen_scalars: Mat,
}

impl<'a> Slice<'a> {
    /// `jacobian` is Jᵀ.
    pub fn new(target: &Target<'a>, jacobian: &Mat, split: Split<'a>) -> Result<Self> {
        let _timer = timing::parallel("low-rank algebra");
        let count = jacobian.ncols();
        let roots = split.respond_transposed(jacobian.clone())?;
        let mut lower = Mat::zeros(count, count);
        for block in runs(0..count, BLOCK) {
            let loads = split.prior.load_covariance(&roots.subcols(block.clone()).to_owned());
            let below = dense::product(roots.subcols(block.start..count).transpose(), loads.view());
            block
                .clone()
                .zip(below.columns())
                .for_each(|(j, part)| lower.column_mut(j)[block.start..].copy_from_slice(part));
        }
        let has_level = !target.holds_level();
        let mut scalars = Mat::zeros(jacobian.nrows(), 0);
        if has_level {
            scalars.append(View::of(&split.response));
        }
        scalars.append(target.priors.terms().subcols(target.level.learned_terms(target.priors)));
        for (index, scalar) in target.unknowns().indexed() {
            scalars.append(Mat::picks(jacobian.nrows(), &[index]).scaled(scalar.spread).view());
        }
        let seen_scalars = dense::product(jacobian.transpose(), scalars.view());
        let gram = Mat::from_fn(count, count, |i, j| lower[(i.max(j), i.min(j))]);
        Ok(Self { split, gram, has_level, scalars, seen_scalars })
    }
}
