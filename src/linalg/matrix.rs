//! A dense matrix, stored by columns: the form in which any number of fields, predictions or gradients travel.

use std::ops::{Index, IndexMut, Range};

use serde::{Deserialize, Serialize};

use super::parallel;

/// A solve with this many columns takes half the time a column of one with four, and more gain little.
pub const WIDE: usize = 16;
/// The entries in one task of a loop.
const TASK_ENTRIES: usize = 8 * parallel::TASK_ROWS;
/// A sum is taken in this many parts, which fill the registers.
const PARTIAL_SUMS: usize = 8;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Mat {
    #[serde(with = "crate::store::bulk")]
    pub(super) values: Vec<f64>,
    rows: usize,
    columns: usize,
}

/// Some adjacent columns of a matrix, or their transpose.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub(super) values: &'a [f64],
    /// As stored.
    pub(super) rows: usize,
    pub(super) columns: usize,
    pub(super) is_transposed: bool,
}

/// The runs of at most `size` indices that make up a range.
pub fn runs(all: Range<usize>, size: usize) -> impl Iterator<Item = Range<usize>> {
    all.clone().step_by(size).map(move |first| first..all.end.min(first + size))
}

/// [`super::dot`] in parts, which is faster on long vectors.
pub fn inner_product(a: &[f64], b: &[f64]) -> f64 {
    let (whole, rest) = a.as_chunks::<PARTIAL_SUMS>();
    let mut sums = [0.0; PARTIAL_SUMS];
    for (a, b) in whole.iter().zip(b.as_chunks::<PARTIAL_SUMS>().0) {
        for part in 0..PARTIAL_SUMS {
            sums[part] += a[part] * b[part];
        }
    }
    sums.iter().sum::<f64>() + super::dot(rest, &b[a.len() - rest.len()..])
}

impl Mat {
    /// From its columns, end to end.
    pub fn new(rows: usize, columns: usize, values: Vec<f64>) -> Self {
        assert_eq!(values.len(), rows * columns);
        Self { values, rows, columns }
    }

    pub fn zeros(rows: usize, columns: usize) -> Self {
        Self::new(rows, columns, parallel::zeros(rows * columns))
    }

    /// Without columns, and with memory for some.
    pub fn with_room(rows: usize, columns: usize) -> Self {
        Self::new(rows, 0, Vec::with_capacity(rows * columns))
    }

    pub fn from_fn(rows: usize, columns: usize, entry: impl Fn(usize, usize) -> f64) -> Self {
        let mut values = Vec::with_capacity(rows * columns);
        (0..columns).for_each(|j| values.extend((0..rows).map(|i| entry(i, j))));
        Self::new(rows, columns, values)
    }

    /// A matrix of one column.
    pub fn of(column: impl Into<Vec<f64>>) -> Self {
        let values = column.into();
        Self::new(values.len(), 1, values)
    }

    pub fn from_columns(rows: usize, columns: impl IntoIterator<Item = impl AsRef<[f64]>>) -> Self {
        let columns = columns.into_iter();
        let mut matrix = Self::with_room(rows, columns.size_hint().0);
        columns.for_each(|column| matrix.append(View::of(column.as_ref())));
        matrix
    }

    /// The columns of some matrices in turn.
    pub fn joined(rows: usize, parts: Vec<Self>) -> Self {
        let mut matrix = Self::with_room(rows, parts.iter().map(Self::ncols).sum());
        parts.into_iter().for_each(|part| matrix.append(part.view()));
        matrix
    }

    /// A unit vector for each of some indices.
    pub fn picks(rows: usize, indices: &[usize]) -> Self {
        let mut units = Self::zeros(rows, indices.len());
        indices.iter().enumerate().for_each(|(column, &row)| units[(row, column)] = 1.0);
        units
    }

    pub fn identity(size: usize) -> Self {
        Self::picks(size, &Vec::from_iter(0..size))
    }

    /// Adds columns on the right.
    pub fn append(&mut self, more: View) {
        assert!(more.rows == self.rows && !more.is_transposed);
        self.values.extend_from_slice(more.values);
        self.columns += more.columns;
    }

    pub fn nrows(&self) -> usize {
        self.rows
    }

    pub fn ncols(&self) -> usize {
        self.columns
    }

    /// The columns, end to end.
    pub fn values(&self) -> &[f64] {
        &self.values
    }

    pub fn into_values(self) -> Vec<f64> {
        self.values
    }

