//! The linearised problem at any value of the hyperparameters.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::kernel::Kernel;
use super::rows::Rows;
use super::slice::Slice;
use crate::inference::target::hyperprior;
use crate::inference::{Result, Target};
use crate::model::{Hyper, Shape};

pub struct Linear<'a> {
    pub(super) target: Target<'a>,
    pub rows: Rows,
    /// As far as they have been needed.
    slices: RefCell<BTreeMap<Shape, Arc<Slice<'a>>>>,
}

impl<'a> Linear<'a> {
    pub fn new(target: &Target<'a>, rows: Rows) -> Self {
        Self { target: *target, rows, slices: RefCell::default() }
    }

    pub fn kernel(&self, hyper: &Hyper) -> Result<Kernel<'a>> {
        let known = self.slices.borrow().get(&hyper.shape()).cloned();
        let slice = match known {
            Some(slice) => slice,
            None => Arc::new(Slice::new(&self.target, &self.rows.jacobian, hyper.shape())?),
        };
        self.slices.borrow_mut().insert(hyper.shape(), slice.clone());
        Kernel::new(&self.target, &self.rows, slice, hyper)
    }

    /// The logarithm of the hyperparameters' posterior, up to a constant.
    pub fn log_posterior(&self, kernel: &Kernel) -> f64 {
        kernel.log_evidence() + hyperprior::log_density(&self.target, &kernel.hyper)
    }

    /// The same for any value, also one that the hyperprior rules out.
    pub fn log_posterior_at(&self, hyper: &Hyper) -> Result<f64> {
        match hyperprior::log_density(&self.target, hyper) {
            density if density.is_finite() => Ok(self.log_posterior(&self.kernel(hyper)?)),
            density => Ok(density),
        }
    }
}
