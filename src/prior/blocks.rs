//! The priors of the fields as one of all the unknowns. It is zero on the scalars, whose priors δ does not scale.

use std::convert::Infallible;
use std::ops::Range;
use std::sync::Arc;

use crate::linalg::random::Stream;
use crate::linalg::sparse::{self, Csr, Lists};
use crate::linalg::{Mat, SolveError};
use crate::model::{
    Discretised, Gaussian, Generated, OnVertices, Preconditioned, Preconditioner, Prior, Unknowns,
};

/// The fields are independent. The mesh, the level and δ's unit are those of the first, which is log k.
pub struct Blocks {
    fields: Vec<Arc<dyn Prior + Send>>,
    unknowns: Arc<Unknowns>,
    mean: Vec<f64>,
    volumes: Vec<f64>,
}

/// A stream of a field's own.
fn stream_of(field: usize, stream: Stream) -> Stream {
    Stream { seed: stream.seed ^ (field as u64).reverse_bits(), ..stream }
}

impl Blocks {
    /// With a prior for each of the unknowns' fields.
    pub fn new(fields: Vec<Arc<dyn Prior + Send>>, unknowns: Arc<Unknowns>) -> Self {
        let means: Vec<&[f64]> = fields.iter().map(|field| field.mean()).collect();
        Self {
            mean: unknowns.with_guesses(&means.concat()),
            volumes: unknowns.with_guesses(fields[0].volumes()),
            fields,
            unknowns,
        }
    }

    /// The matrix that has each field's part in that field's rows.
    fn joined<E>(
        &self,
        columns: usize,
        part: impl Fn(usize, Range<usize>) -> Result<Mat, E>,
    ) -> Result<Mat, E> {
        let mut all = Mat::zeros(self.unknowns.count(), columns);
        for (index, field) in self.unknowns.fields().iter().enumerate() {
            all.set_rows(field.indices.start, &part(index, field.indices.clone())?);
        }
        Ok(all)
    }

    fn joined_surely(&self, columns: usize, part: impl Fn(usize, Range<usize>) -> Mat) -> Mat {
        let Ok(all) = self.joined::<Infallible>(columns, |index, rows| Ok(part(index, rows)));
        all
    }
}

impl Gaussian for Blocks {
    fn mean(&self) -> &[f64] {
        &self.mean
    }

    fn apply_precision(&self, x: &Mat, tolerance: f64) -> Result<Mat, SolveError> {
        self.joined(x.ncols(), |index, rows| self.fields[index].apply_precision(&x.subrows(rows), tolerance))
    }

    fn draw_forcing(&self, stream: Stream, samples: Range<usize>) -> Result<Mat, SolveError> {
        self.joined(samples.len(), |index, _| {
            self.fields[index].draw_forcing(stream_of(index, stream), samples.clone())
        })
    }

    fn natural_precision(&self) -> f64 {
        self.fields[0].natural_precision()
    }
}

impl Generated for Blocks {
    fn draw_load(&self, stream: Stream, samples: Range<usize>) -> Mat {
        self.joined_surely(samples.len(), |index, _| {
            self.fields[index].draw_load(stream_of(index, stream), samples.clone())
        })
    }

    fn load_covariance(&self, x: &Mat) -> Mat {
        self.joined_surely(x.ncols(), |index, rows| self.fields[index].load_covariance(&x.subrows(rows)))
    }

    fn load_of(&self, x: &Mat) -> Mat {
        self.joined_surely(x.ncols(), |index, rows| self.fields[index].load_of(&x.subrows(rows)))
    }

    fn respond(&self, load: Mat) -> Result<Mat, SolveError> {
        self.joined(load.ncols(), |index, rows| self.fields[index].respond(load.subrows(rows)))
    }

    fn on_vertices(&self) -> Option<&dyn OnVertices> {
        self.fields[0].on_vertices().filter(|_| self.fields.len() == 1)
    }

    fn has_variances(&self) -> bool {
        self.fields[0].has_variances()
    }

    fn variances(&self) -> Result<&[f64], SolveError> {
        self.fields[0].variances()
    }
}

impl Discretised for Blocks {
    fn dim(&self) -> usize {
        self.fields[0].dim()
    }

    fn volumes(&self) -> &[f64] {
        &self.volumes
    }

    fn neighbours(&self) -> Lists {
        self.fields[0].neighbours()
    }

    fn operator_row(&self, node: usize, entries: &mut Vec<(u32, f64)>) {
        self.fields[0].operator_row(node, entries);
    }

    fn own_variances(&self) -> Vec<f64> {
        self.fields[0].own_variances()
    }

    fn blur(&self, x: &Mat) -> Mat {
        self.fields[0].blur(x)
    }
}

impl Preconditioned for Blocks {
    /// It leaves out what the data say of two fields together, and is zero on the scalars.
    fn preconditioner(&self, rows: &Csr) -> Result<Preconditioner<'_>, SolveError> {
        let mut parts = Vec::new();
        for (prior, field) in self.fields.iter().zip(self.unknowns.fields()) {
            let own = sparse::from_rows((rows.rows(), field.indices.len()), |index, row| {
                let within =
                    sparse::entries(rows, index).filter(|entry| field.indices.contains(&(entry.0 as usize)));
                row.extend(within.map(|(unknown, entry)| (unknown - field.indices.start as u32, entry)));
            });
            parts.push(prior.preconditioner(&own)?);
        }
        let draw = parts[0].draw.take();
        let solve = move |residual: &Mat| {
            self.joined_surely(residual.ncols(), |index, rows| (parts[index].solve)(&residual.subrows(rows)))
        };
        Ok(Preconditioner { solve: Box::new(solve), draw })
    }
}
