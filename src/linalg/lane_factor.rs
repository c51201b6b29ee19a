//! Sparse L·D·Lᵀ factors of four matrices with one pattern, one in each lane.
//!
//! The supernodes of a small mesh are too small for matrix products to pay. Here every operation fills a register
//! whatever their size; `benches/factors.rs` compares that with four factors of `faer`'s. There is no pivoting, so an
//! indefinite matrix needs an order that avoids zero pivots.

use std::sync::Arc;

use fearless_simd::{Simd, f64x4};

use super::cholesky::{Analysis, Supernode};
use super::simd::{Vector, load, unload, vectorized};
use super::sparse::Lists;
use super::{Batch, Lanes, SolveError};
use crate::timing::{self, Work};

pub struct LaneFactor {
    analysis: Arc<Analysis>,
    /// The panel of each supernode, row by row.
    values: Vec<Lanes>,
    pivots: Vec<Lanes>,
}

#[inline(always)]
fn dot<S: Simd>(simd: S, a: &[Lanes], b: &[Lanes]) -> f64x4<S> {
    let mut sum = load(simd, &Lanes::ZERO);
    for (a, b) in a.iter().zip(b) {
        sum = load(simd, a).fma(load(simd, b), sum);
    }
    sum
}

/// The product of each row's start with a vector. Four rows at a time hide the latency of the sums.
#[inline(always)]
fn products<S: Simd>(simd: S, panel: &[Lanes], width: usize, vector: &[Lanes], found: &mut Vec<Lanes>) {
    found.clear();
    let length = vector.len();
    let mut blocks = panel.chunks_exact(4 * width);
    for block in &mut blocks {
        let first = &block[..length];
        let second = &block[width..][..length];
        let third = &block[2 * width..][..length];
        let fourth = &block[3 * width..][..length];
        let mut sums = [load(simd, &Lanes::ZERO); 4];
        for k in 0..length {
            let factor = load(simd, &vector[k]);
            sums[0] = load(simd, &first[k]).fma(factor, sums[0]);
            sums[1] = load(simd, &second[k]).fma(factor, sums[1]);
            sums[2] = load(simd, &third[k]).fma(factor, sums[2]);
            sums[3] = load(simd, &fourth[k]).fma(factor, sums[3]);
        }
        found.extend_from_slice(&[unload(sums[0]), unload(sums[1]), unload(sums[2]), unload(sums[3])]);
    }
    for row in blocks.remainder().chunks_exact(width) {
        found.push(unload(dot(simd, row, vector)));
    }
}

#[inline(always)]
fn scale_row(row: &[Lanes], pivots: &[Lanes], scaled: &mut Vec<Lanes>) {
    scaled.clear();
    scaled.extend(row.iter().zip(pivots).map(|(&entry, &pivot)| entry * pivot));
}

