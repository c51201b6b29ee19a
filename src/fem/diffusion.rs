//! The operator κ² − ∇·H∇ on the quadratic space, with an optional Robin term; A\* in the paper.

use std::sync::Arc;

use fearless_simd::Simd;

use super::mass::{AHEAD, gather, scatter};
use super::tensor::{DERIVATIVE, TEST, TEST_DERIVATIVE, TO_POINTS, sweep, transform, transformed};
use super::{Space, specialized};
use crate::linalg::random::Stream;
use crate::linalg::simd::{Vector, load, prefetch, unload, unroll};
use crate::linalg::sparse::{self, Csr};
use crate::linalg::{Batch, Lanes, dot, parallel};
use crate::mesh::Point;
use crate::mesh::reference::{corner_values, node_count, node_position, shape_values};

/// Where entry (i, j) of a symmetric 3 × 3 matrix is stored.
const PACKED: [[usize; 3]; 3] = [[0, 1, 3], [1, 2, 4], [3, 4, 5]];

#[derive(Clone, Copy, Debug)]
pub struct Coefficients {
    pub kappa2: f64,
    /// The diagonal of H.
    pub anisotropy: Point,
    /// β in n·H∇x + β·√(n·Hn)·x = 0 on the boundary; zero is the natural condition.
    pub robin: f64,
    /// Another β for the two flat sides of a thin domain.
    pub flat_sides: Option<FlatSides>,
}

#[derive(Clone, Copy, Debug)]
pub struct FlatSides {
    /// A unit vector, in coordinates in which H is the identity.
    pub normal: Point,
    pub robin: f64,
}

impl Coefficients {
    /// A face's normal in coordinates in which H is the identity.
    pub fn scaled(anisotropy: Point, normal: Point) -> Point {
        std::array::from_fn(|i| normal[i] * anisotropy[i].sqrt())
    }

    /// Whether a scaled normal is within 45° of the unit vector `across`, or of its opposite.
    pub fn is_flat(normal: Point, across: Point) -> bool {
        2.0 * dot(&normal, &across).powi(2) > dot(&normal, &normal)
    }

    fn robin_at(&self, normal: Point) -> f64 {
        let sides = self
            .flat_sides
            .filter(|sides| Self::is_flat(Self::scaled(self.anisotropy, normal), sides.normal));
        sides.map_or(self.robin, |sides| sides.robin)
    }
}

pub struct Diffusion {
    space: Arc<Space>,
    coefficients: Coefficients,
    /// H in reference coordinates, times the weight, at each Gauss point.
    metric: Vec<[f64; 6]>,
    /// The Robin term is RᵀR, with a row of R for each Gauss point of the boundary.
    robin_root: Csr,
    robin: Csr,
}

impl Diffusion {
    pub fn new(space: Arc<Space>, coefficients: Coefficients) -> Self {
        let product =
            |a: Point, b: Point| (0..3).map(|i| a[i] * coefficients.anisotropy[i] * b[i]).sum::<f64>();
        let metric = space.by_cell(|cell| {
            space.metrics(cell).map(|(weight, rows)| {
                [(0, 0), (0, 1), (1, 1), (0, 2), (1, 2), (2, 2)]
                    .map(|(i, j)| product(rows[i], rows[j]) / weight)
            })
        });
        let faces = if coefficients.robin > 0.0 { space.mesh.outer_faces() } else { Vec::new() };
        let points: Vec<_> = faces
            .iter()
            .flat_map(|&face| space.face_points(face).map(move |point| (face.cell, point)))
            .collect();
        let robin_root = sparse::from_rows((points.len(), space.node_count()), |index, row| {
            let (cell, point) = &points[index];
            let root =
                (coefficients.robin_at(point.normal) * product(point.normal, point.normal).sqrt()).sqrt();
            let values = shape_values(space.dim(), point.at).map(|value| value * root);
            row.extend(space.mesh.cell(*cell).iter().copied().zip(values).filter(|entry| entry.1 != 0.0));
        });
        let robin = sparse::weighted_gram(&robin_root, &vec![1.0; points.len()]);
        Self { space, coefficients, metric, robin_root, robin }
    }

    /// Multiplies a cell's nodal values by its matrix.
    #[inline(always)]
    fn kernel<V: Vector, const D: usize>(&self, cell: usize, values: &mut [V; 27]) {
        let metric = &self.metric[cell * node_count(D)..][..node_count(D)];
        let weights = &self.space.weights[cell * node_count(D)..][..node_count(D)];
        transform::<V, D>(TO_POINTS, values);
        let mut slopes = [*values; 3];
        unroll!(V, axis < D, 3 => { sweep::<V, D>(DERIVATIVE, axis, &mut slopes[axis]) });
        unroll!(V, q < node_count(D), 27 => {
            let slope = [slopes[0][q], slopes[1][q], slopes[2][q]];
            for i in 0..D {
                slopes[i][q] = slope[0].times(metric[q][PACKED[i][0]]);
                for j in 1..D {
                    slopes[i][q] = slope[j].times_plus(metric[q][PACKED[i][j]], slopes[i][q]);
                }
            }
            values[q] = values[q].times(weights[q] * self.coefficients.kappa2);
        });
        unroll!(V, axis < D, 3 => {
            sweep::<V, D>(TEST_DERIVATIVE, axis, &mut slopes[axis]);
            unroll!(V, q < node_count(D), 27 => { values[q] = values[q] + slopes[axis][q] });
        });
        transform::<V, D>(TEST, values);
    }

