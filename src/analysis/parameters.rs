//! The learned parameters with their intervals, under the keys that would fix them.

use std::collections::BTreeMap;

use super::answer::Answer;

use crate::inference::{Fit, Form};
use crate::linalg::{self, normal};
use crate::model::{Hyper, Law, PriorFamily, RANGE_STEP, Scalar};
use crate::problem::Problem;
use crate::result::summary::Interval;

const LEVEL: f64 = 0.95;

fn of_samples(values: Vec<f64>) -> Interval {
    let Answer { mean, lower, upper, .. } = Answer::of_samples("", "", None, values, LEVEL);
    Interval { mean, lower, upper }
}

fn of_normal(mean: f64, variance: f64) -> Interval {
    let half = normal::quantile(0.5 + LEVEL / 2.0) * variance.sqrt();
    Interval { mean, lower: mean - half, upper: mean + half }
}

/// The samples visit a few values of its grid only, so the interval is that of a log-normal with their moments.
fn of_ranges(ranges: &[f64]) -> Interval {
    let logarithms: Vec<f64> = ranges.iter().map(|range| range.ln()).collect();
    let variance = linalg::standard_deviation(&logarithms).powi(2) + RANGE_STEP.powi(2) / 12.0;
    of_log_normal(linalg::mean(&logarithms), variance)
}

fn of_log_normal(mean: f64, variance: f64) -> Interval {
    of_normal(mean, variance).through(normal::exponential_moments(mean, variance.sqrt()).0, f64::exp)
}

/// The draws of one unknown, if the method keeps them.
fn draws(fit: &Fit, index: usize) -> Option<Vec<f64>> {
    if let Form::Chains(samples, _) = &fit.form {
        Some(samples.weighted(&[index as u32], &[1.0]))
    } else {
        None
    }
}

/// The mean and the variance of the unknown behind each scalar.
pub(super) fn scalar_moments(problem: &Problem, fit: &Fit) -> Vec<(f64, f64)> {
    let variance = |index: usize| match draws(fit, index) {
        Some(draws) => linalg::standard_deviation(&draws).powi(2),
        None => fit
            .parameters
            .scalar_variances
            .get(index - problem.unknowns.first_scalar())
            .copied()
            .unwrap_or(f64::NAN),
    };
    problem.unknowns.indexed().map(|(index, _)| (fit.estimate.mean[index], variance(index))).collect()
}

fn of_scalar(scalar: &Scalar, draws: Option<Vec<f64>>, (mean, variance): (f64, f64)) -> Interval {
    match (draws, scalar.law) {
        (Some(draws), _) => of_samples(draws.into_iter().map(|draw| scalar.value(draw)).collect()),
        (None, Law::Factor) => {
            of_normal(mean, variance).through(scalar.value(mean + variance / 2.0), |x| scalar.value(x))
        }
        (None, Law::Shift { .. }) => {
            of_normal(mean, variance).through(scalar.value(mean), |x| scalar.value(x))
        }
    }
}

/// The mean and the variance of log k if it is uniform, and otherwise of the prior's mean if that is learned.
fn level(problem: &Problem, fit: &Fit) -> Option<(f64, f64)> {
    let is_one_number = problem.is_uniform() && problem.config.prior.zones.is_none();
    let uniform = is_one_number.then(|| {
        (linalg::dot(&problem.volume_shares(), &fit.statistics.mean), fit.statistics.std[0].powi(2))
    });
    uniform.or(fit.parameters.constant.map(|(shift, variance)| (problem.prior_level() + shift, variance)))
}

pub(super) fn typical_k(problem: &Problem, fit: &Fit) -> Option<Interval> {
    level(problem, fit).map(|(mean, variance)| of_log_normal(mean, variance))
}

pub(super) fn intervals(problem: &Problem, fit: &Fit) -> BTreeMap<String, Interval> {
    let Problem { priors, data, .. } = problem;
    let samples = &fit.parameters.samples;
    let values = |value: &dyn Fn(&Hyper) -> Option<f64>| {
        samples.iter().map(value).collect::<Option<Vec<f64>>>().filter(|values| values.len() > 1)
    };
    let mut intervals = BTreeMap::new();
    let mut add = |key: &str, interval: Option<Interval>| {
        intervals.extend(interval.map(|interval| (key.to_owned(), interval)))
    };
    if priors.learns_precision() {
        match values(&|hyper| priors.sigma(hyper)) {
            Some(sigmas) => add("prior.sigma", Some(of_samples(sigmas))),
            None => add("prior.precision", values(&|hyper| Some(hyper.prior())).map(of_samples)),
        }
    }
    if priors.learns_range() {
        add("prior.range", values(&|hyper| priors.range(hyper.shape())).map(|ranges| of_ranges(&ranges)));
    }
    add("prior.mean", level(problem, fit).map(|(mean, variance)| of_normal(mean, variance)));
    for ((index, scalar), moments) in problem.unknowns.indexed().zip(scalar_moments(problem, fit)) {
        add(&scalar.key, Some(of_scalar(scalar, draws(fit, index), moments)));
    }
    let learned: Vec<usize> =
        (0..data.groups.len()).filter(|&group| data.groups[group].fixed_precision.is_none()).collect();
    for &group in &learned {
        let suffix = if learned.len() > 1 { format!(".{}", data.groups[group].name) } else { String::new() };
        add(&format!("noise.precision{suffix}"), values(&|hyper| Some(hyper.noise()[group])).map(of_samples));
    }
    intervals
}
