//! Tables of positions: with measurements, or with the values of a field.

use std::path::{Path, PathBuf};

use super::FileError;
use super::table::{self, Row, Table};
use crate::mesh::Point;

pub const AXES: [&str; 3] = ["x", "y", "z"];

/// What a column measures. The discriminants are stored in results.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Quantity {
    Ux = 0,
    Uy = 1,
    Uz = 2,
    Pressure = 3,
    LogK = 4,
}

impl Quantity {
    pub const ALL: [Self; 5] = [Self::Ux, Self::Uy, Self::Uz, Self::Pressure, Self::LogK];

    /// The quantities that exist in a dimension.
    pub fn all(dim: usize) -> impl Iterator<Item = Self> + Clone {
        Self::ALL.into_iter().filter(move |&quantity| dim == 3 || quantity != Self::Uz)
    }

    /// The names of its column; the first is the one written.
    fn names(self) -> &'static [&'static str] {
        [&["ux"][..], &["uy"], &["uz"], &["p", "pressure", "head"], &["log_k", "ln_k"]][self as usize]
    }

    pub fn column(self) -> &'static str {
        self.names()[0]
    }

    /// The name under which it shares a noise precision.
    pub fn family(self) -> &'static str {
        ["velocity", "velocity", "velocity", "pressure", "log_k"][self as usize]
    }

    /// Whether a word names this quantity or its family.
    pub fn answers_to(self, word: &str) -> bool {
        word == self.family() || self.names().contains(&word)
    }
}

/// One row of a table.
#[derive(Clone, Debug, PartialEq)]
pub struct Site {
    /// The line in the file, or the place in a list counted from one.
    pub line: usize,
    pub position: Point,
    /// Empty if the row names none.
    pub experiment: String,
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
    /// The columns that were not understood.
    pub ignored: Vec<String>,
}

impl Observations {
    /// Positions without measurements.
    pub fn at(source: impl Into<PathBuf>, points: impl IntoIterator<Item = Point>) -> Self {
        let site = |(index, position)| Site { line: index + 1, position, experiment: String::new() };
        Self {
            source: source.into(),
            sites: points.into_iter().enumerate().map(site).collect(),
            ..Self::default()
        }
    }

    pub fn positions(&self) -> Vec<Point> {
        self.sites.iter().map(|site| site.position).collect()
    }

    pub fn read(path: &Path, dim: usize) -> Result<Self, FileError> {
        let table = Table::read(path, &AXES[..2])?;
        let in_header = |problem: &str| FileError::at_line(path, table.header.line, problem);
        let axes: Vec<Option<usize>> =
            AXES.iter().map(|axis| table.column(&[axis])).collect::<Result<_, _>>()?;
        if dim == 3 && axes[2].is_none() {
            return Err(in_header("the mesh is three-dimensional, so the table needs a column `z`"));
        }
        let experiment = table.column(&["experiment"])?;
        let mut columns = Vec::new();
        for quantity in Quantity::ALL {
            let sigma_names: Vec<String> =
                quantity.names().iter().map(|name| format!("sigma_{name}")).collect();
            match (table.column(quantity.names())?, table.column(&sigma_names)?) {
                (Some(value), sigma) => columns.push((quantity, value, sigma)),
                (None, Some(_)) => {
                    return Err(in_header(&format!(
                        "there is a column `{}` but none `{}`; add it",
                        sigma_names[0],
                        quantity.column()
                    )));
                }
                (None, None) => {}
            }
        }
        let used: Vec<usize> = columns
            .iter()
            .flat_map(|c| [Some(c.1), c.2])
            .chain(axes.clone())
            .chain([experiment])
            .flatten()
            .collect();
        let ignored = table
            .names()
            .enumerate()
            .filter(|(i, name)| !used.contains(i) && !name.is_empty())
            .map(|c| c.1.to_owned());
        let mut observations =
            Self { source: path.to_owned(), ignored: ignored.collect(), ..Self::default() };
        let mut plane = None;
        for row in &table.rows {
            let position = position(&table, row, &axes[..dim])?;
            if let Some(z) = axes[2].filter(|_| dim == 2).map(|z| table.number(row, z)).transpose()?.flatten()
                && *plane.get_or_insert(z) != z
            {
                return Err(FileError::at_line(
                    path,
                    row.line,
                    "z varies, but the mesh is two-dimensional; remove the column, or use a 3D mesh",
                ));
            }
            for &(quantity, value, sigma) in &columns {
                let Some(value) = table.number(row, value)? else { continue };
                let sigma = sigma.map(|sigma| table.number(row, sigma)).transpose()?.flatten();
                if sigma.is_some_and(|sigma| !(sigma > 0.0 && sigma.powi(-2).is_normal())) {
                    let problem = format!(
                        "`sigma_{}` must be positive; leave it empty to have the error learned",
                        quantity.column()
                    );
                    return Err(FileError::at_line(path, row.line, problem));
                }
                match (quantity, dim, value) {
                    (Quantity::Uz, 2, 0.0) => {}
                    (Quantity::Uz, 2, _) => {
                        return Err(FileError::at_line(
                            path,
                            row.line,
                            "there is a `uz`, but the mesh is two-dimensional; remove the column",
                        ));
                    }
                    _ => observations.measurements.push(Measurement {
                        site: observations.sites.len(),
                        quantity,
                        value,
                        sigma,
                    }),
                }
            }
            let experiment = experiment.map_or("", |column| table.text(row, column)).to_owned();
            observations.sites.push(Site { line: row.line, position, experiment });
        }
        table.check_separators().map(|()| observations)
    }

    /// The table, with a column for each quantity that is measured anywhere.
    pub fn to_csv(&self, dim: usize) -> String {
        let quantities: Vec<Quantity> =
            Quantity::all(dim).filter(|&q| self.measurements.iter().any(|m| m.quantity == q)).collect();
        let named = self.sites.iter().any(|site| !site.experiment.is_empty());
        let mut values = vec![[f64::NAN; Quantity::ALL.len()]; self.sites.len()];
        self.measurements.iter().for_each(|m| values[m.site][m.quantity as usize] = m.value);
        let names = AXES[..dim]
            .iter()
            .copied()
            .chain(quantities.iter().map(|q| q.column()))
            .chain(named.then_some("experiment"));
        let rows = self.sites.iter().zip(values).map(|(site, values)| {
            let numbers =
                site.position[..dim].iter().copied().chain(quantities.iter().map(|&q| values[q as usize]));
            numbers.map(table::as_number).chain(named.then(|| table::as_text(&site.experiment))).collect()
        });
        table::to_csv(std::iter::once(names.map(str::to_owned).collect()).chain(rows))
    }
}

fn position(table: &Table, row: &Row, axes: &[Option<usize>]) -> Result<Point, FileError> {
    let mut point = [0.0; 3];
    for (axis, column) in axes.iter().flatten().enumerate() {
        let missing = || {
            FileError::at_line(
                &table.path,
                row.line,
                format!("`{}` is empty; every row needs its position", AXES[axis]),
            )
        };
        point[axis] = table.number(row, *column)?.ok_or_else(missing)?;
    }
    Ok(point)
}
