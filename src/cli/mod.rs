//! The command line: one file a subcommand. Nothing else in the crate prints.

mod check;
mod console;
mod design;
mod export;
mod forward;
mod infer;
mod init;
mod parse;
mod progress;
mod query;
mod report;
mod sample;
mod sample_prior;
mod signals;
mod table;
mod watcher;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand};

use crate::config::Config;
use crate::io::directory::Directory;
use crate::io::observations::Observations;
use crate::problem::{Blame, Error, Result};
use crate::ranks::{self, Ending};
use crate::result::Outcome;

/// Rust's own exit code for a panic.
const PANICKED: u8 = 101;
const STACK_BYTES: usize = 16 << 20;
const OVERWRITE: &str = "overwrite it with --force, or choose another --output";

/// Bayesian field reconstruction: permeability, with its uncertainty, from point measurements of flow.
#[derive(Parser)]
#[command(
    name = "bfr",
    version,
    after_help = "Example:\n  bfr init quickstart && bfr infer quickstart.toml\n\n\
Exit codes: 0 done, 2 bad input, 3 not trusted (with --strict), 1 any other failure, 130 interrupted."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Use this many threads [default: all cores]
    #[arg(long, global = true, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=4096))]
    threads: Option<u16>,
    /// Print the result as JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    Infer(infer::Arguments),
    Forward(forward::Arguments),
    Check(check::Arguments),
    SamplePrior(sample_prior::Arguments),
    Init(init::Arguments),
    Table(table::Arguments),
    Sample(sample::Arguments),
    Query(query::Arguments),
    Design(design::Arguments),
    Report(report::Arguments),
    Export(export::Arguments),
    /// Print a shell's completion script
    #[command(
        after_help = "Example:\n  bfr completions bash > ~/.local/share/bash-completion/completions/bfr"
    )]
    Completions {
        /// The shell to complete in
        shell: clap_complete::Shell,
    },
    /// Print the JSON Schema of a config, for editors
    #[command(
        after_help = "Example:\n  bfr schema > bfr.schema.json    # then start a config with `#:schema bfr.schema.json`"
    )]
    Schema,
}

/// The arguments of every command that takes a config.
#[derive(Args)]
struct ConfigArguments {
    /// The TOML file that describes the problem
    config: PathBuf,
    /// Override a key of the config; repeatable
    #[arg(long = "set", value_name = "KEY=VALUE")]
    overrides: Vec<String>,
    /// Write here, instead of to output.directory
    #[arg(long, short, value_name = "DIR")]
    output: Option<PathBuf>,
    /// Overwrite an existing result
    #[arg(long)]
    force: bool,
}

impl ConfigArguments {
    fn load(&self) -> Result<Config> {
        let config = Config::load(&self.config, &self.overrides)?;
        config.warnings.iter().cloned().for_each(console::warn);
        Ok(config)
    }

    fn directory(&self, config: &Config) -> PathBuf {
        self.output
            .clone()
            .or_else(|| config.directory.clone())
            .unwrap_or_else(|| PathBuf::from("results").join(config.name()))
    }

    /// The output directory, locked, and without any of `files` unless they may be overwritten.
    fn claim(&self, config: &Config, files: &[&str]) -> Result<Directory> {
        let directory = Directory::claim(&self.directory(config), console::warn)?;
        directory.protect(files, self.force, OVERWRITE)?;
        Ok(directory)
    }
}

/// The arguments of every command that may need the solver of a stored result.
#[derive(Args)]
struct StoredArguments {
    /// The output directory of `bfr infer`
    directory: PathBuf,
    /// For a result with [model], a server to use instead of its own; repeatable
    #[arg(long = "url", value_name = "URL", value_parser = parse::url)]
    urls: Vec<String>,
}

impl StoredArguments {
    fn read(&self) -> Result<Outcome<'static>> {
        let mut outcome = Outcome::read(&self.directory)?;
        warn_of(&outcome);
        if !self.urls.is_empty() {
            outcome.problem.redirect(&self.urls)?;
        }
        Ok(outcome)
    }
}

