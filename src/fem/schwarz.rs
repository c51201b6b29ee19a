//! An approximate inverse of a diffusion operator on the scales within a cell: the sum of the cells' own inverses.
//!
//! Each cell is taken for a box among others of its shape, with the nodes beyond it held. Its matrix is then a sum of tensor
//! products, and one basis along each axis makes it diagonal.
//!
//! # References
//! Lottes and Fischer (2005), Hybrid multigrid/Schwarz algorithms for the spectral element method, J. Sci. Comput. 24.

use std::sync::Arc;

use super::mass::{gather, scale, scatter};
use super::tensor::{Matrix, transform, transpose};
use super::{Space, specialized};
use crate::linalg::Batch;
use crate::mesh::Point;
use crate::mesh::reference::digits;

/// The diagonals of the stiffness and of the mass matrix of a unit cell in one dimension, with its neighbours' shares.
const STIFFNESS: [f64; 3] = [14.0 / 3.0, 16.0 / 3.0, 14.0 / 3.0];
const MASS: [f64; 3] = [8.0 / 30.0, 16.0 / 30.0, 8.0 / 30.0];
/// The eigenvalues of the first against the second, and their eigenvectors of unit mass as rows.
const EIGENVALUES: [f64; 3] = [2.902_99, 14.444_44, 37.097_01];
const TO_MODES: Matrix =
    [[0.692_073, 1.045_933, 0.692_073], [1.290_994, 0.0, -1.290_994], [-1.352_305, 0.961_902, -1.352_305]];
const FROM_MODES: Matrix = transpose(TO_MODES);

pub struct CellInverses {
    space: Arc<Space>,
    /// The inverse eigenvalues of each cell's matrix, for conductances that add up to one.
    responses: Vec<f64>,
    /// At each node, the mean diagonal entry of those matrices over the number of its cells.
    shares: Vec<f64>,
}

impl CellInverses {
    /// `conductances` gives a cell's along its own axes, up to a common factor.
    pub fn new(space: Arc<Space>, conductances: &(dyn Fn(usize) -> Point + Sync)) -> Self {
        let dim = space.dim();
        // The sum over the axes of each one's share of the conductance, times a value for the place along it.
        let mixed = |cell: usize, values: [f64; 3]| -> [f64; 27] {
            let along = &conductances(cell)[..dim];
            let total: f64 = along.iter().sum();
            let term = |(conductance, digit): (&f64, usize)| conductance * values[digit] / total;
            std::array::from_fn(|local| along.iter().zip(digits(local)).map(term).sum())
        };
        let diagonals = space.by_cell(|cell| {
            let ratios = mixed(cell, std::array::from_fn(|digit| STIFFNESS[digit] / MASS[digit]));
            let mass = |local: usize| digits(local)[..dim].iter().map(|&digit| MASS[digit]).product::<f64>();
            std::array::from_fn(|local| ratios[local] * mass(local))
        });
        let share = |(node, sum): (usize, f64)| sum / space.node_uses.list(node).len().pow(2) as f64;
        Self {
            responses: space.by_cell(|cell| mixed(cell, EIGENVALUES).map(f64::recip)),
            shares: space.nodes.total(&diagonals).into_iter().enumerate().map(share).collect(),
            space,
        }
    }

    /// The factor on a node's value, before and after [`Self::apply`], that fits it to an operator with this diagonal entry.
    pub fn factor(&self, node: usize, diagonal: f64) -> f64 {
        (self.shares.get(node).unwrap_or(&1.0) / diagonal).sqrt()
    }

    /// Rows beyond the mesh's nodes stay as they are.
    pub fn apply(&self, x: &Batch) -> Batch {
        let space = &*self.space;
        let mut values = space.nodes.sum(|part| {
            specialized!(space.dim(), D, simd => for cell in part.cells.clone() {
                let mut values = gather::<_, D>(simd, space, cell, &x.values);
                transform::<_, D>(TO_MODES, &mut values);
                scale::<_, D>(&mut values, &self.responses, cell);
                transform::<_, D>(FROM_MODES, &mut values);
                scatter::<_, D>(simd, &values, cell, part);
            })
        });
        values.extend_from_slice(&x.values[space.node_count()..]);
        Batch::new(values, x.width())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_modes_make_both_matrices_diagonal() {
        let stiffness =
            [[14.0, -8.0, 1.0], [-8.0, 16.0, -8.0], [1.0, -8.0, 14.0]].map(|row| row.map(|a| a / 3.0));
        let mass = [[8.0, 2.0, -1.0], [2.0, 16.0, 2.0], [-1.0, 2.0, 8.0]].map(|row| row.map(|a| a / 30.0));
        for (matrix, own, expected) in [(stiffness, STIFFNESS, EIGENVALUES), (mass, MASS, [1.0; 3])] {
            for (i, j) in (0..9).map(|pair| (pair / 3, pair % 3)) {
                let term =
                    |pair: usize| TO_MODES[i][pair / 3] * matrix[pair / 3][pair % 3] * TO_MODES[j][pair % 3];
                assert!(((0..9).map(term).sum::<f64>() - f64::from(i == j) * expected[i]).abs() < 1e-4);
                assert_eq!(matrix[i][i], own[i]);
            }
        }
    }
}
