//! The few sums of a series that are fitted in place of its readings.
//!
//! The errors along a series are correlated: a well has its own datum, and no model follows its curve exactly. So it is
//! fitted by its first cosines in ln t, about one for each decade, whose errors are nearly independent and share the
//! variance of a reading. Reading more often adds none. Faster cosines are left out on purpose: a smooth misfit leaves
//! them almost free of noise, so they would outweigh the rest, and the fit would match the curves' wiggles and miss
//! their height. Independent errors are fitted reading by reading, or by the means of narrow bins if there are many.

use super::series::{self, Reading, Series};
use crate::io::observations::Observations;
use crate::linalg::{Mat, dense};

/// The bins in a decade for independent errors, of which the first is taken that leaves at most so many. Infinitely many
/// leave each reading alone.
const INDEPENDENT_BINS: [f64; 5] = [f64::INFINITY, 10.0, 5.0, 3.0, 2.0];
const MOST_BINS: usize = 800;
/// For correlated errors: the bins in a decade, the cosines beyond the mean for each bin, and the fewest cosines.
const CORRELATED_BINS: f64 = 5.0;
const COSINES_PER_BIN: f64 = 0.25;
const FEWEST_COSINES: usize = 4;
/// Cosine k has a share 1 + this/(1 + k²) of the errors' variance.
const SLOW_EXCESS: f64 = 3.0;

pub struct Sum {
    /// The measurements in it, in the order of time, with their weights.
    pub weights: Vec<(u32, f64)>,
    pub series: usize,
    /// Its place among its series' sums: the half periods of its cosine, or else its bin.
    pub index: usize,

    /// Its precision in units of its group's.
    pub precision: f64,
}

#[derive(Default)]
pub struct Condensed {
    /// The series that are fitted.
    pub series: Vec<Series>,
    pub sums: Vec<Sum>,
    /// The measurements that were left out as spikes.
    pub spikes: Vec<usize>,
}

/// A bin's weighted mean, and the sum of its readings' precisions.
fn mean(bin: &[Reading], table: &Observations) -> (Vec<(u32, f64)>, f64) {
    let precision =
        |reading: &Reading| table.measurements[reading.row].sigma.map_or(1.0, |sigma| sigma.powi(-2));
    let total: f64 = bin.iter().map(precision).sum();
    (bin.iter().map(|reading| (reading.row as u32, precision(reading) / total)).collect(), total)
}

fn cosines(series: usize, bins: &[&[Reading]], table: &Observations) -> Vec<Sum> {
    let count = bins.len();
    let (means, totals): (Vec<_>, Vec<f64>) = bins.iter().map(|bin| mean(bin, table)).unzip();
    // A stated error is that of a bin, however many readings it has.
    let precisions: Vec<f64> = totals.iter().zip(bins).map(|(total, bin)| total / bin.len() as f64).collect();
    let typical = crate::linalg::quantile(precisions.clone(), 0.5);
    let roots: Vec<f64> = precisions.iter().map(|precision| (precision / typical).sqrt()).collect();
    let kept = ((COSINES_PER_BIN * count as f64).round() as usize + 1).max(FEWEST_COSINES).min(count);
    let cosines = Mat::from_fn(count, kept, |bin, k| {
        roots[bin] * (std::f64::consts::PI * k as f64 * (bin as f64 + 0.5) / count as f64).cos()
    });
    let basis = dense::orthonormal_basis(cosines);
    let share = |index: usize| 1.0 + SLOW_EXCESS / (1.0 + (index * index) as f64);
    let total: f64 = (0..kept).map(share).sum();
    let sum = |index: usize| {
        let of_bin = |bin: usize| {
            let factor = basis[(bin, index)] * roots[bin] / (count as f64).sqrt();
            means[bin].iter().map(move |&(row, weight)| (row, weight * factor))
        };
        Sum {
            weights: (0..count).flat_map(of_bin).collect(),
            series,
            index,
            precision: typical * total / share(index),
        }
    };
    (0..kept).map(sum).collect()
}

impl Condensed {
    /// Of the readings that are `fitted`.
    pub fn new(config: &crate::config::Config, table: &Observations, fitted: &[bool]) -> Self {
        let mut all = series::find(config, table);
        all.iter_mut().for_each(|series| series.0.retain(|reading| fitted[reading.row]));
        all.retain(|series| !series.0.is_empty());
        let mut spikes: Vec<usize> =
            all.iter_mut().filter(|_| config.is_robust).flat_map(Series::remove_spikes).collect();
        spikes.sort_unstable();

        let choices = if config.is_correlated { &[CORRELATED_BINS][..] } else { &INDEPENDENT_BINS };
        let mut widths = choices.iter().map(|count| std::f64::consts::LN_10 / count);
        let widest = widths.next_back().unwrap_or_default();
        let width = widths
            .find(|&width| all.iter().map(|series| series.bins(width).len()).sum::<usize>() <= MOST_BINS)
            .unwrap_or(widest);
        let mut sums = Vec::new();
        for (series, readings) in all.iter().enumerate() {
            let bins = readings.bins(width);
            if config.is_correlated {
                sums.extend(cosines(series, &bins, table));
            } else {
                let means = bins.iter().map(|bin| mean(bin, table)).enumerate();
                sums.extend(means.map(|(index, (weights, precision))| Sum {
                    weights,
                    series,
                    index,
                    precision,
                }));
            }
        }
        Self { series: all, sums, spikes }
    }
}
