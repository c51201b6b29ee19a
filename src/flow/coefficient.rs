//! A coefficient of the flow: a function of position, which may be learned.

use std::sync::Arc;

use crate::formula::Formula;
use crate::mesh::lookup::Lookup;
use crate::mesh::{self, Point};
use crate::model::Law;

#[derive(Clone, Debug)]
pub enum Profile {
    Formula(Formula),
    Table(Arc<Lookup>),
}

#[derive(Clone, Debug)]
pub struct Coefficient {
    /// What to call it in a message.
    pub name: String,
    /// Its first guess, if it is learned.
    pub profile: Profile,
    /// The index of its unknown, and how that changes it.
    pub learned: Option<(u32, Law)>,
}

impl Coefficient {
    pub fn at(&self, point: Point, dim: usize) -> Result<f64, BadValue> {
        match &self.profile {
            Profile::Formula(formula) => BadValue::evaluate(formula, &self.name, point, dim),
            Profile::Table(table) => Ok(table.at(point)),
        }
    }

    /// Its value, if that is the same everywhere.
    pub fn uniform_value(&self) -> Option<f64> {
        match &self.profile {
            Profile::Formula(formula) => formula.uniform_value(),
            Profile::Table(_) => None,
        }
    }

    /// The value of one that cannot be negative.
    pub fn size_at(&self, point: Point, dim: usize) -> Result<f64, BadValue> {
        match self.at(point, dim)? {
            ..0.0 => Err(BadValue::Negative { name: self.name.clone(), place: mesh::describe(point, dim) }),
            value => Ok(value),
        }
    }

    /// The unknowns whose weighted sum is the logarithm of its factor.
    pub fn exponent(&self, weight: f64) -> Option<(u32, f64)> {
        self.learned.map(|(index, _)| (index, weight))
    }
}

#[derive(Debug, thiserror::Error)]
pub enum BadValue {
    #[error(
        "{name} is not a finite number at {place}; change the formula so that it is defined on the whole mesh"
    )]
    NotFinite { name: String, place: String },
    #[error("{name} is negative at {place}; it must be zero or more everywhere")]
    Negative { name: String, place: String },
}

impl BadValue {
    /// The value of a formula, if it is finite.
    pub fn evaluate(formula: &Formula, name: &str, point: Point, dim: usize) -> Result<f64, Self> {
        let error = || Self::NotFinite { name: name.to_owned(), place: mesh::describe(point, dim) };
        Some(formula.at(point)).filter(|value| value.is_finite()).ok_or_else(error)
    }
}
