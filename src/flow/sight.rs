//! What velocities cannot see.
//!
//! If log k gains f(p), and the pressure loses the integral of f, the velocity −k·∇p stays as it is. Sources and fluxes are
//! then unchanged too. Only the pressures that a boundary or a well holds must stay, so the integral of f between any two
//! of them is zero.

use std::collections::BTreeSet;
use std::f64::consts::PI;

use super::{BadValue, Control, Experiment, Medium, Probe, Sensor};
use crate::fem::locate::Location;
use crate::linalg::{self, Mat, dense, dot, parallel};
use crate::mesh::{Mesh, Point};
use crate::model::Blindness;

/// f is a sum of cosines: one for so many velocities, and at most this many. Each can cost a measurement, and few sensors
/// cannot place the short ones.
const VELOCITIES_A_WAVE: usize = 32;
const MOST_WAVES: usize = 12;
/// Their amplitudes fall as this power of the wavenumber. Those of jumps fall as the first, but the last cosines also stand for all shorter ones.
const AMPLITUDE_DECAY: f64 = 0.75;
/// Their phase is this much the pressure's rank among the sensors, and otherwise the pressure.
const RANK_SHARE: f64 = 0.7;
/// It is linear in so many pieces, or in as much fewer as the cosines are. A piece without sensors would be a jump.
const MOST_PIECES: usize = 32;
/// A condition on f that changes it by less than this share is met already.
const MET: f64 = 0.01;
/// Two experiments whose pressures are this closely correlated have the same flow.
const SAME_FLOW: f64 = 0.999;
/// The cosines of the pressure among the faint directions.
const FAINT_WAVES: usize = 8;

/// A velocity responds to a local change of log k by about this share of itself; the pressure takes the rest.
pub const LOCAL_RESPONSE: f64 = 0.6;

/// The velocities of one experiment, and the pressures that it holds: given ones, and those at some nodes.
#[derive(Default)]
struct Watched {
    rows: Vec<usize>,
    places: Vec<Location>,
    held_values: Vec<f64>,
    held_nodes: BTreeSet<u32>,
}

pub struct Sight {
    /// None where storage or leakage make the flow depend on the pressure itself.
    experiments: Vec<Watched>,
    is_local: bool,
}

/// A rising function of the pressure, from 0 to 1, through some knots.
struct Phase(Vec<(f64, f64)>);

impl Phase {
    fn new(pieces: usize, mut at_sensors: Vec<f64>, (least, most): (f64, f64)) -> Self {
        at_sensors.sort_by(f64::total_cmp);
        let knot = |index: usize| {
            let pressure = match index {
                0 => least,
                _ if index == pieces => most,
                _ => at_sensors[index * at_sensors.len() / pieces].clamp(least, most),
            };
            let rank = index as f64 / pieces as f64;
            (pressure, RANK_SHARE * rank + (1.0 - RANK_SHARE) * (pressure - least) / (most - least))
        };
        Self((0..=pieces).map(knot).collect())
    }

    fn at(&self, pressure: f64) -> f64 {
        let after = self.0.partition_point(|knot| knot.0 <= pressure);
        let (Some(low), Some(high)) = (self.0.get(after.wrapping_sub(1)), self.0.get(after)) else {
            return f64::from(after > 0);
        };
        low.1 + (high.1 - low.1) * (pressure - low.0) / (high.0 - low.0)
    }

    /// The mean of a cosine over the pressures between two.
    fn mean(&self, wave: usize, [from, to]: [f64; 2]) -> f64 {
        let frequency = PI * wave as f64;
        let inner = self.0.iter().map(|knot| knot.0).filter(|&pressure| from < pressure && pressure < to);
        let ends: Vec<f64> = [from].into_iter().chain(inner).chain([to]).collect();
        let integral = |piece: &[f64]| {
            let [low, high] = [piece[0], piece[1]].map(|pressure| frequency * self.at(pressure));
            let mean = if high > low { (high.sin() - low.sin()) / (high - low) } else { low.cos() };
            mean * (piece[1] - piece[0])
        };
        ends.windows(2).map(integral).sum::<f64>() / (to - from)
    }

