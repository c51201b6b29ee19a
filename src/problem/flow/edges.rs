//! The ramps of a fitted field, and the flow through them once they are steepened.

use std::collections::BTreeSet;

use super::second_mesh::SecondMesh;
use crate::fem::Space;
use crate::fem::ramps::Ramps;
use crate::io::observations::Observations;
use crate::linalg::Mat;
use crate::model::{Accuracy, Edges, Failure, Model};

/// The smallest detail that a fit can draw, as a number of spacings between nodes. A cell has two of those, and holds
/// as much as the distance between two sensors shows.
fn smallest_detail(space: &Space, observations: &Observations) -> f64 {
    let velocities =
        observations.measurements.iter().filter(|measurement| measurement.quantity.is_velocity());
    let places = BTreeSet::from_iter(
        velocities.map(|velocity| observations.sites[velocity.site].position.map(f64::to_bits)),
    );
    (space.mesh.cell_count() as f64 / places.len() as f64).powf((space.dim() as f64).recip()).max(1.0)
}

pub struct FlowEdges<'a> {
    space: &'a Space,
    model: &'a dyn Model,
    /// The refinement, on which a jump can be twice as steep. Without it, the problem's own mesh serves.
    finer: Option<&'a SecondMesh<'a>>,
    ramps: Ramps,
}

impl<'a> FlowEdges<'a> {
    pub fn find(
        space: &'a Space,
        model: &'a dyn Model,
        finer: Option<&'a SecondMesh<'a>>,
        observations: &Observations,
        unknowns: &[f64],
    ) -> Option<Self> {
        let field = &unknowns[..space.node_count()];
        let detail = smallest_detail(space, observations);
        let ramps = match finer {
            Some(finer) => Ramps::find(finer.mesh(), &finer.moved(field), 2.0 * detail),
            None => Ramps::find(&space.mesh, field, detail),
        };
        Some(Self { space, model, finer, ramps: ramps? })
    }
}

impl Edges for FlowEdges<'_> {
    fn steepened(&self, unknowns: &[f64]) -> Mat {
        let (field, scalars) = unknowns.split_at(self.space.node_count());
        let field = self.finer.map_or_else(|| field.to_vec(), |finer| finer.moved(field));
        Mat::of([&self.ramps.steepened(&field), scalars].concat())
    }

    fn predict(&self, steepened: &Mat, accuracy: Accuracy) -> Result<Mat, Failure> {
        match self.finer {
            Some(finer) => finer.predict(steepened, accuracy),
            None => self.model.predict(steepened, accuracy),
        }
    }

    fn restricted(&self, steepened: &Mat) -> Mat {
        let Some(fine) = self.finer.map(SecondMesh::mesh) else { return steepened.clone() };
        let (field, scalars) = steepened.values().split_at(fine.nodes.len());
        Mat::of([&fine.restrict(&self.space.mesh, field), scalars].concat())
    }
}
