//! The posterior under the model linearised at one field.
//!
//! Given the hyperparameters it is Gaussian, with the Gauss-Newton Hessian H = Jᵀ·diag(τ)·J + δ·Q as its precision. Few
//! measurements make H a low-rank update of the prior, which [`data_space`] inverts exactly. Many inform thousands of
//! directions, and [`krylov`] then solves with H by preconditioned conjugate gradients. Only [`choice`] knows which runs.

mod choice;
pub(super) mod data_space;
pub(super) mod krylov;
mod last_rows;

use std::cell::RefCell;
use std::ops::Range;

pub use choice::{Budget, accuracy, has_variances, linearise, predict_afresh};
pub use last_rows::LastRows;

use crate::inference::Result;
use crate::inference::posterior::{Estimate, Ridge};
use crate::inference::target::Point;
use crate::inference::target::hyperprior::Balances;
use crate::inference::target::side_by_side::NARROW;
use crate::linalg::Mat;
use crate::linalg::deflation::Subspace;
use crate::linalg::random::Stream;
use crate::model::Hyper;
use crate::model::left_out::LeftOut;

/// Successive draws take components this share of all apart, so that a few of them already spread over all.
const COMPONENT_STRIDE: f64 = 0.382;

/// What the solves are for, which decides how much to invest in them.
#[derive(Clone, Copy)]
pub enum Purpose<'a> {
    /// One step of a fit, which keeps this for the next.
    Step(&'a RefCell<LastRows>),
    Draws,
}

/// How well a solve is needed.
#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    /// As far as it comes within a few iterations.
    Rough,
    /// As well as a draw. Anything less is a failure.
    Firm,
}

/// A Gauss-Newton step.
pub struct Step {
    pub direction: Vec<f64>,
    /// How fast the objective falls along it: about stepᵀ·H·step.
    pub decrement: f64,
    /// γ for each group, if the solve has shown it in passing.
    informed: Vec<f64>,
}

/// What the data say after a step: of the precisions, and of each other.
pub struct Evidence {
    pub balances: Balances,
    pub left_out: LeftOut,
    /// Each group's mean leverage where that stands for each measurement's own, and otherwise zero.
    pub doubts: Vec<f64>,
}

/// The hyperparameters' posterior.
pub struct Integration {
    pub samples: Vec<Hyper>,
    /// A few of equal weight that stand for all, sorted by their shape. Their number is a power of two.
    pub components: Vec<Hyper>,
}

/// It has present hyperparameters, which apply unless a method is given the components of a mixture.
pub trait Linearised {
    fn move_to(&mut self, hyper: &Hyper) -> Result<()>;

    /// The most probable precisions, as far as they are cheap to find from the present ones.
    fn best_precisions(&self) -> Result<Hyper>;

    /// The same with the most probable range. `informed` is the field's γ, as far as it is known.
    fn best_range(&self, informed: f64) -> Result<(Hyper, Ridge)>;

    /// The posterior about the mode that a fit has found.
    fn integrate(&self, estimate: &Estimate) -> Result<Integration>;

    /// From the centre to the mode of the density times exp(−correctionᵀ·x).
    fn step(&self, centre: &Point, correction: &[f64]) -> Result<Step>;

    /// After that step, at the point that it has reached. `of_outliers` asks for their own leverages, which may cost solves.
    fn evidence(&self, step: &Step, reached: &Point, of_outliers: bool) -> Result<Evidence>;

    /// H⁻¹·Jᵀ·τ·changes: the fields that explain changes of the measurements.
    fn gain(&self, changes: &Mat, need: Need) -> Result<Mat>;

    /// Up to `count` orthonormal combinations of the fitted rows, in units of their noise: those that the prior changes most.
    fn leading_rows(&self, count: usize) -> Result<Mat>;

    /// How far each component's mean lies from that at the present hyperparameters.
    fn shifts(&self, components: &[Hyper]) -> Result<Mat>;

    /// The mean of the components' H⁻¹·x.
    fn solve(&self, components: &[Hyper], x: &Mat, need: Need) -> Result<Mat>;

    /// The mean of the components' variances of log k, if they need no draws.
    fn variances(&self, _components: &[Hyper]) -> Result<Option<Vec<f64>>> {
        Ok(None)
    }

    /// Some draws about zero, each from its own [`component_of`].
    fn draw(&self, components: &[Hyper], stream: Stream, samples: Range<usize>, need: Need) -> Result<Mat>;

    /// The few directions that the data cannot see, if they are known.
    fn blind(&self) -> Result<Option<&Subspace>> {
        Ok(None)
    }

    /// Cheap variances that vary from node to node as the posterior's do, given each node's own under the prior.
    fn rough_variances(&self, _own: &[f64]) -> Result<Vec<Vec<f64>>> {
        Ok(Vec::new())
    }
}

/// The component that a sample is drawn from. The first samples, which are shown, are of the middle one.
pub fn component_of(sample: usize, count: usize) -> usize {
    // Their number is a power of two, so an odd stride visits each.
    let stride = (COMPONENT_STRIDE * count as f64) as usize | 1;
    (sample / NARROW * stride + count / 2) % count
}

/// The value of a cell, which is made when it is first needed.
fn lazily<T>(cell: &std::cell::OnceCell<T>, make: impl FnOnce() -> Result<T>) -> Result<&T> {
    match cell.get() {
        Some(value) => Ok(value),
        None => make().map(|value| cell.get_or_init(|| value)),
    }
}
