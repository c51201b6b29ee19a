//! What the model's second derivative F″ does to the posterior mean.
//!
//! The exact posterior has E[∇log p] = 0. Expanding that about a centre, with deviations d ~ N(0, H⁻¹), leaves two
//! terms beyond those of the mode:
//!
//! - g = E[F″(d, ·)ᵀ·τ·J·d] = ½·∇log det H. The posterior has more volume where the data constrain less. A fit that is
//!   corrected by g finds the centre. This matters most along directions that the data cannot see.
//! - b = ½·E[F″(d, d)], by which draws predict otherwise than their centre does. The mean lies H⁻¹·Jᵀ·τ·b from it.
//!
//! Both come from central differences, so a model needs first derivatives only.

use crate::inference::error::check_interruption;
use crate::inference::linearised::{Budget, Linearised, Need};
use crate::inference::target::side_by_side::{self, NARROW};
use crate::inference::{Result, Target};
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::{self, Mat, dense, runs};
use crate::model::{Accuracy, Evaluation, Hyper, Weigh, tasks};
use crate::timing;

/// The model on both sides of a centre.
struct Sides {
    above: Evaluation,
    below: Evaluation,
    /// Each step over its direction.
    lengths: Vec<f64>,
}

impl Sides {
    /// No term may be left out of a sum, which would bias it. So this fails if the model does even close to the centre.
    fn new(
        target: &Target,
        centre: &[f64],
        directions: &Mat,
        lengths: &[f64],
        accuracy: Accuracy,
        weigh: Option<Weigh>,
    ) -> Result<Self> {
        let attempt = |share: f64| -> std::result::Result<Self, crate::model::Failure> {
            let lengths: Vec<f64> = lengths.iter().map(|length| share * length).collect();
            let side = |sign: f64| {
                let fields =
                    directions.clone().map(|i, j, direction| centre[i] + sign * lengths[j] * direction);
                target.evaluate(&fields, accuracy, weigh)
            };
            Ok(Self { above: side(1.0)?, below: side(-1.0)?, lengths })
        };
        let retreat = |last: std::result::Result<Self, crate::model::Failure>, share: f64| match last {
            Err(failure) if failure.recoverable => attempt(share),
            last => last,
        };
        Ok(target.options.retreats.into_iter().fold(attempt(1.0), retreat)?)
    }
}

/// Combinations of the fitted measurements, in units of their noise, whose outer products add up to the identity on average.
/// They are the leading ones and random ones for the rest, as in Hutch++ (Meyer, Musco, Musco and Woodruff, 2021).
fn probes(target: &Target, posterior: &dyn Linearised) -> Result<Mat> {
    let count = Budget::of(target).probes;
    let rows = target.data.fitted_rows().count();
    if rows <= count {
        return Ok(Mat::identity(rows));
    }
    let mut probes = posterior.leading_rows(count / 2)?;
    let mut random = Stream::new(target.seed, Purpose::Volume).signs(rows, 0..count - probes.ncols());
    let covered = dense::product(probes.transpose(), random.view());
    dense::add_product(&mut random, -1.0, probes.view(), covered.view());
    let weight = (random.ncols() as f64).sqrt().recip();
    probes.append(random.scaled(weight).view());
    Ok(probes)
}

/// g = Σᵢ τᵢ·F″ᵢ(H⁻¹·Jᵢᵀ, ·) over the measurements. `tolerance` is that of the model.
pub fn correction(
    target: &Target,
    centre: &[f64],
    hyper: &Hyper,
    posterior: &dyn Linearised,
    tolerance: f64,
) -> Result<Vec<f64>> {
    let _timer = timing::parallel("other vector work");
    let roots: Vec<f64> = target.row_precisions(hyper.noise()).into_iter().map(f64::sqrt).collect();
    let probes =
        probes(target, posterior)?.spread_rows(&Vec::from_iter(target.data.fitted_rows()), roots.len());
    let changes = probes.clone().map(|row, _, entry| if roots[row] > 0.0 { entry / roots[row] } else { 0.0 });
    let directions = posterior.gain(&changes, Need::Rough)?;
    let loads = probes.scaled_rows(&roots);
    let along = |some: &std::ops::Range<usize>| -> Result<Vec<f64>> {
        check_interruption()?;
        let directions = directions.subcols(some.clone()).to_owned();
        let length = |direction: &[f64]| {
            Some(target.options.probe_reach / linalg::peak(direction)).filter(|length| length.is_finite())
        };
        let lengths: Vec<f64> =
            directions.columns().map(|direction| length(direction).unwrap_or(1.0)).collect();
        let weigh = |index: usize, _: &[f64]| loads.column(some.start + index).to_vec();
        let Sides { above, below, lengths } =
            Sides::new(target, centre, &directions, &lengths, Accuracy::uniform(tolerance), Some(&weigh))?;
        Ok(above
            .gradients
            .map(|i, j, above| (above - below.gradients[(i, j)]) / (2.0 * lengths[j]))
            .row_sums())
    };
    let hints = target.solver.hints();
    let mut sum = vec![0.0; centre.len()];
    for round in Vec::from_iter(runs(0..loads.ncols(), NARROW)).chunks(side_by_side::round(target)) {
        let parts = tasks::predicting(target.solver, round.len(), |index| along(&round[index]));
        target.solver.follow(&hints);
        parts?.iter().for_each(|part| linalg::add_scaled(&mut sum, 1.0, part));
    }
    Ok(sum)
}

/// ½·F″(d, d), summed over some deviations d from a centre whose predictions are `values`.
pub fn bias(
    target: &Target,
    centre: &[f64],
    values: &[f64],
    deviations: &Mat,
    accuracy: Accuracy,
) -> Result<Vec<f64>> {
    let lengths: Vec<f64> = deviations
        .columns()
        .map(|deviation| (target.options.bias_reach / linalg::peak(deviation)).min(1.0))
        .collect();
    // A checkpoint may fall between two calls, and holds no solutions.
    target.solver.forget_solutions();
    let Sides { above, below, lengths } = Sides::new(target, centre, deviations, &lengths, accuracy, None)?;
    let bends = above.values.plus(1.0, &below.values).shifted(-2.0, values);
    Ok(bends.map(|_, j, bend| bend / (2.0 * lengths[j].powi(2))).row_sums())
}
