//! Spreads the information of point measurements into a density over the mesh.

use rstar::RTree;
use rstar::primitives::GeomWithData;

use crate::fem::Space;
use crate::linalg::sparse::{self, Csr};
use crate::linalg::{self, Mat};

/// The sensors that each estimate averages over.
const NEIGHBOURS: usize = 8;

/// At each node, the density d for which ∫d·x² is about Σ (R·x)² if x is smooth. It is a
/// nearest-neighbour estimate at the vertices, so it follows the sensors' spacing and fades away from them.
pub fn at_nodes(space: &Space, volumes: &[f64], rows: &Csr) -> Vec<f64> {
    let mesh = &space.mesh;
    let transfer = space.transfer();
    let mut strengths = vec![0.0; mesh.nodes.len()];
    for row in 0..rows.rows() {
        let entries = sparse::entries(rows, row);
        if let Some((node, _)) = entries.clone().max_by(|a, b| a.1.abs().total_cmp(&b.1.abs())) {
            strengths[node as usize] += entries.map(|entry| entry.1).sum::<f64>().powi(2);
        }
    }
    let loaded = mesh.nodes.iter().zip(&strengths).filter(|entry| *entry.1 > 0.0);
    let tree = RTree::bulk_load(loaded.map(|(&node, &strength)| GeomWithData::new(node, strength)).collect());
    let volumes = transfer.restricted(Mat::of(volumes), space.vertex_count()).into_values();
    let estimate = |vertex: usize| {
        let nearest =
            tree.nearest_neighbor_iter_with_distance_2(mesh.nodes[transfer.node_of(vertex)]).take(NEIGHBOURS);
        let (sum, reach) =
            nearest.fold((0.0, 0.0), |(sum, _), (sensor, squared)| (sum + sensor.data, squared));
        sum / (f64::sqrt(reach).powi(mesh.dim as i32) + volumes[vertex])
    };
    let density = linalg::parallel::map(volumes.len(), estimate);
    let scale = strengths.iter().sum::<f64>() / linalg::dot(&density, &volumes).max(f64::MIN_POSITIVE);
    transfer.interpolated(&Mat::of(density).scaled(scale), space.node_count()).into_values()
}
