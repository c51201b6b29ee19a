//! Standard deviations and samples of a Gaussian approximation, from a running sum over its draws.

use serde::{Deserialize, Serialize};

use super::covariance::Covariance;
use super::variances::{self, SETS, Smoothed};
use crate::inference::{Result, Target};
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::{self, Mat, WIDE, runs};
use crate::model::{BlindSquares, Linearisation};

/// The most draws that are pushed through the model, for the spread of held-out predictions.
const PREDICTIVE_DRAWS: usize = 64;

/// How many samples the user wants.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Draws {
    /// Behind the standard deviations, or `None` to choose by cost.
    pub for_variances: Option<usize>,
    pub kept: usize,
}

impl Draws {
    /// `default` applies if no number is named. Every set gets as many as the others.
    pub fn total(self, default: usize) -> usize {
        self.for_variances.unwrap_or(default).max(self.kept).next_multiple_of(SETS)
    }
}

/// Of log k at the nodes, and of the predictions.
pub struct Statistics {
    pub mean: Vec<f64>,
    pub std: Vec<f64>,
    /// The relative standard error of `std`, as the root mean square over the nodes.
    pub std_error: f64,
    /// The draws behind `std`; zero if it is exact.
    pub draws: usize,
    /// The kept samples, end to end.
    pub samples: Vec<f64>,
    /// The predictions of the mean field.
    pub predictions: Vec<f64>,
    /// Their linearised posterior variances; zero unless some measurements are held out.
    pub predictive_variances: Vec<f64>,
    /// The part of the variance that lies along the blind directions.
    pub blind_share: f64,
}

/// One draw for each set, and how they add to the variances.
pub struct Contribution<'a> {
    pub deviations: &'a Mat,
    /// The part of them whose variance is to be estimated, and the variance of the rest, which may be empty.
    pub random_part: &'a Mat,
    pub known: &'a [f64],
}

/// Sums over the draws so far.
#[derive(Clone, Serialize, Deserialize)]
pub struct Tally {
    pub done: usize,
    /// Of the random parts, with a column for each set.
    pub squares: Mat,
    pub known: Vec<f64>,
    /// A better estimate from these same draws, or the exact variances, if either has been found.
    pub smoothed: Option<Smoothed>,
    pub predictive_squares: Vec<f64>,
    /// The draws that are kept, end to end.
    pub deviations: Vec<f64>,
    pub blind: BlindSquares,
}

impl Tally {
    pub const SETS: usize = SETS;

    pub fn new(target: &Target) -> Self {
        let nodes = target.unknowns().nodes;
        Self {
            done: 0,
            squares: Mat::zeros(nodes, SETS),
            known: vec![0.0; nodes],
            smoothed: None,
            predictive_squares: vec![0.0; target.data.values.len()],
            deviations: Vec::new(),
            blind: BlindSquares::default(),
        }
    }

    pub fn stream(target: &Target) -> Stream {
        Stream::new(target.seed, Purpose::PosteriorSample)
    }

    /// The draws that it needs for all but the variances: for held-out predictions, or for the blind share.
    pub fn least_draws(target: &Target) -> usize {
        if target.data.fitted.contains(&false) || target.blind.is_some() { PREDICTIVE_DRAWS } else { SETS }
    }

    /// Whether it has kept all that are wanted of its draws.
    pub fn has_samples(&self, draws: Draws) -> bool {
        self.deviations.len() >= draws.kept.min(self.done) * self.known.len()
    }

    pub fn add(
        &mut self,
        target: &Target,
        jacobian: &dyn Linearisation,
        draws: Draws,
        next: Contribution,
    ) -> Result<()> {
        let unknowns = target.unknowns();
        if self.done < PREDICTIVE_DRAWS && target.data.fitted.contains(&false) {
            jacobian.push_forward(next.deviations)?.add_squares_to(&mut self.predictive_squares);
        }
        self.squares.add_scaled(1.0, &unknowns.log_k(next.random_part).map(|_, _, value| value * value));
        linalg::add_scaled(&mut self.known, SETS as f64, next.known);
        self.smoothed = None;
        let kept = draws.kept.saturating_sub(self.done).min(SETS);
        self.deviations.extend(unknowns.log_k(&next.deviations.subcols(0..kept).to_owned()).values());
        self.blind.add(target.blind, unknowns, next.deviations)?;
        self.done += SETS;
        Ok(())
    }

    fn variances(&self) -> Vec<f64> {
        self.squares
            .row_sums()
            .iter()
            .zip(&self.known)
            .map(|(squares, known)| (squares + known) / self.done as f64)
            .collect()
    }

    /// The sum of the nodes' variances.
    pub fn total_variance(&self) -> f64 {
        self.smoothed
            .as_ref()
            .map_or_else(|| self.variances().iter().sum(), |known| known.variances.iter().sum())
    }

    /// Takes the speckle out of the variances, with the help of some that are cheap and rough.
    pub fn smooth(&mut self, target: &Target, rough: &[Vec<f64>]) {
        let sums = self.squares.clone().shifted((SETS as f64).recip(), &self.known);
        self.smoothed = variances::smooth(target.prior(), sums, self.done, rough);
    }

    pub fn finish(self, target: &Target, draws: Draws, mean: &[f64], predictions: Vec<f64>) -> Statistics {
        let mean = target.unknowns().log_k_of(mean);
        let count = self.done as f64;
        let variances = self.variances();
        // A mean of N squared normals has the relative error √(2/N); its root has half of that.
        let random_share = |(squares, &all): (f64, &f64)| if all > 0.0 { squares / count / all } else { 0.0 };
        let shares: Vec<f64> =
            self.squares.row_sums().into_iter().zip(&variances).map(random_share).collect();
        let mean_square = linalg::dot(&shares, &shares) / mean.len() as f64;
        let plain = Smoothed { variances, error: (mean_square / (2.0 * count)).sqrt() };
        let Smoothed { variances, error } = self.smoothed.unwrap_or(plain);
        let samples = self.deviations.iter().take(draws.kept * mean.len()).zip(mean.iter().cycle());
        Statistics {
            std: variances.into_iter().map(f64::sqrt).collect(),
            std_error: error,
            draws: if error > 0.0 { self.done } else { 0 },
            samples: samples.map(|(deviation, mean)| mean + deviation).collect(),
            predictions,
            blind_share: self.blind.share(),
            predictive_variances: self
                .predictive_squares
                .iter()
                .map(|sum| sum / count.min(PREDICTIVE_DRAWS as f64))
                .collect(),
            mean,
        }
    }
}

/// Some entries on the diagonal of a covariance.
pub fn exact_variances(
    covariance: &dyn Covariance,
    dimension: usize,
    indices: std::ops::Range<usize>,
) -> Result<Vec<f64>> {
    let mut variances = Vec::new();
    for some in runs(indices, WIDE) {
        let units = Mat::picks(dimension, &Vec::from_iter(some));
        variances
            .extend(covariance.apply(&units)?.dots(&units).into_iter().map(|variance| variance.max(0.0)));
    }
    Ok(variances)
}
