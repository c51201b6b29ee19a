//! A resolved config as `serde` reads it.
//!
//! The defaults are filled in before, so nothing here has one, and no key may be left over. A name that differs
//! from the table of keys therefore fails every config that uses it, instead of reading as zero.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::Deserialize;

use crate::flow::Elements;
use crate::formula::{Formula, FormulaError};
use crate::inference::HessianSolver;
use crate::inference::svi::{FamilyKind, NaturalGradient, OptimizerKind, Start};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Document {
    pub seed: u64,
    pub mesh: Mesh,
    pub flow: Flow,
    pub model: Option<Model>,
    pub truth: Option<Truth>,
    pub observations: Observations,
    pub prior: Prior,
    pub noise: Noise,
    pub inference: Inference,
    pub solver: Solver,
    pub output: Output,
}

#[derive(Deserialize)]
#[serde(tag = "kind", rename_all = "kebab-case", deny_unknown_fields)]
pub enum Mesh {
    EccentricShell {
        refinement: usize,
        dimension: usize,
        inner_centre: Option<Vec<f64>>,
        inner_radius: f64,
        outer_radius: f64,
    },
    Box {
        refinement: usize,
        dimension: Option<usize>,
        cells: Vec<usize>,
        min: Vec<f64>,
        max: Vec<f64>,
    },
    Gmsh {
        refinement: usize,
        file: PathBuf,
    },
    Raster {
        refinement: usize,
        file: PathBuf,
    },
    WellField {
        refinement: usize,
        radius: Option<f64>,
        spacing: Option<f64>,
        thickness: Option<f64>,
        top: Option<f64>,
        rivers: Option<BTreeMap<String, Vec<[f64; 2]>>>,
    },
}

impl Mesh {
    pub fn refinement(&self) -> usize {
        let (Self::EccentricShell { refinement, .. }
        | Self::Box { refinement, .. }
        | Self::Gmsh { refinement, .. }
        | Self::Raster { refinement, .. }
        | Self::WellField { refinement, .. }) = self;
        *refinement
    }
}

#[derive(Deserialize)]
#[serde(untagged)]
pub enum NumberOrText {
    Number(f64),
    Text(String),
}

impl NumberOrText {
    /// The number, unless it is to be learned.
    pub fn fixed(&self) -> Option<f64> {
        if let Self::Number(number) = self { Some(*number) } else { None }
    }
}

/// A number, or a formula.
#[derive(Deserialize)]
#[serde(try_from = "NumberOrText")]
pub struct Field(pub Formula);

impl TryFrom<NumberOrText> for Field {
    type Error = FormulaError;

    fn try_from(value: NumberOrText) -> Result<Self, FormulaError> {
        match value {
            NumberOrText::Number(number) => Ok(Self(Formula::constant(number))),
            NumberOrText::Text(text) => Formula::parse(&text).map(Self),
        }
    }
}

#[derive(Deserialize)]
#[serde(untagged, deny_unknown_fields)]
pub enum Coefficient {
    Field(Field),
    Table { file: PathBuf, column: Option<String> },
    Guess { learn: f64, sigma: Option<f64> },
}

