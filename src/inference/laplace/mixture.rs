//! The Laplace posterior: Gaussians about one linearisation, one for each of a few values of the hyperparameters.

use std::ops::Range;

use super::state::Approximation;
use crate::inference::linearised::{self, Integration, Linearised, Need, Purpose, component_of};
use crate::inference::{Covariance, Estimate, Result, Target};
use crate::linalg::deflation::Subspace;
use crate::linalg::random::Stream;
use crate::linalg::{self, Mat, dense};
use crate::model::{Fitted, Hyper, Prediction};

pub struct Mixture<'a> {
    target: Target<'a>,
    pub(super) approximation: Approximation,
    /// At the centre.
    pub(super) prediction: Prediction<'a>,
    /// The most probable hyperparameters, and the posterior at those.
    best: Hyper,
    pub(super) posterior: Box<dyn Linearised + 'a>,
    /// Each component's mean, less the mean of them all.
    offsets: Mat,
    /// How far the mean would move if the mesh had no error, and how far it has moved for its edges, if it has. The draws lie
    /// this far to either side, in turn.
    mesh_shifts: Mat,
    /// The centre plus the mean of the components' means: the posterior mean, were the model linear.
    pub(super) linear_mean: Vec<f64>,
}

impl<'a> Mixture<'a> {
    /// With the components that `choose` takes from the posterior.
    fn with(
        target: &Target<'a>,
        centre: &[f64],
        Estimate { hyper: best, adaptation, .. }: &Estimate,
        choose: impl FnOnce(&dyn Linearised) -> Result<Vec<Hyper>>,
    ) -> Result<Self> {
        let prediction = linearised::predict_afresh(target, centre, best)?;
        let posterior = linearised::linearise(target, centre, prediction.clone(), best, Purpose::Draws)?;
        let components = choose(&*posterior)?;
        let shifts = if components == [best.clone()] {
            Mat::zeros(centre.len(), 1)
        } else {
            posterior.shifts(&components)?
        };
        let errors = Mat::of(&adaptation.mesh_errors[..]);
        let mut mesh_shifts = match target.blind {
            _ if errors.nrows() == 0 => Mat::zeros(centre.len(), 0),
            Some(blind) => posterior.gain(&blind.unexplained(errors), Need::Rough)?,
            None => posterior.gain(&errors, Need::Rough)?,
        };
        if !adaptation.edge_shift.is_empty() {
            mesh_shifts.append(Mat::of(&adaptation.edge_shift[..]).view());
        }
        let average = Mat::of(shifts.row_sums()).scaled((components.len() as f64).recip());
        Ok(Self {
            target: *target,
            approximation: Approximation { centre: centre.to_vec(), components },
            prediction,
            best: best.clone(),
            posterior,
            mesh_shifts,
            offsets: shifts.shifted(-1.0, average.values()),
            linear_mean: average.shifted(1.0, centre).into_values(),
        })
    }

    /// About the centre that a fit has found, which learns of its edges. Also returns samples of the hyperparameters' posterior.
    pub(super) fn about(target: &Target<'a>, estimate: &mut Estimate) -> Result<(Self, Vec<Hyper>)> {
        let mut all = Vec::new();
        estimate.adaptation.edge_shift.clear();
        let mut mixture = Self::with(target, &estimate.mean, estimate, |posterior| {
            let Integration { samples, components } = posterior.integrate(estimate)?;
            all = samples;
            Ok(components)
        })?;
        let mesh = target.mesh_error.filter(|_| target.priors.is_adaptive());
        if let Some(found) = mesh.and_then(|mesh| mesh.edges(&estimate.mean)) {
            let fit = Fitted {
                centre: &estimate.mean,
                prediction: &mixture.prediction,
                measured: &target.data.values,
                precisions: &target.row_precisions(estimate.hyper.noise()),
                blind: target.blind,
                solver: target.solver,
                accuracy: linearised::accuracy(target, &estimate.hyper),
            };
            if let Some(shift) =
                fit.edge_shift(&*found, |changes| mixture.posterior.gain(changes, Need::Rough))?
            {
                let shift = target.projection().apply(shift);
                mixture.mesh_shifts.append(shift.view());
                estimate.adaptation.edge_shift = shift.into_values();
            }
        }
        Ok((mixture, all))
    }

    /// The posterior of a stored result.
    pub fn new(target: &Target<'a>, estimate: &Estimate, approximation: &Approximation) -> Result<Self> {
        Self::with(target, &approximation.centre, estimate, |_| Ok(approximation.components.clone()))
    }

