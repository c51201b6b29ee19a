//! The flow on the vertices: the multilinear functions within the quadratic ones, and the matrix restricted to them.

use std::sync::{Arc, OnceLock};

use super::network::Network;
use super::rounded::Rounded;
use crate::fem::assembly::{Assembly, Connections};
use crate::fem::schwarz::CellInverses;
use crate::fem::transfer::Value;
use crate::fem::{Grid, Space};
use crate::linalg::cholesky::{Analysis, Cholesky};
use crate::linalg::multigrid::Multigrid;
use crate::linalg::sparse::{self, Csr};
use crate::linalg::{SolveError, parallel};
use crate::timing;

/// The most vertices whose matrix is factored, in two and in three dimensions: for one solve, and for many. More get multigrid.
const FACTORED_ONCE: [usize; 2] = [20_000, 3_000];
const FACTORED_OFTEN: [usize; 2] = [1_000_000, 60_000];
/// A factor with more entries than this no longer fits in a cache, and is made in single precision if the field allows that.
const SINGLE_PRECISION_ENTRIES: usize = 3_000_000;
const SINGLE_PRECISION_ERROR: f64 = 1e-4;

/// How often the matrix of a field is solved with.
#[derive(Clone, Copy, PartialEq)]
pub enum Use {
    /// For a prediction, and at most one gradient.
    Once,
    /// For any number of derivatives.
    Often,
}

/// Finds the order of the factors on the vertices, if there will be any. That is serial, and so best done beside other work.
pub fn order_vertices(space: &Space) {
    if space.vertex_count() <= FACTORED_OFTEN[space.dim() - 2] {
        // A failure is met again by whatever needs the order.
        space.dissection(Grid::Vertices).ok();
    }
}

/// The parts that do not depend on the field.
pub struct Levels {
    pub cells: CellInverses,
    pub is_free: Vec<bool>,
    /// The vertices that a given pressure lies around. They are left out, so that every function keeps that.
    dropped: Vec<u32>,
    is_kept: Vec<bool>,
    assembly: Assembly,
    analysis: OnceLock<Arc<Analysis>>,
}

/// Pᵀ·B·P, for a matrix B of all pressures whose rows are given.
fn restricted_matrix<B: Iterator<Item = (u32, f64)>>(
    network: &Network,
    is_kept: &[bool],
    row_of: impl Fn(usize) -> B + Sync,
) -> Csr {
    let space = network.space();
    let interpolation = sparse::from_rows((network.size, is_kept.len()), |node, row| {
        match node.checked_sub(space.node_count()) {
            _ if node >= network.inner => {}
            Some(bore) => row.extend(
                Some(space.vertex_count() + bore).filter(|&own| is_kept[own]).map(|own| (own as u32, 1.0)),
            ),
            None => row.extend(space.vertices_around(node).filter(|entry| is_kept[entry.0 as usize])),
        }
    });
    let restriction = sparse::transpose(&interpolation);
    sparse::from_rows((is_kept.len(), is_kept.len()), |index, row| {
        for (node, share) in sparse::entries(&restriction, index) {
            for (other, entry) in row_of(node as usize) {
                row.extend(
                    sparse::entries(&interpolation, other as usize)
                        .map(|(column, weight)| (column, share * entry * weight)),
                );
            }
        }
    })
}

/// The unknowns are the vertices, and then the bores. P interpolates them to all pressures.
impl Levels {
    pub fn new(network: &Network, is_free: Vec<bool>) -> Self {
        let space = network.space();
        let mut is_kept =
            [&vec![true; space.vertex_count()], &is_free[space.node_count()..network.inner]].concat();
        for node in (0..space.node_count()).filter(|&node| !is_free[node]) {
            space.vertices_around(node).for_each(|(vertex, _)| is_kept[vertex as usize] = false);
        }
        let linked = |node: usize| network.links.row(node).map(|entry| (entry.0, 1.0));
        let linked = (!network.links.is_empty()).then(|| restricted_matrix(network, &is_kept, linked));
        let row_of = |vertex: u32| is_kept[vertex as usize].then_some(vertex);
        let connections =
            Connections { rows: is_kept.len(), row_of: &row_of, ..space.connections(Grid::Vertices) };
        Self {
            assembly: Assembly::new(connections, &|row, add| {
                linked
                    .iter()
                    .flat_map(|linked| sparse::entries(linked, row))
                    .for_each(|(column, _)| add(column, ()))
            }),
            cells: CellInverses::new(space, &|cell| network.cell_conductances(cell)),
            dropped: (0..)
                .zip(&is_kept)
                .filter(|(_, is_kept)| !**is_kept)
                .map(|(vertex, _)| vertex)
                .collect(),
            is_free,
            is_kept,
            analysis: OnceLock::new(),
        }
    }

