//! The size of what is measured.

use crate::io::observations::Quantity;
use crate::linalg::{self, dot};

/// A value is wild if it is this many times as far from the median as this share of the values are.
const WILD_DISTANCE: f64 = 8.0;
const BULK_SHARE: f64 = 0.75;
/// It must also be this many times as far as the last ordinary one.
const WILD_GAP: f64 = 3.0;
/// Fewer values have no bulk.
const LEAST_VALUES: usize = 6;

/// The values that lie far from all others, each with its distance in units of their spread.
pub(in crate::problem) fn wild(values: &[f64]) -> Vec<(usize, f64)> {
    if values.len() < LEAST_VALUES {
        return Vec::new();
    }
    let median = linalg::quantile(values.to_vec(), 0.5);
    let distances: Vec<f64> = values.iter().map(|value| (value - median).abs()).collect();
    let mut sorted = distances.clone();
    sorted.sort_by(f64::total_cmp);
    // Values that thin out gradually, as drawdowns do towards a well, have no such gap.
    let bulk = (BULK_SHARE * values.len() as f64) as usize;
    let is_gap = |pair: &&[f64]| {
        pair[0] > 0.0 && pair[1] > WILD_DISTANCE * sorted[bulk - 1] && pair[1] > WILD_GAP * pair[0]
    };
    let Some(&[spread, least]) = sorted[bulk - 1..].windows(2).find(is_gap) else { return Vec::new() };
    let far = distances.into_iter().enumerate().filter(|entry| entry.1 >= least);
    far.map(|(index, distance)| (index, distance / spread)).collect()
}

/// The size of a quantity's signal: a pressure's zero is arbitrary, and log k varies by about one in any unit.
pub(in crate::problem) fn signal(quantity: Quantity, values: &[f64]) -> f64 {
    let size = |centre: f64| {
        let deviations: Vec<f64> = values.iter().map(|value| value - centre).collect();
        Some((dot(&deviations, &deviations) / values.len() as f64).sqrt())
            .filter(|&size| size > 1e-12 * centre.abs())
    };
    match quantity {
        Quantity::LogK => None,
        Quantity::Pressure => size(linalg::mean(values)).or(size(0.0)),
        _ => size(0.0),
    }
    .unwrap_or(1.0)
}
