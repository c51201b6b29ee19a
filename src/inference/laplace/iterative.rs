//! Solves with the Hessian by conjugate gradients, matrix-free.
//!
//! The preconditioner replaces J by the model's local sensitivity. Two kinds of direction escape that, and
//! are deflated: those that the model is blind to, and those seen by measurements that are not local.

use faer::Mat;

use super::deflation::Deflation;
use super::newton::{Point, Proposal, weighted_residuals};
use super::{apply_hessian, knob, probes};
use crate::inference::level::Projection;
use crate::inference::{Covariance, Precisions, Result, Target};
use crate::linalg::cg::{self, Limits};
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::sparse::{self, Csr};
use crate::linalg::{Batch, Lanes, SolveError, dense};
use crate::model::Preconditioner;
use crate::timing;

/// What the solves are for, which decides how much to invest in the preconditioner.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Use {
    Step,
    Sampling,
}

pub(super) struct Iterative<'a> {
    precisions: Precisions,
    projection: Projection<'a>,
    local: Preconditioner<'a>,
    deflation: Option<Deflation>,
}

impl<'a> Iterative<'a> {
    pub fn new(target: &mut Target<'a>, precisions: &Precisions, purpose: Use) -> Result<Self> {
        let _timer = timing::parallel("Hessian set-up");
        let (dimension, weights) = (target.dimension(), target.likelihood.row_precisions(&precisions.noise));
        let rows = target.model.local_sensitivity().unwrap_or_else(|| Csr::zero((weights.len(), dimension)));
        let local = target.prior.preconditioner(precisions.prior, &rows, &weights)?;
        let mut this = Self {
            precisions: precisions.clone(),
            projection: Projection::of(target),
            local,
            deflation: None,
        };

        let mut blind = target.model.blind_directions(if purpose == Use::Step {
            knob("BLIND1", 8.0) as usize
        } else {
            knob("BLIND2", 32.0) as usize
        });
        if !target.hold_level {
            blind.push(vec![1.0; dimension]);
        }
        let distant: Vec<f64> = (0..weights.len())
            .map(|row| f64::from(sparse::row(&rows, row).0.is_empty()) * weights[row].sqrt())
            .collect();
        let sketched = distant
            .iter()
            .filter(|&&weight| weight > 0.0)
            .count()
            .min((40_000_000 / dimension).clamp(16, 256));
        let mut directions = Mat::zeros(dimension, blind.len() + sketched);
        let mut images = directions.clone();
        let mut add = |target: &mut Target, first: usize, batch: Batch| -> Result<()> {
            dense::set_columns(
                &mut images,
                first,
                &this.projection.transposed(apply_hessian(target, precisions, &batch)?),
            );
            dense::set_columns(&mut directions, first, &batch);
            Ok(())
        };
        for (first, width) in Batch::split(blind.len()) {
            add(target, first, this.projection.apply(Batch::from_columns(&blind[first..first + width])))?;
        }
        for (first, width) in Batch::split(sketched) {
            let noise = Stream { seed: target.seed, purpose: Purpose::Probe, iteration: 1 }.normal(
                weights.len(),
                first,
                width,
            );
            let gradients = target.model.pull_back(&noise.map(|row, value| value * distant[row]))?;
            add(target, blind.len() + first, this.precondition(&gradients))?;
        }
        this.deflation = Deflation::new(directions, images);
        Ok(this)
    }

    fn precondition(&self, residual: &Batch) -> Batch {
        let local = |x: &Batch| self.projection.apply((self.local)(&self.projection.transposed(x.clone())));
        match &self.deflation {
            Some(deflation) => deflation.precondition(residual, local),
            None => local(residual),
        }
    }

    fn iterate(&self, target: &mut Target, rhs: Batch, limits: Limits) -> Result<cg::Outcome> {
        let _timer = timing::parallel("other vector work");
        let mut count = 0;
        let outcome = cg::iterate(
            rhs,
            limits,
            |x| {
                count += 1;
                apply_hessian(target, &self.precisions, x)
            },
            |x| self.precondition(x),
        )?;
        if knob("TRACE", 0.0) > 0.0 {
            eprintln!(
                "cg {count} residual {:.3e} {:?}",
                outcome.residual,
                outcome.solution.dot(&outcome.solution) * (1.0 / target.dimension() as f64)
            );
        }
        Ok(outcome)
    }

    /// A solve that must reach its tolerance, since one cut short would understate the variances.
    fn solve(&self, target: &mut Target, rhs: Batch, tolerance: f64) -> Result<Batch> {
        let iterations = 1000;
        let cg::Outcome { solution, residual } =
            self.iterate(target, rhs, Limits { tolerance, iterations })?;
        if residual <= tolerance {
            Ok(solution)
        } else {
            Err(SolveError::NotConverged { iterations, residual, tolerance }.into())
        }
    }

    /// The first lane solves for the step. The others estimate γ = tr(√τ·J·H⁻¹·Jᵀ·√τ) by Hutchinson's
    /// method, with the same signs at every step so that the updates of δ and τ can settle.
    pub fn propose(&self, target: &mut Target, point: &Point, tilt: &[f64]) -> Result<Proposal> {
        let (mut loads, residuals) = (probes::loads(target, &self.precisions), weighted_residuals(target, point, &self.precisions));
        loads.update(|row, probes| Lanes([residuals.values[row][0], probes[0], probes[1], probes[2]]));
        let loads = Batch::new(loads.values, Batch::MAX_WIDTH);
        let (mut rhs, prior_precision) = (target.model.pull_back(&loads)?, self.precisions.prior);
        rhs.update(|i, value| value - Lanes([prior_precision * point.pull.values[i][0] + tilt[i], 0.0, 0.0, 0.0]));
        let limits = Limits { tolerance: knob("STEPTOL", 0.1), iterations: knob("STEPITS", 50.0) as usize };
        let solution = self.iterate(target, rhs.clone(), limits)?.solution;
        let changes = target.model.push_forward(&solution)?;
        let traces = target.likelihood.by_group(|row| loads.values[row] * changes.values[row]);
        let counts = target.likelihood.counts();
        let average = |(trace, count): (&Lanes, f64)| crate::linalg::mean(&trace.0[1..]).clamp(0.0, count);
        Ok(Proposal {
            step: solution.column(0),
            precisions: self.precisions.clone(),
            effective_parameters: traces.iter().zip(counts).map(average).collect(),
            decrement: solution.dot(&rhs)[0],
 probes: solution.columns().skip(1).collect(),
        })
    }
}

impl Covariance for Iterative<'_> {
    /// Solves H·x = η for η ~ N(0, H), which is the sum of a draw for the prior and one for the data.
    fn draw(&self, target: &mut Target, stream: Stream, first: usize, width: usize) -> Result<Batch> {
        let weights = target.likelihood.row_precisions(&self.precisions.noise);
        let noise =
            Stream { purpose: Purpose::DataPerturbation, ..stream }.normal(weights.len(), first, width);
        let mut forcing = target.model.pull_back(&noise.map(|row, value| value * weights[row].sqrt()))?;
        forcing.add_scaled(
            Lanes::splat(self.precisions.prior.sqrt()),
            &target.prior.draw_forcing(stream, first, width)?,
        );
        self.solve(target, forcing, knob("DRAWTOL", 0.01))
    }

    fn apply(&self, target: &mut Target, x: &Batch) -> Result<Batch> {
        self.solve(target, x.clone(), 3e-3)
    }
}
