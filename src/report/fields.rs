//! The fields that the page shows, and their colour scales.

use serde_json::{Value, json};

use crate::linalg;
use crate::prior::TREND_SPREAD;
use crate::result::Outcome;

const SAMPLES: usize = 3;
/// The colours of a scale.
pub const SHADES: u8 = 255;
/// One in this many nodes may lie beyond each end of a scale, so that a few do not wash out the rest.
const TAIL: usize = 500;
/// The least spread of log k that a scale is made for: the lower end of σ's hyperprior.
const LEAST_SPREAD: f64 = 0.25;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    LogK,
    Deviation,
    Reduction,
    Error,
}

pub struct Field {
    pub title: String,
    pub values: Vec<f64>,
    pub kind: Kind,
}

pub struct Fields {
    pub all: Vec<Field>,
    /// The ends of each kind's scale.
    ends: [(f64, f64); 4],
}

/// The standard deviation of log k about its level before any data.
fn prior_spread(outcome: &Outcome) -> f64 {
    let priors = &outcome.problem.priors;
    let hyper = &outcome.fit.estimate.hyper;
    let trend = if outcome.problem.config.prior.recipe.value.trend { TREND_SPREAD } else { 0.0 };
    let zones = outcome.problem.config.prior.zones.as_ref().map_or(0.0, |zones| zones.value);
    let is_held_constant = outcome.problem.is_uniform() && outcome.problem.level.is_held() && zones > 0.0;
    if is_held_constant { zones } else { priors.spread(hyper).hypot(trend).hypot(zones) }
}

fn bulk(all: &[Field], kind: Kind) -> (f64, f64) {
    let mut values: Vec<f64> = all
        .iter()
        .filter(|field| field.kind == kind)
        .flat_map(|field| field.values.iter().copied())
        .collect();
    values.sort_unstable_by(f64::total_cmp);
    linalg::range(values[values.len() / TAIL..values.len() - values.len() / TAIL].iter().copied())
}

impl Fields {
    pub fn of(outcome: &Outcome) -> Self {
        let mean = &outcome.fit.statistics.mean;
        let statistics = &outcome.fit.statistics;
        let truth = outcome.problem.truth.as_ref();
        let spread = prior_spread(outcome);
        let field = |title: &str, values: Vec<f64>, kind: Kind| Field { title: title.into(), values, kind };
        let mut all: Vec<Field> =
            truth.map(|truth| field("Truth", truth.clone(), Kind::LogK)).into_iter().collect();
        all.push(field("Posterior mean", mean.clone(), Kind::LogK));
        all.push(field("Standard deviation", statistics.std.clone(), Kind::Deviation));
        let reduction = statistics.std.iter().map(|std| 100.0 * (1.0 - std / spread));
        all.push(field("Uncertainty removed by the data", reduction.collect(), Kind::Reduction));
        let error = |truth: &Vec<f64>| mean.iter().zip(truth).map(|(mean, truth)| mean - truth).collect();
        all.extend(truth.map(|truth| field("Error: mean − truth", error(truth), Kind::Error)));
        let samples = statistics.samples.chunks(mean.len()).take(SAMPLES).enumerate();
        all.extend(
            samples
                .map(|(index, sample)| field(&format!("Sample {}", index + 1), sample.to_vec(), Kind::LogK)),
        );

        // No scale is narrower than the prior's spread, so that a faint ripple does not look like geology.
        let least = spread.max(LEAST_SPREAD);
        let (low, high) = bulk(&all, Kind::LogK);
        let margin = (least - (high - low) / 2.0).max(0.0);
        let (under, over) = bulk(&all, Kind::Error);
        let error = over.max(-under).max(least);
        let ends = [
            (low - margin, high + margin),
            (0.0, bulk(&all, Kind::Deviation).1.max(least)),
            (0.0, 100.0),
            (-error, error),
        ];
        Self { all, ends }
    }

    /// A value's index in its colour scale.
    pub fn shade(&self, kind: Kind, value: f64) -> u8 {
        let (least, most) = self.ends[kind as usize];
        (((value - least) / (most - least)).clamp(0.0, 1.0) * f64::from(SHADES - 1)).round() as u8
    }

    /// The scales by kind, and then that of the residuals.
    pub fn scales(&self) -> Vec<Value> {
        const RESIDUALS: (f64, f64) = (-4.0, 4.0);
        let gradients = [
            ("field", colorous::VIRIDIS),
            ("deviation", colorous::MAGMA),
            ("reduction", colorous::GREENS),
            ("error", colorous::PURPLE_ORANGE),
            ("residual", colorous::RED_BLUE),
        ];
        let scale = |((kind, gradient), (least, most)): ((&str, colorous::Gradient), (f64, f64))| {
            let colours: Vec<[u8; 3]> =
                (0..SHADES).map(|i| gradient.eval_rational(i.into(), SHADES.into()).into_array()).collect();
            json!({ "kind": kind, "least": least, "most": most, "colours": colours })
        };
        gradients.into_iter().zip(self.ends.into_iter().chain([RESIDUALS])).map(scale).collect()
    }
}