impl LaneFactor {
    /// `entries` follow the items of `pattern`, which holds both triangles.
    pub fn new(pattern: &Lists, entries: &[Lanes], analysis: &Arc<Analysis>) -> Result<Self, SolveError> {
        timing::count(Work::SparseFactors, 1);
        let mut values = Vec::new();
        values.try_reserve_exact(analysis.entries()).map_err(|_| SolveError::TooLarge)?;
        let mut pivots = vec![Lanes::ZERO; pattern.count()];
        // Each row's place in the supernode at hand.
        let mut places = vec![0; pattern.count()];
        // For each row, the earlier supernodes whose next row it is, with its index among theirs.
        let mut waiting = vec![Vec::<(usize, usize)>::new(); pattern.count()];
        let mut scaled = Vec::new();
        let mut found = Vec::new();
        vectorized!(simd => for node in 0..analysis.supernode_count() {
            let Supernode { columns, below, values: range } = analysis.supernode(node);
            let width = columns.len();
            for (place, row) in columns.clone().chain(below.iter().map(|&row| row as usize)).enumerate() {
                places[row] = place;
            }
            values.resize(range.end, Lanes::ZERO);
            let (done, own) = values.split_at_mut(range.start);
            for (j, column) in columns.clone().enumerate() {
                for item in pattern.range(analysis.order[column] as usize) {
                    let row = analysis.positions[pattern.items[item] as usize] as usize;
                    if row >= column {
                        own[places[row] * width + j] = entries[item];
                    }
                }
            }
            for column in columns.clone() {
                for (earlier, first) in std::mem::take(&mut waiting[column]) {
                    let its = analysis.supernode(earlier);
                    let its_pivots = &pivots[its.columns];
                    let panel = &done[its.values][its_pivots.len().pow(2)..];
                    let end = its.below.partition_point(|&row| (row as usize) < columns.end);
                    for top in first..end {
                        let rest = &panel[top * its_pivots.len()..];
                        scale_row(rest, its_pivots, &mut scaled);
                        products(simd, rest, its_pivots.len(), &scaled, &mut found);
                        let j = its.below[top] as usize - columns.start;
                        for (&row, &change) in its.below[top..].iter().zip(&found) {
                            own[places[row as usize] * width + j] -= change;
                        }
                    }
                    its.below.get(end).into_iter().for_each(|&row| waiting[row as usize].push((earlier, end)));
                }
            }
            below.first().into_iter().for_each(|&row| waiting[row as usize].push((node, 0)));
            for j in 0..width {
                let below = &mut own[j * width..];
                scale_row(&below[..j], &pivots[columns.clone()], &mut scaled);
                products(simd, below, width, &scaled, &mut found);
                let pivot = below[j] - found[0];
                let inverse = pivot.map(f64::recip);
                for (row, &change) in below.chunks_exact_mut(width).zip(&found) {
                    row[j] = (row[j] - change) * inverse;
                }
                pivots[columns.start + j] = pivot;
            }
        });
        match pivots.iter().all(|pivot| pivot.0.iter().all(|pivot| pivot.is_normal())) {
            true => Ok(Self { analysis: analysis.clone(), values, pivots }),
            false => Err(SolveError::NotFinite),
        }
    }

    pub fn is_definite(&self) -> bool {
        self.pivots.iter().all(|&pivot| (-pivot).largest() < 0.0)
    }

    /// Each lane is solved with its own matrix.
    pub fn solve(&self, rhs: &Batch) -> Batch {
        timing::count(Work::SparseSolves, 1);
        let analysis = &*self.analysis;
        let mut x = rhs.map(|i, _| rhs.values[analysis.order[i] as usize]).values;
        let mut work = Vec::new();
        vectorized!(simd => {
            for node in 0..analysis.supernode_count() {
                let Supernode { columns, below, values } = analysis.supernode(node);
                let width = columns.len();
                let (top, rest) = self.values[values].split_at(width * width);
                let own = &mut x[columns];
                for j in 1..width {
                    let known = unload(dot(simd, &top[j * width..], &own[..j]));
                    own[j] -= known;
                }
                products(simd, rest, width, own, &mut work);
                for (&row, &change) in below.iter().zip(&work) {
                    x[row as usize] -= change;
                }
            }
            for node in (0..analysis.supernode_count()).rev() {
                let Supernode { columns, below, values } = analysis.supernode(node);
                let width = columns.len();
                let panel = &self.values[values];
                work.clear();
                work.extend(columns.clone().map(|j| x[j] * self.pivots[j].map(f64::recip)));
                for place in (0..width + below.len()).rev() {
                    let known = load(simd, &-if place < width { work[place] } else { x[below[place - width] as usize] });
                    for (target, entry) in work[..place.min(width)].iter_mut().zip(&panel[place * width..]) {
                        *target = unload(load(simd, entry).fma(known, load(simd, target)));
                    }
                }
                x[columns].copy_from_slice(&work);
            }
        });
        rhs.map(|i, _| x[analysis.positions[i] as usize])
    }
}
