//! Takes the speckle out of variances that were estimated from a few draws.
//!
//! The noise of such an estimate changes within a cell or two. The true variances do so too, but only in a pattern that
//! cheap, rough variances show: the kind of node, and the sensors nearby. So the logarithm of the estimate is split into its blur,
//! the best multiples of those patterns' own detail, and a rest, of which only a share is kept.
//!
//! Each set of the draws is an independent estimate. What their rests have in common is the bias of dropping it, and how
//! their results differ is the noise that remains. That measures the error of every choice of the blur and the share.

use serde::{Deserialize, Serialize};

use crate::linalg::Mat;
use crate::linalg::dense::{self, Cholesky};
use crate::model::Discretised;

/// The draws go to this many sets in turn.
pub const SETS: usize = 4;
/// The passes of the blur that are tried.
const PASSES: [usize; 4] = [1, 2, 4, 8];
/// Patterns that are this nearly dependent share their coefficient.
const RIDGE: f64 = 1e-6;
/// No variance moves from its draws' own by more than this many of that one's standard errors. That bounds the harm at a
/// node where the patterns fail.
const REACH: f64 = 4.0;
/// With fewer nodes, the error of a choice cannot be measured.
const LEAST_NODES: usize = 1_000;

#[derive(Clone, Serialize, Deserialize)]
pub struct Smoothed {
    pub variances: Vec<f64>,
    /// The relative error of their roots, bias included, as the root mean square over the nodes.
    pub error: f64,
}

/// The variance of the logarithm of a mean of squared normals: the trigamma function of half their number.
fn log_variance(draws: f64) -> f64 {
    let x = draws / 2.0 + 2.0;
    (x - 2.0).powi(-2) + (x - 1.0).powi(-2) + 1.0 / x + 0.5 / x.powi(2) + 1.0 / (6.0 * x.powi(3))
}

/// The covariance over the sets of two estimates, each about its mean over the sets, averaged over the nodes.
fn noise(a: &Mat, b: &Mat) -> f64 {
    let centred = a.clone().shifted(-(SETS as f64).recip(), &a.row_sums());
    centred.dots(b).iter().sum::<f64>() / ((SETS - 1) * a.nrows()) as f64
}

/// The share of the rest to drop, and the squared error of the logarithm that is then left. `scale` takes the noise of
/// one set to that of all draws.
fn best_share(sets: &Mat, rest: &Mat, scale: f64) -> (f64, f64) {
    let in_rest = noise(rest, rest);
    let bias = (rest.dots(rest).iter().sum::<f64>() / (SETS * rest.nrows()) as f64 - in_rest).max(0.0);
    let shared = scale * noise(sets, rest);
    let curvature = bias + scale * in_rest;
    let share = if curvature > 0.0 { (shared / curvature).clamp(0.0, 1.0) } else { 0.0 };
    (share, scale * noise(sets, sets) - 2.0 * share * shared + share * share * curvature)
}

/// `squares` has each set's sum of squared draws, of which there are `draws` in all. The rough variances are positive.
pub fn smooth(mesh: &dyn Discretised, squares: Mat, draws: usize, rough: &[Vec<f64>]) -> Option<Smoothed> {
    let _timer = crate::timing::parallel("smoothing the variances");
    let nodes = squares.nrows();
    let raw: Vec<f64> = squares.row_sums().iter().map(|sum| sum / draws as f64).collect();
    // The columns are each set's estimate, that of all draws, and then the patterns.
    let all = squares.columns().chain([&raw[..]]).chain(rough.iter().map(Vec::as_slice));
    let logarithms = Mat::from_columns(nodes, all).map(|_, _, value| value.ln());
    if nodes < LEAST_NODES || !logarithms.values().iter().all(|value| value.is_finite()) {
        return None;
    }
    let sets = logarithms.subcols(0..SETS).to_owned();
    let of_all = log_variance(draws as f64);
    let scale = of_all / log_variance((draws / SETS) as f64);
    let mut blurred = logarithms.clone();
    let mut best: Option<(f64, Vec<f64>)> = None;
    for pass in 1..=PASSES[PASSES.len() - 1] {
        blurred = mesh.blur(&blurred);
        if !PASSES.contains(&pass) {
            continue;
        }
        let detail = logarithms.clone().plus(-1.0, &blurred);
        let patterns = detail.subcols(SETS + 1..detail.ncols());
        let gram = dense::product(patterns.transpose(), patterns)
            .map(|i, j, sum| sum + f64::from(i == j) * RIDGE * nodes as f64);
        let mut rest = detail.subcols(0..SETS + 1).to_owned();
        let coefficients = Cholesky::new(gram).ok()?.solve(dense::product(patterns.transpose(), rest.view()));
        dense::add_product(&mut rest, -1.0, patterns, coefficients.view());
        let (share, error) = best_share(&sets, &rest.subcols(0..SETS).to_owned(), scale);
        if best.as_ref().is_none_or(|best| error < best.0) {
            best = Some((error, rest.column(SETS).iter().map(|rest| rest * -share).collect()));
        }
    }
    let (error, changes) = best?;
    // A mean of logarithms lies below the logarithm of the mean. The draws' squares, over the result, must average one.
    let level = (changes.iter().map(|change| (-change).exp()).sum::<f64>() / nodes as f64).ln();
    let reach = REACH * of_all.sqrt();
    let variances =
        raw.iter().zip(changes).map(|(raw, change)| raw * (change + level).clamp(-reach, reach).exp());
    Some(Smoothed { variances: variances.collect(), error: error.max(0.0).sqrt() / 2.0 })
}