/// `[flow]`, or one of its experiments.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Flow {
    pub elements: Option<Elements>,
    pub source: Option<Coefficient>,
    pub storage: Option<Coefficient>,
    pub anisotropy: Option<Vec<Coefficient>>,
    pub leakage: Option<Leakage>,
    pub mean_pressure: Option<Coefficient>,
    pub boundary: Option<BTreeMap<String, Condition>>,
    pub wells: Vec<Well>,
    pub experiments: Option<BTreeMap<String, Flow>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Leakage {
    pub conductance: Option<Coefficient>,
    pub pressure: Option<Coefficient>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Condition {
    pub pressure: Option<Coefficient>,
    pub flux: Option<Coefficient>,
    pub conductance: Option<Coefficient>,
}

#[derive(Deserialize)]
pub struct Well {
    pub name: Option<toml::Value>,
    pub position: Vec<f64>,
    pub rate: Option<Rate>,
    pub pressure: Option<f64>,
    pub radius: Option<f64>,
    pub screen: Option<[f64; 2]>,
}

#[derive(Deserialize)]
#[serde(untagged)]
pub enum Rate {
    Constant(f64),
    Steps(Vec<[f64; 2]>),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Model {
    pub urls: Option<Vec<String>>,
    pub name: String,
    pub config: String,
    pub timeout: f64,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Truth {
    LogK(Field),
    File(PathBuf),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Observations {
    pub file: Option<PathBuf>,
    pub synthetic: Option<Synthetic>,
    pub holdout: f64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Synthetic {
    pub points: Points,
    pub quantities: Vec<String>,
    pub snr: f64,
    pub refinement: Option<usize>,
}

#[derive(Deserialize)]
#[serde(untagged, deny_unknown_fields)]
pub enum Points {
    Count(usize),
    File(PathBuf),
    List(Vec<Vec<f64>>),
    Grid { grid: Vec<f64> },
    Shell { shell: ShellPoints },
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ShellPoints {
    pub refinement: usize,
    pub inner_radius: f64,
    pub outer_radius: f64,
    pub shift: f64,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PriorKind {
    Spde,
    Adaptive,
    Laplacian,
    Constant,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Prior {
    pub kind: PriorKind,
    pub mean: Option<Mean>,
    pub range: Option<Lengths>,
    pub kappa2: Option<f64>,
    pub sigma: Option<f64>,
    pub precision: Option<NumberOrText>,
    pub robin: bool,
    pub hold_level: Option<bool>,
    pub trend: Option<bool>,
    pub zones: Option<Zones>,
    pub skin: Option<f64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Zones {
    pub sigma: f64,
}

#[derive(Deserialize)]
#[serde(untagged, deny_unknown_fields)]
pub enum Mean {
    Field(Field),
    File { file: PathBuf },
}

#[derive(Deserialize)]
#[serde(untagged)]
pub enum Lengths {
    Same(NumberOrText),
    ByAxis(Vec<f64>),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Noise {
    pub kind: Option<NoiseKind>,
    pub correlated: Option<bool>,
    pub precision: NumberOrText,
}

#[derive(Deserialize, PartialEq)]
#[serde(rename_all = "kebab-case")]
pub enum NoiseKind {
    StudentT,
    Gaussian,
}

#[derive(Deserialize)]
#[serde(tag = "method", rename_all = "kebab-case", deny_unknown_fields)]
pub enum Inference {
    Laplace { iterations: usize, variance_samples: Option<usize>, hessian: Option<HessianSolver> },
    Svi(Svi),
    Mcmc { iterations: usize, chains: usize, warmup: usize, hessian: Option<HessianSolver> },
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Svi {
    pub iterations: usize,
    pub variance_samples: Option<usize>,
    pub hessian: Option<HessianSolver>,
    pub family: FamilyKind,
    pub bandwidth: usize,
    pub start: Start,
    pub initial_variance: f64,
    pub batch: usize,
    pub optimizer: OptimizerKind,
    pub learning_rate: f64,
    pub decay: Option<f64>,
    pub natural_gradient: NaturalGradient,
    pub tolerance: f64,
    pub stop_early: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Solver {
    pub tolerance: f64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Output {
    pub directory: Option<PathBuf>,
    pub samples: usize,
    pub checkpoint_seconds: f64,
}

#[cfg(test)]
mod tests {
    use crate::config::keys::{KEYS, Key, Kind, Scope};
    use crate::config::{Config, ConfigError};

    /// Values that a key takes: every choice, or one of each form.
    fn examples(kind: Kind) -> Vec<String> {
        let texts: &[&str] = match kind {
            Kind::Choice(choices) => choices,
            Kind::Integer(least, _) => return vec![least.max(2).to_string()],
            Kind::Number | Kind::Positive | Kind::Fraction => &["0.5"],
            Kind::Boolean => &["true"],
            Kind::Path | Kind::Text => &["a.csv"],
            Kind::Json => &["'{}'"],
            Kind::Urls => &["http://localhost:1", "['http://localhost:1']"],
            Kind::Field => &["1", "x + y"],
            Kind::Coefficient => {
                &["1", "x + y", "{ learn = 2, sigma = 1 }", "{ file = 'a.csv', column = 'b' }"]
            }
            Kind::Factors => &["[1, { learn = 2 }]"],
            Kind::Line => &["[[0, 0], [1, 1]]"],
            Kind::Precision => &["learn", "2"],
            Kind::Position | Kind::Counts => &["[2, 2]"],
            Kind::Lengths => &["learn", "1", "[1, 2]"],
            Kind::Wells => &[
                "[{ position = [0, 0], rate = 1, name = 7 }]",
                "[{ position = [0, 0], pressure = 1, radius = 1, screen = [0, 1] }]",
            ],
            Kind::Quantities => &["['p']"],
            Kind::Points => &["3", "a.csv", "[[0, 0]]"],
        };
        texts.iter().map(|&text| text.to_owned()).collect()
    }

    /// The options under which a key has an effect.
    fn context(key: &Key) -> Vec<String> {
        match key.scope {
            _ if key.path.starts_with("flow.leakage") => {
                vec!["flow.leakage={conductance=1,pressure=0}".into()]
            }
            _ if key.path.ends_with("*.conductance") => vec!["flow.boundary.name.pressure=0".into()],
            Scope::Mesh(kinds) => vec![format!("mesh.kind={}", kinds[0])],
            Scope::Method(methods) => vec![format!("inference.method={}", methods[0])],
            Scope::Always | Scope::Unless(_) => Vec::new(),
        }
    }

    #[test]
    fn every_key_and_choice_of_the_table_is_read() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let text = "mesh = { file = 'a.msh', cells = [1, 1] }\ntruth.log_k = 0\nobservations.synthetic.points.shell.refinement = 1";
        std::fs::write(&file, text).unwrap();
        for key in KEYS.iter().filter(|key| key.path != "extends") {
            for value in examples(key.kind) {
                let path = key.path.replace('*', "name");
                let options =
                    [vec!["mesh.kind=box".into()], context(key), vec![format!("{path}={value}")]].concat();
                match Config::load(file.path(), &options) {
                    Ok(config) => assert!(config.settings().any(|(name, _)| name == path), "{options:?}"),
                    // The checks between keys come after the document is read.
                    Err(error) => assert!(
                        matches!(error, ConfigError::Invalid(_)) && key.path.starts_with(['m', 'p', 'o']),
                        "{options:?}: {error}"
                    ),
                }
            }
        }
    }

    #[test]
    fn a_name_that_the_table_lacks_is_an_error() {
        assert!(toml::from_str::<super::Solver>("tolerence = 0.1").is_err());
        assert!(toml::from_str::<super::Solver>("").is_err());
    }
}
