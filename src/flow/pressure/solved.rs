//! The flows through one batch of fields, and their adjoint and linearised solves.

use super::operator::Operator;
use super::plan::{Job, Plan};
use super::readers::{Local, ONE, weighted};
use super::system::{Forcing, System};
use crate::fem::Grid;
use crate::linalg::{Batch, Lanes, SolveError, parallel};
use crate::ranks::{self, Parcel};

/// The flows whose results are held at once.
pub const ROUND: usize = 16;

/// The flows through one batch of fields. Every lane holds one.
pub struct Solved<'a> {
    pub plan: &'a Plan,
    pub operator: Operator<'a>,
    pub systems: Vec<Option<System<'a>>>,
    pub x: Batch,
    /// The jobs that are not idle, each with its pressures.
    pub flows: Vec<(&'a Job, Batch)>,
    /// The elementary values.
    pub values: Vec<Lanes>,
}

/// Does some tasks side by side, and hands their results over in order. Each rank holds the results of `at_once` of them.
pub fn in_rounds<T: Sync, R: Send + Parcel>(
    tasks: &[T],
    at_once: usize,
    work: impl Fn(&T) -> Result<R, SolveError> + Sync,
    mut take: impl FnMut(&T, R),
) -> Result<(), SolveError> {
    for round in tasks.chunks(at_once * ranks::available()) {
        let results = ranks::share(round.len(), |own| {
            parallel::tasks(own.len(), |index| work(&round[own[index]])).into_iter().collect()
        })?;
        round.iter().zip(results).for_each(|(task, result)| take(task, result));
    }
    Ok(())
}

impl Job {
    /// Puts what its readers have taken among the elementary values, or among their derivatives.
    pub(super) fn note(&self, read: Vec<Lanes>, values: &mut [Lanes]) {
        self.readings.iter().zip(read).for_each(|(reading, read)| values[reading.1 as usize] = read);
    }
}

impl<'a> Solved<'a> {
    pub fn new(
        plan: &'a Plan,
        operator: Operator<'a>,
        systems: Vec<Option<System<'a>>>,
        fields: &Batch,
        tolerance: f64,
    ) -> Result<Self, SolveError> {
        let x = fields.filled();
        let mut values = vec![Lanes::ZERO; plan.value_count];
        values[ONE as usize] = Lanes::splat(1.0);
        for Local { value, weights, is_exponential } in &plan.locals {
            values[*value as usize] =
                weighted(weights, &x).map(|sum| if *is_exponential { sum.exp() } else { sum });
        }
        let this = Self { plan, operator, systems, x, flows: Vec::new(), values: Vec::new() };
        let jobs: Vec<&Job> = plan.jobs.iter().filter(|job| !job.drive.is_idle()).collect();
        let mut flows = Vec::new();
        in_rounds(
            &jobs,
            ROUND,
            |job| {
                let forcing = job
                    .drive
                    .at(plan.network.size, &this.x)
                    .map(|part| Batch::new(part.values, fields.width()));
                let pressures =
                    this.solve(job.system, std::slice::from_ref(&forcing), tolerance)?[0].filled();
                let read = this.read(job, &forcing[0], &pressures);
                Ok((pressures, read))
            },
            |&job, (pressures, read)| {
                job.note(read, &mut values);
                flows.push((job, pressures));
            },
        )?;
        Ok(Self { flows, values, ..this })
    }

    pub fn job_count(&self) -> usize {
        self.flows.len()
    }

