//! The Hessian as a low-rank update of the prior, inverted exactly in the space of the measurements.
//!
//! With C = Q⁻¹, G = J·C·Jᵀ and K = G + δ·diag(1/τ), Woodbury's identity gives H⁻¹ = (C − C·Jᵀ·K⁻¹·J·C)/δ.

use faer::Mat;

use super::evidence;
use super::line_search::Proposal;
use crate::inference::density::Point;
use crate::inference::level::Projection;
use crate::inference::{Covariance, Precisions, Result, Target};
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::{Batch, Lanes, dense};
use crate::model::Linearisation;
use crate::timing;

/// G is known to about this share of its diagonal, and a smaller nugget would not keep K definite.
const LEAST_NUGGET: f64 = 1e-13;
/// The precisions get this many updates to settle within this slack.
const SWEEPS: usize = 20;
const SWEEP_SLACK: f64 = 0.05;

/// The prior's covariance, conditional on the level if that is held.
struct Conditioned<'a> {
    projection: Projection<'a>,
    /// C·v/(vᵀ·C·v) for the nodes' volumes v: how the field follows its integral.
    response: Option<Vec<f64>>,
}

impl<'a> Conditioned<'a> {
    fn new(target: &Target<'a>) -> Result<Self> {
        let volumes = Batch::from_columns(&[target.prior.volumes()]);
        let response = target.hold_level.then(|| target.prior.apply_covariance(&volumes)).transpose()?;
        let normalised = |response: Batch| {
            let integral = response.dot(&volumes)[0];
            response.values.iter().map(|value| value[0] / integral).collect()
        };
        Ok(Self { projection: Projection::of(target), response: response.map(normalised) })
    }

    fn condition(&self, target: &Target, mut x: Batch) -> Batch {
        if let Some(response) = &self.response {
            let volumes = target.prior.volumes();
            let integral = x.sum(|i, value| value * volumes[i]);
            x.update(|i, value| value - integral * response[i]);
        }
        x
    }

    fn apply(&self, target: &Target, x: Batch) -> Result<Batch> {
        Ok(self.condition(target, target.prior.apply_covariance(&self.projection.transposed(x))?))
    }
}

/// The linearised problem, for any precisions.
pub(super) struct LowRank<'a> {
    target: Target<'a>,
    prior: Conditioned<'a>,
    /// The fitted measurements, which the columns below belong to.
    rows: Vec<usize>,
    /// Jᵀ, C·Jᵀ and G.
    jacobian: Mat<f64>,
    spread: Mat<f64>,
    gram: Mat<f64>,
}

/// The inverse Hessian at given precisions.
pub(super) struct Inverse<'a> {
    problem: LowRank<'a>,
    prior_precision: f64,
    /// δ/τ for each row, and K⁻¹.
    nuggets: Vec<f64>,
    kernel: Mat<f64>,
}

impl<'a> LowRank<'a> {
    pub fn new(target: &Target<'a>, linearisation: &dyn Linearisation) -> Result<Self> {
        let _timer = timing::parallel("low-rank algebra");
        let prior = Conditioned::new(target)?;
        let rows = target.data.fitted_rows().collect::<Vec<_>>();
        let mut jacobian = Mat::zeros(target.dimension(), rows.len());
        let mut spread = jacobian.clone();
        for (first, width) in Batch::split(rows.len()) {
            let mut units = Batch::zeros(target.data.values.len(), width);
            (0..width).for_each(|lane| units.values[rows[first + lane]][lane] = 1.0);
            let gradients = linearisation.pull_back(&units)?;
            dense::set_columns(&mut jacobian, first, &gradients);
            dense::set_columns(&mut spread, first, &prior.apply(target, gradients)?);
        }
        Ok(Self {
            gram: dense::product(jacobian.transpose(), spread.as_ref()),
            target: *target,
            prior,
            rows,
            jacobian,
            spread,
        })
    }

    fn kernel(&self, precisions: &Precisions) -> Result<(Vec<f64>, Mat<f64>)> {
        let weights = self.target.row_precisions(&precisions.noise);

        let nugget = |(i, &row): (usize, &usize)| {
            (precisions.prior / weights[row]).max(LEAST_NUGGET * self.gram[(i, i)])
        };
        let nuggets: Vec<f64> = self.rows.iter().enumerate().map(nugget).collect();
        let mut matrix = self.gram.clone();
        nuggets.iter().enumerate().for_each(|(i, nugget)| matrix[(i, i)] += nugget);
        Ok((nuggets, dense::inverse(matrix.as_ref())?))
    }

