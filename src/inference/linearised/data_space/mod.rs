//! The linearised posterior, solved directly in the space of the measurements.
//!
//! The field is x = μ₀ + u + R·b. Here u is the prior without its level, with the covariance C/δ, and b holds a few
//! scalars: the prior's own level, and the learned terms of the mean. Their variances can be 10¹⁴ times the field's, so
//! they enter by their precisions, and K = J·C·Jᵀ/δ + diag(1/τ) is well conditioned at any κ².

mod components;
mod evidence;
mod gaussians;
mod gram;
mod kernel;
mod linear;
mod projected;
mod rows;
mod slice;
mod split;
#[cfg(test)]
mod tests;
mod walk;

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

pub use evidence::Remainder;
pub use gaussians::{Gaussians, Latent};
pub use kernel::Kernel;
pub use linear::Linear;
pub use rows::Rows;
pub use walk::Walk;

use super::{Evidence, Integration, Linearised, Need, Step, component_of};
use crate::inference::posterior::{Estimate, Ridge};
use crate::inference::target::Point;
use crate::inference::{Result, Target};
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::{Mat, WIDE, add_scaled, dot, parallel, runs};
use crate::model::{Hyper, Linearisation, Prediction, RANGE_STEP};
use crate::ranks;

/// An explicit Jacobian is cheap enough to be accurate.
pub const JACOBIAN_TOLERANCE: f64 = 1e-4;
/// The most entries of a Jacobian that is formed.
const JACOBIAN_ENTRIES: usize = 100_000_000;
/// Up to this many measurements, the field can often fit them all, which only this solver handles well. Exact variances then
/// cost no more than draws.
pub const FEW_ROWS: usize = 400;
/// Under a detour, a variance errs by a few times its node's own for each e-fold of the range. So it must be this many times that,
/// which it is not beside a precise measurement of log k.
const DETOUR_MARGIN: f64 = 20.0;
/// Bytes for each pair of measurements.
const KERNEL_BYTES: usize = 150;

pub fn can_form_jacobian(target: &Target) -> bool {
    target.data.fitted_rows().count() * target.dimension() <= JACOBIAN_ENTRIES
}

/// Whether it finds the variances of a mixture exactly.
pub fn has_variances(target: &Target, components: &[Hyper]) -> bool {
    target.data.fitted_rows().count() <= FEW_ROWS
        && components.iter().all(|hyper| target.priors.member(hyper.shape()).has_variances())
}

/// The memory that this solver takes.
pub fn bytes(target: &Target) -> f64 {
    let rows = target.data.fitted_rows().count() as f64;
    rows * ((2 * size_of::<f64>() * target.dimension()) as f64 + KERNEL_BYTES as f64 * rows)
}

pub struct DataSpace<'a> {
    linear: Linear<'a>,
    /// The model's own Jacobian, if the rows only stand in for it.
    jacobian: Option<Rc<dyn Linearisation + 'a>>,
    /// x − μ₀ at the centre.
    deviation: Mat,
    hyper: Hyper,
    /// Of the present hyperparameters and of the components, as far as they have been needed.
    kernels: RefCell<Vec<Arc<Kernel<'a>>>>,
}

impl<'a> DataSpace<'a> {
    pub fn new(
        target: &Target<'a>,
        centre: &[f64],
        prediction: &Prediction<'a>,
        hyper: &Hyper,
    ) -> Result<Self> {
        let rows = Rows::cheapest(target, centre, prediction, hyper)?;
        Ok(Self {
            jacobian: rows.projection.map(|_| prediction.linearisation.clone()),
            linear: Linear::about(target, rows, hyper.shape())?,
            deviation: target.centred(Mat::of(centre)),
            hyper: hyper.clone(),
            kernels: RefCell::default(),
        })
    }

    fn kernel(&self, hyper: &Hyper) -> Result<Arc<Kernel<'a>>> {
        if let Some(known) = self.kernels.borrow().iter().find(|kernel| kernel.hyper == *hyper) {
            return Ok(known.clone());
        }
        Ok(Arc::new(self.linear.kernel(hyper)?))
            .inspect(|kernel| self.kernels.borrow_mut().push(kernel.clone()))
    }

    fn kernels(&self, components: &[Hyper]) -> Result<Vec<Arc<Kernel<'a>>>> {
        components.iter().map(|hyper| self.kernel(hyper)).collect()
    }

    /// The mean of the variances under some components of one shape. `own` has each node's under the prior, given all others.
    fn variances_of_shape(&self, same: &[Hyper], own: &[f64]) -> Result<Vec<f64>> {
        let Linear { target, rows, .. } = &self.linear;
        let under = |kernels: Vec<Arc<Kernel>>| {
            Gaussians::new(rows, kernels.iter().map(Arc::as_ref)).mean_variances(target.unknowns())
        };
        let found = under(self.kernels(same)?)?;
        let stride = RANGE_STEP * f64::from(same[0].shape().range.abs_diff(self.hyper.shape().range));
        let least = DETOUR_MARGIN * stride * same.iter().map(|hyper| hyper.prior().recip()).sum::<f64>()
            / same.len() as f64;
        match self.linear.is_exact_at(same[0].shape())
            || found.iter().zip(own).all(|(found, own)| *found >= least * own)
        {
            true => Ok(found),
            false => under(self.linear.exact_kernels(same)?),
        }
    }

    /// The mean of x − μ₀ under each component.
    fn means(&self, components: &[Hyper]) -> Result<Mat> {
        Gaussians::new(&self.linear.rows, self.kernels(components)?.iter().map(Arc::as_ref)).means()
    }
}

