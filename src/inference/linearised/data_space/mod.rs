//! The linearised posterior, solved exactly in the space of the measurements.
//!
//! The field is x = μ₀ + u + R·b. Here u is the prior without its level, with the covariance C/δ, and b holds a few
//! scalars: the prior's own level, and the learned terms of the mean. Their variances can be 10¹⁴ times the field's, so
//! they enter by their precisions, and K = J·C·Jᵀ/δ + diag(1/τ) is well conditioned at any κ².

mod components;
mod evidence;
mod gaussians;
mod kernel;
mod linear;
mod rows;
mod slice;
#[cfg(test)]
mod tests;
mod walk;

use std::cell::RefCell;
use std::ops::Range;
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
use crate::linalg::{Mat, WIDE, dot, parallel, runs};
use crate::model::{Hyper, Prediction};
use crate::ranks;

/// An explicit Jacobian is cheap enough to be accurate.
pub const JACOBIAN_TOLERANCE: f64 = 1e-4;
/// The most entries of a Jacobian that is formed.
const JACOBIAN_ENTRIES: usize = 100_000_000;
/// Bytes for each pair of measurements.
const KERNEL_BYTES: usize = 150;

pub fn can_form_jacobian(target: &Target) -> bool {
    target.data.fitted_rows().count() * target.dimension() <= JACOBIAN_ENTRIES
}

/// The memory that this solver takes.
pub fn bytes(target: &Target) -> f64 {
    let rows = target.data.fitted_rows().count() as f64;
    rows * ((2 * size_of::<f64>() * target.dimension()) as f64 + KERNEL_BYTES as f64 * rows)
}

pub struct DataSpace<'a> {
    linear: Linear<'a>,
    /// x − μ₀ at the centre.
    deviation: Mat,
    hyper: Hyper,
    /// Of the present hyperparameters and of the components, as far as they have been needed.
    kernels: RefCell<Vec<Arc<Kernel<'a>>>>,
}

impl<'a> DataSpace<'a> {
    pub fn exact(
        target: &Target<'a>,
        centre: &[f64],
        prediction: &Prediction,
        hyper: &Hyper,
    ) -> Result<Self> {
        Ok(Self {
            linear: Linear::new(target, Rows::exact(target, centre, prediction)?),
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

    /// The mean of x − μ₀ under each component.
    fn means(&self, components: &[Hyper]) -> Result<Mat> {
        Gaussians::new(&self.linear.rows, self.kernels(components)?.iter().map(Arc::as_ref)).means()
    }
}

impl Linearised for DataSpace<'_> {
    fn move_to(&mut self, hyper: &Hyper) {
        self.hyper = hyper.clone();
    }

    fn best_precisions(&self) -> Result<Hyper> {
        self.linear.best_precisions(&self.hyper)
    }

    fn best_range(&self, _informed: f64) -> Result<(Hyper, Ridge)> {
        self.linear.best_range(&self.hyper, None)
    }

    fn integrate(&self, estimate: &Estimate) -> Result<Integration> {
        components::integrate(&self.linear, estimate)
    }

    fn step(&self, centre: &Point, correction: &[f64]) -> Result<Step> {
        let Linear { target, rows, .. } = &self.linear;
        let present = std::slice::from_ref(&self.hyper);
        let pushed = self.solve(present, &Mat::of(correction), Need::Firm)?;
        let step = self.means(present)?.plus(-1.0, &pushed).plus(-1.0, &self.deviation);
        let scores = target.likelihood.scores(target.data, &centre.residuals, self.hyper.noise());
        let by_data =
            dot(rows.observe(&step).values(), Mat::of(scores).select_rows(&rows.measurements).values());
        let direction = step.into_values();
        let decrement = (by_data - dot(&direction, &centre.pull) - dot(&direction, correction)).max(0.0);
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
            gaussians.deviations(&gaussians.draw_latent(streams, some.start))
        };
        let parts: Result<Vec<Mat>> = ranks::share(all.len(), |own| {
            parallel::tasks(own.len(), |index| draw(&all[own[index]])).into_iter().collect()
        });
        Ok(Mat::from_columns(self.deviation.nrows(), parts?.iter().flat_map(Mat::columns)))
    }
}
