//! The histogram of a field's values. Its entropy is low where a few values prevail, as in a rock of two facies or a
//! lesion within plain tissue.

use std::f64::consts::{E, TAU};

use crate::linalg::dot;

/// The histogram is smoothed over this share of the values' standard deviation.
const BANDWIDTH: f64 = 0.05;
/// With fewer values than this it is smoothed more, or else each would be a peak of its own.
const MANY_VALUES: f64 = 1000.0;
/// The bins in one bandwidth, and the bandwidths at which the smoothing is cut off.
const BINS_A_BANDWIDTH: f64 = 2.0;
const KERNEL_REACH: f64 = 4.0;
/// Values beyond this many standard deviations count as that far out.
const FARTHEST: f64 = 10.0;
/// The share that an empty bin is taken to have.
const LEAST_SHARE: f64 = 1e-12;

const BIN_REACH: usize = (KERNEL_REACH * BINS_A_BANDWIDTH) as usize;
/// The bin of the mean. Two smoothings reach no further than the ends.
const MIDDLE_BIN: usize = (FARTHEST * BINS_A_BANDWIDTH / BANDWIDTH) as usize + 2 * BIN_REACH;

/// The convolution with a Gaussian of one bandwidth. The ends are continued as they are.
fn smoothed(bins: &[f64]) -> Vec<f64> {
    let height = |step: usize| (-0.5 * ((step as f64 - BIN_REACH as f64) / BINS_A_BANDWIDTH).powi(2)).exp();
    let kernel = Vec::from_iter((0..=2 * BIN_REACH).map(height));
    let total: f64 = kernel.iter().sum();
    let padded = [&[bins[0]; BIN_REACH], bins, &[bins[bins.len() - 1]; BIN_REACH]].concat();
    padded.windows(kernel.len()).map(|window| dot(window, &kernel) / total).collect()
}

pub struct Histogram {
    /// The standard deviation of the values.
    spread: f64,
    bins_a_spread: f64,
    /// For each value, the bin below it and the part of it that goes to the next one.
    places: Vec<(usize, f64)>,
    /// Each one's share of the volume.
    bins: Vec<f64>,
}

impl Histogram {
    /// The standard deviation of some values. Each has a share of the volume, and those add up to one.
    pub fn spread_of(values: &[f64], shares: &[f64]) -> f64 {
        let mean = dot(values, shares);
        values.iter().zip(shares).map(|(value, share)| share * (value - mean).powi(2)).sum::<f64>().sqrt()
    }

    /// Of such values. `None` if they are all the same.
    pub fn new(values: &[f64], shares: &[f64]) -> Option<Self> {
        let mean = dot(values, shares);
        let spread =
            Some(Self::spread_of(values, shares)).filter(|&spread| spread > f64::EPSILON * mean.abs())?;
        let bins_a_spread =
            BINS_A_BANDWIDTH / BANDWIDTH * (values.len() as f64 / MANY_VALUES).min(1.0).sqrt();
        let place = |value: &f64| {
            let position =
                MIDDLE_BIN as f64 + bins_a_spread * ((value - mean) / spread).clamp(-FARTHEST, FARTHEST);
            (position as usize, position.fract())
        };
        let places = Vec::from_iter(values.iter().map(place));
        let mut bins = vec![0.0; 2 * MIDDLE_BIN + 1];
        for (&(bin, part), share) in places.iter().zip(shares) {
            bins[bin] += (1.0 - part) * share;
            bins[bin + 1] += part * share;
        }
        Some(Self { spread, bins_a_spread, places, bins: smoothed(&bins) })
    }

    fn logarithms(&self) -> Vec<f64> {
        self.bins.iter().map(|share| (share + LEAST_SHARE).ln()).collect()
    }

    /// The spread of normal values with this entropy, over that of the values. It is one for normal values, and less for any others.
    pub fn diversity(&self) -> f64 {
        (-dot(&self.bins, &self.logarithms())).exp() / self.bins_a_spread / (TAU * E).sqrt()
    }

    /// Fisher's, of a shift of the values. It is about the entropy's curvature, and for normal values one over their variance.
    pub fn information(&self) -> f64 {
        let squares = self.bins.windows(2).map(|pair| (pair[1].sqrt() - pair[0].sqrt()).powi(2));
        squares.sum::<f64>() * (2.0 * self.bins_a_spread / self.spread).powi(2)
    }

    /// The entropy's derivative by each value, over that value's share. For normal values it is their deviation over their variance.
    pub fn scores(&self) -> Vec<f64> {
        let logarithms = smoothed(&self.logarithms());
        let slope =
            |bin: usize| (logarithms[bin - 1] - logarithms[bin + 1]) / 2.0 * self.bins_a_spread / self.spread;
        self.places.iter().map(|&(bin, part)| (1.0 - part) * slope(bin) + part * slope(bin + 1)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::normal;

    #[test]
    fn two_normal_peaks_have_the_scores_and_information_of_one_and_twice_its_entropy_width() {
        let count = 20_000;
        let width = 0.4;
        let quantile = |index: i32| width * normal::quantile((f64::from(index) + 0.5) / f64::from(count));
        let offsets = Vec::from_iter((0..count).map(quantile));
        let values = Vec::from_iter([5.0, 9.0].iter().flat_map(|peak| offsets.iter().map(move |x| peak + x)));
        let histogram = Histogram::new(&values, &vec![1.0 / values.len() as f64; values.len()]).unwrap();
        assert!((histogram.spread - width.hypot(2.0)).abs() < 1e-4);
        let smoothed_width = width.hypot(BANDWIDTH * histogram.spread);
        assert!((histogram.diversity() * histogram.spread / (2.0 * smoothed_width) - 1.0).abs() < 0.01);
        assert!((histogram.information() * smoothed_width.powi(2) - 1.0).abs() < 0.02);
        let pairs = offsets.iter().cycle().zip(histogram.scores());
        for (offset, score) in pairs.filter(|pair| pair.0.abs() < 2.0 * width) {
            assert!((score * smoothed_width.powi(2) - offset).abs() < 0.02 * width, "{offset}: {score}");
        }
    }

    #[test]
    fn a_uniform_field_has_none() {
        assert!(Histogram::new(&[0.0; 4], &[0.25; 4]).is_none());
        assert!(Histogram::new(&[-3.0; 4], &[0.25; 4]).is_none());
    }
}
