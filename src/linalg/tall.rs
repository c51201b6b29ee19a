//! Products of tall matrices with few columns, which stream through memory once and are too thin for a general kernel's blocks.

use std::ops::Range;

use fearless_simd::f64x4;
use fearless_simd::prelude::*;

use super::LANES;
use super::matrix::{Mat, View, WIDE, runs};
use super::parallel;
use super::simd::{Vector, unroll, vectorized};

/// A tall matrix has at least this many rows.
const LEAST_ROWS: usize = 256;
/// The rows that are worked on at a time. A few columns of them stay in the cache.
const BLOCK_ROWS: usize = 1_024;
const TASK_ROWS: usize = 8 * BLOCK_ROWS;
/// The columns of each factor that are held in registers.
const LEFT: usize = 3;
const RIGHT: usize = 4;

/// What a tall matrix is stored as.
trait Entry: Copy + Into<f64> + Sync {}
impl Entry for f32 {}
impl Entry for f64 {}

/// Columns of one height, end to end.
#[derive(Clone, Copy)]
struct Columns<'a, T> {
    values: &'a [T],
    rows: usize,
    count: usize,
}

impl<'a> From<View<'a>> for Columns<'a, f64> {
    fn from(View { values, rows, columns, .. }: View<'a>) -> Self {
        Self { values, rows, count: columns }
    }
}

impl<'a, T> Columns<'a, T> {
    fn parts<const N: usize>(self, first: usize, rows: &Range<usize>) -> [&'a [T]; N] {
        std::array::from_fn(|column| &self.values[(first + column) * self.rows..][rows.clone()])
    }
}

#[inline(always)]
fn widened<S: Simd, T: Entry>(simd: S, [a, b, c, d]: [T; LANES]) -> f64x4<S> {
    f64x4::simd_from(simd, [a.into(), b.into(), c.into(), d.into()])
}

/// Cuts some columns into runs of a full width, and then single ones.
fn tiles(count: usize, width: usize) -> impl Iterator<Item = (usize, bool)> {
    let full = count / width * width;
    (0..full).step_by(width).map(|first| (first, true)).chain((full..count).map(|first| (first, false)))
}

/// Calls a function for each tile of two factors' columns, with the tile's widths as its constants.
macro_rules! for_tiles {
    ($left:ident < $lefts:expr, $right:ident < $rights:expr => $function:ident $arguments:tt) => {
        for ($right, is_right_full) in tiles($rights, RIGHT) {
            for ($left, is_left_full) in tiles($lefts, LEFT) {
                match (is_left_full, is_right_full) {
                    (true, true) => $function::<_, LEFT, RIGHT> $arguments,
                    (true, false) => $function::<_, LEFT, 1> $arguments,
                    (false, true) => $function::<_, 1, RIGHT> $arguments,
                    (false, false) => $function::<_, 1, 1> $arguments,
                }
            }
        }
    };
}

type Fours<T = f64> = [[T; LANES]];

/// Each in as many parts as there are lanes.
#[inline(always)]
fn inner_products<S: Simd, T: Entry, const L: usize, const R: usize>(
    simd: S,
    a: [&Fours<T>; L],
    b: [&Fours; R],
) -> [[[f64; LANES]; R]; L] {
    let count = a[0].len();
    let mut sums = [[f64x4::splat(simd, 0.0); R]; L];
    unroll!(f64x4<S>, i < L, 3 => { assert!(a[i].len() == count) });
    unroll!(f64x4<S>, j < R, 4 => { assert!(b[j].len() == count) });
    for four in 0..count {
        let mut own = [f64x4::splat(simd, 0.0); L];
        unroll!(f64x4<S>, i < L, 3 => { own[i] = widened(simd, a[i][four]) });
        unroll!(f64x4<S>, j < R, 4 => {
            let other = f64x4::simd_from(simd, b[j][four]);
            unroll!(f64x4<S>, i < L, 3 => { sums[i][j] = own[i].fma(other, sums[i][j]) });
        });
    }
    let mut found = [[[0.0; LANES]; R]; L];
    unroll!(f64x4<S>, j < R, 4 => { unroll!(f64x4<S>, i < L, 3 => { found[i][j] = sums[i][j].into() }) });
    found
}

#[inline(always)]
fn combine<S: Simd, T: Entry, const L: usize, const R: usize>(
    simd: S,
    a: [&Fours<T>; L],
    weights: [[f64; L]; R],
    sums: [&mut Fours; R],
) {
    let count = a[0].len();
    unroll!(f64x4<S>, i < L, 3 => { assert!(a[i].len() == count) });
    unroll!(f64x4<S>, j < R, 4 => { assert!(sums[j].len() == count) });
    for four in 0..count {
        let mut own = [f64x4::splat(simd, 0.0); L];
        unroll!(f64x4<S>, i < L, 3 => { own[i] = widened(simd, a[i][four]) });
        unroll!(f64x4<S>, j < R, 4 => {
            let mut sum = f64x4::simd_from(simd, sums[j][four]);
            unroll!(f64x4<S>, i < L, 3 => { sum = own[i].times_plus(weights[j][i], sum) });
            sums[j][four] = sum.into();
        });
    }
}

