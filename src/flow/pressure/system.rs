//! Solves with A + s·S where some pressures are given.
//!
//! A small problem is factored for each field, which solves any contrast. A large one is solved by conjugate
//! gradients, guided by a factor or by multigrid at a field nearby, and is factored only if that fails.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use super::network::Network;
use super::operator::Operator;
use crate::linalg::cg::{self, Limits};
use crate::linalg::cholesky::Analysis;
use crate::linalg::lane_factor::LaneFactor;
use crate::linalg::multigrid::Multigrid;
use crate::linalg::sparse::{Csr, Lists};
use crate::linalg::{self, Batch, Lanes, SolveError, parallel};

/// The most unknowns whose factor is considered, in two and in three dimensions.
const ANALYSED_ROWS: [usize; 2] = [1_000_000, 60_000];
/// The most entries of a factor for each field, and of those of all systems together. Each takes 32 bytes.
const LANE_ENTRIES: usize = 3_000_000;
const ALL_LANE_ENTRIES: usize = 25_000_000;
/// The same of a factor that guides, by dimension. Each takes 8 bytes.
const GUIDE_ENTRIES: [usize; 2] = [100_000_000, 20_000_000];
const ALL_GUIDE_ENTRIES: usize = 200_000_000;
/// The same of a factor that is made because conjugate gradients have failed.
const RESCUE_ENTRIES: usize = 150_000_000;
const ITERATIONS: usize = 300;
/// The index of a pressure that is given.
const GIVEN: u32 = u32::MAX;
const TASK_ROWS: usize = 512;

/// One choice of the pressures that are given, and the pattern of the matrix on the others.
pub struct Constraint {
    free: Vec<u32>,
    index: Vec<u32>,
    pattern: Lists,
    analysis: Option<Arc<Analysis>>,
}

impl Constraint {
    /// The outlets' pressures are given too.
    pub fn new(network: &Network, given: &[u32]) -> Result<Self, SolveError> {
        let space = network.space();
        let free: Vec<u32> =
            (0..network.inner as u32).filter(|node| given.binary_search(node).is_err()).collect();
        let mut index = vec![GIVEN; network.size];
        free.iter().zip(0..).for_each(|(&node, row)| index[node as usize] = row);
        let pattern = Lists::from_fn(free.len(), |row, list| {
            let node = free[row] as usize;
            let uses = if node < space.node_count() { space.node_uses.list(node) } else { &[] };
            let in_cells = uses
                .iter()
                .flat_map(|&position| space.mesh.cell(position as usize / space.mesh.nodes_per_cell()));
            let all = in_cells.copied().chain(network.links.row(node).map(|entry| entry.0));
            list.extend(all.map(|other| index[other as usize]).filter(|&column| column != GIVEN));
        });
        let analyse = || {
            let nodes =
                space.dissection()?.iter().copied().chain(space.node_count() as u32..network.inner as u32);
            Analysis::new(
                &pattern,
                Some(nodes.map(|node| index[node as usize]).filter(|&row| row != GIVEN).collect()),
            )
        };
        let analysis = (free.len() <= ANALYSED_ROWS[space.dim() - 2]).then(analyse).transpose()?;
        Ok(Self { free, index, pattern, analysis })
    }

    pub fn is_given(&self, node: u32) -> bool {
        self.index[node as usize] == GIVEN
    }

    fn entries(&self) -> usize {
        self.analysis.as_ref().map_or(usize::MAX, |analysis| analysis.entries())
    }

    /// Whether this many systems are factored for each field.
    pub fn is_small(&self, systems: usize) -> bool {
        self.entries() <= LANE_ENTRIES.min(ALL_LANE_ENTRIES / systems)
    }

    /// The entries of A, as a function of each one's lanes.
    pub fn assemble<T: Copy + Default + Send + std::ops::AddAssign>(
        &self,
        operator: &Operator,
        take: impl Fn(Lanes) -> T + Sync,
    ) -> Vec<T> {
        let pattern = &self.pattern;
        let mut entries = vec![T::default(); pattern.items.len()];
        let mut rest = &mut entries[..];
        let tasks = (0..self.free.len()).step_by(TASK_ROWS).filter_map(|first| {
            let rows = first..self.free.len().min(first + TASK_ROWS);
            Some((rest.split_off_mut(..pattern.starts[rows.end] - pattern.starts[first])?, rows))
        });
        parallel::each(tasks, |_, (entries, rows)| {
            for row in rows.clone() {
                let entries = &mut entries[pattern.starts[row] - pattern.starts[rows.start]..];
                operator.row(self.free[row] as usize, &mut |other, entry| {
                    if let Ok(place) = pattern.list(row).binary_search(&self.index[other as usize]) {
                        entries[place] += take(entry);
                    }
                });
            }
        });
        entries
    }

    /// Each free node with the place of its diagonal entry.
    fn diagonal(&self) -> impl Iterator<Item = (usize, usize)> {
        let place = |row: usize| {
            self.pattern.starts[row]
                + self.pattern.list(row).partition_point(|&column| (column as usize) < row)
        };
        self.free.iter().enumerate().map(move |(row, &node)| (node as usize, place(row)))
    }

    pub fn factor(
        &self,
        operator: &Operator,
        mut entries: Vec<Lanes>,
        shift: f64,
    ) -> Result<LaneFactor, SolveError> {
        let analysis = self.analysis.as_ref().ok_or(SolveError::TooLarge)?;
        if shift > 0.0 {
            self.diagonal().for_each(|(node, place)| entries[place] += operator.storage(node) * shift);
        }
        Some(LaneFactor::new(&self.pattern, &entries, analysis)?)
            .filter(LaneFactor::is_definite)
            .ok_or(SolveError::NotPositiveDefinite)
    }

