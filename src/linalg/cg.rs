//! Preconditioned conjugate gradients, on every lane of a batch at once.

use super::{Batch, Lanes, SolveError};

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
}

/// Iterates on A·x = rhs from zero, until one of the limits is reached.
pub fn iterate<E: From<SolveError>>(
    rhs: Batch,
    limits: Limits,
    mut apply: impl FnMut(&Batch) -> Result<Batch, E>,
    precondition: impl Fn(&Batch) -> Batch,
) -> Result<Outcome, E> {
    let (mask, mut residual) = (rhs.mask(), rhs);
    let mut solution = Batch::zeros(residual.rows(), residual.width());
    let mut direction = precondition(&residual);
    let initial = residual.dot(&direction) * mask;
    let (mut energy, mut iterations) = (initial, 0);
    let mut lanczos: Vec<(f64, f64)> = Vec::new();
    loop {
        if !energy.is_finite() {
            return Err(SolveError::NotFinite.into());
        }
        let relative = energy.over(initial).map(f64::abs).largest().sqrt();
        if relative <= limits.tolerance || iterations == limits.iterations {
            if limits.iterations == 1000 && std::env::var("TRACE").is_ok() {
                let n = lanczos.len();
                let t = faer::Mat::from_fn(n, n, |i, j| {
                    if i == j {
                        1.0 / lanczos[i].0 + if i > 0 { lanczos[i - 1].1 / lanczos[i - 1].0 } else { 0.0 }
                    } else if i.abs_diff(j) == 1 {
                        let k = i.min(j);
                        lanczos[k].1.abs().sqrt() / lanczos[k].0
                    } else {
                        0.0
                    }
                });
                let e = t.self_adjoint_eigenvalues(faer::Side::Lower).unwrap();
                eprintln!("ritz {:.3?} .. {:.2?}", &e[..3.min(n)], &e[n.saturating_sub(3)..]);
            } //LANCZOS
            return Ok(Outcome { solution, residual: relative });
        }
        let image = apply(&direction)?;
        let step = energy.over(direction.dot(&image));
        solution.add_scaled(step, &direction);
        residual.add_scaled(-step, &image);
        let preconditioned = precondition(&residual);
        let next = residual.dot(&preconditioned) * mask;
        // The Polak-Ribière form tolerates an operator that is itself solved for, and so slightly varies.
        let carry: Lanes = (-step * preconditioned.dot(&image)).over(energy);
        lanczos.push((step[0], carry[0])); //LANCZOS
        direction.update(|i, value| preconditioned.values[i] + carry * value);
        (energy, iterations) = (next, iterations + 1);
    }
}

/// Solves A·x = rhs to a relative tolerance.
pub fn solve(
    rhs: Batch,
    tolerance: f64,
    apply: impl Fn(&Batch) -> Batch,
    precondition: impl Fn(&Batch) -> Batch,
) -> Result<Batch, SolveError> {
    let iterations = 2000;
    let Outcome { solution, residual } =
        iterate::<SolveError>(rhs, Limits { tolerance, iterations }, |x| Ok(apply(x)), precondition)?;
    if residual <= tolerance {
        Ok(solution)
    } else {
        Err(SolveError::NotConverged { iterations, residual, tolerance })
    }
}
