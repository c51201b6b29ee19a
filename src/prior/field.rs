//! One Gaussian prior on a mesh.

use std::f64::consts::PI;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::operators::Operators;
use super::scales::Scales;
use super::surrogate::{LastFactor, Surrogate};
use crate::fem::Space;
use crate::fem::diffusion::Coefficients;
use crate::linalg::multigrid::Multigrid;
use crate::linalg::random::Stream;
use crate::linalg::sparse::{Csr, Lists};
use crate::linalg::{Batch, LANES, Mat, SolveError, cg, parallel, runs};
use crate::model::{Discretised, Gaussian, Generated, Preconditioned, Preconditioner};
use crate::timing;

/// The tolerance of a solve with A\* that is too large to be factored.
const SOLVE_TOLERANCE: f64 = 1e-9;
/// The tolerance of the mass solve within a draw.
const DRAW_TOLERANCE: f64 = 1e-6;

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
    /// The most nodes for which A\* is factored.
    direct_rows: usize,
    inverse: Arc<OnceLock<Multigrid>>,
    surrogate: Arc<OnceLock<Surrogate>>,
    last_factor: Arc<LastFactor>,
}

impl FieldPrior {
    pub(super) fn new(
        space: Arc<Space>,
        kind: Kind,
        coefficients: Coefficients,
        mean: Arc<[f64]>,
        direct_rows: usize,
        last_factor: Arc<LastFactor>,
    ) -> Self {
        Self {
            size: space.mesh.size(),
            mean,
            scales: Scales::default(),
            direct_rows,
            inverse: Arc::default(),
            surrogate: Arc::default(),
            last_factor,
            parts: Arc::new(Operators::new(space, kind == Kind::Spde, coefficients)),
        }
    }

    pub(super) fn with(&self, mean: Arc<[f64]>, scales: Scales) -> Self {
        Self { mean, scales, ..self.clone() }
    }

    /// A\* times the inverse of the load's covariance, times a load.
    fn force(&self, load: Batch, tolerance: f64) -> Result<Batch, SolveError> {
        let Operators { operator, mass, .. } = &*self.parts;
        Ok(operator.apply(&self.scales.shrink(mass.solve(self.scales.shrink(load), tolerance)?)))
    }
}

impl Gaussian for FieldPrior {
    fn mean(&self) -> &[f64] {
        &self.mean
    }

    fn apply_precision(&self, x: &Mat, tolerance: f64) -> Result<Mat, SolveError> {
        let _timer = timing::parallel("prior precision");
        x.try_map_batches(x.nrows(), &|x| {
            let once = self.parts.operator.apply(&x);
            if self.parts.is_squared { self.force(once, tolerance) } else { Ok(once) }
        })
    }

    fn draw_forcing(&self, stream: Stream, samples: Range<usize>) -> Result<Mat, SolveError> {
        let load = self.draw_load(stream, samples);
        match self.parts.is_squared {
            true => load.try_map_batches(load.nrows(), &|load| self.force(load, DRAW_TOLERANCE)),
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
        x.map_batches(x.nrows(), &|x| self.parts.operator.apply(&x))
    }

    fn respond(&self, load: Mat) -> Result<Mat, SolveError> {
        let _timer = timing::parallel("prior covariance");
        let operator = &self.parts.operator;
        let inverse = match self.inverse.get() {
            Some(inverse) => inverse,
            None => {
                let built = match self.mean.len() <= self.direct_rows {
                    true => Multigrid::exact(operator.assemble(), self.parts.space.analysis()?)?,
                    false => Multigrid::new(operator.assemble(), 0, None)?,
                };
                self.inverse.get_or_init(|| built)
            }
        };
        if let Some(factor) = inverse.factor() {
            return Ok(factor.solve(load));
        }
        let limits = cg::Limits::of_residual(SOLVE_TOLERANCE);
        load.try_map_batches(load.nrows(), &|load| {
            cg::solve(load, limits, |x: &Batch| Ok(operator.apply(x)), |x| inverse.cycle(x))
                .map(|outcome| outcome.solution)
        })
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
        self.surrogate.get_or_init(|| Surrogate::new(&self.parts)).preconditioner(
            &self.parts,
            &self.scales,
            &self.last_factor,
            rows,
        )
    }
}
