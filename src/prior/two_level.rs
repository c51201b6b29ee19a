//! Extends a solve on the vertices to all the nodes.
//!
//! Scales that the multilinear functions resolve are handled by a factor of H_c, the matrix restricted to them. Finer
//! scales are ruled by the prior alone. Let K = A\* + s·M, with s near the coarse space's highest eigenvalue, or √d
//! where data of density d rule finer scales too. The SPDE version is
//!
//! ```text
//! K⁻¹·(M + sM·P·H_c⁻¹·Pᵀ·sM)·K⁻¹
//! ```
//!
//! K is well conditioned, so a short Chebyshev polynomial stands in for its inverse. The same K⁻¹ smooths
//! the kinks of the interpolation P, which a fourth-order operator would punish.

use super::operators::Operators;
use super::scales::Scales;
use crate::linalg::{Batch, parallel};

/// The least s·M, as a share of the diagonal of A\*.
const LEAST_SHIFT: f64 = 0.2;

pub struct TwoLevel<'a> {
    prior: &'a Operators,
    scales: &'a Scales,
    /// s·M, lumped.
    shift: Vec<f64>,
    /// The inverse diagonal of K, and the ends of the spectrum of K scaled by it.
    jacobi: Vec<f64>,
    spectrum: (f64, f64),
}

impl<'a> TwoLevel<'a> {
    /// `largest` is the largest eigenvalue of A\* scaled by its diagonal, and `density` is d at the nodes.
    pub fn new(prior: &'a Operators, scales: &'a Scales, largest: f64, density: &[f64]) -> Self {
        let diagonal = prior.diagonal();

        let shift = |i: usize| {
            let s = if prior.is_squared { (density[i] * scales.at(i)).sqrt() } else { density[i] };
            (LEAST_SHIFT * diagonal[i]).max(s * prior.volumes[i])
        };
        let shift: Vec<f64> = (0..density.len()).map(shift).collect();
        let jacobi = diagonal.iter().zip(&shift).map(|(a, b)| (a + b).recip()).collect();

        Self { prior, scales, shift, jacobi, spectrum: (LEAST_SHIFT / (1.0 + LEAST_SHIFT), largest) }
    }

    /// The Chebyshev approximation of K⁻¹·rhs of the first degree. A higher one costs the Hessian more iterations, not fewer.
    fn smooth(&self, rhs: &Batch) -> Batch {
        let centre = (self.spectrum.1 + self.spectrum.0) / 2.0;
        let radius = (self.spectrum.1 - self.spectrum.0) / 2.0;
        let gain = 2.0 / (2.0 * centre * centre - radius * radius);
        let mut scaled = rhs.map(|i, value| value * self.jacobi[i]);
        let image = self.prior.operator.apply(&scaled);
        scaled.update(|i, value| {
            (value * (2.0 * centre) - (image.values[i] + value * self.shift[i]) * self.jacobi[i]) * gain
        });
        scaled
    }

    /// `coarse` applies P·H_c⁻¹·Pᵀ.
    pub fn solve(&self, residual: &Batch, coarse: &dyn Fn(&Batch) -> Batch) -> Batch {
        let smooth = self.smooth(residual);
        if !self.prior.is_squared {
            return coarse(residual).map(|i, value| value + smooth.values[i]);
        }
        // The coarse solve takes one thread, and leaves the others to the mass matrix.
        let load = smooth.map(|i, value| value * self.shift[i]);
        let (mass, mut middle) =
            parallel::beside(|| self.scales.around(&self.prior.mass, smooth), || coarse(&load));
        middle.update(|i, value| value * self.shift[i] + mass.values[i]);
        self.smooth(&middle)
    }
}
