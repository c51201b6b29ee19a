//! Preconditioned conjugate gradients, on several vectors at once.

use super::{Batch, Lanes, Mat, SolveError};

/// The iterations after which [`solve`] gives up.
const MAX_ITERATIONS: usize = 2000;
/// The trailing mean of the iterates lags by about 1/(1 + this) of the iterations so far.
const LAG: f64 = 3.0;
/// Below this relative residual, no direction can hide.
const EXACT: f64 = 1e-4;

/// The columns of a matrix, or the lanes of a batch.
pub trait Vectors: Clone {
    fn zeroed(&self) -> Self;
    /// The inner product of each vector with its counterpart.
    fn products(&self, other: &Self) -> Vec<f64>;
    /// Adds to each vector its own multiple of its counterpart.
    fn add(&mut self, factors: &[f64], other: &Self);
}

impl Vectors for Mat {
    fn zeroed(&self) -> Self {
        Self::zeros(self.nrows(), self.ncols())
    }

    fn products(&self, other: &Self) -> Vec<f64> {
        self.dots(other)
    }

    fn add(&mut self, factors: &[f64], other: &Self) {
        self.add_scaled_columns(factors, other);
    }
}

impl Vectors for Batch {
    fn zeroed(&self) -> Self {
        Self::zeros(self.rows(), self.width())
    }

    fn products(&self, other: &Self) -> Vec<f64> {
        self.dot(other).0[..self.width()].to_vec()
    }

    fn add(&mut self, factors: &[f64], other: &Self) {
        self.add_scaled(Lanes::from_fn(|lane| factors.get(lane).copied().unwrap_or(0.0)), other);
    }
}

/// When to stop iterating.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The residual to reach, relative to the right-hand side, in the preconditioner's norm.
    pub tolerance: f64,
    /// The same for the first vector, if that has its own.
    pub first_tolerance: Option<f64>,
    /// The most by which the solutions may differ from their trailing mean, relative to their size. A residual hides the
    /// operator's softest directions, which can make up much of a solution.
    pub drift: Option<f64>,
    pub iterations: usize,
}

impl Limits {
    pub fn of_residual(tolerance: f64) -> Self {
        Self { tolerance, first_tolerance: None, drift: None, iterations: MAX_ITERATIONS }
    }

    fn are_met(&self, residuals: &[f64]) -> bool {
        let tolerance = |index: usize| self.first_tolerance.filter(|_| index == 0).unwrap_or(self.tolerance);
        residuals.iter().enumerate().all(|(index, &residual)| residual <= tolerance(index))
    }
}

/// Where the iteration stopped.
pub struct Outcome<V> {
    pub solution: V,
    /// Each vector's relative residual, and whether all have reached their tolerance.
    pub residuals: Vec<f64>,
    pub is_converged: bool,
    /// The preconditioned residual: an estimate of what the solution lacks.
    pub remainder: V,
}

/// factor·a/b for each pair, or zero where b is: an empty vector stays empty.
pub fn ratios(factor: f64, a: &[f64], b: &[f64]) -> Vec<f64> {
    a.iter().zip(b).map(|(a, &b)| if b == 0.0 { 0.0 } else { factor * a / b }).collect()
}

/// Moves the trailing mean towards the latest solutions, and returns how far it still lags, relative to their size.
fn follow<V: Vectors>(trailing: &mut V, solution: &V, iterations: usize) -> f64 {
    let weight = LAG / (LAG + iterations as f64);
    let sizes = solution.products(solution);
    let mut lag = solution.clone();
    lag.add(&vec![-1.0; sizes.len()], trailing);
    trailing.add(&vec![weight; sizes.len()], &lag);
    let share = lag.products(&lag).iter().sum::<f64>() / sizes.iter().sum::<f64>().max(f64::MIN_POSITIVE);
    (1.0 - weight) * share.sqrt()
}

/// Iterates on A·x = rhs from zero, until one of the limits is reached.
pub fn iterate<V: Vectors, E: From<SolveError>>(
    rhs: V,
    limits: Limits,
    mut apply: impl FnMut(&V) -> Result<V, E>,
    precondition: impl Fn(&V) -> V,
) -> Result<Outcome<V>, E> {
    let mut residual = rhs;
    let mut solution = residual.zeroed();
    let mut trailing = limits.drift.map(|drift| (solution.clone(), drift));
    let mut remainder = precondition(&residual);
    let initial = residual.products(&remainder);
    let mut energies = initial.clone();
    let mut iterations = 0;
    // The last direction, its image, and its curvature.
    let mut last: Option<(V, V, Vec<f64>)> = None;
    loop {
        if !energies.iter().all(|energy| energy.is_finite()) {
            return Err(SolveError::NotFinite.into());
        }
        let residuals: Vec<f64> =
            ratios(1.0, &energies, &initial).iter().map(|ratio| ratio.abs().sqrt()).collect();
        let is_steady = trailing
            .as_mut()
            .is_none_or(|(trailing, drift)| follow(trailing, &solution, iterations) <= *drift);
        let is_converged = (is_steady || super::peak(&residuals) <= EXACT) && limits.are_met(&residuals);
        if is_converged || iterations == limits.iterations {
            return Ok(Outcome { solution, residuals, is_converged, remainder });
        }
        // Making it conjugate explicitly tolerates an operator that is itself solved for, and so slightly varies.
        let mut direction = remainder;
        if let Some((previous, image, curvatures)) = last.take() {
            direction.add(&ratios(-1.0, &direction.products(&image), &curvatures), &previous);
        }
        let image = apply(&direction)?;
        let curvatures = direction.products(&image);
        solution.add(&ratios(1.0, &energies, &curvatures), &direction);
        residual.add(&ratios(-1.0, &energies, &curvatures), &image);
        remainder = precondition(&residual);
        energies = residual.products(&remainder);
        iterations += 1;
        last = Some((direction, image, curvatures));
    }
}

/// The same, but it fails if the iterations run out.
pub fn solve<V: Vectors, E: From<SolveError>>(
    rhs: V,
    limits: Limits,
    apply: impl FnMut(&V) -> Result<V, E>,
    precondition: impl Fn(&V) -> V,
) -> Result<Outcome<V>, E> {
    let outcome = iterate(rhs, limits, apply, precondition)?;
    let Limits { iterations, tolerance, .. } = limits;
    match outcome.is_converged {
        true => Ok(outcome),
        false => {
            Err(SolveError::NotConverged { iterations, residual: super::peak(&outcome.residuals), tolerance }
                .into())
        }
    }
}
