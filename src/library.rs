//! The program's inference as library calls: of a config, or of a forward model other than the built-in flow.

use std::path::Path;
use std::sync::Arc;

use crate::analysis;
use crate::config::Config;
use crate::fem::Space;
use crate::inference::Journal;
use crate::io::observations::Observations;
use crate::model::{Adapter, ForwardModel};
use crate::problem::{self, Blame, Domain, Problem};
use crate::result::Outcome;
use crate::result::summary::Status;

/// Why a reconstruction could not be done.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The input is wrong. The message says where, and what to do.
    #[error("{0}")]
    Input(String),
    /// The input was accepted, and then a computation or a write failed.
    #[error("{0}")]
    Failure(String),
    /// A signal stopped the run.
    #[error("interrupted")]
    Interrupted,
}

type Result<T> = std::result::Result<T, Error>;

impl Error {
    fn of(error: impl Into<problem::Error>) -> Self {
        let error = error.into();
        match error.blame() {
            Blame::Input => Self::Input(error.to_string()),
            Blame::Failure | Blame::Verdict => Self::Failure(error.to_string()),
            Blame::Interrupted => Self::Interrupted,
        }
    }
}

impl From<crate::model::ModelError> for Error {
    fn from(source: crate::model::ModelError) -> Self {
        Self::of(crate::model::Failure { source, recoverable: false })
    }
}

/// A mesh of quadratic cells. A field on it is one value for each of its [`nodes`](Mesh::nodes).
#[derive(Clone)]
pub struct Mesh(Arc<Space>);

impl Mesh {
    /// A rectangle or a box, cut into equal cells.
    ///
    /// # Errors
    /// Unless all three slices have two entries or all have three, `max` exceeds `min`, and there are
    /// between one and 10⁸ cells.
    pub fn cuboid(min: &[f64], max: &[f64], cells: &[usize]) -> Result<Self> {
        let shaped = (2..=3).contains(&cells.len()) && min.len() == cells.len() && max.len() == cells.len();
        let count: f64 = cells.iter().map(|&count| count as f64).product();
        if !shaped
            || !(1.0..=1e8).contains(&count)
            || !min.iter().zip(max).all(|(min, max)| max > min && (max - min).is_finite())
        {
            return Err(Error::Input(format!(
                "there is no box from {min:?} to {max:?} with {cells:?} cells"
            )));
        }
        Ok(Self(Arc::new(Space::new(crate::mesh::generate::cuboid(min, max, cells)))))
    }

    /// Reads a Gmsh file.
    ///
    /// # Errors
    /// If the file cannot be read, or is not a valid mesh.
    pub fn from_gmsh(path: impl AsRef<Path>) -> Result<Self> {
        Ok(Self(Arc::new(Space::new(crate::io::gmsh::read(path.as_ref()).map_err(Error::of)?))))
    }

    /// The position of each node; z is zero in two dimensions.
    pub fn nodes(&self) -> &[[f64; 3]] {
        &self.0.mesh.nodes
    }
}

/// The choices of a reconstruction. Start from `Options::default()` and set fields.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// The prior mean of the field.
    pub mean: f64,
    /// The prior's correlation range; by default it is learned, and with it a constant in the mean.
    pub range: Option<f64>,
    /// The prior's standard deviation, which needs a `range`; by default it is learned.
    pub sigma: Option<f64>,
    /// The standard deviation of the noise; by default it is learned.
    pub noise_sigma: Option<f64>,
    /// The number of posterior samples to return.
    pub samples: usize,
    /// Seeds every random number.
    pub seed: u64,
}

/// Whether a result can be trusted, by the checks that end every run of the program.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Verdict {
    /// Whether no check has failed.
    pub trusted: bool,
    /// What the checks that failed have found, each with its remedy.
    pub problems: Vec<String>,
    /// The limits of a result that still holds.
    pub cautions: Vec<String>,
}

