//! Cell kernels in single precision, with eight cells side by side in a register.
//!
//! A kernel takes one vector at a time, so a lone vector wastes no lane. The vectors themselves stay in double precision. Each
//! chunk of cells rounds its own part of one, after taking out its level and its size, so the error is about 10⁻⁶ of the
//! vector's variation within a chunk, on a mesh of any size and in any units.

mod interleaved;
mod modal;
mod stiffness;
mod sum;

use fearless_simd::prelude::*;
use fearless_simd::{Simd, f32x8};
pub use modal::{Basis, Modal};
pub use stiffness::{Advection, Stiffness, metric};

use super::TASK_CELLS;
use crate::linalg::simd::{prefetch, unroll};
use crate::linalg::{self, parallel};
use crate::mesh::Mesh;
use crate::mesh::reference::node_count;

/// The cells of a pack.
pub const PACK: usize = 8;

/// A number for each cell of a pack.
#[derive(Clone, Copy, Default)]
#[repr(C, align(32))]
pub struct Pack([f32; PACK]);

/// At the nodes of a pack's cells.
pub type Values = [Pack; 27];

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

impl Pack {
    #[inline(always)]
    fn load<S: Simd>(&self, simd: S) -> f32x8<S> {
        f32x8::simd_from(simd, self.0)
    }
}

#[inline(always)]
fn load<S: Simd, const D: usize>(simd: S, values: &Values) -> [f32x8<S>; 27] {
    let mut registers = [Pack::default().load(simd); 27];
    unroll!(f32x8<S>, i < node_count(D), 27 => { registers[i] = values[i].load(simd) });
    registers
}

#[inline(always)]
fn store<S: Simd, const D: usize>(registers: &[f32x8<S>; 27], values: &mut Values) {
    unroll!(f32x8<S>, i < node_count(D), 27 => { values[i] = Pack(registers[i].into()) });
}

/// A few numbers at each node or Gauss point of each cell, as multiples of one unit. They are zero in the last pack's spare cells.
pub struct Packed {
    values: Vec<Pack>,
    per_pack: usize,
    unit: f64,
}

impl Packed {
    /// With the first `count` numbers at each place of a cell.
    pub fn new<const N: usize>(
        mesh: &Mesh,
        count: usize,
        of_cell: &(dyn Fn(usize) -> [[f64; N]; 27] + Sync),
    ) -> Self {
        let places = mesh.nodes_per_cell();
        let cells = mesh.cell_count();
        let size = |cell: usize| {
            of_cell(cell)[..places].iter().map(|own| linalg::peak(&own[..count])).fold(0.0, f64::max)
        };
        let unit = (0..cells).map(size).find(|size| size.is_normal()).unwrap_or(1.0);
        let per_pack = places * count;
        let mut values: Vec<Pack> = parallel::zeros(cells.div_ceil(PACK) * per_pack);
        parallel::chunks(&mut values, TASK_CELLS / PACK * per_pack, |first, packs| {
            let first_cell = first / per_pack * PACK;
            for cell in first_cell..cells.min(first_cell + TASK_CELLS) {
                let pack = &mut packs[(cell - first_cell) / PACK * per_pack..][..per_pack];
                for (packs, own) in pack.chunks_exact_mut(count).zip(&of_cell(cell)) {
                    packs
                        .iter_mut()
                        .zip(own)
                        .for_each(|(pack, value)| pack.0[cell % PACK] = (value * unit.recip()) as f32);
                }
            }
        });
        Self { values, per_pack, unit }
    }

    /// From a list with a number for each place of each cell.
    pub fn of(mesh: &Mesh, values: &[f64]) -> Self {
        let places = mesh.nodes_per_cell();
        let of_cell = |cell: usize| {
            std::array::from_fn(|place| [if place < places { values[cell * places + place] } else { 0.0 }])
        };
        Self::new(mesh, 1, &of_cell)
    }

    /// The greatest of its positive values over the least.
    pub fn contrast(&self) -> f64 {
        let positive = self.values.iter().flat_map(|pack| pack.0).filter(|&value| value > 0.0);
        let (least, most) = linalg::range(positive.map(f64::from));
        most / least
    }

    /// Those of one pack, which are `count` in all. The next one's are fetched meanwhile.
    #[inline(always)]
    fn at<S: Simd>(&self, simd: S, pack: usize, count: usize) -> &[Pack] {
        prefetch(simd, &self.values, (pack + 1) * self.per_pack, count);
        &self.values[pack * self.per_pack..][..count]
    }
}
