//! What the model's second derivative F″ does to the posterior mean.
//!
//! The exact posterior has E[∇log p] = 0. Expanding that about a centre, with deviations d ~ N(0, H⁻¹), leaves two
//! terms beyond those of the mode:
//!
//! - g = E[F″(d, ·)ᵀ·τ·J·d] = ½·∇log det H. The posterior has more volume where the data constrain less. A fit that is
//!   corrected by g finds the centre. This matters most along directions that the data cannot see.
//! - b = ½·E[F″(d, d)], by which draws predict otherwise than their centre does. The mean lies H⁻¹·Jᵀ·τ·b from it.
//!
//! A model needs first derivatives only. If it has no second ones, central differences stand in for them.

use super::differences::Differences;
use crate::inference::error::check_interruption;
use crate::inference::linearised::{Budget, Linearised, Need};
use crate::inference::target::side_by_side::{self, NARROW};
use crate::inference::{Result, Target};
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::{self, Mat, dense, runs};
use crate::model::{Accuracy, Curvature, Hyper, Prediction, tasks};
use crate::timing;

/// A field about which the model is expanded, with its prediction.
#[derive(Clone, Copy)]
pub struct Centre<'c> {
    pub field: &'c [f64],
    pub prediction: &'c Prediction<'c>,
    pub accuracy: Accuracy,
}

impl Centre<'_> {
    fn with_curvature<T>(self, target: &Target, work: impl FnOnce(&dyn Curvature) -> T) -> T {
        let Self { field: centre, prediction: Prediction { values, linearisation }, accuracy } = self;
        work(linearisation.curvature().unwrap_or(&Differences { target, centre, values, accuracy }))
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

/// g = Σᵢ τᵢ·F″ᵢ(H⁻¹·Jᵢᵀ, ·) over the measurements.
pub fn correction(
    target: &Target,
    centre: Centre,
    hyper: &Hyper,
    posterior: &dyn Linearised,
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
        let [directions, loads] = [&directions, &loads].map(|all| all.subcols(some.clone()).to_owned());
        Ok(centre.with_curvature(target, |curvature| curvature.of_gradients(&directions, &loads))?)
    };
    let hints = target.solver.hints();
    let mut sum = vec![0.0; centre.field.len()];
    for round in Vec::from_iter(runs(0..loads.ncols(), NARROW)).chunks(side_by_side::round(target)) {
        let parts = tasks::predicting(target.solver, round.len(), |index| along(&round[index]));
        target.solver.follow(&hints);
        parts?.iter().for_each(|part| linalg::add_scaled(&mut sum, 1.0, part));
    }
    Ok(sum)
}

/// ½·F″(d, d), summed over some deviations d from a centre.
pub fn bias(target: &Target, centre: Centre, deviations: &Mat) -> Result<Vec<f64>> {
    let bends = centre.with_curvature(target, |curvature| curvature.of_predictions(deviations))?;
    Ok(bends.into_iter().map(|bend| bend / 2.0).collect())
}
