//! How the flow kernels walk through a cell: from the nodes to the Gauss points, along each line, and back.
//!
//! With S the interpolation to the Gauss points, a cell's blocks are M = Sᵀ·diag(c)·S, where c is the
//! weight over k, and B = Sᵀ·F. `coupling.rs` has F.

use fearless_simd::Simd;

use super::geometry::{Geometry, PressureFace};

use crate::fem::Space;
use crate::fem::mass::{AHEAD, prefetch_nodes};
use crate::fem::scatter::Part;
use crate::fem::tensor::{Lines, Matrix, from_lines, product, to_lines};
use crate::linalg::node::{Node, Real, Wide};
use crate::linalg::simd::{Vector, prefetch, rolled, unroll};
use crate::linalg::{LANES, Lanes};
use crate::mesh::reference::node_count;

/// A space vector for each sample at each point of a cell, transformed along every axis but the first.
pub type Values<S, T> = Lines<<T as Real>::Wide<S>>;
/// A space vector for each sample at the three Gauss points of a line.
pub type Triple<S, T> = [<T as Real>::Wide<S>; 3];

/// What the kernels read of all cells.
pub struct Cells<'a, T> {
    pub space: &'a Space,
    pub geometry: &'a Geometry<T>,
    /// c: the weight over k, at each Gauss point and for each sample.
    pub resistance: &'a [[T; LANES]],
}

/// One cell, for one instruction set.
#[derive(Clone, Copy)]
pub struct Cell<'a, S, T, const D: usize> {
    pub simd: S,
    pub index: usize,
    pub faces: &'a [PressureFace<T>],
    space: &'a Space,
    geometry: &'a Geometry<T>,
    resistance: &'a [[T; LANES]],
}

impl<'a, S: Simd, T: Real, const D: usize> Cell<'a, S, T, D> {
    #[inline(always)]
    pub fn new(simd: S, cells: &Cells<'a, T>, index: usize) -> Self {
        let &Cells { space, geometry, resistance } = cells;
        Self { simd, index, faces: geometry.pressure_faces(index), space, geometry, resistance }
    }

    /// This cell's part of a list with an entry for each node or Gauss point of each cell.
    #[inline(always)]
    pub fn slice<E>(self, all: &[E]) -> &[E] {
        &all[self.index * node_count(D)..][..node_count(D)]
    }

    /// Starts to apply a matrix to the velocities at the nodes, times their `shares` if there are any.
    /// [`Line::read`] finishes.
    #[inline(always)]
    pub fn gather(
        self,
        matrix: Matrix,
        velocity: &[Node<T>],
        shares: Option<&[T]>,
        values: &mut Values<S, T>,
    ) {
        prefetch_nodes::<S, _, D>(self.simd, self.space, self.index, velocity);
        if let Some(shares) = shares {
            prefetch(self.simd, shares, (self.index + AHEAD) * node_count(D), node_count(D));
        }
        let nodes = self.slice(&self.space.mesh.cells);
        let shares = shares.map(|shares| self.slice(shares));
        to_lines::<_, D>(
            matrix,
            values,
            #[inline(always)]
            |i| {
                let value = <T::Wide<S>>::load(self.simd, &velocity[nodes[i] as usize]);
                if let Some(shares) = shares { value.times(shares[i].get()) } else { value }
            },
        );
    }

    /// The transpose of [`Cell::gather`]: finishes what [`Line::write`] began, and adds it to a sum.
    #[inline(always)]
    pub fn scatter(
        self,
        matrix: Matrix,
        values: &mut Values<S, T>,
        shares: Option<&[T]>,
        sum: &mut Part<Node<T>>,
    ) {
        let slots = &sum.slots(self.index)[..node_count(D)];
        let shares = shares.map(|shares| self.slice(shares));
        let nodes = sum.values();
        from_lines::<_, D>(
            matrix,
            values,
            #[inline(always)]
            |i, value| {
                let node = &mut nodes[usize::from(slots[i])];
                let before = Wide::load(self.simd, node);
                match shares {
                    Some(shares) => value.times_plus(shares[i].get(), before).store(node),
                    None => (value + before).store(node),
                }
            },
        );
    }

