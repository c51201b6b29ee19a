//! Sum factorisation on three Gauss points an axis.
//!
//! A cell has as many Gauss points as nodes, so the interpolation S from nodes to points is square. The
//! cell's mass matrix Sᵀ·diag(w)·S is then inverted by the same kernel with S⁻¹.

use crate::linalg::simd::{Vector, rolled, unroll};
use crate::mesh::Point;
use crate::mesh::reference::{digits, node_count, quadratic_slopes, quadratics};

/// A one-dimensional operator, as `[output][input]`.
pub type Matrix = [[f64; 3]; 3];

/// √(3/5).
const SPREAD: f64 = 0.774_596_669_241_483_4;
pub const POINTS: [f64; 3] = [0.5 - 0.5 * SPREAD, 0.5, 0.5 + 0.5 * SPREAD];
pub const WEIGHTS: [f64; 3] = [5.0 / 18.0, 8.0 / 18.0, 5.0 / 18.0];

/// S: values at the nodes to values at the Gauss points.
pub const TO_POINTS: Matrix = [quadratics(POINTS[0]), [0.0, 1.0, 0.0], quadratics(POINTS[2])];
/// Sᵀ: tests values at the Gauss points with each node's function.
pub const TEST: Matrix = transpose(TO_POINTS);
/// S⁻¹.
pub const TO_NODES: Matrix =
    [quadratics(0.5 - 0.5 / SPREAD), [0.0, 1.0, 0.0], quadratics(0.5 + 0.5 / SPREAD)];
/// S⁻ᵀ.
pub const UNTEST: Matrix = transpose(TO_NODES);
/// Values at the Gauss points to their derivative there.
pub const DERIVATIVE: Matrix = {
    let s = 1.0 / SPREAD;
    [[-3.0 * s, 4.0 * s, -s], [-s, 0.0, s], [s, -4.0 * s, 3.0 * s]]
};
/// The transpose of [`DERIVATIVE`].
pub const TEST_DERIVATIVE: Matrix = transpose(DERIVATIVE);

/// The eigenvectors of a unit cell's stiffness against its mass, each with its neighbours' shares, as rows of unit mass.
pub const TO_MODES: Matrix =
    [[0.692_073, 1.045_933, 0.692_073], [1.290_994, 0.0, -1.290_994], [-1.352_305, 0.961_902, -1.352_305]];

/// Where entry (i, j) of a symmetric 3 × 3 matrix is stored.
pub const SYMMETRIC: [[usize; 3]; 3] = [[0, 1, 3], [1, 2, 4], [3, 4, 5]];

/// The weight of each Gauss point of the unit cell, in two and in three dimensions.
pub const GAUSS_WEIGHTS: [[f64; 27]; 2] = {
    let mut weights = [[0.0; 27]; 2];
    let mut index = 0;
    while index < 27 {
        let [i, j, k] = digits(index);
        weights[0][index] = WEIGHTS[i] * WEIGHTS[j];
        weights[1][index] = WEIGHTS[i] * WEIGHTS[j] * WEIGHTS[k];
        index += 1;
    }
    weights
};

pub const fn transpose([a, b, c]: Matrix) -> Matrix {
    [[a[0], b[0], c[0]], [a[1], b[1], c[1]], [a[2], b[2], c[2]]]
}

/// A Gauss point of the unit cell, and its weight.
pub fn gauss_point(dim: usize, index: usize) -> (Point, f64) {
    (digits(index).map(|i| POINTS[i]), GAUSS_WEIGHTS[dim - 2][index])
}

/// The first point of the `line`-th line of points along an axis.
#[inline(always)]
pub const fn line_start(line: usize, axis: usize) -> usize {
    [[0, 3, 6, 9, 12, 15, 18, 21, 24], [0, 1, 2, 9, 10, 11, 18, 19, 20], [0, 1, 2, 3, 4, 5, 6, 7, 8]][axis]
        [line]
}

/// One row of a constant matrix times three values; its zeros and ones fold away at compile time.
#[inline(always)]
fn combine<V: Vector>(row: [f64; 3], x: [V; 3]) -> V {
    if row[1] == 0.0 {
        x[0].times_plus(row[0], x[2].times(row[2]))
    } else if row[0] == 0.0 && row[1] == 1.0 && row[2] == 0.0 {
        x[1]
    } else {
        x[0].times_plus(row[0], x[2].times_plus(row[2], x[1].times(row[1])))
    }
}

/// Applies a matrix to the three values of a line.
#[inline(always)]
pub fn product<V: Vector>(matrix: Matrix, x: [V; 3]) -> [V; 3] {
    [combine(matrix[0], x), combine(matrix[1], x), combine(matrix[2], x)]
}

/// Applies a matrix along one axis.
#[inline(always)]
pub fn sweep<V: Vector, const D: usize>(matrix: Matrix, axis: usize, values: &mut [V; 27]) {
    unroll!(V, line < node_count(D - 1), 9 => { on_line(matrix, axis, line, values) });
}

