//! One Gaussian prior on a mesh.

use std::f64::consts::PI;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::operators::Operators;
use super::preconditioner::LastInverse;
use super::scales::Scales;
use super::variances;
use super::vertices::Vertices;
use crate::fem::Grid;
use crate::linalg::cholesky::Cholesky;
use crate::linalg::multigrid::Multigrid;
use crate::linalg::parallel::Cache;
use crate::linalg::random::Stream;
use crate::linalg::sparse::{Csr, Lists};
use crate::linalg::{Batch, LANES, Mat, SolveError, cg, parallel, runs};
use crate::model::{Discretised, Gaussian, Generated, OnVertices, Preconditioned, Preconditioner};
use crate::timing;

/// The tolerance of a solve with A\* that is too large to be factored.
const SOLVE_TOLERANCE: f64 = 1e-9;
/// The tolerance of the mass solve within a draw.
const DRAW_TOLERANCE: f64 = 1e-3;
/// From these tolerances on, single precision serves the solve with M, and the products with A\* too.
const ROUNDED_MASS: f64 = 1e-6;
const ROUNDED_OPERATOR: f64 = 1e-3;

/// The most nodes for which A\* is factored, in two and in three dimensions: for a few ranges, and for each of a grid.
const DIRECT_ROWS: [usize; 2] = [600_000, 60_000];
const GRID_DIRECT_ROWS: [usize; 2] = [150_000, 25_000];
/// The most nodes whose exact variances cost no more than draws would.
const EXACT_ROWS: [usize; 2] = [600_000, 20_000];
/// The vertices stand in for a mesh of at least this many nodes, if κ times the side of each cell is at most this.
const LEAST_COARSENED_ROWS: usize = 5_000;
const COARSEST: f64 = 1.5;
/// With a least eigenvalue of A\* below this over the squared size of the mesh, the level's variance would swamp all others.
const FIRM_LEVEL: f64 = 0.3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Q = A\*·M⁻¹·A\*: a Matérn field of smoothness ν = 2 − d/2.
    Spde,
    /// Q = A\*: a penalty on the gradient, which κ² makes definite.
    Laplacian,
    /// One number for the whole field.
    Constant,
}

/// Its clones share their operators and factors.
#[derive(Clone)]
pub struct FieldPrior {
    pub(super) parts: Arc<Operators>,
    size: f64,
    mean: Arc<[f64]>,
    scales: Scales,
    is_factored: bool,
    has_variances: bool,
    variances: OnceLock<Vec<f64>>,
    vertices: Option<Vertices>,
    inverse: Arc<Cache<Multigrid>>,
    last_inverse: Arc<LastInverse>,
}

impl FieldPrior {
    /// `is_of_grid` says that the priors of other ranges will be solved with too.
    pub(super) fn new(
        parts: Operators,
        mean: Arc<[f64]>,
        is_of_grid: bool,
        last_inverse: Arc<LastInverse>,
    ) -> Self {
        let parts = Arc::new(parts);
        let space = &parts.space;
        let index = space.dim() - 2;
        let size = space.mesh.size();
        let is_firm = parts.is_squared && parts.operator.least_eigenvalue() * size * size >= FIRM_LEVEL;
        let has_vertices = is_firm
            && parts.operator.coarseness() <= COARSEST
            && space.node_count() >= LEAST_COARSENED_ROWS
            && space.vertex_count() <= GRID_DIRECT_ROWS[index];
        let is_factored = space.node_count()
            <= if is_of_grid && !has_vertices { GRID_DIRECT_ROWS } else { DIRECT_ROWS }[index];
        Self {
            size,
            mean,
            scales: Scales::default(),
            is_factored,
            has_variances: is_firm && is_factored && space.node_count() <= EXACT_ROWS[index],
            vertices: has_vertices.then(|| Vertices::new(parts.clone())),
            variances: OnceLock::new(),
            inverse: Arc::default(),
            last_inverse,
            parts,
        }
    }

    pub(super) fn with(&self, mean: Arc<[f64]>, scales: Scales) -> Self {
        let vertices = self.vertices.as_ref().map(|vertices| vertices.with(scales.clone()));
        Self { mean, scales, vertices, variances: OnceLock::new(), ..self.clone() }
    }

    pub(super) fn release(&self) {
        self.inverse.release();
        self.vertices.iter().for_each(Vertices::release);
    }

    fn product(&self, x: &Mat, tolerance: f64) -> Mat {
        let operator = &self.parts.operator;
        if tolerance < ROUNDED_OPERATOR { operator.product(x) } else { operator.rounded_product(x) }
    }

    /// A\* times the inverse of the load's covariance, times a load.
    fn force(&self, load: Mat, tolerance: f64) -> Result<Mat, SolveError> {
        let mass = &self.parts.mass;
        let load = self.scales.shrink(load);
        let solved = match tolerance < ROUNDED_MASS {
            true => load.try_map_batches(load.nrows(), &|load| mass.solve(load, tolerance))?,
            false => mass.solve_rounded(load, tolerance)?,
        };
        Ok(self.product(&self.scales.shrink(solved), tolerance))
    }

