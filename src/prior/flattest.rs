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
use crate::linalg::simd::vectorized;
use crate::linalg::{LANES, Lanes, Mat, SolveError, dense, dot, parallel};
use crate::mesh::Point;
use crate::model::{Histogram, gram_factor};

/// A cell's two-point Gauss rule lies this far from its middle. The gradient is most accurate there.
const GAUSS_OFFSET: f64 = 0.288_675_134_594_812_9;
/// A larger mesh lends only some of its cells, about as many as have this many points.
const MOST_POINTS: usize = 40_000;
/// The points of one task, whose slopes stay in the cache.
const PATCH_POINTS: usize = 256;
/// The passes of reweighted least squares. The first have the plain norm alone, since the rest has many local minima.
const PASSES: usize = 30;
const PLAIN_PASSES: usize = 8;
/// The power of the slopes' norm, and the share of the mean squared slope below which it is rounded off.
const POWER: f64 = 0.7;
const ROUNDING: f64 = 1e-3;
/// The norm measures a slope against the covariance of all slopes by this share, so that layers cost little.
const METRIC_SHARE: f64 = 0.9;
const ENTROPY_WEIGHT: f64 = 0.15;

/// The points at which fields are judged, and their shares of the volume.
fn points(space: &Space) -> (Vec<Location>, Vec<f64>) {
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
    let volumes = Vec::from_iter(places.iter().map(volume));
    let total: f64 = volumes.iter().sum();
    (places, volumes.iter().map(|volume| volume / total).collect())
}

/// Some of those points.
struct Patch<'a> {
    shares: &'a [f64],
    /// With the rows of all points for each axis in turn. There is a column for each direction, and the last is the present field's.
    slopes: Mat,
    /// The squares of that one's, in the metric.
    squares: Vec<f64>,
}

/// What some points add to a pass. Their squared slopes have the weights whose sum has the gradient of the norm.
struct Sums {
    norm: f64,
    /// The inner products of the fields' slopes in the metric.
    products: Mat,
    /// Of the present field's slopes.
    covariance: Mat,
}

impl<'a> Patch<'a> {
    /// Also returns the fields' values.
    fn new(space: &Space, places: &[Location], shares: &'a [f64], fields: &[&[f64]]) -> (Self, Mat) {
        let mesh = &space.mesh;
        let mut values = Mat::zeros(places.len(), fields.len());
        let mut slopes = Mat::zeros(places.len() * mesh.dim, fields.len());
        for (point, place) in places.iter().enumerate() {
            // The first lanes hold the slopes, and the last one the value.
            let term =
                |((node, weight), [x, y, z]): ((u32, f64), Point)| (node as usize, Lanes([x, y, z, weight]));
            let terms = Vec::from_iter(place.weights(mesh).zip(place.gradients(mesh)).map(term));
            for (index, field) in fields.iter().enumerate() {
                let sums: Lanes = terms.iter().map(|&(node, term)| term * field[node]).sum();
                values[(point, index)] = sums[LANES - 1];
                (0..mesh.dim).for_each(|axis| slopes[(axis * places.len() + point, index)] = sums[axis]);
            }
        }
        (Self { shares, slopes, squares: Vec::new() }, values)
    }

    /// The present field's slopes, with a column for each axis.
    fn present(&self) -> Mat {
        let slopes = self.slopes.column(self.slopes.ncols() - 1);
        Mat::new(self.shares.len(), slopes.len() / self.shares.len(), slopes.to_vec())
    }

    /// Replaces the present field by a combination of all, and measures its slopes.
    fn advance(&mut self, combination: &Mat, metric: &Mat) {
        let moved = dense::product(self.slopes.view(), combination.view());
        self.slopes.set_columns(&[combination.nrows() - 1], &moved);
        let present = self.present();
        self.squares =
            dense::product(present.view(), metric.view()).zip_map(&present, |_, a, b| a * b).row_sums();
    }

    /// `least` is added to each square.
    fn sums(&self, metric: &Mat, least: f64) -> Sums {
        let squares = Vec::from_iter(self.squares.iter().map(|square| square + least));
        let weight = |(square, share): (&f64, &f64)| share * square.powf(POWER / 2.0 - 1.0);
        let weights = Vec::from_iter(squares.iter().zip(self.shares).map(weight));
        let present = self.present();
        Sums {
            norm: dot(&weights, &squares),
            products: dense::product(
                in_metric(metric, &weights, &self.slopes).transpose(),
                self.slopes.view(),
            ),
            covariance: dense::product(present.transpose(), present.clone().scaled_rows(&weights).view()),
        }
    }
}

