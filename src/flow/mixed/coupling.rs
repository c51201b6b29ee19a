//! F and Fᵀ: what ties the pressure at a cell's corners to the velocity at its Gauss points.
//!
//! The pressure is multilinear, so its slope along an axis is the same at all points of a line along it.
//! Both products pass through one value for each such line.

use fearless_simd::Simd;

use super::cell::{Cell, Line, Triple, Values};
use super::geometry::PressureFace;

use crate::fem::tensor::{POINTS, TO_NODES, line_start};
use crate::linalg::Lanes;
use crate::linalg::node::{Real, Wide};
use crate::linalg::simd::{Vector, rolled, unroll};
use crate::mesh::reference::node_count;

/// For each axis, the corners at the lower ends of the edges along it.
const EDGE_STARTS: [[usize; 4]; 3] = [[0, 2, 4, 6], [0, 1, 4, 5], [0, 1, 2, 3]];

/// The memory that a kernel works in.
pub struct Scratch<S: Simd, T: Real> {
    pub values: Values<S, T>,
    pub others: Values<S, T>,
    pub forces: Forces<S, T>,
    pub fluxes: Fluxes<S, T>,
}

/// Runs a block for each cell of a range, with `$cell` a [`Cell`] of the right dimension and instruction set,
/// and `$scratch` a pattern for the [`Scratch`] that the cells share. A `$hot` kernel runs in every iteration.
macro_rules! for_cells {
    ($cells:expr, $hot:literal, $range:expr, $cell:ident, $scratch:pat => $body:block) => {{
        let cells = $cells;
        $crate::fem::specialized!(cells.space.dim(), D, widest if $hot && T::IS_SINGLE, simd => {
            let mut scratch = Scratch::<_, T>::new(simd);
            // Once its address is out, the compiler keeps it in memory instead of spilling it piecemeal.
            let $scratch = std::hint::black_box(&mut scratch);
            for index in $range {
                let $cell = $crate::flow::mixed::cell::Cell::<_, _, D>::new(simd, &cells, index);
                $body
            }
        })
    }};
}
pub(super) use for_cells;

impl<S: Simd, T: Real> Scratch<S, T> {
    #[inline(always)]
    pub fn new(simd: S) -> Self {
        let zero = Wide::zero(simd);
        Self {
            values: [[[zero; 3]; 3]; 3],
            others: [[[zero; 3]; 3]; 3],
            forces: Forces { rise: [zero; 8], slopes: [[zero; 9]; 3], boundary: [zero; 27] },
            fluxes: Fluxes { lines: [[zero; 9]; 3], edges: [[zero; 4]; 3], velocity: [zero; 27] },
        }
    }
}

/// F·p: the weighted pressure gradient, and the boundary term lifted to the Gauss points.
pub struct Forces<S: Simd, T: Real> {
    /// The pressure at each corner, above that at the first.
    rise: [T::Wide<S>; 8],
    /// For each axis and each line along it.
    slopes: [[T::Wide<S>; 9]; 3],
    boundary: [T::Wide<S>; 27],
}

impl<S: Simd, T: Real> Forces<S, T> {
    #[inline(always)]
    pub fn set<const D: usize>(&mut self, cell: Cell<S, T, D>, pressure: &[Lanes; 8]) {
        // Differences are taken in double precision: where k is high, they are tiny beside the pressure.
        unroll!(T::Wide<S>, corner < (1 << D), 8 => {
            if corner > 0 {
                self.rise[corner] = in_components::<S, T>(cell.simd, pressure[corner] - pressure[0]);
            }
        });
        for axis in rolled(D) {
            let mut edges = [self.rise[0]; 4];
            unroll!(T::Wide<S>, e < (1 << (D - 1)), 4 => {
                edges[e] = self.rise[(EDGE_STARTS[axis][e] + (1 << axis)) % 8] - self.rise[EDGE_STARTS[axis][e] % 8];
            });
            across::<_, D>(edges, &mut self.slopes[axis]);
        }
        if !cell.faces.is_empty() {
            self.boundary = [Wide::zero(cell.simd); 27];
        }
        for face in cell.faces {
            self.add_face::<D>(cell.simd, face, pressure);
        }
    }

    #[inline(always)]
    fn add_face<const D: usize>(&mut self, simd: S, face: &PressureFace<T>, pressure: &[Lanes; 8]) {
        let axis = face.side / 2;
        let end = face.side % 2;
        let mut corners = [self.rise[0]; 4];
        let mut on_face = [self.rise[0]; 9];
        for e in rolled(1 << (D - 1)) {
            corners[e] = in_components::<S, T>(simd, pressure[EDGE_STARTS[axis][e] + (end << axis)]);
        }
        across::<_, D>(corners, &mut on_face);
        for line in rolled(node_count(D - 1)) {
            let load = on_face[line] * Wide::tile(simd, &face.inward[line]);
            for step in 0..3 {
                let force = &mut self.boundary[line_start(line, axis) + step * node_count(axis)];
                *force = load.times_plus(TO_NODES[2 * end][step], *force);
            }
        }
    }

