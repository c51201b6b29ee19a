//! Means and standard deviations against the No-U-Turn sampler, on a small nonlinear problem.

use std::collections::HashMap;

use faer::{Mat, Side};
use nuts_rs::{Chain, CpuLogpFunc, CpuMath, CpuMathError, DiagNutsSettings, HasDims, LogpError, Settings};

use super::{METHODS, compare, exact_stds, regions};
use crate::inference::Estimate;
use crate::inference::InferenceError;
use crate::inference::density::{self, Point, Scales};
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::{self, Batch};
use crate::model::{Accuracy, Failure, Model};
use crate::problem::Problem;
use crate::testing::{FIXED, SQUARE, column, dense_laplace, noise, problem, solve};

/// The posterior of u, where x = mode + root·u. The change of variables only speeds the sampler up.
struct Density {
    problem: Problem,
    mode: Mat<f64>,
    root: Mat<f64>,
    hyper: crate::inference::Hyper,
}

impl LogpError for InferenceError {
    fn is_recoverable(&self) -> bool {
        matches!(self, Self::Model(Failure { recoverable: true, .. }))
    }
}

impl HasDims for Density {
    fn dim_sizes(&self) -> HashMap<String, u64> {
        [("unconstrained_parameter".to_owned(), self.dim() as u64)].into()
    }
}

impl CpuLogpFunc for Density {
    type LogpError = InferenceError;
    type FlowParameters = ();
    type ExpandedVector = Vec<f64>;

    fn dim(&self) -> usize {
        self.mode.nrows()
    }

    fn logp(&mut self, position: &[f64], gradient: &mut [f64]) -> Result<f64, InferenceError> {
        let target = self.problem.target();
        let field = Batch::from_columns(&[(&self.mode + &self.root * column(position)).col_as_slice(0)]);
        let prediction =
            self.problem.model.predict(&field, Accuracy { predictions: 2e-5, derivatives: 1e-2 })?;
        let point = Point::new(
            &target,
            &density::Density::new(&target, &self.hyper)?,
            &field,
            &prediction.values,
            1e-8,
        )?;
        let slope = column(
            &point.gradient(&target, &*prediction.linearisation, &Scales::from(&self.hyper))?.column(0),
        );
        gradient.copy_from_slice((self.root.transpose() * slope).col_as_slice(0));
        Ok(point.log_density(&target, &Scales::from(&self.hyper))[0])
    }

    fn expand_vector<R: rand::Rng + ?Sized>(
        &mut self,
        _: &mut R,
        position: &[f64],
    ) -> Result<Vec<f64>, CpuMathError> {
        Ok(position.to_vec())
    }
}

/// The draws of one chain, as columns.
fn chain(seed: u64, estimate: &Estimate, draws: usize) -> Mat<f64> {
    let problem = problem(SQUARE, &FIXED);
    let size = estimate.mean.len();
    let mode = column(&estimate.mean);
    let root =
        dense_laplace(&problem, &estimate.mean, &estimate.hyper).llt(Side::Lower).unwrap().L().to_owned();

    let density = Density { hyper: estimate.hyper.clone(), mode: mode.clone(), root: root.clone(), problem };
    let settings = DiagNutsSettings { num_tune: draws as u64 / 4, ..Default::default() };
    let mut generator = Stream::new(seed, Purpose::Check).generator(1);
    let mut sampler = settings.new_chain(seed, CpuMath::new(density), &mut generator).unwrap();
    sampler.set_position(&noise(seed, size, 1).column(0)).unwrap();
    let positions: Vec<_> = (0..draws / 4 + draws).map(|_| sampler.draw().unwrap().0).collect();
    root * Mat::from_fn(size, draws, |i, j| positions[draws / 4 + j][i])
        + Mat::from_fn(size, draws, |i, _| mode[(i, 0)])
}

/// The mean, the covariance, and the largest split R̂ of any node.
fn sample(estimate: &Estimate, chains: usize, draws: usize) -> (Vec<f64>, Mat<f64>, f64) {
    let all: Vec<Mat<f64>> = (0..chains as u64).map(|seed| chain(seed, estimate, draws)).collect();
    let rows: Vec<Vec<f64>> = (0..estimate.mean.len())
        .map(|i| all.iter().flat_map(|chain| chain.row(i).iter().copied()).collect())
        .collect();
    let r_hat = |row: &Vec<f64>| {
        let within: Vec<f64> =
            row.chunks(draws / 2).map(|half| linalg::standard_deviation(half).powi(2)).collect();
        let means: Vec<f64> = row.chunks(draws / 2).map(linalg::mean).collect();
        (1.0 - 2.0 / draws as f64 + linalg::standard_deviation(&means).powi(2) / linalg::mean(&within)).sqrt()
    };
    let mean: Vec<f64> = rows.iter().map(|row| linalg::mean(row)).collect();
    let centred = Mat::from_fn(mean.len(), chains * draws, |i, j| rows[i][j] - mean[i]);
    (mean, &centred * centred.transpose() / (chains * draws) as f64, linalg::range(rows.iter().map(r_hat)).1)
}

fn check(chains: usize, draws: usize, methods: usize, largest_r_hat: f64) {
    let laplace = solve(problem(SQUARE, &FIXED));
    let (mean, covariance, r_hat) = sample(&laplace.fit.estimate, chains, draws);
    println!("{chains} chains of {draws} draws; the largest split R-hat is {r_hat:.4}");
    assert!(r_hat < largest_r_hat);
    let regions = regions(&laplace.problem);
    let exact = exact_stds(&covariance, &regions);
    for (index, (name, options)) in METHODS[..methods].iter().enumerate() {
        let outcome = solve(problem(SQUARE, &[&FIXED, *options].concat()));
        let scores: Vec<f64> =
            (0..mean.len()).map(|i| (outcome.fit.estimate.mean[i] - mean[i]) / exact[0][i]).collect();
        let offset = (linalg::dot(&scores, &scores) / scores.len() as f64).sqrt();
        let [nodes, averages] = compare(&outcome, &regions, &exact);
        println!("| {name} | {offset:.2} | {nodes} | {averages} |");
        assert!(index > 1 || (offset < 0.2 && nodes.share >= 0.9 && averages.share >= 0.9));
    }
}

#[test]
fn laplace_and_mcmc_agree_with_a_short_chain() {
    check(1, 600, 2, 1.05);
}

#[test]
#[ignore = "takes minutes"]
fn study_mcmc() {
    check(4, 2500, METHODS.len(), 1.01);
}
