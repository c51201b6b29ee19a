//! The same flow on a second mesh, whose difference from the first shows that one's error.

use std::sync::Arc;

use super::coefficients;
use super::setting::Setting;
use crate::fem::Space;
use crate::flow::{Flow, Sensor};
use crate::io::observations::Observations;
use crate::linalg::Mat;
use crate::linalg::random::{Purpose, Stream};
use crate::mesh::Mesh;
use crate::model::{Accuracy, Failure, Model};
use crate::problem::Result;
use crate::problem::domain::coarser::Coarse;

/// The second mesh is the refinement while that has at most this many nodes, in two and in three dimensions.
const MOST_NODES: [usize; 2] = [300_000, 60_000];
/// Halving the cells divides a velocity's error by this.
const CONVERGENCE: f64 = 4.0;
/// The fields with random detail that stand for all such.
const DETAILED_FIELDS: usize = 4;

/// Which mesh is the second.
#[derive(Clone)]
pub enum Other {
    Finer,
    Coarser(Box<Coarse>),
}

impl Other {
    /// `None` if the mesh is too large to refine and has no coarser one.
    pub fn than(space: &Space, coarser: Option<&Coarse>) -> Option<Self> {
        let is_small = space.node_count() << space.dim() <= MOST_NODES[space.dim() - 2];
        if is_small { Some(Self::Finer) } else { coarser.cloned().map(Box::new).map(Self::Coarser) }
    }
}

/// Places some sensors on a mesh.
pub type Placing<'a> = &'a dyn Fn(Setting) -> Result<Vec<Sensor>>;

pub struct SecondMesh<'a> {
    own: Setting<'a>,
    other: Other,
    space: Arc<Space>,
    model: Flow,
}

impl<'a> SecondMesh<'a> {
    /// For a steady flow. `fitted` are the measurements that decide which unknowns there are.
    pub fn new(own: Setting<'a>, other: Other, fitted: &Observations, sensors: Placing) -> Result<Self> {
        let space = Arc::new(Space::new(match &other {
            Other::Finer => own.space.mesh.refined(),
            Other::Coarser(coarse) => coarse.mesh.clone(),
        }));
        let unknowns = &coefficients::unknowns(own.config, &space.mesh, fitted)?;
        let setting = Setting { config: own.config, space: &space, unknowns };
        let model = setting.model_with(&sensors(setting)?, None)?;
        Ok(Self { own, other, space, model })
    }

    pub fn mesh(&self) -> &Mesh {
        &self.space.mesh
    }

    /// A field of the first mesh at this one's nodes.
    pub fn moved(&self, field: &[f64]) -> Vec<f64> {
        let mesh = &self.own.space.mesh;
        match &self.other {
            Other::Finer => self.space.mesh.prolong(mesh, field),
            Other::Coarser(coarse) => coarse.restrict(mesh, field),
        }
    }

    /// It starts cold and keeps nothing, so that no checkpoint needs its state.
    pub fn predict(&self, fields: &Mat, accuracy: Accuracy) -> std::result::Result<Mat, Failure> {
        self.model.solver().recall(&[]);
        let predicted = self.model.predict(fields, accuracy);
        self.model.release();
        predicted
    }

    /// What the exact flow adds to `own`, the first mesh's predictions at some unknowns. Given the variance of the detail that the
    /// first mesh lacks at its nodes, there is a column for each of a few fields with such detail. `None` if those have no solution.
    pub fn errors(
        &self,
        unknowns: &[f64],
        own: &[f64],
        detail: Option<&[f64]>,
        accuracy: Accuracy,
    ) -> std::result::Result<Option<Mat>, Failure> {
        let (field, scalars) = unknowns.split_at(self.own.space.node_count());
        let moved = [&self.moved(field), scalars].concat();
        let fields = match detail.map(|variances| self.moved(variances)) {
            None => Mat::of(moved),
            Some(variances) => Stream::new(self.own.config.seed, Purpose::Detail)
                .normals(moved.len(), 0..DETAILED_FIELDS)
                .map(|i, _, normal| {
                    moved[i] + variances.get(i).map_or(0.0, |own| own.max(0.0).sqrt() * normal)
                }),
        };
        let factor = match self.other {
            Other::Finer => CONVERGENCE / (CONVERGENCE - 1.0),
            Other::Coarser(_) => -1.0 / (CONVERGENCE - 1.0),
        };
        match self.predict(&fields, accuracy) {
            Err(failure) if failure.recoverable => Ok(None),
            outcome => Ok(Some(outcome?.shifted(-1.0, own).scaled(factor))),
        }
    }
}
