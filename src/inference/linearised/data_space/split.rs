//! The prior of one shape, split into its level and the rest.

use crate::inference::Result;
use crate::linalg::{self, Mat, parallel};
use crate::model::{OnVertices, Prior};

/// Gives a prior another range, without a factor on all the nodes. The range acts on the large scales, so the response to a
/// load changes by what it does on the vertices, and the detail within the cells stays.
#[derive(Clone, Copy)]
pub struct Detour<'a> {
    pub from: &'a dyn OnVertices,
    pub to: &'a dyn OnVertices,
}

/// The prior, conditional on its volume integral.
#[derive(Clone)]
pub struct Split<'a> {
    /// Its loads are those of any range.
    pub prior: &'a dyn Prior,
    pub detour: Option<Detour<'a>>,
    /// The weights of the volume average, and how the field follows it.
    pub shares: Vec<f64>,
    pub response: Vec<f64>,
    /// The covariance of the load with that average.
    pub load: Mat,
    /// The variance of that average at δ = 1.
    pub level_variance: f64,
}

/// x − along·(weightsᵀ·x).
pub fn without(mut x: Mat, along: &[f64], weights: &[f64]) -> Mat {
    parallel::each_column(x.columns_mut(), along.len(), |_, column| {
        let amount = linalg::inner_product(column, weights);
        linalg::add_scaled(column, -amount, along);
    });
    x
}

impl<'a> Split<'a> {
    pub fn new(prior: &'a dyn Prior) -> Result<Self> {
        let shares = Mat::of(prior.volumes()).scaled(prior.volumes().iter().sum::<f64>().recip());
        let load = prior.load_covariance(&prior.respond(shares.clone())?);
        Self::with_load(prior, None, shares.into_values(), load)
    }

    fn with_load(
        prior: &'a dyn Prior,
        detour: Option<Detour<'a>>,
        shares: Vec<f64>,
        load: Mat,
    ) -> Result<Self> {
        let whole = Self { prior, detour, shares, load, response: Vec::new(), level_variance: 0.0 };
        let covariances = whole.respond_wholly(whole.load.clone())?;
        let level_variance = covariances.weighted_sums(&whole.shares)[0];
        let response = covariances.scaled(level_variance.recip()).into_values();
        Ok(Self { response, level_variance, ..whole })
    }

    /// That of another range, whose response to the shares differs from this one's by some values at the vertices.
    pub fn by_detour(&self, detour: Detour<'a>, change: &Mat) -> Result<Self> {
        let change = self.prior.load_covariance(&detour.to.interpolated(change, self.load.nrows()));
        Self::with_load(self.prior, Some(detour), self.shares.clone(), change.plus(1.0, &self.load))
    }

    /// The fields of some loads, with their level.
    pub fn respond_wholly(&self, load: Mat) -> Result<Mat> {
        let Some(Detour { from, to }) = self.detour else { return Ok(self.prior.respond(load)?) };
        let restricted = to.restricted(&load);
        let change = to.respond(restricted.clone())?.plus(-1.0, &from.respond(restricted)?);
        let mut fields = self.prior.respond(load)?;
        let rows = fields.nrows();
        parallel::each_column(fields.columns_mut(), rows, |index, field| {
            linalg::add_scaled(field, 1.0, to.interpolated(&Mat::of(change.column(index)), rows).values())
        });
        Ok(fields)
    }

    /// The same without their level.
    pub fn respond(&self, load: Mat) -> Result<Mat> {
        Ok(without(self.respond_wholly(load)?, &self.response, &self.shares))
    }

    /// The transpose of [`Split::respond`].
    pub fn respond_transposed(&self, gradients: Mat) -> Result<Mat> {
        self.respond_wholly(without(gradients, &self.shares, &self.response))
    }

    /// C·x.
    pub fn covariance(&self, x: Mat) -> Result<Mat> {
        self.respond(self.prior.load_covariance(&self.respond_transposed(x)?))
    }

    /// The diagonal of C at the nodes.
    pub fn variances(&self) -> Result<Mat> {
        let mut variances = Mat::of(self.prior.variances()?);
        if let Some(Detour { from, to }) = self.detour {
            let change = Mat::of(to.variances()?).shifted(-1.0, from.variances()?);
            variances.add_scaled(1.0, &to.interpolated(&change, variances.nrows()));
        }
        Ok(variances.map(|node, _, variance| variance - self.level_variance * self.response[node].powi(2)))
    }
}
