//! The rows of the data: every measurement, and then the sums that are fitted in place of the readings over time.

use std::collections::{BTreeMap, BTreeSet};

use super::condensed::{Condensed, Sum};
use super::series;
use super::signal::{signal, wild};
use crate::config::Config;
use crate::io::observations::{Observations, Quantity};
use crate::linalg::sparse::{self, Csr};
use crate::model::{Data, Group, discount};

/// The noise, as a share of the values' spread, for which a wild value's first weight is chosen.
const WILD_NOISE_SHARE: f64 = 1e-3;
/// Correlated errors are at least this share of the readings' scatter, so a decade counts for about ten readings at most.
const LEAST_SCATTER_SHARE: f64 = 1.0 / 3.0;
/// They are also at least this share of the typical amplitude, since no rate is steadier and no aquifer more ideal.
const LEAST_AMPLITUDE_SHARE: f64 = 0.01;
/// The share of their variance that grows with the square of a series' amplitude, as errors of the model and the rate do.
const PROPORTIONAL_SHARE: f64 = 0.5;

/// Measurements whose errors are alike. It sorts those with a learned noise first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Kind {
    has_sigma: bool,
    /// The last of its family.
    quantity: Quantity,
    /// A pumped well has its skin, and so its own errors.
    is_in_well: bool,
}

/// `bores` are the pumped ones that the table's sites lie in.
pub fn kinds(table: &Observations, bores: &[Option<usize>]) -> Vec<Kind> {
    let kind = |m: &crate::io::observations::Measurement| Kind {
        has_sigma: m.sigma.is_some(),
        quantity: m.quantity.max(Quantity::Uz),
        is_in_well: m.quantity.is_head() && bores[m.site].is_some(),
    };
    table.measurements.iter().map(kind).collect()
}

pub struct Rows {
    /// For each measurement: whether it counts in the fit, alone or in a sum, and its kind.
    pub fitted: Vec<bool>,
    kinds: Vec<Kind>,
    pub condensed: Condensed,
    /// Of each kind's readings over time, if their errors are correlated.
    sizes: BTreeMap<Kind, Sizes>,
}

/// Both are zero if the errors are stated, and so hold as they are.
#[derive(Clone, Copy, Default)]
struct Sizes {
    scatter: f64,
    /// The median over the series.
    amplitude: f64,
}

impl Sizes {
    /// The variance of a series' errors in units of a typical one's.
    fn variance_factor(self, amplitude: f64) -> f64 {
        if self.amplitude > 0.0 {
            1.0 + PROPORTIONAL_SHARE * ((amplitude / self.amplitude).powi(2) - 1.0)
        } else {
            1.0
        }
    }
}

impl Rows {
    pub fn new(config: &Config, table: &Observations, kinds: Vec<Kind>, fitted: Vec<bool>) -> Self {
        let condensed = Condensed::new(config, table, &fitted);
        let kind_of = |series: &series::Series| kinds[series.0[0].row];
        let timed: BTreeSet<Kind> =
            condensed.series.iter().filter(|_| config.is_correlated).map(kind_of).collect();
        let sizes = |kind: Kind| {
            let alike = condensed.series.iter().filter(|series| kind_of(series) == kind);
            let amplitudes: Vec<f64> = alike.clone().map(|series| series.amplitude(kind.quantity)).collect();
            let is_stated = kind.has_sigma || config.noise_precision.is_some();
            let amplitude = crate::linalg::quantile(amplitudes, 0.5);
            (
                kind,
                if is_stated {
                    Sizes::default()
                } else {
                    Sizes { scatter: series::scatter(alike), amplitude }
                },
            )
        };
        Self { sizes: timed.into_iter().map(sizes).collect(), fitted, kinds, condensed }
    }

    /// The sum that a row is, if it is one.
    pub fn sum(&self, row: usize) -> Option<&Sum> {
        row.checked_sub(self.fitted.len()).map(|index| &self.condensed.sums[index])
    }

    /// The measurement that a row is, or the first of those in it.
    pub fn measurement(&self, row: usize) -> usize {
        self.sum(row).map_or(row, |sum| sum.weights[0].0 as usize)
    }

    /// The weights of the sums, if there are any.
    pub fn sums(&self) -> Option<Csr> {
        let sums = &self.condensed.sums;
        (!sums.is_empty()).then(|| {
            sparse::from_rows((sums.len(), self.fitted.len()), |index, row| row.extend(&sums[index].weights))
        })
    }

    /// A value for each row, from one for each measurement.
    pub fn extend(&self, values: &[f64]) -> Vec<f64> {
        let sum =
            |sum: &Sum| sum.weights.iter().map(|&(row, weight)| weight * values[row as usize]).sum::<f64>();
        values.iter().copied().chain(self.condensed.sums.iter().map(sum)).collect()
    }

