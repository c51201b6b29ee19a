//! The terms with a gradient: (∇q, k·H∇p) + κ²·(q, p), and its derivative by log k.

use fearless_simd::prelude::*;
use fearless_simd::{Simd, f32x8};

use super::{Kernel, PACK, Pack, Packed, Values, load, store};
use crate::fem::tensor::{
    DERIVATIVE, SLOPES_SQUARED, SYMMETRIC, TEST, TEST_DERIVATIVE, TEST_SQUARED, TO_POINTS, sweep, transform,
};
use crate::fem::{Space, TASK_CELLS, specialized};
use crate::linalg::simd::{Vector, rolled, unroll};
use crate::linalg::{Mat, parallel};
use crate::mesh::Point;
use crate::mesh::reference::{HATS, node_count};

type Registers<S> = [f32x8<S>; 27];

/// The entries of a symmetric matrix.
const fn entry_count(dim: usize) -> usize {
    dim * (dim + 1) / 2
}

/// [`Space::reference_tensors`] in packs.
pub fn metric(space: &Space, anisotropy: Point) -> Packed {
    Packed::new(&space.mesh, entry_count(space.dim()), &|cell| space.reference_tensors(cell, anisotropy))
}

/// The slopes along the cells' own axes of values at the Gauss points.
#[inline(always)]
fn slopes<S: Simd, const D: usize>(values: &Registers<S>) -> [Registers<S>; D] {
    let mut slopes = [*values; D];
    unroll!(f32x8<S>, axis < D, 3 => { sweep::<_, D>(DERIVATIVE, axis, &mut slopes[axis]) });
    slopes
}

/// Adds the transpose of [`slopes`] to some values.
#[inline(always)]
fn add_tested<S: Simd, const D: usize>(fluxes: &mut [Registers<S>; D], sums: &mut Registers<S>) {
    unroll!(f32x8<S>, axis < D, 3 => {
        sweep::<_, D>(TEST_DERIVATIVE, axis, &mut fluxes[axis]);
        unroll!(f32x8<S>, q < node_count(D), 27 => { sums[q] += fluxes[axis][q] });
    });
}

#[derive(Clone, Copy)]
pub struct Stiffness<'a> {
    pub space: &'a Space,
    pub metric: &'a Packed,
    /// k at the Gauss points, unless it is one.
    pub k: Option<&'a Packed>,
    /// The weights of the Gauss points and κ², unless that is zero.
    pub mass: Option<(&'a Packed, f64)>,
}

impl Stiffness<'_> {
    /// The weights of the mass term, and the factor on them.
    #[inline(always)]
    fn mass_in<S: Simd>(&self, simd: S, pack: usize, count: usize) -> Option<(&[Pack], f64)> {
        let (weights, kappa2) = self.mass?;
        Some((weights.at(simd, pack, count), kappa2 * weights.unit / self.unit()))
    }

    #[inline(always)]
    fn product<S: Simd, const D: usize>(&self, simd: S, pack: usize, level: f32, values: &mut Values) {
        let metric = self.metric.at(simd, pack, node_count(D) * entry_count(D));
        let k = match self.k {
            Some(k) => k.at(simd, pack, node_count(D)),
            None => &[Pack([1.0; PACK]); 27][..node_count(D)],
        };
        let mut x = load::<S, D>(simd, values);
        transform::<_, D>(TO_POINTS, &mut x);
        let mut fluxes = slopes::<S, D>(&x);
        for q in rolled(node_count(D)) {
            let entries = &metric[q * entry_count(D)..][..entry_count(D)];
            let mut slope = [k[q].load(simd); D];
            unroll!(f32x8<S>, i < D, 3 => { slope[i] *= fluxes[i][q] });
            unroll!(f32x8<S>, i < D, 3 => {
                let mut flux = slope[0] * entries[SYMMETRIC[i][0]].load(simd);
                for j in 1..D {
                    flux = slope[j].fma(entries[SYMMETRIC[i][j]].load(simd), flux);
                }
                fluxes[i][q] = flux;
            });
        }
        match self.mass_in(simd, pack, node_count(D)) {
            Some((weights, factor)) => unroll!(f32x8<S>, q < node_count(D), 27 => {
                x[q] = (x[q] + f32x8::splat(simd, level)).times(factor) * weights[q].load(simd)
            }),
            None => unroll!(f32x8<S>, q < node_count(D), 27 => { x[q] = f32x8::splat(simd, 0.0) }),
        }
        add_tested::<S, D>(&mut fluxes, &mut x);
        transform::<_, D>(TEST, &mut x);
        store::<S, D>(&x, values);
    }

    /// The diagonal at the mesh's nodes, without what a cell's skew adds to it.
    pub fn diagonal(self) -> Vec<f64> {
        let nodes = self.space.node_count();
        self.space
            .sum_packs(&[&Diagonal(self)], &Mat::zeros(nodes, 1).map(|_, _, _| 1.0), nodes)
            .into_values()
    }

    /// Each cell's matrix for the multilinear functions, row by row. It leaves out the mass, and its rows add up to exactly zero.
    pub fn on_corners(self) -> Vec<f64> {
        let dim = self.space.dim();
        let corners = 1 << dim;
        let hats: [[f32; 8]; 27] = HATS[dim - 2].map(|hats| hats.map(|hat| hat as f32));
        let hats = &hats[..node_count(dim)];
        let plain = Self { mass: None, ..self };
        let mut matrices = parallel::zeros(self.space.mesh.cell_count() * corners * corners);
        parallel::chunks(&mut matrices, TASK_CELLS * corners * corners, |first, packs: &mut [f64]| {
            for (pack, cells) in
                (first / (PACK * corners * corners)..).zip(packs.chunks_mut(PACK * corners * corners))
            {
                for column in 1..corners {
                    let mut values = [Pack::default(); 27];
                    values.iter_mut().zip(hats).for_each(|(value, hat)| *value = Pack([hat[column]; PACK]));
                    plain.apply(pack, 0.0, &mut values);
                    for row in 0..column {
                        let mut entries = [0.0; PACK];
                        for (value, hat) in values.iter().zip(hats).filter(|(_, hat)| hat[row] > 0.0) {
                            entries
                                .iter_mut()
                                .zip(value.0)
                                .for_each(|(entry, value)| *entry += value * hat[row]);
                        }
                        for (matrix, entry) in cells.chunks_exact_mut(corners * corners).zip(entries) {
                            let entry = f64::from(entry) * self.unit();
                            for (i, j) in [(row, column), (column, row)] {
                                matrix[i * corners + j] = entry;
                                matrix[i * corners + i] -= entry;
                            }
                        }
                    }
                }
            }
        });
        matrices
    }
}

