//! The quadratic space on a mesh's nodes and the multilinear one on its vertices.

use std::sync::{Arc, OnceLock};

use super::TASK_CELLS;
use super::assembly::Assembly;
use super::packed::Packed;
use super::scatter::Scatter;
use super::tensor::{self, POINTS, TEST, TEST_SQUARED, TO_POINTS, WEIGHTS};
use super::transfer::Transfer;
use crate::linalg::cholesky::Analysis;
use crate::linalg::sparse::{self, Csr, Lists};
use crate::linalg::{self, Batch, Lanes, parallel};
use crate::mesh::reference::node_count;
use crate::mesh::{Face, Mesh, Point, cofactors};

/// A stout cell is at most this many times as long as it is thin.
const FLATTEST: f64 = 8.0;

/// The matrices that couple the nodes of each cell, or its vertices.
#[derive(Default)]
pub(super) struct Pattern {
    pub assembly: OnceLock<Assembly>,
    pub order: OnceLock<Vec<u32>>,
    pub analysis: OnceLock<Arc<Analysis>>,
}

/// What [`super::derived`] makes on demand.
#[derive(Default)]
pub(super) struct Derived {
    pub nodes: Pattern,
    pub vertices: Pattern,
    pub transfer: OnceLock<Transfer>,
    pub weights: OnceLock<Packed>,
    pub isotropic_metric: OnceLock<Arc<Packed>>,
}

/// A mesh with what every integral over it needs.
pub struct Space {
    pub mesh: Mesh,
    /// For each Gauss point of each cell, its weight times the Jacobian's determinant.
    pub weights: Vec<f64>,
    /// For each corner of each cell, its vertex.
    pub corners: Vec<u32>,
    pub nodes: Scatter,
    pub vertices: Scatter,
    /// For each node, its positions in `mesh.cells`.
    pub node_uses: Lists,
    pub(super) vertex_uses: Lists,
    pub(super) derived: Derived,
}

/// A Gauss point of a face.
pub struct FacePoint {
    /// Its place in the unit cell.
    pub at: Point,
    /// The outward normal, as long as the point's share of the area.
    pub normal: Point,
}

impl Space {
    pub fn new(mesh: Mesh) -> Self {
        let per_cell = mesh.nodes_per_cell();
        let corner_count = 1 << mesh.dim;
        let mut vertex_of_node = vec![None; mesh.nodes.len()];
        let mut vertex_count = 0;
        let mut corners = Vec::with_capacity(mesh.cell_count() * corner_count);
        for cell in 0..mesh.cell_count() {
            for &node in &mesh.corner_nodes(cell, 0, 2)[..corner_count] {
                corners.push(*vertex_of_node[node as usize].get_or_insert_with(|| {
                    vertex_count += 1;
                    vertex_count - 1
                }));
            }
        }
        let mut space = Self {
            weights: Vec::new(),
            derived: Derived::default(),
            nodes: Scatter::new(&mesh.cells, per_cell),
            vertices: Scatter::new(&corners, corner_count),
            node_uses: Lists::positions(&mesh.cells, mesh.nodes.len()),
            vertex_uses: Lists::positions(&corners, vertex_count as usize),
            corners,
            mesh,
        };
        space.weights = space.by_cell(|cell| {
            let mut weights = [0.0; 27];
            space.visit_metrics(cell, |q, weight, _| weights[q] = weight);
            weights
        });
        space
    }

    pub fn dim(&self) -> usize {
        self.mesh.dim
    }

    pub fn node_count(&self) -> usize {
        self.mesh.nodes.len()
    }

    pub fn vertex_count(&self) -> usize {
        self.vertex_uses.count()
    }

    #[inline(always)]
    pub fn cell_corners(&self, cell: usize) -> &[u32] {
        &self.corners[cell << self.mesh.dim..][..1 << self.mesh.dim]
    }

    /// A value for each node or Gauss point of each cell, computed in parallel.
    pub fn by_cell<V: Copy + Default + Send>(&self, values: impl Fn(usize) -> [V; 27] + Sync) -> Vec<V> {
        let count = self.mesh.nodes_per_cell();
        let mut all = parallel::zeros(self.mesh.cells.len());
        parallel::each(all.chunks_mut(TASK_CELLS * count), |task, cells| {
            for (offset, out) in cells.chunks_mut(count).enumerate() {
                out.copy_from_slice(&values(TASK_CELLS * task + offset)[..count]);
            }
        });
        all
    }

    /// One cell's entries of a list made by [`Space::by_cell`].
    pub fn of_cell(&self, all: &[f64], cell: usize) -> [f64; 27] {
        let count = self.mesh.nodes_per_cell();
        std::array::from_fn(|i| if i < count { all[cell * count + i] } else { 0.0 })
    }

    /// A field's values at a cell's Gauss points.
    pub fn at_points(&self, field: &[f64], cell: usize) -> [f64; 27] {
        let nodes = self.mesh.cell(cell);
        let values = std::array::from_fn(|i| nodes.get(i).map_or(0.0, |&node| field[node as usize]));
        tensor::transformed(self.dim(), TO_POINTS, values)
    }

    /// Hands over each Gauss point's index, its weight w, and w times the gradient of each reference coordinate.
    pub fn visit_metrics(&self, cell: usize, mut visit: impl FnMut(usize, f64, [Point; 3])) {
        let dim = self.dim();
        let mut at_points = self.mesh.offsets(cell);
        tensor::transform_in(dim, TO_POINTS, &mut at_points);
        for q in 0..node_count(dim) {
            let tangent = |axis: usize| {
                let Lanes([x, y, z, _]) = tensor::slope_at(&at_points, q, axis);
                [x, y, z]
            };
            let third = if dim == 3 { tangent(2) } else { [0.0, 0.0, 1.0] };
            let (determinant, mut rows) = cofactors([tangent(0), tangent(1), third]);
            let weight = tensor::GAUSS_WEIGHTS[dim - 2][q];
            rows.as_flattened_mut().iter_mut().for_each(|entry| *entry *= weight);
            visit(q, weight * determinant, rows);
        }
    }

