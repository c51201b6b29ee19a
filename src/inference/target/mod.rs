//! The posterior that is to be approximated.

pub mod adaptation;
pub(super) mod conjugate;
pub mod hyperprior;
mod point;
pub(super) mod side_by_side;

pub use point::Point;

use super::options::{ByMesh, Options};
use crate::linalg::{self, Mat, SolveError};
use crate::model::{
    Blind, Data, Density, Hyper, Level, Likelihood, MeshError, Model, Prior, PriorFamily, Projection, Shape,
    Solver, Unknowns,
};

/// Below this many unknowns, a solve costs so little that the methods are generous with them.
const SMALL_MESH: usize = 2_000;
/// From this many on, one solve keeps all threads busy, and several at once would only take more memory.
const LARGE_MESH: usize = 100_000;

/// How to solve with the Hessian. The posterior is the same.
#[derive(Clone, Copy, Debug, PartialEq, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum HessianSolver {
    /// By an estimate of the time.
    Auto,
    Direct,
    Iterative,
}

#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub model: &'a dyn Model,
    pub solver: &'a dyn Solver,
    pub priors: &'a dyn PriorFamily,
    pub data: &'a Data,
    pub likelihood: &'a dyn Likelihood,
    /// Whether outliers are looked for and discounted.
    pub is_robust: bool,
    /// Whether a fit looks for blind directions, and those that it has found.
    pub keeps_blind: bool,
    pub blind: Option<&'a Blind>,
    /// With one, the mesh's error counts as noise.
    pub mesh_error: Option<&'a dyn MeshError>,
    pub level: Level,
    pub hessian_solver: HessianSolver,
    /// The scalars from which a fit starts.
    pub first_scalars: &'a [f64],
    /// For the error in the history. No method looks at it.
    pub truth: Option<&'a [f64]>,
    pub seed: u64,
    pub options: &'a Options,
    /// The memory that is free beyond what the run was estimated to need.
    pub spare_bytes: f64,
}

impl<'a> Target<'a> {
    /// The prior of the default shape: the only one unless the range is learned, and as good as any for its mean and its mesh.
    pub fn prior(&self) -> &'a dyn Prior {
        self.priors.member(Shape::default())
    }

    pub fn unknowns(&self) -> &'a Unknowns {
        self.priors.unknowns()
    }

    pub fn holds_level(&self) -> bool {
        self.level == Level::Held
    }

    /// Whether the blind directions are among the terms of the mean.
    pub(super) fn places_blind(&self) -> bool {
        self.blind.is_some() && self.priors.learns_precision()
    }

    pub(super) fn projection(&self) -> Projection<'a> {
        Projection::new(self.priors, self.level)
    }

    pub fn density(&self, hyper: &Hyper) -> Result<Density<'a>, SolveError> {
        Density::new(self.priors, self.level, hyper)
    }

    pub(super) fn dimension(&self) -> usize {
        self.prior().mean().len()
    }

    /// ε_pm.
    pub(super) fn mean_error(&self, mean: &[f64]) -> f64 {
        self.truth.map_or(f64::NAN, |truth| linalg::relative_distance(&self.unknowns().log_k_of(mean), truth))
    }

    /// The fields less the prior mean.
    pub(super) fn centred(&self, fields: Mat) -> Mat {
        fields.shifted(-1.0, self.prior().mean())
    }

    /// The level unless it is held, and each scalar: the directions that no smoothness constrains.
    pub(super) fn free_directions(&self) -> Mat {
        let unknowns = self.unknowns();
        let level = (!self.holds_level()).then(|| unknowns.with_guesses(&vec![1.0; unknowns.nodes]));
        let mut directions = Mat::from_columns(unknowns.count(), level);
        directions.append(
            Mat::picks(unknowns.count(), &Vec::from_iter(unknowns.first_scalar()..unknowns.count())).view(),
        );
        directions
    }

    pub(super) fn is_small(&self) -> bool {
        self.dimension() < SMALL_MESH
    }

    pub(super) fn is_large(&self) -> bool {
        self.dimension() >= LARGE_MESH
    }

    pub(super) fn by_mesh(&self, numbers: ByMesh) -> usize {
        match (self.is_small(), self.is_large()) {
            (true, _) => numbers.small,
            (_, false) => numbers.middling,
            (_, true) => numbers.large,
        }
    }

    /// The precision of each measurement in the fit, given each group's.
    pub fn row_precisions(&self, noise: &[f64]) -> Vec<f64> {
        self.likelihood.information(self.data, noise)
    }
}
