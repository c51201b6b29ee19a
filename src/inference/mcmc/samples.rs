//! The chains' draws as a posterior.

use std::ops::Range;

use crate::inference::{Covariance, Result};
use crate::linalg::random::Stream;
use crate::linalg::{Mat, WIDE, dense, runs};
use crate::model::Unknowns;

/// Successive samples lie about this share of all draws apart, which spreads any number of them evenly.
const GOLDEN_SHARE: f64 = 0.381_966;

/// Iteration by iteration, with a field for each chain. Single precision is far below their Monte Carlo error.
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct Samples {
    #[serde(with = "crate::store::bulk")]
    pub values: Vec<f32>,
    pub dimension: usize,
}

fn are_coprime(a: usize, b: usize) -> bool {
    if b == 0 { a == 1 } else { are_coprime(b, a % b) }
}

impl Samples {
    pub(super) fn new(dimension: usize) -> Self {
        Self { values: Vec::new(), dimension }
    }

    pub(super) fn push(&mut self, fields: &Mat) {
        self.values.extend(fields.values().iter().map(|&value| value as f32));
    }

    pub fn count(&self) -> usize {
        self.values.len() / self.dimension
    }

    pub(super) fn field(&self, index: usize) -> Vec<f64> {
        self.values[index * self.dimension..][..self.dimension].iter().map(|&value| value.into()).collect()
    }

    /// Every draw's log k at a node.
    pub fn log_k_at(&self, unknowns: &Unknowns, node: usize) -> Vec<f64> {
        let (indices, weights) = unknowns.at_node(node);
        self.weighted(&indices, &weights)
    }

    /// Every draw's weighted sum over some unknowns.
    pub fn weighted(&self, nodes: &[u32], weights: &[f64]) -> Vec<f64> {
        let sum = |field: &[f32]| {
            nodes.iter().zip(weights).map(|(&node, weight)| weight * f64::from(field[node as usize])).sum()
        };
        self.values.chunks(self.dimension).map(sum).collect()
    }

    /// The draws as deviations from their mean.
    pub fn about<'a>(&'a self, mean: &'a [f64]) -> impl Covariance + 'a {
        Centred { samples: self, mean }
    }
}

struct Centred<'a> {
    samples: &'a Samples,
    mean: &'a [f64],
}

impl Centred<'_> {
    fn deviations(&self, indices: impl Iterator<Item = usize>) -> Mat {
        Mat::from_columns(self.mean.len(), indices.map(|index| self.samples.field(index)))
            .shifted(-1.0, self.mean)
    }
}

impl Covariance for Centred<'_> {
    /// No draw comes twice before all have come. The seed says where to begin.
    fn draw(&self, stream: Stream, samples: Range<usize>) -> Result<Mat> {
        let count = self.samples.count();
        let stride = ((GOLDEN_SHARE * count as f64) as usize..)
            .find(|&stride| are_coprime(stride, count))
            .unwrap_or(1);
        let start = (stream.seed % count as u64) as usize;
        Ok(self.deviations(samples.map(|index| (start + index * stride) % count)))
    }

    fn apply(&self, x: &Mat) -> Result<Mat> {
        let count = self.samples.count();
        let mut product = Mat::zeros(x.nrows(), x.ncols());
        for deviations in runs(0..count, WIDE).map(|some| self.deviations(some)) {
            let along = dense::product(deviations.transpose(), x.view());
            dense::add_product(
                &mut product,
                ((count - 1).max(1) as f64).recip(),
                deviations.view(),
                along.view(),
            );
        }
        Ok(product)
    }
}
