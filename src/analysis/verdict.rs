//! A run's outcome in plain words.

use crate::io::number::significant;
use crate::result::summary::Summary;

pub struct Finding {
    pub question: &'static str,
    pub good: bool,
    pub answer: String,
}

fn percent(share: f64) -> String {
    format!("{} %", significant(100.0 * share, 3))
}

fn convergence(summary: &Summary) -> Finding {
    let answer = match summary.converged {
        true => format!("Yes, after {} iterations.", summary.iterations),
        false => format!(
            "No: it was still improving after {} iterations. Raise inference.iterations and run again with --resume.",
            summary.iterations
        ),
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

pub fn findings(summary: &Summary) -> Vec<Finding> {
    [convergence(summary), noise(summary), level(summary), fit(summary)]
        .into_iter()
        .chain(truth(summary))
        .collect()
}
