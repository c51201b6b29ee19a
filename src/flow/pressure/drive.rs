//! The loads and the given pressures of one solve, as functions of the unknowns.

use std::collections::BTreeMap;

use super::Weights;
use super::network::{FaceNode, Network, face_nodes};
use super::readers::weighted;
use crate::fem::Space;
use crate::fem::tensor::gauss_point;
use crate::flow::{BadValue, Coefficient, Control, Experiment, Medium, Well};
use crate::linalg::{self, Batch, Lanes, dot, parallel};
use crate::mesh::Face;
use crate::mesh::reference::shape_values;
use crate::model::Law;

/// Rates balance if their sum is at most this share of their sizes.
const BALANCE: f64 = 1e-6;

#[derive(Clone, Copy, PartialEq)]
enum Multiplier {
    One,
    /// The exponential of an unknown, and an unknown itself.
    Exponential(u32),
    Linear(u32),
}

/// Nodal values that one number multiplies.
#[derive(Clone, PartialEq)]
struct Pattern {
    weights: Weights,
    multiplier: Multiplier,
}

impl Pattern {
    fn value(&self, x: &Batch) -> Lanes {
        match self.multiplier {
            Multiplier::One => Lanes::splat(1.0),
            Multiplier::Exponential(index) => x.values[index as usize].map(f64::exp),
            Multiplier::Linear(index) => x.values[index as usize],
        }
    }

    /// The unknown that it depends on, and the derivative by that.
    fn slope(&self, x: &Batch) -> Option<(usize, Lanes)> {
        match self.multiplier {
            Multiplier::One => None,
            Multiplier::Exponential(index) => Some((index as usize, self.value(x))),
            Multiplier::Linear(index) => Some((index as usize, Lanes::splat(1.0))),
        }
    }

    /// The same with the change of that derivative along some directions, if it has one.
    fn slope_change(&self, x: &Batch, directions: &Batch) -> Option<(usize, Lanes)> {
        let Multiplier::Exponential(index) = self.multiplier else { return None };
        Some((index as usize, self.value(x) * directions.values[index as usize]))
    }
}

/// The flow out through a face with a given flux, node by node.
pub fn outflows(space: &Space, face: Face, flux: &Coefficient) -> Result<Weights, BadValue> {
    let mesh = &space.mesh;
    let mut weights = Vec::new();
    for point in space.face_points(face) {
        let amount =
            flux.at(mesh.position(face.cell, point.at), mesh.dim)? * dot(&point.normal, &point.normal).sqrt();
        weights.extend(
            mesh.cell(face.cell)
                .iter()
                .copied()
                .zip(shape_values(mesh.dim, point.at).map(|value| value * amount)),
        );
    }
    Ok(weights)
}

fn sources(space: &Space, source: &Coefficient) -> Result<Weights, BadValue> {
    let mesh = &space.mesh;
    let count = mesh.nodes_per_cell();
    let value = |point: usize| {
        source.at(mesh.position(point / count, gauss_point(mesh.dim, point % count).0), mesh.dim)
    };
    let amounts = match source.uniform_value() {
        Some(value) => parallel::tabulate(space.weights.len(), |point| space.weights[point] * value),
        None => parallel::map(space.weights.len(), |point| {
            space.weights[point] * value(point).unwrap_or(f64::NAN)
        }),
    };
    amounts.iter().position(|amount| !amount.is_finite()).map(value).transpose()?;
    Ok((0..).zip(space.integrals(&amounts)).collect())
}

/// Where a well's water goes.
pub fn well_weights(network: &Network, well: &Well) -> Weights {
    well.bore.map_or_else(
        || well.location.weights(&network.space().mesh).collect(),
        |bore| vec![(network.bore_node(bore), 1.0)],
    )
}

/// The area of the faces with a given pressure at each of their nodes.
pub fn fixed_areas(space: &Space, experiment: &Experiment) -> BTreeMap<u32, f64> {
    let mut areas = BTreeMap::new();
    for FaceNode { node, area, .. } in
        experiment.pressure_faces().into_iter().flat_map(|face| face_nodes(space, face))
    {
        *areas.entry(node).or_default() += area;
    }
    areas
}