impl Kernel for Stiffness<'_> {
    fn apply(&self, pack: usize, level: f32, values: &mut Values) {
        specialized!(self.space.dim(), D, simd => self.product::<_, D>(simd, pack, level, values));
    }

    fn unit(&self) -> f64 {
        self.metric.unit * self.k.map_or(1.0, |k| k.unit)
    }

    fn is_differential(&self) -> bool {
        true
    }
}

/// Puts each cell's diagonal in the place of its values.
struct Diagonal<'a>(Stiffness<'a>);

impl Diagonal<'_> {
    #[inline(always)]
    fn find<S: Simd, const D: usize>(&self, simd: S, pack: usize, values: &mut Values) {
        let Self(stiffness) = self;
        let metric = stiffness.metric.at(simd, pack, node_count(D) * entry_count(D));
        let mut sums = [f32x8::splat(simd, 0.0); 27];
        if let Some((weights, factor)) = stiffness.mass_in(simd, pack, node_count(D)) {
            for q in 0..node_count(D) {
                sums[q] = weights[q].load(simd).times(factor);
            }
            transform::<_, D>(TEST_SQUARED, &mut sums);
        }
        unroll!(f32x8<S>, axis < D, 3 => {
            let mut x = sums;
            for q in 0..node_count(D) {
                x[q] = metric[q * entry_count(D) + SYMMETRIC[axis][axis]].load(simd);
                if let Some(k) = stiffness.k {
                    x[q] *= k.values[pack * node_count(D) + q].load(simd);
                }
            }
            unroll!(f32x8<S>, along < D, 3 => {
                sweep::<_, D>(if along == axis { SLOPES_SQUARED } else { TEST_SQUARED }, along, &mut x)
            });
            for i in 0..node_count(D) {
                sums[i] += x[i];
            }
        });
        store::<S, D>(&sums, values);
    }
}

impl Kernel for Diagonal<'_> {
    fn apply(&self, pack: usize, _: f32, values: &mut Values) {
        specialized!(self.0.space.dim(), D, simd => self.find::<_, D>(simd, pack, values));
    }

    fn unit(&self) -> f64 {
        self.0.unit()
    }

    fn is_differential(&self) -> bool {
        false
    }
}

/// The term (∇q, u·x) for a given u, as a map from x to q or else its transpose.
pub struct Advection<'a> {
    pub dim: usize,
    /// At each Gauss point, its weight times u along the cell's own axes.
    pub fluxes: &'a Packed,
    pub is_transposed: bool,
}

impl Advection<'_> {
    #[inline(always)]
    fn product<S: Simd, const D: usize>(&self, simd: S, pack: usize, values: &mut Values) {
        let given = self.fluxes.at(simd, pack, node_count(D) * D);
        let mut x = load::<S, D>(simd, values);
        transform::<_, D>(TO_POINTS, &mut x);
        if self.is_transposed {
            let slopes = slopes::<S, D>(&x);
            for q in rolled(node_count(D)) {
                x[q] = slopes[0][q] * given[q * D].load(simd);
                for axis in 1..D {
                    x[q] = slopes[axis][q].fma(given[q * D + axis].load(simd), x[q]);
                }
            }
        } else {
            let mut fluxes = [x; D];
            unroll!(f32x8<S>, q < node_count(D), 27 => {
                for axis in 0..D {
                    fluxes[axis][q] *= given[q * D + axis].load(simd);
                }
                x[q] = f32x8::splat(simd, 0.0);
            });
            add_tested::<S, D>(&mut fluxes, &mut x);
        }
        transform::<_, D>(TEST, &mut x);
        store::<S, D>(&x, values);
    }
}

impl Kernel for Advection<'_> {
    fn apply(&self, pack: usize, _: f32, values: &mut Values) {
        specialized!(self.dim, D, simd => self.product::<_, D>(simd, pack, values));
    }

    fn unit(&self) -> f64 {
        self.fluxes.unit
    }

    fn is_differential(&self) -> bool {
        self.is_transposed
    }
}
