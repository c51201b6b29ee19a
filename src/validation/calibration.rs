//! The coverage of 95 % intervals, over fields that are drawn from the prior.

use super::{METHODS, regional_stds, regions};
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::{self, Batch};
use crate::model::{Accuracy, Gaussian, Model};
use crate::testing::{SQUARE, noise, problem, solve};

const SIGMA: f64 = 0.5;
const NOISE: f64 = 0.05;

/// The shares of nodes and of regions covered, and the mean ε_pm. Each fit learns δ and τ anew.
fn coverage(overrides: &[&str], fields: u64) -> [f64; 3] {
    let of_field = |seed: u64| {
        let mut problem = problem(SQUARE, &[overrides, &[&format!("seed={seed}")]].concat());
        let scale = problem.prior().precision_for(SIGMA).sqrt().recip();
        let field: Batch = problem
            .prior()
            .draw(Stream::new(seed, Purpose::PriorSample), 0, 1)
            .unwrap()
            .map(|_, x| x * scale);
        let clean = problem.model.predict(&field, Accuracy::uniform(1e-8)).unwrap().values;
        let errors = noise(seed, problem.data.values.len(), 1);
        problem.data.values = clean.map(|row, value| value + errors.values[row] * NOISE).column(0);
        let truth = field.column(0);
        let regions = regions(&problem);
        problem.truth = Some(truth.clone());
        let outcome = solve(problem);
        let stds = regional_stds(&outcome, &regions);
        let average = |field: &[f64], region: usize| linalg::dot(regions.col_as_slice(region), field);
        let covered = (0..stds.len()).filter(|&r| {
            (average(&outcome.fit.estimate.mean, r) - average(&truth, r)).abs() <= 1.96 * stds[r]
        });
        [
            outcome.summary.coverage_95.unwrap(),
            covered.count() as f64 / stds.len() as f64,
            outcome.summary.mean_error.unwrap(),
        ]
    };
    let all: Vec<[f64; 3]> = (0..fields).map(of_field).collect();
    [0, 1, 2].map(|kind| all.iter().map(|shares| shares[kind]).sum::<f64>() / fields as f64)
}

#[test]
fn laplace_intervals_cover_fields_from_the_prior() {
    let shares =
        coverage(&["observations.synthetic.points.grid=[6, 6]", "inference.variance_samples=256"], 50);
    assert!(shares[..2].iter().all(|share| (0.92..=0.98).contains(share)), "{shares:?}");
}

#[test]
#[ignore = "takes minutes"]
fn study_calibration() {
    for (index, (name, options)) in METHODS.into_iter().enumerate() {
        let shares = coverage(
            &[&["mesh.cells=[8, 8]", "observations.synthetic.points.grid=[7, 7]"], options].concat(),
            50,
        );
        println!(
            "| {name} | {:.1} % | {:.1} % | {:.1} % |",
            100.0 * shares[0],
            100.0 * shares[1],
            100.0 * shares[2]
        );
        assert!(index > 0 || shares[..2].iter().all(|share| (0.92..=0.98).contains(share)));
    }
}
