//! The solves that some sensors need.
//!
//! A steady experiment is one solve. If it is transient or its drawdowns are read, it is the steady flow without its
//! wells, plus the response to each well, which for a transient flow is a sum over the shifts.

use std::sync::{Arc, OnceLock};

use super::Unsolvable;
use super::constraint::Constraint;
use super::drive::{self, Drive};
use super::network::Network;
use super::readers::{Local, Polynomials, Reader, Sums};
use super::shifts::Shifts;
use crate::fem::Space;
use crate::flow::sight::Sight;
use crate::flow::{Control, Experiment, Medium, Sensor};
use crate::linalg::sparse::Csr;
use crate::linalg::{self, dot};
use crate::model::Unknowns;

/// A flow, and what is to be predicted of it.
#[derive(Clone, Copy)]
pub struct Question<'a> {
    pub space: &'a Arc<Space>,
    pub unknowns: &'a Arc<Unknowns>,
    pub medium: &'a Medium,
    /// All prescribe the pressure on the same faces.
    pub experiments: &'a [Experiment],
    pub sensors: &'a [Sensor],
    /// Weighted sums of the sensors, which are predicted after them.
    pub sums: Option<&'a Csr>,
}

/// One solve.
pub struct Job {
    pub system: usize,
    pub drive: Drive,
    /// Each reader of it, with the index of the value that it reads.
    pub readings: Vec<(usize, u32)>,
}

/// The pressure of a well that has one, and its node.
type Held = Option<(f64, u32)>;

/// Wells that change together.
struct Stimulus {
    /// Each time with the change of its strength.
    changes: Vec<[f64; 2]>,
    /// One for each shift.
    jobs: Vec<usize>,
    /// The strength is then that pressure less the one before.
    held: Held,
}

/// How an experiment's flow is made up.
pub struct Parts {
    pub base: usize,
    stimuli: Vec<Stimulus>,
}

pub struct Plan {
    pub network: Network,
    pub sight: Sight,
    pub constraints: Vec<Constraint>,
    /// The constraint and the shift of each matrix.
    pub systems: Vec<(usize, f64)>,
    pub jobs: Vec<Job>,
    pub readers: Vec<Reader>,
    pub locals: Vec<Local>,
    pub value_count: usize,
    pub predictions: Polynomials,
    /// The readers' weights and the locals', once all are written and a solver needs them.
    pub sums: OnceLock<[Sums; 2]>,
    shifts: Option<Shifts>,
    /// The time of the last reading.
    pub last_time: Option<f64>,
    pub experiments: Vec<Parts>,
    /// The nodes whose pressure each constraint gives.
    given: Vec<Vec<u32>>,
    /// The systems of a closed domain, in which a node is pinned and the mean pressure is given instead.
    pub pinned: Vec<usize>,
}

pub const PINNED_NODE: u32 = 0;

/// The index of an item in a list, to which it is added if it is new.
fn index_in<T: PartialEq>(list: &mut Vec<T>, item: T) -> usize {
    list.iter().position(|known| *known == item).unwrap_or_else(|| {
        list.push(item);
        list.len() - 1
    })
}

/// The shifts for the times between the wells' changes and the readings, if there are any.
fn shifts(question: &Question) -> Option<Shifts> {
    let starts = |experiment: &Experiment| {
        experiment.wells.iter().flat_map(|well| well.control.changes()).map(|change| change[0]).collect()
    };
    let starts: Vec<Vec<f64>> = question.experiments.iter().map(starts).collect();
    let elapsed = question
        .sensors
        .iter()
        .flat_map(|sensor| starts[sensor.experiment].iter().filter_map(|start| Some(sensor.time? - start)));
    let (shortest, longest) = linalg::range(elapsed.filter(|&time| time > 0.0));
    (question.medium.storage.is_some() && shortest <= longest).then(|| Shifts::new(shortest, longest))
}

