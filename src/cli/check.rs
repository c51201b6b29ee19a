//! `bfr check`.

use serde_json::json;

use super::{ConfigArguments, console};
use crate::analysis::check::{GRADIENT_TOLERANCE, gradient_error, sizes};
use crate::io::directory;
use crate::problem::{Error, Problem, Result};

/// Validate a config and its files, and print the problem's sizes and memory
#[derive(clap::Args)]
#[command(after_help = "Example:\n  bfr check config.toml --gradient")]
pub struct Arguments {
    #[command(flatten)]
    config: ConfigArguments,
    /// Also compare the adjoint gradient with finite differences
    #[arg(long)]
    gradient: bool,
}

pub fn run(arguments: &Arguments, json: bool) -> Result<()> {
    let config = arguments.config.load()?;
    directory::check_writable(&arguments.config.directory(&config))?;
    let problem = Problem::new(config, &mut console::note)?;
    problem.warnings().chain(problem.mistakes.doubts.clone()).for_each(console::warn);
    let mut report = json!(sizes(&problem));
    let error = arguments.gradient.then(|| gradient_error(&problem)).transpose()?;
    error.into_iter().for_each(|error| report["gradient_error"] = error.into());
    console::print_object(&report, json)?;
    match error {
        Some(error) if error.is_nan() || error > GRADIENT_TOLERANCE => {
            Err(Error::Gradient { error, tolerance: GRADIENT_TOLERANCE })
        }
        _ => Ok(()),
    }
}