    pub fn system(&self, index: usize) -> Result<&System<'a>, SolveError> {
        self.systems[index].as_ref().ok_or(SolveError::NotFinite)
    }

    fn solve(&self, system: usize, forcings: &[Forcing], tolerance: f64) -> Result<Vec<Batch>, SolveError> {
        self.system(system)?.solve(&self.operator, forcings, Grid::Nodes, tolerance)
    }

    pub(super) fn shift(&self, job: &Job) -> f64 {
        self.plan.systems[job.system].1
    }

    /// f − A·p.
    fn imbalance(&self, job: &Job, loads: &Batch, pressures: &Batch) -> Batch {
        self.operator.apply(self.shift(job), pressures).map(|node, image| loads.values[node] - image)
    }

    /// What a job's readers take from the pressures under some loads.
    pub(super) fn read(&self, job: &Job, loads: &Batch, pressures: &Batch) -> Vec<Lanes> {
        let reader = |index: usize| &self.plan.readers[job.readings[index].0];
        let has_outflows = (0..job.readings.len()).any(|index| !reader(index).outflows.is_empty());
        let imbalance = has_outflows.then(|| self.imbalance(job, loads, pressures));
        parallel::map(job.readings.len(), |index| reader(index).read(pressures, imbalance.as_ref()))
    }

    pub(super) fn unforced(&self, width: usize) -> Forcing {
        [(); 2].map(|()| Batch::zeros(self.plan.network.size, width))
    }

    /// The gradient of what was read of a flow, given the adjoint flow and its loads.
    pub(super) fn gradient(&self, (job, pressures): &(&Job, Batch), adjoint: &Batch, loads: &Batch) -> Batch {
        let mut gradient = self.operator.sensitivity(self.shift(job), adjoint, pressures);
        gradient.update(|_, value| -value);
        let by_pressures = job.drive.learns_pressures().then(|| self.imbalance(job, loads, adjoint));
        job.drive.add_gradient(&self.x, adjoint, by_pressures.as_ref(), &mut gradient);
        gradient
    }

    /// The derivative of a local value by its weighted sum.
    pub fn slope(&self, local: &Local) -> Lanes {
        if local.is_exponential { self.values[local.value as usize] } else { Lanes::splat(1.0) }
    }

    /// The changes of the local values along some directions, and zero for the other elementary values.
    pub(super) fn local_changes(&self, directions: &Batch) -> Vec<Lanes> {
        let mut changes = vec![Lanes::ZERO; self.plan.value_count];
        for local in &self.plan.locals {
            changes[local.value as usize] = weighted(&local.weights, directions) * self.slope(local);
        }
        changes
    }

    /// What drives the change of a flow along some directions, given that of the operator in `parts`.
    pub(super) fn changed_forcing(
        &self,
        (job, pressures): &(&Job, Batch),
        directions: &Batch,
        parts: &[Operator],
    ) -> Forcing {
        let mut forcing = job.drive.changes(self.plan.network.size, &self.x, directions);
        parts.iter().for_each(|part| {
            forcing[0].add_scaled(Lanes::splat(-1.0), &part.apply(self.shift(job), pressures))
        });
        forcing
    }

    /// What drives a job's adjoint flow, given the derivatives by the elementary values.
    pub(super) fn adjoint_forcing(&self, job: &Job, by_values: &[Lanes], width: usize) -> Forcing {
        let mut forcing = self.unforced(width);
        for &(reader, value) in &job.readings {
            self.plan.readers[reader].add_to(by_values[value as usize], &mut forcing);
        }
        forcing
    }

    /// Returns the gradients for some batches, of which all but the last are full, and the number of solves.
    pub fn pull_back(&self, weights: &[Batch], tolerance: f64) -> Result<(Vec<Batch>, usize), SolveError> {
        let plan = self.plan;
        let by_values: Vec<_> =
            weights.iter().map(|weights| plan.predictions.pull_back(&self.values, weights)).collect();
        let of_locals = |(weights, by_values): (&Batch, &Vec<Lanes>)| {
            let mut sum = Batch::zeros(self.x.rows(), weights.width());
            for local in &plan.locals {
                let factor = by_values[local.value as usize] * self.slope(local);
                local
                    .weights
                    .iter()
                    .for_each(|&(index, weight)| sum.values[index as usize] += factor * weight);
            }
            sum
        };
        let mut sums: Vec<Batch> = weights.iter().zip(&by_values).map(of_locals).collect();
        let is_loaded = |(job, _): &&(&Job, Batch)| {
            by_values
                .iter()
                .any(|own| job.readings.iter().any(|reading| own[reading.1 as usize] != Lanes::ZERO))
        };
        let loaded: Vec<_> = self.flows.iter().filter(is_loaded).collect();
        let of_flow = |flow: &&(&Job, Batch)| {
            let force = |(weights, by_values): (&Batch, &Vec<Lanes>)| {
                self.adjoint_forcing(flow.0, by_values, weights.width())
            };
            let forcings: Vec<Forcing> = weights.iter().zip(&by_values).map(force).collect();
            let adjoints = self.solve(flow.0.system, &forcings, tolerance)?;
            Ok(Vec::from_iter(
                adjoints
                    .iter()
                    .zip(&forcings)
                    .map(|(adjoint, [loads, _])| self.gradient(flow, adjoint, loads)),
            ))
        };
        in_rounds(&loaded, ROUND, of_flow, |_, gradients| {
            sums.iter_mut()
                .zip(gradients)
                .for_each(|(sum, gradient)| sum.add_scaled(Lanes::splat(1.0), &gradient));
        })?;
        Ok((sums, loaded.len() * weights.iter().map(Batch::width).sum::<usize>()))
    }

    /// For some batches, of which all but the last are full.
    pub fn push_forward(&self, directions: &[Batch], tolerance: f64) -> Result<Vec<Batch>, SolveError> {
        let plan = self.plan;
        let mut changes = Vec::from_iter(directions.iter().map(|directions| self.local_changes(directions)));
        let parts: Vec<_> = directions.iter().map(|directions| self.operator.changes(directions)).collect();
        let of_flow = |flow: &(&Job, Batch)| {
            let job = flow.0;
            let force =
                |(directions, parts): (&Batch, &Vec<Operator>)| self.changed_forcing(flow, directions, parts);
            let forcings: Vec<Forcing> = directions.iter().zip(&parts).map(force).collect();
            let solved = self.solve(job.system, &forcings, tolerance)?;
            Ok(Vec::from_iter(
                solved.iter().zip(&forcings).map(|(pressures, [loads, _])| self.read(job, loads, pressures)),
            ))
        };
        in_rounds(&self.flows, ROUND, of_flow, |(job, _), read| {
            for (changes, read) in changes.iter_mut().zip(read) {
                job.note(read, changes);
            }
        })?;
        let predicted = |(changes, directions): (&Vec<Lanes>, &Batch)| {
            plan.predictions.changes(&self.values, changes, directions.width())
        };
        Ok(changes.iter().zip(directions).map(predicted).collect())
    }
}