    /// With robust noise, values that are wild beside the others count for nothing until a fit can judge them.
    fn first_discounts(&self, config: &Config, table: &Observations) -> Vec<f64> {
        let mut discounts = vec![1.0; self.fitted.len() + self.condensed.sums.len()];
        for quantity in Quantity::ALL.into_iter().filter(|_| config.is_robust) {
            let is_alone = |row: &usize| {
                self.kinds[*row].quantity == quantity
                    && (quantity == Quantity::LogK || table.site_of(*row).time.is_none())
            };
            let rows: Vec<usize> = (0..self.fitted.len()).filter(is_alone).collect();
            for (index, excess) in
                wild(&rows.iter().map(|&row| table.measurements[row].value).collect::<Vec<_>>())
            {
                discounts[rows[index]] = discount(excess / WILD_NOISE_SHARE);
            }
        }
        self.condensed.spikes.iter().for_each(|&row| discounts[row] = discount(f64::INFINITY));
        discounts
    }

    fn group(
        &self,
        config: &Config,
        table: &Observations,
        discounts: &[f64],
        kind: Kind,
        is_ambiguous: bool,
    ) -> Group {
        let is_alike = |row: &usize| {
            Kind { has_sigma: kind.has_sigma, ..self.kinds[*row] } == kind && discounts[*row] == 1.0
        };
        let values: Vec<f64> =
            (0..self.fitted.len()).filter(is_alike).map(|row| table.measurements[row].value).collect();
        let name = [
            kind.quantity.family(),
            if kind.is_in_well { "_in_well" } else { "" },
            if kind.has_sigma && is_ambiguous { "_with_sigma" } else { "" },
        ];
        Group {
            name: name.concat(),
            fixed_precision: if kind.has_sigma { Some(1.0) } else { config.noise_precision },
            scale: signal(kind.quantity, &values),
            least_noise: self.sizes.get(&kind).map_or(0.0, |sizes| {
                (LEAST_SCATTER_SHARE * sizes.scatter).max(LEAST_AMPLITUDE_SHARE * sizes.amplitude)
            }),
            // Cosines that miss are the model's error. Discounting them would leave the intervals too narrow.
            is_screened: !self.sizes.contains_key(&kind),
        }
    }

    pub fn is_in_well(&self, row: usize) -> bool {
        self.kinds[self.measurement(row)].is_in_well
    }

    pub fn is_all_in_wells(&self) -> bool {
        self.kinds.iter().all(|kind| kind.is_in_well)
    }
    fn variance_factor(&self, sum: &Sum) -> f64 {
        let kind = self.kinds[sum.weights[0].0 as usize];
        let sizes = self.sizes.get(&kind);
        sizes.map_or(1.0, |sizes| {
            sizes.variance_factor(self.condensed.series[sum.series].amplitude(kind.quantity))
        })
    }

    pub fn data(&self, config: &Config, table: &Observations) -> Data {
        let all = &table.measurements;
        let sums = &self.condensed.sums;
        let is_timed = |row: usize| table.site_of(row).time.is_some() && all[row].quantity != Quantity::LogK;
        let keys: Vec<Kind> =
            (0..all.len() + sums.len()).map(|row| self.kinds[self.measurement(row)]).collect();
        let known: Vec<Kind> = keys.iter().copied().collect::<BTreeSet<_>>().into_iter().collect();
        let discounts = self.first_discounts(config, table);
        let is_ambiguous = |kind: Kind| known.contains(&Kind { has_sigma: !kind.has_sigma, ..kind });
        Data {
            values: self.extend(&all.iter().map(|m| m.value).collect::<Vec<_>>()),
            weights: all
                .iter()
                .map(|m| m.sigma.map_or(1.0, |sigma| sigma.powi(-2)))
                .chain(sums.iter().map(|sum| sum.precision / self.variance_factor(sum)))
                .collect(),
            group_of: keys.iter().map(|key| known.partition_point(|other| other < key)).collect(),
            fitted: (0..keys.len())
                .map(|row| row >= all.len() || self.fitted[row] && !is_timed(row))
                .collect(),
            groups: known
                .iter()
                .map(|&key| self.group(config, table, &discounts, key, is_ambiguous(key)))
                .collect(),
            discounts,
            noise_shares: vec![1.0; keys.len()],
        }
    }

    /// The variance of each measurement's error, given each group's precision and the predictions.
    pub fn variances(
        &self,
        config: &Config,
        table: &Observations,
        data: &Data,
        precisions: &[f64],
        predictions: &[f64],
    ) -> Vec<f64> {
        let mut variances: Vec<f64> =
            (0..self.fitted.len()).map(|row| data.noise_variance(precisions, row)).collect();
        for series in series::find(config, table) {
            let kind = self.kinds[series.0[0].row];
            let Some(sizes) = self.sizes.get(&kind) else { continue };
            // The predicted size, since a held-out series must not set its own interval.
            let predicted = series::Series(
                series
                    .0
                    .iter()
                    .map(|reading| series::Reading { value: predictions[reading.row], ..*reading })
                    .collect(),
            );
            let factor = sizes.variance_factor(predicted.amplitude(kind.quantity));
            series.0.iter().for_each(|reading| {
                variances[reading.row] = variances[reading.row] * factor + sizes.scatter.powi(2)
            });
        }
        variances
    }
}
