//! The unit cell and its quadratic Lagrange functions.

use super::Point;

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

/// The value of each corner's multilinear function.
pub fn corner_values(dim: usize, at: Point) -> [f64; 8] {
    let factor = |corner: usize, axis: usize| if corner >> axis & 1 == 1 { at[axis] } else { 1.0 - at[axis] };
    std::array::from_fn(|corner| {
        if corner < 1 << dim { (0..dim).map(|axis| factor(corner, axis)).product() } else { 0.0 }
    })
}
