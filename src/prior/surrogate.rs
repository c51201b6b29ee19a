//! A sparse stand-in for the prior's precision plus a local data term, and its factor. It serves a small mesh.
//!
//! It has multilinear elements on all the nodes, and a lumped mass.

use std::sync::Arc;

use super::operators::Operators;
use super::scales::Scales;
use crate::linalg::cholesky::{Analysis, Cholesky, analyse};
use crate::linalg::sparse::{self, Csr};
use crate::linalg::{Mat, SolveError};
use crate::timing;

/// The squared operator of the subcells understates the energy of rough fields by about this factor.
const SUBCELL_SCALE: f64 = 1.5;
/// The share of the data's density that acts on each cell's average, since a velocity also responds to k between the sensors.
const SMEARED_SHARE: f64 = 0.3;
/// In three dimensions, a matrix with more rows is factored in single precision if that succeeds.
const SINGLE_PRECISION_ROWS: usize = 2_000;
/// The diagonal is raised by this factor, which keeps the nearly free level of the field above rounding.
pub const RAISED: f64 = 1.0 + 1e-12;

fn precision(prior: &Operators, scales: &Scales) -> Csr {
    let (operator, volumes) = prior.on_subcells();
    if !prior.is_squared {
        return operator.clone();
    }
    let weight = |(node, volume): (usize, &f64)| SUBCELL_SCALE / (volume * scales.at(node));
    sparse::weighted_gram(operator, &Vec::from_iter(volumes.iter().enumerate().map(weight)))
}

/// `density` is that of the rows, smoothed and at the nodes. `known` may be the analysis of the same pattern.
pub fn factor(
    prior: &Operators,
    scales: &Scales,
    rows: &Csr,
    density: &[f64],
    known: Option<Arc<Analysis>>,
) -> Result<Cholesky, SolveError> {
    let _timer = timing::serial("surrogate factor");
    let (averages, volumes) = prior.space.cell_averages();
    let strengths = sparse::product(&averages, &Mat::of(density))
        .map(|cell, _, density| SMEARED_SHARE * density.max(0.0) * volumes[cell]);
    let smeared = sparse::weighted_gram(&averages, strengths.values());
    let data = sparse::weighted_gram(rows, &vec![1.0; rows.rows()]);
    let precision = precision(prior, scales);
    let matrix = sparse::from_rows(data.shape(), |i, row| {
        let raised = |j: u32| if j as usize == i { RAISED } else { 1.0 };
        row.extend(sparse::entries(&precision, i).map(|(j, a)| (j, a * raised(j))));
        row.extend(sparse::entries(&data, i).chain(sparse::entries(&smeared, i)));
    });
    let analysis = analyse(&matrix, known.as_ref())?;
    if prior.space.dim() == 3
        && matrix.rows() > SINGLE_PRECISION_ROWS
        && let Ok(factor) = Cholesky::single(&matrix, &analysis)
    {
        return Ok(factor);
    }
    Cholesky::new(&matrix, &analysis)
}
