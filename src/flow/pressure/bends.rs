//! The second derivatives of the flows through one field.
//!
//! Along a direction, A·p = f gives A·p′ = f′ − A′·p, and then A·p″ = f″ − 2·A′·p′ − A″·p. The adjoint flows follow in the same way. So
//! every solve is with the field's own matrix, where a central difference would need those of two other fields.

use super::operator::Operator;
use super::plan::Job;
use super::readers::weighted;
use super::solved::{ROUND, Solved, in_rounds};
use super::system::Forcing;
use crate::fem::Grid;
use crate::linalg::{Batch, Lanes, SolveError, add_scaled};

/// The first derivatives along a batch of directions. Its lanes beyond their number are zero.
pub struct Along<'s, 'a> {
    solved: &'s Solved<'a>,
    directions: &'s Batch,
    tolerance: f64,
    /// They add up to A′.
    parts: Vec<Operator<'a>>,
    /// Of each flow, and of the elementary values.
    pressures: Vec<Batch>,
    changes: Vec<Lanes>,
}

/// Only the sum over the directions is wanted, so the last solve takes one column.
fn summed(batch: &Batch) -> Batch {
    Batch::from_columns(&[totals(batch)])
}

fn totals(batch: &Batch) -> Vec<f64> {
    batch.values.iter().map(|value| value.total()).collect()
}

impl<'s, 'a> Along<'s, 'a> {
    pub fn new(solved: &'s Solved<'a>, directions: &'s Batch, tolerance: f64) -> Result<Self, SolveError> {
        let parts = solved.operator.changes(directions);
        let mut this =
            Self { solved, directions, tolerance, parts, pressures: Vec::new(), changes: Vec::new() };
        let mut changes = solved.local_changes(directions);
        let mut pressures = Vec::new();
        let of_flow = |flow: &(&Job, Batch)| {
            let forcing = solved.changed_forcing(flow, directions, &this.parts);
            let changed = this.solve(flow.0, &forcing)?;
            Ok((solved.read(flow.0, &forcing[0], &changed), changed))
        };
        in_rounds(&solved.flows, ROUND, of_flow, |(job, _), (read, changed)| {
            job.note(read, &mut changes);
            pressures.push(changed);
        })?;
        (this.pressures, this.changes) = (pressures, changes);
        Ok(this)
    }

    fn solve(&self, job: &Job, forcing: &Forcing) -> Result<Batch, SolveError> {
        let Self { solved, tolerance, .. } = self;
        let system = solved.system(job.system)?;
        Ok(system.solve(&solved.operator, std::slice::from_ref(forcing), Grid::Nodes, *tolerance)?.remove(0))
    }

    fn flows(&self) -> Vec<(&(&Job, Batch), &Batch)> {
        self.solved.flows.iter().zip(&self.pressures).collect()
    }

    /// The sum of F″(d, d).
    pub fn of_predictions(&self) -> Result<Vec<f64>, SolveError> {
        let Self { solved, directions, changes, .. } = self;
        let Solved { plan, x, values, .. } = solved;
        let mut bends = vec![Lanes::ZERO; plan.value_count];
        for local in plan.locals.iter().filter(|local| local.is_exponential) {
            bends[local.value as usize] =
                changes[local.value as usize] * weighted(&local.weights, directions);
        }
        let second_parts = Vec::from_iter(self.parts.iter().flat_map(|part| part.changes(directions)));
        let of_flow = |&((job, pressures), changed): &(&(&Job, Batch), &Batch)| {
            let shift = solved.shift(job);
            let mut forcing = job.drive.bends(plan.network.size, x, directions);
            self.parts
                .iter()
                .for_each(|part| forcing[0].add_scaled(Lanes::splat(-2.0), &part.apply(shift, changed)));
            second_parts
                .iter()
                .for_each(|part| forcing[0].add_scaled(Lanes::splat(-1.0), &part.apply(shift, pressures)));
            let forcing = forcing.each_ref().map(summed);
            Ok(solved.read(job, &forcing[0], &self.solve(job, &forcing)?))
        };
        in_rounds(&self.flows(), ROUND, of_flow, |((job, _), _), read| job.note(read, &mut bends))?;
        Ok(totals(&plan.predictions.bends(values, changes, &bends)))
    }

    /// The sum of F″(d, ·)ᵀ·w, for the weights of each direction.
    pub fn of_gradients(&self, weights: &Batch) -> Result<Vec<f64>, SolveError> {
        let Self { solved, directions, changes, .. } = self;
        let Solved { plan, operator, x, values, .. } = solved;
        let by_values = plan.predictions.pull_back(values, weights);
        let by_changes = plan.predictions.pull_back_changes(values, changes, weights);
        let mut sum = vec![0.0; x.rows()];
        for local in &plan.locals {
            let value = local.value as usize;
            let own = if local.is_exponential { by_values[value] * changes[value] } else { Lanes::ZERO };
            let factor = (by_changes[value] * solved.slope(local) + own).total();
            local.weights.iter().for_each(|&(index, weight)| sum[index as usize] += factor * weight);
        }
        let of_flow = |&(flow, changed): &(&(&Job, Batch), &Batch)| {
            let (job, pressures) = flow;
            let shift = solved.shift(job);
            let adjoint = self.solve(job, &solved.adjoint_forcing(job, &by_values, weights.width()))?;
            let mut forcing = solved.adjoint_forcing(job, &by_changes, weights.width());
            self.parts
                .iter()
                .for_each(|part| forcing[0].add_scaled(Lanes::splat(-1.0), &part.apply(shift, &adjoint)));
            let forcing = forcing.each_ref().map(summed);
            let mut gradient = totals(&solved.gradient(flow, &self.solve(job, &forcing)?, &forcing[0]));
            job.drive.add_gradient_changes(x, directions, &adjoint, &mut gradient);
            for (operator, pressures) in
                self.parts.iter().map(|part| (part, pressures)).chain([(operator, changed)])
            {
                add_scaled(&mut gradient, -1.0, &totals(&operator.sensitivity(shift, &adjoint, pressures)));
            }
            Ok(gradient)
        };
        in_rounds(&self.flows(), ROUND, of_flow, |_, gradient| add_scaled(&mut sum, 1.0, &gradient))?;
        Ok(sum)
    }
}
