//! Substitution with a supernodal Cholesky factor, for several vectors in one pass over it.
//!
//! Most supernodes are far too small for a matrix product to pay. So the vectors lie side by side in registers, and the factor is
//! stored in the order in which it is read: in groups of four rows, and column by column within each group.
//!
//! Each of the factor's [`branches`] has its own part of the vectors, with a copy of the later rows that it reaches. So those of one
//! depth go side by side.

use std::ops::{AddAssign, Range};

use bytemuck::Pod;
use fearless_simd::prelude::*;
use fearless_simd::{f32x8, f64x4};

use super::simd::{Vector, prefetch, unroll, vectorized};
use super::{Lanes, branches, parallel};

const GROUP: usize = 4;
/// How many columns of a group ahead the factor is fetched, since a large one is read from memory, and backwards too.
const AHEAD: usize = 128;

/// `f32` or `f64`, with as many of them as fill 32 bytes.
pub trait Precision: Pod + Default + Into<f64> + AddAssign + Send + Sync {
    type Register<S: Simd>: Vector;
    const PER_REGISTER: usize = size_of::<Lanes>() / size_of::<Self>();

    fn of(value: f64) -> Self;
    fn splat<S: Simd>(self, simd: S) -> Self::Register<S>;
    /// The lanes stand for their bytes.
    fn load<S: Simd>(simd: S, bytes: &Lanes) -> Self::Register<S>;
    fn unload<S: Simd>(register: Self::Register<S>) -> Lanes;
}

macro_rules! precision {
    ($scalar:ty, $register:ident, $count:literal) => {
        impl Precision for $scalar {
            type Register<S: Simd> = $register<S>;

            #[inline(always)]
            fn of(value: f64) -> Self {
                value as Self
            }
            #[inline(always)]
            fn splat<S: Simd>(self, simd: S) -> $register<S> {
                $register::splat(simd, self)
            }
            #[inline(always)]
            fn load<S: Simd>(simd: S, bytes: &Lanes) -> $register<S> {
                $register::simd_from(simd, bytemuck::cast::<_, [Self; $count]>(*bytes))
            }
            #[inline(always)]
            fn unload<S: Simd>(register: $register<S>) -> Lanes {
                bytemuck::cast::<[Self; $count], _>(register.into())
            }
        }
    };
}
precision!(f32, f32x8, 8);
precision!(f64, f64x4, 4);

/// Repeats a statement for each row of a group.
macro_rules! each {
    ($row:ident => $body:expr) => {
        unroll!(T::Register<S>, $row < GROUP, 4 => { $body; })
    };
}

/// What is solved with: L·Lᵀ, or Lᵀ alone.
#[derive(Clone, Copy, PartialEq)]
pub enum Sweeps {
    Both,
    Backward,
}

#[derive(Clone, Default)]
struct Panel {
    /// Among the rows of its part.
    columns: Range<usize>,
    /// Its groups of rows: first those of its own columns, and then those below.
    groups: Range<usize>,
    entries: Range<usize>,
}

impl Panel {
    fn own_groups(&self) -> usize {
        self.columns.len().div_ceil(GROUP)
    }

    /// The columns that a group has entries in, before any triangle on the diagonal, and the place of its first entry.
    #[inline(always)]
    fn group(&self, index: usize) -> (usize, usize) {
        let triangular = index.min(self.own_groups());
        let before = GROUP * triangular * (triangular + 1) / 2 + (index - triangular) * self.columns.len();
        (self.columns.len().min(GROUP * index), self.entries.start + before)
    }
}

/// The panels of one branch, and its rows of the vectors: those of its own columns, a spare one, and then the copies.
struct Part {
    panels: Vec<u32>,
    rows: Range<usize>,
    depth: usize,
    /// The row that each copy is of, in the part of the branch that it grows from.
    originals: Vec<usize>,
}

impl Part {
    /// The place of each copy, with that of its original.
    fn copies(&self) -> impl Iterator<Item = (usize, usize)> {
        (self.rows.end - self.originals.len()..).zip(self.originals.iter().copied())
    }
}

/// Where the entries of any factor of one pattern lie.
pub struct Layout {
    panels: Vec<Panel>,
    /// Among the rows of their part. A group that is not full is filled with the spare one.
    rows: Vec<[u32; GROUP]>,
    /// By depth.
    parts: Vec<Part>,
}

