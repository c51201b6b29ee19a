//! Whether a result can be trusted, in plain words. docs/verdict.md lists the checks.

mod fit;
mod level;
mod limits;
mod pumping;
mod run;
mod uniform;

use super::diagnostics;
use crate::io::number::significant;
use crate::problem::{Blame, Result};
use crate::result::Outcome;
use crate::result::summary::{Check, Status, Summary, Verdict};
pub use pumping::far_boundary;
use uniform::Uniform;

const INPUT: &str = "Is the input sound?";
const AGREEMENT: &str = "Do the measurements agree?";

/// The answer to one question. There may be several.
type Finding = (Status, String);

fn percent(share: f64) -> String {
    format!("{} %", significant(100.0 * share, 3))
}

/// A number as the findings give it.
fn figure(value: f64) -> String {
    significant(value, 3)
}

/// Puts the checks and their verdict into the outcome's summary. A solve that fails is a finding, so that the fit is still
/// written. A signal is none: it says nothing of the result, and a resumed run judges again.
pub fn judge(outcome: &mut Outcome) -> Result<()> {
    let Outcome { problem, fit, summary, .. } = &*outcome;
    let left_out = diagnostics::left_out(problem, fit);
    let (lesson, level) = match Uniform::of(problem, &fit.estimate.mean) {
        Ok(uniform) => (fit::lesson(outcome, &left_out, &uniform), level::findings(outcome, &uniform)),
        Err(error) if error.blame() == Blame::Interrupted => return Err(error),
        Err(error) => {
            (Vec::new(), vec![(Status::Fail, format!("The level of k could not be checked: {error}."))])
        }
    };
    let questions: [(&str, Vec<Finding>); 10] = [
        (INPUT, run::input(problem)),
        ("Did it converge?", vec![run::convergence(summary)]),
        (AGREEMENT, fit::outliers(outcome, &left_out)),
        (
            "Can the model explain the data?",
            [pumping::curves(outcome), fit::explanation(outcome, &left_out)].concat(),
        ),
        ("Is the mesh fine enough?", limits::mesh(outcome).into_iter().collect()),
        ("What did the data teach?", lesson),
        ("What can the velocities not see?", limits::blind(outcome).into_iter().collect()),
        ("Is the level of k determined?", level),
        (
            "Is what else was learned plausible?",
            [pumping::scalars(outcome), run::hyperparameters(outcome)].concat(),
        ),
        ("How close is the truth?", run::truth(summary).into_iter().collect()),
    ];
    let checks_of = |(question, findings): (&'static str, Vec<Finding>)| {
        // A question that has met a problem gets no tick beside it.
        let has_failed = findings.iter().any(|finding| finding.0 == Status::Fail);
        let shown = findings.into_iter().filter(move |finding| !has_failed || finding.0 != Status::Pass);
        shown.map(move |(status, answer)| Check { question: question.into(), status, answer })
    };
    let checks: Vec<Check> = questions.into_iter().flat_map(checks_of).collect();
    let failed = checks.iter().filter(|check| check.status == Status::Fail);
    let problems: Vec<String> = failed.map(|check| check.answer.clone()).collect();
    outcome.summary.verdict = Some(Verdict { trusted: problems.is_empty(), problems });
    outcome.summary.checks = checks;
    Ok(())
}

/// The same for a result of release 0.1.0, which has none.
pub fn judge_if_needed(outcome: &mut Outcome) -> Result<()> {
    if outcome.summary.verdict.is_none() { judge(outcome) } else { Ok(()) }
}

/// How a finding is told at the end of a run.
pub enum Emphasis {
    None,
    Note,
    Warning,
}

pub fn emphasis(summary: &Summary, check: &Check) -> Emphasis {
    match check.status {
        Status::Pass => Emphasis::None,
        // The input has had its warnings before the fit.
        Status::Caution if check.question == INPUT => Emphasis::None,
        Status::Caution if check.question == AGREEMENT && !summary.outliers.is_empty() => Emphasis::Warning,
        Status::Caution => Emphasis::Note,
        Status::Fail => Emphasis::Warning,
    }
}
