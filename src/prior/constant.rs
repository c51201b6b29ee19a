//! The prior of classical well-test analysis: the field is its mean plus one standard normal number over √δ.
//!
//! With v the nodes' shares of the volume, the covariance is 1·1ᵀ, and v·vᵀ stands for its inverse.

use std::ops::Range;
use std::sync::Arc;

use crate::fem::Space;
use crate::linalg::random::Stream;
use crate::linalg::sparse::{Csr, Lists};
use crate::linalg::{Mat, SolveError};
use crate::model::{Discretised, Gaussian, Generated, Preconditioned, Preconditioner};

pub struct Constant {
    dim: usize,
    mean: Arc<[f64]>,
    volumes: Vec<f64>,
    volume: f64,
    ones: Vec<f64>,
}

impl Constant {
    pub fn new(space: &Space, mean: Arc<[f64]>) -> Self {
        let volumes = space.integrals(&space.weights);
        Self { dim: space.dim(), mean, volume: volumes.iter().sum(), ones: vec![1.0; volumes.len()], volumes }
    }

    /// v times each of some numbers.
    fn spread(&self, amounts: &[f64]) -> Mat {
        Mat::from_fn(self.volumes.len(), amounts.len(), |node, j| {
            amounts[j] * (self.volumes[node] / self.volume)
        })
    }
}

fn everywhere(x: &Mat) -> Mat {
    let totals: Vec<f64> = x.columns().map(|column| column.iter().sum()).collect();
    Mat::from_fn(x.nrows(), x.ncols(), |_, j| totals[j])
}

impl Gaussian for Constant {
    fn mean(&self) -> &[f64] {
        &self.mean
    }

    fn apply_precision(&self, x: &Mat, _tolerance: f64) -> Result<Mat, SolveError> {
        Ok(self.load_covariance(x))
    }

    fn draw_forcing(&self, stream: Stream, samples: Range<usize>) -> Result<Mat, SolveError> {
        Ok(self.draw_load(stream, samples))
    }

    fn natural_precision(&self) -> f64 {
        1.0
    }
}

impl Generated for Constant {
    fn draw_load(&self, stream: Stream, samples: Range<usize>) -> Mat {
        self.spread(stream.normals(1, samples).values())
    }

    fn load_covariance(&self, x: &Mat) -> Mat {
        self.spread(&x.weighted_sums(&self.volumes)).scaled(self.volume.recip())
    }

    fn load_of(&self, x: &Mat) -> Mat {
        self.load_covariance(x)
    }

    fn respond(&self, load: Mat) -> Result<Mat, SolveError> {
        Ok(everywhere(&load))
    }

    fn has_variances(&self) -> bool {
        true
    }

    fn variances(&self) -> Result<&[f64], SolveError> {
        Ok(&self.ones)
    }
}

/// It has no sparse operator, so every node stands alone.
impl Discretised for Constant {
    fn dim(&self) -> usize {
        self.dim
    }

    fn volumes(&self) -> &[f64] {
        &self.volumes
    }

    fn neighbours(&self) -> Lists {
        Lists::from_fn(self.volumes.len(), |node, list| list.push(node as u32))
    }

    fn operator_row(&self, node: usize, entries: &mut Vec<(u32, f64)>) {
        entries.push((node as u32, self.volumes[node] / self.volume));
    }

    fn own_variances(&self) -> Vec<f64> {
        self.ones.clone()
    }

    fn blur(&self, x: &Mat) -> Mat {
        x.clone()
    }
}

impl Preconditioned for Constant {
    fn preconditioner(&self, _: &Csr) -> Result<Preconditioner<'_>, SolveError> {
        Ok(Preconditioner { solve: Box::new(everywhere), draw: None })
    }
}
