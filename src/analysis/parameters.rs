//! The learned hyperparameters with their intervals, under the keys that would fix them.

use std::collections::BTreeMap;

use super::answer::Answer;

use crate::inference::{Fit, Hyper};
use crate::linalg::{self, dot, normal};
use crate::model::{Discretised, Gaussian, PriorFamily, RUNG_SPACING};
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

/// The samples visit a few rungs only, so the interval is that of a log-normal with their moments.
fn of_ranges(ranges: &[f64]) -> Interval {
    let logarithms: Vec<f64> = ranges.iter().map(|range| range.ln()).collect();
    let variance = linalg::standard_deviation(&logarithms).powi(2) + RUNG_SPACING.powi(2) / 12.0;
    let Interval { mean, lower, upper } = of_normal(linalg::mean(&logarithms), variance);
    Interval {
        mean: normal::exponential_moments(mean, variance.sqrt()).0,
        lower: lower.exp(),
        upper: upper.exp(),
    }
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
    if priors.fixed_precision(0).is_none() {
        match values(&|hyper| priors.sigma(hyper.rung, hyper.prior)) {
            Some(sigmas) => add("prior.sigma", Some(of_samples(sigmas))),
            None => add("prior.precision", values(&|hyper| Some(hyper.prior)).map(of_samples)),
        }
    }
    if priors.learns_range() {
        add("prior.range", values(&|hyper| priors.range(hyper.rung)).map(|ranges| of_ranges(&ranges)));
    }
    let volumes = problem.prior().volumes();
    let level = dot(volumes, problem.prior().mean()) / volumes.iter().sum::<f64>();
    add("prior.mean", fit.parameters.constant.map(|(shift, variance)| of_normal(level + shift, variance)));
    let learned: Vec<usize> =
        (0..data.groups.len()).filter(|&group| data.groups[group].fixed_precision.is_none()).collect();
    for &group in &learned {
        let suffix = if learned.len() > 1 { format!(".{}", data.groups[group].name) } else { String::new() };
        add(&format!("noise.precision{suffix}"), values(&|hyper| Some(hyper.noise[group])).map(of_samples));
    }
    intervals
}
