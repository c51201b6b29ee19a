//! The matrix A + s·S on the pressures that are not given: its pattern, its entries and its factors.

use std::sync::{Arc, OnceLock};

use super::levels::Levels;
use super::network::Network;
use super::operator::Operator;
use crate::fem::assembly::{Assembly, Connections};
use crate::fem::{Grid, Space};
use crate::linalg::cholesky::{Analysis, Cholesky};
use crate::linalg::lane_factor::LaneFactor;
use crate::linalg::multigrid::Multigrid;
use crate::linalg::parallel::shared;
use crate::linalg::sparse::{Csr, Lists};
use crate::linalg::{Batch, Lanes, Mat, SolveError};

/// The most unknowns whose factor is considered, in two and in three dimensions.
const ANALYSED_ROWS: [usize; 2] = [1_000_000, 60_000];
/// The most entries of a factor for each field, and of those of all systems together. Each takes 32 bytes.
const LANE_ENTRIES: usize = 3_000_000;
const ALL_LANE_ENTRIES: usize = 25_000_000;
/// More unknowns than these, in two and in three dimensions, have more entries on any mesh that is not a thin strip.
const SMALL_ROWS: [usize; 2] = [100_000, 30_000];
/// The same of a factor that guides, by dimension. Each takes 8 bytes.
const GUIDE_ENTRIES: [usize; 2] = [100_000_000, 20_000_000];
const ALL_GUIDE_ENTRIES: usize = 200_000_000;
/// The index of a pressure that is given.
const GIVEN: u32 = u32::MAX;

/// One choice of the pressures that are given, and the pattern of the matrix on the others.
pub struct Constraint {
    free: Vec<u32>,
    given: Vec<u32>,
    index: Vec<u32>,
    /// Each is made when a solver first needs it.
    sparsity: OnceLock<Sparsity>,
    levels: OnceLock<Levels>,
    space: Arc<Space>,
    /// The pattern that the links add, with a list for each free pressure.
    linked: Lists,
}

struct Sparsity {
    assembly: Assembly,
    /// Unless the matrix is too large to factor.
    analysis: Option<Arc<Analysis>>,
}

impl Constraint {
    /// The outlets' pressures are given too.
    pub fn new(network: &Network, given: &[u32]) -> Self {
        let free: Vec<u32> =
            (0..network.inner as u32).filter(|node| given.binary_search(node).is_err()).collect();
        let mut index = vec![GIVEN; network.size];
        free.iter().zip(0..).for_each(|(&node, row)| index[node as usize] = row);
        let linked = Lists::from_fn(free.len(), |row, list| {
            list.extend(network.links.row(free[row] as usize).map(|entry| entry.0))
        });
        let space = network.conduction.space.clone();
        let given = (0..).zip(&index).filter(|(_, row)| **row == GIVEN).map(|(node, _)| node).collect();
        Self { free, given, index, sparsity: OnceLock::new(), levels: OnceLock::new(), space, linked }
    }

    fn sparsity(&self) -> &Sparsity {
        let Self { free, index, space, linked, .. } = self;
        let row_of = |node: u32| Some(index[node as usize]).filter(|&row| row != GIVEN);
        shared(&self.sparsity, || {
            let connections =
                Connections { rows: free.len(), row_of: &row_of, ..space.connections(Grid::Nodes) };
            let assembly = Assembly::new(connections, &|row, add| {
                linked.list(row).iter().copied().filter_map(row_of).for_each(|column| add(column, ()))
            });
            let analyse = || {
                let nodes = space
                    .dissection(Grid::Nodes)?
                    .iter()
                    .copied()
                    .chain(space.node_count() as u32..index.len() as u32);
                Analysis::new(&assembly.pattern, &Vec::from_iter(nodes.filter_map(row_of))).map(Arc::new)
            };
            Sparsity { analysis: self.is_analysed().then(analyse).and_then(Result::ok), assembly }
        })
    }

    fn is_analysed(&self) -> bool {
        self.free.len() <= ANALYSED_ROWS[self.space.dim() - 2]
    }

    pub fn levels(&self, network: &Network) -> &Levels {
        shared(&self.levels, || Levels::new(network, self.index.iter().map(|&row| row != GIVEN).collect()))
    }

    pub fn is_given(&self, node: u32) -> bool {
        self.index[node as usize] == GIVEN
    }

