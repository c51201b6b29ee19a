//! The families' gradients against dense differences, and Algorithm 1 against an exact posterior.

use crate::linalg::Mat;

use super::algorithm::has_levelled_off;
use super::family::{Draw, Family};
use super::optimizer::{Moments, Optimizer, Slice, Step};
use super::*;
use crate::inference::{Form, Method};
use crate::linalg::{self, Batch};
use crate::problem::Problem;
use crate::testing::{assert_close, column, dense_laplace, matrix_of, noise, problem, solve};

/// log k measured on a strip of cells, under the Laplacian prior. The model is linear, and the posterior
/// precision factors without fill, so the posterior lies in the sparse family.
const STRIP: &str = r#"
mesh = { kind = "box", cells = [4, 1], max = [4, 1] }
flow.boundary.xmin.pressure = 0
truth.log_k = "sin(x) + y"
observations.synthetic = { points.grid = [7, 2], quantities = ["log_k"], snr = 5 }
prior = { kind = "laplacian", mean = 0.3, kappa2 = 2.0, precision = 3.0 }
noise.precision = 25.0
inference = { method = "svi", iterations = 4000, decay = 1000.0, bandwidth = 3 }
"#;

fn settings(problem: &Problem) -> Settings {
    let Method::Svi(settings) = &problem.config.inference.method else { panic!("not variational") };
    settings.clone()
}

#[test]
fn a_posterior_in_the_family_is_recovered_and_the_gradient_vanishes_there() {
    let outcome = solve(problem(STRIP, &[]));
    let exact = solve(problem(STRIP, &["inference.method=laplace"])).fit.estimate;
    let size = exact.mean.len();
    let covariance = dense_laplace(&outcome.problem, &exact.mean, &exact.hyper);
    let jacobian = crate::testing::jacobian(&outcome.problem, &exact.mean);
    let prior_mean = column(outcome.problem.prior().mean());
    let innovation = column(&outcome.problem.data.values) - &jacobian * &prior_mean;
    let mean = prior_mean + &covariance * jacobian.transpose() * innovation * 25.0;
    assert_close(&column(&exact.mean), &mean, 1e-8);

    let Form::Variational(family) = &outcome.fit.form else { panic!("not variational") };
    let root = matrix_of(size, |x| family.colour(x));
    assert_close(&column(&outcome.fit.estimate.mean), &mean, 3e-3);
    assert_close(&(&root * root.transpose()), &covariance, 1e-2);
    let variances: Vec<f64> = outcome.fit.statistics.std.iter().map(|std| std * std).collect();
    assert_close(&column(&variances), &Mat::from_fn(size, 1, |i, _| covariance[(i, i)]), 1e-2);

    // At the exact mean, ∇log p = −Σ⁻¹·(x − μ), and any spread of the gradient is the estimator's noise.
    let precision = crate::testing::inverse(&covariance) * -1.0;
    let spread = |family: &dyn Family| {
        let noise = noise(9, size, 4);
        let deviations = family.colour(&noise);
        let log_joint_gradient = (&precision * Mat::from(&deviations)).batches().next().unwrap();
        let gradient = family.elbo_gradient(vec![Draw { noise, deviations, log_joint_gradient }], true);
        let factor = Mat::from_fn(size, size, |i, j| f64::from(gradient.factor[0].entry(i, j)));
        (column(&gradient.mean).norm(), factor.norm())
    };
    let start = Variational::initial(outcome.problem.prior(), &settings(&outcome.problem)).unwrap();
    let before = spread(&*start);
    let after = spread(&***family);
    assert!(after.0 < 0.02 * before.0 && after.1 < 0.02 * before.1, "{before:?} became {after:?}");
}

/// Adds the gradient itself, so that a step reveals it.
struct Reveal;

impl Optimizer for Reveal {
    fn ascend(&self, _: usize, rate: f64, slice: Slice) {
        slice
            .parameters
            .iter_mut()
            .zip(slice.gradient)
            .for_each(|(value, gradient)| *value += rate as f32 * gradient);
    }
}

/// The diagonal before the softplus, then the entries below it.
fn parameters(family: &dyn Family) -> Vec<f64> {
    let all = |factor: &factor::Factor| {
        factor
            .training
            .raw_diagonal
            .iter()
            .copied()
            .chain(factor.lower.below.iter().map(|&v| v.into()))
            .collect()
    };
    family.factor().map_or(Vec::new(), all)
}

