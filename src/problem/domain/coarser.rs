//! The coarser meshes on which Newton's method finds its start.

use crate::config::{Config, MeshSource};
use crate::fem::locate::Locator;
use crate::linalg::parallel;
use crate::mesh::{Mesh, generate};
use crate::prior::Correlation;

/// There are up to this many, each with at least this many nodes.
pub const MOST_MESHES: usize = 2;
const LEAST_NODES: usize = 1_000;
/// A box with fewer cells than this in a stated range bends the field to make up for them, which the finer fit may not undo.
const LEAST_CELLS_A_RANGE: f64 = 2.0;

#[derive(Clone)]
pub struct Coarse {
    pub mesh: Mesh,
    /// Whether the next finer mesh is its refinement.
    pub is_parent: bool,
}

impl Coarse {
    /// A field of the next finer mesh at this one's nodes.
    pub fn restrict(&self, fine: &Mesh, field: &[f64]) -> Vec<f64> {
        if self.is_parent { fine.restrict(&self.mesh, field) } else { interpolate(fine, field, &self.mesh) }
    }
}

fn stated_range(config: &Config, axis: usize) -> Option<f64> {
    let Correlation::Range(ranges) = &config.prior.recipe.value.correlation else { return None };
    ranges.get(axis).or(ranges.first()).copied()
}

/// Given the meshes that were refined on the way, the finest last. A box with too few of them gets others with fewer cells.
pub fn choose(config: &Config, parents: Vec<Mesh>) -> Vec<Coarse> {
    let mut meshes: Vec<Coarse> = parents.into_iter().map(|mesh| Coarse { mesh, is_parent: true }).collect();
    if let MeshSource::Box { min, max, cells } = &config.mesh
        && config.inference.uses_newton()
    {
        for halvings in 1..=MOST_MESHES - meshes.len() {
            let counts: Vec<usize> = cells.iter().map(|count| count.div_ceil(1 << halvings)).collect();
            let resolves = |axis: usize| {
                let cell = (max[axis] - min[axis]) / counts[axis] as f64;
                stated_range(config, axis).is_none_or(|range| range >= LEAST_CELLS_A_RANGE * cell)
            };
            if (0..counts.len()).all(resolves) {
                meshes.insert(0, Coarse { mesh: generate::cuboid(min, max, &counts), is_parent: false });
            }
        }
    }
    meshes.retain(|coarse| coarse.mesh.nodes.len() >= LEAST_NODES);
    meshes
}

/// A field of one mesh at the nodes of another that covers the same domain.
pub fn interpolate(from: &Mesh, field: &[f64], to: &Mesh) -> Vec<f64> {
    let locations = Locator::new(from).find_all(&to.nodes);
    let value = |node: usize| {
        locations[node].weights(from).map(|(other, weight)| weight * field[other as usize]).sum()
    };
    parallel::map(locations.len(), value)
}