/// The entries of a factor: negated, and with reciprocals on the diagonal.
pub struct Entries<T>(Vec<[T; GROUP]>);

impl Layout {
    /// From each supernode's columns, and its rows below them. Also returns the place in the vectors of each of the factor's rows.
    pub fn new(supernodes: &[(Range<usize>, &[u32])]) -> (Self, Vec<u32>) {
        let owners = Vec::from_iter(
            supernodes.iter().enumerate().flat_map(|(index, own)| own.0.clone().map(move |_| index)),
        );
        let parents =
            Vec::from_iter(supernodes.iter().map(|own| own.1.first().map(|&row| owners[row as usize])));
        let entries =
            Vec::from_iter(supernodes.iter().map(|(own, below)| own.len() * (own.len() / 2 + below.len())));
        let branches = branches::cut(&parents, &entries);

        let mut layout =
            Self { panels: vec![Panel::default(); supernodes.len()], rows: Vec::new(), parts: Vec::new() };
        let mut places = vec![0; owners.len()];
        // For each part, the index there of each of the factor's rows that it has.
        let mut all_indices: Vec<Vec<u32>> = Vec::new();
        for branch in &branches {
            let first = layout.height();
            let own = Vec::from_iter(branch.supernodes.iter().flat_map(|&index| supernodes[index].0.clone()));
            let copied = branch.supernodes.last().map_or(&[][..], |&root| supernodes[root].1);
            let spare = own.len() as u32;
            let mut indices = vec![spare; owners.len()];
            for (index, &row) in (0..).zip(&own) {
                indices[row] = index;
                places[row] = first as u32 + index;
            }
            (spare + 1..).zip(copied).for_each(|(index, &row)| indices[row as usize] = index);
            for &index in &branch.supernodes {
                let (columns, below) = &supernodes[index];
                layout.panels[index] = layout.add_groups(columns.clone(), below, &indices, spare);
            }
            let originals = branch.parent.into_iter().flat_map(|parent| {
                let (start, indices) = (layout.parts[parent].rows.start, &all_indices[parent]);
                copied.iter().map(move |&row| start + indices[row as usize] as usize)
            });
            layout.parts.push(Part {
                panels: branch.supernodes.iter().map(|&index| index as u32).collect(),
                rows: first..first + own.len() + 1 + copied.len(),
                depth: branch.depth,
                originals: originals.collect(),
            });
            all_indices.push(indices);
        }
        let mut end = 0;
        for panel in &mut layout.panels {
            panel.entries = end..end;
            end = panel.group(panel.groups.len()).1;
            panel.entries.end = end;
        }
        (layout, places)
    }

    /// Those of a supernode, given the index of each row in its part. Its panel has no entries yet.
    fn add_groups(&mut self, columns: Range<usize>, below: &[u32], indices: &[u32], spare: u32) -> Panel {
        let first = self.rows.len();
        let own = Vec::from_iter(columns.start as u32..columns.end as u32);
        let filled =
            |rows: &[u32]| std::array::from_fn(|i| rows.get(i).map_or(spare, |&row| indices[row as usize]));
        self.rows.extend(own.chunks(GROUP).chain(below.chunks(GROUP)).map(filled));
        let start = indices[columns.start] as usize;
        Panel { columns: start..start + columns.len(), groups: first..self.rows.len(), entries: 0..0 }
    }

