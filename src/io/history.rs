//! `history.csv`: a row for each iteration, on disk as soon as it is known.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use super::FileError;
use super::directory::write_whole;
use super::table::{Table, as_number, to_csv};
use crate::inference::Record;
use crate::model::Solves;

pub const FILE: &str = "history.csv";

/// A record as files hold it, in the order of [`Record::COLUMNS`].
pub type Row = [f64; Record::COLUMNS.len()];

impl Record {
    pub const COLUMNS: [&str; 10] = [
        "iteration",
        "elbo",
        "mean_error",
        "predictive_residual",
        "noise_precision",
        "prior_precision",
        "dimension",
        "forward_solves",
        "adjoint_solves",
        "seconds",
    ];

    pub fn to_row(self) -> Row {
        [
            self.iteration as f64,
            self.elbo,
            self.mean_error,
            self.predictive_residual,
            self.noise_precision,
            self.prior_precision,
            self.dimension as f64,
            self.solves.forward as f64,
            self.solves.adjoint as f64,
            self.seconds,
        ]
    }

    pub fn from_row(row: Row) -> Self {
        let [
            iteration,
            elbo,
            mean_error,
            predictive_residual,
            noise_precision,
            prior_precision,
            dimension,
            forward,
            adjoint,
            seconds,
        ] = row;
        Self {
            iteration: iteration as usize,
            elbo,
            mean_error,
            predictive_residual,
            noise_precision,
            prior_precision,
            dimension: dimension as usize,
            solves: Solves { forward: forward as usize, adjoint: adjoint as usize },
            seconds,
        }
    }
}

pub struct HistoryFile {
    path: PathBuf,
    file: File,
}

fn row(record: &Record) -> Vec<String> {
    record.to_row().map(as_number).to_vec()
}

impl HistoryFile {
    /// Starts the file anew, with the records of a checkpoint if there are any.
    pub fn create(path: &Path, earlier: &[Record]) -> Result<Self, FileError> {
        write_whole(
            path,
            to_csv(
                std::iter::once(Record::COLUMNS.map(str::to_owned).to_vec()).chain(earlier.iter().map(row)),
            ),
        )?;
        Ok(Self {
            path: path.to_owned(),
            file: File::options().append(true).open(path).map_err(FileError::writing(path))?,
        })
    }

    pub fn append(&mut self, record: &Record) -> Result<(), FileError> {
        self.file.write_all(to_csv([row(record)]).as_bytes()).map_err(FileError::writing(&self.path))
    }
}

pub fn read(path: &Path) -> Result<Vec<Record>, FileError> {
    let table = Table::read(path, &[&Record::COLUMNS[..1], &Record::COLUMNS[1..2]])?;
    let mut records = vec![[f64::NAN; Record::COLUMNS.len()]; table.rows.len()];
    for (index, name) in Record::COLUMNS.iter().enumerate() {
        let Some(column) = table.column(&[name])? else { continue };
        for (record, row) in records.iter_mut().zip(&table.rows) {
            record[index] = table.number(row, column)?.unwrap_or(f64::NAN);
        }
    }
    Ok(records.into_iter().map(Record::from_row).collect())
}
