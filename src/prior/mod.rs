//! Gaussian priors made from the operator A\* = κ² − ∇·H∇.
//!
//! # References
//! Lindgren, Rue and Lindström (2011), An explicit link between Gaussian fields and Gaussian Markov random
//! fields, J. R. Stat. Soc. B 73.

mod density;
#[cfg(test)]
mod tests;
mod two_level;

use std::f64::consts::PI;
use std::sync::{Arc, OnceLock};

use crate::fem::Space;
use crate::fem::diffusion::{Coefficients, Diffusion};
use crate::fem::mass::Mass;
use crate::linalg::multigrid::Multigrid;
use crate::linalg::random::Stream;
use crate::linalg::sparse::{Csr, Lists};
use crate::linalg::{Batch, SolveError, cg};
use crate::model::{Discretised, Gaussian, Preconditioned, Preconditioner};
use crate::timing;
use two_level::TwoLevel;

/// The most nodes for which A\* is factored, in two and in three dimensions.
const DIRECT_ROWS: [usize; 2] = [600_000, 60_000];
/// Beyond, it is solved with to this tolerance.
const SOLVE_TOLERANCE: f64 = 1e-9;
/// The tolerance of the mass solve within a draw.
const DRAW_TOLERANCE: f64 = 1e-6;
/// κ²·size² of [`Correlation::Domain`].
const DOMAIN_KAPPA2: f64 = 4e-4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    /// Q = A\*·M⁻¹·A\*: a Matérn field of smoothness ν = 2 − d/2.
    Spde,
    /// Q = A\*: a penalty on the gradient, which κ² makes definite.
    Laplacian,
}

/// The distance over which the field is correlated.
#[derive(Clone, Debug, PartialEq)]
pub enum Correlation {
    /// κ² = 4·10⁻⁴/size², which is the paper's 10⁻⁴ on its domain: far longer than the mesh.
    Domain,
    Kappa2(f64),
    /// The distance at which the correlation has fallen to about 0.14: one, or one for each axis.
    Range(Vec<f64>),
}

impl Correlation {
    /// The operator's coefficients on a space, with or without the Robin term.
    pub fn coefficients(&self, space: &Space, robin: bool) -> Coefficients {
        let dim = space.dim();
        let mut anisotropy = [1.0; 3];
        let kappa2 = match self {
            Self::Domain => DOMAIN_KAPPA2 / space.mesh.size().powi(2),
            Self::Kappa2(kappa2) => *kappa2,
            Self::Range(ranges) => {
                let mean = ranges.iter().map(|range| range.powf(1.0 / ranges.len() as f64)).product::<f64>();
                ranges
                    .iter()
                    .zip(&mut anisotropy)
                    .for_each(|(range, factor)| *factor = (range / mean).powi(2));
                8.0 * (2.0 - dim as f64 / 2.0) / mean.powi(2)
            }
        };
        // β = κ/√2 brings the variance at a flat wall close to that of the interior.
        Coefficients { kappa2, anisotropy, robin: if robin { (kappa2 / 2.0).sqrt() } else { 0.0 } }
    }
}

pub struct FieldPrior {
    space: Arc<Space>,
    kind: Kind,
    kappa2: f64,
    size: f64,
    mean: Vec<f64>,
    operator: Diffusion,
    mass: Mass,
    volumes: Vec<f64>,
    inverse: OnceLock<Multigrid>,
    two_level: OnceLock<TwoLevel>,
}

impl FieldPrior {
    pub fn new(space: Arc<Space>, kind: Kind, coefficients: Coefficients, mean: Vec<f64>) -> Self {
        Self {
            kind,
            kappa2: coefficients.kappa2,
            size: space.mesh.size(),
            mean,
            operator: Diffusion::new(space.clone(), coefficients),
            mass: Mass::new(space.clone()),
            volumes: space.integrals(&space.weights),
            inverse: OnceLock::new(),
            two_level: OnceLock::new(),
            space,
        }
    }

