//! Restarted, left-preconditioned GMRES, on every lane of a batch at once.
//!
//! With a good preconditioner P, the quantity minimised, P⁻¹(b − Ax), is close to the error itself. So
//! the tolerance has no units, and adding that last residual to x is one more iteration for free.

use super::{LANES, Lanes, SolveError};

/// A linear system with its preconditioner and its inner product.
pub trait System {
    type Vector;

    /// P⁻¹(b − A·x), where no `x` means zero.
    fn residual(&self, x: Option<&Self::Vector>) -> Self::Vector;
    /// P⁻¹·A·x.
    fn apply(&self, x: &Self::Vector) -> Self::Vector;
    /// The inner product of `x` with each of `others`.
    fn dots(&self, x: &Self::Vector, others: &[Self::Vector]) -> Vec<Lanes>;
    /// Replaces `x` by `keep`·x + Σ factors·others, and returns the square of its norm.
    fn combine(&self, x: &mut Self::Vector, keep: Lanes, factors: &[Lanes], others: &[Self::Vector])
    -> Lanes;
    fn norm(&self, x: &Self::Vector) -> Lanes {
        self.dots(x, std::slice::from_ref(x))[0].map(|square| square.abs().sqrt())
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// The estimated error to reach, relative to the solution.
    pub tolerance: f64,
    pub restart: usize,
    pub max_iterations: usize,
    /// After this reduction, rounding makes a cycle's own estimate unreliable, and it restarts.
    pub trusted_reduction: f64,
}

/// Returns the solution and the number of iterations.
pub fn solve<S: System>(
    system: &S,
    start: Option<S::Vector>,
    settings: &Settings,
) -> Result<(S::Vector, usize), SolveError> {
    let mut solution = start;
    let mut iterations = 0;
    loop {
        let first = system.residual(solution.as_ref());
        let first_norm = system.norm(&first);
        let size = solution.as_ref().map_or(first_norm, |solution| system.norm(solution));
        let mut basis = vec![first];
        // The basis vectors are stored as computed; `units` are the factors that normalise them.
        let mut units = vec![Lanes::splat(1.0).over(first_norm)];
        let mut problems = first_norm.0.map(LeastSquares::new);
        let mut residual = first_norm.over(size).largest();
        let mut reduction = 1.0;
        let mut finite = first_norm.is_finite();
        while finite && residual > settings.tolerance && reduction > settings.trusted_reduction {
            if basis.len() > settings.restart {
                break;
            }
            let unit = units[basis.len() - 1];
            let mut next = system.apply(&basis[basis.len() - 1]);
            let mut column: Vec<Lanes> =
                system.dots(&next, &basis).iter().zip(&units).map(|(d, u)| *d * *u * unit).collect();
            let factors: Vec<Lanes> = column.iter().zip(&units).map(|(h, u)| -*h * *u).collect();
            let norm = system.combine(&mut next, unit, &factors, &basis).map(|square| square.abs().sqrt());
            column.push(norm);
            basis.push(next);
            units.push(Lanes::splat(1.0).over(norm));
            let left = Lanes::from_fn(|lane| problems[lane].extend(column.iter().map(|h| h[lane]).collect()));
            residual = left.over(size).largest();
            reduction = left.over(first_norm).largest();
            finite = norm.is_finite();
            iterations += 1;
        }
        if !finite {
            return Err(SolveError::NotFinite);
        }
        let by_lane: [Vec<f64>; LANES] = problems.map(LeastSquares::update);
        let factors: Vec<Lanes> =
            units.iter().enumerate().map(|(i, u)| Lanes::from_fn(|l| by_lane[l][i]) * *u).collect();
        let (mut x, keep) = match solution {
            Some(x) => (x, Lanes::splat(1.0)),
            None => (basis.swap_remove(basis.len() - 1), factors[factors.len() - 1]),
        };
        system.combine(&mut x, keep, &factors[..basis.len()], &basis);
        if residual <= settings.tolerance {
            return Ok((x, iterations));
        }
        if iterations >= settings.max_iterations {
            return Err(SolveError::NotConverged { iterations, residual, tolerance: settings.tolerance });
        }
        solution = Some(x);
    }
}

/// One lane's problem min ‖β·e₁ − H·y‖, kept triangular by Givens rotations.
struct LeastSquares {
    columns: Vec<Vec<f64>>,
    rotations: Vec<(f64, f64)>,
    rhs: Vec<f64>,
}

impl LeastSquares {
    fn new(norm: f64) -> Self {
        Self { columns: Vec::new(), rotations: Vec::new(), rhs: vec![norm] }
    }

    /// Appends a column of the Hessenberg matrix H and returns the new residual norm.
    fn extend(&mut self, mut column: Vec<f64>) -> f64 {
        let last = self.columns.len();
        for (i, &(cos, sin)) in self.rotations.iter().enumerate() {
            (column[i], column[i + 1]) =
                (cos * column[i] + sin * column[i + 1], cos * column[i + 1] - sin * column[i]);
        }
        let length = column[last].hypot(column[last + 1]);
        let (cos, sin) =
            if length > 0.0 { (column[last] / length, column[last + 1] / length) } else { (0.0, 1.0) };
        column[last] = length;
        self.rhs.push(-sin * self.rhs[last]);
        self.rhs[last] *= cos;
        self.rotations.push((cos, sin));
        self.columns.push(column);
        self.rhs[last + 1].abs()
    }

    /// The coefficients in the basis of the minimiser plus its residual.
    fn update(self) -> Vec<f64> {
        let count = self.columns.len();
        let mut y = self.rhs;
        let mut residual = std::mem::take(&mut y[count]);
        for (j, column) in self.columns.iter().enumerate().rev() {
            y[j] = if column[j] > 0.0 { y[j] / column[j] } else { 0.0 };
            (0..j).for_each(|i| y[i] -= column[i] * y[j]);
        }
        for (i, &(cos, sin)) in self.rotations.iter().enumerate().rev() {
            y[i + 1] += cos * residual;
            residual *= -sin;
        }
        y[0] += residual;
        y
    }
}
