//! `bfr report`.

use std::path::PathBuf;

use serde_json::json;

use super::console;
use crate::io::directory::{Directory, protect, write_whole};
use crate::problem::Result;
use crate::report;
use crate::result::Outcome;

/// Write report.html from a stored result
#[derive(clap::Args)]
#[command(after_help = "Example:\n  bfr report results/quickstart")]
pub struct Arguments {
    /// The output directory of `bfr infer`
    directory: PathBuf,
    /// Write this file instead of renewing the one in the directory
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Overwrite the file given by --output
    #[arg(long)]
    force: bool,
}

pub fn run(arguments: &Arguments, json: bool) -> Result<()> {
    arguments
        .output
        .iter()
        .try_for_each(|path| protect(path, arguments.force, "overwrite it with --force"))?;
    let mut outcome = Outcome::read(&arguments.directory)?;
    crate::analysis::verdict::judge_if_needed(&mut outcome)?;
    let _lock = arguments
        .output
        .is_none()
        .then(|| Directory::claim(&arguments.directory, console::warn))
        .transpose()?;
    let path = arguments.output.clone().unwrap_or_else(|| arguments.directory.join(report::FILE));
    write_whole(&path, report::render(&outcome))?;
    console::print_object(&json!({ "report": path.display().to_string() }), json)
}
