//! The mesh as the flow kernels read it, in units of the mesh's size.

use crate::fem::{Space, TASK_CELLS};
use crate::linalg::node::Real;
use crate::linalg::parallel;
use crate::linalg::sparse::Lists;
use crate::mesh::Face;
use crate::mesh::reference::node_count;

/// A face with a prescribed pressure.
pub struct PressureFace<T> {
    pub side: usize,
    /// Minus the weighted outward normal at each Gauss point.
    pub inward: [[T; 4]; 9],
}

pub struct Geometry<T> {
    /// For each Gauss point and reference axis, the weighted gradient of that coordinate. The kernels load
    /// four values where there are three; the fourth only ever meets a zero.
    pub gradients: Vec<T>,
    /// In the order of their cells.
    faces: Vec<PressureFace<T>>,
    faces_of_cell: Lists,
    /// The mesh's size.
    pub length: f64,
}

impl<T: Real> Geometry<T> {
    pub fn new(space: &Space, pressure_faces: &[Face]) -> Self {
        let dim = space.dim();
        let cells = space.mesh.cell_count();
        let unit = space.mesh.size().powi(1 - dim as i32);
        let per_cell = node_count(dim) * dim * 3;
        let mut gradients = vec![T::default(); cells * per_cell + 1];
        parallel::each(gradients.chunks_mut(TASK_CELLS * per_cell), |task, cells| {
            for (offset, out) in cells.chunks_exact_mut(per_cell).enumerate() {
                let metrics = space.metrics(TASK_CELLS * task + offset);
                let entries = metrics.iter().flat_map(|metric| metric.1[..dim].as_flattened());
                out.iter_mut().zip(entries).for_each(|(out, entry)| *out = T::of(entry * unit));
            }
        });
        let describe = |index: u32| {
            let face = pressure_faces[index as usize];
            let mut inward = [[T::default(); 4]; 9];
            for (inward, point) in inward.iter_mut().zip(space.face_points(face)) {
                (0..3).for_each(|i| inward[i] = T::of(-point.normal[i] * unit));
            }
            PressureFace { side: face.side, inward }
        };
        let owners: Vec<u32> = pressure_faces.iter().map(|face| face.cell as u32).collect();
        let faces_of_cell = Lists::positions(&owners, cells);
        let faces = parallel::map(pressure_faces.len(), |i| describe(faces_of_cell.items[i]));
        Self { gradients, faces, faces_of_cell, length: space.mesh.size() }
    }

    #[inline(always)]
    pub fn pressure_faces(&self, cell: usize) -> &[PressureFace<T>] {
        &self.faces[self.faces_of_cell.range(cell)]
    }
}
