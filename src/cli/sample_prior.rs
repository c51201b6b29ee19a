//! `bfr sample-prior`.

use serde_json::json;

use super::progress::Progress;
use super::{ConfigArguments, console};
use crate::problem::memory::Task;
use crate::problem::{Domain, Result};
use crate::result::write_samples;

const FILES: [&str; 2] = ["prior.h5", "prior.vtu"];

/// Draw exact samples from the prior, into prior.h5 and prior.vtu
#[derive(clap::Args)]
#[command(
    after_help = "A precision that is to be learned counts as 1, as in the paper's figure, and a mean that is not given as 0. \
With a range that is to be learned, the draws have half the mesh's size as their range, and σ = 1.\n\n\
Example:\n  bfr sample-prior config.toml -n 3 --set prior.range=0.5 --set prior.sigma=1"
)]
pub struct Arguments {
    #[command(flatten)]
    config: ConfigArguments,
    /// How many samples to draw [default: output.samples]
    #[arg(short = 'n', long, alias = "samples", value_parser = clap::value_parser!(u32).range(1..))]
    count: Option<u32>,
}

pub fn run(arguments: &Arguments, json: bool) -> Result<()> {
    let domain = Domain::new(arguments.config.load()?, Task::Forward)?;
    let directory = arguments.config.claim(&domain.config, &FILES)?;
    let count = arguments.count.map_or(domain.config.inference.draws.kept.max(1), |count| count as usize);
    let (samples, precision) = domain.prior_samples(count, &mut Progress::counter("sample"))?;
    let paths = FILES.map(|name| directory.file(name));
    write_samples(&paths, "prior", &domain.config, &domain.space.mesh, &samples)?;
    console::print_object(
        &json!({ "samples": count, "prior_precision": precision, "file": paths[0].display().to_string() }),
        json,
    )
}