impl Plan {
    /// It reads nothing yet.
    pub fn new(question: &Question) -> Result<Self, Unsolvable> {
        let Question { space, unknowns, medium, experiments, sensors, .. } = *question;
        let mut plan = Self {
            network: Network::new(space.clone(), unknowns.clone(), medium, &experiments[0])?,
            sight: Sight::new(&space.mesh, medium, experiments, sensors)?,
            constraints: Vec::new(),
            systems: Vec::new(),
            jobs: Vec::new(),
            readers: Vec::new(),
            locals: Vec::new(),
            value_count: 1,
            predictions: Polynomials(Vec::new()),
            sums: OnceLock::new(),
            shifts: shifts(question),
            last_time: sensors.iter().filter_map(|sensor| sensor.time).reduce(f64::max),
            experiments: Vec::new(),
            given: Vec::new(),
            pinned: Vec::new(),
        };
        let fixed: Vec<u32> = drive::fixed_areas(space, &experiments[0]).into_keys().collect();
        let is_closed = plan.is_closed(&fixed)?;
        for (index, experiment) in experiments.iter().enumerate() {
            let is_split = medium.storage.is_some()
                || sensors.iter().any(|sensor| sensor.experiment == index && sensor.is_drawdown);
            let parts = plan.parts(medium, experiment, &fixed, is_closed, is_split)?;
            plan.experiments.push(parts);
        }
        if is_closed && plan.jobs.iter().all(|job| job.drive.is_idle()) && medium.storage.is_none() {
            return Err(Unsolvable::Unbalanced);
        }
        plan.constraints = plan.given.iter().map(|given| Constraint::new(&plan.network, given)).collect();
        Ok(plan)
    }

    /// Whether nothing fixes the pressure. Only a mesh of one piece may be like that.
    fn is_closed(&self, fixed: &[u32]) -> Result<bool, Unsolvable> {
        let network = &self.network;
        let space = network.space();
        let pieces = space.mesh.pieces();
        let outlets = network.on_faces.values().flatten().chain(&network.leaks).map(|outlet| outlet.inside);
        let mut is_anchored = vec![false; pieces.len()];
        for node in fixed.iter().copied().chain(outlets) {
            is_anchored
                [pieces[space.node_uses.list(node as usize)[0] as usize / space.mesh.nodes_per_cell()]] =
                true;
        }
        match pieces.iter().position(|&piece| !is_anchored[piece]) {
            Some(cell) if pieces.iter().any(|&piece| piece != pieces[0]) => {
                Err(Unsolvable::Floating(space.mesh.labels[cell]))
            }
            floating => Ok(floating.is_some()),
        }
    }

    fn job(&mut self, given: &[u32], shift: f64, is_pinned: bool, drive: Drive) -> Result<usize, Unsolvable> {
        if is_pinned && !drive.is_balanced() {
            return Err(Unsolvable::Unbalanced);
        }
        let mut given: Vec<u32> = given.iter().copied().chain(is_pinned.then_some(PINNED_NODE)).collect();
        given.sort_unstable();
        let system = index_in(&mut self.systems, (index_in(&mut self.given, given), shift));
        if is_pinned {
            index_in(&mut self.pinned, system);
        }
        Ok(self.jobs.iter().position(|job| job.system == system && job.drive == drive).unwrap_or_else(|| {
            self.jobs.push(Job { system, drive, readings: Vec::new() });
            self.jobs.len() - 1
        }))
    }