#[inline(always)]
fn on_line<V: Vector>(matrix: Matrix, axis: usize, line: usize, values: &mut [V; 27]) {
    let first = line_start(line, axis);
    let stride = node_count(axis);
    let second = first + stride;
    let third = first + 2 * stride;
    [values[first], values[second], values[third]] =
        product(matrix, [values[first], values[second], values[third]]);
}

/// Applies a matrix along every axis. Each plane is finished while its values are in registers.
#[inline(always)]
pub fn transform<V: Vector, const D: usize>(matrix: Matrix, values: &mut [V; 27]) {
    unroll!(V, plane < node_count(D - 2), 3 => {
        unroll!(V, line < 3, 3 => { on_line(matrix, 0, 3 * plane + line, values) });
        unroll!(V, line < 3, 3 => { on_line(matrix, 1, 3 * plane + line, values) });
    });
    if D == 3 {
        sweep::<V, D>(matrix, 2, values);
    }
}

/// A cell's values, as `[plane][row]` of lines along the first axis.
pub type Lines<V> = [[[V; 3]; 3]; 3];

/// Fetches a cell's values and applies a matrix along every axis but the first. This and [`from_lines`] are
/// [`transform`] for values of several registers: they hold one line at a time, so that none is spilled.
#[inline(always)]
pub fn to_lines<V: Vector, const D: usize>(matrix: Matrix, lines: &mut Lines<V>, fetch: impl Fn(usize) -> V) {
    let values = lines.as_flattened_mut().as_flattened_mut();
    along_last_axis::<V, D>(
        matrix,
        fetch,
        #[inline(always)]
        |i, value| values[i] = value,
    );
    along_middle_axis::<V, D>(matrix, lines);
}

/// Applies a matrix along every axis but the first, and hands over each value with its index.
#[inline(always)]
pub fn from_lines<V: Vector, const D: usize>(
    matrix: Matrix,
    lines: &mut Lines<V>,
    deliver: impl FnMut(usize, V),
) {
    along_middle_axis::<V, D>(matrix, lines);
    let values = lines.as_flattened().as_flattened();
    along_last_axis::<V, D>(
        matrix,
        #[inline(always)]
        |i| values[i],
        deliver,
    );
}

#[inline(always)]
fn along_last_axis<V: Vector, const D: usize>(
    matrix: Matrix,
    fetch: impl Fn(usize) -> V,
    mut deliver: impl FnMut(usize, V),
) {
    let stride = node_count(D - 1);
    for first in rolled(stride) {
        let line = product(matrix, [fetch(first), fetch(first + stride), fetch(first + 2 * stride)]);
        deliver(first, line[0]);
        deliver(first + stride, line[1]);
        deliver(first + 2 * stride, line[2]);
    }
}

#[inline(always)]
fn along_middle_axis<V: Vector, const D: usize>(matrix: Matrix, lines: &mut Lines<V>) {
    if D == 3 {
        for plane in rolled(3) {
            let [a, b, c] = &mut lines[plane];
            unroll!(V, i < 3, 3 => { [a[i], b[i], c[i]] = product(matrix, [a[i], b[i], c[i]]) });
        }
    }
}

const fn squared(mut matrix: Matrix) -> Matrix {
    let mut i = 0;
    while i < 9 {
        matrix[i / 3][i % 3] *= matrix[i / 3][i % 3];
        i += 1;
    }
    matrix
}

/// The squares of each node's function at the Gauss points, which give the diagonal of a mass matrix.
pub const TEST_SQUARED: Matrix = squared(TEST);
/// The same of its slope.
pub const SLOPES_SQUARED: Matrix = squared(transpose([
    quadratic_slopes(POINTS[0]),
    quadratic_slopes(POINTS[1]),
    quadratic_slopes(POINTS[2]),
]));

/// [`transform`] for set-up code, which knows the dimension only at run time.
pub fn transform_in<V: Vector>(dim: usize, matrix: Matrix, values: &mut [V; 27]) {
    if dim == 2 { transform::<V, 2>(matrix, values) } else { transform::<V, 3>(matrix, values) }
}

/// The same of a copy.
pub fn transformed<V: Vector>(dim: usize, matrix: Matrix, mut values: [V; 27]) -> [V; 27] {
    transform_in(dim, matrix, &mut values);
    values
}

/// [`derivative`] at one Gauss point.
#[inline(always)]
pub fn slope_at<V: Vector>(values: &[V; 27], point: usize, axis: usize) -> V {
    let stride = node_count(axis);
    let digit = point / stride % 3;
    let first = point - digit * stride;
    combine(DERIVATIVE[digit], [values[first], values[first + stride], values[first + 2 * stride]])
}

/// The derivative along a reference axis of values at the Gauss points.
pub fn derivative<V: Vector>(dim: usize, axis: usize, mut values: [V; 27]) -> [V; 27] {
    if dim == 2 {
        sweep::<V, 2>(DERIVATIVE, axis, &mut values)
    } else {
        sweep::<V, 3>(DERIVATIVE, axis, &mut values)
    }
    values
}
