//! The flow problem with its velocity cut apart at the cells' faces, as a preconditioner.
//!
//! Without continuity, the velocity is eliminated exactly, cell by cell. What remains for the pressure is
//! Σ Fᵀ·diag(1/c)·F: a k-weighted Laplacian whose boundary term needs no penalty parameter and is
//! definite on any cell. Residuals are split among the cells, and velocities averaged, by each cell's
//! share of the mass diagonal, which follows jumps in k. Only the Laplacian and the shares belong to a
//! reference field; the cells' inverses use each sample's own k.

use super::coupling::{Scratch, for_cells};
use super::operator::Operator;
use super::state::State;
use crate::fem::TASK_CELLS;
use crate::fem::tensor::{TO_NODES, UNTEST};
use crate::linalg::multigrid::Multigrid;
use crate::linalg::node::{Real, Wide};
use crate::linalg::simd::Vector;
use crate::linalg::sparse::Csr;
use crate::linalg::{self, Batch, LANES, Lanes, SolveError, parallel};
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
        let space = &*operator.space;
        let level = linalg::mean(centre);
        let unit = operator.weight_unit();
        let resistance = space.by_cell(|cell| {
            let log_k = space.at_points(centre, cell);
            let weights = space.of_cell(&space.weights, cell);
            std::array::from_fn(|q| weights[q] * unit * (level - log_k[q]).exp())
        });
        let (diagonal, shares) = space.mass_shares(&resistance);
        let narrow = |values: Vec<f64>| parallel::tabulate(values.len(), |i| T::of(values[i]));
        let laplacian =
            laplacian(operator, &parallel::tabulate(resistance.len(), |i| T::of(resistance[i].recip())));
        let direct_rows = if direct { usize::MAX } else { DIRECT_ROWS[space.dim() - 2] };
        let laplacian = Multigrid::new(laplacian, direct_rows, previous.map(|previous| &previous.laplacian))?;
        Ok(Self { shares: narrow(shares), mass_diagonal: narrow(diagonal), laplacian })
    }

    pub fn apply(&self, operator: &Operator<T>, residual: &State<T>) -> State<T> {
        let _timer = timing::parallel("cell inverses");
        let space = &*operator.space;
        let imbalance = space.vertices.sum(|part| {
            for_cells!(operator.cells(), true, part.cells.clone(), cell, Scratch { values, fluxes, .. } => {
                cell.gather(UNTEST, &residual.velocity, Some(&self.shares), values);
                cell.for_lines(#[inline(always)] |line| fluxes.add(line, line.divide(line.read(UNTEST, values))));
                cell.scatter_pressure(&fluxes.take(cell), part);
            })
        });
        let drop = self.solve_pressure(&residual.pressure.map(|i, demand| demand - imbalance[i]));
        let mut correction = operator.blank();
        space.nodes.sum_into(&mut correction.velocity, |part| {
            for_cells!(operator.cells(), true, part.cells.clone(), cell, Scratch { values, forces, .. } => {
                cell.gather(UNTEST, &residual.velocity, Some(&self.shares), values);
                forces.set(cell, &cell.gather_pressure(&drop.values));
                cell.for_lines(#[inline(always)] |line| {
                    line.write(TO_NODES, line.divide(forces.added(line, line.read(UNTEST, values))), values);
                });
                cell.scatter(TO_NODES, values, Some(&self.shares), part);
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
    parallel::chunks(&mut matrices, TASK_CELLS, |start, matrices| {
        for_cells!(operator.cells(), false, start..start + matrices.len(), cell, Scratch { forces, fluxes, .. } => {
            let matrix = &mut matrices[cell.index - start];
            let conductance = cell.slice(conductance);
            for first in (0..1 << operator.space.dim()).step_by(LANES) {
                let mut hats = [Lanes::ZERO; 8];
                (0..LANES).for_each(|lane| hats[first + lane][lane] = 1.0);
                forces.set(cell, &hats);
                cell.for_lines(#[inline(always)] |line| {
                    let mut velocity = forces.added(line, [Wide::zero(cell.simd); 3]);
                    for point in 0..3 {
                        velocity[point] = velocity[point].times(conductance[line.index(point)].get());
                    }
                    fluxes.add(line, velocity);
                });
                for (row, entries) in matrix.iter_mut().zip(fluxes.take(cell)) {
                    row[first..first + LANES].copy_from_slice(&entries.0);
                }
            }
        });
        for (offset, matrix) in matrices.iter_mut().enumerate() {
            mend_rounding(matrix, operator.geometry.pressure_faces(start + offset).is_empty());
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
