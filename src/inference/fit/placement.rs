//! Where the field lies along the directions that the velocities cannot see, and how well that is known.
//!
//! The directions B become learned terms of the prior's mean, whose coefficients centre on the flattest of the fields that the
//! velocities allow. Any other measurement narrows them as it does all terms.

use crate::inference::target::adaptation::{Adaptation, Adapted};
use crate::inference::{Result, Target};
use crate::linalg::{Mat, dense, parallel};
use crate::model::{Blind, Histogram, Hyper, Prediction, Revision, gram_factor};

/// The tolerance of Q. An error in it moves the field along B by as much.
const TOLERANCE: f64 = 1e-3;

/// The standard deviation of the field along B, about the flattest one. `rivals` are its differences from the smoothest field, and from
/// the one that other measurements have chosen. Where they disagree with it, the flattest is often wrong.
fn unknown(target: &Target, flattest: &[f64], rivals: [&[f64]; 2]) -> f64 {
    let options = target.options;
    let volumes = target.prior().volumes()[..target.unknowns().nodes].iter().map(|volume| volume.abs());
    let total: f64 = volumes.clone().sum();
    let shares = Vec::from_iter(volumes.map(|volume| volume / total));
    let spread = |field: &[f64]| Histogram::spread_of(&field[..shares.len()], &shares);
    let histogram = Histogram::new(&flattest[..shares.len()], &shares);
    let diversity = histogram.map_or(1.0, |histogram| histogram.diversity());
    let missed = options.blind_share_of_spread * diversity * spread(flattest);
    let hidden = options.hidden_spread[target.prior().dim() - 2] * diversity.powi(2);
    rivals.map(spread).into_iter().fold(missed.hypot(hidden), f64::hypot)
}

/// The factor on the directions as terms, and the shift of the mean at which the prior pulls the flattest field neither way along them. The `coefficients`
/// of the directions lead there from the centre's `deviation`.
fn place(
    target: &Target,
    hyper: &Hyper,
    deviation: Mat,
    directions: &Mat,
    coefficients: &Mat,
) -> Result<(f64, Vec<f64>)> {
    let moves = dense::product(directions.view(), coefficients.view());
    let flattest = deviation.plus(1.0, &moves);
    let pulls = target.density(hyper)?.pull(directions.clone(), TOLERANCE)?.forces;
    let amounts = gram_factor(dense::product(pulls.transpose(), directions.view()))?
        .solve(dense::product(pulls.transpose(), flattest.view()));
    let shift = dense::product(directions.view(), amounts.view()).into_values();
    Ok((unknown(target, flattest.values(), [&shift, moves.values()]), shift))
}

/// Renews the blind directions at the field of a plain prediction, and returns that as they leave it. A prior whose σ is
/// given is the user's word on where the field lies, and stays.
pub fn revise<'a>(
    target: &Target,
    adaptation: &mut Adaptation,
    hyper: &Hyper,
    centre: &[f64],
    plain: Prediction<'a>,
    earlier_errors: &Mat,
) -> Result<Prediction<'a>> {
    adaptation.blind = None;
    adaptation.prior =
        Revision { scales: std::mem::take(&mut adaptation.prior.scales), ..Revision::default() };
    let structure = plain.linearisation.structure().filter(|_| target.keeps_blind);
    let Some(mut blindness) = structure.and_then(|known| known.blindness()) else { return Ok(plain) };
    let _timer = crate::timing::parallel("blind directions");
    blindness.directions = target.projection().apply(blindness.directions);
    let directions = &blindness.directions;
    let deviation = target.centred(Mat::of(centre));
    let priors = target.priors;
    // Each takes about one thread.
    let flattest = || priors.learns_precision().then(|| priors.flattest(deviation.values(), directions));
    let (flattest, changes) = parallel::beside(flattest, || plain.linearisation.push_forward(directions));
    let changes = changes?;
    if let Some(coefficients) = flattest.transpose()? {
        let unplaced = Adapted::new(target.priors, adaptation);
        (adaptation.prior.spread, adaptation.prior.shift) =
            place(&unplaced.target(target), hyper, deviation, directions, &coefficients)?;
    }
    let errors = Mat::from_columns(changes.nrows(), changes.columns().chain(earlier_errors.columns()));
    let blind =
        adaptation.blind.insert(Blind::new(blindness, &errors, &target.row_precisions(hyper.noise()))?);
    if priors.learns_precision() {
        adaptation.prior.terms = blind.directions.clone();
    }
    Ok(blind.prediction(plain, changes, &target.data.values)?)
}