    /// `dense` gives a supernode's entries column by column, with the square on the diagonal in full. `None` without the memory.
    pub fn arrange<'a, T: Precision>(&self, dense: impl Fn(usize) -> &'a [T]) -> Option<Entries<T>> {
        let mut entries = Vec::new();
        entries.try_reserve_exact(self.panels.last().map_or(0, |last| last.entries.end)).ok()?;
        for (index, panel) in self.panels.iter().enumerate() {
            let values = dense(index);
            let width = panel.columns.len();
            let height = values.len() / width;
            let own = (0..width).step_by(GROUP).map(|first| (first, width));
            for (first, end) in own.chain((width..height).step_by(GROUP).map(|first| (first, height))) {
                let entry = |row: usize, column: usize| match row.cmp(&column) {
                    _ if row >= end => T::default(),
                    std::cmp::Ordering::Less => T::default(),
                    std::cmp::Ordering::Equal => T::of(values[column * height + row].into().recip()),
                    std::cmp::Ordering::Greater => T::of(-values[column * height + row].into()),
                };
                let columns = if first < width { first + GROUP } else { width };
                // Most lie wholly below the diagonal.
                let plain = if first + GROUP <= end { first.min(width) } else { 0 };
                entries.extend(values[first..].chunks(height).take(plain).map(|column| {
                    let negated = |i: usize| T::of(-column[i].into());
                    [negated(0), negated(1), negated(2), negated(3)]
                }));
                entries
                    .extend((plain..columns).map(|column| std::array::from_fn(|i| entry(first + i, column))));
            }
        }
        Some(Entries(entries))
    }

    /// The rows of the vectors that it substitutes in, the spare ones and the copies included.
    pub fn height(&self) -> usize {
        self.parts.last().map_or(0, |last| last.rows.end)
    }

    /// `x` holds blocks of vectors end to end, each row by row with `N` registers in a row. It is zero but for the factor's own rows.
    pub fn substitute<T: Precision, const N: usize>(
        &self,
        entries: &Entries<T>,
        sweeps: Sweeps,
        x: &mut [[Lanes; N]],
    ) {
        let levels = || self.parts.chunk_by(|a, b| a.depth == b.depth);
        for level in levels().rev().filter(|_| sweeps == Sweeps::Both) {
            parallel::each(self.blocks(level, x), |part, mut blocks| {
                self.forward(&level[part], entries, &mut blocks)
            });
            for x in x.chunks_exact_mut(self.height()) {
                for (copy, original) in level.iter().flat_map(Part::copies) {
                    let added = x[copy];
                    let sums: &mut [T] = bytemuck::cast_slice_mut(&mut x[original]);
                    sums.iter_mut().zip(bytemuck::cast_slice(&added)).for_each(|(sum, &added)| *sum += added);
                }
            }
        }
        for level in levels() {
            for x in x.chunks_exact_mut(self.height()) {
                level.iter().flat_map(Part::copies).for_each(|(copy, original)| x[copy] = x[original]);
            }
            parallel::each(self.blocks(level, x), |part, mut blocks| {
                self.backward(&level[part], entries, &mut blocks)
            });
        }
    }

    /// For each of some adjacent parts, its rows of each block.
    fn blocks<'x, R>(&self, parts: &[Part], x: &'x mut [R]) -> Vec<Vec<&'x mut [R]>> {
        let mut rests =
            Vec::from_iter(x.chunks_exact_mut(self.height()).map(|block| &mut block[parts[0].rows.start..]));
        let of_part = |part: &Part| {
            Vec::from_iter(rests.iter_mut().filter_map(|rest| rest.split_off_mut(..part.rows.len())))
        };
        parts.iter().map(of_part).collect()
    }

    fn forward<T: Precision, const N: usize>(
        &self,
        part: &Part,
        Entries(entries): &Entries<T>,
        blocks: &mut [&mut [[Lanes; N]]],
    ) {
        vectorized!(simd => for &panel in &part.panels {
            let panel = &self.panels[panel as usize];
            for x in blocks.iter_mut() {
                let x = &mut **x;
                for (index, rows) in self.rows[panel.groups.clone()].iter().enumerate() {
                    let (count, first) = panel.group(index);
                    let mut own = Group::<_, T, N>::read(simd, x, rows);
                    own.gain(&entries[first..][..count], &x[panel.columns.start..][..count]);
                    if index < panel.own_groups() {
                        own.forward(&entries[first + count..][..GROUP]);
                    }
                    own.write(x, rows);
                }
            }
        });
    }

    fn backward<T: Precision, const N: usize>(
        &self,
        part: &Part,
        Entries(entries): &Entries<T>,
        blocks: &mut [&mut [[Lanes; N]]],
    ) {
        vectorized!(simd => for &panel in part.panels.iter().rev() {
            let panel = &self.panels[panel as usize];
            for x in blocks.iter_mut() {
                let x = &mut **x;
                for (index, rows) in self.rows[panel.groups.clone()].iter().enumerate().rev() {
                    let (count, first) = panel.group(index);
                    let mut own = Group::<_, T, N>::read(simd, x, rows);
                    if index < panel.own_groups() {
                        own.backward(&entries[first + count..][..GROUP]);
                        own.write(x, rows);
                    }
                    own.give(&entries[first..][..count], &mut x[panel.columns.start..][..count]);
                }
            }
        });
    }
}