    /// The mean and the variance of a learned constant in the prior mean, given the posterior mean.
    pub(super) fn constant(&self, mean: &[f64]) -> Result<Option<(f64, f64)>> {
        let Some((weights, variance)) = self.target.density(&self.best)?.constant() else {
            return Ok(None);
        };
        let spread = self.posterior.solve(std::slice::from_ref(&self.best), &weights, Need::Rough)?;
        Ok(Some((
            weights.dots(&self.target.centred(Mat::of(mean)))[0],
            variance + weights.dots(&spread)[0].max(0.0),
        )))
    }

    /// Adds a multiple of its component's offset, and of the mesh's shifts, to each of the draws from `first` on.
    fn offset(&self, mut draws: Mat, first: usize, factor: f64) -> Mat {
        let offsets = &self.offsets;
        let components = Vec::from_iter(
            (first..first + draws.ncols()).map(|sample| component_of(sample, offsets.ncols())),
        );
        let side = |sample: usize, index: usize| if sample >> index & 1 == 0 { 1.0 } else { -1.0 };
        let sides = Mat::from_fn(self.mesh_shifts.ncols(), draws.ncols(), |i, j| side(first + j, i));
        dense::add_product(&mut draws, factor, self.mesh_shifts.view(), sides.view());
        draws.map(|i, j, draw| draw + factor * offsets[(i, components[j])])
    }

    /// The blind directions, if their variances can be computed, and those variances. They are the few widest, whose
    /// error every node would share. Only the prior holds them, so their variance follows 1/δ unless they are terms of its mean.
    pub(super) fn blind(&self) -> Result<Option<(&Subspace, Vec<f64>)>> {
        let components = &self.approximation.components;
        let is_placed = self.target.places_blind();
        let is_plain = self.target.unknowns().is_plain()
            && (is_placed || components.iter().all(|hyper| hyper.shape() == self.best.shape()));
        let variances = Vec::from_iter(components.iter().map(|hyper| self.best.prior() / hyper.prior()));
        let scale = if is_placed { 1.0 } else { linalg::mean(&variances) };
        let with_variances = |blind: &'_ Subspace| Mat::of(blind.variances()).scaled(scale).into_values();
        Ok(self.posterior.blind()?.filter(|_| is_plain).map(|blind| (blind, with_variances(blind))))
    }

    /// The draws from `first` on, without their part along some directions.
    pub(super) fn without(&self, directions: &Subspace, first: usize, draws: &Mat) -> Mat {
        draws.clone().plus(-1.0, &directions.part(&self.offset(draws.clone(), first, -1.0)))
    }

    /// Those of log k at the nodes, if they need no draws.
    pub(super) fn variances(&self) -> Result<Option<Vec<f64>>> {
        let Some(mut variances) = self.posterior.variances(&self.approximation.components)? else {
            return Ok(None);
        };
        let unknowns = self.target.unknowns();
        unknowns
            .log_k(&self.offsets)
            .scaled((self.offsets.ncols() as f64).sqrt().recip())
            .add_squares_to(&mut variances);
        unknowns.log_k(&self.mesh_shifts).add_squares_to(&mut variances);
        Ok(Some(variances))
    }

    /// Cheap variances that vary from node to node as this posterior's do.
    pub(super) fn rough_variances(&self) -> Result<Vec<Vec<f64>>> {
        let prior = self.target.priors.member(self.best.shape());
        let own = prior.own_variances();
        let volumes = prior.volumes()[..own.len()].iter().map(|volume| volume.abs()).collect();
        Ok([self.posterior.rough_variances(&own)?, vec![volumes, own]].concat())
    }
}

impl Covariance for Mixture<'_> {
    fn draw(&self, stream: Stream, samples: Range<usize>) -> Result<Mat> {
        let first = samples.start;
        Ok(self.offset(
            self.posterior.draw(&self.approximation.components, stream, samples, Need::Firm)?,
            first,
            1.0,
        ))
    }

    fn apply(&self, x: &Mat) -> Result<Mat> {
        let mut product = self.posterior.solve(&self.approximation.components, x, Need::Firm)?;
        for (offsets, count) in [(&self.offsets, self.offsets.ncols()), (&self.mesh_shifts, 1)] {
            let along = dense::product(offsets.transpose(), x.view());
            dense::add_product(&mut product, (count as f64).recip(), offsets.view(), along.view());
        }
        Ok(product)
    }

    fn pull_to_data(&self, fields: &Mat, mean: &[f64]) -> Result<Option<Mat>> {
        let Self { target, prediction, approximation, linear_mean, .. } = self;
        let deviations = fields.clone().map(|i, _, x| x + linear_mean[i] - mean[i] - approximation.centre[i]);
        let linear = prediction.linearisation.push_forward(&deviations)?.shifted(1.0, &prediction.values);
        let actual = target.predict(fields, linearised::accuracy(target, &self.best))?;
        self.posterior.gain(&linear.plus(-1.0, &actual), Need::Firm).map(Some)
    }
}
