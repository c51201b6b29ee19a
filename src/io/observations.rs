//! Tables of positions: with measurements, or with the values of a field.

use std::path::{Path, PathBuf};

use super::FileError;
pub use super::columns::{AXES, Frame, Reading, Scale};
use super::columns::{Columns, Measured, POSITION};
pub use super::quantity::Quantity;
use super::table::{self, Row, Table};
use crate::mesh::{Mesh, Point};

/// What a number in a table may stand for instead of a measurement. So may any from [`HUGE_CODES`].
const NO_DATA_CODES: [f64; 9] =
    [-999.0, -999.25, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0];
/// From MODFLOW's 10³⁰ to the largest number in single precision.
const HUGE_CODES: std::ops::RangeInclusive<f64> = 0.99e30..=3.5e38;
/// A code is a measurement after all if the column has other values within this share of it.
const NEAR_CODE: f64 = 0.25;

/// A column of text: its name, and a row's cell.
type Label = (&'static str, fn(&Site) -> &str);

/// One row of a table.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Site {
    /// The line in the file, or the place in a list counted from one.
    pub line: usize,
    /// NaN for a row that names a boundary or a well instead, until that is looked up, and for an output without a place.
    pub position: Point,
    pub time: Option<f64>,
    /// Each is empty if the row names none.
    pub experiment: String,
    pub boundary: String,
    pub well: String,
    /// Whether it stands for that boundary, having no position of its own.
    pub is_on_boundary: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Measurement {
    pub site: usize,
    pub quantity: Quantity,
    pub value: f64,
    /// The standard deviation of its error, if known.
    pub sigma: Option<f64>,
}

#[derive(Clone, Debug, Default)]
pub struct Observations {
    /// The file, or what stands in its place in messages.
    pub source: PathBuf,
    pub sites: Vec<Site>,
    pub measurements: Vec<Measurement>,
    /// The columns that were not understood, each with whether its cells differ.
    pub ignored: Vec<(String, bool)>,
    /// The header of each quantity's column, and what its numbers were.
    pub headers: Vec<(Quantity, String, Scale)>,
    /// The cells that held a no-data code, as their line and that code. They are no measurements.
    pub coded: Vec<(usize, f64)>,
    /// What else was decided for the user in reading it.
    pub notes: Vec<String>,
}

fn is_code(value: f64) -> bool {
    NO_DATA_CODES.contains(&value) || HUGE_CODES.contains(&value.abs())
}

/// A column's numbers, without the no-data codes, which go to `coded`.
pub(super) fn values_of(
    table: &Table,
    column: usize,
    coded: &mut Vec<(usize, f64)>,
) -> Result<Vec<Option<f64>>, FileError> {
    let mut values: Vec<Option<f64>> =
        table.rows.iter().map(|row| table.number(row, column)).collect::<Result<_, _>>()?;
    let ordinary: Vec<f64> = values.iter().flatten().copied().filter(|&value| !is_code(value)).collect();
    let is_near = |code: &f64| ordinary.iter().any(|value| (value - code).abs() < NEAR_CODE * code.abs());
    let plausible: Vec<f64> = NO_DATA_CODES.into_iter().filter(is_near).collect();
    for (value, row) in values.iter_mut().zip(&table.rows) {
        let code = value.take_if(|value| is_code(*value) && !plausible.contains(value));
        coded.extend(code.map(|code| (row.line, code)));
    }
    Ok(values)
}

impl Observations {
    pub fn set_values(&mut self, values: &[f64]) {
        self.measurements.iter_mut().zip(values).for_each(|(measurement, &value)| measurement.value = value);
    }

    /// Positions without measurements.
    pub fn at(source: impl Into<PathBuf>, points: impl IntoIterator<Item = Point>) -> Self {
        let site = |(index, position)| Site { line: index + 1, position, ..Site::default() };
        Self {
            source: source.into(),
            sites: points.into_iter().enumerate().map(site).collect(),
            ..Self::default()
        }
    }

    /// The outputs of a model, in their order and without places.
    pub fn of_outputs(values: &[f64]) -> Self {
        let measurement =
            |(site, &value)| Measurement { site, quantity: Quantity::Value, value, sigma: None };
        let measurements = values.iter().enumerate().map(measurement).collect();
        Self { measurements, ..Self::at("the data", values.iter().map(|_| [f64::NAN; 3])) }
    }

    pub fn positions(&self) -> Vec<Point> {
        self.sites.iter().map(|site| site.position).collect()
    }

    /// The header of a quantity's column, if it came from a table.
    pub fn header(&self, quantity: Quantity) -> Option<&str> {
        self.headers.iter().find(|header| header.0 == quantity).map(|header| header.1.as_str())
    }

    /// Where some measurements were written, as the start of a message.
    pub fn place(&self, rows: impl IntoIterator<Item = usize>) -> String {
        let mut lines: Vec<usize> =
            rows.into_iter().map(|row| self.sites[self.measurements[row].site].line).collect();
        lines.dedup();
        super::at_lines(&self.source, &lines)
    }

    pub fn read(path: &Path, mesh: &Mesh) -> Result<Self, FileError> {
        Self::read_as(path, mesh.into(), Reading::Steady)
    }

    pub fn read_as(path: &Path, frame: Frame, reading: Reading) -> Result<Self, FileError> {
        let table = Table::read(path, POSITION)?;
        let columns = Columns::of(&table, frame, reading)?;
        let header = |column: &Measured| (column.quantity, table.name(column.value).to_owned(), column.scale);
        let mut all = Self {
            source: path.to_owned(),
            sites: sites(&table, &columns)?,
            ignored: columns.ignored(&table),
            headers: columns.measured.iter().map(header).collect(),
            notes: table.notes.clone(),
            ..Self::default()
        };
        if columns.is_section && !frame.is_upright {
            all.notes.push(format!(
                "{}: there is no column `y`, so `{}` is the mesh's y",
                path.display(),
                table.name(columns.axes[1])
            ));
        }
        if let Some(name) = columns
            .time
            .map(|column| table.name(column))
            .filter(|name| !["time", "t"].contains(&&*table::fold(name)))
        {
            all.notes.push(format!(
                "{}: `{name}` is not converted, so the wells' rates and steps must be in its unit",
                path.display()
            ));
        }
        for column in &columns.measured {
            let values = match reading {
                Reading::Steady | Reading::Transient => values_of(&table, column.value, &mut all.coded)?,
                Reading::Literal => {
                    table.rows.iter().map(|row| table.number(row, column.value)).collect::<Result<_, _>>()?
                }
            };
            for (site, (row, value)) in table.rows.iter().zip(values).enumerate() {
                match (column.quantity, frame.dim, value) {
                    (_, _, None) | (Quantity::Uz, 2, Some(0.0)) => {}
                    (Quantity::Uz, 2, _) => {
                        let name = table.name(column.value);
                        let problem = format!(
                            "there is a `{name}`, but the mesh is two-dimensional; remove the column"
                        );
                        return Err(FileError::at_line(path, row.line, problem));
                    }
                    (_, _, Some(value)) => all.measurements.push(measurement(&table, column, site, value)?),
                }
            }
        }
        all.measurements.sort_by_key(|measurement| measurement.site);
        all.drop_heads_beside_drawdowns();
        all.coded.sort_by_key(|coded| coded.0);
        table.check_separators().map(|()| all)
    }

    /// Both are one reading, and the drawdown needs no datum.
    fn drop_heads_beside_drawdowns(&mut self) {
        let mut has_drawdown = vec![false; self.sites.len()];
        self.measurements.iter().for_each(|m| has_drawdown[m.site] |= m.quantity == Quantity::Drawdown);
        let before = self.measurements.len();
        self.measurements.retain(|m| m.quantity != Quantity::Pressure || !has_drawdown[m.site]);
        if self.measurements.len() < before {
            self.notes.push(format!(
                "{}: rows with a head and a drawdown count by their drawdown",
                self.source.display()
            ));
        }
    }

    pub fn has(&self, test: impl Fn(Quantity) -> bool) -> bool {
        self.measurements.iter().any(|measurement| test(measurement.quantity))
    }

    /// The row of the table that a measurement is in.
    pub fn site_of(&self, row: usize) -> &Site {
        &self.sites[self.measurements[row].site]
    }

    /// The table, with a column for each quantity that is measured anywhere.
    pub fn to_csv(&self, dim: usize) -> String {
        let quantities: Vec<Quantity> = Quantity::ALL
            .into_iter()
            .filter(|&q| self.measurements.iter().any(|m| m.quantity == q))
            .collect();
        let is_timed = self.sites.iter().any(|site| site.time.is_some());
        let has_flux = self.has(|quantity| quantity == Quantity::Flux);
        let labels: [Label; 3] = [
            ("experiment", |site| &site.experiment),
            ("boundary", |site| &site.boundary),
            ("well", |site| &site.well),
        ];
        let is_used = |(name, label): &Label| {
            (has_flux || *name == "experiment") && self.sites.iter().any(|site| !label(site).is_empty())
        };
        let labels: Vec<_> = labels.into_iter().filter(is_used).collect();
        let mut values = vec![[f64::NAN; Quantity::ALL.len()]; self.sites.len()];
        self.measurements.iter().for_each(|m| values[m.site][m.quantity as usize] = m.value);
        let names = AXES[..dim]
            .iter()
            .copied()
            .chain(is_timed.then_some("time"))
            .chain(quantities.iter().map(|q| q.column()))
            .chain(labels.iter().map(|label| label.0));
        let rows = self.sites.iter().zip(values).map(|(site, values)| {
            let place =
                site.position[..dim].iter().copied().chain(is_timed.then(|| site.time.unwrap_or(f64::NAN)));
            let numbers = place.chain(quantities.iter().map(|&q| values[q as usize]));
            numbers
                .map(table::as_number)
                .chain(labels.iter().map(|label| table::as_text(label.1(site))))
                .collect()
        });
        table::to_csv(std::iter::once(names.map(str::to_owned).collect()).chain(rows))
    }
}

pub(super) fn measurement(
    table: &Table,
    column: &Measured,
    site: usize,
    written: f64,
) -> Result<Measurement, FileError> {
    let row = &table.rows[site];
    let refuse = |problem: String| Err(FileError::at_line(&table.path, row.line, problem));
    if column.scale == Scale::Plain && written <= 0.0 {
        let name = table.name(column.value);
        return refuse(format!(
            "`{name}` is {written}, but k must be positive; if the column holds logarithms, name it `ln_k` or `log10_k`"
        ));
    }
    let sigma = column.sigma.map(|sigma| table.number(row, sigma)).transpose()?.flatten();
    let sigma = sigma.map(|sigma| column.scale.sigma(sigma, written));
    match column.sigma.zip(sigma) {
        Some((index, sigma)) if !(sigma > 0.0 && sigma.powi(-2).is_normal()) => refuse(format!(
            "`{}` must be positive; leave it empty to have the error learned",
            table.name(index)
        )),
        _ => Ok(Measurement { site, quantity: column.quantity, value: column.scale.value(written), sigma }),
    }
}

fn elapsed(table: &Table, row: &Row, column: usize) -> Result<Option<f64>, FileError> {
    table.number(row, column).map_err(|_| {
        let problem = format!(
            "`{}` in column `{}` is no number; give the time since the start of the test, in the unit of the wells' rates",
            table.text(row, column),
            table.name(column)
        );
        FileError::at_line(&table.path, row.line, problem)
    })
}

fn sites(table: &Table, columns: &Columns) -> Result<Vec<Site>, FileError> {
    let mut plane = None;
    let site = |row: &Row| {
        let refusal = |problem: String| FileError::at_line(&table.path, row.line, problem);
        let text = |column: Option<usize>| column.map_or("", |column| table.text(row, column)).to_owned();
        let [boundary, well] = [columns.boundary, columns.well].map(text);
        let is_named = !(boundary.is_empty() && well.is_empty())
            && columns.axes.iter().all(|&axis| super::number::is_missing(table.text(row, axis)));
        let mut position = [0.0; 3];
        for (coordinate, &column) in position.iter_mut().zip(&columns.axes) {
            let missing =
                || refusal(format!("`{}` is empty; every row needs its position", table.name(column)));
            *coordinate = table.number(row, column)?.or(is_named.then_some(f64::NAN)).ok_or_else(missing)?;
        }
        if let Some(column) = columns.across
            && let Some(across) = table.number(row, column)?
            && *plane.get_or_insert(across) != across
        {
            let name = table.name(column);
            return Err(refusal(format!(
                "{name} varies, but the mesh is two-dimensional; remove the column that it lacks, or use a 3D mesh"
            )));
        }
        let time = columns.time.map(|column| elapsed(table, row, column)).transpose()?.flatten();
        Ok(Site {
            line: row.line,
            position,
            time,
            experiment: text(columns.experiment),
            is_on_boundary: is_named && !boundary.is_empty(),
            boundary,
            well,
        })
    };
    table.rows.iter().map(site).collect()
}
