//! Statistics of Markov chains: split R̂, and the effective sample size.
//!
//! # References
//! Gelman et al. (2013), Bayesian Data Analysis, 3rd edition, sections 11.4 and 11.5.

use crate::linalg;

/// R̂ and the effective sample size of one quantity, given iteration by iteration with a value for each chain.
/// Chains that are too short or stand still have the worst of both.
pub fn diagnose(values: &[f64], chains: usize) -> (f64, f64) {
    const UNMIXED: (f64, f64) = (f64::MAX, 1.0);
    let length = values.len() / chains / 2;
    if length < 2 {
        return UNMIXED;
    }
    let half = |index: usize| {
        (0..length).map(|t| values[(index / chains * length + t) * chains + index % chains]).collect()
    };
    let mut halves: Vec<Vec<f64>> = (0..2 * chains).map(half).collect();
    let means: Vec<f64> = halves.iter().map(|half| linalg::mean(half)).collect();
    for (half, mean) in halves.iter_mut().zip(&means) {
        half.iter_mut().for_each(|value| *value -= mean);
    }
    let total = (halves.len() * length) as f64;
    let covariance =
        |lag: usize| halves.iter().map(|half| linalg::dot(half, &half[lag..])).sum::<f64>() / total;
    let within = covariance(0) * length as f64 / (length - 1) as f64;
    let pooled = covariance(0) + linalg::standard_deviation(&means).powi(2);
    if within <= 0.0 {
        return UNMIXED;
    }
    // Geyer's rule: the correlations are summed in pairs, as long as those are positive.
    let correlation = |lag: usize| if lag == 0 { 1.0 } else { 1.0 - (within - covariance(lag)) / pooled };
    let pairs = (0..length / 2).map(|pair| correlation(2 * pair) + correlation(2 * pair + 1));
    let time = 2.0 * pairs.take_while(|&sum| sum > 0.0).sum::<f64>() - 1.0;
    ((pooled / within).sqrt(), total / time.max(1.0))
}
