//! The chains against quadrature and importance sampling, and their diagnostics against a process whose correlation is known.

use super::landscape::Landscape;
use crate::inference::linearised::data_space::{Linear, Rows, Walk};
use crate::inference::target::hyperprior;
use crate::inference::{Target, linearised};
use crate::linalg::chains::diagnose;
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::{self, Mat};
use crate::model::{Accuracy, Hyper, PriorFamily, RANGE_STEPS, Shape};
use crate::testing::{FIXED, Fragile, SQUARE, column, dense_prior, inverse, jacobian, noise, problem, solve};

/// Four chains of an autoregressive process, the last of them moved.
fn autoregressive(correlation: f64, shift: f64) -> Vec<f64> {
    let mut values = noise(3, 40_000, 1).column(0);
    (4..values.len()).for_each(|i| values[i] += correlation * values[i - 4]);
    values.iter_mut().skip(3).step_by(4).for_each(|value| *value += shift);
    values
}

#[test]
fn the_diagnostics_find_the_correlation_and_a_stray_chain() {
    for correlation in [0.0, 0.5, 0.9] {
        let (r_hat, effective) = diagnose(&autoregressive(correlation, 0.0), 4);
        assert!(
            r_hat < 1.01
                && (effective / 40_000.0 * (1.0 + correlation) / (1.0 - correlation) - 1.0).abs() < 0.15
        );
    }
    let (r_hat, effective) = diagnose(&autoregressive(0.0, 1.0), 4);
    assert!((r_hat - (1.0 + 1.5 / 7.0f64).sqrt()).abs() < 0.01 && effective < 100.0);
    assert!(diagnose(&[1.0; 400], 4).0 > 10.0);
}

#[test]
fn the_chains_sample_a_nonlinear_posterior_as_weighted_draws_from_the_prior_do() {
    const DRAWS: usize = 24_000;
    let options = [
        "mesh.cells=[2, 2]",
        "prior.sigma=1.2",
        "noise.precision=30",
        "observations.synthetic = { points.grid = [2, 2], quantities = ['p'] }",
    ];
    let exact = problem(SQUARE, &options);
    let scale = exact.priors.fixed_precision(Shape::default()).unwrap().sqrt().recip();
    let fields = exact.prior().draw(Stream::new(1, Purpose::Check), 0..DRAWS).unwrap() * scale;
    let residuals =
        exact.model.predict(&fields, Accuracy::uniform(1e-4)).unwrap().shifted(-1.0, &exact.data.values);
    let weights = Mat::of(residuals.dots(&residuals)).map(|_, _, squares| (-15.0 * squares).exp());
    let moments = [1, 2].map(|power| fields.clone().map(|_, _, x| x.powi(power)) * &weights / weights.sum());
    let fit = solve(problem(SQUARE, &[&options[..], &["inference.method=mcmc"]].concat())).fit;
    for i in 0..25 {
        let [mean, square] = moments.each_ref().map(|moment| moment[(i, 0)]);
        let std = (square - mean * mean).sqrt();
        let offset = (fit.estimate.mean[i] - mean) / std;
        assert!(
            offset.abs() < 0.1 && (fit.statistics.std[i] / std - 1.0).abs() < 0.07,
            "node {i}: {offset}, {}",
            fit.statistics.std[i] / std
        );
    }
}

