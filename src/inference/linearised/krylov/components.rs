//! The posterior of the hyperparameters where the Jacobian is not formed: a normal about their mode.
//!
//! Its width follows from γ and from the ridge that the sketch has found. So many measurements leave it narrow.

use crate::inference::linearised::Integration;
use crate::inference::target::hyperprior;
use crate::inference::{Estimate, Target};
use crate::linalg::random::{Purpose, Stream};
use crate::model::{Hyper, Precision, RANGE_STEPS};

const SAMPLES: usize = 2048;
/// Below this standard deviation of ln δ, its uncertainty changes no variance by more than half a percent.
const NEGLIGIBLE_SPREAD: f64 = 0.1;
/// Four points with the mean and the covariance of a standard normal, in the range, δ and the noise.
const SIGMA_POINTS: [[f64; 3]; 4] =
    [[-1.0, 1.0, 1.0], [-1.0, -1.0, -1.0], [1.0, 1.0, -1.0], [1.0, -1.0, 1.0]];

/// The standard deviation of each learned precision.
type Spreads = [(Precision, f64)];

/// The hyperparameters that lie some standard deviations from the mode: in the range, and in each precision.
fn displaced(
    target: &Target,
    estimate: &Estimate,
    spreads: &Spreads,
    range: f64,
    score: &dyn Fn(Precision) -> f64,
) -> Hyper {
    let Estimate { hyper, ridge, .. } = estimate;
    let place = hyper.shape().range;
    let steps = ((range * ridge.spread).round() as i32).clamp(-RANGE_STEPS - place, RANGE_STEPS - place);
    let mut hyper = hyperprior::moved_range(target, hyper, steps, ridge.slope);
    for &(precision, spread) in spreads {
        hyper.shift(precision, score(precision) * spread);
    }
    hyper
}

/// The components are the mode alone if it is sharp, and otherwise four points about it.
pub fn integrate(target: &Target, estimate: &Estimate) -> Integration {
    let count = estimate.hyper.values().len();
    let with_spread = |precision: Precision| (precision, precision.spread(target, estimate));
    let spreads = Vec::from_iter(hyperprior::learned(target).into_iter().map(with_spread));
    let sample = |normals: &[f64]| {
        displaced(target, estimate, &spreads, normals[0], &|precision| match precision {
            Precision::Prior => normals[1],
            Precision::Noise(group) => normals[2 + group],
        })
    };
    let point = |[range, prior, noise]: [f64; 3]| {
        displaced(target, estimate, &spreads, range, &|precision| {
            if precision == Precision::Prior { prior } else { noise }
        })
    };
    let is_sharp =
        !target.priors.learns_range() && spreads.iter().all(|&(_, spread)| spread < NEGLIGIBLE_SPREAD);
    let normals = Stream::new(target.seed, Purpose::Walk).normals(SAMPLES * count, 0..1);
    Integration {
        samples: normals.values().chunks(count).map(sample).collect(),
        components: if is_sharp { vec![estimate.hyper.clone()] } else { SIGMA_POINTS.map(point).to_vec() },
    }
}
