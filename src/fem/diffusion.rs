//! The operator κ² − ∇·H∇ on the quadratic space, with an optional Robin term; A\* in the paper.

use std::sync::{Arc, OnceLock};

use fearless_simd::Simd;

use super::mass::{AHEAD, gather, scatter};
use super::packed::{Packed, Stiffness};
use super::tensor::{DERIVATIVE, SYMMETRIC, TEST, TEST_DERIVATIVE, TO_POINTS, sweep, transform, transformed};
use super::{Grid, Space, specialized};
use crate::linalg::random::Stream;
use crate::linalg::simd::{Vector, load, prefetch, unload, unroll};
use crate::linalg::sparse::{self, Csr};
use crate::linalg::{Batch, Lanes, Mat, dot, parallel};
use crate::mesh::Point;
use crate::mesh::reference::{node_count, shape_values};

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

/// The term −∇·H∇, which the operators of all ranges share.
struct Gradients {
    /// H in reference coordinates, times the weight, at each Gauss point.
    metric: Vec<[f64; 6]>,
    /// Whether single precision can tell the terms along a cell's axes apart.
    is_stout: bool,
    /// Of any cell, in coordinates in which H is the identity.
    longest_side: f64,
    packed: OnceLock<Arc<Packed>>,
    /// In the patterns of [`Space::assembly`].
    on_nodes: OnceLock<Vec<f64>>,
    on_vertices: OnceLock<Vec<f64>>,
}

pub struct Diffusion {
    space: Arc<Space>,
    coefficients: Coefficients,
    gradients: Arc<Gradients>,
    /// The Robin term is RᵀR, with a row of R for each Gauss point of the boundary.
    robin_root: Csr,
    robin: Csr,
}

impl Diffusion {
    pub fn new(space: Arc<Space>, coefficients: Coefficients) -> Self {
        let metric = space.by_cell(|cell| space.reference_tensors(cell, coefficients.anisotropy));
        let count = space.mesh.nodes_per_cell();
        let along_axes =
            |cell: usize| [0, 1, 2].map(|axis| metric[cell * count + count / 2][SYMMETRIC[axis][axis]]);
        let longest_side = |cell: usize| {
            let least = along_axes(cell).into_iter().take(space.dim()).fold(f64::INFINITY, f64::min);
            (space.weights[cell * count + count / 2] / least).sqrt()
        };
        let gradients = Gradients {
            is_stout: space.is_stout(&along_axes),
            longest_side: (0..space.mesh.cell_count()).map(longest_side).fold(0.0, f64::max),
            metric,
            packed: OnceLock::new(),
            on_nodes: OnceLock::new(),
            on_vertices: OnceLock::new(),
        };
        Self::with_gradients(space, coefficients, Arc::new(gradients))
    }

    /// For other coefficients with the same anisotropy.
    pub fn with(&self, coefficients: Coefficients) -> Self {
        Self::with_gradients(self.space.clone(), coefficients, self.gradients.clone())
    }

    fn with_gradients(space: Arc<Space>, coefficients: Coefficients, gradients: Arc<Gradients>) -> Self {
        let product =
            |a: Point, b: Point| (0..3).map(|i| a[i] * coefficients.anisotropy[i] * b[i]).sum::<f64>();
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
        Self { space, coefficients, gradients, robin_root, robin }
    }

