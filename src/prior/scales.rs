//! The local scales of an adaptive prior. With their roots as the diagonal D, the load has the covariance D·M·D.
//!
//! # References
//! Cabral, Bolin and Rue (2024), Fitting latent non-Gaussian models using variational Bayes and Laplace approximations,
//! J. Am. Stat. Assoc. 119.

use std::sync::Arc;

use crate::fem::mass::Mass;
use crate::linalg::Batch;

/// The default is one everywhere.
#[derive(Clone, Default, PartialEq)]
pub struct Scales {
    roots: Option<Arc<[f64]>>,
}

impl Scales {
    /// From the factor on the variance at each node, or from none.
    pub fn new(scales: &[f64]) -> Self {
        Self { roots: (!scales.is_empty()).then(|| scales.iter().map(|scale| scale.sqrt()).collect()) }
    }

    pub fn at(&self, node: usize) -> f64 {
        self.roots.as_ref().map_or(1.0, |roots| roots[node].powi(2))
    }

    /// D·x.
    pub fn stretch(&self, mut x: Batch) -> Batch {
        self.roots.iter().for_each(|roots| x.update(|node, value| value * roots[node]));
        x
    }

    /// D⁻¹·x.
    pub fn shrink(&self, mut x: Batch) -> Batch {
        self.roots.iter().for_each(|roots| x.update(|node, value| value * roots[node].recip()));
        x
    }

    /// D·M·D·x.
    pub fn around(&self, mass: &Mass, x: Batch) -> Batch {
        self.stretch(mass.apply(&self.stretch(x)))
    }
}