    /// `forces` plus the pressure's, on a line.
    #[inline(always)]
    pub fn added<const D: usize>(&self, line: Line<S, T, D>, mut forces: Triple<S, T>) -> Triple<S, T> {
        unroll!(T::Wide<S>, point < 3, 3 => {
            unroll!(T::Wide<S>, axis < D, 3 => {
                forces[point] = self.slopes[axis][line.crossing(point, axis)].fma(line.gradient(point, axis), forces[point]);
            });
        });
        if line.on_boundary {
            unroll!(T::Wide<S>, point < 3, 3 => { forces[point] = forces[point] + self.boundary[line.index(point)] });
        }
        forces
    }
}

/// Fᵀ·u: what the velocities at the Gauss points add to each corner's mass balance.
pub struct Fluxes<S: Simd, T: Real> {
    /// For each axis, the flux along each line and along each edge, component by component.
    lines: [[T::Wide<S>; 9]; 3],
    edges: [[T::Wide<S>; 4]; 3],
    /// Kept only for a cell on the boundary.
    velocity: [T::Wide<S>; 27],
}

impl<S: Simd, T: Real> Fluxes<S, T> {
    #[inline(always)]
    pub fn add<const D: usize>(&mut self, line: Line<S, T, D>, velocity: Triple<S, T>) {
        let [a, b, c] = velocity;
        self.lines[0][line.crossing(0, 0)] =
            a.fma(line.gradient(0, 0), b.fma(line.gradient(1, 0), c * line.gradient(2, 0)));
        unroll!(T::Wide<S>, point < 3, 3 => {
            for axis in 1..D {
                let flux = &mut self.lines[axis][line.crossing(point, axis)];
                *flux = velocity[point].fma(line.gradient(point, axis), *flux);
            }
        });
        if line.on_boundary {
            unroll!(T::Wide<S>, point < 3, 3 => { self.velocity[line.index(point)] = velocity[point] });
        }
    }

    /// The corners' balances, once every line has been added. Makes ready for the next cell.
    #[inline(always)]
    pub fn take<const D: usize>(&mut self, cell: Cell<S, T, D>) -> [Lanes; 8] {
        let zero = Wide::zero(cell.simd);
        for axis in rolled(D) {
            self.edges[axis] = across_transposed::<_, D>(&self.lines[axis]);
        }
        self.lines[1..D].as_flattened_mut().fill(zero);
        let mut balances = [Lanes::ZERO; 8];
        unroll!(T::Wide<S>, corner < (1 << D), 8 => {
            let mut sum = zero;
            unroll!(T::Wide<S>, axis < D, 3 => {
                let flux = self.edges[axis][(corner >> (axis + 1) << axis) + corner % (1 << axis)];
                sum = if corner >> axis & 1 == 1 { sum + flux } else { sum - flux };
            });
            balances[corner] = sum.component_sums();
        });
        for face in cell.faces {
            self.add_face::<D>(cell.simd, face, &mut balances);
        }
        balances
    }

    #[inline(always)]
    fn add_face<const D: usize>(&self, simd: S, face: &PressureFace<T>, balances: &mut [Lanes; 8]) {
        let axis = face.side / 2;
        let end = face.side % 2;
        let mut through: [T::Wide<S>; 9] = [Wide::zero(simd); 9];
        for line in rolled(node_count(D - 1)) {
            for step in 0..3 {
                let velocity = self.velocity[line_start(line, axis) + step * node_count(axis)];
                through[line] = velocity.times_plus(TO_NODES[2 * end][step], through[line]);
            }
            through[line] = through[line] * Wide::tile(simd, &face.inward[line]);
        }
        let corners = across_transposed::<_, D>(&through);
        for e in rolled(1 << (D - 1)) {
            balances[EDGE_STARTS[axis][e] + (end << axis)] += corners[e].component_sums();
        }
    }
}

/// Each sample's number in its three components, and zero in the fourth.
#[inline(always)]
fn in_components<S: Simd, T: Real>(simd: S, value: Lanes) -> T::Wide<S> {
    let mask = [T::of(1.0), T::of(1.0), T::of(1.0), T::of(0.0)];
    <T::Wide<S>>::spread(simd, &T::of_lanes(value)) * Wide::tile(simd, &mask)
}

/// Interpolates from the corners of a face to its Gauss points.
#[inline(always)]
fn across<V: Vector, const D: usize>(corners: [V; 4], points: &mut [V; 9]) {
    let along_near = corners[1] - corners[0];
    let along_far = corners[3] - corners[2];
    unroll!(V, i < 3, 3 => {
        let near = along_near.times_plus(POINTS[i], corners[0]);
        if D == 2 {
            points[i] = near;
        } else {
            let rise = along_far.times_plus(POINTS[i], corners[2]) - near;
            unroll!(V, j < 3, 3 => { points[i + 3 * j] = rise.times_plus(POINTS[j], near) });
        }
    });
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
fn across_transposed<V: Vector, const D: usize>(x: &[V; 9]) -> [V; 4] {
    let first = to_ends([x[0], x[1], x[2]]);
    if D == 2 {
        return [first[0], first[1], first[0], first[1]];
    }
    let second = to_ends([x[3], x[4], x[5]]);
    let third = to_ends([x[6], x[7], x[8]]);
    let near = to_ends([first[0], second[0], third[0]]);
    let far = to_ends([first[1], second[1], third[1]]);
    [near[0], far[0], near[1], far[1]]
}
