//! Of the fields that the data cannot tell apart, the one with the least total variation ∫|∇x|.
//!
//! The prior's own energy is a poor judge there. The blind directions carry the field's detail, so a move along them can cancel
//! curvature. The total variation finds layers and blocks nearly exactly, and is as good as any norm on smooth fields.

use crate::fem::Space;
use crate::fem::locate::Location;
use crate::linalg::{Mat, SolveError, dense, dot, parallel};
use crate::mesh::Point;
use crate::model::gram_factor;

/// A cell's two-point Gauss rule lies this far from its middle. The gradient is most accurate there.
const GAUSS_OFFSET: f64 = 0.288_675_134_594_812_9;
/// A larger mesh lends only some of its cells, about as many as have this many points.
const MOST_POINTS: usize = 60_000;
/// The passes of reweighted least squares, and the share of the mean squared slope below which |∇x| is rounded off.
const PASSES: usize = 20;
const ROUNDING: f64 = 1e-3;

/// The slopes of some fields at points of the mesh, with a row for each point and axis, and each point's volume.
fn slopes(space: &Space, fields: &[&[f64]]) -> (Mat, Vec<f64>) {
    let mesh = &space.mesh;
    let corners = 1 << mesh.dim;
    // The children of a refined cell are neighbours in the list, and an odd stride visits each of their places.
    let stride = (mesh.cell_count() * corners / MOST_POINTS) | 1;
    let cell_of = |point: usize| point / corners * stride;
    let points = mesh.cell_count().div_ceil(stride) * corners;
    let of_points = parallel::map(points, |point| {
        let at = std::array::from_fn(|axis| 0.5 + GAUSS_OFFSET * (2.0 * (point >> axis & 1) as f64 - 1.0));
        let place = Location { cell: cell_of(point), at, excess: 0.0 };
        let gradients = place.gradients(mesh);
        let gradient = |field: &&[f64]| {
            let mut sum = [0.0; 3];
            for (&node, own) in mesh.cell(place.cell).iter().zip(&gradients) {
                (0..3).for_each(|axis| sum[axis] += own[axis] * field[node as usize]);
            }
            sum
        };
        fields.iter().map(gradient).collect::<Vec<Point>>()
    });
    let slope = |row: usize, field: usize| of_points[row / mesh.dim][field][row % mesh.dim];
    let volumes = (0..points).map(|point| space.of_cell(&space.weights, cell_of(point)).iter().sum());
    (Mat::from_fn(points * mesh.dim, fields.len(), slope), volumes.collect())
}

/// The coefficients of the directions that make a field flattest.
pub fn coefficients(space: &Space, field: &[f64], directions: &Mat) -> Result<Mat, SolveError> {
    let dim = space.dim();
    let count = directions.ncols();
    let (all, volumes) = slopes(space, &Vec::from_iter(directions.columns().chain([field])));
    let along = all.subcols(0..count).to_owned();
    let start = Mat::of(all.column(count));
    let mut coefficients = Mat::zeros(count, 1);
    for _ in 0..PASSES {
        let mut present = start.clone();
        dense::add_product(&mut present, 1.0, along.view(), coefficients.view());
        let squares: Vec<f64> = present.values().chunks(dim).map(|slope| dot(slope, slope)).collect();
        let least = ROUNDING * dot(&squares, &volumes) / volumes.iter().sum::<f64>();
        if least == 0.0 {
            break;
        }
        let weight = |row: usize| volumes[row / dim] / (squares[row / dim] + least).sqrt();
        let weighted = along.clone().scaled_rows(&Vec::from_iter((0..along.nrows()).map(weight)));
        coefficients = gram_factor(dense::product(weighted.transpose(), along.view()))?
            .solve(dense::product(weighted.transpose(), start.view()).scaled(-1.0));
    }
    Ok(coefficients)
}
