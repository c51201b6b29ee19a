//! Solves with the Hessian by conjugate gradients, and what follows from a few such solves.

use std::ops::Range;
use std::rc::Rc;

use super::hessian::Hessian;
use super::preconditioner::Preconditioner;
use crate::inference::linearised::{Need, Purpose as Use, Step};
use crate::inference::target::Point;
use crate::inference::target::side_by_side::{self, NARROW};
use crate::inference::{Options, Result, Target};
use crate::linalg::cg::{self, Limits};
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::{self, Mat, dense, parallel, runs};
use crate::model::left_out::mean_leverages;
use crate::model::{Hyper, Linearisation, Rough};
use crate::timing;

/// The passes of subspace iteration behind [`Solver::leading_rows`].
const POWER_PASSES: usize = 2;

/// The means to solve with one Hessian, within one task.
#[derive(Clone, Copy)]
pub struct Task<'s> {
    pub jacobian: &'s dyn Linearisation,
    pub hessian: &'s Hessian<'s>,
    pub options: &'s Options,
    preconditioner: &'s Preconditioner<'s>,
}

impl<'s> Task<'s> {
    /// The same for hyperparameters nearby.
    pub fn with(self, hessian: &'s Hessian<'s>) -> Self {
        Self { hessian, ..self }
    }

    fn roughly(self, rhs: Mat, first_tolerance: Option<f64>) -> Result<cg::Outcome<Mat>> {
        let _timer = timing::parallel("other vector work");
        let Options { rough_residual: tolerance, rough_iterations: iterations, .. } = *self.options;
        let limits = Limits { tolerance, first_tolerance, drift: None, iterations };
        cg::iterate(rhs, limits, |x| self.hessian.apply(self.jacobian, x), |x| self.preconditioner.apply(x))
    }

    /// H⁻¹·rhs. A firm solve must reach the tolerance, since one cut short would understate the variances.
    pub fn solve(self, rhs: Mat, need: Need, tolerance: f64) -> Result<Mat> {
        if need == Need::Rough {
            return Ok(self.roughly(rhs, None)?.solution);
        }
        let _timer = timing::parallel("other vector work");
        let Options { draw_drift, most_iterations: iterations, .. } = *self.options;
        let limits = Limits { tolerance, first_tolerance: None, drift: Some(draw_drift), iterations };
        let apply = |x: &Mat| self.hessian.apply(self.jacobian, x);
        Ok(cg::solve(rhs, limits, apply, |x| self.preconditioner.apply(x))?.solution)
    }

    /// Each column's xᵀ·H⁻¹·x, roughly.
    fn variances(self, x: Mat) -> Result<Vec<f64>> {
        Ok(self.roughly(x.clone(), None)?.solution.dots(&x))
    }
}

pub struct Solver<'a> {
    target: Target<'a>,
    jacobian: Rough<Rc<dyn Linearisation + 'a>>,
    hessian: Hessian<'a>,
    pub preconditioner: Preconditioner<'a>,
}

impl<'a> Solver<'a> {
    pub fn new(
        target: &Target<'a>,
        jacobian: Rc<dyn Linearisation + 'a>,
        hyper: &Hyper,
        purpose: Use,
    ) -> Result<Self> {
        let hessian = Hessian::new(target, hyper)?;
        let jacobian = Rough(jacobian);
        let preconditioner = Preconditioner::new(target, &jacobian, &hessian, purpose)?;
        Ok(Self { target: *target, jacobian, hessian, preconditioner })
    }

