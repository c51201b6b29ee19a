//! Delimited text tables as people have them, and as spreadsheets can safely open them.

use std::cell::Cell;
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::number::{self, Separator};
use super::{FileError, text};

const LIMIT_MIB: u64 = 1024;
/// How far down the header is looked for.
const TITLE_LINES: usize = 200;
/// A space stands for any run of white space.
const DELIMITERS: [u8; 5] = *b",;\t| ";

/// The cells of one line of the file.
pub struct Row {
    pub line: usize,
    cells: csv::StringRecord,
}

pub struct Table {
    pub path: PathBuf,
    pub header: Row,
    pub rows: Vec<Row>,
    delimiter: u8,
    /// The first line with a decimal point, with a decimal comma, and with a comma that could be either.
    separators: [Cell<Option<usize>>; 3],
}

/// A column's name without case, spacing, a comment mark or a unit in brackets.
pub fn normalise(name: &str) -> String {
    let name = name.to_lowercase().replace("(k)", "k");
    name.split(['(', '[']).next().unwrap_or_default().chars().filter(|c| c.is_alphanumeric()).collect()
}

/// The records of some text, each with its line counted from zero.
fn records(text: &str, delimiter: u8) -> Vec<(usize, csv::StringRecord)> {
    let unquote = |cell: &str| cell.trim().trim_matches('"').trim().to_owned();
    if delimiter == b' ' {
        let split = |line: &str| {
            let pieces = line.trim_start_matches(['#', ' ']).split('"').enumerate();
            let cells = pieces.flat_map(|(i, piece)| {
                if i % 2 == 1 { vec![piece] } else { piece.split_ascii_whitespace().collect() }
            });
            cells.filter(|cell| !cell.starts_with(['(', '['])).map(unquote).collect()
        };
        let lines = text.lines().enumerate();
        return lines
            .filter(|(index, line)| *index == 0 || !is_comment(line))
            .map(|(index, line)| (index, split(line)))
            .collect();
    }
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .from_reader(text.as_bytes());
    let numbered = |record: csv::StringRecord| {
        // The reader's position lies before the blank lines that it skips.
        let (line, byte) = record.position().map_or((1, 0), |position| (position.line(), position.byte()));
        let blank = text.as_bytes()[byte as usize..].iter().take_while(|&&byte| byte == b'\n').count();
        (line as usize - 1 + blank, record.iter().map(unquote).collect())
    };
    reader.records().map_while(Result::ok).map(numbered).collect()
}

/// `#N/A` and `#1` are cells, not comments.
fn is_comment(text: &str) -> bool {
    text.trim_start().strip_prefix('#').is_some_and(|rest| rest.is_empty() || rest.starts_with([' ', '#']))
}

impl Table {
    /// Reads the table whose header is the first line with all of the `required` columns.
    pub fn read(path: &Path, required: &[&str]) -> Result<Self, FileError> {
        let text = text::read(path, LIMIT_MIB)?;
        let is_header = |line: &str, delimiter: u8| {
            let names: Vec<String> =
                records(line, delimiter).iter().flat_map(|record| record.1.iter().map(normalise)).collect();
            required.iter().all(|name| names.contains(&normalise(name)))
        };
        // A title may mention the columns too, so a header must be followed by a line of as many cells.
        let mut candidates = Vec::new();
        let mut start = 0;
        for (index, line) in text.split_inclusive('\n').take(TITLE_LINES).enumerate() {
            candidates.extend(
                DELIMITERS
                    .into_iter()
                    .find(|&d| is_header(line, d))
                    .map(|delimiter| (index, start, delimiter)),
            );
            start += line.len();
        }
        let has_numbers_below = |&&(_, start, delimiter): &&(usize, usize, u8)| {
            let lines = text[start..]
                .lines()
                .enumerate()
                .filter(|(i, line)| *i == 0 || !(line.trim().is_empty() || is_comment(line)));
            let top = records(&lines.take(2).map(|line| line.1).collect::<Vec<_>>().join("\n"), delimiter);
            matches!(&top[..], [header, row] if header.1.len() == row.1.len() && row.1.iter().any(|cell| number::parse(cell).is_some()))
        };
        let Some(&(first, start, delimiter)) =
            candidates.iter().find(has_numbers_below).or(candidates.last())
        else {
            let problem = format!(
                "found no header line with the columns {}; add one above the numbers",
                required.join(", ")
            );
            return Err(FileError::in_file(path, problem));
        };
        let mut rows = records(&text[start..], delimiter)
            .into_iter()
            .map(|(line, cells)| Row { line: first + line + 1, cells });
        let header = rows.next().ok_or_else(|| FileError::in_file(path, "the table is empty"))?;
        let is_data = |row: &Row| {
            row.cells.iter().any(|cell| !cell.is_empty())
                && !is_comment(&row.cells[0])
                && row.cells != header.cells
        };
        let rows = rows.filter(is_data).collect();
        let table = Self { path: path.to_owned(), header, rows, delimiter, separators: Default::default() };
        table.check_shape().map(|()| table)
    }

