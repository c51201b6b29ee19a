//! Rows of the Jacobian from the flow on the vertices, where that is as good as the flow on all the nodes.
//!
//! Such rows J_v see a field x by its Ritz projection A_v⁻¹·Pᵀ·A·x, for the prior's operator A, its restriction A_v and the
//! interpolation P. That projection has exactly the prior of the vertices, so the algebra of the data's space stays consistent, and
//! needs no solve on the nodes for any row.

use crate::inference::{Result, Target};
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::{Mat, dense};
use crate::model::{Hyper, Linearisation, OnVertices, Prior, Shape};
use crate::timing;

/// With fewer rows than this, the test costs as much as it saves.
const LEAST_ROWS: usize = 48;
/// The draws from the prior that test the rows, and the rows that are tested before the others are found.
const PROBES: usize = 4;
const FIRST_ROWS: usize = 16;
/// The most that the squares of all rows' errors under such a draw may add up to, in units of their noise.
const TOLERATED: f64 = 1.0;

#[derive(Clone, Copy)]
pub struct Projection<'a> {
    prior: &'a dyn Prior,
    pub vertices: &'a dyn OnVertices,
    scalars: usize,
}

impl<'a> Projection<'a> {
    pub fn new(target: &Target<'a>, shape: Shape) -> Option<Self> {
        let prior = target.priors.member(shape);
        Some(Self { prior, vertices: prior.on_vertices()?, scalars: target.unknowns().scalars.len() })
    }

    pub fn is_by(self, prior: &dyn Prior) -> bool {
        std::ptr::addr_eq(self.prior, prior)
    }

    /// The values at the vertices, and then the scalars as they are.
    pub fn apply(self, x: &Mat) -> Result<Mat> {
        let mut projected = Mat::zeros(self.vertices.count() + self.scalars, x.ncols());
        projected.set_rows(0, &self.vertices.respond(self.vertices.restricted(&self.prior.load_of(x)))?);
        projected.set_rows(self.vertices.count(), &x.subrows(x.nrows() - self.scalars..x.nrows()));
        Ok(projected)
    }

    pub fn transposed(self, gradients: &Mat) -> Result<Mat> {
        let count = self.vertices.count();
        let fields = self
            .vertices
            .interpolated(&self.vertices.respond(gradients.subrows(0..count))?, self.prior.mean().len());
        let mut loads = self.prior.load_of(&fields);
        loads.set_rows(loads.nrows() - self.scalars, &gradients.subrows(count..gradients.nrows()));
        Ok(loads)
    }

    /// Some rows as columns, if the model has them on the vertices and they pass the test.
    pub fn gradients(
        self,
        target: &Target,
        jacobian: &dyn Linearisation,
        hyper: &Hyper,
        rows: &[usize],
    ) -> Result<Option<Mat>> {
        let _timer = timing::parallel("Jacobian");
        let first = Vec::from_iter(rows.iter().copied().step_by(rows.len().div_ceil(FIRST_ROWS).max(1)));
        let Some(of_first) = (rows.len() >= LEAST_ROWS).then(|| jacobian.vertex_gradients(&first)).flatten()
        else {
            return Ok(None);
        };
        let stream = Stream { iteration: 4, ..Stream::new(target.seed, Purpose::Probe) };
        let probes = self.prior.draw(stream, 0..PROBES)?.scaled(hyper.prior().sqrt().recip());
        let exact = jacobian.push_forward(&probes)?;
        let projected = self.apply(&probes)?;
        let precisions = target.row_precisions(hyper.noise());
        let passes = |gradients: &Mat, some: &[usize]| {
            let errors =
                dense::product(gradients.transpose(), projected.view()).plus(-1.0, &exact.select_rows(some));
            let squares = errors.map(|i, _, error| error * error * precisions[some[i]]);
            crate::linalg::mean(squares.values()) * rows.len() as f64 <= TOLERATED
        };
        if !passes(&of_first?, &first) {
            return Ok(None);
        }
        Ok(jacobian.vertex_gradients(rows).transpose()?.filter(|gradients| passes(gradients, rows)))
    }
}
