//! Learns the local scales V of an adaptive prior: the variance of its load at each node, over that of a stationary one.
//!
//! MacKay's update sets a variance to the fit's sum of squares over the number of parameters that the data determine. Here
//! both are sums over a neighbourhood. The second is what the first would be on average if the prior were true, so a few simulated fits
//! give it. Where the data say nothing, both are zero, and V stays one.

use crate::inference::linearised::{Linearised, Need};
use crate::inference::{Estimate, Result, Target};
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::{self, Mat};

/// One pass of the blur spreads a node over about this many others along each axis, and n passes over √n times as many.
const BLUR_WIDTH: f64 = 3.7;
const MOST_PASSES: f64 = 64.0;

pub struct Scales {
    pub values: Vec<f64>,
    /// The factor on δ that goes with them.
    pub precision_factor: f64,
}

/// `posterior` is the one that has led to the estimate.
pub fn revised(target: &Target, estimate: &Estimate, posterior: &dyn Linearised) -> Result<Scales> {
    let _timer = crate::timing::parallel("local scales");
    let options = target.options;
    let Estimate { hyper, mean, adaptation, .. } = estimate;
    let nodes = target.unknowns().nodes;
    let density = target.density(hyper)?;
    let prior = density.prior;
    let present = |node: usize| adaptation.prior.scales.get(node).copied().unwrap_or(1.0);
    let squares = |loads: Mat| {
        let count = loads.ncols() as f64;
        let volumes = prior.volumes();
        loads.subrows(0..nodes).map(|i, _, load| load * load / volumes[i].abs() / count).row_sums()
    };
    // A draw from the prior, less the posterior draw of the same random numbers, is the fit to the data that it would give.
    let stream = Stream::new(target.seed, Purpose::Scales);
    let samples = 0..options.scale_draws;
    let draws = posterior.draw(std::slice::from_ref(hyper), stream, samples.clone(), Need::Rough)?;
    let true_loads = prior.draw_load(stream, samples).scaled(hyper.prior().sqrt().recip());
    let simulated = squares(true_loads.plus(-1.0, &prior.load_of(&density.without_terms(draws).0)));
    let counts: Vec<f64> = (0..nodes).map(|node| simulated[node] / present(node)).collect();
    let fitted = squares(prior.load_of(&density.without_terms(target.centred(Mat::of(&mean[..]))).0));

    let window = options.parameters_a_scale * nodes as f64 / estimate.effective_in_field.max(1.0);
    let width = window.powf((prior.dim() as f64).recip()) / BLUR_WIDTH;
    let passes = (width * width).clamp(1.0, MOST_PASSES).round() as usize;
    let local = (0..passes).fold(Mat::from_columns(nodes, [&fitted, &counts]), |sums, _| prior.blur(&sums));
    let pooled = linalg::mean(&fitted) / linalg::mean(&counts);
    let pseudo = options.stationary_share * linalg::mean(&counts);
    let scale = |node: usize| (local[(node, 0)] / pooled + pseudo) / (local[(node, 1)] + pseudo);
    let energy =
        |scale: &dyn Fn(usize) -> f64| (0..nodes).map(|node| fitted[node] / scale(node)).sum::<f64>();
    let precision_factor = energy(&present) / energy(&scale);
    // A uniform fit, or one without information, shows no scales.
    Ok(match pooled.is_normal() {
        true => Scales { values: (0..nodes).map(scale).collect(), precision_factor },
        false => Scales { values: Vec::new(), precision_factor: 1.0 },
    })
}