/// Reminds whoever questions a result of what limits it.
fn warn_of(outcome: &Outcome) {
    outcome.problem.level.warning().into_iter().for_each(console::warn);
    for problem in outcome.summary.verdict.iter().flat_map(|verdict| &verdict.problems) {
        console::warn(format!("this result is not trusted: {problem}"));
    }
}

/// A table of positions in a result's mesh.
fn read_points(path: &Path, outcome: &Outcome) -> Result<Observations> {
    let points = crate::problem::observations::sites::read(
        &outcome.problem.config,
        &outcome.problem.space.mesh,
        path,
    )?;
    points.notes.iter().cloned().for_each(console::note);
    Ok(points)
}

impl Command {
    fn run(self, json: bool) -> Result<()> {
        match self {
            Self::Infer(arguments) => infer::run(&arguments, json),
            Self::Forward(arguments) => forward::run(&arguments, json),
            Self::Check(arguments) => check::run(&arguments, json),
            Self::SamplePrior(arguments) => sample_prior::run(&arguments, json),
            Self::Init(arguments) => init::run(&arguments, json),
            Self::Table(arguments) => table::run(&arguments, json),
            Self::Sample(arguments) => sample::run(&arguments, json),
            Self::Query(arguments) => query::run(&arguments, json),
            Self::Design(arguments) => design::run(&arguments, json),
            Self::Report(arguments) => report::run(&arguments, json),
            Self::Export(arguments) => export::run(&arguments, json),
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "bfr", &mut script);
                console::print(&String::from_utf8_lossy(&script))
            }
            Self::Schema => console::print_object(&crate::config::schema::json_schema(), true),
        }
    }

    /// Two commands use all ranks. The first rank does any other alone.
    fn run_on_ranks(self, json: bool) -> Result<()> {
        match self {
            Self::Infer(_) | Self::Query(_) => self.run(json),
            _ if ranks::is_first() => ranks::alone(|| self.run(json)),
            _ => Ok(()),
        }
    }
}

/// This rank's share of the cores that it may use, or zero for `rayon`'s own choice.
fn default_threads() -> usize {
    let sharing = ranks::launch::neighbours().on_cores;
    let is_shared = sharing > 1 && std::env::var_os("RAYON_NUM_THREADS").is_none();
    std::thread::available_parallelism()
        .ok()
        .filter(|_| is_shared)
        .map_or(0, |cores| (cores.get() / sharing).max(1))
}

fn dispatch(Cli { command, threads, json }: Cli) -> Result<()> {
    let pool = rayon::ThreadPoolBuilder::new()
        .num_threads(threads.map_or_else(default_threads, usize::from))
        .stack_size(STACK_BYTES)
        .build();
    // Running inside the pool spares every parallel loop a hand-over between threads.
    pool.map_err(|cause| Error::System {
        action: "start the threads",
        source: cause.into(),
        hint: "; try fewer with --threads",
    })?
    .install(|| command.run_on_ranks(json))
}

fn ending(error: Error) -> Ending {
    let code = match error.blame() {
        Blame::Input => 2,
        Blame::Failure => 1,
        Blame::Verdict => 3,
        Blame::Interrupted => signals::INTERRUPTED,
    };
    Ending { code, message: error.to_string() }
}

/// Runs the `bfr` program with the process's arguments.
pub fn main() -> ExitCode {
    let _membership = ranks::launch::join();
    let parsed = Cli::try_parse();
    let own = match parsed {
        Ok(cli) => {
            ranks::launch::warning().into_iter().for_each(console::warn);
            match std::panic::catch_unwind(|| dispatch(cli)) {
                Ok(outcome) => outcome.err().map(ending).unwrap_or_default(),
                Err(_) => Ending {
                    code: PANICKED,
                    message: "bfr has met a fault of its own; please report it".into(),
                },
            }
        }
        Err(usage) => {
            _ = ranks::is_first().then(|| usage.print());
            Ending { code: usage.exit_code() as u8, message: String::new() }
        }
    };
    let Ending { code, message } = ranks::finish(own);
    if !message.is_empty() {
        console::say(&format!("error: {message}"));
    }
    ExitCode::from(code)
}
