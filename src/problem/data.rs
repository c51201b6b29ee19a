//! The measurements of a config, in the groups that share a noise.

use rand::seq::SliceRandom;

use super::domain::{LOG_K_LIMIT, read_named};
use super::signal::signal;
use super::{Domain, Error, Notes, Result, synthetic};
use crate::config::{Config, DataSource};
use crate::io::FileError;
use crate::io::observations::{Measurement, Observations, Quantity};
use crate::linalg::random::{Purpose, Stream};
use crate::model::{Data, Group};

pub(super) fn source(config: &Config) -> Result<&DataSource> {
    let missing = || {
        Error::Input(format!(
            "{}: there are no observations; add [observations] with `file` or `synthetic`",
            config.path.display()
        ))
    };
    config.data.as_ref().ok_or_else(missing)
}

pub(super) fn load(domain: &Domain, notes: Notes) -> Result<Observations> {
    let file = match source(&domain.config)? {
        DataSource::Synthetic { points, quantities, snr } => {
            return synthetic::measure(domain, points, quantities, *snr);
        }
        DataSource::File(file) => file,
    };
    let table = read_named(file, |path| Observations::read(path, domain.space.dim()))?;
    let ignored = table.ignored.join("`, `");
    if table.measurements.is_empty() {
        let found = if ignored.is_empty() { String::new() } else { format!(" (found `{ignored}`)") };
        return Err(FileError::in_file(
            &file.value,
            format!("there are no measurements; add values in a column ux, uy, uz, p or log_k{found}"),
        )
        .into());
    }
    let limit =
        |measurement: &Measurement| if measurement.quantity == Quantity::LogK { LOG_K_LIMIT } else { 1e100 };
    if let Some(wild) =
        table.measurements.iter().find(|measurement| measurement.value.abs() > limit(measurement))
    {
        let problem = format!(
            "`{}` is {:e}, beyond ±{:e}; write NA for a missing value",
            wild.quantity.column(),
            wild.value,
            limit(wild)
        );
        return Err(FileError::at_line(&file.value, table.sites[wild.site].line, problem).into());
    }
    if !ignored.is_empty() {
        notes(format!("{}: ignoring the column(s) `{ignored}`", file.value.display()));
    }
    Ok(table)
}

/// Holds out a share of the table's rows at random, each with all of its measurements.
pub(super) fn choose_fitted(config: &Config, table: &Observations) -> Result<Vec<bool>> {
    let mut sites: Vec<usize> = table.measurements.iter().map(|measurement| measurement.site).collect();
    sites.dedup();
    let count = (config.holdout.value * sites.len() as f64).ceil() as usize;
    sites.shuffle(&mut Stream::new(config.seed, Purpose::Holdout).generator(0));
    let mut kept = vec![true; table.sites.len()];
    sites[..count].iter().for_each(|&site| kept[site] = false);
    // A quantity with nothing left in the fit would have no noise level to be tested against.
    for measurement in &table.measurements {
        if !kept[measurement.site]
            && !table
                .measurements
                .iter()
                .any(|other| kept[other.site] && group_key(other) == group_key(measurement))
        {
            kept[measurement.site] = true;
        }
    }
    if count > 0 && !kept.contains(&false) {
        return Err(Error::Input(format!(
            "{} leaves nothing to fit; there are too few rows, so set it to 0",
            config.holdout.name
        )));
    }
    Ok(table.measurements.iter().map(|measurement| kept[measurement.site]).collect())
}

/// Measurements share a group if this is equal. It sorts those with a learned noise first.
fn group_key(measurement: &Measurement) -> (bool, Quantity) {
    (measurement.sigma.is_some(), measurement.quantity.max(Quantity::Uz))
}

pub(super) fn grouped(config: &Config, table: &Observations, fitted: Vec<bool>) -> Data {
    let all = &table.measurements;
    let keys: Vec<_> =
        all.iter().map(group_key).collect::<std::collections::BTreeSet<_>>().into_iter().collect();
    let group = |&(known, quantity): &(bool, Quantity)| {
        let values: Vec<f64> = all.iter().filter(|m| group_key(m).1 == quantity).map(|m| m.value).collect();
        let both = keys.contains(&(!known, quantity));
        Group {
            name: format!("{}{}", quantity.family(), if known && both { "_with_sigma" } else { "" }),
            fixed_precision: if known { Some(1.0) } else { config.noise_precision },
            scale: signal(quantity, &values),
        }
    };
    Data {
        values: all.iter().map(|m| m.value).collect(),
        weights: all.iter().map(|m| m.sigma.map_or(1.0, |sigma| sigma.powi(-2))).collect(),
        group_of: all.iter().map(|m| keys.partition_point(|key| *key < group_key(m))).collect(),
        fitted,
        groups: keys.iter().map(group).collect(),
    }
}
