//! Every approximation against exact samples, on a small nonlinear problem.

use super::{METHODS, compare, regional_stds, regions};
use crate::linalg;
use crate::testing::{FIXED, SQUARE, problem, solve};

/// With δ and τ fixed, every method approximates the same posterior, but that `svi` leaves out the mesh's error.
fn check(draws: usize, methods: usize, largest_r_hat: f64) {
    let length = format!("inference.iterations={draws}");
    let chains = solve(problem(SQUARE, &[&FIXED[..], &["inference.method=mcmc", &length]].concat()));
    let mixing = chains.summary.mcmc.as_ref().unwrap();
    println!("{mixing:?}");
    assert!(mixing.r_hat < largest_r_hat);
    let regions = regions(&chains.problem);
    let mean = &chains.fit.estimate.mean;
    let exact = [chains.fit.statistics.std.clone(), regional_stds(&chains, &regions)];
    for (index, (name, options)) in METHODS[..methods].iter().enumerate() {
        let outcome = solve(problem(SQUARE, &[&FIXED, *options].concat()));
        let scores: Vec<f64> =
            (0..mean.len()).map(|i| (outcome.fit.estimate.mean[i] - mean[i]) / exact[0][i]).collect();
        let offset = (linalg::dot(&scores, &scores) / scores.len() as f64).sqrt();
        let [nodes, averages] = compare(&outcome, &regions, &exact);
        println!("| {name} | {offset:.2} | {nodes} | {averages} |");
        assert!(index > 0 || (offset < 0.2 && nodes.share >= 0.9 && averages.share >= 0.9));
    }
}

#[test]
fn laplace_agrees_with_short_chains() {
    check(300, 1, 1.05);
}

#[test]
#[ignore = "takes minutes"]
fn study_mcmc() {
    check(2500, METHODS.len(), 1.01);
}