/// A given pressure: a node, the share of it that this is, and the value.
type Holding = (u32, f64, f64);

#[derive(Clone, Default, PartialEq)]
pub struct Drive {
    loads: Vec<Pattern>,
    pressures: Vec<Pattern>,
    /// The solver works with the pressure less this, since a large datum would swamp its differences.
    pub datum: f64,
}

impl Drive {
    /// An experiment's sources and boundary values, with some wells. `pinned` is a node that takes the mean pressure.
    pub fn new(
        network: &Network,
        medium: &Medium,
        experiment: &Experiment,
        wells: &[Well],
        pinned: Option<u32>,
    ) -> Result<Self, BadValue> {
        let space = network.space();
        let mesh = &space.mesh;
        let mut drive = Self::default();
        drive.add_load(sources(space, &experiment.source)?, Some(&experiment.source));
        let areas = fixed_areas(space, experiment);
        let mut held: Vec<(Vec<Holding>, Option<&Coefficient>)> = Vec::new();
        let at_node = |value: &Coefficient, node: u32| value.at(mesh.nodes[node as usize], mesh.dim);
        for condition in &experiment.conditions {
            let value = &condition.value;
            let mut holdings = Vec::new();
            let mut loads = Vec::new();
            for &face in &condition.faces {
                if !condition.is_pressure {
                    loads.extend(
                        outflows(space, face, value)?.into_iter().map(|(node, outflow)| (node, -outflow)),
                    );
                } else if condition.conductance.is_some() {
                    for outlet in network.outlets_of(face) {
                        holdings.push((outlet.outside, 1.0, at_node(value, outlet.inside)?));
                    }
                } else {
                    for FaceNode { node, area, .. } in face_nodes(space, face) {
                        holdings.push((node, area / areas[&node], at_node(value, node)?));
                    }
                }
            }
            drive.add_load(loads, Some(value));
            held.push((holdings, Some(value)));
        }
        if let Some(leakage) = &medium.leakage {
            let holdings = network
                .leaks
                .iter()
                .map(|outlet| Ok((outlet.outside, 1.0, at_node(&leakage.pressure, outlet.inside)?)));
            held.push((holdings.collect::<Result<_, BadValue>>()?, Some(&leakage.pressure)));
        }
        if let Some(node) = pinned {
            let mean = medium.mean_pressure.as_ref();
            held.push((vec![(node, 1.0, mean.map_or(Ok(0.0), |mean| at_node(mean, node))?)], mean));
        }
        for well in wells {
            let weights = well_weights(network, well);
            match well.control {
                Control::Pressure(pressure) => held.push((vec![(weights[0].0, 1.0, pressure)], None)),
                Control::Rate(_) => drive.add_source(&weights, well.control.steady_rate()),
            }
        }

        let (least, most) = linalg::range(held.iter().flat_map(|part| &part.0).map(|holding| holding.2));
        drive.datum = if least <= most { least + (most - least) / 2.0 } else { 0.0 };
        for (holdings, coefficient) in held {
            let weights = holdings.iter().map(|&(node, share, value)| (node, share * (value - drive.datum)));
            drive.pressures.push(Pattern {
                weights: weights.filter(|entry| entry.1 != 0.0).collect(),
                multiplier: Multiplier::One,
            });
            if let Some((index, Law::Shift { unit })) =
                coefficient.and_then(|coefficient| coefficient.learned)
            {
                let weights = holdings.iter().map(|&(node, share, _)| (node, share * unit)).collect();
                drive.pressures.push(Pattern { weights, multiplier: Multiplier::Linear(index) });
            }
        }
        drive.pressures.retain(|pattern| !pattern.weights.is_empty());
        Ok(drive)
    }

