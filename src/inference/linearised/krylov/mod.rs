//! The linearised posterior by conjugate gradients, which need only products with J and Jᵀ.

mod components;
mod formed;
mod hessian;
mod preconditioner;
mod solver;

use std::cell::OnceCell;
use std::ops::Range;

pub use formed::Formed;
pub use hessian::Hessian;
use solver::{Solver, Task};

use super::data_space::{self, DataSpace, Linear, Remainder, Rows};
use super::{Evidence, Integration, Linearised, Need, Purpose, Step, component_of, lazily};
use crate::inference::posterior::{Estimate, Ridge};
use crate::inference::target::Point;
use crate::inference::target::hyperprior::{Balance, Balances};
use crate::inference::target::side_by_side::NARROW;
use crate::inference::{InferenceError, Result, Target};
use crate::linalg::deflation::Subspace;
use crate::linalg::random::Stream;
use crate::linalg::{self, Mat, SolveError, runs};
use crate::model::left_out::LeftOut;
use crate::model::{Hyper, Prediction};

pub struct Krylov<'a> {
    target: Target<'a>,
    centre: Vec<f64>,
    prediction: Prediction<'a>,
    hyper: Hyper,
    purpose: Purpose<'a>,
    /// For the present hyperparameters. Its preconditioner serves the components too.
    solver: OnceCell<Solver<'a>>,
    /// The same posterior in the data's space: if a sketch would hold every row anyway, or once a solve has failed.
    exact: OnceCell<DataSpace<'a>>,
}

fn is_unconverged(error: &InferenceError) -> bool {
    matches!(error, InferenceError::Solve(SolveError::NotConverged { .. }))
}

impl<'a> Krylov<'a> {
    pub fn new(
        target: &Target<'a>,
        centre: &[f64],
        prediction: Prediction<'a>,
        hyper: &Hyper,
        purpose: Purpose<'a>,
    ) -> Self {
        Self {
            target: *target,
            centre: centre.to_vec(),
            prediction,
            hyper: hyper.clone(),
            purpose,
            solver: OnceCell::new(),
            exact: OnceCell::new(),
        }
    }

    fn solver(&self) -> Result<&Solver<'a>> {
        lazily(&self.solver, || {
            Solver::new(&self.target, self.prediction.linearisation.clone(), &self.hyper, self.purpose)
        })
    }

    fn exact(&self) -> Result<&DataSpace<'a>> {
        lazily(&self.exact, || DataSpace::new(&self.target, &self.centre, &self.prediction, &self.hyper))
    }

    /// What knows the evidence exactly, if there are so few measurements. Random probes would not find their γ.
    fn exact_evidence(&self) -> Result<Option<&DataSpace<'a>>> {
        (self.target.data.fitted_rows().count() <= self.target.options.sketch_rows)
            .then(|| self.exact())
            .transpose()
    }

    /// Conjugate gradients can fail where very precise data leave some directions free. The data's space then takes over,
    /// if it fits in memory.
    fn can_fall_back(&self) -> bool {
        data_space::can_form_jacobian(&self.target)
            && data_space::bytes(&self.target) <= self.target.spare_bytes
    }

    /// The columns of some independent tasks, each of which is done `exactly` if it has to fall back. That
    /// leaves the others as they are, so no result depends on which tasks are begun together.
    fn by_tasks(
        &self,
        all: Vec<Range<usize>>,
        iterate: &(dyn Fn(Task, Range<usize>) -> Result<Mat> + Sync),
        exactly: &dyn Fn(&DataSpace, Range<usize>) -> Result<Mat>,
    ) -> Result<Mat> {
        let rows = self.centre.len();
        let can_fall_back = self.can_fall_back();
        // A task that fails may be on another thread or rank, and says so by its values.
        let mut columns =
            self.solver()?.each(all.clone(), &|task, some| match iterate(task, some.clone()) {
                Err(error) if can_fall_back && is_unconverged(&error) => {
                    Ok(Mat::from_fn(rows, some.len(), |_, _| f64::NAN))
                }
                outcome => outcome,
            })?;
        let first = all.first().map_or(0, |some| some.start);
        for some in all {
            if columns[(0, some.start - first)].is_nan() {
                let places = Vec::from_iter(some.start - first..some.end - first);
                columns.set_columns(&places, &exactly(self.exact()?, some)?);
            }
        }
        Ok(columns)
    }

    fn at_centre(&self, hyper: &Hyper) -> Result<Point> {
        Point::new(&self.target, hyper, &self.centre, &self.prediction.values)
    }
}

