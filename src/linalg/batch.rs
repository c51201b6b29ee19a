//! A few vectors of equal length, interleaved so that they fill the lanes of a SIMD register.

use super::lanes::{LANES, Lanes};
use super::matrix::{Mat, runs};
use super::parallel::{self, TASK_ROWS};

/// One to [`Batch::MAX_WIDTH`] vectors of equal length: the unit in which a model gets fields, and returns
/// predictions and gradients. Larger sets of vectors are split into several batches.
#[derive(Clone, Debug, PartialEq)]
pub struct Batch {
    /// The lanes beyond `width` hold finite values without meaning.
    pub(crate) values: Vec<Lanes>,
    width: usize,
}

impl Batch {
    /// The most vectors that a batch holds.
    pub const MAX_WIDTH: usize = LANES;

    /// A batch of the given vectors.
    ///
    /// # Panics
    /// If there are none or more than [`Batch::MAX_WIDTH`], or their lengths differ.
    pub fn from_columns<C: AsRef<[f64]>>(columns: &[C]) -> Self {
        let columns: Vec<&[f64]> = columns.iter().map(AsRef::as_ref).collect();
        assert!((1..=LANES).contains(&columns.len()), "a batch holds 1 to {LANES} vectors");
        assert!(columns.iter().all(|c| c.len() == columns[0].len()), "a batch's vectors have equal lengths");
        match columns[..] {
            [a] => Self::from_rows(a.len(), 1, |row| Lanes([a[row], 0.0, 0.0, 0.0])),
            [a, b, c, d] => Self::from_rows(a.len(), LANES, |row| Lanes([a[row], b[row], c[row], d[row]])),
            _ => Self::from_rows(columns[0].len(), columns.len(), |row| {
                Lanes::from_fn(|lane| columns.get(lane).map_or(0.0, |column| column[row]))
            }),
        }
    }

    /// The length of each vector.
    pub fn rows(&self) -> usize {
        self.values.len()
    }

    /// The number of vectors.
    pub fn width(&self) -> usize {
        self.width
    }

    /// A copy of one vector.
    ///
    /// # Panics
    /// If `index` is not below [`Batch::width`].
    pub fn column(&self, index: usize) -> Vec<f64> {
        assert!(index < self.width, "column {index} of a batch of {}", self.width);
        parallel::tabulate(self.rows(), |row| self.values[row][index])
    }

    /// Copies of all vectors, in order.
    pub fn columns(&self) -> impl Iterator<Item = Vec<f64>> + '_ {
        (0..self.width).map(|index| self.column(index))
    }

    pub(crate) fn new(values: Vec<Lanes>, width: usize) -> Self {
        Self { values, width }
    }

    pub(crate) fn zeros(rows: usize, width: usize) -> Self {
        Self { values: parallel::zeros(rows), width }
    }

    pub(crate) fn from_rows(rows: usize, width: usize, row: impl Fn(usize) -> Lanes + Sync) -> Self {
        Self { values: parallel::tabulate(rows, row), width }
    }

    /// A batch of the same shape, made row by row from this one.
    pub(crate) fn map(&self, f: impl Fn(usize, Lanes) -> Lanes + Sync) -> Self {
        Self::from_rows(self.rows(), self.width, |row| f(row, self.values[row]))
    }

    /// Replaces each row by a function of its index and value.
    pub(crate) fn update(&mut self, f: impl Fn(usize, Lanes) -> Lanes + Sync) {
        parallel::update(&mut self.values, |index, row| *row = f(index, *row));
    }

    /// The sum over the rows of a function of index and value.
    pub(crate) fn sum(&self, f: impl Fn(usize, Lanes) -> Lanes + Sync) -> Lanes {
        let partial = |rows: std::ops::Range<usize>| -> Lanes {
            rows.clone().zip(&self.values[rows]).map(|(index, row)| f(index, *row)).sum()
        };
        parallel::ranges(self.rows(), TASK_ROWS, partial).into_iter().sum()
    }

    pub(crate) fn dot(&self, other: &Self) -> Lanes {
        self.sum(|row, value| value * other.values[row])
    }

    pub(crate) fn add_scaled(&mut self, factor: Lanes, other: &Self) {
        self.update(|row, value| value + factor * other.values[row]);
    }

    /// The same vector in each of `width` lanes.
    pub(crate) fn repeat(vector: &[f64], width: usize) -> Self {
        Self::from_rows(vector.len(), width, |row| Lanes::splat(vector[row]))
    }

    /// A full batch, with the first vector in the lanes that hold none here.
    pub(crate) fn filled(&self) -> Self {
        Self::from_rows(self.rows(), LANES, |row| {
            Lanes::from_fn(|lane| self.values[row][if lane < self.width { lane } else { 0 }])
        })
    }

    /// One in the lanes that hold a vector, zero in the others.
    pub(crate) fn mask(&self) -> Lanes {
        Lanes::from_fn(|lane| f64::from(lane < self.width))
    }
}

