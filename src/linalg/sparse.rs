//! Compressed sparse rows, and their products with batches.

use fearless_simd::Simd;

use super::simd::{Vector, load, unload, vectorized};
use super::{Batch, LANES, Lanes, Mat, parallel, runs};

/// A sparse matrix stored by rows, with 32-bit column indices.
pub type Csr = sprs::CsMatI<f64, u32, usize>;

const TASK_ROWS: usize = 512;
const TASK_ENTRIES: usize = 16_384;

/// The rows that one task of [`from_rows`] has built.
#[derive(Default)]
struct Rows {
    lengths: Vec<usize>,
    columns: Vec<u32>,
    values: Vec<f64>,
}

/// Appends a row's entries, as pairs of column and value.
type Entries<'a> = dyn Fn(usize, &mut Vec<(u32, f64)>) + Sync + 'a;

/// Builds a matrix in parallel. `entries` lists a row's entries in any order; repeated columns add up.
pub fn from_rows(shape: (usize, usize), entries: impl Fn(usize, &mut Vec<(u32, f64)>) + Sync) -> Csr {
    assemble(shape, &entries)
}

fn assemble(shape: (usize, usize), entries: &Entries) -> Csr {
    let tasks = parallel::ranges(shape.0, TASK_ROWS, |range| {
        let mut rows = Rows::default();
        let mut row = Vec::new();
        for index in range {
            row.clear();
            entries(index, &mut row);
            if !row.is_sorted_by_key(|entry| entry.0) {
                row.sort_by_key(|entry| entry.0);
            }
            let before = rows.columns.len();
            for repeats in row.chunk_by(|a, b| a.0 == b.0) {
                rows.columns.push(repeats[0].0);
                rows.values.push(repeats.iter().map(|entry| entry.1).sum::<f64>());
            }
            rows.lengths.push(rows.columns.len() - before);
        }
        rows
    });
    let count = tasks.iter().map(|task| task.columns.len()).sum();
    let mut starts = vec![0];
    let mut columns = Vec::with_capacity(count);
    let mut values = Vec::with_capacity(count);
    for task in tasks {
        for length in task.lengths {
            starts.push(starts[starts.len() - 1] + length);
        }
        columns.extend(task.columns);
        values.extend(task.values);
    }
    Csr::new(shape, starts, columns, values)
}

/// The columns and values of one row.
#[inline(always)]
pub fn row(matrix: &Csr, index: usize) -> (&[u32], &[f64]) {
    let range = matrix.indptr().outer_inds_sz(index);
    (&matrix.indices()[range.clone()], &matrix.data()[range])
}

/// The entries of one row.
pub fn entries(matrix: &Csr, index: usize) -> impl Iterator<Item = (u32, f64)> + Clone + '_ {
    let (columns, values) = row(matrix, index);
    columns.iter().copied().zip(values.iter().copied())
}

pub fn diagonal(matrix: &Csr) -> Vec<f64> {
    let entry = |i: usize| matrix.get(i, i).copied().unwrap_or(0.0);
    parallel::tabulate(matrix.rows(), entry)
}

pub fn transpose(matrix: &Csr) -> Csr {
    matrix.transpose_view().to_csr()
}

/// Aᵀ·diag(weights)·A.
pub fn weighted_gram(matrix: &Csr, weights: &[f64]) -> Csr {
    let scaled =
        from_rows(matrix.shape(), |i, row| row.extend(entries(matrix, i).map(|(j, a)| (j, a * weights[i]))));
    &transpose(matrix) * &scaled
}

/// Σ values·x\[columns\], with two accumulators to hide the latency of the additions.
#[inline(always)]
pub fn gather_dot<S: Simd, T: Copy + Into<f64>>(
    simd: S,
    columns: &[u32],
    values: &[T],
    x: &[Lanes],
) -> Lanes {
    let mut even = load(simd, &Lanes::ZERO);
    let mut odd = load(simd, &Lanes::ZERO);
    let (column_pairs, last_column) = columns.as_chunks::<2>();
    let (value_pairs, last_value) = values.as_chunks::<2>();
    for (j, a) in column_pairs.iter().zip(value_pairs) {
        even = load(simd, &x[j[0] as usize]).times_plus(a[0].into(), even);
        odd = load(simd, &x[j[1] as usize]).times_plus(a[1].into(), odd);
    }
    if let ([j], [a]) = (last_column, last_value) {
        even = load(simd, &x[*j as usize]).times_plus((*a).into(), even);
    }
    unload(even + odd)
}

/// Overwrites `rows` with the rows of A·x from `first` on.
fn multiply_rows(matrix: &Csr, x: &Batch, first: usize, rows: &mut [Lanes]) {
    let starts = matrix.proper_indptr();
    let columns = matrix.indices();
    let values = matrix.data();
    vectorized!(simd => for (out, ends) in rows.iter_mut().zip(starts[first..].windows(2)) {
        *out = gather_dot(simd, &columns[ends[0]..ends[1]], &values[ends[0]..ends[1]], &x.values);
    })
}

