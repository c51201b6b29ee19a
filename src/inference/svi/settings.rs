//! The choices that define a variational run.

use serde::Deserialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum FamilyKind {
    SparsePrecision,
    MeanField,
    BandedCovariance,
    Point,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Start {
    /// The prior mean, with the incomplete Cholesky factor of the prior's operator.
    IncompleteCholesky,
    /// The prior mean, with a diagonal factor.
    Diagonal,
    /// The mode and the precisions that Newton's method finds. The precisions then stay as they are.
    Newton,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum NaturalGradient {
    Full,
    Mean,
    None,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum OptimizerKind {
    Adam,
    #[serde(rename = "adamax")]
    AdaMax,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub family: FamilyKind,
    pub bandwidth: usize,
    pub start: Start,
    pub initial_variance: f64,
    pub iterations: usize,
    pub batch: usize,
    pub optimizer: OptimizerKind,
    pub learning_rate: f64,
    /// The iterations after which the rate has halved; it falls as 1/(1 + t/decay).
    pub decay: Option<f64>,
    pub natural_gradient: NaturalGradient,
    /// The rise of the ELBO, per unknown and window, below which the run counts as converged.
    pub tolerance: f64,
    pub stop_early: bool,
    /// The tolerance of the prior's mass solve.
    pub prior_tolerance: f64,
}
