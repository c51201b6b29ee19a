//! Pressure elements: a continuous quadratic pressure on the field's own nodes.
//!
//! The unknowns are the mesh's nodes, one for each bore, and one outside for each place where water is exchanged
//! with a river or by leakage. Conduction and links between them make a symmetric matrix A, and storage adds s·S for a
//! shift s. Some nodes have a given pressure. Every sensor reads wᵀ·p − χᵀ·(A·p − f), so its adjoint is a flow with the
//! loads w and the given pressures χ, and one such flow serves all experiments.

mod bends;
mod bore;
mod conduction;
mod constraint;
mod drive;
mod levels;
mod links;
mod loose;
mod model;
mod network;
mod operator;
mod plan;
mod readers;
mod reciprocity;
mod rounded;
mod shifts;
mod solution;
mod solved;
mod solvers;
mod system;
mod terms;
#[cfg(test)]
mod tests;
mod two_level;

pub use levels::{Use, order_vertices};
pub use model::PressureFlow;
pub use plan::Question;

use super::BadValue;
use crate::linalg::SolveError;

/// Pairs of an index and a weight.
type Weights = Vec<(u32, f64)>;

/// Why a description makes no flow problem.
#[derive(Debug, thiserror::Error)]
pub enum Unsolvable {
    #[error(transparent)]
    Value(#[from] BadValue),
    #[error("element {0} lies in a piece of the mesh with no pressure condition")]
    Floating(u64),
    #[error("no boundary has a pressure")]
    Unbalanced,
    #[error(
        "{0}: the well lies on the edge of the mesh, where the head in it is not defined; move it inside, or remove its radius"
    )]
    BoreAtEdge(String),
    #[error("{0}: the well's screen misses the mesh; give its two heights in the mesh's z")]
    ScreenOutside(String),
    #[error(transparent)]
    Solve(#[from] SolveError),
}
