//! `bfr table`.

use std::path::PathBuf;

use super::console;
use crate::io::directory::{protect, write_whole};
use crate::io::history;
use crate::problem::{Error, Result};
use crate::report::comparison::{Comparison, group};
use crate::report::convergence;
use crate::result::summary::Summary;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    #[value(alias = "md")]
    Markdown,
    Csv,
    #[value(alias = "tex")]
    Latex,
}

/// Compare results in a table, with the mean and the spread over seeds
#[derive(clap::Args)]
#[command(after_help = "Example:\n  bfr table results/* --format latex --plot convergence.svg")]
pub struct Arguments {
    /// Output directories of `bfr infer`
    #[arg(required = true, value_name = "DIR")]
    directories: Vec<PathBuf>,
    /// How to write the table
    #[arg(long, value_enum, default_value = "markdown", ignore_case = true)]
    format: Format,
    /// Show beside ours the figures in this table, whose column `name` holds the configs' names
    #[arg(long, value_name = "FILE")]
    published: Option<PathBuf>,
    /// Draw the four convergence panels, with the first run of each row, as SVG
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "convergence.svg")]
    plot: Option<PathBuf>,
    /// Overwrite an earlier plot
    #[arg(long)]
    force: bool,
}

pub fn run(arguments: &Arguments, json: bool) -> Result<()> {
    if let Some(path) = &arguments.plot {
        if !path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("svg")) {
            return Err(Error::Input(format!(
                "--plot {}: the plot is SVG; give a name that ends in .svg, or put --plot last",
                path.display()
            )));
        }
        protect(path, arguments.force, "overwrite it with --force")?;
    }
    // A pattern such as results/* may also match logs and plots.
    let (files, directories): (Vec<&PathBuf>, Vec<&PathBuf>) =
        arguments.directories.iter().partition(|path| path.is_file());
    match (files.first(), directories.is_empty()) {
        (Some(file), true) => {
            return Err(Error::Input(format!(
                "{}: this is a file; name the output directory of a run",
                file.display()
            )));
        }
        _ => files
            .iter()
            .for_each(|file| console::note(format!("skipping {}, which is not a directory", file.display()))),
    }
    let runs: Vec<(String, Summary)> = directories
        .iter()
        .map(|path| Ok((path.display().to_string(), Summary::read(path)?)))
        .collect::<Result<_>>()?;
    let groups = group(&runs);
    let table = Comparison::new(&runs, &groups, arguments.published.as_deref())?;
    if let Some(path) = &arguments.plot {
        let histories = groups.iter().map(|group| {
            Ok((group.label.clone(), history::read(&directories[group.members[0]].join(history::FILE))?))
        });
        write_whole(path, convergence(&histories.collect::<Result<Vec<_>>>()?))?;
    }
    match (arguments.format, json) {
        (Format::Csv, _) | (_, true) => console::print_records(&table.records(), json),
        (Format::Markdown, _) => console::print(&table.markdown()),
        (Format::Latex, _) => console::print(&table.latex()),
    }
}
