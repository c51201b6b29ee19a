//! The physics: a map from fields to predicted measurements, and its derivatives.

use std::ops::Deref;
use std::rc::Rc;

use crate::linalg::sparse::Csr;
use crate::linalg::{Batch, LANES, Mat};
use crate::ranks::{Ended, Parcel, Reader};

/// Why a model could not do what it was asked.
#[derive(Debug, thiserror::Error)]
#[error("{source}")]
pub struct Failure {
    pub source: Box<dyn std::error::Error + Send + Sync>,
    /// Whether another field may succeed, so that a line search can try a shorter step.
    pub recoverable: bool,
}

/// The text of a failure that names its own remedy.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Explained(String);

impl Failure {
    pub fn explained(message: String, recoverable: bool) -> Self {
        Self { source: Box::new(Explained(message)), recoverable }
    }

    pub fn is_explained(&self) -> bool {
        self.source.is::<Explained>()
    }
}

impl From<Ended> for Failure {
    fn from(ended: Ended) -> Self {
        Self::explained(ended.to_string(), false)
    }
}

impl Parcel for Failure {
    fn pack(&self, words: &mut Vec<u64>) {
        (self.to_string(), (self.recoverable, self.is_explained())).pack(words);
    }

    fn unpack(reader: &mut Reader) -> Option<Self> {
        let (message, (recoverable, is_explained)): (String, _) = reader.take()?;
        Some(if is_explained {
            Self::explained(message, recoverable)
        } else {
            Self { source: message.into(), recoverable }
        })
    }
}

/// The relative errors that a method can bear.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Accuracy {
    pub predictions: f64,
    pub derivatives: f64,
}

impl Accuracy {
    pub const fn uniform(tolerance: f64) -> Self {
        Self { predictions: tolerance, derivatives: tolerance }
    }
}

/// What a model's derivatives cost, in nanoseconds of a typical core for each unknown. Only ratios to the methods' own
/// algebra matter, and only roughly.
#[derive(Clone, Copy)]
pub struct Effort {
    /// Of Jᵀ·J times four columns.
    pub product: f64,
    /// Of all the rows of J.
    pub jacobian: f64,
}

impl Effort {
    /// For a model that makes some solves in each prediction, each of some cost, and one for every four rows.
    pub fn of_solves(solves: usize, cost: f64, rows: usize) -> Self {
        Self { product: 2.0 * solves as f64 * cost, jacobian: (rows / LANES + solves) as f64 * cost }
    }
}

/// Makes weights w of the predictions of one of several fields, given that field's index.
pub type Weigh<'a> = &'a dyn Fn(usize, &[f64]) -> Vec<f64>;

/// What several fields predict, in a column each.
pub struct Evaluation {
    pub values: Mat,
    /// Jᵀ·w at each field for its own weights. Without weights it has no columns.
    pub gradients: Mat,
}

/// Jᵀ·w at the fields of a batch, with each field's own weights in its lane.
pub type LaneAdjoint<'a> = Box<dyn FnOnce(&Batch) -> Result<Batch, Failure> + 'a>;

/// The predictions for a batch of fields.
pub type Solved<'a> = (Batch, LaneAdjoint<'a>);

impl Evaluation {
    /// For a model that solves for a batch of fields at once.
    pub fn in_batches<'a>(
        fields: &Mat,
        weigh: Option<Weigh>,
        solve: &dyn Fn(&Batch) -> Result<Solved<'a>, Failure>,
    ) -> Result<Self, Failure> {
        let mut values = Vec::new();
        let mut gradients = Vec::new();
        for (first, batch) in (0..).step_by(LANES).zip(fields.batches()) {
            let (predicted, adjoint) = solve(&batch)?;
            if let Some(weigh) = weigh {
                let weights: Vec<_> =
                    (first..).zip(predicted.columns()).map(|(index, own)| weigh(index, &own)).collect();
                gradients.push(adjoint(&Batch::from_columns(&weights))?);
            }
            values.push(predicted);
        }
        Ok(Self {
            values: Mat::from_batches(values.first().map_or(0, Batch::rows), &values),
            gradients: Mat::from_batches(fields.nrows(), &gradients),
        })
    }
}

/// A differentiable map from the unknowns to predicted measurements.
pub trait Model {
    /// At one field, with all derivatives there.
    fn linearise(&self, field: &[f64], accuracy: Accuracy) -> Result<Prediction<'_>, Failure>;

    /// At any number of fields, with one gradient for each if there are weights. It fails if any field does.
    fn evaluate(&self, fields: &Mat, accuracy: Accuracy, weigh: Option<Weigh>)
    -> Result<Evaluation, Failure>;

    fn predict(&self, fields: &Mat, accuracy: Accuracy) -> Result<Mat, Failure> {
        Ok(self.evaluate(fields, accuracy, None)?.values)
    }

    /// For this many of its predictions.
    fn effort(&self, rows: usize) -> Effort {
        const TYPICAL_SOLVE: f64 = 1_000.0;
        Effort::of_solves(1, TYPICAL_SOLVE, rows)
    }

    /// Whether every measurement responds mostly to the field where it is taken.
    fn is_local(&self) -> bool {
        false
    }

    /// Whether a prediction costs far more than a derivative, so that a method should make few.
    fn is_costly(&self) -> bool {
        false
    }
}

