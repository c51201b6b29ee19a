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

/// A record as files hold it, in the order of [`Record::COLUMNS`].
pub type Row = [f64; Record::COLUMNS.len()];

impl Record {
    pub const COLUMNS: [&str; 10] = [
        "iteration",
        "elbo",
        "mean_error",
        "predictive_residual",
        "noise_precision",
        "prior_precision",
        "dimension",
        "forward_solves",
        "adjoint_solves",
        "seconds",
    ];

    pub fn to_row(self) -> Row {
        [
            self.iteration as f64,
            self.elbo,
            self.mean_error,
            self.predictive_residual,
            self.noise_precision,
            self.prior_precision,
            self.dimension as f64,
            self.solves.forward as f64,
            self.solves.adjoint as f64,
            self.seconds,
        ]
    }

    pub fn from_row(row: Row) -> Self {
        let [
            iteration,
            elbo,
            mean_error,
            predictive_residual,
            noise_precision,
            prior_precision,
            dimension,
            forward,
            adjoint,
            seconds,
        ] = row;
        Self {
            iteration: iteration as usize,
            elbo,
            mean_error,
            predictive_residual,
            noise_precision,
            prior_precision,
            dimension: dimension as usize,
            solves: Solves { forward: forward as usize, adjoint: adjoint as usize },
            seconds,
        }
    }
}