    /// The ends of the stretches between some pressures. Those that no wave tells apart count as one.
    fn stops(&self, mut held: Vec<f64>) -> Vec<f64> {
        held.sort_by(f64::total_cmp);
        held.dedup_by(|next, kept| self.at(*next) - self.at(*kept) < 0.5 / MOST_PIECES as f64);
        held
    }
}

/// An orthonormal basis of the vectors that are orthogonal to some others.
fn complement(size: usize, conditions: impl Iterator<Item = Vec<f64>>) -> Mat {
    let mut basis = Mat::zeros(size, 0);
    for condition in conditions {
        // One pass would leave enough rounding to pass for a new condition.
        let rest = (0..2).fold(Mat::of(condition), |mut rest, _| {
            let known = dense::product(basis.transpose(), rest.view());
            dense::add_product(&mut rest, -1.0, basis.view(), known.view());
            rest
        });
        let length = rest.dots(&rest)[0].sqrt();
        if length > MET {
            basis.append(rest.scaled(length.recip()).view());
        }
    }
    let taken = basis.ncols();
    basis.append(Mat::identity(size).subcols(taken..size));
    dense::orthonormal_basis(basis).subcols(taken..size).to_owned()
}

fn correlation(a: &[f64], b: &[f64]) -> f64 {
    let centred = |values: &[f64]| Mat::of(values).shifted(-linalg::mean(values), &vec![1.0; values.len()]);
    let [a, b] = [a, b].map(|values| centred(values).into_values());
    dot(&a, &b) / (dot(&a, &a) * dot(&b, &b)).sqrt()
}

impl Watched {
    fn new(mesh: &Mesh, experiment: &Experiment) -> Result<Self, BadValue> {
        let mut watched = Self::default();
        for condition in experiment.conditions.iter().filter(|condition| condition.is_pressure) {
            let is_given = condition.conductance.is_none() && condition.value.learned.is_none();
            for &face in &condition.faces {
                for node in mesh.face_locals(face).map(|local| mesh.cell(face.cell)[local]) {
                    if is_given {
                        watched.held_values.push(condition.value.at(mesh.nodes[node as usize], mesh.dim)?);
                    } else {
                        watched.held_nodes.insert(node);
                    }
                }
            }
        }
        for well in &experiment.wells {
            if let Control::Pressure(pressure) = well.control {
                watched.held_values.push(pressure);
            }
        }
        Ok(watched)
    }

    fn waves(&self) -> usize {
        ((self.rows.len() + VELOCITIES_A_WAVE / 2) / VELOCITIES_A_WAVE).min(MOST_WAVES)
    }

    /// The functions f at the nodes, whose squares add up to about one.
    fn functions(&self, mesh: &Mesh, pressure: &[f64]) -> Option<Mat> {
        let waves = self.waves();
        let at = |place: &Location| {
            place.weights(mesh).map(|(node, weight)| weight * pressure[node as usize]).sum::<f64>()
        };
        let at_sensors: Vec<f64> = self.places.iter().map(at).collect();
        let range = Some(linalg::range(pressure.iter().copied())).filter(|(least, most)| least < most)?;
        let phase = Phase::new((MOST_PIECES * waves).div_ceil(MOST_WAVES), at_sensors, range);
        let at_nodes = self.held_nodes.iter().map(|&node| pressure[node as usize]);
        let stops = phase.stops(self.held_values.iter().copied().chain(at_nodes).collect());
        let phases: Vec<f64> = pressure.iter().map(|&pressure| phase.at(pressure)).collect();
        let cosines = Mat::zeros(phases.len(), waves).map(|i, j, _| (PI * (j + 1) as f64 * phases[i]).cos());
        // A constant meets the first condition. Without any, it is the level, which even the discrete model cannot see.
        let constants: Vec<f64> = match stops[..] {
            [first, .., last] => (1..=waves).map(|wave| phase.mean(wave, [first, last])).collect(),
            _ => cosines.columns().map(linalg::mean).collect(),
        };
        let heights = (1..=waves).map(|wave| (wave as f64).powf(-AMPLITUDE_DECAY));
        let power: f64 = heights.clone().map(|height| 0.5 * height * height).sum();
        let amplitudes: Vec<f64> = heights.map(|height| height / power.sqrt()).collect();
        let condition = |ends: &[f64]| {
            (0..waves)
                .map(|j| amplitudes[j] * (phase.mean(j + 1, [ends[0], ends[1]]) - constants[j]))
                .collect()
        };
        let free = complement(waves, stops.windows(2).map(condition));
        let functions = cosines.map(|_, j, cosine| amplitudes[j] * (cosine - constants[j]));
        (free.ncols() > 0).then(|| dense::product(functions.view(), free.view()))
    }
}

