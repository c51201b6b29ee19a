//! Of the fields that the data cannot tell apart, the flattest: the one whose slopes are fewest and most nearly parallel, and
//! whose values are most alike.
//!
//! The prior's own energy is a poor judge there. The blind directions carry the field's detail, so a move along them can cancel
//! curvature. But such a move also tilts every plateau, adds slopes along the flow, and smears the histogram of the values.
//! Removing the shading from a magnetic resonance image is a like problem (Ji, Glass and Reddick, 2007).
//!
//! So this minimises log ‖∇x‖ + w·H, for a norm of a power below one and the entropy H of the [`Histogram`]. Neither term's minimum depends on the
//! field's amplitude. The power, w and the share of the metric were chosen on nine families of fields, in two and three dimensions.

use std::ops::Range;

use crate::fem::Space;
use crate::fem::locate::Location;
use crate::linalg::{LANES, Lanes, Mat, SolveError, dense, dot, parallel};
use crate::mesh::Point;
use crate::model::{Histogram, gram_factor};

/// A cell's two-point Gauss rule lies this far from its middle. The gradient is most accurate there.
const GAUSS_OFFSET: f64 = 0.288_675_134_594_812_9;
/// A larger mesh lends only some of its cells, about as many as have this many points.
const MOST_POINTS: usize = 40_000;
/// The passes of reweighted least squares. The first have the plain norm alone, since the rest has many local minima.
const PASSES: usize = 30;
const PLAIN_PASSES: usize = 8;
/// The power of the slopes' norm, and the share of the mean squared slope below which it is rounded off.
const POWER: f64 = 0.7;
const ROUNDING: f64 = 1e-3;
/// The norm measures a slope against the covariance of all slopes by this share, so that layers cost little.
const METRIC_SHARE: f64 = 0.9;
const ENTROPY_WEIGHT: f64 = 0.15;

/// Some fields at points of the mesh, with a column for each.
struct Sampled {
    /// Less their volume averages.
    values: Mat,
    /// With the rows of all points for each axis in turn.
    slopes: Mat,
}

impl Sampled {
    fn columns(&self, some: Range<usize>) -> Self {
        Self {
            values: self.values.subcols(some.clone()).to_owned(),
            slopes: self.slopes.subcols(some).to_owned(),
        }
    }
}

/// The points at which fields are judged.
struct Points<'a> {
    space: &'a Space,
    places: Vec<Location>,
    /// Of the volume.
    shares: Vec<f64>,
}

impl<'a> Points<'a> {
    fn new(space: &'a Space) -> Self {
        let corners = 1 << space.dim();
        let cells = space.mesh.cell_count();
        // The children of a refined cell are neighbours in the list, and an odd stride visits each of their places.
        let stride = (cells * corners / MOST_POINTS) | 1;
        let place = |point: usize| Location {
            cell: point / corners * stride,
            at: std::array::from_fn(|axis| 0.5 + GAUSS_OFFSET * (2.0 * (point >> axis & 1) as f64 - 1.0)),
            excess: 0.0,
        };
        let places = Vec::from_iter((0..cells.div_ceil(stride) * corners).map(place));
        let volume = |place: &Location| space.of_cell(&space.weights, place.cell).iter().sum::<f64>();
        let total: f64 = places.iter().map(volume).sum();
        Self { space, shares: places.iter().map(|place| volume(place) / total).collect(), places }
    }

    fn sample(&self, fields: &[&[f64]]) -> Sampled {
        let mesh = &self.space.mesh;
        let count = self.places.len();
        // The first lanes hold the slopes, and the last one the value.
        let of_points = parallel::map(count, |point| {
            let place = self.places[point];
            let term =
                |((node, weight), [x, y, z]): ((u32, f64), Point)| (node as usize, Lanes([x, y, z, weight]));
            let terms = Vec::from_iter(place.weights(mesh).zip(place.gradients(mesh)).map(term));
            Vec::from_iter(
                fields
                    .iter()
                    .map(|field| terms.iter().map(|&(node, term)| term * field[node]).sum::<Lanes>()),
            )
        });
        let values = Mat::from_fn(count, fields.len(), |i, j| of_points[i][j][LANES - 1]);
        let averages = values.weighted_sums(&self.shares);
        let slope = |row: usize, field: usize| of_points[row % count][field][row / count];
        Sampled {
            values: values.map(|_, j, value| value - averages[j]),
            slopes: Mat::from_fn(count * mesh.dim, fields.len(), slope),
        }
    }

