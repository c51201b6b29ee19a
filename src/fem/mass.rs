//! The consistent mass matrix M of the quadratic space, never assembled.

use std::sync::{Arc, OnceLock};

use fearless_simd::{Simd, f64x4};

use super::packed::{Basis, Modal, Packed};
use super::scatter::Part;
use super::tensor::{TEST, TO_NODES, TO_POINTS, UNTEST, transform, transformed};
use super::{Grid, Space, specialized};
use crate::linalg::cg::{self, Vectors};
use crate::linalg::simd::{Vector, load, prefetch, unload, unroll};
use crate::linalg::{Batch, Lanes, Mat, SolveError, parallel};
use crate::mesh::reference::node_count;

/// How many cells ahead the kernels prefetch.
pub const AHEAD: usize = 2;
/// The inverse of the middle of the preconditioned spectrum.
const REMAINDER_WEIGHT: f64 = 0.83;
/// The factor that adding the remainder gains, by which the iteration may stop short.
const REMAINDER_GAIN: f64 = 4.0;

/// Prefetches the values at the nodes of a coming cell.
#[inline(always)]
pub fn prefetch_nodes<S: Simd, T, const D: usize>(simd: S, space: &Space, cell: usize, values: &[T]) {
    prefetch(simd, &space.mesh.cells, (cell + 4 * AHEAD) * node_count(D), node_count(D));
    if let Some(nodes) =
        space.mesh.cells.get((cell + AHEAD) * node_count(D)..(cell + AHEAD + 1) * node_count(D))
    {
        for &node in nodes {
            prefetch(simd, values, node as usize, 1);
        }
    }
}

/// A cell's values of a batch of fields.
#[inline(always)]
pub fn gather<S: Simd, const D: usize>(simd: S, space: &Space, cell: usize, x: &[Lanes]) -> [f64x4<S>; 27] {
    prefetch_nodes::<S, _, D>(simd, space, cell, x);
    let nodes = &space.mesh.cells[cell * node_count(D)..][..node_count(D)];
    let mut values = [load(simd, &Lanes::ZERO); 27];
    unroll!(f64x4<S>, i < node_count(D), 27 => { values[i] = load(simd, &x[nodes[i] as usize]) });
    values
}

/// Adds a cell's values to a sum over the cells.
#[inline(always)]
pub fn scatter<S: Simd, const D: usize>(
    simd: S,
    values: &[f64x4<S>; 27],
    cell: usize,
    part: &mut Part<Lanes>,
) {
    let slots = &part.slots(cell)[..node_count(D)];
    unroll!(f64x4<S>, i < node_count(D), 27 => {
        let slot = part.at(slots[i]);
        *slot = unload(load(simd, slot) + values[i]);
    });
}

/// Multiplies a cell's values by its entries of a list made by [`Space::by_cell`].
#[inline(always)]
pub fn scale<V: Vector, const D: usize>(values: &mut [V; 27], factors: &[f64], cell: usize) {
    let factors = &factors[cell * node_count(D)..][..node_count(D)];
    unroll!(V, i < node_count(D), 27 => { values[i] = values[i].times(factors[i]) });
}

/// The spectrum is so narrow that adding the last remainder, scaled to its middle, cuts the error to about a fifth at no cost.
fn solve<V: Vectors>(
    rhs: V,
    tolerance: f64,
    apply: &dyn Fn(&V) -> V,
    inverse: &dyn Fn(&V) -> V,
) -> Result<V, SolveError> {
    let limits = cg::Limits::of_residual(REMAINDER_GAIN * tolerance);
    let cg::Outcome { mut solution, remainder, residuals, .. } =
        cg::solve::<_, SolveError>(rhs, limits, |x| Ok(apply(x)), inverse)?;
    solution.add(&vec![REMAINDER_WEIGHT; residuals.len()], &remainder);
    Ok(solution)
}

pub struct Mass {
    space: Arc<Space>,
    inverse_weights: Vec<f64>,
    shares: Vec<f64>,
    /// The same two in packs.
    packed: OnceLock<[Packed; 2]>,
    on_nodes: OnceLock<Vec<f64>>,
    on_vertices: OnceLock<Vec<f64>>,
}