    #[inline]
    pub fn column(&self, index: usize) -> &[f64] {
        &self.values[index * self.rows..][..self.rows]
    }

    #[inline]
    pub fn column_mut(&mut self, index: usize) -> &mut [f64] {
        &mut self.values[index * self.rows..][..self.rows]
    }

    pub fn columns(&self) -> impl Iterator<Item = &[f64]> {
        (0..self.columns).map(|index| self.column(index))
    }

    pub fn columns_mut(&mut self) -> impl Iterator<Item = &mut [f64]> {
        self.values.chunks_mut(self.rows.max(1))
    }

    pub fn diagonal(&self) -> impl Iterator<Item = f64> {
        (0..self.rows.min(self.columns)).map(|index| self[(index, index)])
    }

    pub fn subcols(&self, columns: Range<usize>) -> View<'_> {
        let values = &self.values[columns.start * self.rows..columns.end * self.rows];
        View { values, rows: self.rows, columns: columns.len(), is_transposed: false }
    }

    pub fn subrows(&self, rows: Range<usize>) -> Self {
        Self::from_columns(rows.len(), self.columns().map(|column| &column[rows.clone()]))
    }

    /// Overwrites the rows from `first` on.
    pub fn set_rows(&mut self, first: usize, rows: &Self) {
        for (index, column) in rows.columns().enumerate() {
            self.column_mut(index)[first..][..rows.rows].copy_from_slice(column);
        }
    }

    pub fn select_columns(&self, columns: &[usize]) -> Self {
        Self::from_columns(self.rows, columns.iter().map(|&index| self.column(index)))
    }

    /// Overwrites some columns with those of another matrix.
    pub fn set_columns(&mut self, columns: &[usize], other: &Self) {
        columns
            .iter()
            .zip(other.columns())
            .for_each(|(&index, column)| self.column_mut(index).copy_from_slice(column));
    }

    pub fn select_rows(&self, rows: &[usize]) -> Self {
        Self::from_fn(rows.len(), self.columns, |i, j| self[(rows[i], j)])
    }

    /// The transpose of [`Mat::select_rows`], on a matrix of `all` rows.
    pub fn spread_rows(&self, rows: &[usize], all: usize) -> Self {
        let mut spread = Self::zeros(all, self.columns);
        for (index, column) in self.columns().enumerate() {
            rows.iter().zip(column).for_each(|(&row, &value)| spread[(row, index)] = value);
        }
        spread
    }

    pub fn view(&self) -> View<'_> {
        self.subcols(0..self.columns)
    }

    pub fn transpose(&self) -> View<'_> {
        self.view().transpose()
    }

    pub fn symmetric_part(&self) -> Self {
        Self::from_fn(self.rows, self.rows, |i, j| self[(i, j)].midpoint(self[(j, i)]))
    }

    /// Cuts it into bands of some numbers of rows, from the top. Each has its part of every column.
    pub fn bands(&mut self, heights: impl Iterator<Item = usize>) -> Vec<Vec<&mut [f64]>> {
        let count = self.columns;
        let mut columns = Vec::from_iter(self.columns_mut());
        columns.resize_with(count, Default::default);
        let band = |height: usize| {
            Vec::from_iter(columns.iter_mut().filter_map(|rest| rest.split_off_mut(..height.min(rest.len()))))
        };
        heights.map(band).collect()
    }

    /// Hands over each task's part of each column, with that column's index and the part's first row.
    pub fn for_parts(&mut self, work: &(dyn Fn(usize, usize, &mut [f64]) + Sync)) {
        let rows = self.rows;
        parallel::pass(&mut self.values, |mut start, mut rest| {
            while !rest.is_empty() {
                let (part, later) = rest.split_at_mut(rest.len().min(rows - start % rows));
                work(start / rows, start % rows, part);
                start += part.len();
                rest = later;
            }
        });
    }

    /// Replaces each entry by a function of its row, its column and its value.
    pub fn map(mut self, entry: impl Fn(usize, usize, f64) -> f64 + Sync) -> Self {
        self.for_parts(&|column, first, part| {
            (first..).zip(part).for_each(|(row, value)| *value = entry(row, column, *value));
        });
        self
    }

    /// Replaces each entry by a function of its row, its value and another matrix's there.
    pub fn zip_map(mut self, other: &Self, entry: impl Fn(usize, f64, f64) -> f64 + Sync) -> Self {
        self.for_parts(&|column, first, part| {
            let pairs = part.iter_mut().zip(&other.column(column)[first..]);
            (first..).zip(pairs).for_each(|(row, (value, &other))| *value = entry(row, *value, other));
        });
        self
    }

    pub fn scaled(self, factor: f64) -> Self {
        self.map(move |_, _, value| value * factor)
    }

    pub fn scaled_rows(mut self, factors: &[f64]) -> Self {
        self.for_parts(&|_, first, part| {
            let factors = &factors[first..][..part.len()];
            part.iter_mut().zip(factors).for_each(|(value, factor)| *value *= factor)
        });
        self
    }

    pub fn scaled_columns(mut self, factors: &[f64]) -> Self {
        self.for_parts(&|column, _, part| {
            let factor = factors[column];
            part.iter_mut().for_each(|value| *value *= factor)
        });
        self
    }

    /// Adds a multiple of one vector to every column.
    pub fn shifted(self, factor: f64, vector: &[f64]) -> Self {
        self.map(|row, _, value| value + factor * vector[row])
    }

    /// Adds to each column its own multiple of another matrix's.
    pub fn add_scaled_columns(&mut self, factors: &[f64], other: &Self) {
        self.for_parts(&|column, first, part| {
            let factor = factors[column];
            part.iter_mut()
                .zip(&other.column(column)[first..])
                .for_each(|(value, other)| *value += factor * other);
        });
    }

    pub fn add_scaled(&mut self, factor: f64, other: &Self) {
        self.add_scaled_columns(&vec![factor; self.columns], other);
    }

    pub fn plus(mut self, factor: f64, other: &Self) -> Self {
        self.add_scaled(factor, other);
        self
    }

    /// The inner product of each column with another matrix's.
    pub fn dots(&self, other: &Self) -> Vec<f64> {
        self.sums_of_parts(self.rows, &|column, rows| {
            inner_product(&self.column(column)[rows.clone()], &other.column(column)[rows])
        })
    }

    /// The inner product of each column with one vector.
    pub fn weighted_sums(&self, weights: &[f64]) -> Vec<f64> {
        self.sums_of_parts(weights.len(), &|column, rows| {
            inner_product(&weights[rows.clone()], &self.column(column)[rows])
        })
    }

    /// For each column, the sum of a function over runs of its first rows. A long column is shared among several tasks.
    fn sums_of_parts(&self, rows: usize, of_part: &(dyn Fn(usize, Range<usize>) -> f64 + Sync)) -> Vec<f64> {
        let parts = rows.div_ceil(TASK_ENTRIES).max(1);
        let height = rows.div_ceil(parts);
        let of_index = |index: usize| {
            let first = index % parts * height;
            of_part(index / parts, first..rows.min(first + height))
        };
        let in_a_task = (TASK_ENTRIES / height.max(1)).max(1);
        let sums =
            parallel::ranges(self.columns * parts, in_a_task, |some| Vec::from_iter(some.map(of_index)));
        sums.concat().chunks(parts).map(|parts| parts.iter().sum()).collect()
    }

    /// Adds each row's sum of squares to its own total.
    pub fn add_squares_to(&self, totals: &mut [f64]) {
        for column in self.columns() {
            totals.iter_mut().zip(column).for_each(|(total, value)| *total += value * value);
        }
    }

    /// The sum of the columns.
    pub fn row_sums(&self) -> Vec<f64> {
        parallel::tabulate(self.rows, |row| (0..self.columns).map(|column| self[(row, column)]).sum())
    }
}

impl<'a> View<'a> {
    /// One column.
    pub fn of(values: &'a [f64]) -> Self {
        Self { values, rows: values.len(), columns: 1, is_transposed: false }
    }

    pub fn transpose(self) -> Self {
        Self { is_transposed: !self.is_transposed, ..self }
    }

    pub fn shape(self) -> (usize, usize) {
        if self.is_transposed { (self.columns, self.rows) } else { (self.rows, self.columns) }
    }

    pub fn to_owned(self) -> Mat {
        match self.is_transposed {
            true => Mat::from_fn(self.columns, self.rows, |i, j| self.values[i * self.rows + j]),
            false => Mat::new(self.rows, self.columns, self.values.to_vec()),
        }
    }
}

impl Index<(usize, usize)> for Mat {
    type Output = f64;

    #[inline]
    fn index(&self, (row, column): (usize, usize)) -> &f64 {
        &self.column(column)[row]
    }
}

impl IndexMut<(usize, usize)> for Mat {
    #[inline]
    fn index_mut(&mut self, (row, column): (usize, usize)) -> &mut f64 {
        &mut self.column_mut(column)[row]
    }
}
