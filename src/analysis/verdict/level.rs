//! The checks of the level of k: whether the data determine it, and whether all who speak of it agree.

use std::f64::consts::LN_10;

use super::uniform::{Advantage, Claim, FlowLevel, Uniform};
use super::{Finding, figure};
use crate::io::observations::Quantity;
use crate::io::table;
use crate::model::{CONSTANT_SPREAD, Level};
use crate::result::Outcome;
use crate::result::summary::Status::{Caution, Fail, Pass};

/// The flow's own level must beat a claimed one by this much, or by the second if a known mistake explains the difference.
const CLEAR_LEAD: Advantage = Advantage { ratio: 1.5, evidence: 10.0 };
const EXPLAINED_LEAD: Advantage = Advantage { ratio: 1.5, evidence: 2.0 };
/// Two levels conflict if they are further apart than this, which is a factor of ten in k.
const CONFLICT: f64 = LN_10;
/// A learned constant has run off once it is this many of its prior's standard deviations away.
const RUN_OFF: f64 = 3.0;
/// A mistake explains a difference of at least this size if undoing it leaves at most this share of it.
const LEAST_EXPLAINED: f64 = 1.5;
const LEFT_OVER: f64 = 0.4;

/// This far beyond a one-sided bound, the sources change the data by a twentieth of their misfit.
const IDLE_WELLS: f64 = 3.0;

/// `subject` says who has claimed a level, and `remedy` how to give it to base 10.
fn conflict(flow: &FlowLevel, claim: &Claim, subject: &str, remedy: &str) -> Option<Finding> {
    let gap = (claim.level - flow.best).abs();
    let leads =
        |least: Advantage| claim.against.ratio > least.ratio && claim.against.evidence > least.evidence;
    // Data that only bound the level cannot refute one far beyond, but the wells would then be pointless.
    let is_unlikely = leads(EXPLAINED_LEAD) || flow.is_one_sided && gap > IDLE_WELLS;
    let explains =
        |meant: f64| is_unlikely && gap > LEAST_EXPLAINED && (meant - flow.best).abs() < LEFT_OVER * gap;
    let cause = if claim.if_plain.is_some_and(explains) {
        "That is what k in place of its logarithm would do; name the column `k`".to_owned()
    } else if explains(claim.level * LN_10) {
        format!("That is what log10 in place of the natural logarithm would do; {remedy}")
    } else if gap > CONFLICT && leads(CLEAR_LEAD) {
        format!(
            "Check the units of k and of the rates. If it is log10 rather than the natural logarithm, {remedy}"
        )
    } else {
        return None;
    };
    let [claimed, found] = [claim.level, flow.best].map(figure);
    Some((Fail, format!("{subject} the level of log k at {claimed}, but the flow data at {found}. {cause}.")))
}

fn unidentified(outcome: &Outcome) -> Finding {
    let consequence = match (outcome.summary.conditional_on_level, outcome.summary.method.as_str()) {
        (true, _) => "The level is held at the prior mean, and all uncertainties are conditional on it",
        (false, "svi") => "The level follows the prior mean, and the uncertainties do not show this",
        (false, _) => "The prior alone places the level, and the uncertainties include that",
    };
    (
        Caution,
        format!(
            "Multiplying k by a constant leaves the data unchanged. {consequence}. One measurement of log k would settle it."
        ),
    )
}

pub fn findings(outcome: &Outcome, uniform: &Uniform) -> Vec<Finding> {
    let Outcome { problem, fit, .. } = outcome;
    if !problem.level.is_identified {
        return vec![unidentified(outcome)];
    }
    let mut findings = Vec::new();
    if let Some(flow) = &uniform.flow {
        if let Some(factor) = flow.reversed {
            let level = if flow.is_one_sided {
                "The level of k is not identified at its fitted value, where the wells have no effect. "
            } else {
                ""
            };
            findings.push((Fail, format!(
                "{level}With the sign of every well's rate reversed, a uniform k fits the data {} times better. Check the signs: \
                 a positive rate injects, and a negative one pumps.",
                figure(factor)
            )));
        } else if flow.is_one_sided && flow.measured.is_none() && problem.config.prior.mean.is_none() {
            findings.push((Caution, "The data bound the level of k on one side only, so it rests on its prior. Give prior.mean or a \
                 measurement of log k, and check the sign and the size of each well's rate.".into()));
        }
        let of_cores =
            |claim| conflict(flow, claim, "The measurements of log k put", "name the column `log10_k`");
        findings.extend(flow.measured.as_ref().and_then(of_cores));
        // Without a range, the prior's level is all but free.
        if problem.level.rule != Level::Learned
            && problem.config.prior.mean.is_some()
            && problem.priors.range(Default::default()).is_some()
        {
            findings.extend(conflict(flow, &flow.prior, "prior.mean puts", "multiply it by 2.303"));
        }
    }
    let rests_on_cores = uniform.flow.as_ref().is_none_or(|flow| flow.is_one_sided);
    if let Some(header) = problem
        .observations
        .header(Quantity::LogK)
        .filter(|header| rests_on_cores && table::normalise(header) == "logk")
    {
        findings.push((Caution, format!(
            "The level of k rests on the column `{header}` alone, and the flow cannot check it. Make sure that it is the natural \
             logarithm, and name it `ln_k` or `log10_k`."
        )));
    }
    if let Some((shift, _)) =
        fit.parameters.constant.filter(|(shift, _)| shift.abs() > RUN_OFF * CONSTANT_SPREAD)
    {
        findings.push((Fail, format!(
            "The level of log k has run {} from where it began. Check prior.mean, the units, and the sign of each well's rate.",
            figure(shift)
        )));
    }
    if findings.is_empty() {
        findings.push((Pass, "The data determine the overall size of k.".into()));
    }
    findings
}