/// The passage between a matrix and the lanes of the kernels.
impl Mat {
    fn batch(&self, columns: std::ops::Range<usize>) -> Batch {
        Batch::from_columns(&columns.map(|index| self.column(index)).collect::<Vec<_>>())
    }

    /// The columns as batches, of which all but the last are full.
    pub fn batches(&self) -> impl Iterator<Item = Batch> {
        runs(0..self.ncols(), LANES).map(|columns| self.batch(columns))
    }

    /// The images of the columns under a kernel, which gives `rows` values for each. Batches go side by side.
    pub fn try_map_batches<E: Send>(
        &self,
        rows: usize,
        kernel: &(dyn Fn(Batch) -> Result<Batch, E> + Sync),
    ) -> Result<Self, E> {
        let all: Vec<_> = runs(0..self.ncols(), LANES).collect();
        let images = parallel::tasks(all.len(), |task| kernel(self.batch(all[task].clone())));
        Ok(Self::from_batches(rows, &images.into_iter().collect::<Result<Vec<_>, E>>()?))
    }

    /// The same for a kernel that cannot fail.
    pub fn map_batches(&self, rows: usize, kernel: &(dyn Fn(Batch) -> Batch + Sync)) -> Self {
        let Ok(images) = self.try_map_batches::<std::convert::Infallible>(rows, &|batch| Ok(kernel(batch)));
        images
    }

    /// The same for a kernel that takes one batch after the other.
    pub fn map_in_turn<E>(
        &self,
        rows: usize,
        mut kernel: impl FnMut(&Batch) -> Result<Batch, E>,
    ) -> Result<Self, E> {
        let images: Result<Vec<Batch>, E> = self.batches().map(|batch| kernel(&batch)).collect();
        Ok(Self::from_batches(rows, &images?))
    }

    /// The inverse of [`Mat::batches`].
    pub fn from_batches(rows: usize, batches: &[Batch]) -> Self {
        let mut matrix = Self::zeros(rows, batches.iter().map(Batch::width).sum());
        for (batch, values) in batches.iter().zip(matrix.values.chunks_mut(LANES * rows.max(1))) {
            // A task takes some rows of all the columns, so that the batch is read from memory once.
            let mut columns: Vec<_> =
                values.chunks_mut(rows).map(|column| column.chunks_mut(TASK_ROWS)).collect();
            let tasks = batch
                .values
                .chunks(TASK_ROWS)
                .map(|own| (own, Vec::from_iter(columns.iter_mut().flat_map(Iterator::next))));
            parallel::each(tasks, |_, (own, parts)| {
                for (lane, part) in parts.into_iter().enumerate() {
                    part.iter_mut().zip(own).for_each(|(value, row)| *value = row[lane]);
                }
            });
        }
        matrix
    }
}

impl From<&Batch> for Mat {
    fn from(batch: &Batch) -> Self {
        Self::from_batches(batch.rows(), std::slice::from_ref(batch))
    }
}
