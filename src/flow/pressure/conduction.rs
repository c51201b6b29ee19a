//! The term (∇q, k·∇p) cell by cell, with its own k in each lane.

use std::sync::Arc;

use fearless_simd::{Simd, f64x4};

use crate::fem::mass::{AHEAD, gather, scatter};
use crate::fem::tensor::{
    DERIVATIVE, TEST, TEST_DERIVATIVE, TO_POINTS, derivative, sweep, transform, transformed,
};
use crate::fem::{Space, TASK_CELLS, specialized};
use crate::linalg::simd::{Vector, load, prefetch, rolled, unload, unroll};
use crate::linalg::{Batch, Lanes, dot, parallel};
use crate::mesh::Point;
use crate::mesh::reference::node_count;
use crate::model::Unknowns;

/// A factor on k along each axis.
pub type Axes = [Lanes; 3];

pub struct Conduction {
    pub space: Arc<Space>,
    /// At each Gauss point, the gradient of each reference coordinate, with a number for each dimension.
    gradients: Vec<f64>,
}

/// A cell's values in registers.
type Values<S> = [f64x4<S>; 27];

/// The slopes of some nodal values at a cell's Gauss points, along its own axes. They are written in place, since a copy would
/// take as long as finding them does.
#[inline(always)]
fn find_slopes<S: Simd, const D: usize>(mut values: Values<S>, slopes: &mut [Values<S>; D]) {
    // Differences keep their digits where the pressure is nearly level, as it is in a very high k.
    let datum = values[0];
    unroll!(f64x4<S>, i < node_count(D), 27 => { values[i] -= datum });
    transform::<_, D>(TO_POINTS, &mut values);
    unroll!(f64x4<S>, axis < D, 3 => {
        let mut along = values;
        sweep::<_, D>(DERIVATIVE, axis, &mut along);
        unroll!(f64x4<S>, q < node_count(D), 27 => { slopes[axis][q] = along[q] });
    });
}

/// The gradient at one Gauss point, given that of each reference coordinate there.
#[inline(always)]
fn gradient<S: Simd, const D: usize>(
    slopes: &[Values<S>; D],
    point: usize,
    rows: &[[f64; D]; D],
) -> [f64x4<S>; D] {
    let mut gradient = [slopes[0][point]; D];
    unroll!(f64x4<S>, i < D, 3 => {
        gradient[i] = slopes[0][point].times(rows[0][i]);
        for axis in 1..D {
            gradient[i] = slopes[axis][point].times_plus(rows[axis][i], gradient[i]);
        }
    });
    gradient
}

#[inline(always)]
fn product<S: Simd, const D: usize>(
    simd: S,
    gradients: &[[[f64; D]; D]],
    weights: &[Lanes],
    axes: &Axes,
    mut values: Values<S>,
    fluxes: &mut [Values<S>; D],
) -> Values<S> {
    find_slopes(values, fluxes);
    let gradients = &gradients[..node_count(D)];
    let weights = &weights[..node_count(D)];
    for q in rolled(node_count(D)) {
        let rows = &gradients[q];
        let mut flux = gradient(fluxes, q, rows);
        unroll!(f64x4<S>, i < D, 3 => { flux[i] *= load(simd, &weights[q]) * load(simd, &axes[i]) });
        unroll!(f64x4<S>, axis < D, 3 => {
            let mut sum = flux[0].times(rows[axis][0]);
            for i in 1..D {
                sum = flux[i].times_plus(rows[axis][i], sum);
            }
            fluxes[axis][q] = sum;
        });
    }
    unroll!(f64x4<S>, axis < D, 3 => { sweep::<_, D>(TEST_DERIVATIVE, axis, &mut fluxes[axis]) });
    unroll!(f64x4<S>, q < node_count(D), 27 => {
        values[q] = fluxes[0][q];
        for axis in 1..D {
            values[q] += fluxes[axis][q];
        }
    });
    transform::<_, D>(TEST, &mut values);
    values
}

/// The derivative of the cell's aᵀ·K·b by log k at its nodes, given the slopes of both. Each axis's share goes
/// to `totals`, and the slopes are spoilt.
#[inline(always)]
fn energies<S: Simd, const D: usize>(
    simd: S,
    gradients: &[[[f64; D]; D]],
    weights: &[Lanes],
    axes: &Axes,
    slopes: &mut [[Values<S>; D]; 2],
    totals: &mut Axes,
) -> Values<S> {
    let zero = load(simd, &Lanes::ZERO);
    let mut by_axis = [zero; D];
    for q in rolled(node_count(D)) {
        let first = gradient(&slopes[0], q, &gradients[q]);
        let second = gradient(&slopes[1], q, &gradients[q]);
        let mut sum = zero;
        unroll!(f64x4<S>, i < D, 3 => {
            let energy = first[i] * second[i] * load(simd, &weights[q]) * load(simd, &axes[i]);
            by_axis[i] += energy;
            sum += energy;
        });
        slopes[0][0][q] = sum;
    }
    let mut by_point = [zero; 27];
    unroll!(f64x4<S>, q < node_count(D), 27 => { by_point[q] = slopes[0][0][q] });
    unroll!(f64x4<S>, i < D, 3 => { totals[i] = unload(by_axis[i]) });
    transform::<_, D>(TEST, &mut by_point);
    by_point
}

