//! Products of tall matrices with few columns, which stream through memory once and are too thin for a general kernel's blocks.

use std::ops::Range;

use fearless_simd::f64x4;
use fearless_simd::prelude::*;

use super::matrix::{Mat, View, WIDE, runs};
use super::parallel;
use super::simd::{Vector, unroll, vectorized};
use super::{LANES, dot};

/// A tall matrix has at least this many rows.
const LEAST_ROWS: usize = 256;
/// The rows that are worked on at a time. A few columns of them stay in the cache.
const BLOCK_ROWS: usize = 1_024;
const TASK_ROWS: usize = 8 * BLOCK_ROWS;
/// The columns of each factor that are held in registers.
const LEFT: usize = 3;
const RIGHT: usize = 4;

fn parts<'a, const N: usize>(matrix: View<'a>, first: usize, rows: &Range<usize>) -> [&'a [f64]; N] {
    std::array::from_fn(|column| &matrix.values[(first + column) * matrix.rows..][rows.clone()])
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
                    (true, true) => $function::<LEFT, RIGHT> $arguments,
                    (true, false) => $function::<LEFT, 1> $arguments,
                    (false, true) => $function::<1, RIGHT> $arguments,
                    (false, false) => $function::<1, 1> $arguments,
                }
            }
        }
    };
}

type Fours = [[f64; LANES]];

/// Each in as many parts as there are lanes.
#[inline(always)]
fn inner_products<S: Simd, const L: usize, const R: usize>(
    simd: S,
    a: [&Fours; L],
    b: [&Fours; R],
) -> [[[f64; LANES]; R]; L] {
    let count = a[0].len();
    let mut sums = [[f64x4::splat(simd, 0.0); R]; L];
    unroll!(f64x4<S>, i < L, 3 => { assert!(a[i].len() == count) });
    unroll!(f64x4<S>, j < R, 4 => { assert!(b[j].len() == count) });
    for four in 0..count {
        unroll!(f64x4<S>, j < R, 4 => {
            let other = f64x4::simd_from(simd, b[j][four]);
            unroll!(f64x4<S>, i < L, 3 => { sums[i][j] = f64x4::simd_from(simd, a[i][four]).fma(other, sums[i][j]) });
        });
    }
    let mut found = [[[0.0; LANES]; R]; L];
    unroll!(f64x4<S>, j < R, 4 => { unroll!(f64x4<S>, i < L, 3 => { found[i][j] = sums[i][j].into() }) });
    found
}

#[inline(always)]
fn combine<S: Simd, const L: usize, const R: usize>(
    simd: S,
    a: [&Fours; L],
    weights: [[f64; L]; R],
    sums: [&mut Fours; R],
) {
    let count = a[0].len();
    unroll!(f64x4<S>, i < L, 3 => { assert!(a[i].len() == count) });
    unroll!(f64x4<S>, j < R, 4 => { assert!(sums[j].len() == count) });
    for four in 0..count {
        let mut own = [f64x4::splat(simd, 0.0); L];
        unroll!(f64x4<S>, i < L, 3 => { own[i] = f64x4::simd_from(simd, a[i][four]) });
        unroll!(f64x4<S>, j < R, 4 => {
            let mut sum = f64x4::simd_from(simd, sums[j][four]);
            unroll!(f64x4<S>, i < L, 3 => { sum = own[i].times_plus(weights[j][i], sum) });
            sums[j][four] = sum.into();
        });
    }
}

fn add_inner_tile<const L: usize, const R: usize>(
    (a, left): (View, usize),
    (b, right): (View, usize),
    rows: &Range<usize>,
    sums: &mut Mat,
) {
    let fours = rows.len() / LANES;
    let a = parts::<L>(a, left, rows);
    let b = parts::<R>(b, right, rows);
    let whole_a = a.map(|column| &column.as_chunks::<LANES>().0[..fours]);
    let whole_b = b.map(|column| &column.as_chunks::<LANES>().0[..fours]);
    let found = vectorized!(simd => inner_products(simd, whole_a, whole_b));
    for (i, j) in (0..L).flat_map(|i| (0..R).map(move |j| (i, j))) {
        sums[(left + i, right + j)] +=
            found[i][j].iter().sum::<f64>() + dot(&a[i][fours * LANES..], &b[j][fours * LANES..]);
    }
}

/// Adds to some columns of a band, which hold these rows.
fn add_combined_tile<const L: usize, const R: usize>(
    (a, left): (View, usize),
    (b, right): (&Mat, usize),
    rows: &Range<usize>,
    band: &mut [&mut [f64]],
) {
    let fours = rows.len() / LANES;
    let a = parts::<L>(a, left, rows);
    let weights: [[f64; L]; R] = std::array::from_fn(|j| std::array::from_fn(|i| b[(left + i, right + j)]));
    let whole_a = a.map(|column| &column.as_chunks::<LANES>().0[..fours]);
    let Some(band) = band[right..].first_chunk_mut::<R>() else { return };
    let sums = band.each_mut().map(|column| &mut column.as_chunks_mut::<LANES>().0[..fours]);
    vectorized!(simd => combine(simd, whole_a, weights, sums));
    for (row, j) in (fours * LANES..rows.len()).flat_map(|row| (0..R).map(move |j| (row, j))) {
        band[j][row] += (0..L).map(|i| a[i][row] * weights[j][i]).sum::<f64>();
    }
}

/// sum += factor·a·b if the matrices have such shapes, which it returns.
pub fn add_product(sum: &mut Mat, factor: f64, a: View, b: View) -> bool {
    let count = b.shape().1;
    if a.rows < LEAST_ROWS || count > WIDE || a.is_transposed && b.is_transposed {
        return false;
    }
    if a.is_transposed {
        let of_task = |some: Range<usize>| {
            let mut sums = Mat::zeros(a.columns, count);
            for rows in runs(some, BLOCK_ROWS) {
                for_tiles!(i < a.columns, j < count => add_inner_tile((a, i), (b, j), &rows, &mut sums));
            }
            sums
        };
        parallel::ranges(a.rows, TASK_ROWS, of_task).iter().for_each(|part| sum.add_scaled(factor, part));
    } else {
        let b = b.to_owned().scaled(factor);
        parallel::each(sum.bands(runs(0..a.rows, TASK_ROWS).map(|rows| rows.len())), |task, mut rest| {
            let first = task * TASK_ROWS;
            for rows in runs(first..a.rows.min(first + TASK_ROWS), BLOCK_ROWS) {
                let mut band =
                    Vec::from_iter(rest.iter_mut().filter_map(|rest| rest.split_off_mut(..rows.len())));
                for_tiles!(i < a.columns, j < count => add_combined_tile((a, i), (&b, j), &rows, &mut band));
            }
        });
    }
    true
}
