//! The mistakes that real tables have, as far as they show before any fit.

use std::collections::{BTreeMap, HashSet};

use crate::config::Config;
use crate::io::observations::{Observations, Quantity, Scale};
use crate::io::{at_lines, table};
use crate::linalg;
use crate::problem::flow::placement::experiment_named;

/// Ignored columns that change what a row means, by the start of their names, with what is taken instead.
const MEANINGFUL: [(&[&str], &str); 4] = [
    (
        &["time", "date", "elapsed"],
        "every row counts as one steady state; for readings over time, add flow.storage and name the column `time`",
    ),
    (&["drawdown"], "only heads are fitted; to fit it instead, name it `drawdown` and remove the heads"),
    (&["depth", "screen"], "the position is x, y and z alone; give z as an elevation, upwards"),
    (
        &["sigma", "std", "error", "uncertainty"],
        "the noise is learned; name it `sigma_` and its column's name",
    ),
];
/// Positive values of log k look like k itself if all are below the first, or any is above the second.
const TINY_LOG_K: f64 = 0.02;
const HUGE_LOG_K: f64 = 15.0;

/// What is wrong with a table, or may be.
#[derive(Clone, Debug, Default)]
pub struct Mistakes {
    /// What has been mended or left out.
    pub warnings: Vec<String>,
    /// What may make the result wrong.
    pub doubts: Vec<String>,
}

/// What tells measurements apart, but for their values.
fn identity(table: &Observations, row: usize) -> ([u64; 3], Option<u64>, [&str; 2], Quantity) {
    let measurement = &table.measurements[row];
    let site = &table.sites[measurement.site];
    (
        site.position.map(f64::to_bits),
        site.time.map(f64::to_bits),
        [&site.experiment, &site.boundary],
        measurement.quantity,
    )
}

/// For each measurement, whether an earlier one is the same to the last digit. A model's outputs are all distinct.
pub fn repeats(table: &Observations) -> Vec<bool> {
    let mut seen = HashSet::new();
    let is_repeat = |row: usize| {
        table.measurements[row].quantity != Quantity::Value
            && !seen.insert((identity(table, row), table.measurements[row].value.to_bits()))
    };
    (0..table.measurements.len()).map(is_repeat).collect()
}

/// What to say if a column `log_k` seems to hold k itself. A header that says `ln` is believed.
pub fn unlogged(table: &Observations) -> Option<String> {
    let (_, header, _) =
        table.headers.iter().find(|header| header.0 == Quantity::LogK && header.2 == Scale::Same)?;
    let values = table.measurements.iter().filter(|measurement| measurement.quantity == Quantity::LogK);
    let (least, most) = linalg::range(values.map(|measurement| measurement.value));
    let is_suspect = least > 0.0 && least <= most && !(TINY_LOG_K..=HUGE_LOG_K).contains(&most);
    (is_suspect && table::normalise(header) == "logk").then(|| {
        format!(
            "{}: `{header}` runs from {least:e} to {most:e}, which looks like k itself; name the column `k`, or `ln_k` if it is the logarithm",
            table.source.display()
        )
    })
}

/// What to say of a logarithm that was converted, or whose base the header leaves open.
pub fn logarithm(table: &Observations) -> Option<String> {
    let (_, header, scale) = table.headers.iter().find(|header| header.0 == Quantity::LogK)?;
    let reading = match scale {
        Scale::Common => "is read as log₁₀ k, and converted to the natural logarithm",
        Scale::Plain => "is read as k itself, and converted to the natural logarithm",
        Scale::Same if header == "log_k" || table::fold(header).contains("ln") => return None,
        Scale::Same => "is read as the natural logarithm; if it is to base 10, name it `log10_k`",
    };
    Some(format!("{}: the column `{header}` {reading}", table.source.display()))
}

fn has_several_values_at_one_place(table: &Observations) -> bool {
    let mut first = BTreeMap::new();
    let value = |row: usize| table.measurements[row].value.to_bits();
    (0..table.measurements.len())
        .any(|row| *first.entry(identity(table, row)).or_insert(value(row)) != value(row))
}

/// What to say of heads that are read at a point source, where they depend on the mesh.
fn in_point_wells(config: &Config, table: &Observations) -> Option<String> {
    let is_in_one = |&row: &usize| {
        let site = table.site_of(row);
        let experiment = experiment_named(config, &site.experiment)
            .ok()
            .filter(|_| table.measurements[row].quantity.is_head());
        let mut wells = experiment.iter().flat_map(|&index| &config.experiments[index].wells);
        wells.any(|well| well.radius.is_none() && site.position.starts_with(&well.position.value))
    };
    let rows: Vec<usize> = (0..table.measurements.len()).filter(is_in_one).collect();
    (!rows.is_empty()).then(|| format!("{}: these heads are read in a pumped well, and so depend on the mesh; give the well its `radius`", table.place(rows)))
}

impl Mistakes {
    /// `spikes` are the measurements that were left out as such.
    pub fn of(config: &Config, table: &Observations, spikes: &[usize]) -> Self {
        let mut mistakes = Self {
            doubts: unlogged(table).into_iter().chain(in_point_wells(config, table)).collect(),
            warnings: Vec::new(),
        };
        if !spikes.is_empty() {
            mistakes.warnings.push(format!(
                "{}: {} reading(s) are outliers that jump away from those before and after, and are left out; check them",
                table.place(spikes.to_vec()),
                spikes.len()
            ));
        }
        let mut lines_by_code = BTreeMap::<String, Vec<usize>>::new();
        for &(line, code) in &table.coded {
            lines_by_code.entry(table::as_number(code)).or_default().push(line);
        }
        for (code, mut lines) in lines_by_code {
            lines.dedup();
            let place = at_lines(&table.source, &lines);
            mistakes.warnings.push(format!(
                "{place}: {code} is a no-data code, and is read as not measured; write NA to say so"
            ));
        }
        let repeats = repeats(table);
        let repeated: Vec<usize> = (0..repeats.len()).filter(|&row| repeats[row]).collect();
        if !repeated.is_empty() {
            let count = repeated.len();
            mistakes.warnings.push(format!(
                "{}: {count} measurement(s) are exact repeats of earlier rows, and count once; remove the duplicates",
                table.place(repeated)
            ));
        }
        let is_timed = table.sites.iter().any(|site| site.time.is_some());
        for (name, _) in table.ignored.iter().filter(|(_, varies)| *varies) {
            let plain = Some(table::normalise(name)).filter(|plain| plain != "t").unwrap_or("time".into());
            let starts = |(starts, _): &(&[&str], &str)| starts.iter().any(|start| plain.starts_with(start));
            let Some(kind) = MEANINGFUL.iter().position(starts).filter(|&kind| kind > 0 || !is_timed) else {
                continue;
            };
            let text = format!(
                "{}: the column `{name}` is ignored, so {}",
                table.source.display(),
                MEANINGFUL[kind].1
            );
            let is_series = kind == 0 && has_several_values_at_one_place(table);
            if is_series { &mut mistakes.doubts } else { &mut mistakes.warnings }.push(text);
        }
        mistakes
    }
}
