//! A preconditioner that needs no matrix of the quadratic elements: the cells' own inverses, plus a solve on the vertices.
//!
//! It is made anew for each field at the cost of a few products, so it suits a field that is solved for only once, and a
//! mesh that is too large to factor. Neither level handles a very flat cell.

use super::network::Network;
use super::operator::Operator;
use crate::fem::schwarz::CellInverses;
use crate::linalg::multigrid::Multigrid;
use crate::linalg::sparse::{self, Csr};
use crate::linalg::{Batch, SolveError, parallel};
use crate::mesh::reference::{corner_values, node_position};
use crate::timing;

/// The most vertices whose matrix is factored, in two and in three dimensions. More get multigrid.
const DIRECT_ROWS: [usize; 2] = [5_000, 1_500];
/// The weight of the cells' inverses beside the vertices' solve.
const FINE_WEIGHT: f64 = 1.3;

/// The parts that do not depend on the field.
pub struct Levels {
    cells: CellInverses,
    is_free: Vec<bool>,
    /// From the vertices and then the bores to all pressures, and its transpose. Given pressures have no part in it.
    interpolation: Csr,
    restriction: Csr,
}

impl Levels {
    pub fn new(network: &Network, is_free: Vec<bool>) -> Self {
        let space = &network.conduction.space;
        let plain = space.vertex_interpolation();
        let mut is_kept = vec![true; space.vertex_count()];
        for node in (0..space.node_count()).filter(|&node| !is_free[node]) {
            if let [vertex] = sparse::row(&plain, node).0 {
                is_kept[*vertex as usize] = false;
            }
        }
        let columns = space.vertex_count() + network.inner - space.node_count();
        let interpolation = sparse::from_rows((network.size, columns), |node, row| {
            match node.checked_sub(space.node_count()) {
                _ if !is_free[node] => {}
                Some(bore) => row.push(((space.vertex_count() + bore) as u32, 1.0)),
                None => row.extend(sparse::entries(&plain, node).filter(|entry| is_kept[entry.0 as usize])),
            }
        });
        let cells = CellInverses::new(space.clone(), &|cell| network.cell_conductances(cell));
        Self { cells, is_free, restriction: sparse::transpose(&interpolation), interpolation }
    }

    /// Pᵀ·(A + s·S)·P of one lane, with a unit diagonal where a vertex is given.
    fn coarse_matrix(&self, operator: &Operator, shift: f64, lane: usize) -> Csr {
        let space = operator.network.space();
        let is_kept = |column: usize| !sparse::row(&self.restriction, column).0.is_empty();
        let hats: [[f64; 8]; 27] =
            std::array::from_fn(|local| corner_values(space.dim(), node_position(local)));
        let cell_matrix = |cell: usize| {
            let mut hats = hats;
            for (values, &node) in hats.iter_mut().zip(space.mesh.cell(cell)) {
                for (value, &vertex) in values.iter_mut().zip(space.cell_corners(cell)) {
                    *value *= f64::from(self.is_free[node as usize] && is_kept(vertex as usize));
                }
            }
            operator.cell_energies(cell, lane, &hats)
        };
        let conduction = space.assemble_on_vertices(&parallel::map(space.mesh.cell_count(), cell_matrix));
        let size = self.restriction.rows();
        sparse::from_rows((size, size), |column, row| {
            if !is_kept(column) {
                return row.push((column as u32, 1.0));
            }
            if column < conduction.rows() {
                row.extend(sparse::entries(&conduction, column).filter(|entry| is_kept(entry.0 as usize)));
            }
            for (node, share) in sparse::entries(&self.restriction, column) {
                for (other, entry) in operator.lumped_row(node as usize, shift) {
                    let around = sparse::entries(&self.interpolation, other as usize);
                    row.extend(around.map(|(vertex, weight)| (vertex, share * entry[lane] * weight)));
                }
            }
        })
    }
}

/// For one matrix in each lane.
pub struct TwoLevel<'a> {
    levels: &'a Levels,
    /// On each pressure, before and after the cells' inverses.
    factors: Batch,
    /// One for all lanes, or one for each field.
    coarse: Vec<Multigrid>,
}

impl<'a> TwoLevel<'a> {
    /// For the first `fields` lanes. If that is one, all lanes must hold it.
    pub fn new(
        levels: &'a Levels,
        operator: &Operator,
        shift: f64,
        fields: usize,
    ) -> Result<Self, SolveError> {
        let _timer = timing::parallel("pressure two-level set-up");
        let factors = operator.diagonal(shift).map(|node, diagonal| {
            diagonal.map(|own| {
                if levels.is_free[node] { levels.cells.factor(node, own / FINE_WEIGHT) } else { 0.0 }
            })
        });
        let direct_rows = DIRECT_ROWS[operator.network.space().dim() - 2];
        let of_lane =
            |lane: usize| Multigrid::new(levels.coarse_matrix(operator, shift, lane), direct_rows, None);
        let coarse = parallel::tasks(fields, of_lane).into_iter().collect::<Result<_, _>>()?;
        Ok(Self { levels, factors, coarse })
    }

    /// It ignores the residual of a given pressure, and leaves that at zero.
    pub fn apply(&self, residual: &Batch) -> Batch {
        let Levels { cells, interpolation, restriction, .. } = self.levels;
        let factors = &self.factors.values;
        let (coarse, fine) = parallel::beside(
            || Multigrid::cycle_each(&self.coarse, &sparse::multiply(restriction, residual)),
            || cells.apply(&residual.map(|node, value| value * factors[node])),
        );
        sparse::multiply_then(interpolation, &coarse, |node, smooth| {
            smooth + fine.values[node] * factors[node]
        })
    }
}
