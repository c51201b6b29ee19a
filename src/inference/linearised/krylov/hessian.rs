//! The Gauss-Newton Hessian as an operator.

use std::ops::Range;

use crate::inference::error::check_interruption;
use crate::inference::{Result, Target};
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::{Mat, parallel};
use crate::model::{Density, Hyper, Linearisation};

/// The tolerance of Q within a product. Steps and draws bear a looser one than the answer to a query does. On a small mesh,
/// that would save next to nothing.
const ROUGH_TOLERANCE: f64 = 0.05;
const FINE_TOLERANCE: f64 = 0.01;

/// All of H but the Jacobian, which each task brings.
pub struct Hessian<'a> {
    pub hyper: Hyper,
    pub density: Density<'a>,
    /// The precision of each measurement, and its root.
    pub weights: Vec<f64>,
    pub roots: Vec<f64>,
    tolerance: f64,
}

impl<'a> Hessian<'a> {
    pub fn new(target: &Target<'a>, hyper: &Hyper) -> Result<Self> {
        let weights = target.row_precisions(hyper.noise());
        let roots = weights.iter().map(|weight| weight.sqrt()).collect();
        let tolerance = if target.is_small() { FINE_TOLERANCE } else { ROUGH_TOLERANCE };
        Ok(Self { hyper: hyper.clone(), density: target.density(hyper)?, weights, roots, tolerance })
    }

    pub fn finer(self) -> Self {
        Self { tolerance: FINE_TOLERANCE, ..self }
    }

    /// Jᵀ·diag(τ)·changes.
    pub fn weigh(&self, jacobian: &dyn Linearisation, changes: Mat) -> Result<Mat> {
        check_interruption()?;
        Ok(jacobian.pull_back(&changes.scaled_rows(&self.weights))?)
    }

    /// H·x.
    pub fn apply(&self, jacobian: &dyn Linearisation, x: &Mat) -> Result<Mat> {
        // Each fills the other's serial stretches.
        let (of_prior, of_data) = parallel::beside(
            || self.density.pull(x.clone(), self.tolerance),
            || self.weigh(jacobian, jacobian.push_forward(x)?),
        );
        Ok(of_data?.plus(self.hyper.prior(), &of_prior?.forces))
    }

    /// Draws from N(0, H), as the sum of one for the prior and one for the data.
    pub fn draw(&self, jacobian: &dyn Linearisation, stream: Stream, samples: Range<usize>) -> Result<Mat> {
        let noise = Stream { purpose: Purpose::DataPerturbation, ..stream }
            .normals(self.roots.len(), samples.clone());
        Ok(self
            .density
            .draw_forcing(stream, samples)?
            .plus(1.0, &jacobian.pull_back(&noise.scaled_rows(&self.roots))?))
    }
}
