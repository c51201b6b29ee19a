//! The Jacobian and the data of a linearised model, in full or compressed.

use super::slice::Split;
use crate::inference::target::side_by_side;
use crate::inference::{Result, Target};
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::{Mat, dense};
use crate::model::{Hyper, Prediction};
use crate::timing;

pub struct Rows {
    /// Jᵀ.
    pub jacobian: Mat,
    /// What J·(x − μ₀) is to explain.
    pub data: Vec<f64>,
    /// The measurement that each row is. A sketch has none, and the errors of its rows have unit variance.
    pub measurements: Vec<usize>,
}

impl Rows {
    /// `residuals` are those of the rows at the centre.
    fn new(
        target: &Target,
        centre: &[f64],
        jacobian: Mat,
        mut residuals: Mat,
        measurements: Vec<usize>,
    ) -> Self {
        dense::add_product(&mut residuals, 1.0, jacobian.transpose(), target.centred(Mat::of(centre)).view());
        Self { data: residuals.into_values(), jacobian, measurements }
    }

    /// A row for each fitted measurement.
    pub fn exact(target: &Target, centre: &[f64], prediction: &Prediction) -> Result<Self> {
        let _timer = timing::parallel("Jacobian");
        let rows: Vec<usize> = target.data.fitted_rows().collect();
        let jacobian = side_by_side::gradients(target, &*prediction.linearisation, &rows)?;
        let residuals = Mat::of(target.data.residuals(&prediction.values)).select_rows(&rows);
        Ok(Self::new(target, centre, jacobian, residuals, rows))
    }

    /// About the `count` combinations of the measurements in which the prior varies most, in units of the noise.
    /// They are found by one power iteration on random ones.
    pub fn sketch(
        target: &Target,
        centre: &[f64],
        prediction: &Prediction,
        hyper: &Hyper,
        count: usize,
    ) -> Result<Self> {
        let _timer = timing::parallel("sketch of the Jacobian");
        let roots: Vec<f64> = target.row_precisions(hyper.noise()).into_iter().map(f64::sqrt).collect();
        let split = Split::new(target.priors.member(hyper.shape()))?;
        let jacobian = &*prediction.linearisation;
        let stream = Stream { iteration: 2, ..Stream::new(target.seed, Purpose::Probe) };
        // The split leaves out the level and the scalars, so they take the first columns.
        let free = target.free_directions();
        let images =
            side_by_side::columns(target, jacobian, side_by_side::wide(target, count), &|jacobian, some| {
                let loads =
                    jacobian.pull_back(&stream.normals(roots.len(), some.clone()).scaled_rows(&roots))?;
                let pick =
                    |i: usize, j: usize, value: f64| if j < free.ncols() { free[(i, j)] } else { value };
                let fields = split.covariance(loads)?.map(|i, j, value| pick(i, some.start + j, value));
                Ok(jacobian.push_forward(&fields)?.scaled_rows(&roots))
            })?;
        let weights = dense::orthonormal_basis(images).scaled_rows(&roots);
        let gradients =
            side_by_side::columns(target, jacobian, side_by_side::wide(target, count), &|jacobian, some| {
                Ok(jacobian.pull_back(&weights.subcols(some).to_owned())?)
            })?;
        let residuals = Mat::of(weights.weighted_sums(&target.data.residuals(&prediction.values)));
        Ok(Self::new(target, centre, gradients, residuals, Vec::new()))
    }

    pub fn count(&self) -> usize {
        self.data.len()
    }

    /// J·x.
    pub fn observe(&self, fields: &Mat) -> Mat {
        dense::product(self.jacobian.transpose(), fields.view())
    }

    /// Jᵀ·w.
    pub fn spread(&self, weights: &Mat) -> Mat {
        dense::product(self.jacobian.view(), weights.view())
    }
}
