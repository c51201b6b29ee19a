//! The inference methods. They see the physics as a [`Model`] and the prior as a [`Prior`].

mod journal;
pub mod laplace;
pub mod level;
mod likelihood;
pub mod statistics;
pub mod svi;

use crate::linalg::random::Stream;
use crate::linalg::{self, Batch, SolveError};
use crate::model::{Accuracy, Model, ModelError, Prior};
use crate::store::{Store, StoreError};
use journal::Stage;
pub use journal::{Event, Journal, Monitor, Record};
pub use likelihood::{Group, Likelihood};
use statistics::Statistics;

/// Why a method stopped early.
#[derive(Debug, thiserror::Error)]
pub enum InferenceError {
    #[error("{0}")]
    Model(ModelError),
    #[error("a linear solve failed: {0}")]
    Solve(#[from] SolveError),
    #[error("{0}")]
    Store(#[from] StoreError),
    #[error("the run diverged at iteration {iteration}: {cause}")]
    Diverged { iteration: usize, cause: String },
    #[error("interrupted")]
    Interrupted,
    /// The monitor could not keep its records.
    #[error("{0}")]
    Monitor(String),
}

impl From<ModelError> for InferenceError {
    fn from(error: ModelError) -> Self {
        Self::Model(error)
    }
}

pub type Result<T> = std::result::Result<T, InferenceError>;

/// The posterior that is to be approximated.
pub struct Target<'a> {
    pub model: &'a mut dyn Model,
    pub prior: &'a dyn Prior,
    pub likelihood: &'a Likelihood,
    /// δ, if it is not to be learned.
    pub fixed_prior_precision: Option<f64>,
    /// Whether the field's volume average is held at the prior mean's.
    pub hold_level: bool,
    /// For the error in the history. No method looks at it.
    pub truth: Option<&'a [f64]>,
    pub seed: u64,
}

impl Target<'_> {
    fn dimension(&self) -> usize {
        self.prior.mean().len()
    }

    /// ε_pm.
    fn mean_error(&self, mean: &[f64]) -> f64 {
        self.truth.map_or(f64::NAN, |truth| linalg::relative_distance(mean, truth))
    }

    /// The fields less the prior mean.
    fn centred(&self, fields: &Batch) -> Batch {
        let mean = self.prior.mean();
        fields.map(|i, value| value - linalg::Lanes::splat(mean[i]))
    }

    /// Predicts at one field, around which the model is then linearised.
    pub fn linearise(&mut self, field: &[f64], accuracy: Accuracy) -> Result<Batch> {
        self.model.set_accuracy(accuracy);
        self.model.focus(field);
        Ok(self.model.predict(&Batch::from_columns(&[field]))?)
    }
}

/// The precisions that scale the prior and the noise.
#[derive(Clone, Debug, PartialEq)]
pub struct Precisions {
    /// δ.
    pub prior: f64,
    /// τ, for each group of measurements.
    pub noise: Vec<f64>,
}

/// The centre of an approximation, with the precisions that go with it.
#[derive(Clone, Debug)]
pub struct Estimate {
    pub mean: Vec<f64>,
    pub precisions: Precisions,
    /// γ for each group: how many parameters its measurements determine. Empty if the method does not know.
    pub effective_parameters: Vec<f64>,
    /// Whether the method's own convergence test was met.
    pub converged: bool,
}

