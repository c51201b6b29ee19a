//! The linearised problem at any value of the hyperparameters.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::gram::{self, Origin};
use super::kernel::Kernel;
use super::rows::Rows;
use super::slice::{Slice, Terms};
use super::split::Split;
use crate::inference::target::hyperprior;
use crate::inference::{Result, Target};
use crate::linalg::{Mat, parallel};
use crate::model::{Hyper, Prior, Shape};
use crate::timing;

pub struct Linear<'a> {
    pub(super) target: Target<'a>,
    pub rows: Rows<'a>,
    terms: Arc<Terms>,
    /// From which other ranges are reached on the vertices, as far as those resolve them.
    origin: Option<Origin<'a>>,
    /// As far as they have been needed.
    slices: RefCell<BTreeMap<Shape, Arc<Slice<'a>>>>,
}

/// A prior's split and its G.
fn without_detour<'a>(rows: &Rows<'a>, prior: &'a dyn Prior) -> Result<(Split<'a>, Mat)> {
    let split = Split::new(prior)?;
    gram::new(rows, &split, false).map(|(gram, _)| (split, gram))
}

impl<'a> Linear<'a> {
    /// With the exact prior at every range.
    pub fn new(target: &Target<'a>, rows: Rows<'a>) -> Result<Self> {
        let terms = Arc::new(Terms::new(target, &rows)?);
        Ok(Self { target: *target, rows, terms, origin: None, slices: RefCell::default() })
    }

    /// With the exact prior of one shape, and detours to the others.
    pub fn about(target: &Target<'a>, rows: Rows<'a>, shape: Shape) -> Result<Self> {
        let mut this = Self::new(target, rows)?;
        let split = Split::new(target.priors.member(shape))?;
        let (gram, origin) = gram::new(&this.rows, &split, target.priors.learns_range())?;
        this.origin = origin;
        this.slices
            .get_mut()
            .insert(shape, Arc::new(Slice::new(target, &this.rows, this.terms.clone(), split, gram)?));
        Ok(this)
    }

    /// Whether the prior of a shape is the exact one.
    pub(super) fn is_exact_at(&self, shape: Shape) -> bool {
        self.origin.is_none()
            || self.slices.borrow().get(&shape).is_some_and(|slice| slice.split.detour.is_none())
    }

    /// Makes the slices that some shapes lack. Each needs a factor that may be too small to share, so they go side by side.
    pub(super) fn prepare(&self, shapes: &[Shape]) -> Result<()> {
        let Self { target: Target { priors, .. }, rows, origin, .. } = self;
        let missing: Vec<Shape> =
            shapes.iter().copied().filter(|shape| !self.slices.borrow().contains_key(shape)).collect();
        if missing.is_empty() {
            return Ok(());
        }
        let _timer = timing::parallel("prior covariance");
        let with_gram = |index: usize| -> Result<_> {
            let prior = priors.member(missing[index]);
            match origin.as_ref().zip(prior.on_vertices()) {
                Some((origin, to)) => origin.moved(to),
                None => without_detour(rows, prior),
            }
        };
        for (&shape, found) in missing.iter().zip(parallel::tasks(missing.len(), with_gram)) {
            let (split, gram) = found?;
            let slice = Slice::new(&self.target, rows, self.terms.clone(), split, gram)?;
            self.slices.borrow_mut().insert(shape, Arc::new(slice));
        }
        Ok(())
    }

    pub fn kernel(&self, hyper: &Hyper) -> Result<Kernel<'a>> {
        self.prepare(&[hyper.shape()])?;
        let slice = self.slices.borrow()[&hyper.shape()].clone();
        Kernel::new(&self.target, &self.rows, slice, hyper)
    }

    /// Those of some components of one shape, under its exact prior.
    pub(super) fn exact_kernels(&self, same: &[Hyper]) -> Result<Vec<Arc<Kernel<'a>>>> {
        let Self { target, rows, terms, .. } = self;
        let (split, gram) = without_detour(rows, target.priors.member(same[0].shape()))?;
        let slice = Arc::new(Slice::new(target, rows, terms.clone(), split, gram)?);
        same.iter().map(|hyper| Kernel::new(target, rows, slice.clone(), hyper).map(Arc::new)).collect()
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
