//! Keeps the mesh's error from informing the directions that the exact physics cannot see.
//!
//! Along such directions B the discrete model still changes a little, by E = J·B. Precise data would read B's coefficients
//! from that, confidently and wrongly. So errors of the shapes E count as noise: a prediction F gains G·(y − F), the
//! combination of them that fits its residuals best. The Jacobian becomes (I − G)·J, which is all but zero along B.

use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::forward::{
    Accuracy, Blindness, Evaluation, Failure, Linearisation, Model, Prediction, Structure, Weigh,
};
use super::unknowns::Unknowns;
use crate::linalg::dense::{self, Cholesky};
use crate::linalg::{Mat, SolveError};

/// The mesh may err by as much as it does along a blind field of this size, which is far more than any prior allows. A
/// change that is small even then costs the data nothing.
const ERROR_SPREAD: f64 = 2.0;
/// Directions that are this nearly dependent share their coefficient.
const RIDGE: f64 = 1e-9;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Blind {
    #[serde(with = "crate::store::shared")]
    pub directions: Arc<Mat>,
    /// G = errors·fitsᵀ. The errors are E, and then any that the fit has kept from earlier fields.
    pub errors: Mat,
    pub fits: Mat,
}

/// The factor of a matrix of inner products, whose vectors may be nearly dependent.
pub fn gram_factor(gram: Mat) -> Result<Cholesky, SolveError> {
    let least = RIDGE * gram.diagonal().sum::<f64>() + f64::MIN_POSITIVE;
    Cholesky::new(gram.symmetric_part().map(|i, j, entry| entry + f64::from(i == j) * least))
}

impl Blind {
    /// `changes` starts with J·B, and `precisions` are those of the measurements.
    pub fn new(blindness: Blindness, changes: &Mat, precisions: &[f64]) -> Result<Self, SolveError> {
        let Blindness { directions, rows } = blindness;
        let errors = changes.select_rows(&rows).spread_rows(&rows, changes.nrows());
        let weighted = errors.clone().scaled_rows(precisions);
        let precision = dense::product(errors.transpose(), weighted.view())
            .map(|i, j, entry| entry + f64::from(i == j) / ERROR_SPREAD.powi(2));
        let fits = dense::product(weighted.view(), dense::inverse(&precision)?.view());
        Ok(Self { directions: directions.into(), errors, fits })
    }

    /// J·B at a field nearby. The rows that cannot see B keep their E, since another solve would err in another way. G would not
    /// take that error out, and it would inform B.
    pub fn changes(&self, plain: &dyn Linearisation) -> Result<Mat, Failure> {
        let kept = self.errors.subcols(0..self.directions.ncols()).to_owned();
        let is_blind =
            Vec::from_iter((0..kept.nrows()).map(|row| kept.columns().any(|error| error[row] != 0.0)));
        if !is_blind.contains(&false) {
            return Ok(kept);
        }
        Ok(plain
            .push_forward(&self.directions)?
            .zip_map(&kept, |row, own, kept| if is_blind[row] { kept } else { own }))
    }

    /// The share of a measurement's residual that G takes from it.
    pub fn leverage(&self, row: usize) -> f64 {
        (0..self.errors.ncols()).map(|j| self.errors[(row, j)] * self.fits[(row, j)]).sum()
    }

    /// (I − G)·changes.
    pub fn unexplained(&self, mut changes: Mat) -> Mat {
        let amounts = dense::product(self.fits.transpose(), changes.view());
        dense::add_product(&mut changes, -1.0, self.errors.view(), amounts.view());
        changes
    }

    /// The transpose of [`Blind::unexplained`].
    pub fn unexplained_transposed(&self, mut weights: Mat) -> Mat {
        let amounts = dense::product(self.errors.transpose(), weights.view());
        dense::add_product(&mut weights, -1.0, self.fits.view(), amounts.view());
        weights
    }

    /// F + G·(y − F), for the measured values y.
    pub fn predictions(&self, mut plain: Mat, measured: &[f64]) -> Mat {
        let residuals = plain.clone().scaled(-1.0).shifted(1.0, measured);
        let amounts = dense::product(self.fits.transpose(), residuals.view());
        dense::add_product(&mut plain, 1.0, self.errors.view(), amounts.view());
        plain
    }

    /// [`Model::evaluate`], with [`Blind::predictions`] for the model's own.
    pub fn evaluate(
        &self,
        model: &dyn Model,
        fields: &Mat,
        accuracy: Accuracy,
        weigh: Option<Weigh>,
        measured: &[f64],
    ) -> Result<Evaluation, Failure> {
        let through = weigh.map(|weigh| {
            move |index: usize, plain: &[f64]| {
                let weights = weigh(index, self.predictions(Mat::of(plain), measured).values());
                self.unexplained_transposed(Mat::of(weights)).into_values()
            }
        });
        let plain = model.evaluate(fields, accuracy, through.as_ref().map(|weigh| weigh as Weigh))?;
        Ok(Evaluation { values: self.predictions(plain.values, measured), ..plain })
    }

    /// (Bᵀ·B)⁻¹.
    fn inverse_gram(&self) -> Result<Mat, SolveError> {
        Ok(gram_factor(dense::product(self.directions.transpose(), self.directions.view()))?.inverse())
    }

    fn split(&self, inverse_gram: &Mat, mut fields: Mat) -> (Mat, Mat) {
        let overlaps = dense::product(self.directions.transpose(), fields.view());
        let amounts = dense::product(inverse_gram.view(), overlaps.view());
        dense::add_product(&mut fields, -1.0, self.directions.view(), amounts.view());
        (fields, amounts)
    }

