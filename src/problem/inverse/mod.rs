//! An inverse problem on one mesh: its parts, built and checked against each other.

mod run;
mod unresolved;

use std::sync::Arc;

use crate::config::{Config, Edition};
use crate::external::Service;
use crate::fem::Space;
use crate::flow::Flow;
use crate::inference::Fit;
use crate::inference::target::adaptation::Adapted;
use crate::io::observations::{Measurement, Observations, Quantity};
use crate::io::table;
use crate::linalg::dot;
use crate::problem::domain::Domain;
use crate::problem::domain::coarser::Coarse;
use crate::problem::flow::Physics;
use crate::problem::flow::placement::Placement;
use crate::problem::flow::setting::Setting;
use crate::problem::flow::{coefficients, elements};
use crate::problem::memory;
use crate::problem::observations;
use crate::problem::observations::mistakes::Mistakes;
use crate::problem::observations::rows::{self, Rows};
use crate::problem::observations::signal::signal;
use crate::problem::prior::level::LevelChoice;
use crate::problem::prior::scan::Levels;
use crate::problem::prior::start;
use crate::problem::{Error, Notes, Result};

use crate::model::{Data, Level, Model, Prior, Shape, Solves, Stateless, Unknowns};
use crate::prior::Priors;

/// Cores vary on scales that no mesh resolves, so their noise may well be all of their spread.
const LOG_K_ALLOWANCE: f64 = 1.5;
/// With fewer velocities than this, the adaptive prior is no more accurate than the stationary one, and its intervals are too narrow.
const VELOCITIES_FOR_EDGES: usize = 400;

/// An inverse problem on one mesh.
pub struct Problem<'m> {
    pub config: Config,
    pub space: Arc<Space>,
    pub observations: Observations,
    pub truth: Option<Vec<f64>>,
    pub unknowns: Arc<Unknowns>,
    /// It predicts every row of the data.
    pub model: Physics<'m>,
    pub priors: Priors,
    pub rows: Rows,
    pub data: Data,
    pub level: LevelChoice,
    pub mistakes: Mistakes,
    /// The finest last.
    coarser: Vec<Coarse>,
    /// The solves that setting up took.
    pub setup_solves: Solves,
    /// The scalars from which a fit starts.
    first_scalars: Vec<f64>,
    spare_bytes: f64,
    adapted: Adapted,
}

fn shows_edges(table: &Observations) -> bool {
    table.measurements.iter().filter(|measurement| measurement.quantity.is_velocity()).count()
        >= VELOCITIES_FOR_EDGES
}

impl<'m> Problem<'m> {
    /// Builds and validates everything that a run needs.
    pub fn new(config: Config, notes: Notes) -> Result<Self> {
        let mut domain = Domain::new(config, memory::Task::Inference)?;
        let observations = observations::load(&mut domain, notes)?;
        if shows_edges(&observations) && domain.config.model.is_none() {
            domain.config.suggest_dense_prior();
        }
        Self::prepare(domain, observations, None, notes)
    }

    /// The same for a model of the library's user, whose config has a [`Service`] without servers.
    pub fn of_own(
        domain: Domain,
        observations: Observations,
        model: &'m dyn Model,
        notes: Notes,
    ) -> Result<Self> {
        Self::prepare(domain, observations, Some(model), notes)
    }

    fn prepare(
        domain: Domain,
        observations: Observations,
        own: Option<&'m dyn Model>,
        notes: Notes,
    ) -> Result<Self> {
        let given_mean = domain.config.prior.mean.as_ref().map(|source| domain.field(source)).transpose()?;
        let mean = given_mean.unwrap_or_else(|| vec![0.0; domain.space.node_count()]);
        let mut problem = Self::build(domain, observations, None, mean, true, Placement::Strict(notes))?;
        if let Some(model) = own {
            problem.model = Physics::Own(model, Stateless::default());
        }
        memory::check_jacobian(&problem.config, &problem.space, &problem.target())?;
        problem.model.greet(&problem.config, notes)?;
        problem.find_start(notes)?;
        problem.setup_solves = problem.model.solver().solves().take();
        problem.model.solver().recall(&[]);
        Ok(problem)
    }