/// The measurements that a field would give, with the model's derivatives there.
#[derive(Clone)]
pub struct Prediction<'a> {
    pub values: Vec<f64>,
    /// It holds the solver's solutions, so drop it once it has served.
    pub linearisation: Rc<dyn Linearisation + 'a>,
}

/// The Jacobian J at one field. It applies to any number of columns.
pub trait Linearisation {
    /// Jᵀ·w.
    fn pull_back(&self, weights: &Mat) -> Result<Mat, Failure>;

    /// J·v.
    fn push_forward(&self, directions: &Mat) -> Result<Mat, Failure>;

    /// The same two for a stand-in for J, which is cheaper and serves the curvature but not the gradient.
    fn pull_back_roughly(&self, weights: &Mat) -> Result<Mat, Failure> {
        self.pull_back(weights)
    }

    fn push_forward_roughly(&self, directions: &Mat) -> Result<Mat, Failure> {
        self.push_forward(directions)
    }

    /// Some rows of J, as columns, if the model has a faster way to them than [`Self::pull_back`].
    fn gradients(&self, _rows: &[usize]) -> Option<Result<Mat, Failure>> {
        None
    }

    /// The same for a field that is multilinear in each cell, from a model whose solution is so too. They have a value for each
    /// vertex, and then for each scalar.
    fn vertex_gradients(&self, _rows: &[usize]) -> Option<Result<Mat, Failure>> {
        None
    }

    fn structure(&self) -> Option<&dyn Structure> {
        None
    }

    fn curvature(&self) -> Option<&dyn Curvature> {
        None
    }

    /// Itself, if several threads may use it at once.
    fn shared(&self) -> Option<Box<dyn Linearisation + Sync + '_>> {
        None
    }
}

/// The second derivative F″ at one field.
pub trait Curvature {
    /// The sum of F″(d, d) over some directions.
    fn of_predictions(&self, directions: &Mat) -> Result<Vec<f64>, Failure>;

    /// The sum of F″(d, ·)ᵀ·w over some directions, each with its own weights.
    fn of_gradients(&self, directions: &Mat, weights: &Mat) -> Result<Vec<f64>, Failure>;
}

impl<J: Linearisation> Linearisation for &J {
    fn pull_back(&self, weights: &Mat) -> Result<Mat, Failure> {
        J::pull_back(self, weights)
    }

    fn push_forward(&self, directions: &Mat) -> Result<Mat, Failure> {
        J::push_forward(self, directions)
    }

    fn pull_back_roughly(&self, weights: &Mat) -> Result<Mat, Failure> {
        J::pull_back_roughly(self, weights)
    }

    fn push_forward_roughly(&self, directions: &Mat) -> Result<Mat, Failure> {
        J::push_forward_roughly(self, directions)
    }
}

/// That stand-in in the place of J.
pub struct Rough<J>(pub J);

impl<J: Deref<Target: Linearisation>> Linearisation for Rough<J> {
    fn pull_back(&self, weights: &Mat) -> Result<Mat, Failure> {
        self.0.pull_back_roughly(weights)
    }

    fn push_forward(&self, directions: &Mat) -> Result<Mat, Failure> {
        self.0.push_forward_roughly(directions)
    }

    fn structure(&self) -> Option<&dyn Structure> {
        self.0.structure()
    }

    fn shared(&self) -> Option<Box<dyn Linearisation + Sync + '_>> {
        Some(Box::new(Rough(self.0.shared()?)))
    }
}

/// How far a model's predictions are from those of the exact physics. Both lists are empty if that cannot be estimated.
#[derive(Default)]
pub struct Errors {
    /// What the exact physics adds to each.
    pub values: Vec<f64>,
    /// The variance that is to count as noise in each, if any is.
    pub variances: Vec<f64>,
}

/// The ramps of a fitted field, on the finest mesh at hand.
pub trait Edges {
    /// Unknowns of that mesh, from the problem's own.
    fn steepened(&self, unknowns: &[f64]) -> Mat;

    fn predict(&self, steepened: &Mat, accuracy: Accuracy) -> Result<Mat, Failure>;

    /// Back on the problem's mesh.
    fn restricted(&self, steepened: &Mat) -> Mat;
}

pub trait MeshError {
    /// `own` are the model's predictions there.
    fn at(&self, unknowns: &[f64], own: &[f64], accuracy: Accuracy) -> Result<Errors, Failure>;

    /// Where a fitted field has ramps that stand for jumps, if it has any.
    fn edges(&self, unknowns: &[f64]) -> Option<Box<dyn Edges + '_>>;
}

/// What the physics knows to be blind at one field.
pub struct Blindness {
    /// The sum of these columns with standard normal coefficients is a typical blind field, whose size is about one.
    pub directions: Mat,
    /// The measurements that cannot see them. Others may.
    pub rows: Vec<usize>,
}

/// What the physics knows of the Jacobian without solving.
pub trait Structure {
    /// A sparse stand-in for it, with empty rows for the measurements that respond to the field far from
    /// where they are taken.
    fn local_sensitivity(&self) -> Csr;

    /// Up to `count` smooth fields of log k along which the measurements change far less than their local
    /// sensitivity suggests, the most important first.
    fn faint_directions(&self, count: usize) -> Vec<Vec<f64>>;

    /// Whether a product with one column costs much less than one with four.
    fn is_columnwise(&self) -> bool {
        false
    }

    /// The fields along which some measurements would not change at all, if the model were exact.
    fn blindness(&self) -> Option<Blindness> {
        None
    }
}
