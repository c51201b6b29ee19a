//! How much a field varies at the scale of its mesh, which tells how much it may vary below that.

use super::Space;
use crate::linalg::{dot, parallel};
use crate::mesh::Mesh;

/// A jump J between two nodes gives both of them second differences of ±J. It may lie anywhere between them, which leaves a
/// variance of J²/12 there. The mean square of the differences around the jump is two thirds of J², so this is their ratio.
const JUMP_SHARE: f64 = 1.0 / 8.0;

/// The slope of a field from one node towards another, and their distance.
fn slope(mesh: &Mesh, field: &[f64], from: usize, to: usize) -> (f64, f64) {
    let step: [f64; 3] = std::array::from_fn(|axis| mesh.nodes[to][axis] - mesh.nodes[from][axis]);
    let length = dot(&step, &step).sqrt();
    ((field[to] - field[from]) / length, length)
}

/// The square of the second difference at a node between two others, over the shorter of their distances.
fn bend(mesh: &Mesh, field: &[f64], node: usize, sides: [usize; 2]) -> f64 {
    let [(first, near), (second, far)] = sides.map(|side| slope(mesh, field, node, side));
    ((first + second) * near.min(far)).powi(2)
}

impl Space {
    /// At each node, the mean of a value over the cells that meet there.
    fn around_nodes(&self, of_cells: &[f64]) -> Vec<f64> {
        let count = self.mesh.nodes_per_cell();
        parallel::tabulate(self.node_count(), |node| {
            let uses = self.node_uses.list(node);
            uses.iter().map(|&position| of_cells[position as usize / count]).sum::<f64>() / uses.len() as f64
        })
    }

    /// About the distance between the nodes around each node.
    pub fn spacings(&self) -> Vec<f64> {
        let exponent = (self.dim() as f64).recip();
        let of_cell = |weights: &[f64]| weights.iter().sum::<f64>().powf(exponent) / 2.0;
        self.around_nodes(&Vec::from_iter(self.weights.chunks(self.mesh.nodes_per_cell()).map(of_cell)))
    }

    /// At each node, the variance by which a field may differ from its values there, if its kinks are really jumps.
    pub fn jump_variances(&self, field: &[f64]) -> Vec<f64> {
        let mesh = &self.mesh;
        let count = mesh.nodes_per_cell();
        let middle = |cell: usize| mesh.cell(cell)[count / 2] as usize;
        let across = |face: usize| match self.node_uses.list(face) {
            &[a, b] => bend(mesh, field, face, [a, b].map(|position| middle(position as usize / count))),
            _ => 0.0,
        };
        let of_cell = |cell: usize| {
            let faces = Vec::from_iter(mesh.faces_of(cell).map(|face| mesh.face_centre(face)));
            let along = |ends: &[usize]| {
                bend(mesh, field, middle(cell), [ends[0], ends[1]])
                    + (across(ends[0]) + across(ends[1])) / 2.0
            };
            JUMP_SHARE * faces.chunks(2).map(along).sum::<f64>() / 2.0
        };
        self.around_nodes(&parallel::map(mesh.cell_count(), of_cell))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mesh::generate::cuboid;

    #[test]
    fn a_plane_has_no_detail_and_a_jump_has_it_within_a_cell_of_itself() {
        for cells in [&[8, 3][..], &[8, 2, 2]] {
            let space = Space::new(cuboid(&[0.0; 3][..cells.len()], &[8.0; 3][..cells.len()], cells));
            let nodes = &space.mesh.nodes;
            let field = Vec::from_iter(nodes.iter().map(|x| x[0] - 2.0 * x[1] + 3.0 * f64::from(x[0] > 4.2)));
            for (x, variance) in nodes.iter().zip(space.jump_variances(&field)) {
                let distance = (x[0] - 4.25).abs();
                assert!(distance < 1.5 || variance < 1e-20, "{x:?}");
                assert!(
                    distance > 0.5 || (0.7..1.3).contains(&(variance / (9.0 / 12.0))),
                    "{x:?}: {variance}"
                );
            }
        }
    }
}
