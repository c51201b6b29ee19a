//! Standard deviations against the dense Laplace posterior of the paper's problem.

use super::{Agreement, METHODS, compare, exact_stds, regions};
use crate::testing::{dense_at_centre, problem, solve};

/// The agreement of the first methods, of which the first is Laplace's and supplies the mode.
fn agreements(overrides: &[&str], methods: usize) -> Vec<[Agreement; 2]> {
    let mut exact = None;
    let row = |(name, options): &(&str, &[&str])| {
        let outcome = solve(problem(
            include_str!("../../configs/quickstart.toml"),
            &[overrides, options, &["prior.kappa2=1e-4"]].concat(),
        ));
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
