//! The derivatives of a plain flow in single precision, a column at a time.
//!
//! A flow is plain if k acts through the cells alone, nothing else is learned, and the sensors read only pressures and their slopes.
//! A change x of log k then adds the load −(∇q, k·∇p·x), and nothing else.

use super::plan::Plan;
use super::readers::Sums;
use super::solved::{ROUND, Solved, in_rounds};
use super::system::Tolerance;
use crate::fem::packed::{Advection, Packed};
use crate::linalg::{Batch, Lanes, Mat, SolveError, parallel, sparse};

impl Plan {
    pub fn is_plain(&self) -> bool {
        let network = &self.network;
        network.unknowns.is_plain()
            && network.inner == network.unknowns.nodes
            && self.readers.iter().all(|reader| reader.outflows.is_empty())
    }

    /// Those of the readers, and of the locals.
    fn sums(&self) -> &[Sums; 2] {
        parallel::shared(&self.sums, || {
            let of_readers = Vec::from_iter(self.readers.iter().map(|reader| &reader.weights));
            let of_locals = Vec::from_iter(self.locals.iter().map(|local| &local.weights));
            [Sums::new(self.network.size, &of_readers), Sums::new(self.network.unknowns.nodes, &of_locals)]
        })
    }
}

impl Sums {
    /// Of each four of some columns.
    fn of(&self, x: &Mat) -> Vec<Batch> {
        x.batches().map(|batch| sparse::multiply(&self.rows, &batch)).collect()
    }

    /// The transpose of [`Sums::of`].
    fn spread(&self, factors: &[Batch]) -> Mat {
        let images = Vec::from_iter(factors.iter().map(|factors| sparse::multiply(&self.columns, factors)));
        Mat::from_batches(self.columns.rows(), &images)
    }
}

pub struct Loose<'s, 'a> {
    pub solved: &'s Solved<'a>,
    /// Of each flow.
    pub fluxes: &'s [Packed],
    pub tolerance: Tolerance,
}

impl Loose<'_, '_> {
    fn advect(&self, flow: usize, is_transposed: bool, x: &Mat, rows: usize) -> Mat {
        let space = self.solved.plan.network.space();
        space.sum_packs(
            &[&Advection { dim: space.dim(), fluxes: &self.fluxes[flow], is_transposed }],
            x,
            rows,
        )
    }

    fn solve(&self, flow: usize, loads: Mat) -> Result<Mat, SolveError> {
        let Solved { flows, operator, .. } = self.solved;
        self.solved.system(flows[flow].0.system)?.solve_columns(operator, loads, self.tolerance)
    }

    pub fn push_forward(&self, directions: &Mat) -> Result<Mat, SolveError> {
        let Solved { plan, flows, values, .. } = self.solved;
        let [readers, locals] = plan.sums();
        let of_locals = |sums: &Batch| {
            let mut changes = vec![Lanes::ZERO; plan.value_count];
            for (local, &sum) in plan.locals.iter().zip(&sums.values) {
                changes[local.value as usize] = sum * self.solved.slope(local);
            }
            (changes, sums.width())
        };
        let mut all = Vec::from_iter(locals.of(directions).iter().map(of_locals));
        let of_flow = |&flow: &usize| {
            Ok(readers.of(&self.solve(flow, self.advect(flow, false, directions, plan.network.size))?))
        };
        in_rounds(&Vec::from_iter(0..flows.len()), ROUND, of_flow, |&flow, read| {
            for ((changes, _), read) in all.iter_mut().zip(read) {
                flows[flow]
                    .0
                    .readings
                    .iter()
                    .for_each(|&(reader, value)| changes[value as usize] = -read.values[reader]);
            }
        })?;
        let predicted = all.iter().map(|(changes, width)| plan.predictions.changes(values, changes, *width));
        Ok(Mat::from_batches(plan.predictions.0.len(), &Vec::from_iter(predicted)))
    }

    pub fn pull_back(&self, weights: &Mat) -> Result<Mat, SolveError> {
        let Solved { plan, flows, values, .. } = self.solved;
        let [readers, locals] = plan.sums();
        let all = Vec::from_iter(
            weights.batches().map(|weights| (plan.predictions.pull_back(values, &weights), weights.width())),
        );
        let of_locals = |(by_values, width): &(Vec<Lanes>, usize)| {
            Batch::new(
                plan.locals
                    .iter()
                    .map(|local| by_values[local.value as usize] * self.solved.slope(local))
                    .collect(),
                *width,
            )
        };
        let mut sum = locals.spread(&Vec::from_iter(all.iter().map(of_locals)));
        let of_flow = |&flow: &usize| {
            let of_readers = |(by_values, width): &(Vec<Lanes>, usize)| {
                let mut factors = Batch::zeros(plan.readers.len(), *width);
                flows[flow]
                    .0
                    .readings
                    .iter()
                    .for_each(|&(reader, value)| factors.values[reader] = by_values[value as usize]);
                factors
            };
            let adjoints = self.solve(flow, readers.spread(&Vec::from_iter(all.iter().map(of_readers))))?;
            Ok(self.advect(flow, true, &adjoints, plan.network.unknowns.nodes))
        };
        in_rounds(&Vec::from_iter(0..flows.len()), ROUND, of_flow, |_, part| sum.add_scaled(-1.0, &part))?;
        Ok(sum)
    }
}