    #[inline(always)]
    pub fn gather_pressure(self, pressure: &[Lanes]) -> [Lanes; 8] {
        let corners = &self.space.corners[self.index << D..][..1 << D];
        let mut values = [Lanes::ZERO; 8];
        unroll!(T::Wide<S>, corner < (1 << D), 8 => { values[corner] = pressure[corners[corner] as usize] });
        values
    }

    #[inline(always)]
    pub fn scatter_pressure(self, values: &[Lanes; 8], sum: &mut Part<Lanes>) {
        let slots = &sum.slots(self.index)[..1 << D];
        let vertices = sum.values();
        unroll!(T::Wide<S>, corner < (1 << D), 8 => { vertices[usize::from(slots[corner])] += values[corner] });
    }

    /// Visits the lines of Gauss points along the first axis.
    #[inline(always)]
    pub fn for_lines(self, mut visit: impl FnMut(Line<'a, S, T, D>)) {
        let count = node_count(D) * D * 3;
        let gradients = &self.geometry.gradients[self.index * count..][..count + 1];
        let resistance = self.slice(self.resistance);
        let on_boundary = !self.faces.is_empty();
        for plane in rolled(node_count(D - 2)) {
            for row in rolled(3) {
                let first = 9 * plane + 3 * row;
                let gradients = &gradients[first * D * 3..][..9 * D + 1];
                let resistance = &resistance[first..][..3];
                prefetch(self.simd, gradients, AHEAD * count, 9 * D);
                prefetch(self.simd, resistance, AHEAD * node_count(D), 3);
                visit(Line { simd: self.simd, plane, row, on_boundary, gradients, resistance });
            }
        }
    }
}

/// Three Gauss points of a cell, along its first axis.
#[derive(Clone, Copy)]
pub struct Line<'a, S, T, const D: usize> {
    simd: S,
    plane: usize,
    row: usize,
    /// Whether the cell has a face with a prescribed pressure.
    pub on_boundary: bool,
    gradients: &'a [T],
    resistance: &'a [[T; LANES]],
}

impl<S: Simd, T: Real, const D: usize> Line<'_, S, T, D> {
    /// The index of a point in the cell.
    #[inline(always)]
    pub fn index(self, point: usize) -> usize {
        9 * self.plane + 3 * self.row + point
    }

    /// Which of the lines along an axis passes through a point.
    #[inline(always)]
    pub fn crossing(self, point: usize, axis: usize) -> usize {
        [3 * self.plane + self.row, 3 * self.plane + point, 3 * self.row + point][axis]
    }

    /// The weighted gradient of a reference coordinate at a point.
    #[inline(always)]
    pub fn gradient(self, point: usize, axis: usize) -> T::Wide<S> {
        Wide::tile(self.simd, &self.gradients[(point * D + axis) * 3..])
    }

    #[inline(always)]
    pub fn read(self, matrix: Matrix, values: &Values<S, T>) -> Triple<S, T> {
        product(matrix, values[self.plane][self.row])
    }

    #[inline(always)]
    pub fn write(self, matrix: Matrix, triple: Triple<S, T>, values: &mut Values<S, T>) {
        values[self.plane][self.row] = product(matrix, triple);
    }

    /// Multiplies by each sample's c.
    #[inline(always)]
    pub fn multiply(self, [a, b, c]: Triple<S, T>) -> Triple<S, T> {
        [a * self.resistance(0), b * self.resistance(1), c * self.resistance(2)]
    }

    /// Divides by each sample's c.
    #[inline(always)]
    pub fn divide(self, [a, b, c]: Triple<S, T>) -> Triple<S, T> {
        [a / self.resistance(0), b / self.resistance(1), c / self.resistance(2)]
    }

    #[inline(always)]
    fn resistance(self, point: usize) -> T::Wide<S> {
        Wide::spread(self.simd, &self.resistance[point])
    }
}
