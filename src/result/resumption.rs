//! A checkpoint with the fingerprint of its problem, and how a run goes on from one that any release has written.

use std::borrow::Cow;
use std::io::{self, Write};
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::fingerprint::Fingerprint;
use super::old_checkpoints;
use crate::config::Edition;
use crate::inference::fit;
use crate::inference::journal::{Checkpoint, Stage};
use crate::io::FileError;
use crate::io::checkpoint::{self, Contents};
use crate::problem::{Notes, Problem, Result};
use crate::store::Store;

/// The body of a checkpoint's file, as MessagePack with the names of all fields.
#[derive(Serialize, Deserialize)]
struct Body<'a> {
    fingerprint: Cow<'a, Fingerprint>,
    run: Checkpoint<'a>,
}

pub fn write(fingerprint: &Fingerprint, run: Checkpoint, out: &mut dyn Write) -> io::Result<()> {
    rmp_serde::encode::write_named(out, &Body { fingerprint: Cow::Borrowed(fingerprint), run })
        .map_err(io::Error::other)
}

enum Saved {
    Current(Box<Checkpoint<'static>>),
    Old(Store<'static>),
}

fn decode(contents: Contents, directory: &Path) -> Result<(Fingerprint, Saved)> {
    let unreadable = |cause: &dyn std::fmt::Display| {
        FileError::in_file(
            directory,
            format!("its checkpoint cannot be read ({cause}); start again with --force"),
        )
    };
    if contents.version == checkpoint::VERSION {
        let Body { fingerprint, run } =
            rmp_serde::from_slice(&contents.body).map_err(|cause| unreadable(&cause))?;
        return Ok((fingerprint.into_owned(), Saved::Current(Box::new(run))));
    }
    let store = old_checkpoints::parse(&contents.body).ok_or_else(|| unreadable(&"it is cut short"))?;
    Ok((old_checkpoints::fingerprint(&store)?, Saved::Old(store)))
}

/// The problem under the model that a run is to go on with, and where it goes on from. Refuses a checkpoint of another problem.
pub fn resume(
    problem: Problem<'static>,
    contents: Contents,
    directory: &Path,
    notes: Notes,
) -> Result<(Problem<'static>, Checkpoint<'static>)> {
    let (fingerprint, saved) = decode(contents, directory)?;
    // An earlier release may have read the table otherwise.
    let edition = fingerprint.edition();
    let config = problem.config.in_edition(edition).filter(|_| edition != Edition::Current);
    let earlier = config.map(|config| Problem::new(config, &mut drop)).transpose()?;
    let own = earlier.as_ref().unwrap_or(&problem);
    Fingerprint::of(own, &own.config).verify(&fingerprint, directory)?;
    let mut checkpoint = match saved {
        Saved::Current(checkpoint) => *checkpoint,
        Saved::Old(store) => old_checkpoints::migrate(&store, own)?,
    };
    let Some(earlier) = earlier else { return Ok((problem, checkpoint)) };
    let is_kept = match &checkpoint.stage {
        _ if edition == Edition::Second => true,
        Stage::Svi(_) => true,
        Stage::Sampling(state) => state.is_finished(&problem.target(), earlier.config.inference.draws),
        Stage::Fit(_) | Stage::Chains(_) => false,
    };
    if is_kept {
        let release = if edition == Edition::First { "bfr 0.1.0" } else { "an earlier release" };
        notes(format!("this run began under {release}, and keeps its model; --force fits it anew"));
        return Ok((earlier, checkpoint));
    }
    // The rest of its state belongs to another estimator, and its δ may have run off.
    notes("this checkpoint is from bfr 0.1.0; its field serves as the start of a new fit".into());
    let estimate = checkpoint.stage.estimate();
    let noise = estimate.hyper.noise();
    if noise.len() != problem.data.groups.len() {
        return Err(crate::store::StoreError("estimate/noise_precisions".into()).into());
    }
    checkpoint.stage =
        Stage::Fit(Cow::Owned(fit::State::at(&problem.target(), estimate.mean.clone(), noise)));
    Ok((problem, checkpoint))
}

/// Whether a summary's digest is that of this problem's finished run, by this release or an earlier one.
pub fn is_digest_of(problem: &Problem, digest: &str) -> bool {
    let earlier = Edition::EARLIER.into_iter().filter_map(|edition| problem.config_in(edition));
    let mut configs = std::iter::once(problem.config.clone()).chain(earlier);
    configs.any(|config| Fingerprint::of(problem, &config).digest(&config) == digest)
}
