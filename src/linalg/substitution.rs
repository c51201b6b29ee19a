//! Substitution with a supernodal Cholesky factor, for several vectors in one pass over it.
//!
//! Most supernodes are far too small for a matrix product to pay. So the vectors lie side by side in registers, and the factor is
//! stored in the order in which it is read: in groups of four rows, and column by column within each group.
//!
//! Each of the factor's [branches](Branch) has its own part of the vectors, with a copy of the later rows that it reaches. So the forks
//! of a branch go side by side.

use std::ops::{AddAssign, Range};

use bytemuck::Pod;
use fearless_simd::prelude::*;
use fearless_simd::{f32x8, f64x4};

use super::branches::{Branch, Tree};
use super::simd::{Vector, prefetch, unroll, vectorized};
use super::{Lanes, parallel};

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

struct Panel {
    /// Among the rows of its part.
    columns: Range<usize>,
    /// Its groups of rows: first those of its own columns, and then those below.
    groups: Range<usize>,
    /// Among the entries of its part.
    first_entry: usize,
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
        (self.columns.len().min(GROUP * index), self.first_entry + before)
    }

    fn end_of_entries(&self) -> usize {
        self.group(self.groups.len()).1
    }
}

/// The panels of one branch. Its rows of the vectors are those of its own columns, a spare one, the copies, and then its forks' rows.
struct Part {
    panels: Vec<Panel>,
    /// The first copy, and the end of all its rows.
    first_copy: usize,
    height: usize,
    /// The place of each copy that its forks have, with that of the original.
    copies: Vec<(usize, usize)>,
}

/// Where the entries of any factor of one pattern lie.
pub struct Layout {
    /// Among the rows of their part. A group that is not full is filled with the spare one.
    rows: Vec<[u32; GROUP]>,
    trunk: Tree<Part>,
}

/// The entries of a factor: negated, and with reciprocals on the diagonal.
pub type Entries<T> = Tree<Vec<[T; GROUP]>>;

/// A supernode's columns of a factor, each `stride` after the last. What lies above the diagonal means nothing.
#[derive(Clone, Copy)]
pub struct Columns<'a, T> {
    pub values: &'a [T],
    pub stride: usize,
    pub width: usize,
    pub height: usize,
}

/// How many [`Entries`] a supernode has.
pub fn entry_count(width: usize, height: usize) -> usize {
    let groups = 0..width.div_ceil(GROUP) + (height - width).div_ceil(GROUP);
    Panel { columns: 0..width, groups, first_entry: 0 }.end_of_entries()
}

/// Appends a supernode to the [`Entries`] of their branch.
pub fn arrange<T: Precision>(
    Columns { values, stride, width, height }: Columns<T>,
    entries: &mut Vec<[T; GROUP]>,
) {
    let own = (0..width).step_by(GROUP).map(|first| (first, width));
    for (first, end) in own.chain((width..height).step_by(GROUP).map(|first| (first, height))) {
        let entry = |row: usize, column: usize| match row.cmp(&column) {
            _ if row >= end => T::default(),
            std::cmp::Ordering::Less => T::default(),
            std::cmp::Ordering::Equal => T::of(values[column * stride + row].into().recip()),
            std::cmp::Ordering::Greater => T::of(-values[column * stride + row].into()),
        };
        let columns = if first < width { first + GROUP } else { width };
        // Most lie wholly below the diagonal.
        let plain = if first + GROUP <= end { first.min(width) } else { 0 };
        entries.extend((0..plain).map(|column| {
            let group = &values[column * stride + first..][..GROUP];
            let negated = |i: usize| T::of(-group[i].into());
            [negated(0), negated(1), negated(2), negated(3)]
        }));
        entries.extend((plain..columns).map(|column| {
            [
                entry(first, column),
                entry(first + 1, column),
                entry(first + 2, column),
                entry(first + 3, column),
            ]
        }));
    }
}

/// Makes a [`Layout`].
struct Planner<'a> {
    supernodes: &'a [(Range<usize>, &'a [u32])],
    rows: Vec<[u32; GROUP]>,
    places: Vec<u32>,
}

