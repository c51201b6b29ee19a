//! The SPDE prior restricted to the multilinear functions.

use std::sync::{Arc, OnceLock};

use super::operators::Operators;
use super::scales::Scales;
use super::variances;
use crate::fem::Grid;
use crate::linalg::cholesky::Cholesky;
use crate::linalg::parallel::Cache;
use crate::linalg::sparse::{self, Csr};
use crate::linalg::{Mat, SolveError, parallel};
use crate::model::OnVertices;
use crate::timing;

#[derive(Clone)]
pub struct Vertices {
    parts: Arc<Operators>,
    scales: Scales,
    factor: Arc<Cache<Cholesky>>,
    load_covariance: OnceLock<Arc<Csr>>,
    variances: OnceLock<Vec<f64>>,
}

impl Vertices {
    pub fn new(parts: Arc<Operators>) -> Self {
        Self {
            parts,
            scales: Scales::default(),
            factor: Arc::default(),
            load_covariance: OnceLock::new(),
            variances: OnceLock::new(),
        }
    }

    pub fn release(&self) {
        self.factor.release();
    }

    /// It shares the factor.
    pub fn with(&self, scales: Scales) -> Self {
        Self { scales, load_covariance: OnceLock::new(), variances: OnceLock::new(), ..self.clone() }
    }
}

impl OnVertices for Vertices {
    fn count(&self) -> usize {
        self.parts.space.vertex_count()
    }

    fn restricted(&self, loads: &Mat) -> Mat {
        let transfer = self.parts.space.transfer();
        let mut restricted = Mat::zeros(self.count(), loads.ncols());
        parallel::each_column(restricted.columns_mut(), loads.nrows(), |index, column| {
            transfer.restrict(&mut loads.column(index).to_vec(), column)
        });
        restricted
    }

    fn interpolated(&self, x: &Mat, rows: usize) -> Mat {
        self.parts.space.transfer().interpolated(x, rows)
    }

    fn respond(&self, load: Mat) -> Result<Mat, SolveError> {
        let _timer = timing::parallel("prior covariance");
        let space = &self.parts.space;
        let factor = || Cholesky::new(&self.parts.matrix(Grid::Vertices), space.analysis(Grid::Vertices)?);
        Ok(self.factor.get_or_make(factor)?.solve(load))
    }

    fn load_covariance(&self, x: &Mat) -> Mat {
        let assembly = self.parts.space.assembly(Grid::Vertices);
        let make = || Arc::new(assembly.matrix(self.scales.entries(&self.parts, Grid::Vertices)));
        sparse::product(parallel::shared(&self.load_covariance, make).as_ref(), x)
    }

    fn variances(&self) -> Result<&[f64], SolveError> {
        Ok(parallel::try_shared(&self.variances, || {
            variances::exact(&self.parts, &self.scales, Grid::Vertices)
        })?)
    }
}
