//! Preconditioned conjugate gradients, on every lane of a batch at once.

use super::{Batch, Lanes, SolveError};

/// The iterations after which [`solve`] gives up.
const MAX_ITERATIONS: usize = 2000;

/// When to stop iterating.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The residual to reach, relative to the right-hand side, in the preconditioner's norm.
    pub tolerance: f64,
    pub iterations: usize,
}

/// Where the iteration stopped.
pub struct Outcome {
    pub solution: Batch,
    /// The largest relative residual of any lane.
    pub residual: f64,
    /// The preconditioned residual: an estimate of what the solution lacks.
    pub remainder: Batch,
}

/// Iterates on A·x = rhs from zero, until one of the limits is reached.
pub fn iterate<E: From<SolveError>>(
    rhs: Batch,
    limits: Limits,
    mut apply: impl FnMut(&Batch) -> Result<Batch, E>,
    precondition: impl Fn(&Batch) -> Batch,
) -> Result<Outcome, E> {
    let mask = rhs.mask();
    let mut residual = rhs;
    let mut solution = Batch::zeros(residual.rows(), residual.width());
    let mut remainder = precondition(&residual);
    let initial = residual.dot(&remainder) * mask;
    let mut energy = initial;
    let mut iterations = 0;
    // The last direction, its image, and its curvature.
    let mut last: Option<(Batch, Batch, Lanes)> = None;
    loop {
        if !energy.is_finite() {
            return Err(SolveError::NotFinite.into());
        }
        let relative = energy.over(initial).map(f64::abs).largest().sqrt();
        if relative <= limits.tolerance || iterations == limits.iterations {
            return Ok(Outcome { solution, residual: relative, remainder });
        }
        // Making it conjugate explicitly tolerates an operator that is itself solved for, and so slightly varies.
        let mut direction = remainder;
        if let Some((previous, image, curvature)) = last.take() {
            direction.add_scaled(-direction.dot(&image).over(curvature) * mask, &previous);
        }
        let image = apply(&direction)?;
        let curvature = direction.dot(&image);
        let step = energy.over(curvature);
        solution.add_scaled(step, &direction);
        residual.add_scaled(-step, &image);
        remainder = precondition(&residual);
        energy = residual.dot(&remainder) * mask;
        iterations += 1;
        last = Some((direction, image, curvature));
    }
}

/// Iterates to a relative tolerance, and fails if that is not reached.
pub fn solve<E: From<SolveError>>(
    rhs: Batch,
    tolerance: f64,
    apply: impl FnMut(&Batch) -> Result<Batch, E>,
    precondition: impl Fn(&Batch) -> Batch,
) -> Result<Outcome, E> {
    let iterations = MAX_ITERATIONS;
    match iterate(rhs, Limits { tolerance, iterations }, apply, precondition)? {
        Outcome { residual, .. } if residual > tolerance => {
            Err(SolveError::NotConverged { iterations, residual, tolerance }.into())
        }
        outcome => Ok(outcome),
    }
}
