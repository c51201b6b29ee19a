//! Solves with A + s·S where some pressures are given: by a factor, or by conjugate gradients.

use std::borrow::Cow;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use super::Weights;
use super::constraint::Constraint;
use super::levels::Use;
use super::operator::Operator;
use super::two_level::TwoLevel;
use crate::fem::Grid;
use crate::linalg::cg::{self, Limits};
use crate::linalg::cholesky::Cholesky;
use crate::linalg::lane_factor::LaneFactor;
use crate::linalg::multigrid::Multigrid;
use crate::linalg::{self, Batch, Lanes, Mat, SolveError, parallel};

/// The most entries of a factor that is made because conjugate gradients have failed.
const RESCUE_ENTRIES: usize = 150_000_000;
const ITERATIONS: usize = 300;
/// A solve in single precision must leave at most this share of the error before it.
const LEAST_PROGRESS: f64 = 0.3;
/// Below this error, double precision itself may stop that.
const ROUNDED_ERROR: f64 = 1e-10;

/// Loads, and given pressures that are zero at the free nodes.
pub type Forcing = [Batch; 2];

/// The error that a solve may leave.
#[derive(Clone, Copy)]
pub struct Tolerance {
    pub any: f64,
    /// A larger one, if all of it lies within the cells.
    pub fine: Option<f64>,
}

/// How a matrix is solved with.
pub enum Means<'a> {
    /// A factor for each field, which solves any contrast.
    Factors(LaneFactor),
    /// Factors or multigrids that precondition an iteration: one for all lanes, or one for each field. `are_own` says that
    /// they belong to these very fields.
    Guides {
        guides: Vec<Arc<Multigrid>>,
        are_own: bool,
    },
    /// The factor of a field whose matrix differs from each lane's by a multiple alone, and the inverses of those multiples.
    Scaled(Arc<Multigrid>, Lanes),
    TwoLevel(TwoLevel<'a>),
}

/// One matrix, with the means to solve with it.
pub struct System<'a> {
    constraint: &'a Constraint,
    shift: f64,
    means: Means<'a>,
    rescue: OnceLock<LaneFactor>,
    on_vertices: OnceLock<Multigrid>,
    /// The most that a solve has taken.
    pub iterations: AtomicUsize,
}

fn limits(tolerance: f64) -> Limits {
    Limits { iterations: ITERATIONS, ..Limits::of_residual(tolerance) }
}

impl<'a> System<'a> {
    pub fn new(constraint: &'a Constraint, shift: f64, means: Means<'a>) -> Self {
        Self {
            constraint,
            shift,
            means,
            rescue: OnceLock::new(),
            on_vertices: OnceLock::new(),
            iterations: AtomicUsize::new(1),
        }
    }

    /// The factor of a single field, if it has one.
    fn own_factor(&self) -> Option<&Cholesky> {
        match &self.means {
            Means::Guides { guides, are_own: true } if guides.len() == 1 => guides[0].factor(),
            _ => None,
        }
    }

    fn guided(
        &self,
        guides: &[Arc<Multigrid>],
        operator: &Operator,
        loads: &Batch,
        tolerance: f64,
    ) -> Result<Batch, SolveError> {
        let mut iterations = 0;
        let apply = |x: &Batch| {
            iterations += 1;
            Ok(operator.apply(self.shift, x))
        };
        let outcome = cg::solve(loads.clone(), limits(tolerance), apply, |x| self.cycle(guides, x));
        self.iterations.fetch_max(iterations, Ordering::Relaxed);
        outcome.map(|outcome| outcome.solution)
    }

    fn cycle(&self, guides: &[Arc<Multigrid>], loads: &Batch) -> Batch {
        if let [only] = guides
            && let Some(factor) = only.factor()
        {
            return self.constraint.solve(factor, vec![loads.clone()]).remove(0);
        }
        self.constraint.extend(&Multigrid::cycle_each(guides, &self.constraint.restrict(loads)))
    }

