//! The flows through one batch of fields, and their adjoint and linearised solves.

use std::collections::BTreeMap;

use super::operator::Operator;
use super::plan::{Job, Plan};
use super::readers::{Local, ONE, weighted};
use super::system::{Forcing, System};
use crate::linalg::{Batch, LANES, Lanes, Mat, SolveError, WIDE, add_scaled, parallel};
use crate::ranks::{self, Parcel};

/// The tasks whose results are held at once, for each rank.
const ROUND: usize = 16;
/// The rows of the Jacobian are solved for in wide tasks only if that leaves this many.
const LEAST_TASKS: usize = 8;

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

/// Does some tasks side by side, and hands their results over in order.
fn in_rounds<T: Sync, R: Send + Parcel>(
    tasks: &[T],
    work: impl Fn(&T) -> Result<R, SolveError> + Sync,
    mut take: impl FnMut(&T, R),
) -> Result<(), SolveError> {
    for round in tasks.chunks(ROUND * ranks::available()) {
        let results = ranks::share(round.len(), |own| {
            parallel::tasks(own.len(), |index| work(&round[own[index]])).into_iter().collect()
        })?;
        round.iter().zip(results).for_each(|(task, result)| take(task, result));
    }
    Ok(())
}

impl<'a> Solved<'a> {
    pub fn new(
        plan: &'a Plan,
        operator: Operator<'a>,
        systems: Vec<Option<System<'a>>>,
        x: Batch,
        tolerance: f64,
    ) -> Result<Self, SolveError> {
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
            |job| Ok(this.run(job, &[job.drive.at(plan.network.size, &this.x)], tolerance)?.remove(0)),
            |&job, (pressures, read)| {
                job.readings.iter().zip(read).for_each(|(reading, read)| values[reading.1 as usize] = read);
                flows.push((job, pressures));
            },
        )?;
        Ok(Self { flows, values, ..this })
    }

    pub fn job_count(&self) -> usize {
        self.flows.len()
    }

    fn solve(&self, system: usize, forcings: &[Forcing], tolerance: f64) -> Result<Vec<Batch>, SolveError> {
        self.systems[system].as_ref().ok_or(SolveError::NotFinite)?.solve(&self.operator, forcings, tolerance)
    }

    fn shift(&self, job: &Job) -> f64 {
        self.plan.systems[job.system].1
    }

    /// f − A·p.
    fn imbalance(&self, job: &Job, loads: &Batch, pressures: &Batch) -> Batch {
        self.operator.apply(self.shift(job), pressures).map(|node, image| loads.values[node] - image)
    }

    /// The pressures under each forcing, and what the job's readers take from them.
    fn run(
        &self,
        job: &Job,
        forcings: &[Forcing],
        tolerance: f64,
    ) -> Result<Vec<(Batch, Vec<Lanes>)>, SolveError> {
        let readers = job.readings.iter().map(|reading| &self.plan.readers[reading.0]);
        let has_outflows = readers.clone().any(|reader| !reader.outflows.is_empty());
        let read = |(pressures, [loads, _]): (Batch, &Forcing)| {
            let imbalance = has_outflows.then(|| self.imbalance(job, loads, &pressures));
            let read = readers.clone().map(|reader| reader.read(&pressures, imbalance.as_ref())).collect();
            (pressures, read)
        };
        Ok(self.solve(job.system, forcings, tolerance)?.into_iter().zip(forcings).map(read).collect())
    }

    fn unforced(&self, width: usize) -> Forcing {
        [(); 2].map(|()| Batch::zeros(self.plan.network.size, width))
    }

    /// The gradient of what was read of a flow, given the adjoint flow and its loads.
    fn gradient(&self, (job, pressures): &(&Job, Batch), adjoint: &Batch, loads: &Batch) -> Batch {
        let mut gradient = self.operator.sensitivity(self.shift(job), adjoint, pressures);
        gradient.update(|_, value| -value);
        let by_pressures = job.drive.learns_pressures().then(|| self.imbalance(job, loads, adjoint));
        job.drive.add_gradient(&self.x, adjoint, by_pressures.as_ref(), &mut gradient);
        gradient
    }

    /// The derivative of a local value by its weighted sum.
    fn slope(&self, local: &Local) -> Lanes {
        if local.is_exponential { self.values[local.value as usize] } else { Lanes::splat(1.0) }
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
                let mut forcing = self.unforced(weights.width());
                for &(reader, value) in &flow.0.readings {
                    plan.readers[reader].add_to(by_values[value as usize], &mut forcing);
                }
                forcing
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
        in_rounds(&loaded, of_flow, |_, gradients| {
            sums.iter_mut()
                .zip(gradients)
                .for_each(|(sum, gradient)| sum.add_scaled(Lanes::splat(1.0), &gradient));
        })?;
        Ok((sums, loaded.len() * weights.iter().map(Batch::width).sum::<usize>()))
    }

    /// For some batches, of which all but the last are full.
    pub fn push_forward(&self, directions: &[Batch], tolerance: f64) -> Result<Vec<Batch>, SolveError> {
        let plan = self.plan;
        let of_locals = |directions: &Batch| {
            let mut changes = vec![Lanes::ZERO; plan.value_count];
            for local in &plan.locals {
                changes[local.value as usize] = weighted(&local.weights, directions) * self.slope(local);
            }
            changes
        };
        let mut changes: Vec<Vec<Lanes>> = directions.iter().map(of_locals).collect();
        let parts: Vec<_> = directions.iter().map(|directions| self.operator.changes(directions)).collect();
        let of_flow = |(job, pressures): &(&Job, Batch)| {
            let force = |(directions, parts): (&Batch, &Vec<Operator>)| {
                let mut forcing = job.drive.changes(plan.network.size, &self.x, directions);
                for part in parts {
                    forcing[0].add_scaled(Lanes::splat(-1.0), &part.apply(self.shift(job), pressures));
                }
                forcing
            };
            let forcings: Vec<Forcing> = directions.iter().zip(&parts).map(force).collect();
            Ok(Vec::from_iter(self.run(job, &forcings, tolerance)?.into_iter().map(|(_, read)| read)))
        };
        in_rounds(&self.flows, of_flow, |(job, _), read| {
            for (changes, read) in changes.iter_mut().zip(read) {
                job.readings.iter().zip(read).for_each(|(reading, read)| changes[reading.1 as usize] = read);
            }
        })?;
        let predicted = |(changes, directions): (&Vec<Lanes>, &Batch)| {
            plan.predictions.changes(&self.values, changes, directions.width())
        };
        Ok(changes.iter().zip(directions).map(predicted).collect())
    }

    /// Rows of the Jacobian by reciprocity: one solve for each reader and system serves every experiment and time.
    /// Also returns the number of those solves.
    pub fn gradients(&self, rows: &[usize], tolerance: f64) -> Result<(Mat, usize), SolveError> {
        let plan = self.plan;
        // For each elementary value, the columns that depend on it, and how.
        let mut uses = vec![Vec::<(usize, f64)>::new(); plan.value_count];
        for (column, &row) in rows.iter().enumerate() {
            for term in &plan.predictions.0[row] {
                term.slopes(&self.values, |value, slope| uses[value].push((column, slope[0])));
            }
        }
        let mut jacobian = Mat::zeros(self.x.rows(), rows.len());
        for local in &plan.locals {
            for &(column, slope) in &uses[local.value as usize] {
                local.weights.iter().for_each(|&(index, weight)| {
                    jacobian[(index as usize, column)] += slope * weight * self.slope(local)[0]
                });
            }
        }

        // For each reader and system, the flows that it reads and their values.
        let mut wanted = BTreeMap::<usize, BTreeMap<usize, Vec<(usize, u32)>>>::new();
        for (flow, (job, _)) in self.flows.iter().enumerate() {
            for &(reader, value) in job.readings.iter().filter(|reading| !uses[reading.1 as usize].is_empty())
            {
                wanted.entry(reader).or_default().entry(job.system).or_default().push((flow, value));
            }
        }
        let readers: Vec<usize> = wanted.keys().copied().collect();
        let of_readers = |some: &&[usize]| {
            let mut columns = BTreeMap::<usize, Vec<f64>>::new();
            for system in 0..self.systems.len() {
                let mut forcings: Vec<Forcing> =
                    some.chunks(LANES).map(|readers| self.unforced(readers.len())).collect();
                // For each batch and flow, the lanes that read it and their values.
                let mut by_flow = BTreeMap::<(usize, usize), Vec<(usize, u32)>>::new();
                for (index, reader) in some.iter().enumerate() {
                    let Some(readings) = wanted[reader].get(&system) else { continue };
                    let (batch, lane) = (index / LANES, index % LANES);
                    plan.readers[*reader]
                        .add_to(Lanes::from_fn(|other| f64::from(other == lane)), &mut forcings[batch]);
                    readings.iter().for_each(|&(flow, value)| {
                        by_flow.entry((batch, flow)).or_default().push((lane, value))
                    });
                }
                if by_flow.is_empty() {
                    continue;
                }
                let adjoints = self.solve(system, &forcings, tolerance)?;
                for ((batch, flow), readings) in by_flow {
                    let gradients = self.gradient(&self.flows[flow], &adjoints[batch], &forcings[batch][0]);
                    for (lane, value) in readings {
                        let gradient = gradients.column(lane);
                        for &(column, slope) in &uses[value as usize] {
                            add_scaled(
                                columns.entry(column).or_insert_with(|| vec![0.0; gradient.len()]),
                                slope,
                                &gradient,
                            );
                        }
                    }
                }
            }
            Ok(Vec::from_iter(columns))
        };
        let width = LANES * (readers.len() / (LANES * LEAST_TASKS)).clamp(1, WIDE / LANES);
        in_rounds(&readers.chunks(width).collect::<Vec<_>>(), of_readers, |_, columns| {
            columns.iter().for_each(|(column, part)| add_scaled(jacobian.column_mut(*column), 1.0, part));
        })?;
        Ok((jacobian, wanted.values().map(BTreeMap::len).sum()))
    }
}