    /// The variance of the SPDE prior at δ = 1, far from the boundary.
    pub fn unit_variance(&self) -> f64 {
        if self.space.dim() == 2 {
            1.0 / (4.0 * PI * self.kappa2)
        } else {
            1.0 / (8.0 * PI * self.kappa2.sqrt())
        }
    }

    /// The δ that gives the SPDE prior a standard deviation.
    pub fn precision_for(&self, sigma: f64) -> f64 {
        self.unit_variance() / (sigma * sigma)
    }

    /// A\*⁻¹·x.
    fn solve(&self, x: Batch) -> Result<Batch, SolveError> {
        let _timer = timing::parallel("prior covariance");
        let inverse = match self.inverse.get() {
            Some(inverse) => inverse,
            None => {
                let built =
                    Multigrid::new(self.operator.assemble(), DIRECT_ROWS[self.space.dim() - 2], None)?;
                self.inverse.get_or_init(|| built)
            }
        };
        match inverse.is_exact() {
            true => Ok(inverse.cycle(&x)),
            false => Ok(cg::solve::<SolveError>(
                x,
                SOLVE_TOLERANCE,
                |x| Ok(self.operator.apply(x)),
                |x| inverse.cycle(x),
            )?
            .solution),
        }
    }

    fn two_level(&self) -> &TwoLevel {
        self.two_level.get_or_init(|| TwoLevel::new(self))
    }

    /// Draws from N(0, M).
    fn white_noise(&self, stream: Stream, first: usize, width: usize) -> Batch {
        self.mass.colour(&stream.normal(self.space.weights.len(), first, width))
    }
}

impl Gaussian for FieldPrior {
    fn mean(&self) -> &[f64] {
        &self.mean
    }

    fn apply_precision(&self, x: &Batch, tolerance: f64) -> Result<Batch, SolveError> {
        let _timer = timing::parallel("prior precision");
        let once = self.operator.apply(x);
        Ok(if self.kind == Kind::Spde {
            self.operator.apply(&self.mass.solve(once, tolerance)?)
        } else {
            once
        })
    }

    fn apply_covariance(&self, x: &Batch) -> Result<Batch, SolveError> {
        let once = self.solve(x.clone())?;
        if self.kind == Kind::Spde { self.solve(self.mass.apply(&once)) } else { Ok(once) }
    }

    fn draw(&self, stream: Stream, first: usize, width: usize) -> Result<Batch, SolveError> {
        self.solve(match self.kind {
            Kind::Spde => self.white_noise(stream, first, width),
            Kind::Laplacian => self.operator.draw(stream, first, width),
        })
    }

    fn draw_forcing(&self, stream: Stream, first: usize, width: usize) -> Result<Batch, SolveError> {
        Ok(match self.kind {
            Kind::Spde => {
                self.operator.apply(&self.mass.solve(self.white_noise(stream, first, width), DRAW_TOLERANCE)?)
            }
            Kind::Laplacian => self.operator.draw(stream, first, width),
        })
    }

    /// A field's variance is about ℓ^(order − d)/(8πδ), over the length ℓ that the domain or κ allows.
    fn natural_precision(&self) -> f64 {
        let length = (self.size / 2.0).min(self.kappa2.sqrt().recip());
        let order = if self.kind == Kind::Spde { 4 } else { 2 };
        length.powi(order - self.space.dim() as i32) / if self.kind == Kind::Spde { 8.0 * PI } else { 1.0 }
    }
}

impl Discretised for FieldPrior {
    fn volumes(&self) -> &[f64] {
        &self.volumes
    }

    fn neighbours(&self) -> Lists {
        self.space.neighbours()
    }

    fn operator_row(&self, node: usize, entries: &mut Vec<(u32, f64)>) {
        self.operator.row(node, entries);
    }
}

impl Preconditioned for FieldPrior {
    fn smooth(&self, x: Batch) -> Batch {
        self.two_level().smooth(self, x)
    }

    fn preconditioner(
        &self,
        precision: f64,
        rows: &Csr,
        weights: &[f64],
    ) -> Result<Preconditioner<'_>, SolveError> {
        self.two_level().preconditioner(self, precision, rows, weights)
    }
}
