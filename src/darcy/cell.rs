//! The terms of the flow equations on one cell, at its Gauss points.
//!
//! With S the interpolation to the Gauss points, a cell's blocks are M = Sᵀ·diag(c)·S, where c is the
//! weight over k, and B = Sᵀ·F. This file applies F and Fᵀ.

use fearless_simd::Simd;

use crate::fem::Space;
use crate::fem::mass::{AHEAD, prefetch_nodes};
use crate::fem::scatter::Part;
use crate::fem::tensor::{POINTS, TO_NODES, line_start};
use crate::linalg::node::{Node, Real, Wide};
use crate::linalg::simd::{Vector, prefetch, unroll};
use crate::linalg::sparse::Lists;
use crate::linalg::{LANES, Lanes};
use crate::mesh::Face;
use crate::mesh::reference::node_count;

/// A face with a prescribed pressure.
struct PressureFace<T> {
    side: usize,
    /// Minus the weighted outward normal at each Gauss point.
    inward: [[T; 4]; 9],
}

/// The mesh as the kernels read it, in units of the mesh's size.
pub struct Geometry<T> {
    /// For each Gauss point and reference axis, the weighted gradient of that coordinate. The kernels load
    /// four values where there are three; the fourth only ever meets a zero, or is ignored.
    gradients: Vec<T>,
    faces: Vec<PressureFace<T>>,
    faces_of_cell: Lists,
}

impl<T: Real> Geometry<T> {
    pub fn new(space: &Space, pressure_faces: &[Face]) -> Self {
        use rayon::prelude::*;
        let (dim, cells) = (space.dim(), space.mesh.cell_count());
        let (unit, per_cell) = (space.mesh.size().powi(1 - dim as i32), node_count(dim) * dim * 3);
        let mut gradients = vec![T::default(); cells * per_cell + 1];
        gradients.par_chunks_exact_mut(per_cell).enumerate().for_each(|(cell, out)| {
            let metrics = space.metrics(cell);
            let entries = metrics.iter().flat_map(|metric| metric.1[..dim].as_flattened());
            out.iter_mut().zip(entries).for_each(|(out, entry)| *out = T::of(entry * unit));
        });
        let describe = |&face: &Face| {
            let mut inward = [[T::default(); 4]; 9];
            for (inward, point) in inward.iter_mut().zip(space.face_points(face)) {
                (0..3).for_each(|i| inward[i] = T::of(-point.normal[i] * unit));
            }
            PressureFace { side: face.side, inward }
        };
        let owners: Vec<u32> = pressure_faces.iter().map(|face| face.cell as u32).collect();
        Self {
            gradients,
            faces: pressure_faces.par_iter().map(describe).collect(),
            faces_of_cell: Lists::positions(&owners, cells),
        }
    }

    #[inline(always)]
    pub fn parts<S: Simd>(&self, _: S) -> usize {
        <T::Wide<S>>::PARTS
    }

    pub fn touches_pressure_boundary(&self, cell: usize) -> bool {
        !self.faces_of_cell.list(cell).is_empty()
    }
}

/// One cell, and as many samples as one instruction set takes at a time.
#[derive(Clone, Copy)]
pub struct Cell<'a, S, T, const D: usize> {
    pub simd: S,
    pub index: usize,
    /// Which of the samples: see [`Wide`].
    pub part: usize,
    pub space: &'a Space,
    pub geometry: &'a Geometry<T>,
}

/// A space vector for each sample, at each node or Gauss point of a cell.
pub type Values<S, T> = [<T as Real>::Wide<S>; 27];

/// The corner at the lower end of the `edge`-th edge along an axis.
#[inline(always)]
const fn edge_start(edge: usize, axis: usize) -> usize {
    (edge >> axis << (axis + 1)) + edge % (1 << axis)
}

/// Interpolates from the corners of a face to its Gauss points.
#[inline(always)]
fn across<V: Vector, const D: usize>(corners: [V; 4]) -> [V; 9] {
    let mut points = [corners[0]; 9];
    unroll!(V, i < 3, 3 => {
        points[i] = (corners[1] - corners[0]).times_plus(POINTS[i], corners[0]);
        if D == 3 {
            let (near, far) = (points[i], (corners[3] - corners[2]).times_plus(POINTS[i], corners[2]));
            unroll!(V, j < 3, 3 => { points[i + 3 * j] = (far - near).times_plus(POINTS[j], near) });
        }
    });
    points
}

/// Tests three values on a line with the linear functions of its ends.
#[inline(always)]
fn to_ends<V: Vector>(x: [V; 3]) -> [V; 2] {
    let middle = x[1].times(0.5);
    [
        x[0].times_plus(POINTS[2], x[2].times_plus(POINTS[0], middle)),
        x[0].times_plus(POINTS[0], x[2].times_plus(POINTS[2], middle)),
    ]
}