impl Conduction {
    pub fn new(space: Arc<Space>) -> Self {
        let dim = space.dim();
        let in_a_cell = space.mesh.nodes_per_cell() * dim * dim;
        let mut gradients = parallel::zeros(space.mesh.cell_count() * in_a_cell);
        parallel::chunks(&mut gradients, TASK_CELLS * in_a_cell, |first, cells| {
            for (cell, points) in (first / in_a_cell..).zip(cells.chunks_exact_mut(in_a_cell)) {
                space.visit_metrics(cell, |q, weight, rows| {
                    let inverse = weight.recip();
                    for (gradient, row) in
                        points[q * dim * dim..][..dim * dim].chunks_exact_mut(dim).zip(rows)
                    {
                        gradient.iter_mut().zip(row).for_each(|(own, entry)| *own = entry * inverse);
                    }
                });
            }
        });
        Self { space, gradients }
    }

    /// Those of all Gauss points.
    #[inline(always)]
    fn gradients<const D: usize>(&self) -> &[[[f64; D]; D]] {
        self.gradients.as_chunks::<D>().0.as_chunks::<D>().0
    }

    /// Those of one, with zeros beyond the dimension.
    fn gradients_at(&self, point: usize) -> [Point; 3] {
        match self.space.dim() {
            2 => {
                let [[a, b], [c, d]] = self.gradients()[point];
                [[a, b, 0.0], [c, d, 0.0], [0.0; 3]]
            }
            _ => self.gradients()[point],
        }
    }

    fn first_point(&self, cell: usize) -> usize {
        cell * self.space.mesh.nodes_per_cell()
    }

    /// log k at each Gauss point.
    pub fn at_points(&self, unknowns: &Unknowns, x: &Batch) -> Vec<Lanes> {
        let space = &*self.space;
        let count = space.mesh.nodes_per_cell();
        let mut all = parallel::zeros(space.weights.len());
        parallel::chunks(&mut all, TASK_CELLS * count, |first, points| {
            specialized!(space.dim(), D, simd => for (cell, points) in (first / count..).zip(points.chunks_mut(count)) {
                let mut values = gather::<_, D>(simd, space, cell, &x.values);
                transform::<_, D>(TO_POINTS, &mut values);
                let offset = unknowns.offset_in(cell).map_or(Lanes::ZERO, |index| x.values[index as usize]);
                for (point, log_k) in points.iter_mut().zip(values) {
                    *point = unload(log_k + load(simd, &offset));
                }
            })
        });
        all
    }

    /// Multiplies a cell's nodal values by its matrix. `weights` are k times the weight at each of its Gauss points.
    pub fn cell_product(&self, cell: usize, weights: &[Lanes], axes: &Axes, nodal: &mut [Lanes; 27]) {
        specialized!(self.space.dim(), D, simd => {
            let gradients = &self.gradients()[self.first_point(cell)..];
            let mut values = [load(simd, &Lanes::ZERO); 27];
            let mut fluxes = [values; D];
            for i in 0..node_count(D) {
                values[i] = load(simd, &nodal[i]);
            }
            let image = product::<_, D>(simd, gradients, weights, axes, values, &mut fluxes);
            for i in 0..node_count(D) {
                nodal[i] = unload(image[i]);
            }
        });
    }

    /// Replaces a cell's nodal values of a by its share of [`Conduction::sensitivity`] at those nodes.
    pub fn cell_sensitivity(
        &self,
        cell: usize,
        weights: &[Lanes],
        axes: &Axes,
        a: &mut [Lanes; 27],
        b: &Batch,
    ) {
        specialized!(self.space.dim(), D, simd => {
            let mut values = [load(simd, &Lanes::ZERO); 27];
            let mut slopes = [[values; D]; 2];
            for i in 0..node_count(D) {
                values[i] = load(simd, &a[i]);
            }
            find_slopes(values, &mut slopes[0]);
            find_slopes(gather::<_, D>(simd, &self.space, cell, &b.values), &mut slopes[1]);
            let gradients = &self.gradients()[self.first_point(cell)..];
            let found = energies::<_, D>(simd, gradients, weights, axes, &mut slopes, &mut [Lanes::ZERO; 3]);
            for i in 0..node_count(D) {
                a[i] = unload(found[i]);
            }
        });
    }