/// Four rows of the vectors, in registers.
struct Group<S: Simd, T: Precision, const N: usize> {
    simd: S,
    values: [[T::Register<S>; N]; GROUP],
}

impl<S: Simd, T: Precision, const N: usize> Group<S, T, N> {
    #[inline(always)]
    fn zero(simd: S) -> Self {
        Self { simd, values: [[T::default().splat(simd); N]; GROUP] }
    }

    #[inline(always)]
    fn read(simd: S, x: &[[Lanes; N]], rows: &[u32; GROUP]) -> Self {
        let mut group = Self::zero(simd);
        each!(i => for n in 0..N {
            group.values[i][n] = T::load(simd, &x[rows[i] as usize][n]);
        });
        group
    }

    #[inline(always)]
    fn write(&self, x: &mut [[Lanes; N]], rows: &[u32; GROUP]) {
        each!(i => for n in 0..N {
            x[rows[i] as usize][n] = T::unload(self.values[i][n]);
        });
    }

    #[inline(always)]
    fn gain_one(&mut self, column: &[T; GROUP], known: &[Lanes; N]) {
        prefetch(self.simd, std::slice::from_ref(column), AHEAD, 1);
        each!(i => for n in 0..N {
            self.values[i][n] = column[i].splat(self.simd).fma(T::load(self.simd, &known[n]), self.values[i][n]);
        });
    }

    /// Adds some columns times their known rows.
    #[inline(always)]
    fn gain(&mut self, mut columns: &[[T; GROUP]], mut known: &[[Lanes; N]]) {
        // Four sums would wait for each other's latency, so every other column gets sums of its own.
        if N == 1 {
            let mut others = Self::zero(self.simd);
            let (pairs, known_pairs);
            (pairs, columns) = columns.as_chunks::<2>();
            (known_pairs, known) = known.as_chunks::<2>();
            for (pair, known) in pairs.iter().zip(known_pairs) {
                self.gain_one(&pair[0], &known[0]);
                others.gain_one(&pair[1], &known[1]);
            }
            each!(i => self.values[i][0] = self.values[i][0] + others.values[i][0]);
        }
        for (column, known) in columns.iter().zip(known) {
            self.gain_one(column, known);
        }
    }

    /// The transpose of [`Group::gain`].
    #[inline(always)]
    fn give(&self, columns: &[[T; GROUP]], open: &mut [[Lanes; N]]) {
        for (index, (column, open)) in columns.iter().zip(open).enumerate().rev() {
            prefetch(self.simd, columns, index.wrapping_sub(AHEAD), 1);
            for n in 0..N {
                let mut sum = T::load(self.simd, &open[n]);
                each!(i => sum = column[i].splat(self.simd).fma(self.values[i][n], sum));
                open[n] = T::unload(sum);
            }
        }
    }

    /// Solves with a triangle on the diagonal.
    #[inline(always)]
    fn forward(&mut self, triangle: &[[T; GROUP]]) {
        each!(i => {
            each!(j => if j < i { self.add_row(i, triangle[j][i], j) });
            self.scale_row(i, triangle[i][i]);
        });
    }

    /// The same with its transpose.
    #[inline(always)]
    fn backward(&mut self, triangle: &[[T; GROUP]]) {
        each!(from_last => {
            let i = GROUP - 1 - from_last;
            each!(j => if j > i { self.add_row(i, triangle[i][j], j) });
            self.scale_row(i, triangle[i][i]);
        });
    }

    #[inline(always)]
    fn add_row(&mut self, to: usize, factor: T, from: usize) {
        for n in 0..N {
            self.values[to][n] = factor.splat(self.simd).fma(self.values[from][n], self.values[to][n]);
        }
    }

    #[inline(always)]
    fn scale_row(&mut self, row: usize, factor: T) {
        for n in 0..N {
            self.values[row][n] = self.values[row][n] * factor.splat(self.simd);
        }
    }
}
