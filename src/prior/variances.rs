//! The exact variances of the SPDE prior, without draws.
//!
//! Its covariance A⁻¹·M·A⁻¹ is the derivative of (A − s·M)⁻¹ at s = 0, and the diagonal of such an inverse follows from a sparse
//! factor at about twice the cost of that.

use super::operators::Operators;
use super::scales::Scales;
use crate::fem::Grid;
use crate::linalg::selected::inverse_diagonal;
use crate::linalg::{self, SolveError};
use crate::timing;

/// The step of the central difference, as a share of the least eigenvalue. Its error is the square of that.
const STEP: f64 = 1e-3;

/// For δ = 1, at the nodes or at the vertices.
pub fn exact(prior: &Operators, scales: &Scales, grid: Grid) -> Result<Vec<f64>, SolveError> {
    let _timer = timing::parallel("prior variances");
    let space = &prior.space;
    let analysis = space.analysis(grid)?;
    let step = STEP * prior.operator.least_eigenvalue() / scales.largest();
    let mass = scales.entries(prior, grid);
    let diagonal = |sign: f64| {
        let mut entries = prior.entries(grid);
        linalg::add_scaled(&mut entries, sign * step, &mass);
        inverse_diagonal(&space.assembly(grid).matrix(entries), analysis)
    };
    // Side by side, these two would be the peak of a run's memory.
    let [above, below] = [-1.0, 1.0].map(diagonal);
    Ok(above?.iter().zip(below?).map(|(above, below)| (above - below) / (2.0 * step)).collect())
}
