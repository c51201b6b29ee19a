//! One sensor's readings over time: their order, their own scatter, and their spikes.

use std::collections::BTreeMap;

use crate::config::{Config, ExperimentConfig};
use crate::io::observations::{Observations, Quantity};
use crate::linalg::{self, normal};
use crate::problem::flow::placement::experiment_named;

/// A drawdown is a parabola in ln t over this span, as far as the scatter is concerned.
const SMOOTH_SPAN: f64 = 1.5;
/// The fewest windows of four readings that tell the scatter.
const FEWEST_WINDOWS: usize = 4;
/// A spike lies beyond both neighbours by this many times the scatter, this many times their difference, and this share
/// of the series' span. At an end, where the curve may be steep, it must lie beyond the whole span.
const SPIKE_SCATTERS: f64 = 10.0;
const SPIKE_STEPS: f64 = 3.0;
const SPIKE_SHARE: f64 = 0.1;
const FEWEST_FOR_SPIKES: usize = 6;

#[derive(Clone, Copy)]
pub struct Reading {
    /// Its index among the measurements.
    pub row: usize,
    /// How often the wells have changed before it, and the logarithm of the time since they last did.
    pub period: usize,
    pub age: f64,
    pub value: f64,
}

/// In the order of time.
pub struct Series(pub Vec<Reading>);

/// The series of a table: the readings with a time that share their place, their experiment and their quantity.
pub fn find(config: &Config, table: &Observations) -> Vec<Series> {
    let starts_of = |experiment: &ExperimentConfig| {
        let mut starts: Vec<f64> =
            experiment.wells.iter().flat_map(|well| well.control.changes()).map(|change| change[0]).collect();
        starts.sort_by(f64::total_cmp);
        starts
    };
    let starts: Vec<Vec<f64>> = config.experiments.iter().map(starts_of).collect();
    let mut indices = BTreeMap::new();
    let mut all = Vec::new();
    for (row, measurement) in table.measurements.iter().enumerate() {
        let site = table.site_of(row);
        let Some(time) = site.time.filter(|_| measurement.quantity != Quantity::LogK) else { continue };
        let Ok(experiment) = experiment_named(config, &site.experiment) else { continue };
        let key = (
            experiment,
            site.position.map(|x| (x + 0.0).to_bits()),
            &site.boundary,
            measurement.quantity,
            measurement.sigma.is_some(),
        );
        let index = *indices.entry(key).or_insert_with(|| {
            all.push(Series(Vec::new()));
            all.len() - 1
        });
        let period = starts[experiment].partition_point(|&start| start < time);
        let age = period.checked_sub(1).map_or(0.0, |last| (time - starts[experiment][last]).ln());
        all[index].0.push(Reading { row, period, age, value: measurement.value });
    }
    all.iter_mut()
        .for_each(|series| series.0.sort_by(|a, b| a.period.cmp(&b.period).then(a.age.total_cmp(&b.age))));
    all
}

/// The part of four readings that no parabola explains, scaled to the size of one reading's error.
fn roughness(window: &[Reading]) -> Option<f64> {
    let weight = |i: usize| {
        (0..4).filter(|&j| j != i).map(|j| (window[i].age - window[j].age).recip()).product::<f64>()
    };
    let weights = [0, 1, 2, 3].map(weight);
    let values = [0, 1, 2, 3].map(|i| window[i].value - window[0].value);
    let size = (linalg::dot(&weights, &values) / linalg::dot(&weights, &weights).sqrt()).abs();
    (window[0].period == window[3].period && window[3].age - window[0].age <= SMOOTH_SPAN && size.is_finite())
        .then_some(size)
}

/// The standard deviation of the independent part of the readings' errors, or zero if they are too sparse to tell.
pub fn scatter<'a>(series: impl IntoIterator<Item = &'a Series>) -> f64 {
    let sizes: Vec<f64> =
        series.into_iter().flat_map(|series| series.0.windows(4).filter_map(roughness)).collect();
    if sizes.len() < FEWEST_WINDOWS { 0.0 } else { linalg::quantile(sizes, 0.5) / normal::MEDIAN_SIZE }
}

impl Series {
    /// The size of what the wells have done to it.
    pub fn amplitude(&self, quantity: Quantity) -> f64 {
        let (least, most) = linalg::range(self.0.iter().map(|reading| reading.value));
        if quantity == Quantity::Pressure { most - least } else { most.max(0.0) - least.min(0.0) }
    }

    /// Takes out the readings that jump away from their neighbours and back, and returns them. Diffusion cannot do that.
    pub fn remove_spikes(&mut self) -> Vec<usize> {
        let readings = &self.0;
        if readings.len() < FEWEST_FOR_SPIKES {
            return Vec::new();
        }
        let mut sorted: Vec<f64> = readings.iter().map(|reading| reading.value).collect();
        sorted.sort_by(f64::total_cmp);
        let (least, most) = (sorted[1], sorted[sorted.len() - 2]);
        let noise = SPIKE_SCATTERS * scatter([&*self]);
        let is_spike = |index: usize| {
            let Reading { value, period, .. } = readings[index];
            let neighbour = |other: usize| {
                readings.get(other).filter(|other| other.period == period).map(|other| other.value)
            };
            let (low, high, limit) = match (neighbour(index.wrapping_sub(1)), neighbour(index + 1)) {
                (Some(a), Some(b)) => {
                    (a.min(b), a.max(b), (SPIKE_STEPS * (a - b).abs()).max(SPIKE_SHARE * (most - least)))
                }
                _ => (least, most, SPIKE_STEPS * (most - least)),
            };
            most > least && (low - value).max(value - high) > limit.max(noise)
        };
        let spikes: Vec<usize> =
            (0..readings.len()).filter(|&index| is_spike(index)).map(|index| readings[index].row).collect();
        self.0.retain(|reading| !spikes.contains(&reading.row));
        spikes
    }

    /// The readings in bins of equal width in the logarithm of the time since the wells changed.
    pub fn bins(&self, width: f64) -> Vec<&[Reading]> {
        let of_period = |period| {
            let readings: &[Reading] = period;
            let last = readings[readings.len() - 1].age;
            // The slack keeps a round ratio of times from falling on an edge.
            let bin = move |reading: &Reading| ((last - reading.age) / width + 0.013).floor();
            readings.chunk_by(move |a, b| width > 0.0 && bin(a) == bin(b))
        };
        self.0.chunk_by(|a, b| a.period == b.period).flat_map(of_period).collect()
    }
}
