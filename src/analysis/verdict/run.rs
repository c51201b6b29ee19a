//! The checks of a run as such: its input, its convergence, its hyperparameters and, if it is known, the truth.

use super::{Finding, figure, percent};
use crate::inference::mcmc::Mixing;
use crate::io::number::significant;
use crate::model::PriorFamily;
use crate::problem::Problem;
use crate::result::Outcome;
use crate::result::summary::Status::{Caution, Fail, Pass};
use crate::result::summary::{Interval, Summary};

/// The upper end of the 95 % interval of σ's hyperprior, and the lower end of the range's as a share of the mesh's size.
const LARGEST_SIGMA: f64 = 4.0;
const LEAST_RANGE: f64 = 0.07;
/// One standard deviation above its median. A map from curves over time is suspect from here on.
const ROUGH_AQUIFER: f64 = 2.0;
/// Three of the hyperprior's standard deviations above its median, and a tenth of its lower end.
const ABSURD_SIGMA: f64 = 8.0;
const COLLAPSED_SIGMA: f64 = 0.025;
/// Intervals that hold less of the truth than the first are too narrow, and less than the second are wrong.
const FAIR_COVERAGE: f64 = 0.85;
const FAILED_COVERAGE: f64 = 0.6;

pub fn input(problem: &Problem) -> Vec<Finding> {
    let doubts = problem.mistakes.doubts.iter().map(|doubt| (Fail, format!("{doubt}.")));
    doubts.chain(problem.mistakes.warnings.iter().map(|warning| (Caution, format!("{warning}.")))).collect()
}

pub fn convergence(summary: &Summary) -> Finding {
    const GO_ON: &str = "raise inference.iterations, and run again with --resume";
    let iterations = summary.iterations;
    let reason = match (&summary.mcmc, summary.converged, summary.stop_reason.as_str()) {
        (Some(Mixing { chains, draws, r_hat, effective_samples, divergences }), true, _) => {
            let r_hat = significant(*r_hat, 4);
            return (
                Pass,
                format!(
                    "{chains} chains of {draws} draws agree (R̂ = {r_hat}), and hold at least {effective_samples:.0} effective samples. {divergences} trajectories diverged."
                ),
            );
        }
        (None, true, _) => return (Pass, format!("It converged after {iterations} iterations.")),
        (Some(Mixing { r_hat, effective_samples, .. }), false, _) => {
            format!(
                "the chains have not mixed (R̂ = {}, {effective_samples:.0} effective samples); {GO_ON}",
                figure(*r_hat)
            )
        }
        (None, false, "stalled") => format!(
            "after {iterations} iterations no step made the fit better, though it is not at its best; \
             look for extreme contrasts in k, or a noise that is fixed below what the mesh can resolve"
        ),
        (None, false, _) => format!("it stopped at its limit, after {iterations} iterations; {GO_ON}"),
    };
    (Fail, format!("The convergence test was not met: {reason}."))
}

pub fn hyperparameters(outcome: &Outcome) -> Vec<Finding> {
    let Outcome { problem, fit, summary, .. } = outcome;
    let hyper = &fit.estimate.hyper;
    let mut findings = Vec::new();
    let sigma = problem.priors.spread(hyper);
    let is_learned = problem.priors.learns_precision();
    let has_range = problem.priors.sigma(hyper).is_some();
    if is_learned && has_range && sigma > LARGEST_SIGMA {
        findings.push((if sigma > ABSURD_SIGMA { Fail } else { Caution }, format!(
            "log k must vary by σ = {} to fit the data, which is in its prior's tail. The field may be making up for an \
             error; check the wells' rates, the boundary values, the units and any stated noise, or give prior.sigma.",
            figure(sigma)
        )));
    }
    if is_learned
        && has_range
        && problem.config.is_transient()
        && (ROUGH_AQUIFER..=LARGEST_SIGMA).contains(&sigma)
    {
        findings.push((Caution, format!(
            "log k varies by σ = {}, more than in most aquifers. The map may be making up for delayed yield or a varying storage; \
             test it with observations.holdout, and compare it with prior.kind = \"constant\".",
            figure(sigma)
        )));
    }
    // The paper's hyperprior lets σ collapse, and then nothing keeps the intervals open.
    if is_learned && sigma < COLLAPSED_SIGMA {
        let status = if problem.config.prior.recipe.value.trend { Caution } else { Fail };
        findings.push((status, format!(
            "σ = {} was learned, which is far in its prior's tail: the data show no structure, but may be blind to some. Give prior.sigma.",
            figure(sigma)
        )));
    }
    if let Some(range) = summary
        .parameters
        .get("prior.range")
        .filter(|range| range.upper < LEAST_RANGE * problem.space.mesh.focus_size())
    {
        findings.push((Caution, format!(
            "The learned range, {}, is in its prior's tail. The field may be fitting errors of the data; if you know the range, give prior.range.",
            figure(range.mean)
        )));
    }
    let describe = |(key, Interval { mean, lower, upper }): (&String, &Interval)| {
        format!("{key} = {} ({} to {})", figure(*mean), figure(*lower), figure(*upper))
    };
    let is_of_prior = |(key, _): &(&String, &Interval)| problem.unknowns.index_of(key).is_none();
    let learned: Vec<String> = summary.parameters.iter().filter(is_of_prior).map(describe).collect();
    if !learned.is_empty() {
        let text = format!(
            "{}. These are 95 % intervals, and the field's include their uncertainty.",
            learned.join(", ")
        );
        findings.push((Pass, text));
    }
    findings
}

pub fn truth(summary: &Summary) -> Option<Finding> {
    let coverage = summary.coverage_95?;
    let (status, remark) = match coverage {
        FAIR_COVERAGE.. => (Pass, ""),
        FAILED_COVERAGE.. => (Caution, " They are too narrow."),
        _ => (
            Fail,
            " They are far too narrow: the prior or the method does not suit this field; give prior.sigma, or measure more kinds of data.",
        ),
    };
    let error = percent(summary.mean_error?);
    Some((
        status,
        format!(
            "The mean of log k is {error} off, and the 95 % intervals hold the truth at {} of the nodes.{remark}",
            percent(coverage)
        ),
    ))
}
