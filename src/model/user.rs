//! The public trait for a user's own physics, and the adapter that makes a [`Model`] of it.

use std::cell::RefCell;
use std::rc::Rc;

use super::forward::{Accuracy, Evaluation, Failure, Linearisation, Model, Prediction, Weigh};
use crate::linalg::{Batch, Mat};

/// Why a forward model could not do what it was asked. Methods recover where they can: a line
/// search that meets one tries a shorter step.
pub type ModelError = Box<dyn std::error::Error + Send + Sync>;

/// A differentiable map from a field's nodal values to predicted measurements.
///
/// The derivatives are taken at the fields of the last call of [`predict`](Self::predict). If that batch
/// held one field, every vector passed to them belongs to it. Otherwise the widths are equal, and
/// vector `i` belongs to field `i`.
pub trait ForwardModel {
    /// The predicted measurements of each field.
    fn predict(&mut self, fields: &Batch) -> Result<Batch, ModelError>;

    /// Jᵀ·w: turns gradients by the measurements into gradients by the field.
    fn pull_back(&mut self, weights: &Batch) -> Result<Batch, ModelError>;

    /// J·v: the change of the measurements along each direction in the field.
    fn push_forward(&mut self, directions: &Batch) -> Result<Batch, ModelError>;
}

/// Checks the shapes and the values of a user's answers, and repeats a prediction if its derivatives are
/// asked for after a later one.
pub struct Adapter<'a> {
    model: RefCell<&'a mut dyn ForwardModel>,
    /// The fields of the model's last prediction, if that succeeded.
    last: RefCell<Option<Rc<Batch>>>,
    measurements: usize,
}

struct LinearisedAt<'a, 'm> {
    adapter: &'a Adapter<'m>,
    fields: Rc<Batch>,
}

fn checked(
    method: &str,
    answer: Result<Batch, ModelError>,
    rows: usize,
    width: usize,
) -> Result<Batch, Failure> {
    let answer = answer.map_err(|source| Failure { source, recoverable: true })?;
    if (answer.rows(), answer.width()) != (rows, width) {
        let problem = format!(
            "`{method}` returned {} vectors of {} values, not {width} of {rows}",
            answer.width(),
            answer.rows()
        );
        return Err(Failure { source: problem.into(), recoverable: false });
    }
    if !answer.values.iter().all(|row| row.is_finite()) {
        let problem = format!("`{method}` returned a value that is not finite");
        return Err(Failure { source: problem.into(), recoverable: true });
    }
    Ok(answer)
}

impl<'a> Adapter<'a> {
    pub fn new(model: &'a mut dyn ForwardModel, measurements: usize) -> Self {
        Self { model: RefCell::new(model), last: RefCell::default(), measurements }
    }

    fn call(&self, fields: &Rc<Batch>) -> Result<Batch, Failure> {
        self.last.take();
        let values =
            checked("predict", self.model.borrow_mut().predict(fields), self.measurements, fields.width())?;
        self.last.replace(Some(fields.clone()));
        Ok(values)
    }

    fn return_to(&self, fields: &Rc<Batch>) -> Result<(), Failure> {
        let is_there = self.last.borrow().as_ref().is_some_and(|last| Rc::ptr_eq(last, fields));
        if is_there { Ok(()) } else { self.call(fields).map(drop) }
    }

    fn solve(&self, fields: Batch) -> Result<(Batch, LinearisedAt<'_, 'a>), Failure> {
        let fields = Rc::new(fields);
        Ok((self.call(&fields)?, LinearisedAt { adapter: self, fields }))
    }
}

impl Model for Adapter<'_> {
    fn linearise(&self, field: &[f64], _accuracy: Accuracy) -> Result<Prediction<'_>, Failure> {
        let (values, linearisation) = self.solve(Batch::from_columns(&[field]))?;
        Ok(Prediction { values: values.column(0), linearisation: Rc::new(linearisation) })
    }

    fn evaluate(
        &self,
        fields: &Mat,
        _accuracy: Accuracy,
        weigh: Option<Weigh>,
    ) -> Result<Evaluation, Failure> {
        Evaluation::in_batches(fields, weigh, &|batch| {
            let (values, linearisation) = self.solve(batch.clone())?;
            Ok((values, Box::new(move |weights| linearisation.adjoint(weights))))
        })
    }
}

impl LinearisedAt<'_, '_> {
    fn adjoint(&self, weights: &Batch) -> Result<Batch, Failure> {
        self.adapter.return_to(&self.fields)?;
        let answer = self.adapter.model.borrow_mut().pull_back(weights);
        checked("pull_back", answer, self.fields.rows(), weights.width())
    }

    fn tangent(&self, directions: &Batch) -> Result<Batch, Failure> {
        self.adapter.return_to(&self.fields)?;
        let answer = self.adapter.model.borrow_mut().push_forward(directions);
        checked("push_forward", answer, self.adapter.measurements, directions.width())
    }
}

impl Linearisation for LinearisedAt<'_, '_> {
    fn pull_back(&self, weights: &Mat) -> Result<Mat, Failure> {
        weights.map_in_turn(self.fields.rows(), |batch| self.adjoint(batch))
    }

    fn push_forward(&self, directions: &Mat) -> Result<Mat, Failure> {
        directions.map_in_turn(self.adapter.measurements, |batch| self.tangent(batch))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// x ↦ x² of one field, which it remembers.
    struct Square(Batch);

    impl ForwardModel for Square {
        fn predict(&mut self, fields: &Batch) -> Result<Batch, ModelError> {
            self.0 = fields.clone();
            Ok(fields.map(|_, x| x * x))
        }
        fn pull_back(&mut self, weights: &Batch) -> Result<Batch, ModelError> {
            self.push_forward(weights)
        }
        fn push_forward(&mut self, directions: &Batch) -> Result<Batch, ModelError> {
            Ok(directions.map(|row, direction| direction * (2.0 * self.0.values[row][0])))
        }
    }

    fn scalar(value: f64) -> Batch {
        Batch::from_columns(&[[value]])
    }

    #[test]
    fn a_linearisation_outlives_later_predictions() {
        let mut model = Square(scalar(0.0));
        let adapter = Adapter::new(&mut model, 1);
        let [at_three, at_five] =
            [3.0, 5.0].map(|x| adapter.linearise(&[x], Accuracy::uniform(0.0)).unwrap());
        // More columns than a batch holds.
        let wide = Mat::from_fn(1, 9, |_, column| column as f64);
        assert_eq!(at_three.linearisation.pull_back(&wide).unwrap(), wide.clone().scaled(6.0));
        assert_eq!(at_five.linearisation.push_forward(&wide).unwrap(), wide.scaled(10.0));
    }

    #[test]
    fn an_overflow_is_recoverable_and_a_wrong_shape_is_not() {
        for (measurements, x, recoverable) in [(1, 1e200, true), (2, 1.0, false)] {
            let mut model = Square(scalar(0.0));
            let failure =
                Adapter::new(&mut model, measurements).linearise(&[x], Accuracy::uniform(0.0)).err();
            assert_eq!(failure.unwrap().recoverable, recoverable);
        }
    }
}