impl Linearised for DataSpace<'_> {
    /// A step needs the exact prior, since its objective has that.
    fn move_to(&mut self, hyper: &Hyper) -> Result<()> {
        self.hyper = hyper.clone();
        if !self.linear.is_exact_at(hyper.shape()) {
            let target = self.linear.target;
            target.priors.release_but(&[hyper.shape()]);
            let rows =
                std::mem::take(&mut self.linear.rows).moved(&target, &self.deviation, hyper.shape())?;
            self.linear = Linear::about(&target, rows, hyper.shape())?;
            self.kernels.get_mut().clear();
        }
        Ok(())
    }

    fn best_precisions(&self) -> Result<Hyper> {
        self.linear.best_precisions(&self.hyper)
    }

    fn best_range(&self, _informed: f64) -> Result<(Hyper, Ridge)> {
        self.linear.best_range(&self.hyper, None)
    }

    fn integrate(&self, estimate: &Estimate) -> Result<Integration> {
        // The prior's variances take much memory for a moment, so they come before the other ranges do.
        let target = &self.linear.target;
        if has_variances(target, std::slice::from_ref(&self.hyper)) {
            target.priors.member(self.hyper.shape()).variances()?;
        }
        let integration = components::integrate(&self.linear, estimate)?;
        let shapes = Vec::from_iter(integration.components.iter().chain([&self.hyper]).map(Hyper::shape));
        target.priors.release_but(&shapes);
        Ok(integration)
    }

    fn step(&self, centre: &Point, correction: &[f64]) -> Result<Step> {
        let Linear { target, rows, .. } = &self.linear;
        let present = std::slice::from_ref(&self.hyper);
        let scores = Mat::of(target.likelihood.scores(target.data, &centre.residuals, self.hyper.noise()));
        let own_scores = scores.select_rows(&rows.measurements);
        let mut push = Mat::of(correction);
        if let Some(jacobian) = &self.jacobian {
            push = push.plus(1.0, &rows.spread(&own_scores)?).plus(-1.0, &jacobian.pull_back(&scores)?);
        }
        let mut step = self.means(present)?.plus(-1.0, &self.deviation);
        if push.values().iter().any(|&value| value != 0.0) {
            step.add_scaled(-1.0, &self.solve(present, &push, Need::Firm)?);
        }
        let by_data = dot(rows.observe(&step)?.values(), own_scores.values());
        let direction = step.into_values();
        let decrement = (by_data - dot(&direction, &centre.pull) - dot(&direction, push.values())).max(0.0);
        Ok(Step { direction, decrement, informed: Vec::new() })
    }

    /// It is that of the linearised problem's own mode, and exact.
    fn evidence(&self, _: &Step, _: &Point, _: bool) -> Result<Evidence> {
        let Linear { target, rows, .. } = &self.linear;
        let kernel = self.kernel(&self.hyper)?;
        Ok(Evidence {
            balances: kernel.balances(target, rows),
            left_out: kernel.left_out(target, rows),
            doubts: vec![0.0; target.data.groups.len()],
        })
    }

    fn gain(&self, changes: &Mat, _: Need) -> Result<Mat> {
        let rows = &self.linear.rows;
        let kernel = self.kernel(&self.hyper)?;
        Gaussians::new(rows, std::iter::repeat_n(&*kernel, changes.ncols()))
            .explain(&changes.select_rows(&rows.measurements))
    }

    fn leading_rows(&self, count: usize) -> Result<Mat> {
        Ok(self.kernel(&self.hyper)?.leading_rows(self.linear.target.seed, count))
    }

    fn shifts(&self, components: &[Hyper]) -> Result<Mat> {
        Ok(self.means(components)?.shifted(-1.0, self.means(std::slice::from_ref(&self.hyper))?.values()))
    }

    fn solve(&self, components: &[Hyper], x: &Mat, _: Need) -> Result<Mat> {
        Gaussians::new(&self.linear.rows, self.kernels(components)?.iter().map(Arc::as_ref))
            .mean_covariance(x)
    }

    fn variances(&self, components: &[Hyper]) -> Result<Option<Vec<f64>>> {
        let _timer = crate::timing::parallel("exact variances");
        let target = &self.linear.target;
        if !has_variances(target, components) {
            return Ok(None);
        }
        let own = target.priors.member(self.hyper.shape()).own_variances();
        let mut mean = vec![0.0; target.unknowns().nodes];
        for same in components.chunk_by(|a, b| a.shape() == b.shape()) {
            add_scaled(
                &mut mean,
                same.len() as f64 / components.len() as f64,
                &self.variances_of_shape(same, &own)?,
            );
        }
        Ok(Some(mean))
    }

    fn draw(&self, components: &[Hyper], stream: Stream, samples: Range<usize>, _: Need) -> Result<Mat> {
        let rows = &self.linear.rows;
        let kernels = self.kernels(components)?;
        let streams = [stream, Stream { purpose: Purpose::DataPerturbation, ..stream }];
        let all: Vec<Range<usize>> = runs(samples, WIDE).collect();
        let draw = |some: &Range<usize>| {
            let gaussians = Gaussians::new(
                rows,
                some.clone().map(|sample| &*kernels[component_of(sample, kernels.len())]),
            );
            gaussians.deviations(gaussians.draw_latent(streams, some.start))
        };
        let parts: Result<Vec<Mat>> = ranks::share(all.len(), |own| {
            parallel::tasks(own.len(), |index| draw(&all[own[index]])).into_iter().collect()
        });
        Ok(Mat::joined(self.deviation.nrows(), parts?))
    }
}