    fn task(&self) -> Task<'_> {
        let Self { target, jacobian, hessian, preconditioner } = self;
        Task { jacobian, hessian, preconditioner, options: target.options }
    }

    /// The columns that some independent solves give.
    pub fn each(
        &self,
        all: impl IntoIterator<Item = Range<usize>>,
        work: &(dyn Fn(Task, Range<usize>) -> Result<Mat> + Sync),
    ) -> Result<Mat> {
        self.each_with(&self.jacobian, all, work)
    }

    fn each_with(
        &self,
        jacobian: &dyn Linearisation,
        all: impl IntoIterator<Item = Range<usize>>,
        work: &(dyn Fn(Task, Range<usize>) -> Result<Mat> + Sync),
    ) -> Result<Mat> {
        let _timer = timing::parallel("solves side by side");
        let Self { target, hessian, preconditioner, .. } = self;
        let options = target.options;
        side_by_side::columns(target, jacobian, all, &|jacobian, some| {
            work(Task { jacobian, hessian, preconditioner, options }, some)
        })
    }

    /// The mean of the components' H⁻¹·x. Queries rest on a firm one, so that takes the model's own Jacobian.
    pub fn mean_solution(&self, components: &[Hyper], x: &Mat, need: Need) -> Result<Mat> {
        let hessians: Vec<Hessian> = components
            .iter()
            .map(|hyper| Hessian::new(&self.target, hyper).map(Hessian::finer))
            .collect::<Result<_>>()?;
        let count = x.ncols();
        // The columns of x once for each component, end to end.
        let all = (0..hessians.len()).flat_map(|index| runs(index * count..(index + 1) * count, NARROW));
        let jacobian: &dyn Linearisation =
            if need == Need::Firm { &*self.jacobian.0 } else { &self.jacobian };
        let solved = self.each_with(jacobian, all, &|task, some| {
            let first = some.start % count;
            let rhs = x.subcols(first..first + some.len()).to_owned();
            task.with(&hessians[some.start / count]).solve(rhs, need, task.options.covariance_residual)
        })?;
        let sum =
            |i: usize, j: usize| (0..hessians.len()).map(|index| solved[(i, index * count + j)]).sum::<f64>();
        Ok(Mat::from_fn(x.nrows(), count, sum).scaled((hessians.len() as f64).recip()))
    }

    /// Local measurements have none that stand out.
    pub fn leading_rows(&self, count: usize) -> Result<Mat> {
        let Self { target, hessian: Hessian { roots, .. }, .. } = self;
        let rows: Vec<usize> = target.data.fitted_rows().collect();
        if target.model.is_local() {
            return Ok(Mat::zeros(rows.len(), 0));
        }
        let mut basis = Stream { iteration: 1, ..Stream::new(target.seed, Purpose::Volume) }
            .normals(rows.len(), 0..count);
        for _ in 0..POWER_PASSES {
            let loads = basis.spread_rows(&rows, roots.len()).scaled_rows(roots);
            let images = self.each(side_by_side::wide(target, count), &|task, some| {
                let gradients = task.jacobian.pull_back(&loads.subcols(some).to_owned())?;
                Ok(task.jacobian.push_forward(&task.preconditioner.apply_local(gradients))?)
            })?;
            basis = dense::orthonormal_basis(images.scaled_rows(roots).select_rows(&rows));
        }
        Ok(basis)
    }

    /// Each measurement's share of its own prediction, given each group's γ. An outlier may be an ordinary measurement
    /// that the others say little about, so `of_outliers` gives the least extreme their own.
    pub fn leverages(&self, informed: &[f64], of_outliers: bool) -> Result<Vec<f64>> {
        let data = self.target.data;
        let weights = &self.hessian.weights;
        let mut leverages = mean_leverages(data, informed);
        let mut rows: Vec<usize> =
            data.fitted_rows().filter(|&row| of_outliers && data.is_outlier(row)).collect();
        rows.sort_by(|&a, &b| data.discounts[b].total_cmp(&data.discounts[a]));
        rows.truncate(self.target.options.solved_leverages);
        let variances = self.each(runs(0..rows.len(), NARROW), &|task, some| {
            let gradients = task.jacobian.pull_back(&Mat::picks(weights.len(), &rows[some.clone()]))?;
            Ok(Mat::new(1, some.len(), task.variances(gradients)?))
        })?;
        for (&row, variance) in rows.iter().zip(variances.values()) {
            leverages[row] = (weights[row] * variance).clamp(0.0, 1.0);
        }
        Ok(leverages)
    }

    /// γ without the part that the learned terms and the scalars take: what the data have removed of their unit variances.
    /// That is exact for those of one solve, and otherwise by Hutchinson's method.
    pub fn informed_in_field(&self, informed: f64) -> Result<f64> {
        let density = &self.hessian.density;
        let count = density.coefficient_count();
        let stream = Stream { iteration: 3, ..Stream::new(self.target.seed, Purpose::Probe) };
        let probes = match count {
            // Half of them is then right to within the error of γ itself.
            _ if (count * count) as f64 <= 4.0 * informed => {
                return Ok((informed - count as f64 / 2.0).max(0.0));
            }
            1..=NARROW => Mat::identity(count),
            _ => stream.signs(count, 0..NARROW).scaled((NARROW as f64).sqrt().recip()),
        };
        let (loads, given_field) = density.coefficients(&probes);
        let left = given_field + self.task().variances(loads)?.iter().sum::<f64>();
        Ok((informed - (count as f64 - left).max(0.0)).max(0.0))
    }

    /// H⁻¹·rhs for the step in the first column and for the probes in the others. Where each column costs its own, the two
    /// stop on their own, and run side by side.
    fn solve_with_probes(&self, rhs: Mat) -> Result<(Mat, Vec<f64>)> {
        let Self { target, jacobian, hessian, preconditioner } = self;
        let options = target.options;
        let is_columnwise = jacobian.structure().is_some_and(|known| known.is_columnwise());
        let Some(shared) = jacobian.shared().filter(|_| is_columnwise && !target.is_small()) else {
            let tolerance = (!target.is_small()).then_some(options.step_residual);
            return self.task().roughly(rhs, tolerance).map(|outcome| (outcome.solution, outcome.residuals));
        };
        let solve = |columns: Range<usize>| {
            Task { jacobian: &*shared, hessian, preconditioner, options }
                .roughly(rhs.subcols(columns).to_owned(), None)
        };
        let (probes, step) = parallel::beside(|| solve(1..rhs.ncols()), || solve(0..1));
        let (mut all, probes) = (step?, probes?);
        all.solution.append(probes.solution.view());
        Ok((all.solution, [all.residuals, probes.residuals].concat()))
    }

    /// Beside the step, it estimates γ = tr(√τ·J·H⁻¹·Jᵀ·√τ) by Hutchinson's method, with the same signs at every step so that the
    /// updates of δ and τ can settle.
    ///
    /// Conjugate gradients approach γ from below. Where the field can fit nearly every measurement, what they leave
    /// would pass for measurements to spare, and drive τ up without end. So γ is raised by what their residual allows.
    pub fn step(&self, centre: &Point, correction: &[f64]) -> Result<Step> {
        let Self { target, jacobian, hessian: Hessian { hyper, roots, .. }, .. } = self;
        let Target { data, options, .. } = *target;
        let counts = data.counts();
        let probes = if counts.iter().all(|&count| count >= options.rows_for_one_probe as f64) {
            1
        } else {
            NARROW - 1
        };
        let loads =
            Stream::new(target.seed, Purpose::Probe).signs(roots.len(), 1..1 + probes).scaled_rows(roots);
        let scores = Mat::of(target.likelihood.scores(data, &centre.residuals, hyper.noise()));
        let gradient = jacobian.0.pull_back(&scores)?.shifted(-1.0, &centre.pull).shifted(-1.0, correction);
        let mut rhs = gradient.clone();
        rhs.append(jacobian.pull_back(&loads)?.view());
        let (solution, residuals) = self.solve_with_probes(rhs)?;

        let changes = jacobian.push_forward(&solution.subcols(1..1 + probes).to_owned())?;
        let probe = |row: usize, j: usize| {
            loads[(row, j)] * changes[(row, j)] * (1.0 + options.unresolved_share * residuals[1 + j].powi(2))
        };
        let traces = data.by_group(|row| (0..probes).map(|j| probe(row, j)).sum::<f64>() / probes as f64);
        Ok(Step {
            direction: solution.column(0).to_vec(),
            decrement: linalg::dot(solution.column(0), gradient.values()).max(0.0),
            informed: traces.iter().zip(counts).map(|(trace, count)| trace.clamp(0.0, count)).collect(),
        })
    }
}