impl Sight {
    pub fn new(
        mesh: &Mesh,
        medium: &Medium,
        experiments: &[Experiment],
        sensors: &[Sensor],
    ) -> Result<Self, BadValue> {
        let is_velocity = |sensor: &Sensor| matches!(sensor.probe, Probe::Velocity(..));
        let can_be_blind =
            medium.storage.is_none() && medium.leakage.is_none() && sensors.iter().any(is_velocity);
        let watched =
            experiments.iter().filter(|_| can_be_blind).map(|experiment| Watched::new(mesh, experiment));
        let mut experiments: Vec<Watched> = watched.collect::<Result<_, _>>()?;
        for (row, sensor) in sensors.iter().enumerate() {
            if let (Probe::Velocity(place, _), Some(watched)) =
                (&sensor.probe, experiments.get_mut(sensor.experiment))
            {
                watched.rows.push(row);
                watched.places.push(*place);
            }
        }
        let is_local =
            sensors.iter().all(|sensor| is_velocity(sensor) || matches!(sensor.probe, Probe::LogK(_)));
        Ok(Self { experiments, is_local })
    }

    /// Whether every measurement responds mostly to the field where it is taken.
    pub fn is_local(&self) -> bool {
        self.is_local
    }

    /// The experiment with the most velocities, if any has some.
    fn leading(&self) -> Option<usize> {
        (0..self.experiments.len()).rev().max_by_key(|&index| self.experiments[index].rows.len())
    }

    /// That of the leading experiment, given each one's pressure at the nodes. The directions have a row for each of the `unknowns`.
    pub fn blindness(
        &self,
        mesh: &Mesh,
        unknowns: usize,
        pressure_of: &dyn Fn(usize) -> Vec<f64>,
    ) -> Option<Blindness> {
        let leading = self.leading()?;
        let watched = Some(&self.experiments[leading]).filter(|watched| watched.waves() > 0)?;
        let pressure = pressure_of(leading);
        let functions = watched.functions(mesh, &pressure)?;
        let mut directions = Mat::zeros(unknowns, functions.ncols());
        directions.set_rows(0, &functions);
        let is_same = |(index, other): &(usize, &Watched)| {
            *index == leading
                || !other.rows.is_empty() && correlation(&pressure, &pressure_of(*index)).abs() > SAME_FLOW
        };
        let same = self.experiments.iter().enumerate().filter(is_same);
        Some(Blindness { directions, rows: same.flat_map(|(_, other)| other.rows.iter().copied()).collect() })
    }

    /// Cosines of the leading experiment's pressure, alone and then times each coordinate.
    pub fn faint_directions(
        &self,
        mesh: &Mesh,
        count: usize,
        pressure_of: &dyn Fn(usize) -> Vec<f64>,
    ) -> Vec<Vec<f64>> {
        let Some(pressure) = self.leading().map(pressure_of) else { return Vec::new() };
        let (least, most) = linalg::range(pressure.iter().copied());
        let (low, high) = mesh.extent();
        let direction = |index: usize| {
            let value = |(pressure, node): (&f64, &Point)| {
                let phase = PI * (pressure - least) / (most - least);
                match (index / FAINT_WAVES).checked_sub(1) {
                    None => (phase * (index + 1) as f64).cos(),
                    Some(i) => {
                        (phase * (index % FAINT_WAVES) as f64).cos()
                            * ((node[i] - low[i]) / (high[i] - low[i]) - 0.5)
                    }
                }
            };
            pressure.iter().zip(&mesh.nodes).map(value).collect()
        };
        parallel::tasks(if most > least { count.min(FAINT_WAVES * (1 + mesh.dim)) } else { 0 }, direction)
    }
}