    /// The weights of the points' squared slopes whose sum has the gradient of the norm's logarithm. `None` for a uniform field.
    fn weights(&self, slopes: &Mat, metric: &Mat) -> Option<Vec<f64>> {
        let measured = in_metric(metric, &vec![1.0; self.shares.len()], slopes)
            .map(|row, _, value| value * slopes[(row, 0)]);
        let plain = by_axis(metric.nrows(), measured).row_sums();
        let least = Some(ROUNDING * dot(&plain, &self.shares)).filter(|least| least.is_normal())?;
        let squares = Vec::from_iter(plain.iter().map(|square| square + least));
        let weights = parallel::tabulate(squares.len(), |point| {
            self.shares[point] * squares[point].powf(POWER / 2.0 - 1.0)
        });
        let total = dot(&weights, &squares);
        Some(weights.iter().map(|weight| weight / total).collect())
    }
}

/// The slopes of one field, with a column for each axis.
fn by_axis(dim: usize, slopes: Mat) -> Mat {
    Mat::new(slopes.nrows() / dim, dim, slopes.into_values())
}

/// Each point's weight times the metric times its slope.
fn in_metric(metric: &Mat, weights: &[f64], slopes: &Mat) -> Mat {
    let dim = metric.nrows();
    let mut measured = Mat::zeros(slopes.nrows(), slopes.ncols());
    parallel::each(measured.columns_mut(), |field, column| {
        // In two dimensions, the first axis stands in for a third, and counts for nothing.
        let [x, y, z] =
            [0, 1, 2].map(|axis| &slopes.column(field)[axis % dim * weights.len()..][..weights.len()]);
        for (axis, part) in column.chunks_exact_mut(weights.len()).enumerate() {
            let [a, b, c] = [0, 1, 2].map(|other| if other < dim { metric[(axis, other)] } else { 0.0 });
            for point in 0..weights.len() {
                part[point] = weights[point] * (a * x[point] + b * y[point] + c * z[point]);
            }
        }
    });
    measured
}

/// The inverse of the slopes' weighted covariance, once that is drawn towards the identity.
fn metric_of(dim: usize, slopes: &Mat, weights: &[f64]) -> Result<Mat, SolveError> {
    let slopes = by_axis(dim, slopes.clone());
    let covariance = dense::product(slopes.transpose(), slopes.clone().scaled_rows(weights).view());
    let mean = covariance.diagonal().sum::<f64>() / dim as f64;
    dense::inverse(
        &covariance.map(|i, j, entry| METRIC_SHARE * entry / mean + (1.0 - METRIC_SHARE) * f64::from(i == j)),
    )
}

/// The coefficients of the directions that make a field flattest.
pub fn coefficients(space: &Space, field: &[f64], directions: &Mat) -> Result<Mat, SolveError> {
    let points = Points::new(space);
    let count = directions.ncols();
    let all = points.sample(&Vec::from_iter(directions.columns().chain([field])));
    let along = all.columns(0..count);
    let mut present = all.columns(count..count + 1);
    let in_volume = along.values.clone().scaled_rows(&points.shares);
    let overlaps = dense::product(in_volume.transpose(), along.values.view());
    let mut metric = Mat::identity(space.dim());
    let mut coefficients = Mat::zeros(count, 1);
    for pass in 0..PASSES {
        let Some(weights) = points.weights(&present.slopes, &metric) else { break };
        let weighted = in_metric(&metric, &weights, &along.slopes);
        let mut curvature = dense::product(weighted.transpose(), along.slopes.view());
        let mut gradient = dense::product(weighted.transpose(), present.slopes.view());
        if pass >= PLAIN_PASSES
            && let Some(histogram) = Histogram::new(present.values.values(), &points.shares)
        {
            let scores = Mat::of(histogram.scores());
            curvature.add_scaled(ENTROPY_WEIGHT * histogram.information(), &overlaps);
            dense::add_product(&mut gradient, ENTROPY_WEIGHT, in_volume.transpose(), scores.view());
            metric = metric_of(space.dim(), &present.slopes, &weights)?;
        }
        let step = gram_factor(curvature)?.solve(gradient);
        coefficients.add_scaled(-1.0, &step);
        dense::add_product(&mut present.values, -1.0, along.values.view(), step.view());
        dense::add_product(&mut present.slopes, -1.0, along.slopes.view(), step.view());
    }
    Ok(coefficients)
}
