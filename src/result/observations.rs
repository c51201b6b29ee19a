//! The measurements as named arrays.

use super::mesh::{flatten, texts, unflatten};
use crate::config::Config;
use crate::io::observations::{Measurement, Observations, Quantity, Scale, Site};
use crate::problem::Problem;
use crate::problem::flow::placement;
use crate::store::{Store, StoreError};

/// The header of the column of pressures, as the user wrote it.
const PRESSURE_NAME: &str = "observations/pressure_name";

const TIME: &str = "observations/time";
/// The boundary and the well that each measurement names, if any does.
const NAMES: &str = "observations/names";

/// For a model behind a server: the output that each measurement is of, and their number.
const OUTPUT: &str = "observations/output";
const OUTPUT_COUNT: &str = "observations/output_count";
const MOST_OUTPUTS: usize = 100_000_000;

/// Stores a row for each measurement under `/observations`.
pub fn save_observations(problem: &Problem, store: &mut Store) {
    let table = &problem.observations;
    let dim = problem.space.dim();
    let all = &table.measurements;
    let site = |measurement: &Measurement| &table.sites[measurement.site];
    let experiment = |measurement| {
        placement::experiment_named(&problem.config, &site(measurement).experiment).unwrap_or(0) as u32
    };
    store.put_table(
        "observations/position",
        dim,
        flatten(&all.iter().map(|m| site(m).position).collect::<Vec<_>>(), dim),
    );
    store.put("observations/quantity", all.iter().map(|m| m.quantity as u8).collect::<Vec<_>>());
    store.put("observations/experiment", all.iter().map(experiment).collect::<Vec<_>>());
    store.put("observations/line", all.iter().map(|m| site(m).line as u32).collect::<Vec<_>>());
    if let Some(header) = table.header(Quantity::Pressure) {
        store.put_text(PRESSURE_NAME, header);
    }
    if table.sites.iter().any(|site| site.time.is_some()) {
        store.put(TIME, all.iter().map(|m| site(m).time.unwrap_or(f64::NAN)).collect::<Vec<_>>());
    }
    if table.sites.iter().any(|site| !site.boundary.is_empty() || !site.well.is_empty()) {
        let names: Vec<[&String; 2]> = all.iter().map(|m| [&site(m).boundary, &site(m).well]).collect();
        store.put_text(NAMES, &serde_json::json!(names).to_string());
    }
    if problem.config.model.is_some() {
        store.put(OUTPUT, all.iter().map(|m| m.site as u32).collect::<Vec<_>>());
        store.put_number(OUTPUT_COUNT, table.sites.len() as f64);
    }
    store.put("observations/value", all.iter().map(|m| m.value).collect::<Vec<_>>());
    store.put("observations/sigma", all.iter().map(|m| m.sigma.unwrap_or(f64::NAN)).collect::<Vec<_>>());
    store.put(
        "observations/fitted",
        problem.rows.fitted.iter().map(|&fitted| u8::from(fitted)).collect::<Vec<_>>(),
    );
}

pub fn load_observations(
    store: &Store,
    config: &Config,
    dim: usize,
    source: &str,
) -> Result<(Observations, Vec<bool>), StoreError> {
    let values = Some(store.get::<f64>("observations/value")?)
        .filter(|values| !values.is_empty())
        .ok_or(StoreError("observations/value".into()))?;
    let count = values.len();
    let quantities = store.sized::<u8>("observations/quantity", count)?;
    let experiments = store.sized::<u32>("observations/experiment", count)?;
    let sigmas = store.sized::<f64>("observations/sigma", count)?;
    let fitted = store.sized::<u8>("observations/fitted", count)?;
    let mut table = Observations { source: source.into(), ..Observations::default() };
    let times = store.sized_or_empty(TIME, count)?;
    let mut names =
        if store.has(NAMES) { texts::<[String; 2]>(store, NAMES)? } else { Vec::new() }.into_iter();
    let lines = store.sized::<u32>("observations/line", count).ok();
    table.headers.extend(
        store.text(PRESSURE_NAME).ok().map(|name| (Quantity::Pressure, name.to_owned(), Scale::Same)),
    );
    for (row, position) in
        unflatten(store.sized("observations/position", count * dim)?, dim).into_iter().enumerate()
    {
        let quantity = *Quantity::ALL
            .get(quantities[row] as usize)
            .ok_or_else(|| StoreError("observations/quantity".into()))?;
        let experiment = config
            .experiments
            .get(experiments[row] as usize)
            .ok_or_else(|| StoreError("observations/experiment".into()))?;
        let [boundary, well] = names.next().unwrap_or_default();
        table.sites.push(Site {
            time: times.get(row).copied().filter(|time| time.is_finite()),
            is_on_boundary: quantity == Quantity::Flux && !boundary.is_empty(),
            boundary,
            well,
            line: lines.map_or(row + 1, |lines| lines[row] as usize),
            position,
            experiment: experiment.name.clone(),
        });
        table.measurements.push(Measurement {
            site: row,
            quantity,
            value: values[row],
            sigma: Some(sigmas[row]).filter(|sigma| !sigma.is_nan()),
        });
    }
    if config.model.is_some() {
        place_among_outputs(store, &mut table)?;
    }
    Ok((table, fitted.iter().map(|&fitted| fitted != 0).collect()))
}

/// Gives the table a site for each of the model's outputs, where it has one for each measurement.
fn place_among_outputs(store: &Store, table: &mut Observations) -> Result<(), StoreError> {
    let count = (store.number(OUTPUT_COUNT)? as usize).min(MOST_OUTPUTS);
    let unmeasured = vec![Site { position: [f64::NAN; 3], ..Site::default() }; count];
    let sites = std::mem::replace(&mut table.sites, unmeasured);
    let outputs = store.sized::<u32>(OUTPUT, sites.len())?;
    for ((measurement, site), &output) in table.measurements.iter_mut().zip(sites).zip(outputs) {
        measurement.site = output as usize;
        *table.sites.get_mut(measurement.site).ok_or_else(|| StoreError(OUTPUT.into()))? = site;
    }
    Ok(())
}
