//! The algebra in the space of the measurements against dense algebra in that of the field.

use super::{Gaussians, Latent, Linear, Rows};
use crate::inference::linearised;
use crate::inference::target::hyperprior;
use crate::linalg::Mat;
use crate::linalg::random::{Purpose, Stream};
use crate::model::{Hyper, Level, PriorFamily, Shape};
use crate::problem::Problem;
use crate::testing::{
    SQUARE, assert_close, column, dense_laplace, dense_prior, inverse, jacobian, normals, problem,
};

/// Every rule for the level, both kinds of prior, and a level whose prior variance is 10¹⁴ times the field's.
const CASES: [(&[&str], Level); 7] = [
    (&[], Level::Prior),
    (&["prior.range=learn", "prior.trend=true"], Level::Learned),
    (&["prior.hold_level=true"], Level::Held),
    (&["prior.kind=laplacian"], Level::Prior),
    (&["prior.kappa2=1e-4", "observations.holdout=0.2"], Level::Prior),
    (&["prior.kappa2=1e-30"], Level::Prior),
    (&["prior.hold_level=true", "prior.trend=true"], Level::Held),
];

fn hyper(problem: &Problem, factor: f64) -> Hyper {
    let shape = Shape { range: if problem.priors.learns_range() { 3 } else { 0 } };
    Hyper::new(shape, factor * problem.priors.reference_precision(shape), &[2e3 * factor, 5e3])
}

fn at_range(range: i32, hyper: &Hyper) -> Hyper {
    Hyper::new(Shape { range }, hyper.prior(), hyper.noise())
}

fn linearise<'a>(problem: &'a Problem) -> Linear<'a> {
    let target = problem.target();
    let mean = problem.prior().mean();
    let prediction = target.linearise(mean, crate::model::Accuracy::uniform(1e-11)).unwrap();
    Linear::new(&target, Rows::exact(&target, mean, &prediction).unwrap())
}

#[test]
fn the_mean_and_the_covariance_are_the_dense_ones_at_any_kappa() {
    for (options, level) in CASES {
        let problem = problem(SQUARE, options);
        assert_eq!(problem.level.rule, level);
        let hyper = hyper(&problem, 1.0);
        let linear = linearise(&problem);
        let kernel = linear.kernel(&hyper).unwrap();
        let gaussian = Gaussians::new(&linear.rows, [&kernel]);
        let mean = problem.prior().mean();
        let covariance = dense_laplace(&problem, mean, &hyper);
        assert_close(&gaussian.mean_covariance(&Mat::identity(81)).unwrap(), &covariance, 1e-5);

        let weights = problem.target().row_precisions(hyper.noise());
        let residuals = problem
            .data
            .residuals(&linearised::predict_afresh(&problem.target(), mean, &hyper).unwrap().values);
        let scores = Mat::of(residuals).scaled_rows(&weights);
        let expected = covariance * jacobian(&problem, mean).transpose() * scores;
        assert_close(&gaussian.means().unwrap(), &expected, 1e-3);
    }
}

#[test]
fn the_evidence_is_the_dense_one_and_the_balances_are_its_slopes() {
    for (options, _) in [CASES[0], CASES[1], CASES[3]] {
        let problem = problem(SQUARE, options);
        let target = problem.target();
        let linear = linearise(&problem);
        let evidence = |hyper: &Hyper| linear.kernel(hyper).unwrap().log_evidence();
        let dense = |hyper: &Hyper| {
            let weights = target.row_precisions(hyper.noise());
            let jacobian = &linear.rows.jacobian;
            let covariance = jacobian.transpose() * inverse(&dense_prior(&problem, hyper)) * jacobian
                + Mat::from_fn(48, 48, |i, j| f64::from(i == j) / weights[i]);
            let data = column(&linear.rows.data);
            -(covariance.log_determinant() + (data.transpose() * inverse(&covariance) * &data)[(0, 0)]) / 2.0
        };
        for hyper in [hyper(&problem, 1.0), at_range(0, &hyper(&problem, 5.0))] {
            assert!((evidence(&hyper) - dense(&hyper)).abs() < 1e-5, "{options:?}");
            let balances = linear.kernel(&hyper).unwrap().balances(&target, &linear.rows);
            for (precision, balance) in hyperprior::learned(&target)
                .into_iter()
                .zip([&[balances.prior], &balances.noise[..]].concat())
            {
                let [above, below] = [1e-4, -1e-4].map(|change| {
                    let mut moved = hyper.clone();
                    moved.shift(precision, change);
                    evidence(&moved)
                });
                assert!(
                    ((above - below) / 1e-4 - (balance.count - balance.energy)).abs() < 1e-4,
                    "{options:?} {precision:?}"
                );
            }
        }
    }
}

#[test]
fn the_search_finds_the_best_range_of_the_grid() {
    let problem = problem(SQUARE, &["prior.range=learn"]);
    let linear = linearise(&problem);
    let height = |hyper: &Hyper| linear.log_posterior(&linear.kernel(hyper).unwrap());
    let start = hyper(&problem, 1.0);
    let highest = (-8..=8)
        .map(|range| height(&linear.best_precisions(&at_range(range, &start)).unwrap()))
        .fold(f64::MIN, f64::max);
    for range in [-8, 8] {
        assert!(height(&linear.best_range(&at_range(range, &start), None).unwrap().0) > highest - 0.2);
    }
}

#[test]
fn each_column_is_transported_by_its_own_kernel_and_the_transpose_is_exact() {
    let problem = problem(SQUARE, &["prior.range=learn"]);
    let linear = linearise(&problem);
    let kernels = [(1.0, 3), (4.0, -2), (0.5, 3)]
        .map(|(factor, range)| linear.kernel(&at_range(range, &hyper(&problem, factor))).unwrap());
    let gaussians = Gaussians::new(&linear.rows, &kernels);
    let streams = [Purpose::ChainLoad, Purpose::ChainNoise].map(|purpose| Stream::new(1, purpose));
    let latent = gaussians.draw_latent(streams, 0);
    let deviations = gaussians.transport(&latent).unwrap().deviations - gaussians.means().unwrap();
    let alone = Gaussians::new(&linear.rows, [&kernels[1]]);
    assert_close(
        &column(deviations.column(1)),
        &alone.deviations(&alone.draw_latent(streams, 1)).unwrap(),
        1e-9,
    );

    let gradients = normals(2, 81, 3);
    let Latent { load, normals } = gaussians.transport_transposed(&gradients).unwrap();
    let found = column(&load.dots(&latent.load)) + column(&normals.dots(&latent.normals));
    let ratios = Vec::from_iter(
        found.values().iter().zip(gradients.dots(&deviations)).map(|(found, expected)| found / expected),
    );
    assert!(ratios.iter().all(|ratio| (ratio - 1.0).abs() < 1e-8), "{ratios:?}");
}
