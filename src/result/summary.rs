//! `summary.json`: a run in a few numbers.

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::inference::mcmc::Mixing;
use crate::io::{FileError, text};
use crate::problem::Result;

pub const FILE: &str = "summary.json";

/// Tests of the residuals of the mean field, each divided by its noise.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Residuals {
    /// Their sum of squares over the degrees of freedom: near 1 if the noise is what the fit takes it to be.
    pub chi_squared: Option<f64>,
    /// The correlation of each with its nearest neighbour of the same kind. It is 0 for white noise, a little
    /// negative after a close fit, and positive if the fit has missed structure.
    pub residual_correlation: Option<f64>,
    /// That correlation in units of its standard error.
    pub residual_correlation_z: Option<f64>,
}

/// The fit on measurements that it never saw.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Holdout {
    pub measurements: usize,
    pub predictive_residual: f64,
    /// The root mean square error of each quantity.
    #[serde(default)]
    pub rmse: BTreeMap<String, f64>,
    /// The share within the 95 % interval of the field's uncertainty and the noise together.
    pub coverage_95: f64,
    pub chi_squared: f64,
}

impl Interval {
    /// A rising or falling function of it, with `mean` as its mean.
    pub fn through(self, mean: f64, function: impl Fn(f64) -> f64) -> Self {
        let [a, b] = [self.lower, self.upper].map(function);
        Self { mean, lower: a.min(b), upper: a.max(b) }
    }
}

/// A learned number, with its 95 % interval.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Interval {
    pub mean: f64,
    pub lower: f64,
    pub upper: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Pass,
    /// The result holds, within a limit that the user should know.
    Caution,
    Fail,
}

/// One finding of the verdict.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Check {
    pub question: String,
    pub status: Status,
    pub answer: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Verdict {
    pub trusted: bool,
    /// The answers of the checks that failed.
    pub problems: Vec<String>,
}

/// A measurement that the fit has discounted.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Outlier {
    pub line: usize,
    pub quantity: String,
    pub value: f64,
    pub predicted: f64,
}

/// docs/formats.md explains each entry.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Summary {
    pub name: String,
    pub overrides: Vec<String>,
    pub method: String,
    /// Empty in a summary of release 0.1.0, which had the mixed ones alone.
    pub elements: String,
    pub seed: u64,
    pub dimension: usize,
    pub measurements: usize,
    pub iterations: usize,
    pub converged: bool,
    /// Empty in a summary of release 0.1.0.
    pub stop_reason: String,
    pub forward_solves: usize,
    pub adjoint_solves: usize,
    pub solves_for_mean: usize,
    pub predictive_residual: f64,
    pub noise_precision: f64,
    pub noise_precisions: BTreeMap<String, f64>,
    pub prior_precision: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prior_sigma: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub effective_parameters: Option<f64>,
    pub parameters: BTreeMap<String, Interval>,
    /// k itself if it is uniform, and otherwise that of the learned mean.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub typical_k: Option<Interval>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mcmc: Option<Mixing>,
    pub level_identified: bool,
    pub conditional_on_level: bool,
    pub blind_share: f64,
    /// The mean share of the measurements' variance that is the mesh's error, if that was estimated.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mesh_error_share: Option<f64>,
    #[serde(flatten)]
    pub residuals: Residuals,
    pub variance_samples: usize,
    pub std_monte_carlo_error: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub holdout: Option<Holdout>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mean_error: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mean_error_without_level: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub coverage_95: Option<f64>,
    /// Release 0.1.0 gave none.
    pub verdict: Option<Verdict>,
    pub checks: Vec<Check>,
    pub outliers: Vec<Outlier>,
    pub seconds: f64,
    pub seconds_per_iteration: f64,
    /// Equal for runs that differ in their seed alone.
    pub group: String,
    /// Equal for runs that give the same result.
    pub digest: String,
    pub bfr_version: String,
}

impl Summary {
    pub fn to_json(&self) -> String {
        format!("{:#}\n", serde_json::json!(self))
    }

    /// `path` is where the text came from.
    pub fn from_json(text: &str, path: &Path) -> Result<Self> {
        let damaged = |cause: String| {
            FileError::in_file(
                path,
                format!("this is not the summary of a run ({cause}); run `bfr infer` again"),
            )
        };
        let summary: Self = serde_json::from_str(text).map_err(|error| damaged(error.to_string()))?;
        if summary.dimension == 0 { Err(damaged("it has no `dimension`".into()).into()) } else { Ok(summary) }
    }

    pub fn read(directory: &Path) -> Result<Self> {
        let path = directory.join(FILE);
        if !path.exists() {
            return Err(FileError::in_file(
                directory,
                format!("there is no {FILE} here; name the output directory of a finished `bfr infer`"),
            )
            .into());
        }
        Self::from_json(&text::read(&path, 16)?, &path)
    }
}
