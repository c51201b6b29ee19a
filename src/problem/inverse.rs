//! An inverse problem on one mesh, and its solution by the configured method.

use std::sync::Arc;

use super::domain::{self, Domain};
use super::placement::{self, Placement};
use super::{Notes, Result, data, memory};
use crate::config::Config;
use crate::fem::Space;
use crate::flow::mixed::Darcy;
use crate::inference::{self, Coarser, Fit, Journal, Target, level};
use crate::io::observations::Observations;
use crate::mesh::Mesh;
use crate::model::{Data, Gaussian, GaussianNoise, Solver, Solves};
use crate::prior::FieldPrior;

/// An inverse problem on one mesh.
pub struct Problem {
    pub config: Config,
    pub space: Arc<Space>,
    pub observations: Observations,
    pub truth: Option<Vec<f64>>,
    pub model: Darcy,
    pub prior: FieldPrior,
    pub data: Data,
    pub level_identified: bool,
    /// The meshes that this one was refined from, the finest last.
    coarser: Vec<Mesh>,
    /// The solves that setting up took.
    pub setup_solves: Solves,
}

impl Problem {
    /// Builds and validates everything that a run needs.
    pub fn new(config: Config, notes: Notes) -> Result<Self> {
        let domain = Domain::new(config, memory::Task::Inference)?;
        let config = &domain.config;
        let space = &domain.space;
        placement::experiments(config, space, Placement::Strict(notes))?;
        let given_mean = config.prior.mean.as_ref().map(|source| domain.field(source)).transpose()?;
        let observations = data::load(&domain, notes)?;
        let data = data::grouped(config, &observations, data::choose_fitted(config, &observations)?);
        memory::check_jacobian(config, space, data.fitted_rows().count())?;
        let model = placement::model(config, space, &observations, Placement::Strict(notes))?;
        let mut mean = given_mean.clone().unwrap_or_else(|| vec![0.0; space.node_count()]);
        let level_identified = level::is_identified(&model, &data, &mean)?;
        if level_identified && given_mean.is_none() {
            mean.fill(level::best_constant(&model, &data, space.node_count())?);
            notes(format!(
                "there is no prior.mean; using {:.3} (k = {:.3e}), the constant that fits the data best",
                mean[0],
                mean[0].exp()
            ));
        }
        let setup_solves = model.take_solves();
        model.recall(&[]);
        let prior = domain.prior(mean)?;
        Ok(Self { setup_solves, ..Self::of(domain, observations, model, prior, data, level_identified) })
    }

    fn of(
        domain: Domain,
        observations: Observations,
        model: Darcy,
        prior: FieldPrior,
        data: Data,
        level_identified: bool,
    ) -> Self {
        let Domain { config, space, truth, coarser } = domain;
        let setup_solves = Solves::default();
        Self {
            config,
            space,
            observations,
            truth,
            model,
            prior,
            data,
            level_identified,
            coarser,
            setup_solves,
        }
    }

    /// A problem whose parts were validated before: a stored one, or this one on another mesh.
    pub fn assemble(
        domain: Domain,
        observations: Observations,
        fitted: Vec<bool>,
        mean: Vec<f64>,
        level_identified: bool,
    ) -> Result<Self> {
        let model = placement::model(&domain.config, &domain.space, &observations, Placement::Nearest)?;
        let prior = domain.prior(mean)?;
        let data = data::grouped(&domain.config, &observations, fitted);
        Ok(Self::of(domain, observations, model, prior, data, level_identified))
    }

    /// Whether the field's level is held at the prior mean's. The paper's algorithm leaves it free.
    pub fn holds_level(&self) -> bool {
        !self.level_identified && self.config.inference.uses_newton()
    }

    /// What to tell the user if the data cannot determine the level.
    pub fn level_warning(&self) -> Option<String> {
        let consequence = match self.holds_level() {
            true => "It is held at the prior mean, and the standard deviations are conditional on that",
            false => "It follows the prior mean, and the standard deviations do not show its uncertainty",
        };
        (!self.level_identified).then(|| {
            format!(
                "the data do not identify the level of log k: multiplying k by a constant leaves them unchanged. {consequence}. \
                 One measurement of log_k, or of pressure where a source drives the flow, would settle it"
            )
        })
    }

    pub fn target(&self) -> Target<'_> {
        Target {
            fixed_prior_precision: domain::fixed_precision(&self.config, &self.prior),
            hold_level: self.holds_level(),
            model: &self.model,
            solver: &self.model,
            likelihood: &GaussianNoise,
            prior: &self.prior,
            data: &self.data,
            truth: self.truth.as_deref(),
            seed: self.config.seed,
        }
    }

    /// The same problem on the mesh that this one is the refinement of.
    fn coarsened(&self, mesh: Mesh) -> Result<Self> {
        let restrict = |field: &[f64]| self.space.mesh.restrict(&mesh, field);
        let mean = restrict(self.prior.mean());
        let truth = self.truth.as_deref().map(restrict);
        let domain = Domain {
            config: self.config.clone(),
            space: Arc::new(Space::new(mesh)),
            truth,
            coarser: Vec::new(),
        };
        Self::assemble(
            domain,
            self.observations.clone(),
            self.data.fitted.clone(),
            mean,
            self.level_identified,
        )
    }

    /// Runs the configured method.
    pub fn infer(&mut self, journal: &mut Journal) -> Result<Fit> {
        let settings = self.config.inference.clone();
        let meshes = std::mem::take(&mut self.coarser);
        let mut levels: Vec<(Self, Arc<Space>)> = Vec::new();
        for mesh in meshes.into_iter().rev().filter(|_| settings.uses_newton()) {
            let finer = levels.last().map_or(&*self, |level| &level.0);
            levels.push((finer.coarsened(mesh)?, finer.space.clone()));
        }
        let coarser = levels.iter().rev().map(|(problem, finer)| {
            let space = problem.space.clone();
            Coarser {
                target: problem.target(),
                prolong: Box::new(move |field| finer.mesh.prolong(&space.mesh, field)),
            }
        });
        let fit = inference::infer(&self.target(), coarser.collect(), &settings, journal);
        self.model.release();
        Ok(fit?)
    }
}