impl<'a> Planner<'a> {
    /// The later rows that a branch reaches.
    fn copied(&self, branch: &Branch) -> &'a [u32] {
        branch.own.last().map_or(&[], |&root| self.supernodes[root].1)
    }

    /// For a branch whose rows of the vectors begin at `first`.
    fn part(&mut self, branch: &Branch, first: usize) -> Tree<Part> {
        let own = Vec::from_iter(branch.own.iter().flat_map(|&index| self.supernodes[index].0.clone()));
        let spare = own.len() as u32;
        // The index in this part of each of the factor's rows that it has.
        let mut indices = vec![spare; self.places.len()];
        for (index, &row) in (0..).zip(&own) {
            indices[row] = index;
            self.places[row] = first as u32 + index;
        }
        (spare + 1..).zip(self.copied(branch)).for_each(|(index, &row)| indices[row as usize] = index);
        let mut panels: Vec<Panel> = Vec::with_capacity(branch.own.len());
        for &index in &branch.own {
            let first_entry = panels.last().map_or(0, Panel::end_of_entries);
            panels.push(self.panel(index, first_entry, &indices, spare));
        }
        let first_copy = own.len() + 1;
        let mut part =
            Part { panels, first_copy, height: first_copy + self.copied(branch).len(), copies: Vec::new() };
        let mut forks = Vec::new();
        for fork in &branch.forks {
            let made = self.part(fork, first + part.height);
            let originals = self.copied(fork).iter().map(|&row| indices[row as usize] as usize);
            part.copies.extend((part.height + made.own.first_copy..).zip(originals));
            part.height += made.own.height;
            forks.push(made);
        }
        Tree { own: part, forks }
    }

    fn panel(&mut self, supernode: usize, first_entry: usize, indices: &[u32], spare: u32) -> Panel {
        let (columns, below) = &self.supernodes[supernode];
        let first = self.rows.len();
        let own = Vec::from_iter(columns.start as u32..columns.end as u32);
        let filled =
            |rows: &[u32]| std::array::from_fn(|i| rows.get(i).map_or(spare, |&row| indices[row as usize]));
        self.rows.extend(own.chunks(GROUP).chain(below.chunks(GROUP)).map(filled));
        let start = indices[columns.start] as usize;
        Panel { columns: start..start + columns.len(), groups: first..self.rows.len(), first_entry }
    }
}

/// Does some work for each fork of a part, side by side. It gets that fork's index, and its rows of each block of vectors.
fn for_forks<R: Send>(
    part: &Tree<Part>,
    blocks: &mut [&mut [R]],
    work: impl Fn(usize, &mut [&mut [R]]) + Sync,
) {
    if part.forks.is_empty() {
        return;
    }
    let heights = part.forks.iter().map(|fork| fork.own.height);
    let first = part.own.height - heights.clone().sum::<usize>();
    let mut rests = Vec::from_iter(blocks.iter_mut().map(|block| &mut block[first..]));
    let next =
        |height: usize| Vec::from_iter(rests.iter_mut().filter_map(|rest| rest.split_off_mut(..height)));
    parallel::each(heights.map(next), |fork, mut blocks| work(fork, &mut blocks));
}

impl Layout {
    /// From each supernode's columns, and its rows below them. Also returns the place in the vectors of each of the factor's rows.
    pub fn new(supernodes: &[(Range<usize>, &[u32])], trunk: &Branch) -> (Self, Vec<u32>) {
        let size = supernodes.last().map_or(0, |(columns, _)| columns.end);
        let mut planner = Planner { supernodes, rows: Vec::new(), places: vec![0; size] };
        let trunk = planner.part(trunk, 0);
        (Self { rows: planner.rows, trunk }, planner.places)
    }

    /// The rows of the vectors that it substitutes in, the spare ones and the copies included.
    pub fn height(&self) -> usize {
        self.trunk.own.height
    }

    /// `x` holds blocks of vectors end to end, each row by row with `N` registers in a row. It is zero but for the factor's own rows.
    pub fn substitute<T: Precision, const N: usize>(
        &self,
        entries: &Entries<T>,
        sweeps: Sweeps,
        x: &mut [[Lanes; N]],
    ) {
        let mut blocks = Vec::from_iter(x.chunks_exact_mut(self.height()));
        if sweeps == Sweeps::Both {
            self.forward(&self.trunk, entries, &mut blocks);
        }
        self.backward(&self.trunk, entries, &mut blocks);
    }

    fn forward<T: Precision, const N: usize>(
        &self,
        part: &Tree<Part>,
        Tree { own: entries, forks }: &Entries<T>,
        blocks: &mut [&mut [[Lanes; N]]],
    ) {
        for_forks(part, blocks, |fork, blocks| self.forward(&part.forks[fork], &forks[fork], blocks));
        for x in blocks.iter_mut() {
            for &(copy, original) in &part.own.copies {
                let added = x[copy];
                let sums: &mut [T] = bytemuck::cast_slice_mut(&mut x[original]);
                sums.iter_mut().zip(bytemuck::cast_slice(&added)).for_each(|(sum, &added)| *sum += added);
            }
        }
        vectorized!(simd => for panel in &part.own.panels {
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
        part: &Tree<Part>,
        Tree { own: entries, forks }: &Entries<T>,
        blocks: &mut [&mut [[Lanes; N]]],
    ) {
        vectorized!(simd => for panel in part.own.panels.iter().rev() {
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
        for x in blocks.iter_mut() {
            part.own.copies.iter().for_each(|&(copy, original)| x[copy] = x[original]);
        }
        for_forks(part, blocks, |fork, blocks| self.backward(&part.forks[fork], &forks[fork], blocks));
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
