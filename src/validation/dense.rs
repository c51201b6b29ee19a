//! Standard deviations against the dense Laplace posterior of the paper's problem.

use super::{Agreement, METHODS, compare, exact_stds, regions};
use crate::inference::posterior::statistics::Statistics;
use crate::inference::{Estimate, Journal, Target, laplace};
use crate::linalg::{Mat, dot, mean, range};
use crate::testing::{dense_at_centre, problem, solve};

const QUICKSTART: &str = include_str!("../../configs/quickstart.toml");

/// The agreement of the first methods, of which the first is Laplace's and supplies the mode.
fn agreements(overrides: &[&str], methods: usize) -> Vec<[Agreement; 2]> {
    let mut exact = None;
    let row = |(name, options): &(&str, &[&str])| {
        let outcome = solve(problem(QUICKSTART, &[overrides, options, &["prior.kappa2=1e-4"]].concat()));
        let regions = regions(&outcome.problem);
        let exact = exact.get_or_insert_with(|| exact_stds(&dense_at_centre(&outcome).1, &regions));
        let [nodes, averages] = compare(&outcome, &regions, exact);
        let [error, coverage] =
            [outcome.summary.mean_error, outcome.summary.coverage_95].map(|share| 100.0 * share.unwrap());
        println!("| {name} | {nodes} | {averages} | {error:.1} % | {coverage:.0} % |");
        [nodes, averages]
    };
    METHODS[..methods].iter().map(row).collect()
}

/// The reported error of the standard deviations, and the one that is found against some exact variances. Both are root mean
/// squares over some runs, since the error of one run's few largest modes is shared by all its nodes.
fn errors(runs: &[&Statistics], exact: &[(usize, f64)]) -> [f64; 2] {
    let of_run = |run: &&Statistics| -> Vec<f64> {
        exact.iter().map(|&(node, variance)| run.std[node] / variance.sqrt() - 1.0).collect()
    };
    let errors: Vec<f64> = runs.iter().flat_map(of_run).collect();
    let reported: Vec<f64> = runs.iter().map(|run| run.std_error).collect();
    let [reported, found] = [&reported, &errors].map(|all| (dot(all, all) / all.len() as f64).sqrt());
    println!(
        "{} unknowns, {} draws: reported {reported:.3}, found {found:.3}, on average {:.3}, at worst {:.2?}",
        runs[0].std.len(),
        runs[0].draws,
        mean(&errors),
        range(errors.iter().copied())
    );
    [reported, found]
}

/// Over the config's seed and some further ones, which change the draws and not the data.
fn errors_against_dense(overrides: &[&str], further_seeds: u64) -> [f64; 2] {
    let outcome = solve(problem(QUICKSTART, &[overrides, &["prior.kappa2=1e-4"]].concat()));
    let (mean, covariance) = dense_at_centre(&outcome);
    let centre = Estimate { mean, ..outcome.fit.estimate.clone() };
    let again = |step: u64| {
        let target = Target { seed: outcome.problem.config.seed + step, ..outcome.problem.fitted_target() };
        let draws = outcome.problem.config.inference.draws;
        laplace::statistics(&target, centre.clone(), draws, &mut Journal::new(&mut (), None))
            .unwrap()
            .statistics
    };
    let further: Vec<Statistics> = (1..=further_seeds).map(again).collect();
    errors(
        &further.iter().chain([&outcome.fit.statistics]).collect::<Vec<_>>(),
        &(0..covariance.nrows()).map(|node| (node, covariance[(node, node)])).collect::<Vec<_>>(),
    )
}

fn is_honest([reported, found]: [f64; 2]) -> bool {
    (reported / found - 1.0).abs() < 0.25
}

#[test]
fn smoothing_lowers_the_error_of_the_standard_deviations_and_reports_what_is_left() {
    // The direct solver walks over the hyperparameters anew for each seed, which takes most of the time.
    for (solver, further_seeds, most) in
        [("inference.hessian=iterative", 7, 0.1), ("inference.hessian=direct", 2, 0.13)]
    {
        let errors = errors_against_dense(
            &[
                "mesh.dimension=2",
                "mesh.refinement=3",
                "observations.synthetic.points.shell.refinement=2",
                "inference.variance_samples=32",
                solver,
            ],
            further_seeds,
        );
        // The draws on their own have an error of 0.125.
        assert!(is_honest(errors) && errors[1] < most, "{solver}: {errors:?}");
    }
}

#[test]
#[ignore = "takes minutes"]
fn study_error_of_the_standard_deviations() {
    const NODES: usize = 64;
    let small = errors_against_dense(&["seed=11"], 3);
    // This mesh is beyond dense algebra, so some of its variances are solved for.
    let outcome = solve(problem(QUICKSTART, &["seed=12", "mesh.refinement=3", "prior.kappa2=1e-4"]));
    let size = outcome.fit.statistics.std.len();
    let nodes: Vec<usize> =
        (1..=NODES).map(|index| (size as f64 * (0.618_034 * index as f64).fract()) as usize).collect();
    let posterior = outcome.posterior().unwrap();
    let units = Mat::picks(size, &nodes);
    let exact: Vec<_> = nodes.iter().copied().zip(units.dots(&posterior.apply(&units).unwrap())).collect();
    assert!([small, errors(&[&outcome.fit.statistics], &exact)].into_iter().all(is_honest));
}

#[test]
fn laplace_matches_the_dense_posterior_in_two_dimensions() {
    let overrides = ["mesh.dimension=2", "observations.synthetic.points.shell.refinement=3"];
    assert!(agreements(&overrides, 1)[0].iter().all(|agreement| agreement.share >= 0.9));
}

#[test]
#[ignore = "takes minutes"]
fn study_dense_posterior() {
    assert!(agreements(&[], METHODS.len())[0].iter().all(|agreement| agreement.share >= 0.9));
}
