//! A sparse stand-in for the prior's precision plus a data term that is local in space, and its factor.
//!
//! It has multilinear elements and a lumped mass. A small mesh has them on all its nodes. A large one has them on its
//! vertices, and [`super::two_level`] adds the finer scales.

use std::sync::{Arc, Mutex, PoisonError};

use super::operators::Operators;
use super::scales::Scales;
use super::two_level::TwoLevel;
use crate::linalg::cholesky::{Analysis, Cholesky, analyse};
use crate::linalg::multigrid::largest_eigenvalue;
use crate::linalg::random::Stream;
use crate::linalg::sparse::{self, Csr};
use crate::linalg::{Batch, Mat, SolveError};
use crate::model::Preconditioner;
use crate::timing;

/// The most nodes that are all factored, in two and in three dimensions.
const NODAL_ROWS: [usize; 2] = [50_000, 4_000];
/// The squared operator of the subcells understates the energy of rough fields by about this factor.
const SUBCELL_SCALE: f64 = 1.5;
/// The share of the data's density that acts on each cell's average, since a velocity also responds to k between the sensors.
const SMEARED_SHARE: f64 = 0.3;
/// The same share for the scales within a cell.
const FINE_SHARE: f64 = 0.4;
/// Matrices with more rows are factored in single precision if that succeeds, in two and in three dimensions.
const SINGLE_PRECISION_ROWS: [usize; 2] = [50_000, 2_000];
/// The diagonal is raised by this factor, which keeps the nearly free level of the field above rounding.
const RAISED: f64 = 1.0 + 1e-12;

/// The last factor of any range, with what it was made for.
pub type LastFactor = Mutex<Option<Factored>>;

pub struct Factored {
    kappa2: f64,
    scales: Scales,
    rows: Csr,
    factor: Arc<Cholesky>,
}

fn factor(matrix: &Csr, dim: usize, known: Option<Arc<Analysis>>) -> Result<Cholesky, SolveError> {
    let _timer = timing::serial("surrogate factor");
    let analysis = analyse(matrix, known.as_ref())?;
    if matrix.rows() > SINGLE_PRECISION_ROWS[dim - 2]
        && let Ok(factor) = Cholesky::single(matrix, &analysis)
    {
        return Ok(factor);
    }
    Cholesky::new(matrix, &analysis)
}

/// The density of the data as the finest scales feel it: mostly at the nodes around each sensor.
fn fine_density(prior: &Operators, rows: &Csr, smooth: &Batch) -> Vec<f64> {
    let mut density = smooth.map(|_, density| density * FINE_SHARE).column(0);
    for (entry, (_, node)) in rows.iter() {
        density[node as usize] += entry * entry / prior.volumes[node as usize].abs();
    }
    density
}

/// The parts that do not depend on the data.
pub struct Surrogate {
    /// From the vertices to the nodes, and its transpose.
    interpolation: Csr,
    restriction: Csr,
    /// A\* on the factor's unknowns, and their volumes.
    operator: Csr,
    volumes: Vec<f64>,
    /// From the factor's unknowns to each cell's average, and the cells' volumes.
    averages: Csr,
    cell_volumes: Vec<f64>,
    /// If the unknowns are the vertices: the largest eigenvalue of A\* scaled by its diagonal.
    largest: Option<f64>,
}

impl Surrogate {
    pub fn new(prior: &Operators) -> Self {
        let space = &prior.space;
        let interpolation = space.vertex_interpolation();
        let restriction = sparse::transpose(&interpolation);
        let (averages, cell_volumes) = space.cell_averages();
        let is_nodal = space.node_count() <= NODAL_ROWS[space.dim() - 2];
        let (operator, volumes) = if is_nodal {
            prior.operator.on_subcells()
        } else {
            let volumes = sparse::multiply(&restriction, &Batch::from_columns(&[&prior.volumes])).column(0);
            (prior.operator.on_vertices(&interpolation), volumes)
        };
        Self {
            operator,
            volumes,
            averages: if is_nodal { averages } else { &averages * &interpolation },
            largest: (!is_nodal).then(|| largest_eigenvalue(prior.diagonal(), |x| prior.operator.apply(x))),
            cell_volumes,
            interpolation,
            restriction,
        }
    }

