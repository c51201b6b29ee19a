//! The sum of a kernel over all cells, for each column of a matrix.

use super::{PACK, Pack, Values};
use crate::fem::Space;
use crate::fem::scatter::Chunk;
use crate::linalg::simd::vectorized;
use crate::linalg::{Mat, parallel, runs};

/// A task has about this many nodes of cells, counted once for each column.
const TASK_VALUES: usize = 32_768;
/// A sum is taken in this many parts, which fill the registers.
const PARTIAL_SUMS: usize = 16;

/// A linear map within each cell.
pub trait Kernel: Sync {
    /// The values are those of a vector less its `level`.
    fn apply(&self, pack: usize, level: f32, values: &mut Values);

    /// The factor on all that it returns.
    fn unit(&self) -> f64;

    /// Whether it takes differences, which keep their digits if the level is taken out first. Otherwise that is zero.
    fn is_differential(&self) -> bool;

    /// A factor on each node's value, before and after the sum.
    fn factors(&self) -> Option<&[f64]> {
        None
    }
}

/// A chunk's own parts of a vector and of its image.
#[derive(Default)]
struct Local {
    exact: Vec<f64>,
    rounded: Vec<f32>,
    image: Vec<f32>,
}

#[inline(always)]
fn mean_distance(values: &[f64], level: f64) -> f64 {
    let (whole, rest) = values.as_chunks::<PARTIAL_SUMS>();
    let mut sums = [0.0; PARTIAL_SUMS];
    for some in whole {
        for part in 0..PARTIAL_SUMS {
            sums[part] += (some[part] - level).abs();
        }
    }
    (sums.iter().sum::<f64>() + rest.iter().map(|value| (value - level).abs()).sum::<f64>())
        / values.len() as f64
}

impl Local {
    /// Rounds the chunk's part of a vector, and returns its unit, and its level in that unit.
    #[inline(always)]
    fn take(&mut self, chunk: &Chunk, kernel: &dyn Kernel, x: &[f64]) -> (f64, f32) {
        let Self { exact, rounded, image } = self;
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
        let unit = Some(mean_distance(exact, level) + f64::EPSILON * level.abs())
            .filter(|unit| unit.is_normal())
            .unwrap_or(1.0);
        let inverse = unit.recip();
        rounded.resize(exact.len(), 0.0);
        for (rounded, value) in rounded.iter_mut().zip(&*exact) {
            *rounded = ((value - level) * inverse) as f32;
        }
        image.clear();
        image.resize(exact.len(), 0.0);
        (unit, (level * inverse) as f32)
    }

    /// For cells of `N` nodes.
    fn sweep<const N: usize>(&mut self, chunk: &Chunk, kernel: &dyn Kernel, level: f32) {
        let rounded = &self.rounded[..];
        let image = &mut self.image[..rounded.len()];
        let mut values = [Pack::default(); 27];
        for (pack, cells) in (chunk.first_cell / PACK..).zip(chunk.slots.as_chunks::<N>().0.chunks(PACK)) {
            for (cell, slots) in (0..PACK).zip(cells) {
                let nodes = values.iter_mut().zip(slots);
                nodes.for_each(|(value, &slot)| value.0[cell] = rounded[usize::from(slot)]);
            }
            kernel.apply(pack, level, &mut values);
            for (cell, slots) in (0..PACK).zip(cells) {
                values.iter().zip(slots).for_each(|(value, &slot)| image[usize::from(slot)] += value.0[cell]);
            }
        }
    }

    #[inline(always)]
    fn give(&self, chunk: &Chunk, kernel: &dyn Kernel, unit: f64, [owned, ghosts]: [&mut [f64]; 2]) {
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
            let mut local = Local::default();
            for chunk in tasks[task].clone().map(|index| scatter.chunk(index)) {
                for (column, (owned, ghosts)) in owned.iter_mut().zip(&mut ghosts).enumerate() {
                    let kernel = kernels[column % kernels.len()];
                    let (unit, level) = vectorized!(_ => local.take(&chunk, kernel, x.column(column)));
                    match self.dim() {
                        2 => local.sweep::<9>(&chunk, kernel, level),
                        _ => local.sweep::<27>(&chunk, kernel, level),
                    }
                    let places = [(owned, chunk.owned.len()), (ghosts, chunk.ghosts.len())]
                        .map(|(rest, count)| rest.split_off_mut(..count).unwrap_or_default());
                    vectorized!(_ => local.give(&chunk, kernel, unit * kernel.unit(), places));
                }
            }
        });
        parallel::each(images.bands(owned_sizes()), |task, owned| {
            for (owned, ghosts) in owned.into_iter().zip(ghosts.columns()) {
                scatter.collect(tasks[task].clone(), ghosts, owned);
            }
        });
        images
    }
}