    /// Solves in single precision, and then again for what that leaves in double, until the tolerance is met.
    fn refined(
        &self,
        levels: &TwoLevel,
        operator: &Operator,
        loads: &Batch,
        tolerance: f64,
    ) -> Result<Batch, SolveError> {
        let mut residual = Mat::from(loads);
        let mut solution = Mat::zeros(residual.nrows(), residual.ncols());
        let mut energies = Vec::new();
        let mut last_size = f64::INFINITY;
        let mut error = 1.0;
        let mut iterations = 0;
        loop {
            let reduction = (tolerance / error).max(levels.rounding()).min(LEAST_PROGRESS / 2.0);
            let (change, taken) = levels.solve(residual.clone(), limits(reduction));
            iterations += taken;
            self.iterations.fetch_max(iterations, Ordering::Relaxed);
            let change = change?;
            let own = change.dots(&residual);
            if energies.is_empty() {
                energies.clone_from(&own);
            }
            // The size of a change is the true error before it, and so shows how far the last one has fallen short.
            let size = linalg::peak(&cg::ratios(1.0, &own, &energies)).sqrt();
            solution.add_scaled(1.0, &change);
            error = size * reduction.max(levels.rounding()).max(size / last_size);
            let has_stalled = size > LEAST_PROGRESS * last_size;
            let batch = Batch::from_columns(&Vec::from_iter(solution.columns()));
            if error <= tolerance || has_stalled && size <= ROUNDED_ERROR {
                return Ok(batch);
            } else if has_stalled {
                return Err(SolveError::NotConverged { iterations, residual: size, tolerance });
            }
            residual =
                Mat::from(&operator.apply(self.shift, &batch).map(|node, image| loads.values[node] - image));
            last_size = size;
        }
    }

    /// The free pressures under some loads, and zero for the others.
    fn solve_free(&self, operator: &Operator, loads: &Batch, tolerance: f64) -> Result<Batch, SolveError> {
        let constraint = self.constraint;
        let by_factor = |factor: &LaneFactor| constraint.extend(&factor.solve(&constraint.restrict(loads)));
        let outcome = match &self.means {
            Means::Factors(factor) => Ok(by_factor(factor)),
            Means::Guides { guides, are_own: true } if guides[0].is_exact() => Ok(self.cycle(guides, loads)),
            Means::Guides { guides, .. } => self.guided(guides, operator, loads, tolerance),
            Means::Scaled(factor, inverses) => {
                let mut solved = self.cycle(std::slice::from_ref(factor), loads);
                solved.update(|_, value| value * *inverses);
                Ok(solved)
            }
            Means::TwoLevel(levels) => self.refined(levels, operator, loads, tolerance),
        };
        match outcome {
            // Each solve tries the iteration first, so that none depends on the order in which the threads reach them.
            Err(SolveError::NotConverged { .. }) if constraint.entries() <= RESCUE_ENTRIES => {
                let factor =
                    || constraint.factor(operator, constraint.assemble(operator, |entry| entry), self.shift);
                parallel::try_shared(&self.rescue, factor).map(by_factor)
            }
            outcome => outcome,
        }
    }

    fn inverse_on_vertices(&self, operator: &Operator) -> Result<&Multigrid, SolveError> {
        parallel::try_shared(&self.on_vertices, || {
            let lumped = operator.lumped(self.shift, 0);
            let levels = self.constraint.levels(operator.network);
            levels.inverse(operator.network, &operator.rounded(0), lumped.as_ref(), Use::Often)
        })
    }

    /// The pressures of one field at the vertices, under each of some sets of loads at a few nodes.
    pub fn respond_on_vertices(
        &self,
        operator: &Operator,
        loads: &[&Weights],
        tolerance: f64,
    ) -> Result<Mat, SolveError> {
        let levels = self.constraint.levels(operator.network);
        let mut restricted = Mat::zeros(levels.count(), loads.len());
        for (column, loads) in restricted.columns_mut().zip(loads) {
            levels.add_restricted(operator.network.space(), loads, column);
        }
        self.inverse_on_vertices(operator)?.iterate(restricted, limits(tolerance))
    }