    /// The conductance for k = 1 along each of a cell's own axes, at one of its Gauss points and over that point's weight.
    pub fn along_axes(&self, cell: usize, point: usize, anisotropy: Point) -> Point {
        self.gradients_at(self.first_point(cell) + point)
            .map(|gradient| (0..self.space.dim()).map(|i| anisotropy[i] * gradient[i] * gradient[i]).sum())
    }

    /// At each of a cell's Gauss points, the product of a diagonal tensor with the gradient of some nodal values, along its own axes.
    pub fn fluxes(&self, cell: usize, tensor: Point, nodal: [f64; 27]) -> [Point; 27] {
        let dim = self.space.dim();
        let at_points = transformed(dim, TO_POINTS, nodal.map(|value| value - nodal[0]));
        let slopes =
            [0, 1, 2].map(|axis| if axis < dim { derivative(dim, axis, at_points) } else { [0.0; 27] });
        let mut fluxes = [[0.0; 3]; 27];
        for (q, rows) in (self.first_point(cell)..self.first_point(cell + 1))
            .map(|point| self.gradients_at(point))
            .enumerate()
        {
            let along = |i: usize| {
                tensor[i]
                    * (slopes[0][q] * rows[0][i] + slopes[1][q] * rows[1][i] + slopes[2][q] * rows[2][i])
            };
            let flux = [along(0), along(1), along(2)];
            fluxes[q] = [dot(&rows[0], &flux), dot(&rows[1], &flux), dot(&rows[2], &flux)];
        }
        fluxes
    }

    /// K·p at the mesh's nodes, and zero at any further rows of p.
    pub fn apply(&self, weights: &[Lanes], axes: &Axes, p: &Batch) -> Batch {
        let space = &*self.space;
        let mut image = Batch::zeros(p.rows(), p.width());
        space.nodes.sum_into(&mut image.values[..space.node_count()], |part| {
            specialized!(space.dim(), D, simd => {
                let mut fluxes = [[load(simd, &Lanes::ZERO); 27]; D];
                for cell in part.cells.clone() {
                    let first = cell * node_count(D);
                    prefetch(simd, self.gradients::<D>(), first + AHEAD * node_count(D), node_count(D));
                    prefetch(simd, weights, first + AHEAD * node_count(D), node_count(D));
                    let values = gather::<_, D>(simd, space, cell, &p.values);
                    let gradients = &self.gradients()[first..];
                    let image = product::<_, D>(simd, gradients, &weights[first..], axes, values, &mut fluxes);
                    scatter::<_, D>(simd, &image, cell, part);
                }
            })
        });
        image
    }

    /// The derivatives of aᵀ·K·b: by the field and the zones' offsets, and by the logarithm of each axis's factor.
    pub fn sensitivity(
        &self,
        unknowns: &Unknowns,
        weights: &[Lanes],
        axes: &Axes,
        a: &Batch,
        b: &Batch,
    ) -> (Batch, Axes) {
        let mut gradient = Batch::zeros(unknowns.count(), a.width());
        let mut by_cell = vec![[Lanes::ZERO; 3]; self.space.mesh.cell_count()];
        let mut sum = self.space.nodes.begin(&mut gradient.values[..unknowns.nodes]);
        let chunk = self.space.nodes.chunk_cells();
        parallel::each(sum.parts().zip(by_cell.chunks_mut(chunk)), |_, (part, totals)| {
            let mut part = part.open();
            let space = &*self.space;
            specialized!(space.dim(), D, simd => {
                let mut slopes = [[[load(simd, &Lanes::ZERO); 27]; D]; 2];
                for (cell, totals) in part.cells.clone().zip(totals) {
                    let first = cell * node_count(D);
                    find_slopes(gather::<_, D>(simd, space, cell, &a.values), &mut slopes[0]);
                    find_slopes(gather::<_, D>(simd, space, cell, &b.values), &mut slopes[1]);
                    let gradients = &self.gradients()[first..];
                    let found = energies::<_, D>(simd, gradients, &weights[first..], axes, &mut slopes, totals);
                    scatter::<_, D>(simd, &found, cell, &mut part);
                }
            })
        });
        sum.finish();
        let mut by_axis = [Lanes::ZERO; 3];
        for (cell, totals) in by_cell.iter().enumerate() {
            (0..3).for_each(|axis| by_axis[axis] += totals[axis]);
            if let Some(offset) = unknowns.offset_in(cell) {
                gradient.values[offset as usize] += totals.iter().copied().sum();
            }
        }
        (gradient, by_axis)
    }
}
