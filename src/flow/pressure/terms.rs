//! Writes each sensor's reading as a polynomial, and adds to a plan what has to be read for it.

use rustc_hash::FxHashMap;

use super::network::{FaceNode, face_nodes};
use super::plan::{PINNED_NODE, Plan, Question};
use super::readers::{K_FACTOR, Local, ONE, Polynomials, Reader, Term};
use super::{Weights, drive};
use crate::flow::{BadValue, Control, Experiment, Probe, Sensor, Well};
use crate::linalg::sparse;
use crate::mesh::Face;

struct Writer<'a> {
    plan: &'a mut Plan,
    known_readers: FxHashMap<[Vec<(u32, u64)>; 2], usize>,
    known_readings: FxHashMap<(usize, usize), u32>,
    /// The reader of the pinned node's pressure less the mean.
    levelling: Option<usize>,
    /// For each bore with a skin, that and the resistance that it multiplies, as elementary values.
    skins: FxHashMap<usize, [u32; 2]>,
}

/// The polynomials of a question's sensors, and then of its sums.
pub fn write(plan: &mut Plan, question: &Question) -> Result<Polynomials, BadValue> {
    let mut writer = Writer {
        plan,
        known_readers: FxHashMap::default(),
        known_readings: FxHashMap::default(),
        levelling: None,
        skins: FxHashMap::default(),
    };
    let mut rows = Vec::new();
    for sensor in question.sensors {
        rows.push(Polynomials::collected(writer.terms(question, sensor)?));
    }
    for (sums, index) in
        question.sums.iter().flat_map(|sums| (0..sums.rows()).map(move |index| (sums, index)))
    {
        let terms = sparse::entries(sums, index)
            .flat_map(|(row, weight)| rows[row as usize].iter().map(move |term| term.scaled(weight)));
        rows.push(Polynomials::collected(terms.collect()));
    }
    Ok(Polynomials(rows))
}

/// The rate at which a well injects when a sensor reads. A well with a pressure has none that is known.
fn rate(question: &Question, well: &Well, sensor: &Sensor) -> f64 {
    let has_begun =
        |start: f64| question.medium.storage.is_none() || sensor.time.is_some_and(|time| time > start);
    let changes = well.control.changes().into_iter().filter(|_| matches!(well.control, Control::Rate(_)));
    changes.filter(|change| has_begun(change[0])).map(|change| change[1]).sum()
}

