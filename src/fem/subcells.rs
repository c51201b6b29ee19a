//! Multilinear elements on the quadratic space's own nodes, with each cell halved along every axis.
//!
//! Their Laplacian is within a small factor of the quadratic one, and couples only neighbouring nodes. Its square can
//! therefore still be factored.

use super::Space;
use crate::linalg::parallel;
use crate::linalg::sparse::{self, Csr, Lists};
use crate::mesh::reference::{corner_offset, corner_values};
use crate::mesh::{Mesh, Point, cofactors};

/// The quadrature points lie this share of the way from the middle to the corners. The roughest functions then have the
/// energy that they have in the quadratic space.
const SPREAD: f64 = 0.8;

/// The gradient of each corner's function on the unit cell.
fn corner_slopes(dim: usize, at: Point) -> [Point; 8] {
    let at_end = |axis: usize, end: f64| {
        corner_values(dim, std::array::from_fn(|i| if i == axis { end } else { at[i] }))
    };
    let ends = [0, 1, 2].map(|axis| [at_end(axis, 0.0), at_end(axis, 1.0)]);
    std::array::from_fn(|corner| ends.map(|[low, high]| high[corner] - low[corner]))
}

/// The matrix of one subcell, and its volume.
fn element(dim: usize, corners: &[Point], anisotropy: Point) -> ([[f64; 8]; 8], f64) {
    let mut matrix = [[0.0; 8]; 8];
    let mut volume = 0.0;
    for point in 0..corners.len() {
        let slopes =
            corner_slopes(dim, std::array::from_fn(|axis| 0.5 + SPREAD * ((point >> axis & 1) as f64 - 0.5)));
        let tangent = |axis: usize| match axis < dim {
            true => std::array::from_fn(|i| {
                corners.iter().zip(&slopes).map(|(x, slope)| (x[i] - corners[0][i]) * slope[axis]).sum()
            }),
            false => [0.0, 0.0, 1.0],
        };
        let (determinant, rows) = cofactors([0, 1, 2].map(tangent));
        let gradients = slopes
            .map(|slope| [0, 1, 2].map(|i| (0..dim).map(|axis| slope[axis] * rows[axis][i]).sum::<f64>()));
        let weight = (determinant.abs() * corners.len() as f64).recip();
        volume += determinant.abs() / corners.len() as f64;
        for (row, a) in matrix.iter_mut().zip(&gradients) {
            for (entry, b) in row.iter_mut().zip(&gradients) {
                *entry += weight * (0..dim).map(|i| a[i] * anisotropy[i] * b[i]).sum::<f64>();
            }
        }
    }
    (matrix, volume)
}

/// The corners of each subcell in turn.
pub(super) fn corners(mesh: &Mesh) -> Vec<u32> {
    let count = 1 << mesh.dim;
    let of_subcell = |subcell: usize| mesh.corner_nodes(subcell / count, corner_offset(subcell % count), 1);
    (0..mesh.cell_count() * count).flat_map(|subcell| of_subcell(subcell).into_iter().take(count)).collect()
}

/// The matrix of −∇·H∇ for the diagonal `anisotropy` of H, and each node's volume.
pub fn laplacian(space: &Space, anisotropy: Point) -> (Csr, Vec<f64>) {
    let mesh = &space.mesh;
    let dim = space.dim();
    let count = 1 << dim;
    let corners = corners(mesh);
    let nodes_of = |subcell: usize| &corners[subcell * count..][..count];
    let elements = parallel::map(corners.len() / count, |subcell| {
        element(
            dim,
            &nodes_of(subcell).iter().map(|&node| mesh.nodes[node as usize]).collect::<Vec<_>>(),
            anisotropy,
        )
    });
    let uses = Lists::positions(&corners, space.node_count());
    let subcells_at = |node: usize| {
        uses.list(node).iter().map(|&position| (position as usize / count, position as usize % count))
    };
    let matrix = sparse::from_rows((space.node_count(), space.node_count()), |node, row| {
        for (subcell, corner) in subcells_at(node) {
            row.extend(nodes_of(subcell).iter().copied().zip(elements[subcell].0[corner]));
        }
    });
    let volume =
        |node: usize| subcells_at(node).map(|(subcell, _)| elements[subcell].1).sum::<f64>() / count as f64;
    (matrix, parallel::map(space.node_count(), volume))
}
