//! An approximate inverse of a diffusion operator on the scales within a cell: the sum of the cells' own inverses.
//!
//! Each cell is taken for a box among others of its shape, with the nodes beyond it held. Its matrix is then a sum of tensor
//! products, and one basis along each axis makes it diagonal.
//!
//! # References
//! Lottes and Fischer (2005), Hybrid multigrid/Schwarz algorithms for the spectral element method, J. Sci. Comput. 24.

use super::Space;
use super::packed::{Basis, Modal, Packed};
use crate::linalg::dot;
use crate::mesh::Point;
use crate::mesh::reference::digits;

/// The diagonals of the stiffness and of the mass matrix of a unit cell in one dimension, with its neighbours' shares.
const STIFFNESS: [f64; 3] = [14.0 / 3.0, 16.0 / 3.0, 14.0 / 3.0];
const MASS: [f64; 3] = [8.0 / 30.0, 16.0 / 30.0, 8.0 / 30.0];
/// The eigenvalues of the first against the second, for the modes of [`Basis::Modes`].
const EIGENVALUES: [f64; 3] = [2.902_99, 14.444_44, 37.097_01];

pub struct CellInverses {
    dim: usize,
    /// The inverse eigenvalues of each cell's matrix, for conductances that add up to one.
    responses: Packed,
    /// At each node, the mean diagonal entry of those matrices over the number of its cells.
    shares: Vec<f64>,
}

impl CellInverses {
    /// `conductances` gives a cell's along its own axes, up to a common factor.
    pub fn new(space: &Space, conductances: &(dyn Fn(usize) -> Point + Sync)) -> Self {
        let dim = space.dim();
        // For each axis and node, a value for the node's place along that axis, times its mass if that is asked for.
        let table = |values: [f64; 3], has_mass: bool| -> [Point; 27] {
            let mass = |local: usize| digits(local)[..dim].iter().map(|&digit| MASS[digit]).product::<f64>();
            std::array::from_fn(|local| {
                digits(local).map(|digit| values[digit] * if has_mass { mass(local) } else { 1.0 })
            })
        };
        // Their sum over the axes, each by its share of the conductance.
        let mixed = |cell: usize, table: &[Point; 27]| -> [f64; 27] {
            let mut shares = conductances(cell);
            shares[dim..].fill(0.0);
            let inverse = shares.iter().sum::<f64>().recip();
            table.map(|values| dot(&shares, &values) * inverse)
        };
        let ratios = table(std::array::from_fn(|digit| STIFFNESS[digit] / MASS[digit]), true);
        let eigenvalues = table(EIGENVALUES, false);
        let diagonals = space.by_cell(|cell| mixed(cell, &ratios));
        let share = |(node, sum): (usize, f64)| sum / space.node_uses.list(node).len().pow(2) as f64;
        Self {
            responses: Packed::new(&space.mesh, 1, &|cell| {
                mixed(cell, &eigenvalues).map(|value| [value.recip()])
            }),
            shares: space.nodes.total(&diagonals).into_iter().enumerate().map(share).collect(),
            dim,
        }
    }

    /// The factor on a node's value, before and after the sum, that fits it to an operator with this diagonal entry.
    pub fn factor(&self, node: usize, diagonal: f64) -> f64 {
        (self.shares.get(node).unwrap_or(&1.0) / diagonal).sqrt()
    }

    /// With those factors.
    pub fn kernel<'a>(&'a self, factors: &'a [f64]) -> Modal<'a> {
        Modal {
            dim: self.dim,
            basis: Basis::Modes,
            weights: &self.responses,
            shares: None,
            factors: Some(factors),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fem::tensor::TO_MODES;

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