/// T for some parameters, built from the definition of each family.
fn dense_root(kind: FamilyKind, factor: &factor::Factor, parameters: &[f64]) -> Mat {
    let size = factor.lower.diagonal.len();
    let mut lower =
        Mat::from_fn(size, size, |i, j| f64::from(i == j) * (parameters[i].exp().ln_1p() + 1e-9f64.sqrt()));
    let entries = (0..size).flat_map(|j| factor.lower.pattern.list(j).iter().map(move |&i| (i as usize, j)));
    for ((i, j), value) in entries.zip(&parameters[size..]) {
        lower[(i, j)] = if kind == FamilyKind::BandedCovariance { value * lower[(i, i)] } else { *value };
    }
    let root = if kind == FamilyKind::BandedCovariance {
        lower
    } else {
        lower.transpose().to_owned().general_inverse()
    };
    matrix_of(size, |x| factor.to_nodes(x)) * root
}

#[test]
fn each_family_has_the_gradient_of_its_dense_objective() {
    use FamilyKind::*;
    let problem = problem(STRIP, &[]);
    let size = problem.space.node_count();
    // log p = Σ sin(x + i), which is not Gaussian.
    let log_density = |x: &Mat| Mat::from_fn(size, x.ncols(), |i, j| (x[(i, j)] + i as f64).sin()).sum();
    let batches = [noise(1, size, 4), noise(2, size, 2)];
    let white = Mat::from_fn(size, 6, |i, j| batches[j / 4].values[i][j % 4]);
    let cases = [SparsePrecision, MeanField, BandedCovariance]
        .into_iter()
        .flat_map(|kind| [(kind, false), (kind, true)]);
    for (kind, natural) in cases {
        let mut family = Variational::initial(
            problem.prior(),
            &Settings { family: kind, initial_variance: 0.3, ..settings(&problem) },
        )
        .unwrap();
        let below = &mut family.factor_mut().unwrap().lower.below;
        below.iter_mut().enumerate().for_each(|(i, value)| *value += 0.1 * (i as f32).sin());
        let before = parameters(&*family);
        let root_at = |parameters: &[f64]| dense_root(kind, family.factor().unwrap(), parameters);
        let root = root_at(&before);
        let covariance = root_at(&before) * root_at(&before).transpose();
        assert_close(&matrix_of(size, |x| family.colour(x)), &root, 1e-9);

        // Sticking the landing holds q's own parameters fixed inside log q; the banded family uses its entropy.
        let whitener = root.general_inverse();
        let objective = |mean: &[f64], parameters: &[f64]| {
            let root = root_at(parameters);
            let x = &root * &white + Mat::from_fn(size, 6, |i, _| mean[i]);
            let entropy = match kind {
                BandedCovariance => root.log_determinant(),
                _ => (&whitener * &x).norm().powi(2) / 12.0,
            };
            log_density(&x) / 6.0 + entropy
        };
        let slopes = |at: &[f64], f: &dyn Fn(&[f64]) -> f64| {
            let moved = |i: usize, step: f64| f(&[&at[..i], &[at[i] + step], &at[i + 1..]].concat());
            Mat::from_fn(at.len(), 1, |i, _| (moved(i, 1e-5) - moved(i, -1e-5)) / 2e-5)
        };
        let zero = vec![0.0; size];
        let mut by_mean = slopes(&zero, &|mean| objective(mean, &before));
        let mut by_factor = slopes(&before, &|parameters| objective(&zero, parameters));
        if natural {
            by_mean = &covariance * by_mean;
        }
        if natural && kind != BandedCovariance {
            // The Fisher information of a Gaussian is ½·tr((Σ⁻¹·∂Σ)²).
            for i in 0..before.len() {
                let moved = root_at(&[&before[..i], &[before[i] + 1e-6], &before[i + 1..]].concat());
                let change =
                    &whitener * (&moved * moved.transpose() - &covariance) * whitener.transpose() / 1e-6;
                by_factor[(i, 0)] /= change.norm().powi(2) / 2.0;
            }
        }

        let draw = |noise: &Batch| {
            let deviations = family.colour(noise);
            let log_joint_gradient = deviations.map(|i, x| x.map(|x| (x + i as f64).cos()));
            Draw { noise: noise.clone(), deviations, log_joint_gradient }
        };
        let gradient = family.elbo_gradient(batches.iter().map(draw).collect(), natural);
        assert_close(&column(&gradient.mean), &by_mean, 1e-6);
        if let Some((variances, factor)) =
            family.inverted_for_fisher().map(|lower| lower.takahashi_variances()).zip(family.factor_mut())
        {
            factor.training.variances = variances;
        }
        family.ascend(&gradient, Step { optimizer: &Reveal, number: 1, rate: 1.0 }, natural);
        assert_close(&(column(&parameters(&*family)) - column(&before)), &by_factor, 1e-4);
    }
}

