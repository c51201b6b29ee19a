//! The conduction through one field, in single precision.

use std::sync::{Arc, OnceLock};

use crate::fem::Space;
use crate::fem::packed::{Packed, Stiffness};
use crate::linalg::parallel;

/// The relative error of a flow through a uniform field. It grows as the root of the contrast in k, since the pressure is nearly
/// level where that is high.
const UNIFORM_ERROR: f64 = 2e-6;

pub struct Rounded {
    metric: Arc<Packed>,
    k: Packed,
    /// The greatest k over the least.
    contrast: f64,
    diagonal: OnceLock<Vec<f64>>,
}

impl Rounded {
    /// With k at the Gauss points.
    pub fn new(metric: Arc<Packed>, k: Packed) -> Self {
        Self { metric, contrast: k.contrast(), k, diagonal: OnceLock::new() }
    }

    pub fn error(&self) -> f64 {
        UNIFORM_ERROR * self.contrast.sqrt()
    }

    pub fn stiffness<'a>(&'a self, space: &'a Space) -> Stiffness<'a> {
        Stiffness { space, metric: &self.metric, k: Some(&self.k), mass: None }
    }

    /// [`Stiffness::diagonal`].
    pub fn diagonal(&self, space: &Space) -> &[f64] {
        parallel::shared(&self.diagonal, || self.stiffness(space).diagonal()).as_slice()
    }
}
