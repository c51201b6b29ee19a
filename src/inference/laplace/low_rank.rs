//! The Hessian as a low-rank update of the prior, inverted exactly in the space of the measurements.
//!
//! With C = Q⁻¹, G = J·C·Jᵀ and K = G + δ·diag(1/τ), Woodbury's identity gives H⁻¹ = (C − C·Jᵀ·K⁻¹·J·C)/δ.

use faer::Mat;

use super::newton::{Point, Proposal, evidence_update, precisions_settled};
use crate::inference::level::Projection;
use crate::inference::{Covariance, Precisions, Result, Target};
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::{Batch, Lanes, dense};
use crate::timing;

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
    pub fn new(target: &mut Target<'a>) -> Result<Self> {
        let _timer = timing::parallel("low-rank algebra");
        let (prior, rows) = (Conditioned::new(target)?, target.likelihood.fitted_rows().collect::<Vec<_>>());
        let mut jacobian = Mat::zeros(target.dimension(), rows.len());
        let mut spread = jacobian.clone();
        for (first, width) in Batch::split(rows.len()) {
            let mut units = Batch::zeros(target.likelihood.values.len(), width);
            (0..width).for_each(|lane| units.values[rows[first + lane]][lane] = 1.0);
            let gradients = target.model.pull_back(&units)?;
            dense::set_columns(&mut jacobian, first, &gradients);
            dense::set_columns(&mut spread, first, &prior.apply(target, gradients)?);
        }
        Ok(Self {
            gram: dense::product(jacobian.transpose(), spread.as_ref()),
            prior,
            rows,
            jacobian,
            spread,
        })
    }

    fn kernel(&self, target: &Target, precisions: &Precisions) -> Result<(Vec<f64>, Mat<f64>)> {
        let weights = target.likelihood.row_precisions(&precisions.noise);
        // G is known to about 1e-13 of its diagonal, and a smaller nugget would not keep K definite.
        let nugget =
            |(i, &row): (usize, &usize)| (precisions.prior / weights[row]).max(1e-13 * self.gram[(i, i)]);
        let nuggets: Vec<f64> = self.rows.iter().enumerate().map(nugget).collect();
        let mut matrix = self.gram.clone();
        nuggets.iter().enumerate().for_each(|(i, nugget)| matrix[(i, i)] += nugget);
        Ok((nuggets, dense::inverse(matrix.as_ref())?))
    }

    pub fn at(self, target: &Target, precisions: &Precisions) -> Result<Inverse<'a>> {
        let (nuggets, kernel) = self.kernel(target, precisions)?;
        Ok(Inverse { problem: self, prior_precision: precisions.prior, nuggets, kernel })
    }

    /// The step to the mode of the linearised problem. Its evidence is cheap here, so the precisions are
    /// first iterated towards their best values for it.
    pub fn propose(&self, target: &Target, point: &Point, start: &Precisions) -> Result<Proposal> {
        let _timer = timing::parallel("low-rank algebra");
        let (likelihood, rows) = (target.likelihood, &self.rows);
        let explained = dense::multiply(self.jacobian.transpose(), &point.centred);
        let data = explained.map(|i, value| value + point.residuals.values[rows[i]]);
        let by_group = |term: &dyn Fn(usize) -> f64| {
            let mut sums = vec![0.0; likelihood.groups.len()];
            rows.iter().enumerate().for_each(|(i, &row)| sums[likelihood.group_of[row]] += term(i));
            sums
        };
        let (mut precisions, mut sweeps) = (start.clone(), 0);
        let (coefficients, effective_parameters) = loop {
            let (nuggets, kernel) = self.kernel(target, &precisions)?;
            let coefficients = dense::multiply(kernel.as_ref(), &data);
            let effective = by_group(&|i| 1.0 - nuggets[i] * kernel[(i, i)]);
            let misfits =
                by_group(&|i| likelihood.weights[rows[i]] * (nuggets[i] * coefficients.values[i][0]).powi(2));
            let roughness = coefficients.sum(|i, alpha| alpha * (data.values[i] - alpha * nuggets[i]))[0];
            let next = evidence_update(target, start, &effective, &misfits, roughness.max(0.0));
            sweeps += 1;
            if sweeps == 20 || precisions_settled(target, &precisions, &next, &effective, 0.05) {
                break (coefficients, effective);
            }
            precisions = next;
        };
        let step = dense::multiply(self.spread.as_ref(), &coefficients)
            .map(|i, value| value - point.centred.values[i]);
        let (changes, weights) =
            (dense::multiply(self.jacobian.transpose(), &step), likelihood.row_precisions(&precisions.noise));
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
    fn draw(&self, target: &mut Target, stream: Stream, first: usize, width: usize) -> Result<Batch> {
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

    fn apply(&self, target: &mut Target, x: &Batch) -> Result<Batch> {
        Ok(self.update(&self.problem.prior.apply(target, x.clone())?, None, self.prior_precision.recip()))
    }
}