impl Writer<'_> {
    fn reader(&mut self, reader: Reader) -> usize {
        *self.known_readers.entry(reader.key()).or_insert_with(|| {
            self.plan.readers.push(reader);
            self.plan.readers.len() - 1
        })
    }

    fn new_value(&mut self) -> u32 {
        self.plan.value_count += 1;
        self.plan.value_count as u32 - 1
    }

    fn local(&mut self, weights: Weights, is_exponential: bool) -> u32 {
        // The components of a velocity follow each other, and share their k.
        if let Some(last) = self
            .plan
            .locals
            .last()
            .filter(|last| last.weights == weights && last.is_exponential == is_exponential)
        {
            return last.value;
        }
        let value = self.new_value();
        self.plan.locals.push(Local { value, weights, is_exponential });
        value
    }

    /// What a reader takes from a job, or nothing if that is idle.
    fn reading(&mut self, job: usize, reader: usize) -> Option<Term> {
        let outflows = &self.plan.readers[reader].outflows;
        let constraint = &self.plan.constraints[self.plan.systems[self.plan.jobs[job].system].0];
        // A well passes no water in the flow before it starts.
        if self.plan.jobs[job].drive.is_idle()
            || outflows.first().is_some_and(|entry| !constraint.is_given(entry.0))
        {
            return None;
        }
        if !self.known_readings.contains_key(&(job, reader)) {
            let value = self.new_value();
            self.known_readings.insert((job, reader), value);
            self.plan.jobs[job].readings.push((reader, value));
        }
        Some(Term::of(1.0, self.known_readings[&(job, reader)]))
    }

    /// The same for a reader of the pressure, to which the datum and the level of a closed domain matter.
    fn pressure(&mut self, job: usize, reader: usize) -> Vec<Term> {
        let mut terms: Vec<Term> = self.reading(job, reader).into_iter().collect();
        terms.extend(
            Some(self.plan.jobs[job].drive.datum)
                .filter(|&datum| datum != 0.0)
                .map(|datum| Term::of(datum, ONE)),
        );
        if self.plan.pinned.contains(&self.plan.jobs[job].system) {
            let levelling = self.levelling.unwrap_or_else(|| {
                let weights = (0..)
                    .zip(self.plan.volume_shares().into_iter().map(|share| -share))
                    .chain([(PINNED_NODE, 1.0)]);
                self.reader(Reader { weights: weights.collect(), outflows: Vec::new() })
            });
            self.levelling = Some(levelling);
            terms.extend(self.reading(job, levelling));
        }
        terms
    }

    /// What a reader takes from a sensor's experiment at its time.
    fn over_time(&mut self, sensor: &Sensor, reader: Reader, is_pressure: bool) -> Vec<Term> {
        let reader = self.reader(reader);
        let read = |this: &mut Self, job| {
            if is_pressure { this.pressure(job, reader) } else { Vec::from_iter(this.reading(job, reader)) }
        };
        let base = self.plan.experiments[sensor.experiment].base;
        let mut terms = if sensor.is_drawdown { Vec::new() } else { read(self, base) };
        for (job, weight, held) in self.plan.responses(sensor.experiment, sensor.time) {
            let mut strengths = vec![Term::of(held.map_or(1.0, |held| held.0), ONE)];
            if let Some((_, node)) = held {
                let in_well = self.reader(Reader { weights: vec![(node, 1.0)], outflows: Vec::new() });
                strengths.extend(self.pressure(base, in_well).into_iter().map(|before| before.scaled(-1.0)));
            }
            let weight = if sensor.is_drawdown { -weight } else { weight };
            for term in read(self, job) {
                terms.extend(
                    strengths.iter().map(|strength| {
                        term.scaled(weight * strength.coefficient).with(1, strength.factors[0])
                    }),
                );
            }
        }
        terms
    }

    fn flux(
        &mut self,
        experiment: &Experiment,
        sensor: &Sensor,
        faces: &[Face],
    ) -> Result<Vec<Term>, BadValue> {
        let space = self.plan.network.conduction.space.clone();
        let areas = drive::fixed_areas(&space, experiment);
        let wanted: rustc_hash::FxHashSet<&Face> = faces.iter().collect();
        let mut outflows = Vec::new();
        let mut terms = Vec::new();
        for condition in &experiment.conditions {
            for &face in condition.faces.iter().filter(|face| wanted.contains(face)) {
                if !condition.is_pressure {
                    let given =
                        drive::outflows(&space, face, &condition.value)?.iter().map(|entry| entry.1).sum();
                    terms.push(Term::of(
                        given,
                        condition
                            .value
                            .exponent(1.0)
                            .map_or(ONE, |exponent| self.local(vec![exponent], true)),
                    ));
                } else if condition.conductance.is_some() {
                    outflows.extend(
                        self.plan.network.outlets_of(face).iter().map(|outlet| (outlet.outside, 1.0)),
                    );
                } else {
                    outflows.extend(
                        face_nodes(&space, face)
                            .into_iter()
                            .map(|FaceNode { node, area, .. }| (node, area / areas[&node])),
                    );
                }
            }
        }
        terms.extend(self.over_time(sensor, Reader { weights: Vec::new(), outflows }, false));
        Ok(terms)
    }

    fn terms(&mut self, question: &Question, sensor: &Sensor) -> Result<Vec<Term>, BadValue> {
        let mesh = &question.space.mesh;
        let experiment = &question.experiments[sensor.experiment];
        let at = |weights: Weights| Reader { weights, outflows: Vec::new() };
        let through = |outflows: Weights| Reader { weights: Vec::new(), outflows };
        Ok(match &sensor.probe {
            Probe::LogK(place) => vec![Term::of(
                1.0,
                self.local(question.unknowns.in_cell(place.cell, place.weights(mesh)), false),
            )],
            Probe::Pressure(place) => self.over_time(sensor, at(place.weights(mesh).collect()), true),
            &Probe::InBore(bore) => {
                let mut terms =
                    self.over_time(sensor, at(vec![(self.plan.network.bore_node(bore), 1.0)]), true);
                terms.extend(self.skin(question, sensor, bore));
                terms
            }
            &Probe::Velocity(place, axis) => {
                let of_axis = self.plan.network.learned_axes[axis].map(|index| (index, 1.0));
                let k = self
                    .local(question.unknowns.in_cell(place.cell, place.weights(mesh).chain(of_axis)), true);
                let slopes = self.over_time(sensor, at(place.slopes(mesh, axis).collect()), false);
                slopes
                    .into_iter()
                    .map(|term| term.scaled(-self.plan.network.anisotropy[axis]).with(K_FACTOR, k))
                    .collect()
            }
            Probe::Flux(faces) => self.flux(experiment, sensor, faces)?,
            Probe::Leakage => {
                let outflows = self.plan.network.leaks.iter().map(|outlet| (outlet.outside, 1.0)).collect();
                self.over_time(sensor, through(outflows), false)
            }
            &Probe::WellFlux(well) => match &experiment.wells[well] {
                well if matches!(well.control, Control::Pressure(_)) => {
                    self.over_time(sensor, through(drive::well_weights(&self.plan.network, well)), false)
                }
                well => vec![Term::of(-rate(question, well, sensor), ONE)],
            },
        })
    }

    /// What a bore's skin adds to the pressure in it.
    fn skin(&mut self, question: &Question, sensor: &Sensor, bore: usize) -> Option<Term> {
        let unknown = question.medium.bores[bore].skin?;
        let well =
            question.experiments[sensor.experiment].wells.iter().find(|well| well.bore == Some(bore))?;
        let (resistance, exponent) = self.plan.network.skin_resistances[bore].clone();
        let known = self.skins.get(&bore).copied();
        let [skin, inverse_k] =
            known.unwrap_or_else(|| [self.local(vec![(unknown, 1.0)], false), self.local(exponent, true)]);
        self.skins.insert(bore, [skin, inverse_k]);
        let sign = if sensor.is_drawdown { -1.0 } else { 1.0 };
        Some(Term::of(sign * resistance * rate(question, well, sensor), skin).with(1, inverse_k))
    }
}