    /// The same as a list.
    pub fn metrics(&self, cell: usize) -> [(f64, [Point; 3]); 27] {
        let mut metrics = [(1.0, [[0.0; 3]; 3]); 27];
        self.visit_metrics(cell, |q, weight, rows| metrics[q] = (weight, rows));
        metrics
    }

    /// At each Gauss point: its weight times a diagonal tensor in the cell's own coordinates, in the order of [`tensor::SYMMETRIC`].
    pub fn reference_tensors(&self, cell: usize, diagonal: Point) -> [[f64; 6]; 27] {
        let product = |a: Point, b: Point| (0..3).map(|i| a[i] * diagonal[i] * b[i]).sum::<f64>();
        let mut tensors = [[0.0; 6]; 27];
        self.visit_metrics(cell, |q, weight, [a, b, c]| {
            let inverse = weight.recip();
            let entry = |a: Point, b: Point| product(a, b) * inverse;
            tensors[q] = [entry(a, a), entry(a, b), entry(b, b), entry(a, c), entry(b, c), entry(c, c)];
        });
        tensors
    }

    /// Whether no cell is too flat for kernels that treat its axes alike, given each one's conductances along them.
    pub fn is_stout(&self, conductances: &dyn Fn(usize) -> Point) -> bool {
        (0..self.mesh.cell_count()).all(|cell| {
            let (least, most) = linalg::range(conductances(cell).into_iter().take(self.dim()));
            most <= FLATTEST.powi(2) * least
        })
    }

    /// The Gauss points of a face, with the lower of its axes running fastest.
    pub fn face_points(&self, face: Face) -> impl Iterator<Item = FacePoint> + '_ {
        let axis = face.side / 2;
        let end = face.side % 2;
        (0..node_count(self.dim() - 1)).map(move |index| {
            let mut at = [0.0; 3];
            let mut weight = 2.0 * end as f64 - 1.0;
            let mut rest = index;
            at[axis] = end as f64;
            for other in (0..self.dim()).filter(|&other| other != axis) {
                at[other] = POINTS[rest % 3];
                weight *= WEIGHTS[rest % 3];
                rest /= 3;
            }
            FacePoint {
                at,
                normal: cofactors(self.mesh.jacobian(face.cell, at)).1[axis].map(|entry| entry * weight),
            }
        })
    }

    /// The integral of each node's function times a density given at the Gauss points, weights included.
    pub fn integrals(&self, weighted: &[f64]) -> Vec<f64> {
        self.nodes
            .total(&self.by_cell(|cell| tensor::transformed(self.dim(), TEST, self.of_cell(weighted, cell))))
    }

    /// For the mass matrix with these weights: its diagonal, and each cell's share of it at each of its nodes.
    pub fn mass_shares(&self, weights: &[f64]) -> (Vec<f64>, Vec<f64>) {
        let mut shares =
            self.by_cell(|cell| tensor::transformed(self.dim(), TEST_SQUARED, self.of_cell(weights, cell)));
        let diagonal = self.nodes.total(&shares);
        parallel::update(&mut shares, |i, share| *share /= diagonal[self.mesh.cells[i] as usize]);
        (diagonal, shares)
    }

    /// Assembles a matrix on the vertices from one 8 × 8 matrix for each cell.
    pub fn assemble_on_vertices(&self, cell_matrices: &[[[f64; 8]; 8]]) -> Csr {
        let dim = self.dim();
        sparse::from_rows((self.vertex_count(), self.vertex_count()), |vertex, row| {
            for &position in self.vertex_uses.list(vertex) {
                let cell = position as usize >> dim;
                let corner = position as usize % (1 << dim);
                row.extend(self.cell_corners(cell).iter().copied().zip(cell_matrices[cell][corner]));
            }
        })
    }

    /// From the nodes to each cell's volume average, and the cells' volumes.
    pub fn cell_averages(&self) -> (Csr, Vec<f64>) {
        let volumes: Vec<f64> =
            self.weights.chunks(self.mesh.nodes_per_cell()).map(|weights| weights.iter().sum()).collect();
        let averages = sparse::from_rows((volumes.len(), self.node_count()), |cell, row| {
            let shares = tensor::transformed(self.dim(), TEST, self.of_cell(&self.weights, cell));
            row.extend(self.mesh.cell(cell).iter().copied().zip(shares.map(|share| share / volumes[cell])));
        });
        (averages, volumes)
    }

    /// The mean over each cell's nodes, and then over each node's cells.
    pub fn blur(&self, x: &Batch) -> Batch {
        let count = self.mesh.nodes_per_cell();
        let cells = Batch::from_rows(self.mesh.cell_count(), x.width(), |cell| {
            self.mesh.cell(cell).iter().map(|&node| x.values[node as usize]).sum::<Lanes>()
                * (count as f64).recip()
        });
        x.map(|node, _| {
            let uses = self.node_uses.list(node);
            uses.iter().map(|&position| cells.values[position as usize / count]).sum::<Lanes>()
                * (uses.len() as f64).recip()
        })
    }

    /// For each node, the nodes that share a cell with it, itself included.
    pub fn neighbours(&self) -> Lists {
        Lists::from_fn(self.node_count(), |node, list| {
            for &position in self.node_uses.list(node) {
                list.extend_from_slice(self.mesh.cell(position as usize / self.mesh.nodes_per_cell()));
            }
        })
    }
}
