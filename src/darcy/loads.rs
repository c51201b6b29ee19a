//! Sources, wells and boundary values, and the right-hand side that they make.

use std::collections::BTreeMap;

use rayon::prelude::*;

use crate::fem::locate::Location;
use crate::fem::tensor::gauss_point;
use crate::fem::{FacePoint, Space};
use crate::formula::Formula;
use crate::linalg::{self, dot};
use crate::mesh::reference::{corner_values, shape_values};
use crate::mesh::{Face, Point};

/// A pressure, or an outward flux per area, on some faces.
#[derive(Clone, Debug)]
pub struct Condition {
    /// What to call it in a message.
    pub name: String,
    pub faces: Vec<Face>,
    pub is_pressure: bool,
    pub value: Formula,
}

/// A point source. Its rate is positive for injection.
#[derive(Clone, Debug)]
pub struct Well {
    pub location: Location,
    pub rate: f64,
}

/// One way of driving the flow. Faces without a condition are closed.
#[derive(Clone, Debug)]
pub struct Experiment {
    /// The source per volume, and what to call it in a message.
    pub source: (Formula, String),
    pub conditions: Vec<Condition>,
    pub wells: Vec<Well>,
}

impl Experiment {
    pub fn pressure_faces(&self) -> Vec<Face> {
        self.conditions.iter().filter(|c| c.is_pressure).flat_map(|c| c.faces.iter().copied()).collect()
    }
}

/// A formula gave an infinite or undefined value.
#[derive(Debug, thiserror::Error)]
#[error(
    "{name} is not a finite number at {place}; change the formula so that it is defined on the whole mesh"
)]
pub struct NotFinite {
    name: String,
    place: String,
}

impl NotFinite {
    /// The value of a formula, if it is finite.
    pub fn evaluate(formula: &Formula, name: &str, point: Point, dim: usize) -> Result<f64, Self> {
        let error = || Self { name: name.to_owned(), place: crate::mesh::describe(point, dim) };
        Some(formula.at(point)).filter(|value| value.is_finite()).ok_or_else(error)
    }
}

/// The right-hand side of one experiment, in the user's units.
pub struct Loads {
    /// The solver works with the pressure less this, since a large datum would swamp its differences.
    pub datum: f64,
    /// Entries of the momentum rows, by 3·node + component.
    pub momentum: Vec<(usize, f64)>,
    pub balance: Vec<f64>,
}

impl Loads {
    pub fn new(space: &Space, experiment: &Experiment) -> Result<Self, NotFinite> {
        let (mesh, dim) = (&space.mesh, space.dim());
        let mut balance = sources(space, experiment)?;
        let mut add = |cell: usize, at: Point, amount: f64| {
            for (&vertex, value) in space.cell_corners(cell).iter().zip(corner_values(dim, at)) {
                balance[vertex as usize] += value * amount;
            }
        };
        experiment.wells.iter().for_each(|well| add(well.location.cell, well.location.at, -well.rate));
        let mut pressures: Vec<(usize, FacePoint, f64)> = Vec::new();
        for condition in &experiment.conditions {
            for &face in &condition.faces {
                for point in space.face_points(face) {
                    let value = NotFinite::evaluate(
                        &condition.value,
                        &condition.name,
                        mesh.position(face.cell, point.at),
                        dim,
                    )?;
                    match condition.is_pressure {
                        true => pressures.push((face.cell, point, value)),
                        false => add(face.cell, point.at, value * dot(&point.normal, &point.normal).sqrt()),
                    }
                }
            }
        }
        let (least, most) = linalg::range(pressures.iter().map(|entry| entry.2));
        let datum = least + (most - least) / 2.0;
        let mut momentum = BTreeMap::new();
        for (cell, point, pressure) in pressures.into_iter().filter(|entry| entry.2 != datum) {
            for (&node, value) in
                mesh.cell(cell).iter().zip(shape_values(dim, point.at)).filter(|entry| entry.1 != 0.0)
            {
                for i in 0..dim {
                    *momentum.entry(3 * node as usize + i).or_insert(0.0) -=
                        value * point.normal[i] * (pressure - datum);
                }
            }
        }
        Ok(Self { datum, momentum: momentum.into_iter().collect(), balance })
    }
}

/// −(q, a) for each vertex.
fn sources(space: &Space, experiment: &Experiment) -> Result<Vec<f64>, NotFinite> {
    let (dim, (formula, name)) = (space.dim(), &experiment.source);
    let of_cell = |cell: usize| {
        let mut sums = vec![0.0; 1 << dim];
        for (q, weight) in
            space.of_cell(&space.weights, cell).into_iter().enumerate().take(space.mesh.nodes_per_cell())
        {
            let at = gauss_point(dim, q).0;
            let amount = weight * NotFinite::evaluate(formula, name, space.mesh.position(cell, at), dim)?;
            sums.iter_mut().zip(corner_values(dim, at)).for_each(|(sum, value)| *sum -= value * amount);
        }
        Ok(sums)
    };
    let by_cell: Vec<Result<Vec<f64>, NotFinite>> =
        (0..space.mesh.cell_count()).into_par_iter().map(of_cell).collect();
    Ok(space.vertices.total(&by_cell.into_iter().collect::<Result<Vec<_>, _>>()?.concat()))
}