    /// Maps some columns at a time, side by side, so that the vectors of many do not leave the caches.
    fn in_fours(x: &Mat, map: &(dyn Fn(&Mat) -> Result<Mat, SolveError> + Sync)) -> Result<Mat, SolveError> {
        if x.ncols() <= LANES {
            return map(x);
        }
        let parts =
            parallel::ranges(x.ncols(), LANES, |some| timing::muted(|| map(&x.subcols(some).to_owned())));
        Ok(Mat::joined(x.nrows(), parts.into_iter().collect::<Result<_, _>>()?))
    }
}

impl Gaussian for FieldPrior {
    fn mean(&self) -> &[f64] {
        &self.mean
    }

    fn apply_precision(&self, x: &Mat, tolerance: f64) -> Result<Mat, SolveError> {
        let _timer = timing::parallel("prior precision");
        Self::in_fours(x, &|x| {
            let once = self.product(x, tolerance);
            if self.parts.is_squared { self.force(once, tolerance) } else { Ok(once) }
        })
    }

    fn draw_forcing(&self, stream: Stream, samples: Range<usize>) -> Result<Mat, SolveError> {
        let load = self.draw_load(stream, samples);
        match self.parts.is_squared {
            true => Self::in_fours(&load, &|load| self.force(load.clone(), DRAW_TOLERANCE)),
            false => Ok(load),
        }
    }

    /// A field's variance is about ℓ^(order − d)/(8πδ), over the length ℓ that the domain or κ allows.
    fn natural_precision(&self) -> f64 {
        let length = (self.size / 2.0).min(self.parts.kappa2.sqrt().recip());
        let (order, divisor) = if self.parts.is_squared { (4, 8.0 * PI) } else { (2, 1.0) };
        length.powi(order - self.parts.space.dim() as i32) / divisor
    }
}

/// The load has the covariance M, under its local scales, for the SPDE prior, and A\* for the Laplacian one.
impl Generated for FieldPrior {
    fn draw_load(&self, stream: Stream, samples: Range<usize>) -> Mat {
        let Operators { space, operator, mass, is_squared, .. } = &*self.parts;
        let draw = |some: &Range<usize>| match is_squared {
            true => {
                self.scales.stretch(mass.colour(&stream.normal(space.weights.len(), some.start, some.len())))
            }
            false => operator.draw(stream, some.start, some.len()),
        };
        let batches: Vec<_> = runs(samples, LANES).collect();
        Mat::from_batches(self.mean.len(), &parallel::tasks(batches.len(), |task| draw(&batches[task])))
    }

    fn load_covariance(&self, x: &Mat) -> Mat {
        let Operators { operator, mass, is_squared, .. } = &*self.parts;
        x.map_batches(x.nrows(), &|x| {
            if *is_squared { self.scales.around(mass, x) } else { operator.apply(&x) }
        })
    }

    fn load_of(&self, x: &Mat) -> Mat {
        self.parts.operator.product(x)
    }

    fn respond(&self, load: Mat) -> Result<Mat, SolveError> {
        let _timer = timing::parallel("prior covariance");
        let operator = &self.parts.operator;
        let inverse = self.inverse.get_or_make(|| {
            let matrix = self.parts.matrix(Grid::Nodes);
            match self.is_factored {
                true => Cholesky::new(&matrix, self.parts.space.analysis(Grid::Nodes)?).map(Multigrid::of),
                false => Multigrid::new(matrix, 0, None),
            }
        })?;
        if let Some(factor) = inverse.factor() {
            return Ok(factor.solve(load));
        }
        let limits = cg::Limits::of_residual(SOLVE_TOLERANCE);
        load.try_map_batches(load.nrows(), &|load| {
            cg::solve(load, limits, |x: &Batch| Ok(operator.apply(x)), |x| inverse.cycle(x))
                .map(|outcome| outcome.solution)
        })
    }

    fn on_vertices(&self) -> Option<&dyn OnVertices> {
        self.vertices.as_ref().map(|vertices| vertices as &dyn OnVertices)
    }

    fn has_variances(&self) -> bool {
        self.has_variances
    }

    fn variances(&self) -> Result<&[f64], SolveError> {
        Ok(parallel::try_shared(&self.variances, || {
            variances::exact(&self.parts, &self.scales, Grid::Nodes)
        })?)
    }
}

impl Discretised for FieldPrior {
    fn dim(&self) -> usize {
        self.parts.space.dim()
    }

    fn volumes(&self) -> &[f64] {
        &self.parts.volumes
    }

    fn neighbours(&self) -> Lists {
        self.parts.space.neighbours()
    }

    fn operator_row(&self, node: usize, entries: &mut Vec<(u32, f64)>) {
        self.parts.operator.row(node, entries);
    }

    fn own_variances(&self) -> Vec<f64> {
        let Operators { volumes, is_squared, .. } = &*self.parts;
        let variance = |(node, entry): (usize, &f64)| {
            if *is_squared {
                self.scales.at(node) * volumes[node].abs() / (entry * entry)
            } else {
                entry.recip()
            }
        };
        self.parts.diagonal().iter().enumerate().map(variance).collect()
    }

    fn blur(&self, x: &Mat) -> Mat {
        x.map_batches(x.nrows(), &|x| self.parts.space.blur(&x))
    }
}

impl Preconditioned for FieldPrior {
    fn preconditioner(&self, rows: &Csr) -> Result<Preconditioner<'_>, SolveError> {
        self.last_inverse.preconditioner(&self.parts, &self.scales, rows)
    }
}
