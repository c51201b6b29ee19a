//! The size of what is measured.

use crate::io::observations::Quantity;
use crate::linalg::{self, dot};

/// The size of a quantity's signal: a pressure's zero is arbitrary, and log k varies by about one in any unit.
pub(super) fn signal(quantity: Quantity, values: &[f64]) -> f64 {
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
