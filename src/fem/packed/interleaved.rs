//! Gathers and scatters the cells' values of four vectors at once.
//!
//! A single vector moves one number at a time, which takes about as long as a kernel does. Four that lie side by side move as one
//! register, and a transposition turns those of four cells into the layout of a pack.

use fearless_simd::prelude::*;
use fearless_simd::{Simd, f32x4};

use super::{Kernel, PACK, Pack, Values};
use crate::fem::scatter::Chunk;
use crate::fem::specialized;
use crate::linalg::simd::vectorized;
use crate::mesh::reference::node_count;

/// The vectors that go together.
pub const COLUMNS: usize = 4;
type Four = [f32; COLUMNS];

#[inline(always)]
fn transposed<S: Simd>(simd: S, [a, b, c, d]: [Four; COLUMNS]) -> [Four; COLUMNS] {
    let (low, high) = f32x4::simd_from(simd, a).interleave(f32x4::simd_from(simd, c));
    let (other_low, other_high) = f32x4::simd_from(simd, b).interleave(f32x4::simd_from(simd, d));
    let (first, second) = low.interleave(other_low);
    let (third, fourth) = high.interleave(other_high);
    [first.into(), second.into(), third.into(), fourth.into()]
}

/// The first or the second four cells of a pack.
#[inline(always)]
fn half(pack: &mut Pack, index: usize) -> &mut Four {
    &mut pack.0.as_chunks_mut().0[index]
}

/// The slots of four cells of a pack. The first cell stands in for any that are missing, whose kernels give zero.
#[inline(always)]
fn slots_of<const N: usize>(cells: &[[u16; N]], half: usize) -> [&[u16; N]; COLUMNS] {
    let cell = |index: usize| cells.get(COLUMNS * half + index).unwrap_or(&cells[0]);
    [cell(0), cell(1), cell(2), cell(3)]
}

/// A chunk's own parts of the vectors and of their images, node by node.
#[derive(Default)]
pub struct Interleaved {
    vectors: Vec<[Four; COLUMNS]>,
    images: Vec<[Four; COLUMNS]>,
}

impl Interleaved {
    /// Their length is a multiple of four.
    pub fn take(&mut self, columns: [&[f32]; COLUMNS]) {
        let [a, b, c, d] = columns.map(|column| column.as_chunks::<COLUMNS>().0);
        self.vectors.resize(a.len(), Default::default());
        self.images.clear();
        self.images.resize(a.len(), Default::default());
        vectorized!(simd => for ((((nodes, a), b), c), d) in self.vectors.iter_mut().zip(a).zip(b).zip(c).zip(d) {
            *nodes = transposed(simd, [*a, *b, *c, *d]);
        });
    }

    pub fn give(&self, columns: [&mut [f32]; COLUMNS]) {
        let [a, b, c, d] = columns.map(|column| column.as_chunks_mut::<COLUMNS>().0);
        vectorized!(simd => for ((((nodes, a), b), c), d) in self.images.iter().zip(a).zip(b).zip(c).zip(d) {
            [*a, *b, *c, *d] = transposed(simd, *nodes);
        });
    }

    /// With a kernel and a level for each vector.
    pub fn sweep(&mut self, dim: usize, chunk: &Chunk, kernels: [&dyn Kernel; COLUMNS], levels: Four) {
        specialized!(dim, D, simd => self.sweep_cells::<_, { node_count(D) }>(simd, chunk, kernels, levels));
    }

    /// For cells of `N` nodes.
    #[inline(always)]
    fn sweep_cells<S: Simd, const N: usize>(
        &mut self,
        simd: S,
        chunk: &Chunk,
        kernels: [&dyn Kernel; COLUMNS],
        levels: Four,
    ) {
        let vectors = self.vectors.as_flattened();
        let images = &mut self.images.as_flattened_mut()[..vectors.len()];
        let mut values: [Values; COLUMNS] = [[Pack::default(); 27]; COLUMNS];
        for (pack, cells) in (chunk.first_cell / PACK..).zip(chunk.slots.as_chunks::<N>().0.chunks(PACK)) {
            for index in 0..PACK / COLUMNS {
                let slots = slots_of(cells, index);
                for node in 0..N {
                    let at = |cell: usize| vectors[usize::from(slots[cell][node])];
                    let by_column = transposed(simd, [at(0), at(1), at(2), at(3)]);
                    for column in 0..COLUMNS {
                        *half(&mut values[column][node], index) = by_column[column];
                    }
                }
            }
            for ((kernel, level), values) in kernels.iter().zip(levels).zip(&mut values) {
                kernel.apply(pack, level, values);
            }
            for index in 0..PACK / COLUMNS {
                let slots = slots_of(cells, index);
                for node in 0..N {
                    let mut of = |column: usize| *half(&mut values[column][node], index);
                    let by_cell = transposed(simd, [of(0), of(1), of(2), of(3)]);
                    for cell in 0..COLUMNS {
                        let sum = &mut images[usize::from(slots[cell][node])];
                        *sum = (f32x4::simd_from(simd, *sum) + f32x4::simd_from(simd, by_cell[cell])).into();
                    }
                }
            }
        }
    }
}
