//! The measurements of a config, and which of them are fitted.

pub(super) mod condensed;
pub(super) mod mistakes;
pub(super) mod rows;
pub mod series;
pub(super) mod signal;
pub mod sites;
pub mod synthetic;

use std::collections::{BTreeMap, BTreeSet};

use rand::seq::SliceRandom;

use crate::config::{Config, DataSource, Edition};
use crate::io::observations::{Measurement, Observations, Quantity};
use crate::io::{FileError, outputs};
use crate::linalg::random::{Purpose, Stream};
use crate::problem::domain::LOG_K_LIMIT;
use crate::problem::files::read_named;
use crate::problem::flow::elements;
use crate::problem::{Domain, Error, Notes, Result};
use rows::Kind;

fn source(config: &Config) -> Result<&DataSource> {
    let missing = || {
        Error::Input(format!(
            "{}: there are no observations; add [observations] with `file` or `synthetic`",
            config.path.display()
        ))
    };
    config.data.as_ref().ok_or_else(missing)
}

/// It also settles the elements.
pub(in crate::problem) fn load(domain: &mut Domain, notes: Notes) -> Result<Observations> {
    let file = &match source(&domain.config)?.clone() {
        DataSource::Synthetic { points, quantities, snr, .. } => {
            let quantities = synthetic::quantities(&quantities, domain.space.dim())?;
            elements::choose(&mut domain.config, &quantities)?;
            return synthetic::measure(domain, &points, &quantities, snr);
        }
        DataSource::File(file) => file,
    };
    let is_external = domain.config.model.is_some();
    let table = read_named(file, |path| match is_external {
        true => outputs::read(path, (&domain.space.mesh).into()),
        false => sites::read(&domain.config, &domain.space.mesh, path),
    })?;
    table.notes.iter().cloned().chain(mistakes::logarithm(&table)).for_each(&mut *notes);
    let ignored = table.ignored.iter().map(|column| column.0.as_str()).collect::<Vec<_>>().join("`, `");
    if table.measurements.is_empty() {
        let columns = if is_external { "value" } else { "head, drawdown, ux, uy, uz or log_k" };
        let found = if ignored.is_empty() { String::new() } else { format!(" (found `{ignored}`)") };
        return Err(FileError::in_file(
            &file.value,
            format!("there are no measurements; add values in a column {columns}{found}"),
        )
        .into());
    }
    let limit =
        |measurement: &Measurement| if measurement.quantity == Quantity::LogK { LOG_K_LIMIT } else { 1e100 };
    if let Some(wild) =
        table.measurements.iter().find(|measurement| measurement.value.abs() > limit(measurement))
    {
        let problem = format!(
            "`{}` is {:e}, beyond ±{:e}; write NA for a missing value{}",
            wild.quantity.column(),
            wild.value,
            limit(wild),
            if wild.quantity == Quantity::LogK {
                ", and name the column `k` if it holds k itself"
            } else {
                ""
            }
        );
        return Err(FileError::at_line(&file.value, table.sites[wild.site].line, problem).into());
    }
    if !ignored.is_empty() {
        notes(format!("{}: ignoring the column(s) `{ignored}`", file.value.display()));
    }
    if domain.config.is_transient() && table.sites.iter().all(|site| site.time.is_none()) {
        let problem =
            "the config has flow.storage, but no row has a time; add a column `time`, or remove that key";
        return Err(FileError::in_file(&file.value, problem).into());
    }
    if !is_external {
        elements::choose(
            &mut domain.config,
            &table.measurements.iter().map(|m| m.quantity).collect::<Vec<_>>(),
        )?;
    }
    Ok(table)
}

/// The measurements that count for nothing, since they repeat others.
pub(in crate::problem) fn repeats(config: &Config, table: &Observations) -> Vec<bool> {
    if config.edition == Edition::First {
        vec![false; table.measurements.len()]
    } else {
        mistakes::repeats(table)
    }
}

/// For each site, the first of those that are held out together: a well's readings over time, or else that row alone.
fn units(table: &Observations) -> Vec<usize> {
    let mut first = BTreeMap::new();
    let sites = table.sites.iter().enumerate();
    sites
        .map(|(index, site)| {
            site.time
                .map_or(index, |_| *first.entry(site.position.map(|x| (x + 0.0).to_bits())).or_insert(index))
        })
        .collect()
}

/// Leaves out the repeats, and holds out a share of the other rows or wells at random, each with all of its measurements.
pub(in crate::problem) fn choose_fitted(
    config: &Config,
    table: &Observations,
    kinds: &[Kind],
) -> Result<Vec<bool>> {
    let repeats = repeats(config, table);
    let units = units(table);
    let distinct = || {
        (0..repeats.len())
            .filter(|&row| !repeats[row])
            .map(|row| (units[table.measurements[row].site], kinds[row]))
    };
    let mut sites: Vec<usize> =
        distinct().map(|(unit, _)| unit).collect::<BTreeSet<_>>().into_iter().collect();
    let count = (config.holdout.value * sites.len() as f64).ceil() as usize;
    sites.shuffle(&mut Stream::new(config.seed, Purpose::Holdout).generator(0));
    let mut kept = vec![true; table.sites.len()];
    sites[..count].iter().for_each(|&site| kept[site] = false);
    // A quantity with nothing left in the fit would have no noise level to be tested against.
    let mut present: BTreeSet<Kind> =
        distinct().filter(|&(unit, _)| kept[unit]).map(|(_, kind)| kind).collect();
    for (unit, kind) in distinct() {
        if !present.contains(&kind) {
            kept[unit] = true;
            present.extend(distinct().filter(|other| other.0 == unit).map(|other| other.1));
        }
    }
    if count > 0 && !kept.contains(&false) {
        return Err(Error::Input(format!(
            "{} leaves nothing to fit; there are too few rows, so set it to 0",
            config.holdout.name
        )));
    }
    Ok(table
        .measurements
        .iter()
        .zip(&repeats)
        .map(|(measurement, repeat)| kept[units[measurement.site]] && !repeat)
        .collect())
}