#[test]
fn both_methods_integrate_over_the_hyperparameters_of_a_linear_model_as_quadrature_does() {
    let options = [
        "mesh.cells=[2, 2]",
        "prior.range=learn",
        "observations.synthetic = { points.grid = [3, 2], quantities = ['log_k'], snr = 5 }",
    ];
    let exact = problem(SQUARE, &options);
    let jacobian = jacobian(&exact, exact.prior().mean());
    let data = column(&exact.data.values);
    // The sums of the weight, and of the weight times ln σ and each node's first and second moment.
    let mut sums = (0.0, 0.0, Mat::zeros(25, 2));
    for shape in (-RANGE_STEPS..=RANGE_STEPS).map(|range| Shape { range }) {
        for prior in
            (-16..=16).map(|step| exact.priors.reference_precision(shape) * (0.4 * f64::from(step)).exp())
        {
            let covariance = inverse(&dense_prior(&exact, &Hyper::new(shape, prior, &[])));
            let spread = &covariance * jacobian.transpose();
            for noise in (-6..=40).map(|step| (0.6 * f64::from(step)).exp()) {
                let kernel = &jacobian * &spread + Mat::identity(6) / noise;
                let solved = inverse(&kernel);
                let log_weight =
                    hyperprior::log_density(&exact.target(), &Hyper::new(shape, prior, &[noise]))
                        - (kernel.log_determinant() + (data.transpose() * &solved * &data)[(0, 0)]) / 2.0;
                let gain = &spread * solved;
                let mean = &gain * &data;
                let second = |i: usize| {
                    covariance[(i, i)] - (0..6).map(|j| gain[(i, j)] * spread[(i, j)]).sum::<f64>()
                        + mean[(i, 0)].powi(2)
                };
                let weight = log_weight.exp();
                sums.0 += weight;
                sums.1 += weight * exact.priors.sigma(&Hyper::new(shape, prior, &[])).unwrap().ln();
                sums.2 = sums.2
                    + Mat::from_fn(25, 2, |i, j| weight * if j == 0 { mean[(i, 0)] } else { second(i) });
            }
        }
    }
    let moments = sums.2 / sums.0;
    // The mixture has heavy tails, so its default draws would add a few hundredths of noise.
    let laplace = "inference={ method='laplace', variance_samples=16384 }";
    for (method, tolerance) in [("inference.method=mcmc", 0.1), (laplace, 0.15)] {
        let outcome = solve(problem(SQUARE, &[&options[..], &[method]].concat()));
        let fit = &outcome.fit;
        let log_sigmas: Vec<f64> =
            fit.parameters.samples.iter().map(|hyper| exact.priors.sigma(hyper).unwrap().ln()).collect();
        assert!(
            fit.estimate.converged() && (linalg::mean(&log_sigmas) - sums.1 / sums.0).abs() < 0.1,
            "{method}"
        );
        for i in 0..25 {
            let std = (moments[(i, 1)] - moments[(i, 0)].powi(2)).sqrt();
            let offset = (fit.estimate.mean[i] - moments[(i, 0)]) / std;
            let ratio = fit.statistics.std[i] / std;
            assert!(
                offset.abs() < tolerance && (ratio - 1.0).abs() < tolerance,
                "{method}, node {i}: {offset}, {ratio}"
            );
        }
    }
}

#[test]
fn a_failed_solve_stops_its_own_chain_alone() {
    let outcome = solve(problem(SQUARE, &FIXED));
    let centre = &outcome.fit.estimate;
    let place = |fails: &dyn Fn(&[f64]) -> bool| {
        let model = Fragile { model: &*outcome.problem.model, fails };
        let target = Target { model: &model, ..outcome.problem.target() };
        let prediction = linearised::predict_afresh(&target, &centre.mean, &centre.hyper).unwrap();
        let linear = Linear::new(&target, Rows::exact(&target, &centre.mean, &prediction).unwrap()).unwrap();
        let kernels = [(); 4].map(|()| linear.kernel(&centre.hyper).unwrap());
        let walk = Walk::new(&target, centre, 1);
        let landscape = Landscape {
            target,
            linear,
            walk,
            centre: centre.mean.clone(),
            straight: None,
            accuracy: Accuracy::uniform(1e-10),
        };
        landscape
            .place(&kernels.each_ref(), &landscape.draw_latent(&kernels, 1, 0), &[true; 4], true)
            .unwrap()
    };
    let all = place(&|_| false);
    let some = place(&|field| field == all.fields.column(2));
    assert_eq!(some.potentials[2], f64::INFINITY);
    for chain in [0, 1, 3] {
        assert!((some.potentials[chain] - all.potentials[chain]).abs() < 1e-6, "{:?}", some.potentials);
        let [found, expected] =
            [&some, &all].map(|place| place.gradient.as_ref().unwrap().load.column(chain));
        assert!(linalg::relative_distance(found, expected) < 1e-6);
    }
}