    /// Without `fitted`, it holds out what the config says.
    fn build(
        domain: Domain,
        observations: Observations,
        fitted: Option<Vec<bool>>,
        mean: Vec<f64>,
        level_identified: bool,
        mut placement: Placement,
    ) -> Result<Self> {
        let priors = domain.priors(mean)?;
        let Domain { config, space, truth, coarser, slit } = domain;
        let unknowns = coefficients::unknowns(&config, &space.mesh, &observations)?;
        let setting = Setting { config: &config, space: &space, unknowns: &unknowns };
        let mut sensors = Vec::new();
        if config.model.is_none() {
            setting.describe(placement.again())?;
            sensors = setting.sensors(&observations, placement)?;
        }
        let kinds = rows::kinds(
            &observations,
            &crate::problem::flow::bores::pumped_bores(&config, &space.mesh, &observations)?,
        );
        let fitted =
            fitted.map_or_else(|| observations::choose_fitted(&config, &observations, &kinds), Ok)?;
        let rows = Rows::new(&config, &observations, kinds, fitted);
        let mut mistakes = Mistakes::of(&config, &observations, &rows.condensed.spikes);
        mistakes.doubts.extend(slit);
        Ok(Self {
            model: match &config.model {
                Some(service) => Physics::external(&service.value, &config, unknowns.nodes, &observations),
                None => Physics::Flow(setting.model_with(&sensors, rows.sums().as_ref())?),
            },
            priors: priors.beside(unknowns.clone()),
            data: rows.data(&config, &observations),
            level: LevelChoice::new(&config, level_identified),
            adapted: Adapted::default(),
            setup_solves: Solves::default(),
            spare_bytes: memory::spare(&config, &space),
            first_scalars: vec![0.0; unknowns.scalars.len()],
            config,
            space,
            observations,
            truth,
            unknowns,
            rows,
            mistakes,
            coarser,
        })
    }

    /// Finds whether the data identify the level, where it lies if the config does not say, and a storage to go with it.
    fn find_start(&mut self, notes: Notes) -> Result<()> {
        let levels = Levels {
            model: &*self.model,
            data: &self.data,
            nodes: self.unknowns.nodes,
            scalars: &self.first_scalars,
        };
        // Nothing is known of the fields that another's solver can take, so it sees none far from the prior mean.
        if self.config.model.is_some() {
            self.level = LevelChoice::new(&self.config, levels.is_identified_nearby(self.prior().mean())?);
            if self.config.prior.mean.is_none() {
                notes("there is no prior.mean; the field starts at 0".into());
            }
            return Ok(());
        }
        let is_identified = self.config.is_transient() || levels.is_identified(self.prior().mean())?;
        self.level = LevelChoice::new(&self.config, is_identified);
        let is_learned = self.level.rule == Level::Learned;
        let rough = start::rough_level(&self.config, &self.space.mesh, &self.observations);
        let matched = match rough.filter(|_| self.unknowns.index_of(start::STORAGE).is_some()) {
            Some(rough) => start::match_curves(&levels, &self.rows, &self.observations, rough)?,
            None => None,
        };
        if is_identified && self.config.prior.mean.is_none() {
            let best = match (matched, rough) {
                (Some((level, _)), _) => level,
                (None, Some(rough)) => levels.best_constant_near(rough)?,
                (None, None) => levels.best_constant()?,
            };
            let bound = if is_learned && rough.is_none() { levels.bound(best)? } else { None };
            let constant = bound.unwrap_or(best);
            let verb = if is_learned || self.is_uniform() { "learning it, about" } else { "using" };
            let reason = if bound.is_none() {
                "the constant that fits the data best"
            } else {
                "where the data bound it on one side only"
            };
            notes(format!(
                "there is no prior.mean; {verb} {constant:.3} (k = {:.3e}), {reason}",
                constant.exp()
            ));
            let recipe = self.config.prior.recipe.value.clone();
            self.priors = Priors::new(self.space.clone(), recipe, vec![constant; self.unknowns.nodes])
                .beside(self.unknowns.clone());
        }
        if let Some((level, factor)) = matched {
            self.first_scalars = start::scalars(&self.unknowns, factor + self.prior_level() - level);
        }
        Ok(())
    }

    /// A problem whose parts were validated before: a stored one, or this one on another mesh.
    pub fn assemble(
        domain: Domain,
        observations: Observations,
        fitted: Vec<bool>,
        mean: Vec<f64>,
        level_identified: bool,
    ) -> Result<Self> {
        Self::build(domain, observations, Some(fitted), mean, level_identified, Placement::Nearest)
    }

