//! Solves with A + s·S where some pressures are given: by a factor, or by conjugate gradients.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use super::constraint::Constraint;
use super::operator::Operator;
use super::two_level::TwoLevel;
use crate::linalg::cg::{self, Limits};
use crate::linalg::lane_factor::LaneFactor;
use crate::linalg::multigrid::Multigrid;
use crate::linalg::{Batch, Lanes, SolveError};

/// The most entries of a factor that is made because conjugate gradients have failed.
const RESCUE_ENTRIES: usize = 150_000_000;
const ITERATIONS: usize = 300;

/// Loads, and given pressures that are zero at the free nodes.
pub type Forcing = [Batch; 2];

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
    TwoLevel(TwoLevel<'a>),
}

/// One matrix, with the means to solve with it.
pub struct System<'a> {
    constraint: &'a Constraint,
    shift: f64,
    means: Means<'a>,
    rescue: OnceLock<LaneFactor>,
    /// The most that a solve has taken.
    pub iterations: AtomicUsize,
}

impl<'a> System<'a> {
    pub fn new(constraint: &'a Constraint, shift: f64, means: Means<'a>) -> Self {
        Self { constraint, shift, means, rescue: OnceLock::new(), iterations: AtomicUsize::new(1) }
    }

    /// The free pressures under some loads, and zero for the others. So must the preconditioner leave those.
    fn iterate(
        &self,
        operator: &Operator,
        loads: &Batch,
        tolerance: f64,
        precondition: &dyn Fn(&Batch) -> Batch,
    ) -> Result<Batch, SolveError> {
        let constraint = self.constraint;
        let mut iterations = 0;
        let apply = |x: &Batch| {
            iterations += 1;
            Ok(operator.apply(self.shift, x))
        };
        let limits = Limits { iterations: ITERATIONS, ..Limits::of_residual(tolerance) };
        let outcome = cg::solve(loads.clone(), limits, apply, precondition);
        self.iterations.fetch_max(iterations, Ordering::Relaxed);
        match outcome {
            // Each solve tries the iteration first, so that none depends on the order in which the threads reach them.
            Err(SolveError::NotConverged { .. }) if constraint.entries() <= RESCUE_ENTRIES => {
                let factor = match self.rescue.get() {
                    Some(factor) => factor,
                    None => {
                        let entries = constraint.assemble(operator, |entry| entry);
                        let factor = constraint.factor(operator, entries, self.shift)?;
                        self.rescue.get_or_init(|| factor)
                    }
                };
                Ok(constraint.extend(&factor.solve(&constraint.restrict(loads))))
            }
            outcome => Ok(outcome?.solution),
        }
    }

    fn solve_free(&self, operator: &Operator, loads: &Batch, tolerance: f64) -> Result<Batch, SolveError> {
        let constraint = self.constraint;
        match &self.means {
            Means::Factors(factor) => Ok(constraint.extend(&factor.solve(&constraint.restrict(loads)))),
            Means::Guides { guides, are_own } => {
                let cycle =
                    |x: &Batch| constraint.extend(&Multigrid::cycle_each(guides, &constraint.restrict(x)));
                match *are_own && guides[0].is_exact() {
                    true => Ok(cycle(loads)),
                    false => self.iterate(operator, loads, tolerance, &cycle),
                }
            }
            Means::TwoLevel(levels) => self.iterate(operator, loads, tolerance, &|x| levels.apply(x)),
        }
    }

    /// The pressures under each forcing. All but the last must be full. The factor of a single field takes them in one pass.
    pub fn solve(
        &self,
        operator: &Operator,
        forcings: &[Forcing],
        tolerance: f64,
    ) -> Result<Vec<Batch>, SolveError> {
        let lifts = |given: &Batch| given.values.iter().any(|&value| value != Lanes::ZERO);
        let loads = forcings.iter().map(|[loads, given]| match lifts(given) {
            true => {
                let image = operator.apply(self.shift, given);
                std::borrow::Cow::Owned(loads.map(|node, load| load - image.values[node]))
            }
            false => std::borrow::Cow::Borrowed(loads),
        });
        let mut solved: Vec<Batch> = match &self.means {
            Means::Guides { guides, are_own: true }
                if let [only] = &guides[..]
                    && let Some(factor) = only.factor() =>
            {
                let free = factor
                    .solve_batches(&Vec::from_iter(loads.map(|loads| self.constraint.restrict(&loads))));
                free.iter().map(|free| self.constraint.extend(free)).collect()
            }
            _ => loads.map(|loads| self.solve_free(operator, &loads, tolerance)).collect::<Result<_, _>>()?,
        };
        for (pressures, [_, given]) in solved.iter_mut().zip(forcings) {
            pressures.add_scaled(Lanes::splat(1.0), given);
        }
        let is_finite = solved.iter().flat_map(|pressures| &pressures.values).all(|value| value.is_finite());
        is_finite.then_some(solved).ok_or(SolveError::NotFinite)
    }
}
