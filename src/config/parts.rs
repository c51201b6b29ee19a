//! The parts of a validated config.

use std::path::PathBuf;

use crate::flow::{Control, Elements};
use crate::formula::Formula;
use crate::mesh::generate::Shell;
use crate::prior;

/// The statistical model that a config stands for. A stored result keeps the one that it was made with.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Edition {
    /// Of release 0.1.0: no range or constant is learned, and no domain counts as thin.
    First = 1,
    /// Of the second release: velocities take the mixed elements, nothing allows for the mesh's error, and synthetic data come
    /// from the fitted mesh.
    Second = 2,
    Current = 3,
}

impl Edition {
    pub const EARLIER: [Self; 2] = [Self::First, Self::Second];

    /// A result's format version is the number of its edition.
    pub fn of_version(version: i64) -> Self {
        Self::EARLIER.into_iter().find(|&edition| edition as i64 == version).unwrap_or(Self::Current)
    }
}

/// A value with its key and the place where it was written, for errors that only show later.
#[derive(Clone, Debug)]
pub struct Located<T> {
    pub value: T,
    pub name: String,
}

#[derive(Clone, Debug)]
pub enum MeshSource {
    Shell(Shell),
    Box { min: Vec<f64>, max: Vec<f64>, cells: Vec<usize> },
    Gmsh(Located<PathBuf>),
    Raster(Located<PathBuf>),
    WellField(WellFieldConfig),
}

#[derive(Clone, Debug)]
pub struct WellFieldConfig {
    pub radius: Located<Option<f64>>,
    pub spacing: Located<Option<f64>>,
    pub thickness: Option<f64>,
    pub top: Option<f64>,
    pub rivers: Vec<(String, Vec<[f64; 2]>)>,
}

/// What a coefficient of the flow is, which says how it is learned and looked up.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Pressure,
    Source,
    Flux,
    Storage,
    Conductance,
    Anisotropy,
}

#[derive(Clone, Debug)]
pub enum Given {
    Formula(Formula),
    Table { file: PathBuf, column: Option<String> },
    Learned { guess: f64, sigma: Option<f64> },
}

#[derive(Clone, Debug)]
pub struct CoefficientConfig {
    /// Its dotted path, and that with the place where it was written.
    pub key: String,
    pub name: String,
    pub role: Role,
    pub given: Given,
}

impl CoefficientConfig {
    pub fn is_learned(&self) -> bool {
        matches!(self.given, Given::Learned { .. })
    }
}

/// What all experiments share.
#[derive(Clone, Debug)]
pub struct MediumConfig {
    /// `None` until the measurements have decided. A stored result without it has mixed elements.
    pub elements: Option<Elements>,
    pub storage: Option<CoefficientConfig>,
    pub anisotropy: Vec<CoefficientConfig>,
    /// The conductance and the pressure.
    pub leakage: Option<[CoefficientConfig; 2]>,
    pub mean_pressure: Option<CoefficientConfig>,
}

#[derive(Clone, Debug)]
pub enum FieldSource {
    Formula(Located<Formula>),
    File(Located<PathBuf>),
}

#[derive(Clone, Debug)]
pub struct BoundaryConfig {
    pub boundary: String,
    pub is_pressure: bool,
    pub value: CoefficientConfig,
    pub conductance: Option<CoefficientConfig>,
}

#[derive(Clone, Debug)]
pub struct WellConfig {
    /// Empty if it has none.
    pub name: String,
    pub position: Located<Vec<f64>>,
    pub control: Control,
    pub radius: Option<f64>,
    /// From below.
    pub screen: Option<[f64; 2]>,
}

/// One experiment, with what it inherits from `[flow]`.
#[derive(Clone, Debug)]
pub struct ExperimentConfig {
    /// Empty if the config names no experiments.
    pub name: String,
    pub source: CoefficientConfig,
    pub boundaries: Vec<BoundaryConfig>,
    pub wells: Vec<WellConfig>,
}

#[derive(Clone, Debug)]
pub enum Points {
    List(Vec<Vec<f64>>),
    File(Located<PathBuf>),
    Random(usize),
    Grid(Vec<f64>),
    Shell { refinement: usize, inner_radius: f64, outer_radius: f64, shift: f64 },
}

#[derive(Clone, Debug)]
pub enum DataSource {
    File(Located<PathBuf>),
    Synthetic {
        points: Located<Points>,
        quantities: Vec<String>,
        snr: f64,
        /// How often the mesh is refined for them; `None` until its size has decided.
        refinement: Option<usize>,
    },
}

#[derive(Clone, Debug)]
pub struct PriorConfig {
    pub mean: Option<FieldSource>,
    /// Located at its range.
    pub recipe: Located<prior::Recipe>,
    pub hold_level: Option<bool>,
    /// The standard deviation of each zone's offset.
    pub zones: Option<Located<f64>>,
    /// The same of each pumped well's skin factor.
    pub skin: Option<f64>,
}
