//! Where a fit starts: the level of log k if the user gave none, and the storage that goes with it.

use super::scan::{Levels, spaced};
use crate::config::Config;
use crate::io::observations::{Observations, Quantity};
use crate::linalg::{self, dot};
use crate::mesh::Mesh;
use crate::model::Unknowns;
use crate::problem::Result;
use crate::problem::domain::well_field;
use crate::problem::observations::rows::Rows;
use crate::problem::observations::series::Reading;

pub const STORAGE: &str = "flow.storage";
/// The levels that are tried about a rough one: this many fours, this far apart.
const FOURS: u32 = 4;
const SPACING: f64 = 1.3;
/// This far above the rough level, the wells move no head.
const UNMOVED: f64 = 14.0;
/// The most that the best of them is scaled by, as a logarithm. Beyond it, the drawdown has hardly arrived.
const LARGEST_SCALING: f64 = 12.0;

/// The level of a pumping test, to within a factor of some tens.
pub fn rough_level(config: &Config, mesh: &Mesh, table: &Observations) -> Option<f64> {
    let (low, high) = mesh.extent();
    let thickness = if mesh.dim == 3 { high[2] - low[2] } else { 1.0 };
    well_field::rough_transmissivity(config, table)
        .filter(|_| config.is_transient())
        .map(|rough| (rough / thickness).ln() + 1.0)
}

/// The level and the logarithm of the factor on the storage that match the curves best, as a type curve is matched.
///
/// Multiplying both k and the storage by a factor divides the drawdowns by it, so only their ratio is searched for.
pub fn match_curves(
    levels: &Levels,
    rows: &Rows,
    table: &Observations,
    rough: f64,
) -> Result<Option<(f64, f64)>> {
    let series =
        rows.condensed.series.iter().filter(|series| table.measurements[series.0[0].row].quantity.is_head());
    let readings: Vec<&Reading> = series.flat_map(|series| &series.0).collect();
    let Some(unpumped) = levels.predictions(&[rough + UNMOVED])? else { return Ok(None) };
    // What the wells have changed. Heads are taken about their mean, since their datum may be a guess.
    let changes = |value: &dyn Fn(&Reading) -> f64| -> Vec<f64> {
        let change = |reading: &Reading| value(reading) - unpumped[(reading.row, 0)];
        let is_head = |reading: &Reading| table.measurements[reading.row].quantity == Quantity::Pressure;
        let heads: Vec<f64> =
            readings.iter().filter(|reading| is_head(reading)).map(|reading| change(reading)).collect();
        let mean = linalg::mean(&heads);
        readings.iter().map(|reading| change(reading) - if is_head(reading) { mean } else { 0.0 }).collect()
    };
    let observed = changes(&|reading| reading.value);
    let mut best: Option<(f64, f64, f64)> = None;
    for four in 0..FOURS {
        let tried = spaced(rough + SPACING * (0.5 - 2.0 * f64::from(FOURS)), SPACING, four);
        let Some(predictions) = levels.predictions(&tried)? else { continue };
        for (level, predictions) in tried.into_iter().zip(predictions.columns()) {
            let predicted = changes(&|reading| predictions[reading.row]);
            let product = dot(&predicted, &observed);
            let squares = dot(&predicted, &predicted);
            let explained = product.powi(2) / squares;
            let scaling = (product / squares).abs().ln();
            if scaling.abs() < LARGEST_SCALING && best.is_none_or(|best| explained > best.0) {
                best = Some((explained, level - scaling, -scaling));
            }
        }
    }
    Ok(best.map(|(_, level, factor)| (level, factor)))
}

/// The scalars at their guesses, but for the storage.
pub fn scalars(unknowns: &Unknowns, storage: f64) -> Vec<f64> {
    unknowns
        .scalars
        .iter()
        .map(|scalar| {
            if scalar.key == STORAGE { storage.clamp(-3.0 * scalar.spread, 3.0 * scalar.spread) } else { 0.0 }
        })
        .collect()
}