#[test]
fn a_point_has_the_gradient_of_the_log_density() {
    let problem = problem(STRIP, &[]);
    let size = problem.space.node_count();
    let family =
        Variational::initial(problem.prior(), &Settings { family: FamilyKind::Point, ..settings(&problem) })
            .unwrap();
    // log p = Σ sin(x + i), at x = 0.
    let slopes = Mat::from_fn(size, 1, |i, _| ((i as f64 + 1e-5).sin() - (i as f64 - 1e-5).sin()) / 2e-5);
    for natural in [false, true] {
        let noise = noise(1, size, 4);
        let deviations = family.colour(&noise);
        let log_joint_gradient = deviations.map(|i, x| x.map(|x| (x + i as f64).cos()));
        let gradient = family.elbo_gradient(vec![Draw { noise, deviations, log_joint_gradient }], natural);
        assert_close(&column(&gradient.mean), &slopes, 1e-6);
        assert!(gradient.factor.is_empty());
    }
}

#[test]
fn a_point_climbs_to_the_mode() {
    let point = solve(problem(
        STRIP,
        &["inference.family=point", "inference.decay=100", "inference.iterations=1500"],
    ));
    let mode = solve(problem(STRIP, &["inference.method=laplace"]));
    assert_close(&column(&point.fit.estimate.mean), &column(&mode.fit.estimate.mean), 2e-3);
    assert!(point.fit.statistics.std.iter().all(|&std| std == 0.0));
}

#[test]
fn the_optimizers_take_the_published_steps() {
    for (kind, second_size) in [
        (OptimizerKind::Adam, ((0.999 * 16.0 + 1.0) / 1.999f64).sqrt()),
        (OptimizerKind::AdaMax, 0.999 * 4.0),
    ] {
        let mut moments = Moments::new(1);
        let mut value = [0.0];
        for (number, gradient) in [(1, 4.0), (2, -1.0)] {
            moments.ascend_double(
                Step { optimizer: kind.rule(), number, rate: 0.5 },
                &[gradient],
                &mut value,
            );
        }
        let expected = 0.5 + 0.5 * (0.9 * 4.0 - 1.0) / 1.9 / second_size;
        assert!((value[0] - expected).abs() < 1e-5, "{kind:?}: {value:?} against {expected}");
    }
}

#[test]
fn sampled_variances_have_the_error_that_they_report() {
    let overrides = ["mesh.cells=[40, 30]", "inference.iterations=20", "inference.variance_samples=64"];
    let outcome = solve(problem(STRIP, &overrides));
    let Form::Variational(family) = &outcome.fit.form else { panic!("not variational") };
    let family = &***family;
    let size = outcome.problem.space.node_count();
    let exact = crate::inference::posterior::statistics::exact_variances(
        &Spread::new(&outcome.problem.target(), family),
        size,
        0..size,
    )
    .unwrap();
    let statistics = &outcome.fit.statistics;
    let errors: Vec<f64> =
        statistics.std.iter().zip(exact).map(|(std, exact)| std / exact.sqrt() - 1.0).collect();
    let bias = linalg::mean(&errors);
    let scatter = linalg::standard_deviation(&errors);
    assert!(statistics.draws == 64 && bias.abs() < 0.02, "{bias}");
    assert!(
        (scatter / statistics.std_error - 1.0).abs() < 0.25,
        "{scatter} against {}",
        statistics.std_error
    );
}

#[test]
fn a_rising_elbo_has_not_levelled_off() {
    let history =
        |slope: f64| (0..100).map(|t| slope * f64::from(t) + f64::from(t * t).sin()).collect::<Vec<_>>();
    assert!(has_levelled_off(&history(0.0), 0.5) && !has_levelled_off(&history(0.1), 0.5));
    assert!(!has_levelled_off(&history(0.0)[..99], 0.5));
}