    /// The free pressures of one field among the multilinear functions.
    fn solve_on_vertices(
        &self,
        operator: &Operator,
        loads: &mut dyn Iterator<Item = Cow<Batch>>,
        tolerance: f64,
    ) -> Result<Vec<Batch>, SolveError> {
        let levels = self.constraint.levels(operator.network);
        let inverse = self.inverse_on_vertices(operator)?;
        let space = operator.network.space();
        let restricted = |loads: Cow<Batch>| {
            let mut restricted = Batch::zeros(levels.count(), loads.width());
            levels.restrict(space, &mut loads.into_owned().values, &mut restricted.values);
            restricted
        };
        let loads = Vec::from_iter(loads.map(restricted));
        let solved = match inverse.factor() {
            Some(factor) => factor.solve_batches(loads, None),
            None => inverse
                .iterate(Mat::from_batches(levels.count(), &loads), limits(tolerance))?
                .batches()
                .collect(),
        };
        let interpolated = |mut solved: Batch| {
            let mut pressures = Batch::zeros(operator.network.size, solved.width());
            levels.interpolate(space, &mut solved.values, &mut pressures.values);
            pressures
        };
        Ok(solved.into_iter().map(interpolated).collect())
    }

    /// The pressures under each forcing, of which all but the last are full. The factor of a single field takes them in one pass.
    pub fn solve(
        &self,
        operator: &Operator,
        forcings: &[Forcing],
        grid: Grid,
        tolerance: f64,
    ) -> Result<Vec<Batch>, SolveError> {
        let lifts = |given: &Batch| given.values.iter().any(|&value| value != Lanes::ZERO);
        let lifted = Vec::from_iter(forcings.iter().map(|[_, given]| lifts(given).then_some(given)));
        let mut loads = forcings.iter().zip(&lifted).map(|([loads, _], given)| match given {
            Some(given) => {
                Cow::Owned(operator.apply(self.shift, given).map(|node, image| loads.values[node] - image))
            }
            None => Cow::Borrowed(loads),
        });
        let mut solved: Vec<Batch> = match self.own_factor() {
            _ if grid == Grid::Vertices => self.solve_on_vertices(operator, &mut loads, tolerance)?,
            Some(factor) => self.constraint.solve(factor, loads.map(Cow::into_owned).collect()),
            None => {
                loads.map(|loads| self.solve_free(operator, &loads, tolerance)).collect::<Result<_, _>>()?
            }
        };
        for (pressures, given) in solved.iter_mut().zip(&lifted) {
            given.iter().for_each(|given| pressures.add_scaled(Lanes::splat(1.0), given));
        }
        let is_finite = solved.iter().flat_map(|pressures| &pressures.values).all(|value| value.is_finite());
        is_finite.then_some(solved).ok_or(SolveError::NotFinite)
    }

    /// The free pressures of one field under any number of loads, to a tolerance that single precision can reach.
    pub fn solve_columns(
        &self,
        operator: &Operator,
        loads: Mat,
        tolerance: Tolerance,
    ) -> Result<Mat, SolveError> {
        if let Some(factor) = self.own_factor() {
            return Ok(self
                .constraint
                .extend_columns(&factor.solve(self.constraint.restrict_columns(&loads))));
        }
        if let Means::TwoLevel(levels) = &self.means {
            let cycled = tolerance.fine.and_then(|error| levels.solve_in_one_cycle(&loads, error));
            if let Some(solved) = cycled.or_else(|| levels.solve(loads.clone(), limits(tolerance.any)).0.ok())
            {
                return Ok(solved);
            }
        }
        loads.map_in_turn(loads.nrows(), |loads| self.solve_free(operator, loads, tolerance.any))
    }
}
