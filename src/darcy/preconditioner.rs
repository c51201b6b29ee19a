//! The flow problem with its velocity cut apart at the cells' faces, as a preconditioner.
//!
//! Without continuity, the velocity is eliminated exactly, cell by cell. What remains for the pressure is
//! Σ Fᵀ·diag(1/c)·F: a k-weighted Laplacian whose boundary term needs no penalty parameter and is
//! definite on any cell. Residuals are split among the cells, and velocities averaged, by each cell's
//! share of the mass diagonal, which follows jumps in k. Only the Laplacian and the shares belong to a
//! reference field; the cells' inverses use each sample's own k.

use rayon::prelude::*;

use super::cell::for_cells;
use super::operator::Operator;
use super::state::State;
use crate::fem::tensor::{TO_NODES, UNTEST, transform};
use crate::linalg::multigrid::Multigrid;
use crate::linalg::node::{Real, Wide};
use crate::linalg::sparse::Csr;
use crate::linalg::{self, Batch, LANES, Lanes, SolveError};
use crate::timing;

/// The most pressure unknowns to factor, in two and in three dimensions. Beyond, multigrid is faster.
const DIRECT_ROWS: [usize; 2] = [20_000, 5_000];

pub struct Preconditioner<T> {
    shares: Vec<T>,
    /// The diagonal of the reference field's M.
    pub mass_diagonal: Vec<T>,
    pub laplacian: Multigrid,
}

impl<T: Real> Preconditioner<T> {
    pub fn new(
        operator: &Operator<T>,
        centre: &[f64],
        direct: bool,
        previous: Option<&Self>,
    ) -> Result<Self, SolveError> {
        let _timer = timing::parallel("preconditioner set-up");
        let (space, level, unit) = (&*operator.space, linalg::mean(centre), operator.weight_unit());
        let resistance = space.by_cell(|cell| {
            let (log_k, weights) = (space.at_points(centre, cell), space.of_cell(&space.weights, cell));
            std::array::from_fn(|q| weights[q] * unit * (level - log_k[q]).exp())
        });
        let (diagonal, shares) = space.mass_shares(&resistance);
        let narrow = |values: Vec<f64>| values.into_par_iter().map(T::of).collect::<Vec<T>>();
        let laplacian = laplacian(operator, &narrow(resistance.par_iter().map(|c| c.recip()).collect()));
        let direct_rows = if direct { usize::MAX } else { DIRECT_ROWS[space.dim() - 2] };
        let laplacian = Multigrid::new(laplacian, direct_rows, previous.map(|previous| &previous.laplacian))?;
        Ok(Self { shares: narrow(shares), mass_diagonal: narrow(diagonal), laplacian })
    }

    pub fn apply(&self, operator: &Operator<T>, residual: &State<T>) -> State<T> {
        let _timer = timing::parallel("cell inverses");
        let space = &*operator.space;
        let imbalance = space.vertices.sum(|part| {
            for_cells!(operator, part.cells.clone(), D, cell => {
                let mut values = cell.gather(&residual.velocity);
                cell.scale(&mut values, &self.shares);
                transform::<_, D>(UNTEST, &mut values);
                cell.divide(&mut values, &operator.resistance);
                cell.scatter_pressure(&cell.balance(&values), part);
            })
        });
        let drop = self.solve_pressure(&residual.pressure.map(|i, demand| demand - imbalance[i]));
        let mut correction = operator.blank();
        space.nodes.sum_into(&mut correction.velocity, |part| {
            for_cells!(operator, part.cells.clone(), D, cell => {
                let mut values = cell.gather(&residual.velocity);
                cell.scale(&mut values, &self.shares);
                transform::<_, D>(UNTEST, &mut values);
                cell.add_pressure_force(&cell.gather_pressure(&drop.values), &mut values);
                cell.divide(&mut values, &operator.resistance);
                transform::<_, D>(TO_NODES, &mut values);
                cell.scale(&mut values, &self.shares);
                cell.scatter(&values, part);
            })
        });
        correction.pressure = drop.map(|_, value| -value);
        correction
    }

    fn solve_pressure(&self, rhs: &Batch) -> Batch {
        let _timer = timing::parallel("pressure multigrid");
        self.laplacian.cycle(rhs)
    }
}

/// Σ Fᵀ·diag(conductance)·F, with the corners' functions as the lanes.
fn laplacian<T: Real>(operator: &Operator<T>, conductance: &[T]) -> Csr {
    let mut matrices = vec![[[0.0; 8]; 8]; operator.space.mesh.cell_count()];
    matrices.par_chunks_mut(64).enumerate().for_each(|(task, matrices)| {
        for_cells!(operator, 64 * task..64 * task + matrices.len(), D, cell => {
            let matrix = &mut matrices[cell.index - 64 * task];
            for first in (0..1 << D).step_by(LANES) {
                let mut hats = [Lanes::ZERO; 8];
                (0..LANES).for_each(|lane| hats[first + lane][lane] = 1.0);
                let mut values = cell.pressure_force(&hats);
                cell.scale(&mut values, conductance);
                for (row, entries) in matrix.iter_mut().zip(cell.balance(&values)) {
                    let mut sums = Lanes::ZERO;
                    entries.add_components_to(&mut sums, cell.part);
                    row[first..first + LANES].iter_mut().zip(sums.0).for_each(|(entry, sum)| *entry += sum);
                }
            }
        });
        for (offset, matrix) in matrices.iter_mut().enumerate() {
            mend_rounding(matrix, !operator.geometry.touches_pressure_boundary(64 * task + offset));
        }
    });
    operator.space.assemble_on_vertices(&matrices)
}

/// Restores symmetry and, for a `floating` cell, the zero row sums, on which high contrasts in k depend.
fn mend_rounding(matrix: &mut [[f64; 8]; 8], floating: bool) {
    for i in 0..8 {
        (0..i).for_each(|j| matrix[j][i] = matrix[i][j]);
    }
    if floating {
        (0..8).for_each(|i| matrix[i][i] -= matrix[i].iter().sum::<f64>());
    }
}
