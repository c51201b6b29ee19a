//! A preconditioner for the prior's precision plus a data term that is local in space.
//!
//! Scales that the multilinear functions resolve are handled by a sparse factor of the whole matrix,
//! restricted to them. Finer scales are ruled by the prior alone. Let K = A\* + s·M, with s near the coarse
//! space's highest eigenvalue, or √(d/δ) where data of density d rule finer scales too. The SPDE version is
//!
//! ```text
//! K⁻¹·(M/δ + sM·P·H_c⁻¹·Pᵀ·sM)·K⁻¹
//! ```
//!
//! K is well conditioned, so a short Chebyshev polynomial stands in for its inverse. The same K⁻¹ smooths
//! the kinks of the interpolation P, which a fourth-order operator would punish.

use std::sync::{Arc, Mutex, PoisonError};

use crate::fem::Space;
use crate::fem::diffusion::Diffusion;
use crate::fem::mass::Mass;
use crate::linalg::cholesky::{Analysis, Cholesky, analyse};
use crate::linalg::multigrid::largest_eigenvalue;
use crate::linalg::sparse::{self, Csr};
use crate::linalg::{Batch, SolveError};
use crate::model::Preconditioner;
use crate::timing;

/// The least s·M, as a share of the diagonal of A\*.
const LEAST_SHIFT: f64 = 0.15;
/// The degree of the Chebyshev polynomial.
const DEGREE: usize = 4;
/// The share of the data's density that is added to the coarse matrix everywhere, since a velocity also
/// responds to k between the sensors.
const SMEARED_SHARE: f64 = 0.1;
/// Coarse matrices with more rows are factored in single precision, if that succeeds.
const SINGLE_PRECISION_ROWS: usize = 20_000;

/// What a prior's precision is made of.
pub struct Operators {
    pub space: Arc<Space>,
    /// Whether it is A\*·M⁻¹·A\*, rather than A\*.
    pub is_squared: bool,
    pub operator: Diffusion,
    pub mass: Mass,
    pub volumes: Vec<f64>,
}

/// The parts that depend on neither δ nor the data.
pub struct TwoLevel {
    interpolation: Csr,
    restriction: Csr,
    /// The prior's precision on the vertices, with a lumped mass.
    coarse_precision: Csr,
    /// The diagonal of A\*, and the largest eigenvalue of A\* scaled by it.
    diagonal: Vec<f64>,
    largest: f64,
    /// The last factor's analysis, which the next one reuses.
    analysis: Mutex<Option<Arc<Analysis>>>,
}

/// K = A\* + s·M.
struct Shifted<'a> {
    prior: &'a Operators,
    /// s·M, lumped.
    shift: Vec<f64>,
    /// The diagonal of K, and the ends of the spectrum of K scaled by it.
    diagonal: Vec<f64>,
    spectrum: (f64, f64),
}

impl Shifted<'_> {
    /// A fixed polynomial approximation of K⁻¹·rhs.
    fn solve(&self, mut residual: Batch) -> Batch {
        let centre = (self.spectrum.1 + self.spectrum.0) / 2.0;
        let radius = (self.spectrum.1 - self.spectrum.0) / 2.0;
        let mut step = residual.map(|i, value| value * (centre * self.diagonal[i]).recip());
        let mut solution = step.clone();
        let mut ratio = radius / centre;
        for _ in 0..DEGREE {
            let image = self.prior.operator.apply(&step);
            residual.update(|i, value| value - image.values[i] - step.values[i] * self.shift[i]);
            let next = 1.0 / (2.0 * centre / radius - ratio);
            step.update(|i, value| {
                value * (next * ratio) + residual.values[i] * (2.0 * next / (radius * self.diagonal[i]))
            });
            solution.update(|i, value| value + step.values[i]);
            ratio = next;
        }
        solution
    }
}

