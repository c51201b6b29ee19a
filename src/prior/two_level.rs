//! A preconditioner for the prior's precision plus a local data term, whose cost grows only as the mesh does.
//!
//! Let the data have the density d. The SPDE prior then gives A\*·M⁻¹·A\* + d·M, which lies within a factor of two of K·M⁻¹·K for
//! K = A\* + √d·M. That is of second order, so one cycle V of two grids stands in for its inverse: a solve on the vertices, and a
//! Jacobi step on the nodes. The preconditioner is V·M·Vᵀ. The Jacobi steps lie on the outside, where they smooth the kinks of the
//! multilinear functions, which an operator of fourth order would punish.

use super::operators::Operators;
use super::scales::Scales;
use super::surrogate::RAISED;
use crate::fem::Grid;
use crate::linalg::cholesky::Cholesky;
use crate::linalg::multigrid::Multigrid;
use crate::linalg::sparse::Csr;
use crate::linalg::{self, Mat, SolveError, parallel};
use crate::timing;

/// The most vertices whose matrix is factored, in two and in three dimensions. More get multigrid.
const DIRECT_ROWS: [usize; 2] = [300_000, 20_000];
/// The share of the data's smooth density that counts beside the sensors' own nodes, since a velocity also responds to k between them.
const SMEARED_SHARE: f64 = 0.4;
/// The weight of the Jacobi step, times the largest eigenvalue of A\* scaled by its diagonal.
const RELAXATION: f64 = 1.8;

pub struct TwoLevel {
    /// K − A\*, which is diagonal.
    shift: Vec<f64>,
    jacobi: Vec<f64>,
    /// The covariance of the load, lumped.
    variances: Vec<f64>,
    coarse: Multigrid,
}

impl TwoLevel {
    /// `density` is that of the rows, smoothed and at the nodes.
    pub fn new(prior: &Operators, scales: &Scales, rows: &Csr, density: &[f64]) -> Result<Self, SolveError> {
        let _timer = timing::parallel("surrogate factor");
        let space = &prior.space;
        let volume = |node: usize| prior.volumes[node].abs();
        let mut shift =
            parallel::tabulate(density.len(), |node| SMEARED_SHARE * density[node] * volume(node));
        rows.iter().for_each(|(entry, (_, node))| shift[node as usize] += entry * entry);
        let variances = parallel::tabulate(shift.len(), |node| scales.at(node) * volume(node));
        if prior.is_squared {
            parallel::update(&mut shift, |node, shift| *shift = (*shift * variances[node]).sqrt());
        }
        let weight = prior.largest_eigenvalue() / RELAXATION;
        let diagonal = prior.diagonal();
        let jacobi = parallel::tabulate(shift.len(), |node| (weight * diagonal[node] + shift[node]).recip());

        let assembly = space.assembly(Grid::Vertices);
        let mut entries = prior.entries(Grid::Vertices);
        let shifted = space.entries(Grid::Vertices, &|cell, values| {
            for (value, &node) in values.iter_mut().zip(space.mesh.cell(cell)) {
                *value = *value * (shift[node as usize] / space.node_uses.list(node as usize).len() as f64);
            }
        });
        linalg::add_scaled(&mut entries, 1.0, &shifted);
        let mut matrix = assembly.matrix(entries);
        matrix.diag_iter_mut().flatten().for_each(|entry| *entry *= RAISED);
        let coarse = match matrix.rows() <= DIRECT_ROWS[space.dim() - 2] {
            true => Multigrid::of(Cholesky::new(&matrix, space.analysis(Grid::Vertices)?)?),
            false => Multigrid::new(matrix, 0, None)?,
        };
        Ok(Self { shift, jacobi, variances, coarse })
    }

    /// rhs − K·x.
    fn residual(&self, prior: &Operators, rhs: &Mat, x: &Mat) -> Mat {
        let mut image = prior.operator.rounded_product(x);
        image.for_parts(&|column, first, part| {
            let [rhs, x, shift] =
                [rhs.column(column), x.column(column), &self.shift].map(|all| &all[first..][..part.len()]);
            for row in 0..part.len() {
                part[row] = rhs[row] - part[row] - shift[row] * x[row];
            }
        });
        image
    }

    /// P·(Pᵀ·K·P)⁻¹·Pᵀ·rhs, for the interpolation P.
    fn on_vertices(&self, Operators { space, .. }: &Operators, rhs: Mat) -> Mat {
        let transfer = space.transfer();
        transfer.interpolated(
            &self.coarse.apply(transfer.restricted(rhs, space.vertex_count())),
            space.node_count(),
        )
    }

    pub fn solve(&self, prior: &Operators, rhs: &Mat) -> Mat {
        let smoothed = rhs.clone().scaled_rows(&self.jacobi);
        if !prior.is_squared {
            return self.on_vertices(prior, rhs.clone()).plus(1.0, &smoothed);
        }
        let coarse = self.on_vertices(prior, self.residual(prior, rhs, &smoothed));
        let load =
            coarse.zip_map(&smoothed, |node, coarse, smoothed| (coarse + smoothed) * self.variances[node]);
        let x = self.on_vertices(prior, load.clone());
        self.residual(prior, &load, &x).zip_map(&x, |node, residual, x| x + self.jacobi[node] * residual)
    }

    /// Turns standard normals at the vertices into draws of the scales that those resolve, for the SPDE prior.
    pub fn colour(&self, Operators { space, .. }: &Operators, noise: Mat) -> Mat {
        let transfer = space.transfer();
        let roots = transfer
            .restricted(Mat::of(&self.variances[..]), noise.nrows())
            .map(|_, _, variance| variance.sqrt());
        transfer.interpolated(&self.coarse.apply(noise.scaled_rows(roots.values())), space.node_count())
    }
}