/// The batch whose row i is `finish(i, (A·x)ᵢ)`, in one pass over the matrix.
pub fn multiply_then(matrix: &Csr, x: &Batch, finish: impl Fn(usize, Lanes) -> Lanes + Sync) -> Batch {
    let mut product = Batch::zeros(matrix.rows(), x.width());
    parallel::chunks(&mut product.values, TASK_ROWS, |first, rows| {
        multiply_rows(matrix, x, first, rows);
        for (offset, row) in rows.iter_mut().enumerate() {
            *row = finish(first + offset, *row);
        }
    });
    product
}

pub fn multiply(matrix: &Csr, x: &Batch) -> Batch {
    multiply_then(matrix, x, |_, value| value)
}

/// sum += A·x for `N` columns, and the rows from `first` on.
fn add_rows<const N: usize>(matrix: &Csr, first: usize, x: [&[f64]; N], sum: &mut [&mut [f64]; N]) {
    let starts = matrix.proper_indptr();
    let height = sum[0].len();
    let x = x.map(|column| &column[..matrix.cols()]);
    for (row, ends) in starts[first..][..=height].windows(2).enumerate() {
        let mut products = [0.0; N];
        for (&index, entry) in matrix.indices()[ends[0]..ends[1]].iter().zip(&matrix.data()[ends[0]..ends[1]])
        {
            for column in 0..N {
                products[column] += entry * x[column][index as usize];
            }
        }
        sum.iter_mut().zip(products).for_each(|(sum, product)| sum[row] += product);
    }
}

/// sum += A·x, for any number of columns. Both may have further rows.
pub fn add_product(sum: &mut Mat, matrix: &Csr, x: &Mat) {
    let height = (TASK_ENTRIES * matrix.rows() / (matrix.rows() + matrix.nnz()).max(1)).max(1);
    parallel::each(sum.bands(runs(0..matrix.rows(), height).map(|rows| rows.len())), |task, mut band| {
        let (fours, rest) = band.as_chunks_mut::<LANES>();
        for (first, four) in (0..).step_by(LANES).zip(&mut *fours) {
            add_rows(matrix, task * height, std::array::from_fn(|lane| x.column(first + lane)), four);
        }
        for (column, one) in (LANES * fours.len()..).zip(rest) {
            add_rows(matrix, task * height, [x.column(column)], std::array::from_mut(one));
        }
    });
}

pub fn product(matrix: &Csr, x: &Mat) -> Mat {
    let mut product = Mat::zeros(matrix.rows(), x.ncols());
    add_product(&mut product, matrix, x);
    product
}

/// Lists of indices, stored end to end.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Lists {
    pub starts: Vec<usize>,
    #[serde(with = "crate::store::bulk")]
    pub items: Vec<u32>,
}

impl Lists {
    /// The columns of each row.
    pub fn of(matrix: &Csr) -> Self {
        Self { starts: matrix.proper_indptr().to_vec(), items: matrix.indices().to_vec() }
    }

    /// Builds `count` lists in parallel, each sorted and without repeats.
    pub fn from_fn(count: usize, fill: impl Fn(usize, &mut Vec<u32>) + Sync) -> Self {
        Self::build(count, &fill)
    }

    fn build(count: usize, fill: &(dyn Fn(usize, &mut Vec<u32>) + Sync)) -> Self {
        let tasks = parallel::ranges(count, TASK_ROWS, |range| {
            let mut ends = Vec::new();
            let mut items = Vec::new();
            let mut list = Vec::new();
            for index in range {
                list.clear();
                fill(index, &mut list);
                list.sort_unstable();
                list.dedup();
                items.extend_from_slice(&list);
                ends.push(items.len());
            }
            (ends, items)
        });
        let mut lists =
            Self { starts: vec![0], items: Vec::with_capacity(tasks.iter().map(|t| t.1.len()).sum()) };
        for (ends, items) in tasks {
            lists.starts.extend(ends.iter().map(|end| end + lists.items.len()));
            lists.items.extend(items);
        }
        lists
    }

    /// For each value below `count`, the positions in `keys` that hold it.
    pub fn positions(keys: &[u32], count: usize) -> Self {
        let mut starts = vec![0; count + 1];
        keys.iter().for_each(|&key| starts[key as usize + 1] += 1);
        (0..count).for_each(|i| starts[i + 1] += starts[i]);
        let mut next = starts.clone();
        let mut items = vec![0; keys.len()];
        for (position, &key) in keys.iter().enumerate() {
            items[next[key as usize]] = position as u32;
            next[key as usize] += 1;
        }
        Self { starts, items }
    }

    pub fn count(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline(always)]
    pub fn range(&self, index: usize) -> std::ops::Range<usize> {
        self.starts[index]..self.starts[index + 1]
    }

    #[inline(always)]
    pub fn list(&self, index: usize) -> &[u32] {
        &self.items[self.range(index)]
    }
}