    /// Those of its factor.
    pub fn entries(&self) -> usize {
        let analysis = self.is_analysed().then(|| self.sparsity().analysis.as_ref()).flatten();
        analysis.map_or(usize::MAX, |analysis| analysis.entries())
    }

    /// Whether this many systems are factored for each field.
    pub fn is_small(&self, systems: usize) -> bool {
        self.free.len() <= SMALL_ROWS[self.space.dim() - 2]
            && self.entries() <= LANE_ENTRIES.min(ALL_LANE_ENTRIES / systems)
    }

    /// The entries of A, as a function of each one's lanes.
    pub fn assemble<T: Copy + Default + Send + std::ops::AddAssign>(
        &self,
        operator: &Operator,
        take: impl Fn(Lanes) -> T + Sync,
    ) -> Vec<T> {
        let of_cell = |position: usize, row: &mut [T]| {
            row.iter_mut().zip(operator.cell_row(position)).for_each(|(place, entry)| *place = take(entry))
        };
        self.sparsity().assembly.sum(&of_cell, &|row, add| {
            let lumped = operator.lumped_row(self.free[row] as usize, 0.0);
            lumped.for_each(|(other, entry)| add(self.index[other as usize], take(entry)));
        })
    }

    /// Each free node with the place of its diagonal entry.
    fn diagonal(&self) -> impl Iterator<Item = (usize, usize)> {
        let pattern = &self.sparsity().assembly.pattern;
        let place = |row: usize| {
            pattern.starts[row] + pattern.list(row).partition_point(|&column| (column as usize) < row)
        };
        self.free.iter().enumerate().map(move |(row, &node)| (node as usize, place(row)))
    }

    pub fn factor(
        &self,
        operator: &Operator,
        mut entries: Vec<Lanes>,
        shift: f64,
    ) -> Result<LaneFactor, SolveError> {
        let Sparsity { assembly, analysis } = self.sparsity();
        let analysis = analysis.as_ref().ok_or(SolveError::TooLarge)?;
        if shift > 0.0 {
            self.diagonal().for_each(|(node, place)| entries[place] += operator.storage(node) * shift);
        }
        Some(LaneFactor::new(&assembly.pattern, &entries, analysis)?)
            .filter(LaneFactor::is_definite)
            .ok_or(SolveError::NotPositiveDefinite)
    }

    /// The matrix of one field, from its entries and what storage adds at each node.
    pub fn matrix(&self, mut entries: Vec<f64>, stored: impl Fn(usize) -> f64) -> Csr {
        self.diagonal().for_each(|(node, place)| entries[place] += stored(node));
        self.sparsity().assembly.matrix(entries)
    }

    /// Its factor, or multigrid if that is too large as one of `count` that are held at once.
    pub fn inverse(&self, matrix: Csr, count: usize) -> Result<Multigrid, SolveError> {
        let most = GUIDE_ENTRIES[self.space.dim() - 2].min(ALL_GUIDE_ENTRIES / count);
        match self.sparsity().analysis.as_ref().filter(|analysis| analysis.entries() <= most) {
            Some(analysis) => Cholesky::new(&matrix, analysis).map(Multigrid::of),
            None => Multigrid::new(matrix, 0, None),
        }
    }

    pub fn restrict(&self, all: &Batch) -> Batch {
        Batch::from_rows(self.free.len(), all.width(), |row| all.values[self.free[row] as usize])
    }

    /// Solves with a factor of the matrix on the free pressures, and sets the others to zero.
    pub fn solve(&self, factor: &Cholesky, loads: Vec<Batch>) -> Vec<Batch> {
        let mut solved = factor.solve_batches(loads, Some(&self.free));
        for pressures in &mut solved {
            self.given.iter().for_each(|&node| pressures.values[node as usize] = Lanes::ZERO);
        }
        solved
    }

    pub fn restrict_columns(&self, all: &Mat) -> Mat {
        Mat::zeros(self.free.len(), all.ncols()).map(|row, column, _| all[(self.free[row] as usize, column)])
    }

    pub fn extend_columns(&self, free: &Mat) -> Mat {
        let value = |node: usize, column: usize| free.column(column).get(self.index[node] as usize).copied();
        Mat::zeros(self.index.len(), free.ncols())
            .map(|node, column, _| value(node, column).unwrap_or_default())
    }

    pub fn extend(&self, free: &Batch) -> Batch {
        Batch::from_rows(self.index.len(), free.width(), |node| {
            free.values.get(self.index[node] as usize).copied().unwrap_or_default()
        })
    }
}