    /// Multiplies a cell's nodal values by its matrix.
    #[inline(always)]
    fn kernel<V: Vector, const D: usize>(&self, cell: usize, kappa2: f64, values: &mut [V; 27]) {
        let metric = &self.gradients.metric[cell * node_count(D)..][..node_count(D)];
        let weights = &self.space.weights[cell * node_count(D)..][..node_count(D)];
        transform::<V, D>(TO_POINTS, values);
        let mut slopes = [*values; 3];
        unroll!(V, axis < D, 3 => { sweep::<V, D>(DERIVATIVE, axis, &mut slopes[axis]) });
        unroll!(V, q < node_count(D), 27 => {
            let slope = [slopes[0][q], slopes[1][q], slopes[2][q]];
            for i in 0..D {
                slopes[i][q] = slope[0].times(metric[q][SYMMETRIC[i][0]]);
                for j in 1..D {
                    slopes[i][q] = slope[j].times_plus(metric[q][SYMMETRIC[i][j]], slopes[i][q]);
                }
            }
            values[q] = values[q].times(weights[q] * kappa2);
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
                prefetch(simd, &self.gradients.metric, (cell + AHEAD) * node_count(D), node_count(D));
                let mut values = gather::<_, D>(simd, space, cell, &x.values);
                self.kernel::<_, D>(cell, self.coefficients.kappa2, &mut values);
                scatter::<_, D>(simd, &values, cell, part);
            })
        });
        let interior = Batch::new(values, x.width());
        if self.robin.nnz() == 0 {
            return interior;
        }
        sparse::multiply_then(&self.robin, x, |i, boundary| interior.values[i] + boundary)
    }

    fn packed(&self) -> Stiffness<'_> {
        let space = &*self.space;
        let metric =
            parallel::shared(&self.gradients.packed, || space.packed_metric(self.coefficients.anisotropy));
        Stiffness { space, metric, k: None, mass: Some((space.packed_weights(), self.coefficients.kappa2)) }
    }

    /// The product with any number of columns.
    pub fn product(&self, x: &Mat) -> Mat {
        x.map_batches(x.nrows(), &|batch| self.apply(&batch))
    }

    /// The same in single precision, if the cells allow that.
    pub fn rounded_product(&self, x: &Mat) -> Mat {
        if !self.gradients.is_stout {
            return self.product(x);
        }
        let mut image = self.space.sum_packs(&[&self.packed()], x, x.nrows());
        if self.robin.nnz() > 0 {
            sparse::add_product(&mut image, &self.robin, x);
        }
        image
    }

    /// One cell's matrix for some κ², times four vectors.
    fn cell_product(&self, cell: usize, kappa2: f64, x: &mut [Lanes; 27]) {
        #[inline(always)]
        fn product<S: Simd, const D: usize>(
            simd: S,
            this: &Diffusion,
            cell: usize,
            kappa2: f64,
            x: &mut [Lanes; 27],
        ) {
            let mut values = [load(simd, &Lanes::ZERO); 27];
            for i in 0..node_count(D) {
                values[i] = load(simd, &x[i]);
            }
            this.kernel::<_, D>(cell, kappa2, &mut values);
            for i in 0..node_count(D) {
                x[i] = unload(values[i]);
            }
        }
        specialized!(self.space.dim(), D, simd => product::<_, D>(simd, self, cell, kappa2, x));
    }

    /// Appends the entries of one row, in any order and with repeats that add up.
    pub fn row(&self, node: usize, entries: &mut Vec<(u32, f64)>) {
        let count = self.space.mesh.nodes_per_cell();
        for &position in self.space.node_uses.list(node) {
            let cell = position as usize / count;
            let mut unit = [Lanes::ZERO; 27];
            unit[position as usize % count] = Lanes::splat(1.0);
            self.cell_product(cell, self.coefficients.kappa2, &mut unit);
            entries.extend(
                self.space.mesh.cell(cell).iter().zip(&unit).map(|(&other, value)| (other, value[0])),
            );
        }
        entries.extend(sparse::entries(&self.robin, node));
    }

    /// Its entries in the pattern of [`Space::assembly`], given those of the mass matrix.
    pub fn entries(&self, grid: Grid, mass: &[f64]) -> Vec<f64> {
        let space = &*self.space;
        let known = if grid == Grid::Nodes { &self.gradients.on_nodes } else { &self.gradients.on_vertices };
        let stiffness = parallel::shared(known, || {
            space.entries(grid, &|cell, values| self.cell_product(cell, 0.0, values))
        });
        let mut entries =
            parallel::tabulate(mass.len(), |entry| stiffness[entry] + self.coefficients.kappa2 * mass[entry]);
        match grid {
            Grid::Nodes => space.assembly(grid).add(&mut entries, &self.robin),
            Grid::Vertices => {
                let root = sparse::from_rows((self.robin_root.rows(), space.vertex_count()), |point, row| {
                    for (node, entry) in sparse::entries(&self.robin_root, point) {
                        row.extend(
                            space
                                .vertices_around(node as usize)
                                .map(|(vertex, share)| (vertex, share * entry)),
                        );
                    }
                });
                space
                    .assembly(grid)
                    .add(&mut entries, &sparse::weighted_gram(&root, &vec![1.0; root.rows()]));
            }
        }
        entries
    }

    /// κ times the longest side of a cell.
    pub fn coarseness(&self) -> f64 {
        self.coefficients.kappa2.sqrt() * self.gradients.longest_side
    }

    /// About the least eigenvalue against the mass matrix: the energy of a constant.
    pub fn least_eigenvalue(&self) -> f64 {
        self.coefficients.kappa2
            + self.robin.data().iter().sum::<f64>() / self.space.weights.iter().sum::<f64>()
    }

    /// Without what a cell's skew adds to it.
    pub fn diagonal(&self) -> Vec<f64> {
        let mut diagonal = self.packed().diagonal();
        crate::linalg::add_scaled(&mut diagonal, 1.0, &sparse::diagonal(&self.robin));
        diagonal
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
