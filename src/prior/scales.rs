//! The local scales of an adaptive prior. With their roots as the diagonal D, the load has the covariance D·M·D.
//!
//! # References
//! Cabral, Bolin and Rue (2024), Fitting latent non-Gaussian models using variational Bayes and Laplace approximations,
//! J. Am. Stat. Assoc. 119.

use std::sync::Arc;

use super::operators::Operators;
use crate::fem::Grid;
use crate::fem::mass::Mass;
use crate::linalg::{Batch, Lanes, Mat};

/// The default is one everywhere.
#[derive(Clone, Default, PartialEq)]
pub struct Scales {
    roots: Option<Arc<[f64]>>,
    inverse_roots: Option<Arc<[f64]>>,
}

impl Scales {
    /// From the factor on the variance at each node, or from none.
    pub fn new(scales: &[f64]) -> Self {
        let roots: Option<Arc<[f64]>> =
            (!scales.is_empty()).then(|| scales.iter().map(|scale| scale.sqrt()).collect());
        Self {
            inverse_roots: roots.as_ref().map(|roots| roots.iter().map(|root| root.recip()).collect()),
            roots,
        }
    }

    pub fn at(&self, node: usize) -> f64 {
        self.roots.as_ref().map_or(1.0, |roots| roots[node].powi(2))
    }

    pub fn largest(&self) -> f64 {
        self.roots.as_ref().map_or(1.0, |roots| crate::linalg::peak(roots).powi(2))
    }

    /// Those of D·M·D, in the pattern of [`crate::fem::Space::assembly`].
    pub fn entries(&self, Operators { space, mass, .. }: &Operators, grid: Grid) -> Vec<f64> {
        let Some(roots) = &self.roots else { return mass.entries(grid).to_vec() };
        space.entries(grid, &|cell, values| {
            let stretch = |values: &mut [Lanes; 27]| {
                values
                    .iter_mut()
                    .zip(space.mesh.cell(cell))
                    .for_each(|(value, &node)| *value = *value * roots[node as usize])
            };
            stretch(values);
            mass.cell_product(cell, values);
            stretch(values);
        })
    }

    /// D·x.
    pub fn stretch(&self, mut x: Batch) -> Batch {
        self.roots.iter().for_each(|roots| x.update(|node, value| value * roots[node]));
        x
    }

    /// D⁻¹·x.
    pub fn shrink(&self, x: Mat) -> Mat {
        self.inverse_roots.iter().fold(x, |x, factors| x.scaled_rows(factors))
    }

    /// D·M·D·x.
    pub fn around(&self, mass: &Mass, x: Batch) -> Batch {
        self.stretch(mass.apply(&self.stretch(x)))
    }
}
