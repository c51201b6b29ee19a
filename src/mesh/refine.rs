//! Uniform refinement, which keeps the curvature of the cells.

use super::reference::{corner_offset, digits, node_position, shape_values};
use super::{Boundary, Face, Mesh, Point};
use crate::linalg::dot;

/// Where a local node of a child lies in the unit cell of its parent.
fn in_parent(child: usize, local: usize) -> Point {
    let origin = digits(corner_offset(child));
    let at = node_position(local);
    std::array::from_fn(|axis| (origin[axis] as f64 + at[axis]) / 2.0)
}

impl Mesh {
    /// Halves every cell along every axis. Child `c` of cell `p` becomes cell `p·2ᵈ + c`.
    pub fn refined(&self) -> Self {
        let dim = self.dim;
        let family = |cell: usize| (cell >> dim, cell % (1 << dim));
        let children = (0..self.cell_count() << dim).map(family);
        let corners: Vec<[u32; 8]> = children
            .clone()
            .map(|(parent, child)| self.corner_nodes(parent, corner_offset(child), 1))
            .collect();
        let labels = children.map(|(parent, _)| self.labels[parent]).collect();
        let mut fine = Self::from_corners(dim, &corners, labels, |cell, local| {
            let (parent, child) = family(cell);
            self.position(parent, in_parent(child, local))
        });
        let split = |&Face { cell, side }: &Face| {
            let touching = (0..1 << dim).filter(move |child| child >> (side / 2) & 1 == side % 2);
            touching.map(move |child| Face { cell: (cell << dim) + child, side })
        };
        let inherit = |coarse: &Boundary| Boundary {
            names: coarse.names.clone(),
            left_out: coarse.left_out,
            faces: coarse.faces.iter().flat_map(split).collect(),
            inner: coarse.inner.iter().flat_map(split).collect(),
        };
        fine.is_upright = self.is_upright;
        fine.site = self.site;
        fine.zones = self.zones.inherited((0..fine.cell_count()).map(|cell| cell >> dim));
        fine.boundaries = self.boundaries.iter().map(inherit).collect();
        fine
    }

    /// A field's values at the nodes of `coarse`, of which this mesh is the refinement.
    pub fn restrict(&self, coarse: &Self, field: &[f64]) -> Vec<f64> {
        let mut values = vec![0.0; coarse.nodes.len()];
        for cell in 0..self.cell_count() {
            let from = coarse.corner_nodes(cell >> self.dim, corner_offset(cell % (1 << self.dim)), 1);
            from.iter()
                .zip(self.corner_nodes(cell, 0, 2))
                .for_each(|(&node, fine)| values[node as usize] = field[fine as usize]);
        }
        values
    }

    /// Interpolates a field of `coarse`, of which this mesh is the refinement.
    pub fn prolong(&self, coarse: &Self, field: &[f64]) -> Vec<f64> {
        let count = self.nodes_per_cell();
        let in_child =
            |child: usize| (0..count).map(move |local| shape_values(self.dim, in_parent(child, local)));
        let weights = Vec::from_iter((0..1 << self.dim).flat_map(in_child));
        let mut fine = vec![0.0; self.nodes.len()];
        for (parent, nodes) in self.cells.chunks_exact(weights.len()).enumerate() {
            let values = Vec::from_iter(coarse.cell(parent).iter().map(|&node| field[node as usize]));
            nodes
                .iter()
                .zip(&weights)
                .for_each(|(&node, weights)| fine[node as usize] = dot(weights, &values));
        }
        fine
    }
}