impl Mass {
    pub fn new(space: Arc<Space>) -> Self {
        let inverse_weights = space.weights.iter().map(|weight| weight.recip()).collect();
        Self {
            inverse_weights,
            shares: space.mass_shares(&space.weights).1,
            packed: OnceLock::new(),
            on_nodes: OnceLock::new(),
            on_vertices: OnceLock::new(),
            space,
        }
    }

    pub fn apply(&self, x: &Batch) -> Batch {
        let space = &*self.space;
        let values = space.nodes.sum(|part| {
            specialized!(space.dim(), D, simd => for cell in part.cells.clone() {
                let mut values = gather::<_, D>(simd, space, cell, &x.values);
                transform::<_, D>(TO_POINTS, &mut values);
                scale::<_, D>(&mut values, &space.weights, cell);
                transform::<_, D>(TEST, &mut values);
                scatter::<_, D>(simd, &values, cell, part);
            })
        });
        Batch::new(values, x.width())
    }

    /// The sum of the cells' exact inverses, weighted on both sides by their shares of each node.
    /// On uniform hexahedra, its product with M has eigenvalues between 1 and (9/8)³.
    fn approximate_inverse(&self, x: &Batch) -> Batch {
        let space = &*self.space;
        let values = space.nodes.sum(|part| {
            specialized!(space.dim(), D, simd => for cell in part.cells.clone() {
                let mut values = gather::<_, D>(simd, space, cell, &x.values);
                scale::<_, D>(&mut values, &self.shares, cell);
                transform::<_, D>(UNTEST, &mut values);
                scale::<_, D>(&mut values, &self.inverse_weights, cell);
                transform::<_, D>(TO_NODES, &mut values);
                scale::<_, D>(&mut values, &self.shares, cell);
                scatter::<_, D>(simd, &values, cell, part);
            })
        });
        Batch::new(values, x.width())
    }

    /// M⁻¹·rhs.
    pub fn solve(&self, rhs: Batch, tolerance: f64) -> Result<Batch, SolveError> {
        solve(rhs, tolerance, &|x| self.apply(x), &|x| self.approximate_inverse(x))
    }

    /// The same in single precision, for any number of columns.
    pub fn solve_rounded(&self, rhs: Mat, tolerance: f64) -> Result<Mat, SolveError> {
        let space = &*self.space;
        let pack = || [&self.inverse_weights, &self.shares].map(|values| Packed::of(&space.mesh, values));
        let [inverse_weights, shares] = parallel::shared(&self.packed, pack);
        let mass = Modal {
            dim: space.dim(),
            basis: Basis::Points,
            weights: space.packed_weights(),
            shares: None,
            factors: None,
        };
        let inverse = Modal { basis: Basis::Loads, weights: inverse_weights, shares: Some(shares), ..mass };
        let sum = |kernel: &Modal, x: &Mat| space.sum_packs(&[kernel], x, x.nrows());
        solve(rhs, tolerance, &|x| sum(&mass, x), &|x| sum(&inverse, x))
    }

    /// Multiplies a cell's nodal values by its matrix.
    pub fn cell_product(&self, cell: usize, values: &mut [Lanes; 27]) {
        let dim = self.space.dim();
        let weights = self.space.of_cell(&self.space.weights, cell);
        let at_points = transformed(dim, TO_POINTS, *values);
        *values = transformed(dim, TEST, std::array::from_fn(|q| at_points[q] * weights[q]));
    }

    /// In the pattern of [`Space::assembly`].
    pub fn entries(&self, grid: Grid) -> &[f64] {
        let known = if grid == Grid::Nodes { &self.on_nodes } else { &self.on_vertices };
        parallel::shared(known, || self.space.entries(grid, &|cell, values| self.cell_product(cell, values)))
            .as_slice()
    }

    /// Turns independent standard normals, one for each Gauss point, into an exact draw from N(0, M).
    pub fn colour(&self, noise: &Batch) -> Batch {
        let space = &*self.space;
        let count = self.space.mesh.nodes_per_cell();
        let values = space.nodes.sum(|part| {
            for cell in part.cells.clone() {
                let scaled = |q: usize| {
                    noise.values[cell * count + q % count] * space.weights[cell * count + q % count].sqrt()
                };
                let tested = transformed(space.dim(), TEST, std::array::from_fn(scaled));
                part.slots(cell).iter().zip(tested).for_each(|(&slot, value)| *part.at(slot) += value);
            }
        });
        Batch::new(values, noise.width())
    }
}
