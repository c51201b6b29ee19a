//! The linearised problem at any value of the hyperparameters.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::kernel::Kernel;
use super::rows::Rows;
use super::slice::{Slice, Split};
use crate::inference::target::hyperprior;
use crate::inference::{Result, Target};
use crate::linalg::parallel;
use crate::model::{Hyper, Shape};
use crate::timing;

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

    /// Makes the slices that some shapes lack. A prior's first solve factors it on one thread, so those go side by side.
    pub(super) fn prepare(&self, shapes: &[Shape]) -> Result<()> {
        let priors = self.target.priors;
        let missing: Vec<Shape> =
            shapes.iter().copied().filter(|shape| !self.slices.borrow().contains_key(shape)).collect();
        if missing.is_empty() {
            return Ok(());
        }
        let _timer = timing::parallel("prior covariance");
        let splits = parallel::tasks(missing.len(), |index| Split::new(priors.member(missing[index])));
        for (shape, split) in missing.into_iter().zip(splits) {
            let slice = Slice::new(&self.target, &self.rows.jacobian, split?)?;
            self.slices.borrow_mut().insert(shape, Arc::new(slice));
        }
        Ok(())
    }

    pub fn kernel(&self, hyper: &Hyper) -> Result<Kernel<'a>> {
        self.prepare(&[hyper.shape()])?;
        let slice = self.slices.borrow()[&hyper.shape()].clone();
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
