//! The algebra in the space of the measurements against dense algebra in that of the field.

use super::{DataSpace, Gaussians, Latent, Linear, Rows};
use crate::inference::linearised::{self, Linearised, Need};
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
    Linear::new(&target, Rows::exact(&target, mean, &prediction).unwrap()).unwrap()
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
        &alone.deviations(alone.draw_latent(streams, 1)).unwrap(),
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

#[test]
fn exact_variances_are_those_of_the_dense_mixture() {
    for (options, _) in [CASES[0], CASES[1], CASES[2], CASES[6]] {
        let problem = problem(SQUARE, options);
        let target = problem.target();
        let centre = problem.prior().mean();
        let components = [hyper(&problem, 1.0), hyper(&problem, 4.0), at_range(0, &hyper(&problem, 0.5))];
        let prediction = target.linearise(centre, crate::model::Accuracy::uniform(1e-11)).unwrap();
        let posterior = DataSpace::new(&target, centre, &prediction, &components[0]).unwrap();
        let found = posterior.variances(&components).unwrap().unwrap();
        let dense = components.map(|hyper| dense_laplace(&problem, problem.prior().mean(), &hyper));
        for (node, found) in found.iter().enumerate() {
            let expected = dense.iter().map(|covariance| covariance[(node, node)]).sum::<f64>() / 3.0;
            assert!((found / expected - 1.0).abs() < 1e-3, "{options:?}: {found} against {expected}");
        }
    }
}

/// The posterior that uses the vertices wherever it can, against that which uses none: with few rows, which are exact, with many,
/// which are projected, and with such as leave next to no variance at their nodes.
#[test]
fn the_vertices_change_neither_the_evidence_nor_the_posterior_by_much() {
    for (sensors, quantity, noise, is_projected) in
        [(20, "pressure", 1e4, false), (80, "pressure", 1e3, true), (30, "log_k", 1e4, false)]
    {
        let synthetic =
            format!("observations.synthetic={{points={sensors}, quantities=['{quantity}'], snr=50}}");
        let problem = problem(SQUARE, &["mesh.cells=[40, 40]", "prior.range=learn", &synthetic]);
        let target = problem.target();
        let centre = problem.prior().mean();
        let at = |range: i32| {
            Hyper::new(Shape { range }, problem.priors.reference_precision(Shape { range }), &[noise])
        };
        let prediction = target.linearise(centre, crate::model::Accuracy::uniform(1e-9)).unwrap();
        let cheap = DataSpace::new(&target, centre, &prediction, &at(0)).unwrap();
        assert_eq!(cheap.linear.rows.projection.is_some(), is_projected);
        let exact = linearise(&problem);
        let nodes = Vec::from_iter((0..centre.len()).step_by(67));
        let units = Mat::picks(centre.len(), &nodes);
        for range in [-3, 0, 3] {
            let components = [at(range)];
            let kernel = exact.kernel(&components[0]).unwrap();
            let evidence = cheap.kernel(&components[0]).unwrap().log_evidence();
            assert_eq!(cheap.linear.is_exact_at(Shape { range }), range == 0);
            assert!((evidence - kernel.log_evidence()).abs() < 0.6, "{quantity}, {range}: {evidence}");

            let expected = Gaussians::new(&exact.rows, [&kernel]);
            let variances = expected.mean_covariance(&units).unwrap().dots(&units);
            let by_products = cheap.solve(&components, &units, Need::Firm).unwrap().dots(&units);
            let found = cheap.variances(&components).unwrap().unwrap();
            let shift = cheap.means(&components).unwrap() - expected.means().unwrap();
            for (index, &node) in nodes.iter().enumerate() {
                let std = variances[index].sqrt();
                let errors = [found[node].sqrt() - std, by_products[index].sqrt() - std, shift[(node, 0)]]
                    .map(|error| error / std);
                assert!(
                    crate::linalg::peak(&errors) < 0.03,
                    "{sensors} of {quantity}, {range}, node {node}: {errors:?}"
                );
            }
        }
    }
}