    fn parts(
        &mut self,
        medium: &Medium,
        experiment: &Experiment,
        fixed: &[u32],
        is_closed: bool,
        is_split: bool,
    ) -> Result<Parts, Unsolvable> {
        let mut with_wells = fixed.to_vec();
        let mut pending: Vec<(Vec<[f64; 2]>, Drive, Held)> = Vec::new();
        let mut together = Drive::default();
        for well in &experiment.wells {
            let weights = drive::well_weights(&self.network, well);
            match (&well.control, &well.control.changes()[..]) {
                (&Control::Pressure(pressure), changes) => {
                    with_wells.push(weights[0].0);
                    pending.push((
                        changes.to_vec(),
                        Drive::lifting(weights[0].0),
                        Some((pressure, weights[0].0)),
                    ));
                }
                (_, []) => {}
                (_, &[[0.0, rate]]) => together.add_source(&weights, rate),
                (_, changes) => {
                    let mut unit = Drive::default();
                    unit.add_source(&weights, 1.0);
                    pending.push((changes.to_vec(), unit, None));
                }
            }
        }
        pending.extend((!together.is_idle()).then(|| (vec![[0.0, 1.0]], together, None)));

        let stays_closed = is_closed && with_wells.len() == fixed.len();
        let (given, wells, is_pinned) = if is_split {
            (fixed, &[][..], is_closed)
        } else {
            (&with_wells[..], &experiment.wells[..], stays_closed)
        };
        let drive = Drive::new(&self.network, medium, experiment, wells, is_pinned.then_some(PINNED_NODE))?;
        let base = self.job(given, 0.0, is_pinned, drive)?;
        let shifts = match &self.shifts {
            Some(shifts) => shifts.values.clone(),
            None if medium.storage.is_none() => vec![0.0],
            None => Vec::new(),
        };
        let mut stimuli = Vec::new();
        for (changes, drive, held) in pending.into_iter().filter(|_| is_split) {
            let jobs = shifts
                .iter()
                .map(|&shift| self.job(&with_wells, shift, stays_closed && shift == 0.0, drive.clone()));
            stimuli.push(Stimulus { jobs: jobs.collect::<Result<_, _>>()?, changes, held });
        }
        Ok(Parts { base, stimuli })
    }

    pub fn volume_shares(&self) -> Vec<f64> {
        let space = self.network.space();
        let volume: f64 = space.weights.iter().sum();
        space.integrals(&space.weights).into_iter().map(|own| own / volume).collect()
    }

    /// The jobs of an experiment's wells, each with its weight at some time and what holds its well.
    pub fn responses(&self, experiment: usize, time: Option<f64>) -> Vec<(usize, f64, Held)> {
        let mut responses = Vec::new();
        for Stimulus { changes, jobs, held } in &self.experiments[experiment].stimuli {
            for &[start, change] in changes {
                let weights = match (&self.shifts, time) {
                    (None, _) => vec![1.0],
                    (Some(shifts), Some(time)) if time > start => shifts.weights(time - start),
                    _ => Vec::new(),
                };
                responses
                    .extend(jobs.iter().zip(weights).map(|(&job, weight)| (job, change * weight, *held)));
            }
        }
        responses
    }

    /// An experiment's pressures at the last time, from those that each job has solved for.
    pub fn superpose(&self, experiment: usize, solved: &dyn Fn(usize) -> Vec<f64>) -> Vec<f64> {
        let whole = |job: usize| {
            let pressures = solved(job);
            let is_pinned = self.pinned.contains(&self.jobs[job].system);
            let level = if is_pinned {
                pressures[PINNED_NODE as usize] - dot(&self.volume_shares(), &pressures)
            } else {
                0.0
            };
            pressures
                .into_iter()
                .map(|pressure| pressure + level + self.jobs[job].drive.datum)
                .collect::<Vec<f64>>()
        };
        let before = whole(self.experiments[experiment].base);
        let mut sum = before.clone();
        for (job, weight, held) in self.responses(experiment, self.last_time) {
            let strength = held.map_or(1.0, |(pressure, node)| pressure - before[node as usize]);
            sum.iter_mut().zip(whole(job)).for_each(|(sum, pressure)| *sum += weight * strength * pressure);
        }
        sum
    }

    /// Whether each field gets factors of its own.
    pub fn is_small(&self) -> bool {
        self.constraints.iter().all(|constraint| constraint.is_small(self.systems.len()))
    }

    pub fn is_transient(&self) -> bool {
        self.shifts.is_some()
    }
}
