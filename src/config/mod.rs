//! What the user wrote, validated.

mod document;
mod flow;
mod keys;
mod layers;
mod model;
mod parts;
mod places;
mod resolve;
pub mod schema;
mod sections;
mod values;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::external::Service;
use crate::flow::Elements;
use crate::inference;
use crate::mesh::lookup::Lookup;
use document::Document;
use layers::Layers;
pub use parts::*;
use places::Places;
use resolve::Resolved;

/// A mistake in a config, with its place and remedy.
#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    File(#[from] crate::io::FileError),
    /// The table of keys and the typed document disagree.
    #[error("bfr has misread its own settings, which is a fault in bfr: {0}")]
    Mismatch(#[from] toml::de::Error),
}

#[derive(Clone, Debug)]
pub struct Config {
    pub path: PathBuf,
    pub seed: u64,
    pub mesh: MeshSource,
    pub refinement: Located<usize>,
    /// If there is one, the flow is blank and unused.
    pub model: Option<Located<Service>>,
    pub medium: MediumConfig,
    pub experiments: Vec<ExperimentConfig>,
    /// The values of the coefficients that name a file, by their keys, once they have been read.
    pub tables: BTreeMap<String, Arc<Lookup>>,
    pub truth: Option<FieldSource>,
    pub data: Option<DataSource>,
    pub holdout: Located<f64>,
    pub prior: PriorConfig,
    pub noise_precision: Option<f64>,
    /// Whether outliers are discounted.
    pub is_robust: bool,
    /// Whether the errors along a well's readings are.
    pub is_correlated: bool,
    pub inference: inference::Settings,
    pub solver_tolerance: Option<f64>,
    pub directory: Option<PathBuf>,
    pub checkpoint_seconds: f64,
    /// The `--set` options, as given.
    pub overrides: Vec<String>,
    /// Keys that were written and have no effect.
    pub warnings: Vec<String>,
    pub edition: Edition,
    layers: Layers,
    resolved: Resolved,
}

impl Config {
    pub fn load(path: &Path, overrides: &[String]) -> Result<Self, ConfigError> {
        let mut layers = Layers::default();
        layers.add_file(path, &mut Vec::new())?;
        overrides.iter().try_for_each(|assignment| layers.add_override(assignment))?;
        Ok(Self { overrides: overrides.to_vec(), ..Self::interpret(layers, path, Edition::Current)? })
    }

    /// The same files and options as an earlier release understood them, if it did.
    pub fn in_edition(&self, edition: Edition) -> Option<Self> {
        let config = Self::interpret(self.layers.clone(), &self.path, edition).ok()?;
        Some(Self { overrides: self.overrides.clone(), ..config })
    }

    /// A resolved config from its text; `path` stands for it in messages.
    pub fn parse(text: &str, path: &Path, edition: Edition) -> Result<Self, ConfigError> {
        let mut layers = Layers::default();
        layers.add_text(text, path, Path::new(""), &mut Vec::new())?;
        Self::interpret(layers, path, edition)
    }

    /// For a model that the library's user brings with its mesh. `text` has the other keys.
    pub fn of_own_model(text: &str, seed: u64) -> Result<Self, ConfigError> {
        const UNUSED_MESH: &str = "mesh = { kind = 'box', cells = [1, 1] }";
        const SOURCE: &str = "the options";
        let config = Self::parse(&format!("{UNUSED_MESH}\n{text}"), Path::new(SOURCE), Edition::Current)?;
        Ok(Self { model: Some(Located { value: Service::default(), name: SOURCE.into() }), seed, ..config })
    }

    fn interpret(layers: Layers, path: &Path, edition: Edition) -> Result<Self, ConfigError> {
        let (resolved, warnings) = Resolved::new(&layers, edition)?;
        let places = Places::new(&layers, path);
        sections::require_parts(&resolved, &places)?;
        let Document {
            seed,
            mesh,
            mut flow,
            model,
            truth,
            observations,
            prior,
            noise,
            inference,
            solver,
            output,
        } = resolved.table().try_into()?;
        let model = model.map(|model| model::service(model, &resolved, &places)).transpose()?;
        let solver_tolerance = sections::solver_tolerance(&solver, &places)?;
        let inference = sections::inference(inference, output.samples, solver_tolerance, &places)?;
        let is_robust = noise.kind == Some(document::NoiseKind::StudentT);
        if is_robust && matches!(inference.method, inference::Method::Svi(_)) {
            return Err(
                places.error("noise.kind", "must be \"gaussian\" for the method \"svi\"; change either")
            );
        }
        let medium = flow::medium(&mut flow, &places.within("flow"))?;
        let config = Self {
            is_robust,
            is_correlated: noise.correlated.unwrap_or(noise.kind != Some(document::NoiseKind::Gaussian)),
            tables: BTreeMap::new(),
            path: path.to_owned(),
            seed,
            refinement: places.locate("mesh.refinement", mesh.refinement()),
            mesh: sections::mesh(mesh, &places.within("mesh"))?,
            experiments: flow::experiments(flow, &medium, &places.within("flow"))?,
            model,
            medium,
            holdout: places.locate("observations.holdout", observations.holdout),
            data: sections::data(observations, truth.is_some(), &places)?,
            truth: truth.map(|truth| sections::truth(truth, &places)),
            prior: sections::prior(prior, &inference.method, edition, &places.within("prior"))?,
            noise_precision: noise.precision.fixed(),
            inference,
            solver_tolerance,
            directory: output.directory,
            checkpoint_seconds: output.checkpoint_seconds,
            overrides: Vec::new(),
            warnings,
            edition,
            resolved,
            layers: layers.clone(),
        };
        config.check_method(&places).map(|()| config)
    }