    /// The prior's precision on the factor's unknowns.
    fn precision(&self, prior: &Operators, scales: &Scales) -> Csr {
        if !prior.is_squared {
            return self.operator.clone();
        }
        let weight = |(index, volume): (usize, &f64)| match self.largest {
            None => SUBCELL_SCALE / (volume * scales.at(index)),
            Some(_) => {
                let around = sparse::entries(&self.restriction, index);
                let scaled: f64 = around.clone().map(|(node, share)| share * scales.at(node as usize)).sum();
                around.map(|entry| entry.1).sum::<f64>() / (volume * scaled)
            }
        };
        sparse::weighted_gram(&self.operator, &Vec::from_iter(self.volumes.iter().enumerate().map(weight)))
    }

    /// `rows` act on the factor's unknowns, and `density` is given there.
    fn matrix(&self, precision: &Csr, rows: &Csr, density: &Batch) -> Csr {
        let in_cells = sparse::multiply(&self.averages, density).column(0);

        let strengths: Vec<f64> = in_cells
            .iter()
            .zip(&self.cell_volumes)
            .map(|(density, volume)| SMEARED_SHARE * density.max(0.0) * volume)
            .collect();
        let smeared = sparse::weighted_gram(&self.averages, &strengths);

        let data = sparse::weighted_gram(rows, &vec![1.0; rows.rows()]);
        sparse::from_rows(data.shape(), |i, row| {
            let raised = |j: u32| if j as usize == i { RAISED } else { 1.0 };
            row.extend(sparse::entries(precision, i).map(|(j, a)| (j, a * raised(j))));
            row.extend(sparse::entries(&data, i).chain(sparse::entries(&smeared, i)));
        })
    }

    pub fn preconditioner<'a>(
        &'a self,
        prior: &'a Operators,
        scales: &'a Scales,
        last: &LastFactor,
        rows: &Csr,
    ) -> Result<Preconditioner<'a>, SolveError> {
        let mesh = &prior.space.mesh;
        let at_vertices = Batch::from_columns(&[super::density::at_vertices(
            mesh,
            &self.restriction,
            &prior.volumes,
            rows,
        )]);
        let at_nodes = sparse::multiply(&self.interpolation, &at_vertices);
        let lock = || last.lock().unwrap_or_else(PoisonError::into_inner);
        let known = lock().take();
        let analysis = known.as_ref().map(|known| known.factor.analysis.clone());
        // The old factor is dropped before a new one is made.
        let is_same =
            |known: &Factored| known.kappa2 == prior.kappa2 && known.scales == *scales && known.rows == *rows;
        let factor = match known.filter(is_same) {
            Some(known) => known.factor,
            None => {
                let precision = self.precision(prior, scales);
                let matrix = match self.largest {
                    Some(_) => self.matrix(&precision, &(rows * &self.interpolation), &at_vertices),
                    None => self.matrix(&precision, rows, &at_nodes),
                };
                Arc::new(factor(&matrix, mesh.dim, analysis)?)
            }
        };
        *lock() = Some(Factored {
            kappa2: prior.kappa2,
            scales: scales.clone(),
            rows: rows.clone(),
            factor: factor.clone(),
        });
        let size = self.volumes.len();
        let for_draws = factor.clone();
        let two_level = self
            .largest
            .map(|largest| TwoLevel::new(prior, scales, largest, &fine_density(prior, rows, &at_nodes)));
        let solve_batch = move |residual: Batch| {
            let solve = |rhs: &Batch| {
                let _timer = timing::serial("surrogate solves");
                factor.solve_batch(rhs)
            };
            let Some(two_level) = &two_level else { return solve(&residual) };
            two_level.solve(&residual, &|x| {
                sparse::multiply(&self.interpolation, &solve(&sparse::multiply(&self.restriction, x)))
            })
        };
        let solve = move |residual: &Mat| {
            let _timer = timing::parallel("Hessian preconditioner");
            residual.map_batches(residual.nrows(), &solve_batch)
        };
        let draw = move |stream: Stream, samples: std::ops::Range<usize>| {
            let draws = for_draws.colour(stream.normals(size, samples));
            if self.largest.is_some() { sparse::product(&self.interpolation, &draws) } else { draws }
        };
        Ok(Preconditioner { solve: Box::new(solve), draw: Some(Box::new(draw)) })
    }
}
