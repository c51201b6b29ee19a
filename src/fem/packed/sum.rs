//! The sum of a kernel over all cells, for each column of a matrix.

use std::cell::Cell;

use fearless_simd::prelude::*;
use fearless_simd::{Simd, f64x4};

use super::interleaved::{COLUMNS, Interleaved};
use super::{Kernel, PACK, Pack};
use crate::fem::Space;
use crate::fem::scatter::Chunk;
use crate::linalg::simd::{unroll, vectorized};
use crate::linalg::{LANES, Mat, parallel, runs};

/// A task has about this many nodes of cells, counted once for each column.
const TASK_VALUES: usize = 32_768;
/// A sum is taken in this many registers, which hides the latency of the additions.
const PARTIAL_SUMS: usize = 4;

/// A chunk's own parts of a vector and of its image.
#[derive(Default)]
struct Local {
    rounded: Vec<f32>,
    image: Vec<f32>,
    /// The unit of both, and the vector's level in that unit.
    unit: f64,
    level: f32,
}

/// The memory of a task.
#[derive(Default)]
struct Scratch {
    exact: Vec<f64>,
    locals: [Local; COLUMNS],
    interleaved: Interleaved,
}

thread_local! {
    /// That of the last task, which saves the next one from clearing its own.
    static SCRATCH: Cell<Scratch> = Cell::default();
}

#[inline(always)]
fn mean_distance<S: Simd>(simd: S, values: &[f64], level: f64) -> f64 {
    let (whole, _) = values.as_chunks::<LANES>().0.as_chunks::<PARTIAL_SUMS>();
    let mut sums = [f64x4::splat(simd, 0.0); PARTIAL_SUMS];
    for some in whole {
        unroll!(f64x4<S>, part < PARTIAL_SUMS, 4 => { sums[part] += (f64x4::simd_from(simd, some[part]) - level).abs() });
    }
    let parts: [f64; LANES] = ((sums[0] + sums[1]) + (sums[2] + sums[3])).into();
    let rest = values[whole.len() * PARTIAL_SUMS * LANES..].iter().map(|value| (value - level).abs());
    rest.chain(parts).sum::<f64>() / values.len() as f64
}

impl Local {
    /// Rounds the chunk's part of a vector, by way of a copy in `exact`.
    #[inline(always)]
    fn take<S: Simd>(
        &mut self,
        simd: S,
        chunk: &Chunk,
        kernel: &dyn Kernel,
        x: &[f64],
        exact: &mut Vec<f64>,
    ) {
        let ghosts = chunk.ghosts.iter().map(|&node| node as usize);
        exact.resize(chunk.owned.len() + chunk.ghosts.len(), 0.0);
        let (of_owned, of_ghosts) = exact.split_at_mut(chunk.owned.len());
        let owned = of_owned.iter_mut().zip(&x[chunk.owned.clone()]);
        match kernel.factors() {
            Some(factors) => {
                owned.zip(&factors[chunk.owned.clone()]).for_each(|((own, x), factor)| *own = x * factor);
                of_ghosts.iter_mut().zip(ghosts).for_each(|(own, node)| *own = x[node] * factors[node]);
            }
            None => {
                owned.for_each(|(own, x)| *own = *x);
                of_ghosts.iter_mut().zip(ghosts).for_each(|(own, node)| *own = x[node]);
            }
        }
        let level = if kernel.is_differential() { exact[0] } else { 0.0 };
        let unit = Some(mean_distance(simd, exact, level) + f64::EPSILON * level.abs())
            .filter(|unit| unit.is_normal())
            .unwrap_or(1.0);
        let inverse = unit.recip();
        let length = exact.len().next_multiple_of(COLUMNS);
        self.rounded.resize(length, 0.0);
        self.rounded[exact.len()..].fill(0.0);
        self.image.resize(length, 0.0);
        for (rounded, value) in self.rounded.iter_mut().zip(&*exact) {
            *rounded = ((value - level) * inverse) as f32;
        }
        self.unit = unit;
        self.level = (level * inverse) as f32;
    }

    /// For cells of `N` nodes.
    fn sweep<const N: usize>(&mut self, chunk: &Chunk, kernel: &dyn Kernel) {
        let rounded = &self.rounded[..];
        let image = &mut self.image[..rounded.len()];
        image.fill(0.0);
        let mut values = [Pack::default(); 27];
        for (pack, cells) in (chunk.first_cell / PACK..).zip(chunk.slots.as_chunks::<N>().0.chunks(PACK)) {
            for (cell, slots) in (0..PACK).zip(cells) {
                let nodes = values.iter_mut().zip(slots);
                nodes.for_each(|(value, &slot)| value.0[cell] = rounded[usize::from(slot)]);
            }
            kernel.apply(pack, self.level, &mut values);
            for (cell, slots) in (0..PACK).zip(cells) {
                values.iter().zip(slots).for_each(|(value, &slot)| image[usize::from(slot)] += value.0[cell]);
            }
        }
    }