    pub fn at(self, precisions: &Precisions) -> Result<Inverse<'a>> {
        let (nuggets, kernel) = self.kernel(precisions)?;
        Ok(Inverse { problem: self, prior_precision: precisions.prior, nuggets, kernel })
    }

    /// The step to the mode of the linearised problem. Its evidence is cheap here, so the precisions are
    /// first iterated towards their best values for it.
    pub fn propose(&self, point: &Point, start: &Precisions) -> Result<Proposal> {
        let _timer = timing::parallel("low-rank algebra");
        let Self { target, rows, .. } = self;
        let likelihood = target.data;
        let explained = dense::multiply(self.jacobian.transpose(), &point.centred);
        let data = explained.map(|i, value| value + point.residuals.values[rows[i]]);
        let by_group = |term: &dyn Fn(usize) -> f64| {
            let mut sums = vec![0.0; likelihood.groups.len()];
            rows.iter().enumerate().for_each(|(i, &row)| sums[likelihood.group_of[row]] += term(i));
            sums
        };
        let mut precisions = start.clone();
        let mut sweeps = 0;
        let (coefficients, effective_parameters) = loop {
            let (nuggets, kernel) = self.kernel(&precisions)?;
            let coefficients = dense::multiply(kernel.as_ref(), &data);
            let effective = by_group(&|i| 1.0 - nuggets[i] * kernel[(i, i)]);
            let misfits =
                by_group(&|i| likelihood.weights[rows[i]] * (nuggets[i] * coefficients.values[i][0]).powi(2));
            let roughness = coefficients.sum(|i, alpha| alpha * (data.values[i] - alpha * nuggets[i]))[0];
            let next = evidence::update(target, start, &effective, &misfits, roughness.max(0.0));
            sweeps += 1;
            if sweeps == SWEEPS || evidence::has_settled(target, &precisions, &next, &effective, SWEEP_SLACK)
            {
                break (coefficients, effective);
            }
            precisions = next;
        };
        let step = dense::multiply(self.spread.as_ref(), &coefficients)
            .map(|i, value| value - point.centred.values[i]);
        let changes = dense::multiply(self.jacobian.transpose(), &step);
        let weights = target.row_precisions(&precisions.noise);
        let slope = changes.sum(|i, change| change * point.residuals.values[rows[i]] * weights[rows[i]])
            - step.dot(&point.pull) * precisions.prior;
        Ok(Proposal { step: step.column(0), precisions, effective_parameters, decrement: slope[0].max(0.0) })
    }
}

impl Inverse<'_> {
    /// (x − C·Jᵀ·K⁻¹·(J·x + noise))·factor.
    fn update(&self, x: &Batch, noise: Option<&Batch>, factor: f64) -> Batch {
        let mut seen = dense::multiply(self.problem.jacobian.transpose(), x);
        noise.into_iter().for_each(|noise| seen.add_scaled(Lanes::splat(1.0), noise));
        let correction =
            dense::multiply(self.problem.spread.as_ref(), &dense::multiply(self.kernel.as_ref(), &seen));
        x.map(|i, value| (value - correction.values[i]) * factor)
    }
}

impl Covariance for Inverse<'_> {
    /// A draw from the prior, corrected for the noisy data that it would have given.
    fn draw(&self, stream: Stream, first: usize, width: usize) -> Result<Batch> {
        let target = &self.problem.target;
        let free = self.problem.prior.condition(target, target.prior.draw(stream, first, width)?);
        let noise =
            Stream { purpose: Purpose::DataPerturbation, ..stream }.normal(self.nuggets.len(), first, width);
        let nuggets = &self.nuggets;
        Ok(self.update(
            &free,
            Some(&noise.map(|i, value| value * nuggets[i].sqrt())),
            self.prior_precision.sqrt().recip(),
        ))
    }

    fn apply(&self, x: &Batch) -> Result<Batch> {
        Ok(self.update(
            &self.problem.prior.apply(&self.problem.target, x.clone())?,
            None,
            self.prior_precision.recip(),
        ))
    }
}
