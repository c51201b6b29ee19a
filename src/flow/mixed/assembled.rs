//! The flow matrix assembled from the basis functions, to test the matrix-free operator against.

use std::sync::Arc;

use super::geometry::Geometry;
use super::operator::Operator;
use crate::fem::Space;
use crate::fem::tensor::gauss_point;
use crate::linalg::sparse::{self, Csr};
use crate::linalg::{Batch, Lanes, dot, relative_distance};
use crate::mesh::reference::{corner_values, shape_values};
use crate::testing::{noise, warped};

/// \[M B; Bᵀ 0\] for k = 1 in a closed three-dimensional domain, in the operator's units.
fn matrix(space: &Space) -> Csr {
    let velocities = 3 * space.node_count();
    let length = space.mesh.size();
    let points: [_; 27] = std::array::from_fn(|q| gauss_point(3, q).0);
    let values = points.map(|at| shape_values(3, at));
    // A multilinear function's slope is the difference of its values at the ends of an axis.
    let slope = |q: usize, corner: usize, axis: usize| {
        let at_end = |t: f64| {
            corner_values(3, std::array::from_fn(|i| if i == axis { t } else { points[q][i] }))[corner]
        };
        at_end(1.0) - at_end(0.0)
    };
    let slopes: [[[f64; 3]; 8]; 27] =
        std::array::from_fn(|q| std::array::from_fn(|corner| [0, 1, 2].map(|axis| slope(q, corner, axis))));
    let size = velocities + space.vertex_count();
    let block = |coupling: bool| {
        sparse::from_rows((size, size), |index, row| {
            let node = index / 3;
            let component = index % 3;
            for &position in if index < velocities { space.node_uses.list(node) } else { &[] } {
                let cell = position as usize / 27;
                let local = position as usize % 27;
                let metrics = space.metrics(cell);
                let tested = |f: &dyn Fn(usize) -> f64| (0..27).map(|q| values[q][local] * f(q)).sum::<f64>();
                if coupling {
                    for (corner, &vertex) in space.cell_corners(cell).iter().enumerate() {
                        let entry =
                            tested(&|q| dot(&slopes[q][corner], &metrics[q].1.map(|row| row[component])));
                        row.push((velocities as u32 + vertex, entry / length.powi(2)));
                    }
                } else {
                    for (j, &other) in space.mesh.cell(cell).iter().enumerate() {
                        row.push((
                            3 * other + component as u32,
                            tested(&|q| metrics[q].0 * values[q][j]) / length.powi(3),
                        ));
                    }
                }
            }
        })
    };
    let coupling = block(true);
    &(&block(false) + &coupling) + &sparse::transpose(&coupling)
}

#[test]
fn the_operator_is_the_assembled_matrix() {
    let space = warped(&[2, 3, 2]);
    let matrix = matrix(&space);
    let x = noise(1, matrix.cols(), 1);
    let geometry = Arc::new(Geometry::<f32>::new(&space, &[]));
    let fields = Batch::zeros(space.node_count(), Batch::MAX_WIDTH);
    let operator = Operator::new(space, geometry, Arc::default(), &fields);
    let mut state = operator.blank();
    state.fill(&x.column(0), Lanes::splat(1.0));
    let found = operator.apply(&state).blend(Lanes([0.0, 0.0, 0.0, 1.0]));
    assert!(relative_distance(&found, &sparse::multiply(&matrix, &x).column(0)) < 1e-5);
}
