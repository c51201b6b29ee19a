//! A problem as the methods see it, and its solution by the configured one.

use std::sync::Arc;

use super::Problem;
use crate::config::Edition;
use crate::fem::Space;
use crate::flow::{Flow, pressure};
use crate::inference::target::adaptation::Adapted;
use crate::inference::{self, Coarser, Estimate, Fit, Journal, Method, Options, Target};
use crate::io::observations::Quantity;
use crate::linalg::parallel;
use crate::model::{GaussianNoise, MeshError};
use crate::problem::Result;
use crate::problem::domain::Domain;
use crate::problem::domain::coarser::{Coarse, interpolate};
use crate::problem::flow::Physics;
use crate::problem::flow::mesh_error::{Measured, TwoMeshes};
use crate::problem::flow::second_mesh::Other;

/// A problem on a coarser mesh, and the next finer mesh, which may be its refinement.
struct Coarsened<'m> {
    problem: Problem<'m>,
    finer: Arc<Space>,
    is_parent: bool,
}

impl Coarser for Coarsened<'_> {
    fn target(&self) -> Target<'_> {
        self.problem.target()
    }

    fn prolong(&self, unknowns: &[f64]) -> Vec<f64> {
        let mesh = &self.problem.space.mesh;
        let finer = &self.finer.mesh;
        let field =
            if self.is_parent { finer.prolong(mesh, unknowns) } else { interpolate(mesh, unknowns, finer) };
        [&field, &unknowns[mesh.nodes.len()..]].concat()
    }
}

impl Problem<'_> {
    /// Whether the fit allows for the mesh's error. The paper's method does not, and nor did the first two editions.
    pub(super) fn allows_for_mesh(&self) -> bool {
        let config = &self.config;
        config.edition == Edition::Current
            && config.model.is_none()
            && !matches!(config.inference.method, Method::Svi(_))
    }

    /// Whether the flow is to be compared with that on a second mesh.
    pub(super) fn checks_mesh(&self) -> bool {
        self.allows_for_mesh() && !self.config.is_transient()
    }

    /// Whether the error that this shows counts as noise. Heads alone are an order more accurate, and gain nothing by it.
    pub fn weighs_mesh_error(&self) -> bool {
        self.checks_mesh() && self.observations.has(Quantity::is_velocity)
    }

    /// Takes on what a fit has learned of it.
    pub fn adopt(&mut self, estimate: &Estimate) {
        self.data = estimate.weighted(&self.data);
        self.adapted = Adapted::new(&self.priors, &estimate.adaptation);
    }

    /// The target as the fit that it has adopted has left it.
    pub fn fitted_target(&self) -> Target<'_> {
        self.adapted.target(&self.target())
    }

    pub fn target(&self) -> Target<'_> {
        Target {
            is_robust: self.config.is_robust,
            keeps_blind: self.allows_for_mesh()
                && self.observations.has(Quantity::is_velocity)
                && !self.is_uniform(),
            blind: None,
            mesh_error: None,
            level: self.level.rule,
            hessian_solver: self.config.inference.hessian_solver,
            model: &*self.model,
            solver: self.model.solver(),
            first_scalars: &self.first_scalars,
            likelihood: &GaussianNoise,
            priors: &self.priors,
            data: &self.data,
            truth: self.truth.as_deref(),
            seed: self.config.seed,
            options: &Options::DEFAULT,
            spare_bytes: self.spare_bytes,
        }
    }

    /// The same problem on a coarser mesh.
    fn coarsened(&self, coarse: Coarse) -> Result<Self> {
        let restrict = |field: &[f64]| coarse.restrict(&self.space.mesh, field);
        let mean = restrict(self.prior().mean());
        let truth = self.truth.as_deref().map(restrict);
        let domain =
            Domain { truth, ..Domain::given(self.config.clone(), Arc::new(Space::new(coarse.mesh))) };
        let coarse = Self::assemble(
            domain,
            self.observations.clone(),
            self.rows.fitted.clone(),
            mean,
            self.level.is_identified,
        )?;
        Ok(Self { first_scalars: self.first_scalars.clone(), ..coarse })
    }

    /// Runs the configured method, which may begin on some coarser meshes.
    fn run(&self, meshes: Vec<Coarse>, journal: &mut Journal) -> Result<Fit> {
        let settings = &self.config.inference;
        let own = Measured { setting: self.setting(), model: &*self.model, observations: &self.observations };
        let other = Other::than(&self.space, meshes.last()).filter(|_| self.checks_mesh());
        let two_meshes = other.map(|other| TwoMeshes::new(own, other, self.weighs_mesh_error()));
        let mut levels: Vec<Coarsened> = Vec::new();
        for coarse in meshes.into_iter().rev().filter(|_| settings.uses_newton()) {
            let finer = levels.last().map_or(self, |level| &level.problem);
            let is_parent = coarse.is_parent;
            match finer.coarsened(coarse) {
                Ok(problem) => levels.push(Coarsened { problem, finer: finer.space.clone(), is_parent }),
                // The user has not asked for that mesh, and it may be too coarse for a well or a boundary.
                Err(_) if !is_parent => break,
                Err(error) => return Err(error),
            }
        }
        let coarser = levels.into_iter().rev().map(|level| Box::new(level) as Box<dyn Coarser + '_>);
        let mesh_error = two_meshes.as_ref().map(|estimator| estimator as &dyn MeshError);
        Ok(inference::infer(&Target { mesh_error, ..self.target() }, coarser.collect(), settings, journal)?)
    }

    /// Runs the configured method, and adopts its fit.
    pub fn infer(&mut self, journal: &mut Journal) -> Result<Fit> {
        let meshes = std::mem::take(&mut self.coarser);
        let has_time = !meshes.is_empty() && self.config.inference.uses_newton();
        let to_order =
            Some(&*self.space).filter(|_| has_time && matches!(self.model, Physics::Flow(Flow::Pressure(_))));
        let (_, fit) =
            parallel::beside(|| to_order.map(pressure::order_vertices), || self.run(meshes, journal));
        self.model.release();
        let mut fit = fit?;
        for (std, unresolved) in fit.statistics.std.iter_mut().zip(self.unresolved_variances(&fit.estimate)) {
            *std = std.hypot(unresolved.sqrt());
        }
        self.adopt(&fit.estimate);
        Ok(fit)
    }
}
