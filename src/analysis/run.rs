//! From a problem to a judged result: the one path that the program and the library both take.

use super::summary::summarise;
use super::verdict;
use crate::inference::Journal;
use crate::problem::{Problem, Result};
use crate::ranks;
use crate::result::Outcome;
use crate::result::fingerprint::Fingerprint;

/// The summary's `seconds` are the method's alone.
pub fn complete<'m>(mut problem: Problem<'m>, mut journal: Journal) -> Result<Outcome<'m>> {
    let digest = Fingerprint::digest_of(&problem);
    let fit = problem.infer(&mut journal)?;
    let summary = summarise(&problem, &fit, &journal, digest);
    let mut outcome = Outcome { problem, fit, history: journal.history, summary };
    ranks::alone(|| verdict::judge(&mut outcome))?;
    Ok(outcome)
}
