//! The response to a step in time, as a weighted sum of steady flows.
//!
//! A mode that decays at the rate λ answers a unit step with (1 − exp(−λ·t))/λ. The flow with the storage term s·S
//! gives it 1/(λ + s). Weights that fit the first by a few of the second, for all λ, therefore hold for any mesh and
//! any field. The shifts are the same for all times, so a further reading costs no solve.

use crate::linalg::{Mat, dense};

/// The fit is within 0.3 % of 1/(λ + 1/t) with this many shifts a decade, from the first over the longest time to the
/// second over the shortest.
const PER_DECADE: f64 = 3.5;
const SLOWEST: f64 = 0.5;
const FASTEST: f64 = 20.0;
/// By how much the weights can magnify an error of the solves.
pub const MAGNIFICATION: f64 = 1e3;
/// A time counts as at least this share of the longest.
const SHORTEST_SHARE: f64 = 1e-9;
/// The rates that are fitted: this many for each shift, and this factor beyond the shifts.
const RATES_PER_SHIFT: usize = 6;
const RATE_MARGIN: f64 = 100.0;
/// The weight of the condition that what follows at once, such as the head in a bore, is exact.
const INSTANT_WEIGHT: f64 = 1e3;
/// The weights are fitted at times this far apart in their logarithm, and cubic between them.
const TIME_SPACING: f64 = 0.2;

pub struct Shifts {
    pub values: Vec<f64>,
    shortest: f64,
    /// The weights at each time of a grid that begins one step before the shortest.
    table: Vec<Vec<f64>>,
}

fn geometric(first: f64, last: f64, count: usize) -> Vec<f64> {
    (0..count).map(|index| first * (last / first).powf(index as f64 / (count - 1) as f64)).collect()
}

/// The weights for one time, by least squares.
fn fit(shifts: &[f64], time: f64) -> Vec<f64> {
    let count = shifts.len();
    let rates = geometric(shifts[0] / RATE_MARGIN, shifts[count - 1] * RATE_MARGIN, RATES_PER_SHIFT * count);
    let matrix = Mat::from_fn(rates.len() + 1, count, |i, j| {
        rates.get(i).map_or(INSTANT_WEIGHT, |rate| (rate + time.recip()) / (rate + shifts[j]))
    });
    let wanted = rates.iter().map(|rate| (rate + time.recip()) * -(-rate * time).exp_m1() / rate);
    let wanted: Vec<f64> = wanted.chain([INSTANT_WEIGHT]).collect();
    dense::least_squares(&matrix, &Mat::of(wanted)).into_values()
}

impl Shifts {
    /// For the times from `shortest` to `longest` after a step. Both are positive.
    pub fn new(shortest: f64, longest: f64) -> Self {
        let shortest = shortest.max(SHORTEST_SHARE * longest);
        let first = SLOWEST / longest;
        let last = FASTEST / shortest;
        // The slack keeps a change of units from changing the count by rounding.
        let values = geometric(first, last, (PER_DECADE * (last / first).log10() + 1.93) as usize);
        let times = ((longest / shortest).ln() / TIME_SPACING) as usize + 4;
        let table = (0..times)
            .map(|index| fit(&values, shortest * (TIME_SPACING * (index as f64 - 1.0)).exp()))
            .collect();
        Self { values, shortest, table }
    }

    /// The weight of each shift in the response at some time after a step.
    pub fn weights(&self, time: f64) -> Vec<f64> {
        let place = (time / self.shortest).ln().max(0.0) / TIME_SPACING;
        let first = (place as usize).min(self.table.len() - 4);
        let t = place - first as f64 + 1.0;
        let lagrange = |i: usize| {
            (0..4).filter(|&j| j != i).map(|j| (t - j as f64) / (i as f64 - j as f64)).product::<f64>()
        };
        let shares = [0, 1, 2, 3].map(lagrange);
        (0..self.values.len())
            .map(|shift| (0..4).map(|i| shares[i] * self.table[first + i][shift]).sum())
            .collect()
    }
}