    /// A pressure of one at a node.
    pub fn lifting(node: u32) -> Self {
        Self {
            pressures: vec![Pattern { weights: vec![(node, 1.0)], multiplier: Multiplier::One }],
            ..Self::default()
        }
    }

    fn add_load(&mut self, mut weights: Weights, coefficient: Option<&Coefficient>) {
        weights.retain(|entry| entry.1 != 0.0);
        let learned = coefficient.and_then(|coefficient| coefficient.learned);
        let multiplier = learned.map_or(Multiplier::One, |(index, _)| Multiplier::Exponential(index));
        self.loads.extend((!weights.is_empty()).then_some(Pattern { weights, multiplier }));
    }

    pub fn add_source(&mut self, weights: &Weights, rate: f64) {
        self.add_load(weights.iter().map(|&(node, weight)| (node, weight * rate)).collect(), None);
    }

    /// Whether the pressure is the datum everywhere.
    pub fn is_idle(&self) -> bool {
        self.loads.is_empty() && self.pressures.is_empty()
    }

    /// Whether as much goes in as out, whatever is learned.
    pub fn is_balanced(&self) -> bool {
        let all = || self.loads.iter().flat_map(|pattern| &pattern.weights).map(|entry| entry.1);
        self.loads.iter().all(|pattern| pattern.multiplier == Multiplier::One)
            && all().sum::<f64>().abs() <= BALANCE * all().map(f64::abs).sum::<f64>()
    }

    fn combine(&self, size: usize, factor: &dyn Fn(&Pattern) -> Option<Lanes>) -> [Batch; 2] {
        [&self.loads, &self.pressures].map(|patterns| {
            let mut sum = Batch::zeros(size, Batch::MAX_WIDTH);
            for (pattern, factor) in patterns.iter().filter_map(|pattern| Some((pattern, factor(pattern)?))) {
                pattern
                    .weights
                    .iter()
                    .for_each(|&(node, weight)| sum.values[node as usize] += factor * weight);
            }
            sum
        })
    }

    /// The loads, and the given pressures.
    pub fn at(&self, size: usize, x: &Batch) -> [Batch; 2] {
        self.combine(size, &|pattern| Some(pattern.value(x)))
    }

    /// Their changes along some directions.
    pub fn changes(&self, size: usize, x: &Batch, directions: &Batch) -> [Batch; 2] {
        self.combine(size, &|pattern| pattern.slope(x).map(|(index, slope)| slope * directions.values[index]))
    }

    /// Their second derivatives.
    pub fn bends(&self, size: usize, x: &Batch, directions: &Batch) -> [Batch; 2] {
        self.combine(size, &|pattern| {
            pattern.slope_change(x, directions).map(|(index, change)| change * directions.values[index])
        })
    }

    /// Adds how [`Drive::add_gradient`] changes with the unknowns, summed over some directions. The pressures are linear in them.
    pub fn add_gradient_changes(
        &self,
        x: &Batch,
        directions: &Batch,
        by_loads: &Batch,
        gradient: &mut [f64],
    ) {
        for pattern in &self.loads {
            if let Some((index, change)) = pattern.slope_change(x, directions) {
                gradient[index] += (change * weighted(&pattern.weights, by_loads)).total();
            }
        }
    }

    pub fn learns_pressures(&self) -> bool {
        self.pressures.iter().any(|pattern| pattern.multiplier != Multiplier::One)
    }

    /// The transpose of [`Drive::changes`]. `by_pressures` is needed only if some of those are learned.
    pub fn add_gradient(
        &self,
        x: &Batch,
        by_loads: &Batch,
        by_pressures: Option<&Batch>,
        gradient: &mut Batch,
    ) {
        let pressures =
            by_pressures.into_iter().flat_map(|by| self.pressures.iter().map(move |pattern| (pattern, by)));
        for (pattern, by) in self.loads.iter().map(|pattern| (pattern, by_loads)).chain(pressures) {
            if let Some((index, slope)) = pattern.slope(x) {
                gradient.values[index] += slope * weighted(&pattern.weights, by);
            }
        }
    }
}