    /// Some fields, without their part along B.
    pub fn seen(&self, fields: Mat) -> Result<Mat, SolveError> {
        Ok(self.split(&self.inverse_gram()?, fields).0)
    }

    /// [`Blind::predictions`] for one with its Jacobian, of which `changes` is J·B.
    pub fn prediction<'a>(
        &self,
        plain: Prediction<'a>,
        changes: Mat,
        measured: &[f64],
    ) -> Result<Prediction<'a>, SolveError> {
        let tangent = Box::new(Tangent::new(self, changes)?);
        Ok(Prediction {
            values: self.predictions(Mat::of(plain.values), measured).into_values(),
            linearisation: Rc::new(Blinded { plain: plain.linearisation, tangent }),
        })
    }
}

/// The sum of squares of some draws, and that of their parts along the blind directions.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct BlindSquares {
    all: f64,
    blind: f64,
}

impl BlindSquares {
    pub fn add(&mut self, blind: Option<&Blind>, unknowns: &Unknowns, draws: &Mat) -> Result<(), SolveError> {
        let Some(blind) = blind else { return Ok(()) };
        let fields = draws.subrows(0..unknowns.nodes);
        let overlaps = dense::product(blind.directions.transpose(), draws.view());
        let amounts = dense::product(blind.inverse_gram()?.view(), overlaps.view());
        self.all += fields.dots(&fields).iter().sum::<f64>();
        self.blind += amounts.dots(&overlaps).iter().sum::<f64>();
        Ok(())
    }

    pub fn share(self) -> f64 {
        if self.all > 0.0 { self.blind / self.all } else { 0.0 }
    }
}

/// J·B at one field, to stand in for the model along B.
pub struct Tangent {
    blind: Blind,
    pub changes: Mat,
    inverse_gram: Mat,
}

impl Tangent {
    pub fn new(blind: &Blind, changes: Mat) -> Result<Self, SolveError> {
        Ok(Self { inverse_gram: blind.inverse_gram()?, blind: blind.clone(), changes })
    }

    /// Some fields without their part B·c, and the coefficients c.
    pub fn split(&self, fields: Mat) -> (Mat, Mat) {
        self.blind.split(&self.inverse_gram, fields)
    }

    /// Replaces the slopes along B of the model's gradients for some weights by its own.
    pub fn correct(&self, gradients: &mut Mat, weights: &Mat) {
        self.set_slopes(gradients, dense::product(self.changes.transpose(), weights.view()));
    }

    /// Gives some gradients these slopes along B.
    fn set_slopes(&self, gradients: &mut Mat, mut slopes: Mat) {
        let directions = &self.blind.directions;
        dense::add_product(&mut slopes, -1.0, directions.transpose(), gradients.view());
        let amounts = dense::product(self.inverse_gram.view(), slopes.view());
        dense::add_product(gradients, 1.0, directions.view(), amounts.view());
    }
}

/// (I − G)·J. A field's part along B takes the known J·B, since an iterative solver's error would inform it too.
struct Blinded<J, P> {
    plain: J,
    tangent: P,
}

type Product<'a> = &'a dyn Fn(&Mat) -> Result<Mat, Failure>;

impl Tangent {
    fn pull_back(&self, plain: Product, weights: &Mat) -> Result<Mat, Failure> {
        let weights = self.blind.unexplained_transposed(weights.clone());
        let mut gradients = plain(&weights)?;
        self.correct(&mut gradients, &weights);
        Ok(gradients)
    }

    fn push_forward(&self, plain: Product, directions: &Mat) -> Result<Mat, Failure> {
        let (rest, amounts) = self.split(directions.clone());
        let mut images = plain(&rest)?;
        dense::add_product(&mut images, 1.0, self.changes.view(), amounts.view());
        Ok(self.blind.unexplained(images))
    }
}

impl<J: Deref<Target: Linearisation>, P: Deref<Target = Tangent>> Linearisation for Blinded<J, P> {
    fn pull_back(&self, weights: &Mat) -> Result<Mat, Failure> {
        self.tangent.pull_back(&|weights| self.plain.pull_back(weights), weights)
    }

    fn push_forward(&self, directions: &Mat) -> Result<Mat, Failure> {
        self.tangent.push_forward(&|directions| self.plain.push_forward(directions), directions)
    }

    fn pull_back_roughly(&self, weights: &Mat) -> Result<Mat, Failure> {
        self.tangent.pull_back(&|weights| self.plain.pull_back_roughly(weights), weights)
    }

    fn push_forward_roughly(&self, directions: &Mat) -> Result<Mat, Failure> {
        self.tangent.push_forward(&|directions| self.plain.push_forward_roughly(directions), directions)
    }

    fn gradients(&self, rows: &[usize]) -> Option<Result<Mat, Failure>> {
        let Tangent { blind: blind @ Blind { errors, fits, .. }, changes, .. } = &*self.tangent;
        let corrected = |mut gradients: Mat| {
            let of_amounts = self.plain.pull_back(fits)?;
            dense::add_product(&mut gradients, -1.0, of_amounts.view(), errors.select_rows(rows).transpose());
            let slopes = blind.unexplained(changes.clone()).select_rows(rows);
            self.tangent.set_slopes(&mut gradients, slopes.transpose().to_owned());
            Ok(gradients)
        };
        Some(self.plain.gradients(rows)?.and_then(corrected))
    }

    fn structure(&self) -> Option<&dyn Structure> {
        self.plain.structure()
    }

    fn curvature(&self) -> Option<&dyn super::Curvature> {
        self.plain.curvature()
    }

    fn shared(&self) -> Option<Box<dyn Linearisation + Sync + '_>> {
        Some(Box::new(Blinded { plain: self.plain.shared()?, tangent: &*self.tangent }))
    }
}