    #[inline(always)]
    fn give(&self, chunk: &Chunk, kernel: &dyn Kernel, [owned, ghosts]: [&mut [f64]; 2]) {
        let unit = self.unit * kernel.unit();
        let (of_owned, of_ghosts) = self.image.split_at(owned.len());
        for (places, images) in [(&mut *owned, of_owned), (&mut *ghosts, of_ghosts)] {
            places.iter_mut().zip(images).for_each(|(place, &image)| *place = f64::from(image) * unit);
        }
        if let Some(factors) = kernel.factors() {
            owned.iter_mut().zip(&factors[chunk.owned.clone()]).for_each(|(value, factor)| *value *= factor);
            ghosts.iter_mut().zip(chunk.ghosts).for_each(|(value, &node)| *value *= factors[node as usize]);
        }
    }
}

impl Space {
    /// Finds the images of some vectors within a chunk: all together if they fill a register, and otherwise in turn.
    fn sweep(
        &self,
        chunk: &Chunk,
        kernels: [&dyn Kernel; COLUMNS],
        locals: &mut [Local],
        interleaved: &mut Interleaved,
    ) {
        if let Some(all) = locals.first_chunk_mut::<COLUMNS>() {
            interleaved.take(all.each_ref().map(|local| &local.rounded[..]));
            interleaved.sweep(self.dim(), chunk, kernels, all.each_ref().map(|local| local.level));
            return interleaved.give(all.each_mut().map(|local| &mut local.image[..]));
        }
        for (local, kernel) in locals.iter_mut().zip(kernels) {
            match self.dim() {
                2 => local.sweep::<9>(chunk, kernel),
                _ => local.sweep::<27>(chunk, kernel),
            }
        }
    }

    /// The images of some columns under one kernel, or under one each. They have `rows` rows, of which those beyond the nodes are zero.
    pub fn sum_packs(&self, kernels: &[&dyn Kernel], x: &Mat, rows: usize) -> Mat {
        let scatter = &self.nodes;
        let in_a_chunk = scatter.chunk_cells() * self.mesh.nodes_per_cell() * x.ncols().max(1);
        let tasks = Vec::from_iter(runs(0..scatter.chunk_count(), (TASK_VALUES / in_a_chunk).max(1)));
        let sizes = |size: fn(Chunk) -> usize| {
            tasks
                .iter()
                .map(move |chunks| chunks.clone().map(|index| size(scatter.chunk(index))).sum::<usize>())
        };
        let owned_sizes = || sizes(|chunk| chunk.owned.len());
        let mut images = Mat::zeros(rows, x.ncols());
        let mut ghosts = Mat::zeros(scatter.ghost_count(), x.ncols());
        let bands =
            images.bands(owned_sizes()).into_iter().zip(ghosts.bands(sizes(|chunk| chunk.ghosts.len())));
        parallel::each(bands, |task, (mut owned, mut ghosts)| {
            let Scratch { mut exact, mut locals, mut interleaved } = SCRATCH.take();
            for chunk in tasks[task].clone().map(|index| scatter.chunk(index)) {
                for some in runs(0..x.ncols(), COLUMNS) {
                    let kernels = std::array::from_fn(|lane| kernels[(some.start + lane) % kernels.len()]);
                    for ((column, local), kernel) in some.clone().zip(&mut locals).zip(kernels) {
                        vectorized!(simd => local.take(simd, &chunk, kernel, x.column(column), &mut exact));
                    }
                    self.sweep(&chunk, kernels, &mut locals[..some.len()], &mut interleaved);
                    for ((column, local), kernel) in some.zip(&locals).zip(kernels) {
                        let places = [
                            (&mut owned[column], chunk.owned.len()),
                            (&mut ghosts[column], chunk.ghosts.len()),
                        ]
                        .map(|(rest, count)| rest.split_off_mut(..count).unwrap_or_default());
                        vectorized!(_ => local.give(&chunk, kernel, places));
                    }
                }
            }
            SCRATCH.set(Scratch { exact, locals, interleaved });
        });
        parallel::each(images.bands(owned_sizes()), |task, owned| {
            for (owned, ghosts) in owned.into_iter().zip(ghosts.columns()) {
                scatter.collect(tasks[task].clone(), ghosts, owned);
            }
        });
        images
    }
}