impl Estimate {
    pub fn save<'a>(&'a self, prefix: &str, store: &mut Store<'a>) {
        store.put(&format!("{prefix}/mean"), &self.mean[..]);
        store.put_number(&format!("{prefix}/prior_precision"), self.precisions.prior);
        store.put(&format!("{prefix}/noise_precisions"), &self.precisions.noise[..]);
        store.put(&format!("{prefix}/effective_parameters"), &self.effective_parameters[..]);
        store.put_number(&format!("{prefix}/converged"), self.converged.into());
    }

    pub fn load(
        prefix: &str,
        store: &Store,
        dimension: usize,
        groups: usize,
    ) -> std::result::Result<Self, StoreError> {
        Ok(Self {
            mean: store.sized(&format!("{prefix}/mean"), dimension)?.to_vec(),
            precisions: Precisions {
                prior: store.number(&format!("{prefix}/prior_precision"))?,
                noise: store.sized(&format!("{prefix}/noise_precisions"), groups)?.to_vec(),
            },
            effective_parameters: store.get(&format!("{prefix}/effective_parameters"))?.to_vec(),
            converged: store.number(&format!("{prefix}/converged"))? != 0.0,
        })
    }
}

/// The covariance Σ of a Gaussian approximation.
pub trait Covariance {
    /// Draws `first..first + width` from N(0, Σ).
    fn draw(&self, target: &mut Target, stream: Stream, first: usize, width: usize) -> Result<Batch>;

    /// Σ·x.
    fn apply(&self, target: &mut Target, x: &Batch) -> Result<Batch>;
}

#[derive(Clone, Debug, PartialEq)]
pub enum Method {
    Svi(svi::Settings),
    Laplace,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub method: Method,
    /// The most Newton steps on each mesh.
    pub newton_steps: usize,
    /// The draws behind the standard deviations, or `None` to choose by cost.
    pub variance_samples: Option<usize>,
    /// The draws to keep.
    pub kept_samples: usize,
}

impl Settings {
    /// The recommended method.
    pub fn laplace(kept_samples: usize) -> Self {
        Self { method: Method::Laplace, newton_steps: 40, variance_samples: None, kept_samples }
    }

    pub fn uses_newton(&self) -> bool {
        !matches!(&self.method, Method::Svi(settings) if settings.start != svi::Start::Newton)
    }
}

/// The same problem on a coarser mesh, to find a start on.
pub struct Coarser<'a> {
    pub target: Target<'a>,
    pub prolong: Prolongation<'a>,
}

/// Interpolates a field to the next finer mesh.
pub type Prolongation<'a> = Box<dyn Fn(&[f64]) -> Vec<f64> + 'a>;

/// A finished approximation.
pub struct Fit {
    pub estimate: Estimate,
    /// The variational covariance; the Laplace one is rebuilt from the estimate.
    pub family: Option<Box<dyn svi::Family>>,
    pub statistics: Statistics,
}

/// Runs a method from the start, or from where the journal's checkpoint left it.
pub fn infer(
    target: &mut Target,
    coarser: Vec<Coarser>,
    settings: &Settings,
    journal: &mut Journal,
) -> Result<Fit> {
    let mut start: Option<Estimate> = None;
    if settings.uses_newton() {
        let finest = coarser.len();
        for (index, Coarser { mut target, prolong }) in coarser.into_iter().enumerate() {
            if journal.enter(Stage::Newton(index)) {
                let mut estimate =
                    laplace::newton::fit(&mut target, start, settings.newton_steps, false, journal)?;
                let prior_mean = target.prior.mean();
                estimate.mean =
                    prolong(&estimate.mean.iter().zip(prior_mean).map(|(x, m)| x - m).collect::<Vec<_>>());
                start = Some(estimate);
            }
        }
        if journal.enter(Stage::Newton(finest)) {
            start = Some(laplace::newton::fit(target, start, settings.newton_steps, true, journal)?);
        }
    }
    match &settings.method {
        Method::Svi(svi) => {
            journal.enter(Stage::Svi);
            let (estimate, family) = svi::fit(target, svi, start, journal)?;
            let statistics = svi::statistics(target, &estimate, &*family, settings, journal)?;
            Ok(Fit { estimate, family: Some(family), statistics })
        }
        Method::Laplace => {
            journal.enter(Stage::Sampling);
            let (estimate, statistics) = laplace::statistics(target, start, settings, journal)?;
            Ok(Fit { estimate, family: None, statistics })
        }
    }
}
