//! What the user wrote, validated.

mod keys;
mod layers;
mod reader;
pub mod schema;
mod sections;
mod values;

use std::cell::RefCell;
use std::path::{Path, PathBuf};

use crate::formula::Formula;
use crate::mesh::generate::Shell;
use crate::{inference, prior};
use layers::Layers;
use reader::{Reader, Resolved};

/// A mistake in a config, with its place and remedy.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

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
    pub value: Located<Formula>,
}

#[derive(Clone, Debug)]
pub struct WellConfig {
    pub position: Located<Vec<f64>>,
    pub rate: f64,
}

/// One experiment, with what it inherits from `[flow]`.
#[derive(Clone, Debug)]
pub struct ExperimentConfig {
    /// Empty if the config names no experiments.
    pub name: String,
    pub source: Located<Formula>,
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
    Synthetic { points: Located<Points>, quantities: Vec<String>, snr: f64 },
}

#[derive(Clone, Debug)]
pub struct PriorConfig {
    pub kind: prior::Kind,
    pub mean: Option<FieldSource>,
    pub correlation: Located<prior::Correlation>,
    pub robin: bool,
    pub sigma: Option<f64>,
    pub precision: Option<f64>,
}

#[derive(Clone, Debug)]
pub struct Config {
    pub path: PathBuf,
    pub seed: u64,
    pub mesh: MeshSource,
    pub refinement: Located<usize>,
    pub experiments: Vec<ExperimentConfig>,
    pub truth: Option<FieldSource>,
    pub data: Option<DataSource>,
    pub holdout: Located<f64>,
    pub prior: PriorConfig,
    pub noise_precision: Option<f64>,
    pub inference: inference::Settings,
    pub solver_tolerance: Option<f64>,
    pub directory: Option<PathBuf>,
    pub checkpoint_seconds: f64,
    /// The `--set` options, as given.
    pub overrides: Vec<String>,
    /// Keys that were written and have no effect.
    pub warnings: Vec<String>,
    resolved: Resolved,
}

impl Config {
    pub fn load(path: &Path, overrides: &[String]) -> Result<Self, ConfigError> {
        let mut layers = Layers::default();
        layers.add_file(path, &mut Vec::new())?;
        overrides.iter().try_for_each(|assignment| layers.add_override(assignment))?;
        Ok(Self { overrides: overrides.to_vec(), ..Self::interpret(&layers, path)? })
    }

    /// A resolved config from its text; `path` stands for it in messages.
    pub fn parse(text: &str, path: &Path) -> Result<Self, ConfigError> {
        let mut layers = Layers::default();
        layers.add_text(text, path, Path::new(""), &mut Vec::new())?;
        Self::interpret(&layers, path)
    }

    fn interpret(layers: &Layers, path: &Path) -> Result<Self, ConfigError> {
        let (resolved, file) = (RefCell::default(), path.display().to_string());
        let mut config =
            sections::read(&Reader { layers, resolved: &resolved, file: &file, table: Vec::new() }, path)?;
        config.resolved = resolved.into_inner();
        // A key that a later layer's choice of mesh or method has left behind is no mistake.
        for (key, (_, origin)) in layers.entries.iter().filter(|entry| !config.resolved.contains_key(entry.0))
        {
            let choice = vec![key[0].clone(), if key[0] == "mesh" { "kind" } else { "method" }.to_owned()];
            if layers.entries.get(&choice).is_none_or(|entry| entry.1.layer <= origin.layer) {
                let chosen = config.resolved.get(&choice).map(ToString::to_string).unwrap_or_default();
                let error = origin.error(format!(
                    "`{}` has no effect with `{} = {chosen}`; remove it, or change that",
                    key.join("."),
                    choice.join(".")
                ));
                if key[0] == "mesh" { return Err(error) } else { config.warnings.push(error.0) }
            }
        }
        Ok(config)
    }

    /// The file's name without its extension.
    pub fn name(&self) -> String {
        self.path.file_stem().unwrap_or_default().to_string_lossy().into_owned()
    }

    /// Every key in effect, defaults included, with its value as TOML.
    pub fn settings(&self) -> impl Iterator<Item = (String, String)> + '_ {
        self.resolved.iter().map(|(path, value)| (path.join("."), value.to_string()))
    }

    /// One TOML document that says all that the layers and the defaults did.
    pub fn resolved_text(&self) -> String {
        let mut root = toml::Table::new();
        for (path, value) in &self.resolved {
            let Some((last, tables)) = path.split_last() else { continue };
            let table = tables.iter().try_fold(&mut root, |table, name| {
                table.entry(name).or_insert(toml::Table::new().into()).as_table_mut()
            });
            table.map(|table| table.insert(last.clone(), value.clone()));
        }
        root.to_string()
    }
}
