//! The unit cell and its quadratic Lagrange functions.

use std::sync::LazyLock;

use super::Point;
use crate::linalg::Lanes;

/// 3ᵈ: the nodes of a cell, and the stride of axis d among them.
#[inline(always)]
pub const fn node_count(dim: usize) -> usize {
    [1, 3, 9, 27][dim]
}

/// The indices (i, j, k) of a local node.
pub const fn digits(local: usize) -> [usize; 3] {
    [local % 3, local / 3 % 3, local / 9]
}

/// The local node one step from the origin towards a corner. The corner itself is twice that.
pub const fn corner_offset(corner: usize) -> usize {
    (corner & 1) + 3 * (corner >> 1 & 1) + 9 * (corner >> 2)
}

/// Where a local node sits in the unit cell.
pub fn node_position(local: usize) -> Point {
    digits(local).map(|digit| digit as f64 / 2.0)
}

/// The corners of the vertex, edge, face or cell whose middle a local node is.
pub fn corners_around(dim: usize, local: usize) -> Vec<usize> {
    (0..1 << dim).filter(|&corner| corner_values(dim, node_position(local))[corner] > 0.0).collect()
}

/// The quadratics that are one at 0, ½ and 1.
pub const fn quadratics(t: f64) -> [f64; 3] {
    [(1.0 - t) * (1.0 - 2.0 * t), 4.0 * t * (1.0 - t), t * (2.0 * t - 1.0)]
}

/// Their derivatives.
pub const fn quadratic_slopes(t: f64) -> [f64; 3] {
    [4.0 * t - 3.0, 4.0 - 8.0 * t, 4.0 * t - 1.0]
}

fn tensor_product(dim: usize, mut factors: [[f64; 3]; 3]) -> [f64; 27] {
    factors[dim..].fill([1.0, 0.0, 0.0]);
    let [along, across, up] = factors;
    let mut products = [[[0.0; 3]; 3]; 3];
    for k in 0..3 {
        for j in 0..3 {
            for i in 0..3 {
                products[k][j][i] = along[i] * across[j] * up[k];
            }
        }
    }
    *products.as_flattened().as_flattened().as_array().expect("three cubed")
}

/// The value of each node's function.
pub fn shape_values(dim: usize, at: Point) -> [f64; 27] {
    tensor_product(dim, at.map(quadratics))
}

/// The derivative of each node's function along a reference axis.
pub fn shape_derivatives(dim: usize, at: Point, axis: usize) -> [f64; 27] {
    let mut factors = at.map(quadratics);
    factors[axis] = quadratic_slopes(at[axis]);
    tensor_product(dim, factors)
}

/// The map that takes the nodes to some points, at one place, with its derivative as `[reference axis][component]`.
pub fn interpolated(dim: usize, points: &[Lanes; 27], at: Point) -> (Point, [Point; 3]) {
    let combined = |weights: [f64; 3], line: [Lanes; 3]| {
        line[0] * weights[0] + line[1] * weights[1] + line[2] * weights[2]
    };
    let values = [quadratics(at[0]), quadratics(at[1]), quadratics(at[2])];
    let slopes = [quadratic_slopes(at[0]), quadratic_slopes(at[1]), quadratic_slopes(at[2])];
    // The value and both slopes within one plane of nodes.
    let in_plane = |plane: usize| {
        let lines = &points.as_chunks::<3>().0[3 * plane..];
        let along = |weights: [f64; 3]| {
            [combined(weights, lines[0]), combined(weights, lines[1]), combined(weights, lines[2])]
        };
        let own = along(values[0]);
        [combined(values[1], own), combined(values[1], along(slopes[0])), combined(slopes[1], own)]
    };
    let point = |lanes: Lanes| [lanes[0], lanes[1], lanes[2]];
    let first = in_plane(0);
    if dim == 2 {
        return (point(first[0]), [point(first[1]), point(first[2]), [0.0, 0.0, 1.0]]);
    }
    let (second, third) = (in_plane(1), in_plane(2));
    let up =
        |weights: [f64; 3], part: usize| point(combined(weights, [first[part], second[part], third[part]]));
    (up(values[2], 0), [up(values[2], 1), up(values[2], 2), up(slopes[2], 0)])
}

/// [`corner_values`] at each node, in two and in three dimensions.
pub static HATS: LazyLock<[[[f64; 8]; 27]; 2]> =
    LazyLock::new(|| [2, 3].map(|dim| std::array::from_fn(|local| corner_values(dim, node_position(local)))));

/// The value of each corner's multilinear function.
pub fn corner_values(dim: usize, at: Point) -> [f64; 8] {
    let factor = |corner: usize, axis: usize| if corner >> axis & 1 == 1 { at[axis] } else { 1.0 - at[axis] };
    std::array::from_fn(|corner| {
        if corner < 1 << dim { (0..dim).map(|axis| factor(corner, axis)).product() } else { 0.0 }
    })
}
