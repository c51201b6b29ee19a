//! What the operators on one mesh share, and is made once the first of them needs it.

use std::sync::Arc;

use super::assembly::{Assembly, Connections};
use super::packed::{self, Packed};
use super::space::Pattern;
use super::transfer::Transfer;
use super::{Space, TASK_CELLS};
use crate::linalg::cholesky::Analysis;
use crate::linalg::parallel::{self, shared, try_shared};
use crate::linalg::sparse::Lists;
use crate::linalg::{LANES, Lanes, SolveError, ordering};
use crate::mesh::Point;
use crate::mesh::reference::HATS;

/// The quadratic functions, or the multilinear ones.
#[derive(Clone, Copy, PartialEq)]
pub enum Grid {
    Nodes,
    Vertices,
}

impl Space {
    fn pattern(&self, grid: Grid) -> &Pattern {
        if grid == Grid::Nodes { &self.derived.nodes } else { &self.derived.vertices }
    }

    pub fn connections(&self, grid: Grid) -> Connections<'_> {
        let (cells, rows) = match grid {
            Grid::Nodes => (&self.mesh.cells, self.node_count()),
            Grid::Vertices => (&self.corners, self.vertex_count()),
        };
        Connections { cells, per_cell: cells.len() / self.mesh.cell_count(), rows, row_of: &Some }
    }

    pub fn assembly(&self, grid: Grid) -> &Assembly {
        shared(&self.pattern(grid).assembly, || Assembly::new(self.connections(grid), &|_, _| {}))
    }

    /// The entries in that pattern of an operator, given the product of each cell's matrix with values at its nodes.
    pub fn entries(&self, grid: Grid, product: &(dyn Fn(usize, &mut [Lanes; 27]) + Sync)) -> Vec<f64> {
        let nodes = self.mesh.nodes_per_cell();
        let count = self.connections(grid).per_cell;
        let function = |index: usize, local: usize| match grid {
            _ if index >= count => 0.0,
            Grid::Nodes => f64::from(index == local),
            Grid::Vertices => HATS[self.dim() - 2][local][index],
        };
        let four =
            |first: usize| std::array::from_fn(|local| Lanes::from_fn(|lane| function(first + lane, local)));
        let fours: Vec<[Lanes; 27]> = (0..count).step_by(LANES).map(four).collect();
        let support = |index: usize| {
            Vec::from_iter((0..nodes).map(|local| (local, function(index, local))).filter(|own| own.1 != 0.0))
        };
        let supports = Vec::from_iter((0..count).map(support));
        let mut matrices = parallel::zeros(self.mesh.cell_count() * count * count);
        parallel::chunks(&mut matrices, TASK_CELLS * count * count, |first, matrices: &mut [f64]| {
            for (cell, matrix) in (first / (count * count)..).zip(matrices.chunks_exact_mut(count * count)) {
                for (first, mut images) in (0..).step_by(LANES).zip(fours.iter().copied()) {
                    product(cell, &mut images);
                    for (row, support) in matrix.chunks_exact_mut(count).zip(&supports) {
                        let entries: Lanes =
                            support.iter().map(|&(local, value)| images[local] * value).sum();
                        row[first..].iter_mut().zip(entries.0).for_each(|(place, entry)| *place = entry);
                    }
                }
            }
        });
        self.assembly(grid).sum_of(&matrices, &|_, _| {})
    }

    /// An order of elimination by nested dissection. It is found on the vertices, which are far fewer than the nodes: a node is
    /// eliminated with the first of the vertices around it, and so lies in a separator only if they all do.
    pub fn dissection(&self, grid: Grid) -> Result<&[u32], SolveError> {
        let of_vertices = || {
            ordering::nested_dissection(&Lists::from_fn(self.vertex_count(), |vertex, list| {
                for &position in self.vertex_uses.list(vertex) {
                    list.extend_from_slice(self.cell_corners(position as usize >> self.dim()));
                }
            }))
        };
        let of_nodes = || {
            let places = ordering::inverse(self.dissection(Grid::Vertices)?);
            let mut order: Vec<u32> = (0..self.node_count() as u32).collect();
            order.sort_by_cached_key(|&node| {
                let around = self.vertices_around(node as usize);
                (
                    around.clone().map(|(vertex, _)| places[vertex as usize]).min(),
                    std::cmp::Reverse(around.count()),
                )
            });
            Ok(order)
        };
        Ok(try_shared(&self.pattern(grid).order, || {
            if grid == Grid::Nodes { of_nodes() } else { of_vertices() }
        })?)
    }

    pub fn analysis(&self, grid: Grid) -> Result<&Arc<Analysis>, SolveError> {
        let analyse = || Analysis::new(&self.assembly(grid).pattern, self.dissection(grid)?).map(Arc::new);
        try_shared(&self.pattern(grid).analysis, analyse)
    }

    pub fn transfer(&self) -> &Transfer {
        shared(&self.derived.transfer, || Transfer::new(&self.mesh, self.connections(Grid::Vertices)))
    }

    /// The vertices around a node, each with its multilinear function's value there.
    pub fn vertices_around(&self, node: usize) -> impl Iterator<Item = (u32, f64)> + Clone + '_ {
        let count = self.mesh.nodes_per_cell();
        let position = self.node_uses.list(node)[0] as usize;
        self.cell_corners(position / count)
            .iter()
            .copied()
            .zip(HATS[self.dim() - 2][position % count])
            .filter(|entry| entry.1 > 0.0)
    }

    pub fn packed_weights(&self) -> &Packed {
        shared(&self.derived.weights, || Packed::of(&self.mesh, &self.weights))
    }

    /// [`Space::reference_tensors`] in packs.
    pub fn packed_metric(&self, anisotropy: Point) -> Arc<Packed> {
        let make = || Arc::new(packed::metric(self, anisotropy));
        if anisotropy == [1.0; 3] { shared(&self.derived.isotropic_metric, make).clone() } else { make() }
    }
}