    /// Has other servers stand in for those of the config.
    pub fn redirect(&mut self, urls: &[String]) -> Result<()> {
        let Some(given) = &self.config.model else {
            return Err(Error::Input("--url: this result has no [model]; leave it out".into()));
        };
        let service = Service { urls: urls.to_vec(), ..given.value.clone() };
        self.model = Physics::external(&service, &self.config, self.unknowns.nodes, &self.observations);
        Ok(())
    }

    /// The config as an earlier release settled it for these measurements, if it did.
    pub fn config_in(&self, edition: Edition) -> Option<Config> {
        let mut config = self.config.in_edition(edition)?;
        if config.model.is_none() {
            let measured: Vec<_> = self.observations.measurements.iter().map(|m| m.quantity).collect();
            elements::choose(&mut config, &measured).ok()?;
        }
        Some(config)
    }

    pub fn setting(&self) -> Setting<'_> {
        Setting { config: &self.config, space: &self.space, unknowns: &self.unknowns }
    }

    /// The model of the same rows under another config.
    pub fn model_under(&self, config: &Config) -> Result<Flow> {
        let setting = Setting { config, ..self.setting() };
        setting
            .model_with(&setting.sensors(&self.observations, Placement::Nearest)?, self.rows.sums().as_ref())
    }

    /// The field's prior of the default shape: the only one unless the range is learned, and as good as any for its mean and its mesh.
    pub fn prior(&self) -> &dyn Prior {
        &**self.priors.at(Shape::default())
    }

    /// Whether the prior is one of a uniform k.
    pub fn is_uniform(&self) -> bool {
        self.config.prior.recipe.value.kind == crate::prior::Kind::Constant
    }

    pub fn volume_average(&self, field: &[f64]) -> f64 {
        let volumes = self.prior().volumes();
        dot(volumes, field) / volumes.iter().sum::<f64>()
    }

    pub fn prior_level(&self) -> f64 {
        self.volume_average(self.prior().mean())
    }

    /// Each node's share of the volume that is of interest: in a well-field, of the site.
    pub fn volume_shares(&self) -> Vec<f64> {
        let mesh = &self.space.mesh;
        let volumes = self
            .prior()
            .volumes()
            .iter()
            .zip(&mesh.nodes)
            .map(|(volume, &node)| volume * f64::from(mesh.is_in_focus(node)));
        let total: f64 = volumes.clone().sum();
        volumes.map(|volume| volume / total).collect()
    }

    /// The measurement that a row of the data is, or the first of those in it.
    pub fn measurement(&self, row: usize) -> &Measurement {
        &self.observations.measurements[self.rows.measurement(row)]
    }

    /// The variance of each measurement's error under a fit.
    pub fn noise_variances(&self, fit: &Fit) -> Vec<f64> {
        self.rows.variances(
            &self.config,
            &self.observations,
            &self.data,
            fit.estimate.hyper.noise(),
            &fit.statistics.predictions,
        )
    }

    /// The user's word for a group's measurements.
    pub fn group_name(&self, group: usize) -> String {
        let name = &self.data.groups[group].name;
        let header = self.observations.header(Quantity::Pressure).map(table::normalise);
        let word = if header.as_deref() == Some("head") { "head" } else { "pressure" };
        name.replace("pressure", word).replace('_', " ")
    }

    /// The size of the signal in some of a group's measurements. That of log k is at least one.
    pub fn own_spread(&self, group: usize, rows: &[usize]) -> f64 {
        let values: Vec<f64> = rows.iter().map(|&row| self.data.values[row]).collect();
        match self.measurement(rows[0]).quantity {
            _ if self.rows.sum(rows[0]).is_some() => self.data.groups[group].scale,
            Quantity::LogK => {
                signal(Quantity::Pressure, &values).max(self.data.groups[group].scale) * LOG_K_ALLOWANCE
            }
            quantity => signal(quantity, &values),
        }
    }

    /// The rows that are left out as spikes, or discounted.
    pub fn outliers(&self) -> impl Iterator<Item = usize> {
        let discounted = self.data.fitted_rows().filter(|&row| self.data.is_outlier(row));
        self.rows.condensed.spikes.iter().copied().chain(discounted)
    }

    /// What is wrong with the input, as far as that shows without a fit.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.mistakes.warnings.clone().into_iter().chain(self.level.warning())
    }

    /// For each measurement, whether it counts for nothing because it repeats another.
    pub fn repeats(&self) -> Vec<bool> {
        observations::repeats(&self.config, &self.observations)
    }
}