fn add_inner_tile<T: Entry, const L: usize, const R: usize>(
    (a, left): (Columns<T>, usize),
    (b, right): (Columns<f64>, usize),
    rows: &Range<usize>,
    sums: &mut Mat,
) {
    let fours = rows.len() / LANES;
    let a = a.parts::<L>(left, rows);
    let b = b.parts::<R>(right, rows);
    let whole_a = a.map(|column| &column.as_chunks::<LANES>().0[..fours]);
    let whole_b = b.map(|column| &column.as_chunks::<LANES>().0[..fours]);
    let found = vectorized!(simd => inner_products(simd, whole_a, whole_b));
    for (i, j) in (0..L).flat_map(|i| (0..R).map(move |j| (i, j))) {
        let rest: f64 = (fours * LANES..rows.len()).map(|row| a[i][row].into() * b[j][row]).sum();
        sums[(left + i, right + j)] += found[i][j].iter().sum::<f64>() + rest;
    }
}

/// Adds to some columns of a band, which hold these rows.
fn add_combined_tile<T: Entry, const L: usize, const R: usize>(
    (a, left): (Columns<T>, usize),
    (b, right): (&Mat, usize),
    rows: &Range<usize>,
    band: &mut [&mut [f64]],
) {
    let fours = rows.len() / LANES;
    let a = a.parts::<L>(left, rows);
    let weights: [[f64; L]; R] = std::array::from_fn(|j| std::array::from_fn(|i| b[(left + i, right + j)]));
    let whole_a = a.map(|column| &column.as_chunks::<LANES>().0[..fours]);
    let Some(band) = band[right..].first_chunk_mut::<R>() else { return };
    let sums = band.each_mut().map(|column| &mut column.as_chunks_mut::<LANES>().0[..fours]);
    vectorized!(simd => combine(simd, whole_a, weights, sums));
    for (row, j) in (fours * LANES..rows.len()).flat_map(|row| (0..R).map(move |j| (row, j))) {
        band[j][row] += (0..L).map(|i| a[i][row].into() * weights[j][i]).sum::<f64>();
    }
}

/// sum += factor·aᵀ·b.
fn add_inner<T: Entry>(sum: &mut Mat, factor: f64, a: Columns<T>, b: Columns<f64>) {
    let of_task = |some: Range<usize>| {
        let mut sums = Mat::zeros(a.count, b.count);
        for rows in runs(some, BLOCK_ROWS) {
            for_tiles!(i < a.count, j < b.count => add_inner_tile((a, i), (b, j), &rows, &mut sums));
        }
        sums
    };
    parallel::ranges(a.rows, TASK_ROWS, of_task).iter().for_each(|part| sum.add_scaled(factor, part));
}

/// sum += a·b.
fn add_combined<T: Entry>(sum: &mut Mat, a: Columns<T>, b: &Mat) {
    parallel::each(sum.bands(runs(0..a.rows, TASK_ROWS).map(|rows| rows.len())), |task, mut rest| {
        let first = task * TASK_ROWS;
        for rows in runs(first..a.rows.min(first + TASK_ROWS), BLOCK_ROWS) {
            let mut band =
                Vec::from_iter(rest.iter_mut().filter_map(|rest| rest.split_off_mut(..rows.len())));
            for_tiles!(i < a.count, j < b.ncols() => add_combined_tile((a, i), (b, j), &rows, &mut band));
        }
    });
}

/// sum += factor·a·b if the matrices have such shapes, which it returns.
pub fn add_product(sum: &mut Mat, factor: f64, a: View, b: View) -> bool {
    if a.rows < LEAST_ROWS || b.shape().1 > WIDE || a.is_transposed && b.is_transposed {
        return false;
    }
    match a.is_transposed {
        true => add_inner(sum, factor, a.into(), b.into()),
        false => add_combined(sum, a.into(), &b.to_owned().scaled(factor)),
    }
    true
}

/// A tall matrix that is stored in single precision, which halves its memory and the time of a product. Products are in double.
pub struct Compact {
    values: Vec<f32>,
    rows: usize,
}

impl Compact {
    /// Without columns, and with memory for some.
    pub fn with_room(rows: usize, columns: usize) -> Self {
        Self { values: Vec::with_capacity(rows * columns), rows }
    }

    /// Rounds some columns, and adds them on the right.
    pub fn append(&mut self, more: &Mat) {
        assert_eq!(more.nrows(), self.rows);
        self.values.extend(more.values().iter().map(|&value| value as f32));
    }

    pub fn nrows(&self) -> usize {
        self.rows
    }

    pub fn ncols(&self) -> usize {
        self.values.len() / self.rows
    }

    pub fn subcols(&self, columns: Range<usize>) -> Mat {
        let values = &self.values[columns.start * self.rows..columns.end * self.rows];
        Mat::new(self.rows, columns.len(), values.iter().map(|&value| value.into()).collect())
    }

    fn columns(&self) -> Columns<'_, f32> {
        Columns { values: &self.values, rows: self.rows, count: self.ncols() }
    }

    /// Its transpose times x.
    pub fn overlaps(&self, x: &Mat) -> Mat {
        let mut sums = Mat::zeros(self.ncols(), x.ncols());
        add_inner(&mut sums, 1.0, self.columns(), x.view().into());
        sums
    }

    /// A sum plus itself times some weights.
    pub fn added_to(&self, mut sum: Mat, weights: &Mat) -> Mat {
        add_combined(&mut sum, self.columns(), weights);
        sum
    }
}
