//! What drives a flow: sources, wells and boundary values.

use crate::fem::locate::Location;
use crate::formula::Formula;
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
    /// The source per volume.
    pub source: Formula,
    /// What to call it in a message.
    pub source_name: String,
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