/// An approximation of the posterior of a field.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Posterior {
    /// The position of each node; z is zero in two dimensions.
    pub nodes: Vec<[f64; 3]>,
    /// The mean at each node.
    pub mean: Vec<f64>,
    /// The standard deviation at each node.
    pub std: Vec<f64>,
    /// As many samples as were asked for.
    pub samples: Vec<Vec<f64>>,
    /// The standard deviation of the noise, given or learned. With several quantities it is that of the first.
    pub noise_sigma: f64,
    /// Whether Newton's method met its convergence test.
    pub converged: bool,
    /// The measurements that the others contradict and the fit has discounted, by their index.
    pub outliers: Vec<usize>,
    /// Whether all this can be trusted.
    pub verdict: Verdict,
    /// What the program would have noted or warned of before the fit.
    pub notes: Vec<String>,
    /// The text of `summary.json`, which has the learned parameters and the diagnostics.
    pub summary: String,
}

/// Runs a problem to its verdict.
fn solve<'m>(build: impl FnOnce(problem::Notes) -> problem::Result<Problem<'m>>) -> Result<Posterior> {
    let mut notes = Vec::new();
    let problem = build(&mut |note| notes.push(note)).map_err(Error::of)?;
    notes.extend(problem.config.warnings.iter().cloned().chain(problem.warnings()));
    let Outcome { problem, fit, summary, .. } =
        analysis::complete(problem, Journal::new(&mut (), None)).map_err(Error::of)?;
    let answers = |status: Status| -> Vec<String> {
        summary
            .checks
            .iter()
            .filter(|check| check.status == status)
            .map(|check| check.answer.clone())
            .collect()
    };
    let problems = answers(Status::Fail);
    Ok(Posterior {
        nodes: problem.space.mesh.nodes.clone(),
        samples: fit.statistics.samples.chunks(problem.unknowns.nodes).map(<[f64]>::to_vec).collect(),
        mean: fit.statistics.mean,
        std: fit.statistics.std,
        noise_sigma: summary.noise_precision.sqrt().recip(),
        converged: summary.converged,
        outliers: problem.outliers().map(|row| problem.rows.measurement(row)).collect(),
        verdict: Verdict { trusted: problems.is_empty(), problems, cautions: answers(Status::Caution) },
        notes,
        summary: summary.to_json(),
    })
}

/// Runs a config as `bfr infer` does, and returns the result instead of writing it. Each of the `overrides` is a
/// `KEY=VALUE`, as after `--set`.
///
/// # Errors
/// [`Error::Input`] if the config or a file that it names is invalid, and [`Error::Failure`] if a solve fails.
pub fn infer(config: impl AsRef<Path>, overrides: &[&str]) -> Result<Posterior> {
    let overrides: Vec<String> = overrides.iter().map(|&text| text.to_owned()).collect();
    solve(|notes| Problem::new(Config::load(config.as_ref(), &overrides)?, notes))
}

/// Infers the field that explains `data` through `model`, as `bfr infer` does by default for a model behind a server.
///
/// # Errors
/// [`Error::Input`] if the data or the options are invalid, and [`Error::Failure`] if the model or a solve fails.
pub fn reconstruct(
    mesh: &Mesh,
    model: &mut dyn ForwardModel,
    data: &[f64],
    options: &Options,
) -> Result<Posterior> {
    let &Options { mean, range, sigma, noise_sigma, samples, seed } = options;
    if data.is_empty() || !data.iter().chain([&mean]).all(|value| value.is_finite()) {
        return Err(Error::Input("the data must not be empty, and they and the mean must be finite".into()));
    }
    if ![range, sigma, noise_sigma].iter().flatten().all(|value| value.is_normal() && *value > 0.0)
        || (sigma.is_some() && range.is_none())
    {
        return Err(Error::Input(
            "`range`, `sigma` and `noise_sigma` must be positive, and `sigma` needs a `range`".into(),
        ));
    }
    let numbers = [
        ("prior.mean", Some(mean)),
        ("prior.range", range),
        ("prior.sigma", sigma),
        ("noise.precision", noise_sigma.map(|sigma| sigma.powi(-2))),
    ];
    let given = numbers.iter().filter_map(|&(key, value)| Some(format!("{key} = {:e}\n", value?)));
    let text = format!("output.samples = {samples}\n{}", given.collect::<String>());
    let model = Adapter::new(model, data.len());
    solve(|notes| {
        let domain = Domain::given(Config::of_own_model(&text, seed)?, mesh.0.clone());
        Problem::of_own(domain, Observations::of_outputs(data), &model, notes)
    })
}
