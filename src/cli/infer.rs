//! `bfr infer`.

use std::path::Path;
use std::time::Instant;

use serde_json::json;

use super::watcher::Watcher;
use super::{ConfigArguments, console};
use crate::analysis;
use crate::analysis::verdict::{self, Emphasis};
use crate::inference::Journal;
use crate::inference::journal::Checkpoint;
use crate::io::checkpoint::Contents;
use crate::io::directory::{Directory, write_whole};
use crate::io::{checkpoint, history};
use crate::problem::{Error, Notes, Problem, Result};

use crate::result::fingerprint::Fingerprint;
use crate::result::resumption::{self, is_digest_of};
use crate::result::summary::{self, Summary};
use crate::result::{Outcome, POSTERIOR_H5, POSTERIOR_VTU};
use crate::{interruption, ranks, report};

/// The summary comes first, because it is what marks a run as finished.
const RESULTS: [&str; 4] = [summary::FILE, POSTERIOR_H5, POSTERIOR_VTU, report::FILE];

/// Reconstruct the field from the measurements
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  bfr infer config.toml\n  \
bfr infer config.toml --set prior.range=50 --output results/range-50 --resume")]
pub struct Arguments {
    #[command(flatten)]
    config: ConfigArguments,
    /// Continue from the checkpoint if there is one, and do nothing if the run is finished
    #[arg(long, conflicts_with = "force")]
    resume: bool,
    /// Exit with 3 if the verdict is that the result cannot be trusted
    #[arg(long)]
    strict: bool,
    /// Print where the time went
    #[arg(long)]
    timings: bool,
}

/// What the first rank tells the others: the digest of its problem, and the checkpoint to continue from.
type Start = (String, Option<Contents>);

/// The problem under the model that a checkpoint began with, and the state in that checkpoint.
fn resumed(
    problem: Problem<'static>,
    contents: Option<Contents>,
    directory: &Path,
    notes: Notes,
) -> Result<(Problem<'static>, Option<Checkpoint<'static>>)> {
    let Some(contents) = contents else { return Ok((problem, None)) };
    resumption::resume(problem, contents, directory, notes)
        .map(|(problem, checkpoint)| (problem, Some(checkpoint)))
}

/// The part of every rank but the first, which writes nothing.
fn assist(arguments: &Arguments) -> Result<()> {
    let problem = Problem::new(arguments.config.load()?, &mut drop)?;
    let Some((digest, checkpoint)) = ranks::from_first(None::<Start>)? else { return Ok(()) };
    if digest != Fingerprint::digest_of(&problem) {
        return Err(Error::Input(format!(
            "{}: the problem differs from the first rank's; give all ranks the same files and options, or set BFR_MPI=off for separate runs",
            problem.config.path.display()
        )));
    }
    interruption::defer();
    super::signals::catch();
    let directory = arguments.config.directory(&problem.config);
    let (mut problem, checkpoint) = resumed(problem, checkpoint, &directory, &mut drop)?;
    problem.infer(&mut Journal::new(&mut (), checkpoint)).map(drop)
}

