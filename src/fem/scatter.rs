//! Adds the cells' contributions into a global vector, in parallel and in a fixed order.
//!
//! The cells are cut into chunks. Unknowns are numbered as the cells first reach them, so each chunk
//! owns a contiguous range of the vector. What it adds to the ranges of earlier chunks goes to ghost
//! slots, which the owners collect afterwards. No two threads ever hold the same slot.

use std::ops::{AddAssign, Range};

use rustc_hash::FxHashMap;

use crate::linalg::parallel::{self, zeros};
use crate::linalg::sparse::Lists;

/// Large chunks have few ghosts, but a mesh needs this many to give every thread some. Their cells are a power of two within these.
const LEAST_CHUNKS: usize = 32;
const LEAST_CELLS: usize = 64;
const MOST_CELLS: usize = 512;

/// Who owns each unknown, and where each cell's contributions go.
pub struct Scatter {
    per_cell: usize,
    chunk_cells: usize,
    /// For each unknown of each cell, its slot in the chunk: the owned ones, then the ghosts.
    slots: Vec<u16>,
    owned_starts: Vec<usize>,
    /// For each chunk, the unknowns behind its ghost slots.
    ghosts: Lists,
    /// Each ghost slot's unknown and its position in `ghosts`, in the order of the unknowns. So they are collected in one sweep.
    incoming: Vec<[u32; 2]>,
}

/// The unknowns of some adjacent cells, in the order of their slots.
pub struct Chunk<'a> {
    pub first_cell: usize,
    /// Those of each cell in turn.
    pub slots: &'a [u16],
    pub owned: Range<usize>,
    pub ghosts: &'a [u32],
}

/// One chunk's share of a vector that is being summed. It is collected in one array, so that a slot is
/// a plain index, and goes to its places when the part is dropped.
pub struct Part<'a, V: Copy> {
    pub cells: Range<usize>,
    per_cell: usize,
    slots: &'a [u16],
    values: Vec<V>,
    owned: &'a mut [V],
    ghosts: &'a mut [V],
}

impl<'a, V: Copy> Part<'a, V> {
    /// The slots of one cell's unknowns.
    #[inline(always)]
    pub fn slots(&self, cell: usize) -> &'a [u16] {
        &self.slots[cell * self.per_cell..][..self.per_cell]
    }

    #[inline(always)]
    pub fn values(&mut self) -> &mut [V] {
        &mut self.values
    }

    #[inline(always)]
    pub fn at(&mut self, slot: u16) -> &mut V {
        &mut self.values[usize::from(slot)]
    }
}

impl<V: Copy> Drop for Part<'_, V> {
    fn drop(&mut self) {
        let (owned, ghosts) = self.values.split_at(self.owned.len());
        self.owned.copy_from_slice(owned);
        self.ghosts.copy_from_slice(ghosts);
    }
}

/// A [`Part`] before its memory is taken, which the thread that works on it should do.
pub struct Unopened<'a, V> {
    plan: &'a Scatter,
    cells: Range<usize>,
    owned: &'a mut [V],
    ghosts: &'a mut [V],
}

impl<'a, V: Copy + Default> Unopened<'a, V> {
    pub fn open(self) -> Part<'a, V> {
        let Self { plan, cells, owned, ghosts } = self;
        let values = vec![V::default(); owned.len() + ghosts.len()];
        Part { cells, per_cell: plan.per_cell, slots: &plan.slots, values, owned, ghosts }
    }
}

/// A vector that is being summed.
pub struct Sum<'a, V> {
    plan: &'a Scatter,
    target: &'a mut [V],
    ghosts: Vec<V>,
}

fn cut<'a, V>(mut values: &'a mut [V], starts: &[usize]) -> Vec<&'a mut [V]> {
    starts.windows(2).filter_map(|ends| values.split_off_mut(..ends[1] - ends[0])).collect()
}

impl<V: Copy + Default + Send + Sync + AddAssign> Sum<'_, V> {
    /// Every part must be opened.
    pub fn parts(&mut self) -> impl Iterator<Item = Unopened<'_, V>> {
        let plan = self.plan;
        let Scatter { per_cell, chunk_cells, slots, .. } = plan;
        let owned = cut(self.target, &self.plan.owned_starts);
        let ghosts = cut(&mut self.ghosts, &self.plan.ghosts.starts);
        owned.into_iter().zip(ghosts).enumerate().map(move |(chunk, (owned, ghosts))| {
            let cells = chunk * chunk_cells..(slots.len() / per_cell).min((chunk + 1) * chunk_cells);
            Unopened { plan, cells, owned, ghosts }
        })
    }

    pub fn finish(self) {
        let Self { plan, target, ghosts } = self;
        parallel::each(cut(target, &plan.owned_starts), |chunk, owned| {
            plan.collect(chunk..chunk + 1, &ghosts, owned)
        });
    }
}

