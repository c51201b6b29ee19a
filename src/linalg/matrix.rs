//! A dense matrix, stored by columns.

use std::ops::{Index, IndexMut};

#[derive(Clone, Debug)]
pub struct Mat {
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

impl Mat {
    pub fn zeros(rows: usize, columns: usize) -> Self {
        Self { values: vec![0.0; rows * columns], rows, columns }
    }

    pub fn from_fn(rows: usize, columns: usize, entry: impl Fn(usize, usize) -> f64) -> Self {
        let mut matrix = Self::zeros(rows, columns);
        for j in 0..columns {
            matrix.column_mut(j).iter_mut().enumerate().for_each(|(i, value)| *value = entry(i, j));
        }
        matrix
    }

    pub fn nrows(&self) -> usize {
        self.rows
    }

    pub fn ncols(&self) -> usize {
        self.columns
    }

    #[inline]
    pub fn column(&self, index: usize) -> &[f64] {
        &self.values[index * self.rows..][..self.rows]
    }

    #[inline]
    pub fn column_mut(&mut self, index: usize) -> &mut [f64] {
        &mut self.values[index * self.rows..][..self.rows]
    }

    /// Columns `first..first + count`.
    pub fn subcols(&self, first: usize, count: usize) -> View<'_> {
        View {
            values: &self.values[first * self.rows..][..count * self.rows],
            rows: self.rows,
            columns: count,
            is_transposed: false,
        }
    }

    pub fn view(&self) -> View<'_> {
        self.subcols(0, self.columns)
    }

    pub fn transpose(&self) -> View<'_> {
        self.view().transpose()
    }
}

impl View<'_> {
    pub fn transpose(self) -> Self {
        Self { is_transposed: !self.is_transposed, ..self }
    }

    pub fn shape(self) -> (usize, usize) {
        if self.is_transposed { (self.columns, self.rows) } else { (self.rows, self.columns) }
    }
}

#[cfg(test)]
impl View<'_> {
    pub fn to_owned(self) -> Mat {
        let (rows, columns) = self.shape();
        Mat::from_fn(rows, columns, |i, j| {
            if self.is_transposed { self.values[i * self.rows + j] } else { self.values[j * self.rows + i] }
        })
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