pub fn run(arguments: &Arguments, json: bool) -> Result<()> {
    if !ranks::is_first() {
        return assist(arguments);
    }
    let started = Instant::now();
    let config = arguments.config.load()?;
    crate::io::directory::check_writable(&arguments.config.directory(&config))?;
    let problem = Problem::new(config, &mut console::note)?;
    let directory = Directory::claim(&arguments.config.directory(&problem.config), console::warn)?;
    problem.warnings().for_each(console::warn);

    if let Some(finished) =
        arguments.resume.then(|| ranks::alone(|| finished(&problem, &directory))).flatten()
    {
        ranks::from_first(None::<Start>)?;
        console::note(format!("{} is finished already", directory.path().display()));
        return conclude(&finished, arguments, json);
    }
    let start: Start = (Fingerprint::digest_of(&problem), prepare(arguments, &directory)?);
    let checkpoint = ranks::from_first(Some(start))?.and_then(|start| start.1);
    let (problem, checkpoint) = resumed(problem, checkpoint, directory.path(), &mut console::note)?;

    let fingerprint = Fingerprint::of(&problem, &problem.config);
    let earlier = checkpoint.as_ref().map_or(&[][..], |checkpoint| &checkpoint.history);
    let history = history::HistoryFile::create(&directory.file(history::FILE), earlier)?;
    let earlier_seconds = checkpoint.as_ref().map_or(0.0, |checkpoint| checkpoint.seconds);
    let mut watcher =
        Watcher::new(&directory, &fingerprint, history, problem.config.checkpoint_seconds, started);
    let outcome = analysis::complete(problem, Journal::new(&mut watcher, checkpoint));
    let mut outcome = watcher.conclude(outcome)?;
    outcome.problem.model.losses().into_iter().for_each(console::warn);

    outcome.summary.seconds = earlier_seconds + started.elapsed().as_secs_f64();
    directory.remove(&[summary::FILE])?;
    let page = outcome.write(directory.path(), || ranks::alone(|| report::render(&outcome)))?;
    write_whole(&directory.file(report::FILE), page)?;
    outcome.summary.seconds = earlier_seconds + started.elapsed().as_secs_f64();
    write_whole(&directory.file(summary::FILE), outcome.summary.to_json())?;

    if arguments.timings {
        console::say(&watcher.timings());
    }
    console::note(format!("wrote {}; open {} to see it", directory.path().display(), report::FILE));
    conclude(&outcome.summary, arguments, json)
}

/// The summary of this problem's run, if that is finished and its result is whole.
fn finished(problem: &Problem, directory: &Directory) -> Option<Summary> {
    let summary =
        Summary::read(directory.path()).ok().filter(|summary| is_digest_of(problem, &summary.digest))?;
    RESULTS.iter().all(|name| directory.file(name).exists()).then_some(())?;
    let mut outcome =
        Outcome::read(directory.path()).inspect_err(|error| console::note(error.to_string())).ok()?;
    outcome.summary = summary;
    verdict::judge_if_needed(&mut outcome).ok()?;
    Some(outcome.summary)
}

/// Prints the summary and the verdict.
fn conclude(summary: &Summary, arguments: &Arguments, json: bool) -> Result<()> {
    let mut printed = json!(summary);
    if let Some(entries) = printed.as_object_mut().filter(|_| !json) {
        // The warnings say this in words.
        entries.retain(|key, _| key != "checks" && key != "outliers");
    }
    console::print_object(&printed, json)?;
    for check in &summary.checks {
        match verdict::emphasis(summary, check) {
            Emphasis::None => {}
            Emphasis::Note => console::note(check.answer.clone()),
            Emphasis::Warning => console::warn(check.answer.clone()),
        }
    }
    let is_trusted = summary.verdict.as_ref().is_some_and(|verdict| verdict.trusted);
    console::say(if is_trusted { "verdict: trusted" } else { "verdict: not trusted" });
    if arguments.strict && !is_trusted { Err(Error::Untrusted) } else { Ok(()) }
}

/// Clears the way for a run, and returns the checkpoint to continue from.
fn prepare(arguments: &Arguments, directory: &Directory) -> Result<Option<Contents>> {
    let force = arguments.config.force;
    if !arguments.resume {
        let files = [&RESULTS[..], &checkpoint::FILES].concat();
        directory.protect(
            &files,
            force,
            "continue with --resume, overwrite it with --force, or choose another --output",
        )?;
        return Ok(directory.remove(&files).map(|()| None)?);
    }
    match checkpoint::load(directory, console::warn)? {
        Some(checkpoint) => Ok(Some(checkpoint)),
        None => {
            let remedy = "it is damaged or has other settings, and there is no checkpoint to resume from, so overwrite it with --force, or choose another --output";
            directory.protect(&RESULTS, force, remedy).map(|()| None).map_err(Error::from)
        }
    }
}
