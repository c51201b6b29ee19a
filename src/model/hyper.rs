//! The hyperparameters, as one vector.

use serde::{Deserialize, Serialize};

/// A learned range lies on a grid, whose steps are this long in its logarithm. Each value costs a factor of the prior, and
/// on a grid the searches and the chains come back to those that they know.
pub const RANGE_STEP: f64 = 0.25;
/// The steps of that grid above its middle, and as many below it.
pub const RANGE_STEPS: i32 = 12;

/// The hyperparameters on which the prior's Q depends, as the key of one prior of a family. The default is the middle one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Shape {
    /// In steps of its grid.
    pub range: i32,
}

impl Shape {
    pub const COUNT: usize = 2 * RANGE_STEPS as usize + 1;

    pub fn is_on_grid(self) -> bool {
        (-RANGE_STEPS..=RANGE_STEPS).contains(&self.range)
    }

    /// Its place among all [`Shape::COUNT`] of them.
    pub fn index(self) -> usize {
        (self.range + RANGE_STEPS) as usize
    }
}

/// One of the precisions.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Precision {
    /// δ.
    Prior,
    /// The τ of a group of measurements.
    Noise(usize),
}

/// One value of all hyperparameters: the prior's shape, δ, and each τ. A result stores them in this order.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Hyper(Vec<f64>);

const RANGE: usize = 0;
const PRIOR: usize = 1;
const FIRST_NOISE: usize = 2;

crate::ranks::parcel!(Hyper { 0 });

impl Hyper {
    pub fn new(shape: Shape, prior: f64, noise: &[f64]) -> Self {
        Self([&[shape.range.into(), prior], noise].concat())
    }

    /// The length of the vector, for some groups of measurements.
    pub fn length(groups: usize) -> usize {
        FIRST_NOISE + groups
    }

    /// The inverse of [`Hyper::values`], unless they are too few or off the grid.
    pub fn from_values(values: &[f64]) -> Option<Self> {
        (values.len() >= FIRST_NOISE && values[RANGE].abs() <= RANGE_STEPS.into())
            .then(|| Self(values.to_vec()))
    }

    pub fn values(&self) -> &[f64] {
        &self.0
    }

    pub fn shape(&self) -> Shape {
        Shape { range: self.0[RANGE] as i32 }
    }

    pub fn prior(&self) -> f64 {
        self.0[PRIOR]
    }

    pub fn noise(&self) -> &[f64] {
        &self.0[FIRST_NOISE..]
    }

    fn index(precision: Precision) -> usize {
        match precision {
            Precision::Prior => PRIOR,
            Precision::Noise(group) => FIRST_NOISE + group,
        }
    }

    pub fn logarithm(&self, precision: Precision) -> f64 {
        self.0[Self::index(precision)].ln()
    }

    /// Adds to the logarithm of a precision.
    pub fn shift(&mut self, precision: Precision, change: f64) {
        self.0[Self::index(precision)] *= change.exp();
    }
}