    fn check_shape(&self) -> Result<(), FileError> {
        let named = self
            .header
            .cells
            .iter()
            .collect::<Vec<_>>()
            .iter()
            .rposition(|name| !name.is_empty())
            .map_or(0, |last| last + 1);
        for Row { line, cells } in &self.rows {
            let problem = if cells.iter().skip(self.header.cells.len()).any(|cell| !cell.is_empty()) {
                "more cells than the header; if the numbers have decimal commas, separate the cells with semicolons"
            } else if cells.len() < named {
                "fewer cells than the header; write NA for what was not measured, and start a comment line with `# `"
            } else if cells.iter().any(|cell| {
                cell.lines().skip(1).any(|rest| rest.matches(char::from(self.delimiter)).count() >= named - 1)
            }) {
                "a quoted cell that runs on over the following rows; close the quotation mark"
            } else {
                continue;
            };
            return Err(FileError::at_line(&self.path, *line, format!("this row has {problem}")));
        }
        if self.rows.is_empty() {
            Err(FileError::at_line(&self.path, self.header.line, "there are no rows below this header"))
        } else {
            Ok(())
        }
    }

    /// The columns' names, as written.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.header.cells.iter()
    }

    /// The column that has one of these names.
    pub fn column(&self, names: &[impl AsRef<str>]) -> Result<Option<usize>, FileError> {
        let names: Vec<String> = names.iter().map(|name| normalise(name.as_ref())).collect();
        let mut found = self.names().enumerate().filter(|(_, name)| names.contains(&normalise(name)));
        match (found.next(), found.next()) {
            (Some((_, a)), Some((_, b))) => Err(FileError::at_line(
                &self.path,
                self.header.line,
                format!("the columns `{a}` and `{b}` mean the same; remove or rename one"),
            )),
            (first, _) => Ok(first.map(|first| first.0)),
        }
    }

    /// A cell's text, without the apostrophe that [`as_text`] may have put before it.
    pub fn text<'a>(&self, row: &'a Row, column: usize) -> &'a str {
        let cell = &row.cells[column];
        cell.strip_prefix('\'').filter(|rest| rest.starts_with(FORMULA_STARTS)).unwrap_or(cell)
    }

    /// A cell's number, or `None` if it is empty or NA. Call [`Table::check_separators`] after the last.
    pub fn number(&self, row: &Row, column: usize) -> Result<Option<f64>, FileError> {
        let cell = self.text(row, column);
        if number::is_missing(cell) {
            return Ok(None);
        }
        let Some((value, separator)) = number::parse(cell).filter(|parsed| parsed.0.is_finite()) else {
            let problem = format!(
                "`{cell}` in column `{}` is not a finite number; correct it, or write NA if it was not measured",
                &self.header.cells[column]
            );
            return Err(FileError::at_line(&self.path, row.line, problem));
        };
        let kinds = [Separator::Point, Separator::Comma, Separator::CommaOrThousands];
        if let Some((first, _)) = self.separators.iter().zip(kinds).find(|entry| entry.1 == separator) {
            first.set(first.get().or(Some(row.line)));
        }
        Ok(Some(value))
    }

    /// Refuses the numbers read so far if their commas could mean two things.
    pub fn check_separators(&self) -> Result<(), FileError> {
        let remedy = "save the table without thousands separators, and with one kind of decimal separator";
        match self.separators.each_ref().map(Cell::get) {
            [Some(point), Some(line), _] | [Some(point), _, Some(line)] => Err(FileError::at_line(
                &self.path,
                line,
                format!("a number here has a comma, and one in line {point} a decimal point; {remedy}"),
            )),
            [_, None, Some(line)] if self.delimiter != b';' => Err(FileError::at_line(
                &self.path,
                line,
                format!("a comma here could be a decimal or a thousands separator; {remedy}"),
            )),
            _ => Ok(()),
        }
    }
}

const FORMULA_STARTS: [char; 6] = ['=', '+', '-', '@', '\t', '\r'];

/// A user's text as a cell that no spreadsheet runs as a formula.
pub fn as_text(text: &str) -> String {
    if text.starts_with(FORMULA_STARTS) { format!("'{text}") } else { text.to_owned() }
}

/// A number with all its digits, or an empty cell for NaN.
pub fn as_number(value: f64) -> String {
    match value.abs() {
        size if size.is_nan() => String::new(),
        size if size == 0.0 || (1e-4..1e15).contains(&size) => value.to_string(),
        _ => format!("{value:e}"),
    }
}

/// Rows of cells as CSV.
pub fn to_csv(rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut writer = csv::WriterBuilder::new().flexible(true).from_writer(Vec::new());
    // Writing to memory cannot fail.
    rows.into_iter().for_each(|row| _ = writer.write_record(row));
    String::from_utf8_lossy(&writer.into_inner().unwrap_or_default()).into_owned()
}

/// Objects with the same keys as CSV, with a header.
pub fn records_to_csv(records: &[serde_json::Map<String, Value>]) -> String {
    let cell =
        |value: &Value| value.as_str().map_or_else(|| as_number(value.as_f64().unwrap_or(f64::NAN)), as_text);
    let header = records.first().map(|record| record.keys().cloned().collect());
    to_csv(header.into_iter().chain(records.iter().map(|record| record.values().map(cell).collect())))
}