impl Linearised for Krylov<'_> {
    fn move_to(&mut self, hyper: &Hyper) -> Result<()> {
        self.hyper = hyper.clone();
        self.solver.take();
        self.exact.get_mut().map_or(Ok(()), |exact| exact.move_to(hyper))
    }

    /// Each evaluation of the evidence would cost a solve, so it is left to the steps.
    fn best_precisions(&self) -> Result<Hyper> {
        self.exact_evidence()?.map_or(Ok(self.hyper.clone()), DataSpace::best_precisions)
    }

    /// The range acts on the largest scales, which a sketch holds. The other measurements have a say through δ alone.
    fn best_range(&self, informed: f64) -> Result<(Hyper, Ridge)> {
        if let Some(exact) = self.exact_evidence()? {
            return exact.best_range(informed);
        }
        let Self { target, centre, prediction, hyper, .. } = self;
        let rows = Rows::sketch(target, centre, prediction, hyper, target.options.sketch_rows)?;
        let linear = Linear::about(target, rows, hyper.shape())?;
        let sketched = linear.kernel(hyper)?.balances(target, &linear.rows).prior;
        let balance = Balance {
            count: (informed - sketched.count).max(0.0),
            energy: (self.at_centre(hyper)?.field_energy - sketched.energy).max(0.0),
        };
        let (best, ridge) =
            linear.best_range(hyper, Some(Remainder { balance, precision: hyper.prior() }))?;
        Ok((if best.shape() == hyper.shape() { hyper.clone() } else { best }, ridge))
    }

    fn integrate(&self, estimate: &Estimate) -> Result<Integration> {
        Ok(components::integrate(&self.target, estimate))
    }

    fn step(&self, centre: &Point, correction: &[f64]) -> Result<Step> {
        self.solver()?.step(centre, correction)
    }

    fn evidence(&self, step: &Step, reached: &Point, of_outliers: bool) -> Result<Evidence> {
        if let Some(exact) = self.exact_evidence()? {
            return exact.evidence(step, reached, of_outliers);
        }
        let data = self.target.data;
        let solver = self.solver()?;
        let informed = &step.informed;
        let counts = data.counts();
        let misfits = data.misfits(&reached.residuals);
        let noise =
            |g: usize| Balance { count: counts[g] - informed[g], energy: self.hyper.noise()[g] * misfits[g] };
        let in_field = solver.informed_in_field(informed.iter().sum())?;
        let leverages = solver.leverages(informed, of_outliers)?;
        Ok(Evidence {
            balances: Balances {
                prior: Balance { count: in_field, energy: reached.field_energy.max(0.0) },
                noise: (0..counts.len()).map(noise).collect(),
            },
            left_out: LeftOut::from_leverages(data, self.hyper.noise(), &reached.residuals, &leverages),
            doubts: informed.iter().zip(counts).map(|(informed, count)| informed / count.max(1.0)).collect(),
        })
    }

    fn gain(&self, changes: &Mat, need: Need) -> Result<Mat> {
        let part = |some: Range<usize>| changes.subcols(some).to_owned();
        self.by_tasks(
            runs(0..changes.ncols(), NARROW).collect(),
            &|task, some| {
                task.solve(task.hessian.weigh(task.jacobian, part(some))?, need, task.options.draw_residual)
            },
            &|exact, some| exact.gain(&part(some), need),
        )
    }

    fn leading_rows(&self, count: usize) -> Result<Mat> {
        self.solver()?.leading_rows(count)
    }

    /// To first order, the mean follows the change of the gradient.
    fn shifts(&self, components: &[Hyper]) -> Result<Mat> {
        let Self { target, hyper, .. } = self;
        let forces = |hyper: &Hyper| -> Result<(Vec<f64>, Vec<f64>)> {
            let Point { residuals, pull, .. } = self.at_centre(hyper)?;
            Ok((target.likelihood.scores(target.data, &residuals, hyper.noise()), pull))
        };
        let (scores, pull) = forces(hyper)?;
        let others: Vec<_> = components.iter().map(forces).collect::<Result<_>>()?;
        let scores =
            Mat::from_columns(scores.len(), others.iter().map(|other| linalg::difference(&other.0, &scores)));
        let pulls =
            Mat::from_columns(pull.len(), others.iter().map(|other| linalg::difference(&other.1, &pull)));
        self.solve(
            std::slice::from_ref(hyper),
            &self.prediction.linearisation.pull_back(&scores)?.plus(-1.0, &pulls),
            Need::Rough,
        )
    }

    fn solve(&self, components: &[Hyper], x: &Mat, need: Need) -> Result<Mat> {
        match self.solver()?.mean_solution(components, x, need) {
            Err(error) if is_unconverged(&error) && self.can_fall_back() => {
                self.exact()?.solve(components, x, need)
            }
            outcome => outcome,
        }
    }

    fn draw(&self, components: &[Hyper], stream: Stream, samples: Range<usize>, need: Need) -> Result<Mat> {
        let hessians: Vec<Hessian> =
            components.iter().map(|hyper| Hessian::new(&self.target, hyper)).collect::<Result<_>>()?;
        let aligned = runs(samples.start / NARROW * NARROW..samples.end, NARROW);
        self.by_tasks(
            aligned.map(|some| some.start.max(samples.start)..some.end).collect(),
            &|task, some| {
                let task = task.with(&hessians[component_of(some.start, hessians.len())]);
                task.solve(task.hessian.draw(task.jacobian, stream, some)?, need, task.options.draw_residual)
            },
            &|exact, some| exact.draw(components, stream, some, need),
        )
    }

    fn blind(&self) -> Result<Option<&Subspace>> {
        Ok(self.solver()?.preconditioner.blind())
    }

    fn rough_variances(&self, own: &[f64]) -> Result<Vec<Vec<f64>>> {
        Ok(self.solver()?.preconditioner.rough_variances(self.target.seed, own))
    }
}