/// The transpose of [`across`].
#[inline(always)]
fn across_transposed<V: Vector, const D: usize>(x: [V; 9]) -> [V; 4] {
    let first = to_ends([x[0], x[1], x[2]]);
    if D == 2 {
        return [first[0], first[1], first[0], first[1]];
    }
    let (second, third) = (to_ends([x[3], x[4], x[5]]), to_ends([x[6], x[7], x[8]]));
    let (near, far) = (to_ends([first[0], second[0], third[0]]), to_ends([first[1], second[1], third[1]]));
    [near[0], far[0], near[1], far[1]]
}

impl<'a, S: Simd, T: Real, const D: usize> Cell<'a, S, T, D> {
    #[inline(always)]
    fn zero(self) -> T::Wide<S> {
        Wide::load(self.simd, &Node::default(), 0)
    }

    /// This cell's part of a list with an entry for each node or Gauss point of each cell.
    #[inline(always)]
    fn slice<E>(self, all: &[E]) -> &[E] {
        self.share_of(all, node_count(D), 0)
    }

    #[inline(always)]
    fn gradients(self) -> &'a [T] {
        self.share_of(&self.geometry.gradients, node_count(D) * D * 3, 1)
    }

    /// This cell's `count` entries and `extra` more. Each part prefetches some of a coming cell's.
    #[inline(always)]
    fn share_of<E>(self, all: &[E], count: usize, extra: usize) -> &[E] {
        let fetched = count.div_ceil(<T::Wide<S>>::PARTS);
        prefetch(self.simd, all, (self.index + AHEAD) * count + self.part * fetched, fetched);
        &all[self.index * count..][..count + extra]
    }

    #[inline(always)]
    pub fn gather(self, velocity: &[Node<T>]) -> Values<S, T> {
        if self.part == 0 {
            prefetch_nodes::<S, _, D>(self.simd, self.space, self.index, velocity);
        }
        let (nodes, mut values) =
            (&self.space.mesh.cells[self.index * node_count(D)..][..node_count(D)], [self.zero(); 27]);
        unroll!(T::Wide<S>, i < node_count(D), 27 => { values[i] = Wide::load(self.simd, &velocity[nodes[i] as usize], self.part) });
        values
    }

    #[inline(always)]
    pub fn scatter(self, values: &Values<S, T>, sum: &mut Part<Node<T>>) {
        let slots = &sum.slots(self.index)[..node_count(D)];
        unroll!(T::Wide<S>, i < node_count(D), 27 => {
            let slot = sum.at(slots[i]);
            (values[i] + Wide::load(self.simd, slot, self.part)).store(slot, self.part);
        });
    }

    /// Multiplies by one number for each node or Gauss point.
    #[inline(always)]
    pub fn scale(self, values: &mut Values<S, T>, factors: &[T]) {
        let factors = self.slice(factors);
        unroll!(T::Wide<S>, i < node_count(D), 27 => { values[i] = values[i].times(factors[i].get()) });
    }

    /// Multiplies by each sample's c.
    #[inline(always)]
    pub fn multiply(self, values: &mut Values<S, T>, resistance: &[[T; LANES]]) {
        let resistance = self.slice(resistance);
        unroll!(T::Wide<S>, q < node_count(D), 27 => { values[q] = values[q] * Wide::spread(self.simd, &resistance[q], self.part) });
    }

    /// Divides by each sample's c.
    #[inline(always)]
    pub fn divide(self, values: &mut Values<S, T>, resistance: &[[T; LANES]]) {
        let resistance = self.slice(resistance);
        unroll!(T::Wide<S>, q < node_count(D), 27 => { values[q] = values[q] / Wide::spread(self.simd, &resistance[q], self.part) });
    }

    #[inline(always)]
    pub fn gather_pressure(self, pressure: &[Lanes]) -> [Lanes; 8] {
        let (corners, mut values) = (&self.space.corners[self.index << D..][..1 << D], [Lanes::ZERO; 8]);
        unroll!(T::Wide<S>, corner < (1 << D), 8 => { values[corner] = pressure[corners[corner] as usize] });
        values
    }

    #[inline(always)]
    pub fn scatter_pressure(self, values: &[T::Wide<S>; 8], sum: &mut Part<Lanes>) {
        let slots = &sum.slots(self.index)[..1 << D];
        unroll!(T::Wide<S>, corner < (1 << D), 8 => { values[corner].add_components_to(sum.at(slots[corner]), self.part) });
    }

    /// Each sample's number in its three components, and zero in the fourth.
    #[inline(always)]
    fn in_components(self, value: Lanes) -> T::Wide<S> {
        let mask = [T::of(1.0), T::of(1.0), T::of(1.0), T::of(0.0)];
        <T::Wide<S>>::spread(self.simd, &T::of_lanes(value), self.part) * Wide::tile(self.simd, &mask)
    }

    /// forces += F·p: the weighted pressure gradient, and the boundary term lifted to the Gauss points.
    #[inline(always)]
    pub fn add_pressure_force(self, pressure: &[Lanes; 8], forces: &mut Values<S, T>) {
        // Differences are taken in double precision: where k is high, they are tiny beside the pressure.
        let (gradients, mut rise) = (self.gradients(), [self.zero(); 8]);
        unroll!(T::Wide<S>, corner < (1 << D), 8 => { rise[corner] = self.in_components(pressure[corner] - pressure[0]) });
        unroll!(T::Wide<S>, axis < D, 3 => {
            let mut edges = [self.zero(); 4];
            unroll!(T::Wide<S>, e < (1 << (D - 1)), 4 => { edges[e] = rise[edge_start(e, axis) + (1 << axis)] - rise[edge_start(e, axis)] });
            let slopes = across::<_, D>(edges);
            unroll!(T::Wide<S>, line < node_count(D - 1), 9 => {
                for step in 0..3 {
                    let q = line_start(line, axis) + step * node_count(axis);
                    forces[q] = slopes[line].fma(Wide::tile(self.simd, &gradients[(q * D + axis) * 3..]), forces[q]);
                }
            });
        });
        for &face in self.geometry.faces_of_cell.list(self.index) {
            let PressureFace { side, inward } = &self.geometry.faces[face as usize];
            let (end, mut corners) = (side % 2, [self.zero(); 4]);
            unroll!(T::Wide<S>, e < (1 << (D - 1)), 4 => { corners[e] = self.in_components(pressure[edge_start(e, side / 2) + (end << (side / 2))]) });
            let mut loads = across::<_, D>(corners);
            unroll!(T::Wide<S>, line < node_count(D - 1), 9 => { loads[line] = loads[line] * Wide::tile(self.simd, &inward[line]) });
            unroll!(T::Wide<S>, axis < D, 3 => {
                if axis == side / 2 {
                    unroll!(T::Wide<S>, line < node_count(D - 1), 9 => {
                        for step in 0..3 {
                            let q = line_start(line, axis) + step * node_count(axis);
                            forces[q] = loads[line].times_plus(TO_NODES[2 * end][step], forces[q]);
                        }
                    });
                }
            });
        }
    }

    /// Fᵀ·u: what velocities at the Gauss points add to each corner's mass balance, as the sum of its components.
    #[inline(always)]
    pub fn balance(self, velocity: &Values<S, T>) -> [T::Wide<S>; 8] {
        let (gradients, mut sums) = (self.gradients(), [self.zero(); 8]);
        unroll!(T::Wide<S>, axis < D, 3 => {
            let mut fluxes = [self.zero(); 9];
            unroll!(T::Wide<S>, line < node_count(D - 1), 9 => {
                for step in 0..3 {
                    let q = line_start(line, axis) + step * node_count(axis);
                    fluxes[line] = velocity[q].fma(Wide::tile(self.simd, &gradients[(q * D + axis) * 3..]), fluxes[line]);
                }
            });
            let edges = across_transposed::<_, D>(fluxes);
            unroll!(T::Wide<S>, e < (1 << (D - 1)), 4 => {
                let (from, to) = (edge_start(e, axis), edge_start(e, axis) + (1 << axis));
                (sums[from], sums[to]) = (sums[from] - edges[e], sums[to] + edges[e]);
            });
        });
        for &face in self.geometry.faces_of_cell.list(self.index) {
            let PressureFace { side, inward } = &self.geometry.faces[face as usize];
            let (end, mut fluxes) = (side % 2, [self.zero(); 9]);
            unroll!(T::Wide<S>, axis < D, 3 => {
                if axis == side / 2 {
                    unroll!(T::Wide<S>, line < node_count(D - 1), 9 => {
                        for step in 0..3 {
                            let q = line_start(line, axis) + step * node_count(axis);
                            fluxes[line] = velocity[q].times_plus(TO_NODES[2 * end][step], fluxes[line]);
                        }
                    });
                }
            });
            unroll!(T::Wide<S>, line < node_count(D - 1), 9 => { fluxes[line] = fluxes[line] * Wide::tile(self.simd, &inward[line]) });
            let corners = across_transposed::<_, D>(fluxes);
            unroll!(T::Wide<S>, e < (1 << (D - 1)), 4 => {
                let corner = edge_start(e, side / 2) + (end << (side / 2));
                sums[corner] = sums[corner] + corners[e];
            });
        }
        sums
    }

    /// F·p alone.
    #[inline(always)]
    pub fn pressure_force(self, pressure: &[Lanes; 8]) -> Values<S, T> {
        let mut forces = [self.zero(); 27];
        self.add_pressure_force(pressure, &mut forces);
        forces
    }
}

/// Runs a block for each cell of a range, with `$cell` a [`Cell`] of the right dimension and instruction set.
macro_rules! for_cells {
    ($operator:expr, $range:expr, $d:ident, $cell:ident => $body:block) => {{
        let (space, geometry) = (&*$operator.space, &$operator.geometry);
        $crate::fem::specialized!(space.dim(), $d, simd => for index in $range {
            for part in 0..geometry.parts(simd) {
                let $cell = $crate::darcy::cell::Cell::<_, _, $d> { simd, index, part, space, geometry };
                $body
            }
        })
    }};
}
pub(super) use for_cells;
