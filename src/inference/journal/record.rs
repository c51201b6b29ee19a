//! The diagnostics of one iteration.

use crate::model::Solves;

/// What a method does not know is NaN.
#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
pub struct Record {
    pub iteration: usize,
    /// Up to a constant.
    pub elbo: f64,
    /// ε_pm.
    pub mean_error: f64,
    /// ε_pred.
    pub predictive_residual: f64,
    /// τ.
    pub noise_precision: f64,
    /// δ.
    pub prior_precision: f64,
    /// The field unknowns of the mesh that the iteration ran on.
    pub dimension: usize,
    /// Totals since the start of the run.
    pub solves: Solves,
    pub seconds: f64,
}
