//! The model as the chains see it where blind directions are placed: linear along those, and exact across them.
//!
//! The directions are blind at the centre alone, and the mesh's error along them is allowed for to first order only. Chains that moved
//! through the model itself would read the rest of that error, and come out too narrow. They would also drift from the
//! placement by standard deviations, to where the data constrain the rest of the field least.

use crate::inference::{Result, Target};
use crate::linalg::{Mat, dense};
use crate::model::{Accuracy, Evaluation, Failure, Linearisation, Tangent, Weigh};

pub struct Straight(Tangent);

impl Straight {
    /// `jacobian` is that at the centre. `None` if the target places no directions.
    pub fn new(target: &Target, jacobian: &dyn Linearisation) -> Result<Option<Self>> {
        let Some(blind) = target.blind.filter(|_| target.places_blind()) else { return Ok(None) };
        Ok(Some(Self(Tangent::new(blind, jacobian.push_forward(&blind.directions)?)?)))
    }

    /// [`Target::evaluate`] for F(x − B·c) + J·B·c, where c are the coefficients of x less the centre.
    pub fn evaluate(
        &self,
        target: &Target,
        centre: &[f64],
        fields: &Mat,
        accuracy: Accuracy,
        weigh: Option<Weigh>,
    ) -> std::result::Result<Evaluation, Failure> {
        let Self(tangent) = self;
        let (rest, amounts) = tangent.split(fields.clone().shifted(-1.0, centre));
        let across = rest.shifted(1.0, centre);
        let shifts = &dense::product(tangent.changes.view(), amounts.view());
        let shifted = weigh.map(|weigh| {
            move |index: usize, own: &[f64]| {
                weigh(index, Mat::of(own).shifted(1.0, shifts.column(index)).values())
            }
        });
        let Evaluation { values, mut gradients } =
            target.evaluate(&across, accuracy, shifted.as_ref().map(|weigh| weigh as Weigh))?;
        let values = values.plus(1.0, shifts);
        if let Some(weigh) = weigh {
            let weights = values.columns().enumerate().map(|(index, own)| weigh(index, own));
            tangent.correct(&mut gradients, &Mat::from_columns(values.nrows(), weights));
        }
        Ok(Evaluation { values, gradients })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::relative_distance;
    use crate::testing::{SQUARE, normals, problem, solve};

    const ACCURACY: Accuracy = Accuracy::uniform(1e-11);
    const STEP: f64 = 1e-5;

    #[test]
    fn it_is_linear_along_the_blind_directions_and_has_the_gradient_of_its_differences() {
        let outcome = solve(problem(SQUARE, &[]));
        let target = &outcome.problem.fitted_target();
        let centre = &outcome.fit.estimate.mean;
        let prediction = target.linearise(centre, ACCURACY).unwrap();
        let straight = Straight::new(target, &*prediction.linearisation).unwrap().unwrap();
        let predict =
            |fields: Mat| straight.evaluate(target, centre, &fields, ACCURACY, None).unwrap().values;

        let cosines = &*target.blind.unwrap().directions;
        let blind = cosines * &normals(0, cosines.ncols(), 1);
        let linear = prediction.linearisation.push_forward(&blind).unwrap().shifted(1.0, &prediction.values);
        assert!(relative_distance(predict(blind.shifted(1.0, centre)).values(), linear.values()) < 1e-9);

        // With the predictions as their own weights, the gradient is that of half their squares.
        let fields = (normals(1, centre.len(), 2) * 0.3).shifted(1.0, centre);
        let directions = normals(2, centre.len(), 2);
        let weigh = |_: usize, predictions: &[f64]| predictions.to_vec();
        let Evaluation { values, gradients } =
            straight.evaluate(target, centre, &fields, ACCURACY, Some(&weigh)).unwrap();
        let [above, below] = [STEP, -STEP].map(|step| predict(fields.clone().plus(step, &directions)));
        let slopes = (above - below) * (0.5 / STEP);
        assert!(relative_distance(&gradients.dots(&directions), &values.dots(&slopes)) < 1e-6);
    }
}
