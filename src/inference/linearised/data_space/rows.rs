//! The Jacobian and the data of a linearised model, in full or compressed.

use std::ops::Range;

use super::projected::Projection;
use super::split::Split;
use crate::inference::target::side_by_side;
use crate::inference::{Result, Target};
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::{Mat, dense};
use crate::model::{Hyper, Prediction, Rough, Shape};
use crate::timing;

#[derive(Default)]
pub struct Rows<'a> {
    /// Jᵀ: for the unknowns, or for their projection if there is one.
    pub jacobian: Mat,
    pub(super) projection: Option<Projection<'a>>,
    /// What J·(x − μ₀) is to explain.
    pub data: Vec<f64>,
    /// The measurement that each row is. A sketch has none, and the errors of its rows have unit variance.
    pub measurements: Vec<usize>,
}

impl<'a> Rows<'a> {
    /// Until they are centred, their data are their residuals.
    fn new(jacobian: Mat, residuals: Vec<f64>, measurements: Vec<usize>) -> Self {
        Self { jacobian, projection: None, data: residuals, measurements }
    }

    /// Adds a multiple of J times the centre's deviation to the data.
    fn centred(mut self, factor: f64, deviation: &Mat) -> Result<Self> {
        let seen = self.observe(deviation)?;
        crate::linalg::add_scaled(&mut self.data, factor, seen.values());
        Ok(self)
    }

    fn of_measurements(target: &Target, prediction: &Prediction, jacobian: Mat, rows: Vec<usize>) -> Self {
        let residuals = Mat::of(target.data.residuals(&prediction.values)).select_rows(&rows);
        Self::new(jacobian, residuals.into_values(), rows)
    }

    /// A row for each fitted measurement.
    pub fn exact(target: &Target, centre: &[f64], prediction: &Prediction) -> Result<Self> {
        let _timer = timing::parallel("Jacobian");
        let rows: Vec<usize> = target.data.fitted_rows().collect();
        let jacobian = side_by_side::gradients(target, &*prediction.linearisation, &rows)?;
        Self::of_measurements(target, prediction, jacobian, rows)
            .centred(1.0, &target.centred(Mat::of(centre)))
    }

    /// The same on the vertices, if those serve as well.
    pub fn cheapest(
        target: &Target<'a>,
        centre: &[f64],
        prediction: &Prediction,
        hyper: &Hyper,
    ) -> Result<Self> {
        let rows: Vec<usize> = target.data.fitted_rows().collect();
        let projection = Projection::new(target, hyper.shape());
        let on_vertices = projection
            .map(|projection| projection.gradients(target, &*prediction.linearisation, hyper, &rows));
        let Some(jacobian) = on_vertices.transpose()?.flatten() else {
            return Self::exact(target, centre, prediction);
        };
        Self { projection, ..Self::of_measurements(target, prediction, jacobian, rows) }
            .centred(1.0, &target.centred(Mat::of(centre)))
    }

    /// With any projection by the prior of another shape, if that has one.
    pub(super) fn moved(self, target: &Target<'a>, deviation: &Mat, shape: Shape) -> Result<Self> {
        match self.projection.and(Projection::new(target, shape)) {
            Some(projection) => Self { projection: Some(projection), ..self.centred(-1.0, deviation)? }
                .centred(1.0, deviation),
            None => Ok(self),
        }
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
        let jacobian = &Rough(&*prediction.linearisation);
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
        let residuals = weights.weighted_sums(&target.data.residuals(&prediction.values));
        Self::new(gradients, residuals, Vec::new()).centred(1.0, &target.centred(Mat::of(centre)))
    }

    pub fn count(&self) -> usize {
        self.data.len()
    }

    /// J·x.
    pub fn observe(&self, fields: &Mat) -> Result<Mat> {
        let projected = self.projection.map(|projection| projection.apply(fields)).transpose()?;
        Ok(dense::product(self.jacobian.transpose(), projected.as_ref().unwrap_or(fields).view()))
    }

    /// Gradients by the unknowns, from combinations of its own columns.
    fn by_unknowns(&self, own: Mat) -> Result<Mat> {
        match self.projection {
            Some(projection) => projection.transposed(&own),
            None => Ok(own),
        }
    }

    /// Jᵀ·w.
    pub fn spread(&self, weights: &Mat) -> Result<Mat> {
        self.by_unknowns(dense::product(self.jacobian.view(), weights.view()))
    }

    /// Jᵀ, for the unknowns.
    pub(super) fn gradients(&self) -> Result<Mat> {
        self.by_unknowns(self.jacobian.clone())
    }

    /// C times the gradients that some combinations of its own columns stand for. The first of C's two solves undoes a projection.
    fn covariance_of(&self, split: &Split, own: Mat) -> Result<Mat> {
        let Some(projection) = self.projection.filter(|projection| projection.is_by(split.prior)) else {
            return split.covariance(self.by_unknowns(own)?);
        };
        let vertices = split.detour.map_or(projection.vertices, |detour| detour.to);
        let roots = vertices.respond(own.subrows(0..vertices.count()))?;
        split.respond(split.prior.load_covariance(&vertices.interpolated(&roots, split.shares.len())))
    }

    /// C·Jᵀ·w.
    pub(super) fn fields(&self, split: &Split, weights: &Mat) -> Result<Mat> {
        self.covariance_of(split, dense::product(self.jacobian.view(), weights.view()))
    }

    /// Some columns of C·Jᵀ.
    pub(super) fn own_fields(&self, split: &Split, some: Range<usize>) -> Result<Mat> {
        self.covariance_of(split, self.jacobian.subcols(some).to_owned())
    }
}
