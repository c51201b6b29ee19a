//! Adam and AdaMax.
//!
//! # References
//! Kingma and Ba (2015), Adam: A Method for Stochastic Optimization, ICLR.

use super::OptimizerKind;
use crate::linalg::parallel::{self, TASK_ROWS};
use crate::linalg::simd::vectorized;

const FIRST_DECAY: f32 = 0.9;
const SECOND_DECAY: f32 = 0.999;
const EPSILON: f32 = 1e-8;

/// A run of parameters with their gradient and moments.
pub struct Slice<'a> {
    pub gradient: &'a [f32],
    pub first: &'a mut [f32],
    pub second: &'a mut [f32],
    pub parameters: &'a mut [f32],
}

impl Slice<'_> {
    /// Updates the first moment, and adds it to each parameter times `rate` over what `size` makes of the second.
    #[inline(always)]
    fn advance(self, rate: f32, size: impl Fn(&mut f32, f32) -> f32) {
        for (((parameter, first), second), &g) in
            self.parameters.iter_mut().zip(self.first).zip(self.second).zip(self.gradient)
        {
            *first = FIRST_DECAY * *first + (1.0 - FIRST_DECAY) * g;
            *parameter += rate * *first / (size(second, g) + EPSILON);
        }
    }
}

pub trait Optimizer: Sync {
    /// Takes the `number`-th step of ascent.
    fn ascend(&self, number: usize, rate: f64, slice: Slice);
}

/// Undoes a moment's bias towards its start at zero.
fn debias(decay: f32, number: usize) -> f64 {
    1.0 / (1.0 - f64::from(decay).powf(number as f64))
}

struct Adam;

impl Optimizer for Adam {
    fn ascend(&self, number: usize, rate: f64, slice: Slice) {
        let rate = (rate * debias(FIRST_DECAY, number)) as f32;
        let correction = debias(SECOND_DECAY, number) as f32;
        vectorized!(_ => slice.advance(rate, |second, g| {
            *second = SECOND_DECAY * *second + (1.0 - SECOND_DECAY) * g * g;
            (*second * correction).sqrt()
        }));
    }
}

struct AdaMax;

impl Optimizer for AdaMax {
    fn ascend(&self, number: usize, rate: f64, slice: Slice) {
        let rate = (rate * debias(FIRST_DECAY, number)) as f32;
        vectorized!(_ => slice.advance(rate, |second, g| {
            *second = (SECOND_DECAY * *second).max(g.abs());
            *second
        }));
    }
}

impl OptimizerKind {
    pub(super) fn rule(self) -> &'static dyn Optimizer {
        match self {
            Self::Adam => &Adam,
            Self::AdaMax => &AdaMax,
        }
    }
}

/// One step of an optimizer.
#[derive(Clone, Copy)]
pub struct Step {
    pub optimizer: &'static dyn Optimizer,
    /// Counted from one.
    pub number: usize,
    pub rate: f64,
}

/// The optimizer's memory of some parameters' gradients.
#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
pub struct Moments {
    #[serde(with = "crate::store::bulk")]
    pub first: Vec<f32>,
    #[serde(with = "crate::store::bulk")]
    pub second: Vec<f32>,
}

impl Moments {
    pub fn new(count: usize) -> Self {
        Self { first: vec![0.0; count], second: vec![0.0; count] }
    }

    /// Steps parameters that are kept in double precision.
    pub fn ascend_double(&mut self, step: Step, gradient: &[f64], parameters: &mut [f64]) {
        let moments = self.first.chunks_mut(TASK_ROWS).zip(self.second.chunks_mut(TASK_ROWS));
        let tasks = parameters.chunks_mut(TASK_ROWS).zip(gradient.chunks(TASK_ROWS)).zip(moments);
        parallel::each(tasks, |_, ((parameters, gradient), (first, second))| {
            let mut changes = vec![0.0; gradient.len()];
            let gradient = gradient.iter().map(|&g| g as f32).collect::<Vec<_>>();
            step.optimizer.ascend(
                step.number,
                step.rate,
                Slice { gradient: &gradient, first, second, parameters: &mut changes },
            );
            parameters
                .iter_mut()
                .zip(changes)
                .for_each(|(parameter, change)| *parameter += f64::from(change));
        });
    }
}