    /// Of its unknowns.
    pub fn count(&self) -> usize {
        self.is_kept.len()
    }

    /// Writes Pᵀ·loads, and spoils those.
    pub fn restrict<T: Value>(&self, space: &Space, loads: &mut [T], restricted: &mut [T]) {
        space.transfer().restrict(loads, restricted);
        let of_bores = &mut restricted[space.vertex_count()..];
        of_bores.copy_from_slice(&loads[space.node_count()..][..of_bores.len()]);
        self.dropped.iter().for_each(|&vertex| restricted[vertex as usize] = T::default());
    }

    /// Adds Pᵀ times a few loads at the nodes.
    pub fn add_restricted(&self, space: &Space, loads: &[(u32, f64)], restricted: &mut [f64]) {
        for &(node, load) in loads {
            let around = space.vertices_around(node as usize).filter(|entry| self.is_kept[entry.0 as usize]);
            around.for_each(|(vertex, share)| restricted[vertex as usize] += share * load);
        }
    }

    /// Writes P·x, and spoils x.
    pub fn interpolate<T: Value>(&self, space: &Space, x: &mut [T], pressures: &mut [T]) {
        self.dropped.iter().for_each(|&vertex| x[vertex as usize] = T::default());
        space.transfer().interpolate(x, pressures);
        let of_bores = &x[space.vertex_count()..];
        pressures[space.node_count()..][..of_bores.len()].copy_from_slice(of_bores);
    }

    /// Of Pᵀ·(A + s·S)·P, with a unit diagonal where a vertex is left out. `lumped` is all of A + s·S but the conduction.
    pub fn inverse(
        &self,
        network: &Network,
        rounded: &Rounded,
        lumped: Option<&Csr>,
        purpose: Use,
    ) -> Result<Multigrid, SolveError> {
        let space = network.space();
        let lumped = lumped
            .map(|lumped| restricted_matrix(network, &self.is_kept, |node| sparse::entries(lumped, node)));
        let further = |row: usize, add: &mut dyn FnMut(u32, f64)| match self.is_kept[row] {
            true => lumped
                .iter()
                .flat_map(|lumped| sparse::entries(lumped, row))
                .for_each(|(column, entry)| add(column, entry)),
            false => add(row as u32, 1.0),
        };
        let matrix =
            self.assembly.matrix(self.assembly.sum_of(&rounded.stiffness(space).on_corners(), &further));
        if matrix.rows() > if purpose == Use::Once { FACTORED_ONCE } else { FACTORED_OFTEN }[space.dim() - 2]
        {
            return Multigrid::new(matrix, 0, None);
        }
        let _timer = timing::parallel("coarse factorisation");
        let analysis = parallel::try_shared(&self.analysis, || {
            let bores = space.vertex_count() as u32..matrix.rows() as u32;
            Analysis::new(
                &self.assembly.pattern,
                &Vec::from_iter(space.dissection(Grid::Vertices)?.iter().copied().chain(bores)),
            )
            .map(Arc::new)
        })?;
        if analysis.entries() > SINGLE_PRECISION_ENTRIES
            && rounded.error() <= SINGLE_PRECISION_ERROR
            && let Ok(factor) = Cholesky::single(&matrix, analysis)
        {
            return Ok(Multigrid::of(factor));
        }
        Cholesky::new(&matrix, analysis).map(Multigrid::of)
    }
}