    pub fn apply(&self, x: &Batch) -> Batch {
        let space = &*self.space;
        let values = space.nodes.sum(|part| {
            specialized!(space.dim(), D, simd => for cell in part.cells.clone() {
                prefetch(simd, &self.metric, (cell + AHEAD) * node_count(D), node_count(D));
                let mut values = gather::<_, D>(simd, space, cell, &x.values);
                self.kernel::<_, D>(cell, &mut values);
                scatter::<_, D>(simd, &values, cell, part);
            })
        });
        let interior = Batch::new(values, x.width());
        if self.robin.nnz() == 0 {
            return interior;
        }
        sparse::multiply_then(&self.robin, x, |i, boundary| interior.values[i] + boundary)
    }

    /// One cell's matrix times four vectors.
    fn cell_product(&self, cell: usize, x: &mut [Lanes; 27]) {
        #[inline(always)]
        fn product<S: Simd, const D: usize>(simd: S, this: &Diffusion, cell: usize, x: &mut [Lanes; 27]) {
            let mut values = [load(simd, &Lanes::ZERO); 27];
            for i in 0..node_count(D) {
                values[i] = load(simd, &x[i]);
            }
            this.kernel::<_, D>(cell, &mut values);
            for i in 0..node_count(D) {
                x[i] = unload(values[i]);
            }
        }
        specialized!(self.space.dim(), D, simd => product::<_, D>(simd, self, cell, x));
    }

    /// Appends the entries of one row, in any order and with repeats that add up.
    pub fn row(&self, node: usize, entries: &mut Vec<(u32, f64)>) {
        let count = self.space.mesh.nodes_per_cell();
        for &position in self.space.node_uses.list(node) {
            let cell = position as usize / count;
            let mut unit = [Lanes::ZERO; 27];
            unit[position as usize % count] = Lanes::splat(1.0);
            self.cell_product(cell, &mut unit);
            entries.extend(
                self.space.mesh.cell(cell).iter().zip(&unit).map(|(&other, value)| (other, value[0])),
            );
        }
        entries.extend(sparse::entries(&self.robin, node));
    }

    pub fn assemble(&self) -> Csr {
        sparse::from_rows((self.space.node_count(), self.space.node_count()), |node, row| self.row(node, row))
    }

    pub fn diagonal(&self) -> Vec<f64> {
        parallel::map(self.space.node_count(), |node| {
            let mut row = Vec::new();
            self.row(node, &mut row);
            row.iter().filter(|entry| entry.0 as usize == node).map(|entry| entry.1).sum()
        })
    }

    /// The operator restricted to the multilinear functions, given their `interpolation` to the nodes.
    pub fn on_vertices(&self, interpolation: &Csr) -> Csr {
        let dim = self.space.dim();
        let hats: [[f64; 8]; 27] = std::array::from_fn(|local| corner_values(dim, node_position(local)));
        let cell_matrix =
            |cell: usize| self.space.cell_energies(&hats, &|values| self.cell_product(cell, values));
        let cells = parallel::map(self.space.mesh.cell_count(), cell_matrix);
        let boundary =
            sparse::weighted_gram(&(&self.robin_root * interpolation), &vec![1.0; self.robin_root.rows()]);
        &self.space.assemble_on_vertices(&cells) + &boundary
    }

    /// The operator on [`super::subcells`], with its other terms lumped, and each node's volume there.
    pub fn on_subcells(&self) -> (Csr, Vec<f64>) {
        let (laplacian, volumes) = super::subcells::laplacian(&self.space, self.coefficients.anisotropy);
        let matrix = sparse::from_rows(laplacian.shape(), |node, row| {
            let robin: f64 = sparse::row(&self.robin, node).1.iter().sum();
            row.extend(sparse::entries(&laplacian, node));
            row.push((node as u32, self.coefficients.kappa2 * volumes[node] + robin.abs()));
        });
        (matrix, volumes)
    }

    /// Exact draws from N(0, A\*): a square root of each term of the quadrature, times standard normals.
    pub fn draw(&self, stream: Stream, first: usize, width: usize) -> Batch {
        let space = &*self.space;
        let dim = self.space.dim();
        let count = self.space.mesh.nodes_per_cell();
        let interior = 4 * space.weights.len();
        let mut noise = stream.normal(interior + self.robin_root.rows(), first, width);
        let boundary = Batch::new(noise.values.split_off(interior), width);
        let values: Vec<Lanes> = space.nodes.sum(|part| {
            for cell in part.cells.clone() {
                let metrics = space.metrics(cell);
                let noise = &noise.values[4 * cell * count..][..4 * count];
                let mut sum: [Lanes; 27] = std::array::from_fn(|q| {
                    noise[4 * (q % count) + 3] * (metrics[q % count].0 * self.coefficients.kappa2).sqrt()
                });
                for axis in 0..dim {
                    let mut flux: [Lanes; 27] = std::array::from_fn(|q| {
                        let (weight, rows) = metrics[q % count];
                        let root =
                            |i: usize| rows[axis][i] * (self.coefficients.anisotropy[i] / weight).sqrt();
                        (0..dim).map(|i| noise[4 * (q % count) + i] * root(i)).sum()
                    });
                    sweep::<_, 3>(TEST_DERIVATIVE, axis, &mut flux);
                    sum.iter_mut().zip(flux).for_each(|(sum, flux)| *sum += flux);
                }
                part.slots(cell)
                    .iter()
                    .zip(transformed(dim, TEST, sum))
                    .for_each(|(&slot, value)| *part.at(slot) += value);
            }
        });
        sparse::multiply_then(&sparse::transpose(&self.robin_root), &boundary, |i, value| values[i] + value)
    }
}