    /// The matrix of one field, from its entries and what storage adds at each node.
    pub fn matrix(&self, mut entries: Vec<f64>, stored: impl Fn(usize) -> f64) -> Csr {
        self.diagonal().for_each(|(node, place)| entries[place] += stored(node));
        let Lists { starts, items } = self.pattern.clone();
        Csr::new((self.free.len(), self.free.len()), starts, items, entries)
    }

    /// Its factor, or multigrid if that is too large as one of `count` that are held at once.
    pub fn inverse(&self, matrix: Csr, dim: usize, count: usize) -> Result<Multigrid, SolveError> {
        let most = GUIDE_ENTRIES[dim - 2].min(ALL_GUIDE_ENTRIES / count);
        match self.analysis.as_ref().filter(|analysis| analysis.entries() <= most) {
            Some(analysis) => Multigrid::exact(matrix, analysis),
            None => Multigrid::new(matrix, 0, None),
        }
    }

    fn restrict(&self, all: &Batch) -> Batch {
        Batch::from_rows(self.free.len(), all.width(), |row| all.values[self.free[row] as usize])
    }

    fn extend(&self, free: &Batch) -> Batch {
        Batch::from_rows(self.index.len(), free.width(), |node| {
            free.values.get(self.index[node] as usize).copied().unwrap_or_default()
        })
    }
}

/// Loads, and given pressures that are zero at the free nodes.
pub type Forcing = [Batch; 2];

/// One matrix, with the means to solve with it.
pub struct System<'a> {
    pub constraint: &'a Constraint,
    pub shift: f64,
    factor: OnceLock<LaneFactor>,
    /// One for all lanes, or one for each field.
    guides: Vec<Arc<Multigrid>>,
    /// Whether the guides belong to these very fields.
    is_own: bool,
    /// The most that a solve has taken.
    pub iterations: AtomicUsize,
}

impl<'a> System<'a> {
    pub fn factored(constraint: &'a Constraint, shift: f64, factor: LaneFactor) -> Self {
        Self { factor: factor.into(), ..Self::guided(constraint, shift, Vec::new(), true) }
    }

    pub fn guided(constraint: &'a Constraint, shift: f64, guides: Vec<Arc<Multigrid>>, is_own: bool) -> Self {
        Self { constraint, shift, factor: OnceLock::new(), guides, is_own, iterations: AtomicUsize::new(1) }
    }

    fn precondition(&self, residual: &Batch) -> Batch {
        let mut result = self.guides[0].cycle(residual);
        for (lane, guide) in self.guides.iter().enumerate().skip(1) {
            let own = guide.cycle(residual);
            result.values.iter_mut().zip(own.values).for_each(|(row, own)| row[lane] = own[lane]);
        }
        result
    }

    fn solve_free(&self, operator: &Operator, rhs: Batch, tolerance: f64) -> Result<Batch, SolveError> {
        let constraint = self.constraint;
        if self.guides.is_empty() {
            return self.factor.get().map(|factor| factor.solve(&rhs)).ok_or(SolveError::NotFinite);
        }
        if self.is_own && self.guides[0].is_exact() {
            return Ok(self.precondition(&rhs));
        }
        let mut iterations = 0;
        let apply = |x: &Batch| {
            iterations += 1;
            Ok(constraint.restrict(&operator.apply(self.shift, &constraint.extend(x))))
        };
        let limits = Limits { iterations: ITERATIONS, ..Limits::of_residual(tolerance) };
        let cg::Outcome { solution, residuals, is_converged, .. } =
            cg::iterate::<_, SolveError>(rhs.clone(), limits, apply, |x| self.precondition(x))?;
        self.iterations.fetch_max(iterations, Ordering::Relaxed);
        if is_converged {
            return Ok(solution);
        }
        // Each solve tries the iteration first, so that none depends on the order in which the threads reach them.
        if self.factor.get().is_none() && constraint.entries() <= RESCUE_ENTRIES {
            _ = self.factor.set(constraint.factor(
                operator,
                constraint.assemble(operator, |entry| entry),
                self.shift,
            )?);
        }
        self.factor.get().map(|factor| factor.solve(&rhs)).ok_or(SolveError::NotConverged {
            iterations,
            residual: linalg::peak(&residuals),
            tolerance,
        })
    }

    /// The pressures under each forcing. All but the last must be full. The factor of a single field takes them in one pass.
    pub fn solve(
        &self,
        operator: &Operator,
        forcings: &[Forcing],
        tolerance: f64,
    ) -> Result<Vec<Batch>, SolveError> {
        let lifted = |[loads, given]: &Forcing| {
            let mut rhs = self.constraint.restrict(loads);
            if given.values.iter().any(|&value| value != Lanes::ZERO) {
                rhs.add_scaled(
                    Lanes::splat(-1.0),
                    &self.constraint.restrict(&operator.apply(self.shift, given)),
                );
            }
            rhs
        };
        let loads: Vec<Batch> = forcings.iter().map(lifted).collect();
        let free = match &self.guides[..] {
            [only] if let Some(factor) = only.factor().filter(|_| self.is_own) => {
                factor.solve_batches(&loads)
            }
            _ => loads
                .into_iter()
                .map(|rhs| self.solve_free(operator, rhs, tolerance))
                .collect::<Result<_, _>>()?,
        };
        let whole = |(free, [_, given]): (&Batch, &Forcing)| {
            let mut pressures = self.constraint.extend(free);
            pressures.add_scaled(Lanes::splat(1.0), given);
            pressures
                .values
                .iter()
                .all(|value| value.is_finite())
                .then_some(pressures)
                .ok_or(SolveError::NotFinite)
        };
        free.iter().zip(forcings).map(whole).collect()
    }
}