    /// Variational inference knows the nodal field alone.
    fn check_method(&self, places: &Places) -> Result<(), ConfigError> {
        let learned =
            self.coefficients().find(|coefficient| coefficient.is_learned()).map(|found| found.name.clone());
        let zones = self.prior.zones.as_ref().map(|zones| zones.name.clone());
        let constant = (self.prior.recipe.value.kind == crate::prior::Kind::Constant)
            .then(|| places.locate("prior.kind", ()).name);
        match learned
            .or(zones)
            .or(constant)
            .filter(|_| matches!(self.inference.method, inference::Method::Svi(_)))
        {
            Some(name) => Err(ConfigError::Invalid(format!(
                "{name} needs the method \"laplace\" or \"mcmc\", since \"svi\" learns a field alone"
            ))),
            None => Ok(()),
        }
    }

    /// Every coefficient of the flow. One that experiments share comes once for each.
    pub fn coefficients(&self) -> impl Iterator<Item = &CoefficientConfig> {
        let MediumConfig { storage, anisotropy, leakage, mean_pressure, .. } = &self.medium;
        let of_experiments = self.experiments.iter().flat_map(|experiment| {
            let boundaries = experiment
                .boundaries
                .iter()
                .flat_map(|given| [&given.value].into_iter().chain(&given.conductance));
            boundaries.chain([&experiment.source])
        });
        storage
            .iter()
            .chain(anisotropy)
            .chain(leakage.iter().flatten())
            .chain(mean_pressure)
            .chain(of_experiments)
    }

    /// The wells of all experiments.
    pub fn wells(&self) -> impl Iterator<Item = &WellConfig> + Clone {
        self.experiments.iter().flat_map(|experiment| &experiment.wells)
    }

    pub fn is_transient(&self) -> bool {
        self.medium.storage.is_some()
    }

    pub fn elements(&self) -> Elements {
        self.medium.elements.unwrap_or(Elements::Mixed)
    }

    /// The elements by name, or `external`.
    pub fn solver_name(&self) -> &'static str {
        if self.model.is_some() { "external" } else { self.elements().name() }
    }

    /// Refuses something that a model behind a server cannot do.
    pub fn require_flow(&self, subject: &str) -> Result<(), ConfigError> {
        match self.model {
            Some(_) => Err(ConfigError::Invalid(format!(
                "{}: {subject} needs the built-in flow, and this problem has a [model]; run your own solver on the fields of `bfr sample`",
                self.path.display()
            ))),
            None => Ok(()),
        }
    }

    /// Settles the elements unless the user has. A stored config names them only if they are not the mixed ones.
    pub fn suggest_elements(&mut self, elements: Elements) {
        if self.medium.elements.is_none() && elements == Elements::Pressure && self.edition != Edition::First
        {
            self.medium.elements = Some(elements);
            self.resolved.0.insert(vec!["flow".into(), "elements".into()], elements.name().into());
        }
    }

    /// Settles the prior for many velocities, as far as the user has not. They show edges, and their blind directions have
    /// terms of their own in place of the trend.
    pub fn suggest_dense_prior(&mut self) {
        let recipe = &mut self.prior.recipe.value;
        let is_open = recipe.kind == crate::prior::Kind::Spde && recipe.sigma.or(recipe.precision).is_none();
        if !is_open
            || self.edition != Edition::Current
            || matches!(self.inference.method, inference::Method::Svi(_))
        {
            return;
        }
        let [kind, trend] = ["kind", "trend"].map(|key| vec!["prior".to_owned(), key.to_owned()]);
        if !self.layers.entries.contains_key(&kind) {
            recipe.is_adaptive = true;
            self.resolved.0.insert(kind, "adaptive".into());
        }
        if !self.layers.entries.contains_key(&trend) {
            recipe.trend = false;
            self.resolved.0.insert(trend, false.into());
        }
    }

    /// Settles how often the mesh is refined for synthetic data, unless the user has, and returns that.
    pub fn suggest_data_refinement(&mut self, times: usize) -> usize {
        let Some(DataSource::Synthetic { refinement, .. }) = &mut self.data else { return 0 };
        if refinement.is_none() && self.edition == Edition::Current {
            *refinement = Some(times);
            let path = ["observations", "synthetic", "refinement"].map(String::from).into();
            self.resolved.0.insert(path, (times as i64).into());
        }
        refinement.unwrap_or(0)
    }

    /// The file's name without its extension.
    pub fn name(&self) -> String {
        self.path.file_stem().unwrap_or_default().to_string_lossy().into_owned()
    }

    /// Every key in effect, defaults included, with its value as TOML.
    pub fn settings(&self) -> impl Iterator<Item = (String, String)> + '_ {
        self.resolved.0.iter().map(|(path, value)| (path.join("."), value.to_string()))
    }

    /// One TOML document that says all that the layers and the defaults did.
    pub fn resolved_text(&self) -> String {
        self.resolved.table().to_string()
    }
}