impl Sums {
    fn plus(self, other: Self) -> Self {
        Self {
            norm: self.norm + other.norm,
            products: self.products.plus(1.0, &other.products),
            covariance: self.covariance.plus(1.0, &other.covariance),
        }
    }
}

/// Each point's weight times the metric times its slope.
fn in_metric(metric: &Mat, weights: &[f64], slopes: &Mat) -> Mat {
    let dim = metric.nrows();
    let mut measured = Mat::zeros(slopes.nrows(), slopes.ncols());
    for (column, own) in measured.columns_mut().zip(slopes.columns()) {
        // In two dimensions, the first axis stands in for a third, and counts for nothing.
        let [x, y, z] = [0, 1, 2].map(|axis| &own[axis % dim * weights.len()..][..weights.len()]);
        for (axis, part) in column.chunks_exact_mut(weights.len()).enumerate() {
            let [a, b, c] = [0, 1, 2].map(|other| if other < dim { metric[(axis, other)] } else { 0.0 });
            vectorized!(_ => for ((((sum, weight), x), y), z) in part.iter_mut().zip(weights).zip(x).zip(y).zip(z) {
                *sum = weight * (a * x + b * y + c * z);
            });
        }
    }
    measured
}

/// The inverse of the slopes' covariance, once that is drawn towards the identity.
fn metric_of(covariance: Mat) -> Result<Mat, SolveError> {
    let mean = covariance.diagonal().sum::<f64>() / covariance.nrows() as f64;
    dense::inverse(
        &covariance.map(|i, j, entry| METRIC_SHARE * entry / mean + (1.0 - METRIC_SHARE) * f64::from(i == j)),
    )
}

/// The coefficients of the directions that make a field flattest.
pub fn coefficients(space: &Space, field: &[f64], directions: &Mat) -> Result<Mat, SolveError> {
    let (places, shares) = points(space);
    let count = directions.ncols();
    let fields = Vec::from_iter(directions.columns().chain([field]));
    let patch = |some: Range<usize>| Patch::new(space, &places[some.clone()], &shares[some], &fields);
    let mut patches = Vec::new();
    let mut values = Mat::zeros(places.len(), fields.len());
    for (patch, own) in parallel::ranges(places.len(), PATCH_POINTS, patch) {
        values.set_rows(patches.len() * PATCH_POINTS, &own);
        patches.push(patch);
    }
    let averages = values.weighted_sums(&shares);
    let values = values.map(|_, j, value| value - averages[j]);
    let along = values.subcols(0..count);
    let overlaps = dense::product(along.to_owned().scaled_rows(&shares).transpose(), along);
    let mut metric = Mat::identity(space.dim());
    // Of the directions and the field: in all, and in the last step.
    let mut combination = Mat::picks(fields.len(), &[count]);
    let mut last_step = combination.clone();
    for pass in 0..PASSES {
        parallel::each(&mut patches, |_, patch| patch.advance(&last_step, &metric));
        let least = ROUNDING * patches.iter().map(|patch| dot(&patch.squares, patch.shares)).sum::<f64>();
        // A uniform field is as flat as can be.
        if !least.is_normal() {
            break;
        }
        let histogram = || {
            let present =
                (pass >= PLAIN_PASSES).then(|| dense::product(values.view(), combination.view()))?;
            let histogram = Histogram::new(present.values(), &shares)?;
            let scores = Mat::of(histogram.scores()).scaled_rows(&shares);
            Some((histogram.information(), dense::product(along.transpose(), scores.view())))
        };
        let sums = || parallel::tasks(patches.len(), |index| patches[index].sums(&metric, least));
        let (sums, entropy) = parallel::beside(sums, histogram);
        let Some(Sums { norm, products, covariance }) = sums.into_iter().reduce(Sums::plus) else { break };
        let products = products.subrows(0..count).scaled(norm.recip());
        let [mut curvature, mut gradient] =
            [0..count, count..count + 1].map(|some| products.subcols(some).to_owned());
        if let Some((information, slopes)) = entropy {
            curvature.add_scaled(ENTROPY_WEIGHT * information, &overlaps);
            gradient.add_scaled(ENTROPY_WEIGHT, &slopes);
            metric = metric_of(covariance)?;
        }
        let step = gram_factor(curvature)?.solve(gradient).scaled(-1.0);
        last_step.set_rows(0, &step);
        combination.set_rows(0, &step.plus(1.0, &combination.subrows(0..count)));
    }
    Ok(combination.subrows(0..count))
}