impl TwoLevel {
    pub fn new(prior: &Operators) -> Self {
        let interpolation = prior.space.vertex_interpolation();
        let restriction = sparse::transpose(&interpolation);
        let mut coarse_precision = prior.operator.on_vertices(&interpolation);
        if prior.is_squared {
            let volumes = sparse::multiply(&restriction, &Batch::from_columns(&[&prior.volumes])).column(0);
            let inverse: Vec<f64> = volumes.iter().map(|volume| volume.recip()).collect();
            coarse_precision = sparse::weighted_gram(&coarse_precision, &inverse);
        }
        let diagonal = prior.operator.diagonal();
        let largest = largest_eigenvalue(&diagonal, |x| prior.operator.apply(x));
        Self { interpolation, restriction, coarse_precision, diagonal, largest, analysis: Mutex::new(None) }
    }

    fn factor(&self, matrix: &Csr) -> Result<Preconditioner<'static>, SolveError> {
        let _timer = timing::parallel("coarse Hessian factor");
        let mut analysis = self.analysis.lock().unwrap_or_else(PoisonError::into_inner);
        let analysed = &analyse(matrix, analysis.as_ref())?;
        *analysis = Some(analysed.clone());
        if matrix.rows() > SINGLE_PRECISION_ROWS
            && let Ok(factor) = Cholesky::<f32>::new(matrix, analysed)
        {
            return Ok(Box::new(move |x| factor.solve(x)));
        }
        let factor = Cholesky::<f64>::new(matrix, analysed)?;
        Ok(Box::new(move |x| factor.solve(x)))
    }

    pub fn preconditioner<'a>(
        &'a self,
        prior: &'a Operators,
        precision: f64,
        rows: &Csr,
        weights: &[f64],
    ) -> Result<Preconditioner<'a>, SolveError> {
        let density =
            super::density::at_vertices(&prior.space.mesh, &self.restriction, &prior.volumes, rows, weights);
        let nodal = sparse::multiply(&self.interpolation, &Batch::from_columns(&[&density])).column(0);
        let shift = |i: usize| {
            let ratio = nodal[i] / precision;
            let s = if prior.is_squared { ratio.sqrt() } else { ratio };
            (LEAST_SHIFT * self.diagonal[i]).max(s * prior.volumes[i])
        };
        let shift: Vec<f64> = (0..nodal.len()).map(shift).collect();
        let diagonal = self.diagonal.iter().zip(&shift).map(|(a, b)| a + b).collect();
        let spectrum = (LEAST_SHIFT / (1.0 + LEAST_SHIFT), self.largest);
        let shifted = Shifted { prior, shift, diagonal, spectrum };
        let volumes = sparse::multiply(&self.restriction, &Batch::from_columns(&[&prior.volumes])).column(0);
        let data = sparse::weighted_gram(&(rows * &self.interpolation), weights);
        let coarse = self.factor(&sparse::from_rows(data.shape(), |i, row| {
            // The raised diagonal keeps the nearly free level of the field above rounding.
            let raised = |j: u32| if j as usize == i { 1.0 + 1e-12 } else { 1.0 };
            row.extend(
                sparse::entries(&self.coarse_precision, i).map(|(j, a)| (j, a * precision * raised(j))),
            );
            row.extend(sparse::entries(&data, i));
            row.push((i as u32, SMEARED_SHARE * density[i] * volumes[i]));
        }))?;
        Ok(Box::new(move |residual| {
            let _timer = timing::parallel("Hessian preconditioner");
            let smooth = shifted.solve(residual.clone());
            if !prior.is_squared {
                let correction = coarse(&sparse::multiply(&self.restriction, residual));
                return sparse::multiply_then(&self.interpolation, &correction, |i, value| {
                    value + smooth.values[i] * precision.recip()
                });
            }
            let correction = coarse(&sparse::multiply(
                &self.restriction,
                &smooth.map(|i, value| value * shifted.shift[i]),
            ));
            let mass = prior.mass.apply(&smooth);
            let middle = |i: usize, value: crate::linalg::Lanes| {
                value * shifted.shift[i] + mass.values[i] * precision.recip()
            };
            shifted.solve(sparse::multiply_then(&self.interpolation, &correction, middle))
        }))
    }
}
