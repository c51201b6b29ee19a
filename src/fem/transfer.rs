//! The interpolation P from the vertices to the nodes, and its transpose.
//!
//! Every node but a vertex lies midway between two others: the middle of an edge between two vertices, that of a face between two
//! edges' middles, and so on. So P is a list of such means, which takes a quarter of the time of a sparse product.

use std::ops::{Add, Mul};

use super::assembly::Connections;
use crate::linalg::{Mat, parallel};
use crate::mesh::Mesh;
use crate::mesh::reference::{digits, node_count};

/// A number, or one for each lane.
pub trait Value: Copy + Default + Add<Output = Self> + Mul<f64, Output = Self> {}
impl<T: Copy + Default + Add<Output = T> + Mul<f64, Output = T>> Value for T {}

/// Vectors of the nodes and of the vertices may both have further rows.
pub struct Transfer {
    /// The node at each vertex.
    vertex_nodes: Vec<u32>,
    /// Each other node with the two that it lies between, which come before it.
    means: Vec<[u32; 3]>,
}

impl Transfer {
    pub(super) fn new(mesh: &Mesh, corners: Connections) -> Self {
        let count = mesh.nodes_per_cell();
        let mut vertex_nodes = vec![0; corners.rows];
        let mut means = Vec::with_capacity(mesh.nodes.len() - corners.rows);
        let mut is_known = vec![false; mesh.nodes.len()];
        let middles = |local: usize| digits(local).map(|digit| digit == 1);
        let mut locals = Vec::from_iter(0..count);
        locals.sort_by_key(|&local| middles(local).iter().filter(|&&is_middle| is_middle).count());
        let strides = Vec::from_iter(
            locals.iter().map(|&local| middles(local).iter().position(|&is| is).map(node_count)),
        );
        for (cell, nodes) in mesh.cells.chunks_exact(count).enumerate() {
            // The corners come first, in their own order.
            for (index, (&local, stride)) in locals.iter().zip(&strides).enumerate() {
                match stride {
                    _ if std::mem::replace(&mut is_known[nodes[local] as usize], true) => {}
                    Some(stride) => means.push([nodes[local], nodes[local - stride], nodes[local + stride]]),
                    None => {
                        vertex_nodes[corners.cells[cell * corners.per_cell + index] as usize] = nodes[local]
                    }
                }
            }
        }
        Self { vertex_nodes, means }
    }

    pub fn node_of(&self, vertex: usize) -> usize {
        self.vertex_nodes[vertex] as usize
    }

    /// Overwrites the values at the nodes.
    pub fn interpolate<T: Value>(&self, at_vertices: &[T], at_nodes: &mut [T]) {
        self.vertex_nodes.iter().zip(at_vertices).for_each(|(&node, &value)| at_nodes[node as usize] = value);
        for &[node, first, second] in &self.means {
            at_nodes[node as usize] = (at_nodes[first as usize] + at_nodes[second as usize]) * 0.5;
        }
    }

    /// Overwrites the loads at the vertices, and spoils those at the nodes.
    pub fn restrict<T: Value>(&self, at_nodes: &mut [T], at_vertices: &mut [T]) {
        for &[node, first, second] in self.means.iter().rev() {
            let half = at_nodes[node as usize] * 0.5;
            at_nodes[first as usize] = at_nodes[first as usize] + half;
            at_nodes[second as usize] = at_nodes[second as usize] + half;
        }
        at_vertices
            .iter_mut()
            .zip(&self.vertex_nodes)
            .for_each(|(load, &node)| *load = at_nodes[node as usize]);
    }

    /// P·x, with this many rows.
    pub fn interpolated(&self, x: &Mat, rows: usize) -> Mat {
        let mut fields = Mat::zeros(rows, x.ncols());
        parallel::each_column(fields.columns_mut(), rows, |index, field| {
            self.interpolate(x.column(index), field)
        });
        fields
    }

    /// Pᵀ·loads, with this many rows.
    pub fn restricted(&self, mut loads: Mat, rows: usize) -> Mat {
        let mut restricted = Mat::zeros(rows, loads.ncols());
        let height = loads.nrows();
        parallel::each_column(
            loads.columns_mut().zip(restricted.columns_mut()),
            height,
            |_, (at_nodes, at_vertices)| self.restrict(at_nodes, at_vertices),
        );
        restricted
    }
}