impl Scatter {
    /// `indices` holds `per_cell` unknowns for each cell, numbered as the cells first reach them.
    pub fn new(indices: &[u32], per_cell: usize) -> Self {
        let chunk_cells =
            1 << (indices.len() / per_cell / LEAST_CHUNKS).clamp(LEAST_CELLS, MOST_CELLS).ilog2();
        let mut slots = Vec::with_capacity(indices.len());
        let mut owned_starts = vec![0];
        let mut ghosts = Lists { starts: vec![0], items: Vec::new() };
        for chunk in indices.chunks(chunk_cells * per_cell) {
            let start = owned_starts[owned_starts.len() - 1];
            let end = chunk.iter().fold(start, |end, &index| end.max(index as usize + 1));
            let mut ghost_slots = FxHashMap::default();
            for &index in chunk {
                let next = end - start + ghost_slots.len();
                let slot = (index as usize).checked_sub(start).unwrap_or_else(|| {
                    *ghost_slots.entry(index).or_insert_with(|| {
                        ghosts.items.push(index);
                        next
                    })
                });
                slots.push(slot as u16);
            }
            owned_starts.push(end);
            ghosts.starts.push(ghosts.items.len());
        }
        let mut incoming =
            Vec::from_iter(ghosts.items.iter().zip(0..).map(|(&unknown, slot)| [unknown, slot]));
        incoming.sort_unstable();
        Self { per_cell, chunk_cells, slots, owned_starts, ghosts, incoming }
    }

    /// The cells of each part.
    pub fn chunk_cells(&self) -> usize {
        self.chunk_cells
    }

    pub fn chunk_count(&self) -> usize {
        self.ghosts.count()
    }

    pub fn chunk(&self, index: usize) -> Chunk<'_> {
        let slots = &self.slots[index * self.chunk_cells * self.per_cell..];
        Chunk {
            first_cell: index * self.chunk_cells,
            slots: &slots[..slots.len().min(self.chunk_cells * self.per_cell)],
            owned: self.owned_starts[index]..self.owned_starts[index + 1],
            ghosts: self.ghosts.list(index),
        }
    }

    /// Of all chunks together.
    pub fn ghost_count(&self) -> usize {
        self.ghosts.items.len()
    }

    /// Adds what the ghost slots of all chunks hold for the unknowns that some chunks own.
    pub fn collect<V: Copy + AddAssign>(&self, chunks: Range<usize>, ghosts: &[V], owned: &mut [V]) {
        let first = self.owned_starts[chunks.start];
        let place =
            |chunk: usize| self.incoming.partition_point(|own| (own[0] as usize) < self.owned_starts[chunk]);
        for &[unknown, slot] in &self.incoming[place(chunks.start)..place(chunks.end)] {
            owned[unknown as usize - first] += ghosts[slot as usize];
        }
    }

    /// The number of unknowns.
    pub fn size(&self) -> usize {
        self.owned_starts[self.owned_starts.len() - 1]
    }

    /// Starts to overwrite `target` with a sum over the cells.
    pub fn begin<'a, V: Copy + Default + Send + Sync>(&'a self, target: &'a mut [V]) -> Sum<'a, V> {
        Sum { plan: self, target, ghosts: zeros(self.ghost_count()) }
    }

    /// Overwrites `target` with what `work` adds to each part.
    pub fn sum_into<V: Copy + Default + Send + Sync + AddAssign>(
        &self,
        target: &mut [V],
        work: impl Fn(&mut Part<V>) + Sync,
    ) {
        self.sum_parts(target, &work);
    }

    fn sum_parts<V: Copy + Default + Send + Sync + AddAssign>(
        &self,
        target: &mut [V],
        work: &(dyn Fn(&mut Part<V>) + Sync),
    ) {
        let mut sum = self.begin(target);
        parallel::each(sum.parts(), |_, part| work(&mut part.open()));
        sum.finish();
    }

    /// The sum of what `work` adds to each part.
    pub fn sum<V: Copy + Default + Send + Sync + AddAssign>(
        &self,
        work: impl Fn(&mut Part<V>) + Sync,
    ) -> Vec<V> {
        let mut target = zeros(self.size());
        self.sum_into(&mut target, work);
        target
    }

    /// The sum of given values, one for each unknown of each cell.
    pub fn total(&self, by_cell: &[f64]) -> Vec<f64> {
        self.sum(|part| {
            for cell in part.cells.clone() {
                for (&slot, value) in part.slots(cell).iter().zip(&by_cell[cell * self.per_cell..]) {
                    *part.at(slot) += *value;
                }
            }
        })
    }
}
