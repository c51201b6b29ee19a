//! A run's outcome in plain words.

use crate::inference::mcmc::Mixing;
use crate::io::number::significant;
use crate::result::summary::{Interval, Summary};

pub struct Finding {
    pub question: &'static str,
    pub good: bool,
    pub answer: String,
}

fn percent(share: f64) -> String {
    format!("{} %", significant(100.0 * share, 3))
}

/// Why a run that has not converged stopped, and what to do about it.
pub fn unconverged(summary: &Summary) -> Option<String> {
    const GO_ON: &str = "raise inference.iterations, and run again with --resume";
    let iterations = summary.iterations;
    (!summary.converged).then(|| match (&summary.mcmc, summary.stop_reason.as_str()) {
        (Some(Mixing { r_hat, effective_samples, .. }), _) => {
            format!(
                "the chains have not mixed (R̂ = {}, {effective_samples:.0} effective samples); {GO_ON}",
                significant(*r_hat, 3)
            )
        }
        (None, "stalled") => format!(
            "after {iterations} iterations no step made the fit better, though it is not at its best; \
             look for extreme contrasts in k, or a noise that is fixed below what the mesh can resolve"
        ),
        (None, _) => format!("it stopped at its limit, after {iterations} iterations; {GO_ON}"),
    })
}

fn convergence(summary: &Summary) -> Finding {
    let answer = match (unconverged(summary), &summary.mcmc) {
        (Some(reason), _) => format!("No: {reason}."),
        (None, Some(Mixing { chains, draws, r_hat, effective_samples, divergences })) => format!(
            "Yes: {chains} chains of {draws} draws agree (R̂ = {}), and hold at least {effective_samples:.0} effective samples. {divergences} trajectories diverged.",
            significant(*r_hat, 4)
        ),
        (None, None) => format!("Yes, after {} iterations.", summary.iterations),
    };
    Finding { question: "Did it converge?", good: summary.converged, answer }
}

fn noise(summary: &Summary) -> Finding {
    let level = |(name, precision): (&String, &f64)| {
        format!("{} for {}", significant(precision.sqrt().recip(), 3), name.replace('_', " "))
    };
    let levels = summary.noise_precisions.iter().map(level).collect::<Vec<_>>().join(", ");
    // The residuals of a sound fit scatter about χ² = 1, the more widely the fewer they are.
    let freedom = (summary.measurements as f64 - summary.effective_parameters.unwrap_or(0.0)).max(1.0);
    let chi_squared = summary.residuals.chi_squared.unwrap_or(1.0);
    let slack = 1.5 + 3.0 * (2.0 / freedom).sqrt();
    let comment = match chi_squared {
        large if large > slack => {
            "The residuals are larger than that: the stated noise is too small, or the model cannot explain the data"
        }
        small if small < 1.0 / slack => "The residuals are smaller than that, so the noise is overstated",
        _ => "The residuals agree with that",
    };
    let answer = format!(
        "Its standard deviation is {levels}. {comment} (χ² = {} per degree of freedom).",
        significant(chi_squared, 3)
    );
    Finding { question: "Was the noise found?", good: (1.0 / slack..=slack).contains(&chi_squared), answer }
}

fn level(summary: &Summary) -> Finding {
    let answer = match (summary.level_identified, summary.conditional_on_level) {
        (true, _) => "Yes: the data determine the overall size of k.",
        (false, true) => {
            "No: multiplying k by a constant leaves the data unchanged. The level is held at the prior mean, and all uncertainties are conditional on it. One measurement of log k would settle it."
        }
        (false, false) if summary.method != "svi" => {
            "No: multiplying k by a constant leaves the data unchanged. The prior alone places the level, and the uncertainties include that. One measurement of log k would settle it."
        }
        (false, false) => {
            "No: multiplying k by a constant leaves the data unchanged. The level follows the prior mean, and the uncertainties do not show this. One measurement of log k would settle it."
        }
    };
    Finding {
        question: "Is the level of k identified?",
        good: summary.level_identified,
        answer: answer.into(),
    }
}

fn fit(summary: &Summary) -> Finding {
    let residuals = &summary.residuals;
    let patterned = residuals.residual_correlation.is_some_and(|r| r > 0.1)
        && residuals.residual_correlation_z.is_some_and(|z| z > 3.0);
    let off = percent(summary.predictive_residual);
    let mut answer = match patterned {
        true => format!(
            "Not fully: the predictions are {off} off, and neighbouring residuals are alike, so some structure was missed."
        ),
        false => format!("Yes: the predictions are {off} off, and the residuals show no pattern."),
    };
    if let Some(holdout) = &summary.holdout {
        let count = holdout.measurements;
        let off = percent(holdout.predictive_residual);
        let inside = percent(holdout.coverage_95);
        answer += &format!(
            " On {count} measurements held out of the fit they are {off} off, and {inside} lie in their 95 % intervals."
        );
    }
    Finding { question: "Are the data fitted?", good: !patterned, answer }
}

fn truth(summary: &Summary) -> Option<Finding> {
    let error = summary.mean_error?;
    let coverage = summary.coverage_95?;
    let answer = format!(
        "The mean of log k is {} off, and the 95 % intervals hold the truth at {} of the nodes.",
        percent(error),
        percent(coverage)
    );
    Some(Finding { question: "How close is the truth?", good: coverage >= 0.85, answer })
}

/// The hyperparameters that were learned, for information.
fn learned(summary: &Summary) -> Option<Finding> {
    let describe = |(key, interval): (&String, &Interval)| {
        let [mean, lower, upper] =
            [interval.mean, interval.lower, interval.upper].map(|value| significant(value, 3));
        format!("{key} = {mean} ({lower} to {upper})")
    };
    let parts: Vec<String> = summary.parameters.iter().map(describe).collect();
    let answer =
        format!("{}. These are 95 % intervals, and the field's include their uncertainty.", parts.join(", "));
    (!parts.is_empty()).then_some(Finding {
        question: "What else was learned?",
        good: summary.converged,
        answer,
    })
}

pub fn findings(summary: &Summary) -> Vec<Finding> {
    [convergence(summary), noise(summary), level(summary), fit(summary)]
        .into_iter()
        .chain(learned(summary))
        .chain(truth(summary))
        .collect()
}
