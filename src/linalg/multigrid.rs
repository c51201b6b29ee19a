//! Algebraic multigrid by smoothed aggregation, with a direct solve on the coarsest level.
//!
//! # References
//! Vaněk, Mandel and Brezina (1996), Algebraic multigrid by smoothed aggregation for second and
//! fourth order elliptic problems, Computing 56.

use std::borrow::Borrow;

use super::cg::{self, Limits};
use super::cholesky::{Cholesky, analyse};
use super::sparse::{self, Csr, Lists};
use super::{Batch, Lanes, Mat, SolveError, parallel};
use crate::timing;

/// A coupling is strong from this share of the row's most negative entry. On trilinear cells, corners of
/// a cube couple with 1/2 and are kept; the flanks of a flat cell couple with 1/4 and are dropped.
const STRONG_SHARE: f64 = 0.3;
/// The relaxation weights of the smoother, times the largest eigenvalue of D⁻¹A: the inverse roots
/// of the Chebyshev polynomial of degree two on the upper five sixths of the spectrum.
const RELAXATION: [f64; 2] = [1.139, 3.464];

/// The coarsest level is solved on one thread, so it is kept small.
const COARSEST_ROWS: usize = 800;
/// Coarsening ends once a level keeps more than this share of its rows.
const STALLED_SHARE: f64 = 0.9;
/// The steps of the power iteration, and the factor that lifts its estimate above the eigenvalue.
const POWER_STEPS: usize = 12;
const POWER_MARGIN: f64 = 1.1;

struct Level {
    matrix: Csr,
    /// D⁻¹, divided by the largest eigenvalue of D⁻¹A.
    jacobi: Vec<f64>,
    prolongation: Csr,
    restriction: Csr,
}

/// An approximate inverse of a symmetric positive definite matrix that is itself symmetric and
/// definite. It is exact if the matrix is small enough to be the coarsest level.
pub struct Multigrid {
    levels: Vec<Level>,
    coarsest_matrix: Csr,
    coarsest: Cholesky,
}

impl Multigrid {
    /// Factors a matrix of at most `direct_rows` rows, and coarsens a larger one.
    pub fn new(mut matrix: Csr, direct_rows: usize, previous: Option<&Self>) -> Result<Self, SolveError> {
        let mut levels = Vec::new();
        while matrix.rows() > if levels.is_empty() { direct_rows } else { COARSEST_ROWS } {
            let prolongation = smoothed_aggregation(&matrix);
            if prolongation.cols() as f64 > STALLED_SHARE * matrix.rows() as f64 {
                break;
            }
            let restriction = sparse::transpose(&prolongation);
            let coarse = &restriction * &(&matrix * &prolongation);
            levels.push(Level { jacobi: scaled_jacobi(&matrix), matrix, prolongation, restriction });
            matrix = coarse;
        }
        let _timer = timing::parallel("coarse factorisation");
        let coarsest =
            Cholesky::new(&matrix, &analyse(&matrix, previous.map(|previous| &previous.coarsest.analysis))?)?;
        Ok(Self { levels, coarsest_matrix: matrix, coarsest })
    }

    /// An exact inverse. It keeps no matrix.
    pub fn of(factor: Cholesky) -> Self {
        Self { levels: Vec::new(), coarsest: factor, coarsest_matrix: Csr::zero((0, 0)) }
    }

    /// The one that it was [made](Self::new) for.
    pub fn matrix(&self) -> &Csr {
        self.levels.first().map_or(&self.coarsest_matrix, |level| &level.matrix)
    }

    pub fn is_exact(&self) -> bool {
        self.levels.is_empty()
    }

    /// The factor of the whole matrix, if it [is exact](Self::is_exact).
    pub fn factor(&self) -> Option<&Cholesky> {
        self.is_exact().then_some(&self.coarsest)
    }

    /// One V-cycle from zero.
    pub fn cycle(&self, rhs: &Batch) -> Batch {
        self.cycle_from(0, rhs)
    }

    /// The same for any number of columns.
    pub fn apply(&self, rhs: Mat) -> Mat {
        match self.factor() {
            Some(factor) => {
                let _timer = timing::parallel("coarse solve");
                factor.solve(rhs)
            }
            None => rhs.map_batches(rhs.nrows(), &|batch| self.cycle(&batch)),
        }
    }

    /// The same within conjugate gradients, which go as far as some limits let them.
    pub fn iterate(&self, rhs: Mat, limits: Limits) -> Result<Mat, SolveError> {
        if self.is_exact() {
            return Ok(self.apply(rhs));
        }
        rhs.try_map_batches(rhs.nrows(), &|batch| {
            let apply = |x: &Batch| Ok::<_, SolveError>(sparse::multiply(self.matrix(), x));
            let cg::Outcome { mut solution, remainder, .. } =
                cg::iterate(batch, limits, apply, |x| self.cycle(x))?;
            solution.add_scaled(Lanes::splat(1.0), &remainder);
            Ok(solution)
        })
    }

    /// One V-cycle of each lane with its own. The first serves the lanes that have none.
    pub fn cycle_each(all: &[impl Borrow<Self> + Sync], rhs: &Batch) -> Batch {
        if let [only] = all {
            return only.borrow().cycle(rhs);
        }
        let cycles = parallel::tasks(all.len(), |lane| all[lane].borrow().cycle(rhs));
        rhs.map(|row, _| Lanes::from_fn(|lane| cycles.get(lane).unwrap_or(&cycles[0]).values[row][lane]))
    }

    fn cycle_from(&self, depth: usize, rhs: &Batch) -> Batch {
        let Some(level) = self.levels.get(depth) else {
            let _timer = timing::parallel("coarse solve");
            return self.coarsest.solve_batch(rhs);
        };
        let relax = |x: &Batch, weight: f64| {
            sparse::multiply_then(&level.matrix, x, |i, product| {
                x.values[i] + (rhs.values[i] - product) * (weight * level.jacobi[i])
            })
        };
        let x = relax(&rhs.map(|i, value| value * (RELAXATION[0] * level.jacobi[i])), RELAXATION[1]);
        let residual = sparse::multiply_then(&level.matrix, &x, |i, product| rhs.values[i] - product);
        let correction = self.cycle_from(depth + 1, &sparse::multiply(&level.restriction, &residual));
        let x = sparse::multiply_then(&level.prolongation, &correction, |i, value| x.values[i] + value);
        relax(&relax(&x, RELAXATION[1]), RELAXATION[0])
    }
}

/// A vector with some of every eigenvector in it, however its rows are scaled by a diagonal.
pub fn rough_vector(size: usize, scale: impl Fn(usize) -> f64 + Sync) -> Mat {
    /// Its multiples are spread evenly over the unit interval, and those of squares are also uncorrelated.
    const GOLDEN: u64 = 0x9E37_79B9_7F4A_7C15;
    let share = |row: usize| (row as u64 + 1).wrapping_pow(2).wrapping_mul(GOLDEN) as f64 / u64::MAX as f64;
    Mat::of(parallel::tabulate(size, |row| (share(row) - 0.5) * scale(row)))
}

/// An estimate from above of the largest eigenvalue of B·A for two symmetric matrices, by power iteration from `x`.
pub fn largest_eigenvalue(mut x: Mat, apply: &dyn Fn(&Mat) -> Mat, smooth: &dyn Fn(&Mat) -> Mat) -> f64 {
    let mut estimate = 0.0;
    for _ in 0..POWER_STEPS {
        let product = apply(&x);
        let next = smooth(&product);
        estimate = next.dots(&product)[0] / x.dots(&product)[0];
        x = next;
    }
    POWER_MARGIN * estimate
}

/// The same for the inverse of a diagonal as B.
pub fn largest_scaled_eigenvalue(diagonal: &[f64], apply: &dyn Fn(&Mat) -> Mat) -> f64 {
    let start = rough_vector(diagonal.len(), |row| diagonal[row].sqrt().recip());
    largest_eigenvalue(start, apply, &|x| x.clone().map(|row, _, value| value / diagonal[row]))
}

fn scaled_jacobi(matrix: &Csr) -> Vec<f64> {
    let diagonal = sparse::diagonal(matrix);
    let largest = largest_scaled_eigenvalue(&diagonal, &|x| sparse::product(matrix, x));
    diagonal.iter().map(|entry| 1.0 / (entry * largest)).collect()
}

/// The strong couplings of one row.
fn strong(matrix: &Csr, row: usize) -> impl Iterator<Item = (u32, f64)> + Clone + '_ {
    let others = sparse::entries(matrix, row).filter(move |entry| entry.0 as usize != row);
    let threshold = STRONG_SHARE * others.clone().fold(0.0, |least: f64, entry| least.min(entry.1));
    others.filter(move |entry| entry.1 < threshold)
}

/// Groups each row with its strong neighbours. Returns every row's group and the number of groups.
fn aggregate(graph: &Lists) -> (Vec<u32>, usize) {
    let _timer = timing::serial("aggregation");
    let mut cores: Vec<Option<u32>> = vec![None; graph.count()];
    let mut count = 0;
    for row in 0..graph.count() {
        if cores[row].is_none() && graph.list(row).iter().all(|&other| cores[other as usize].is_none()) {
            cores[row] = Some(count);
            graph.list(row).iter().for_each(|&other| cores[other as usize] = Some(count));
            count += 1;
        }
    }
    // A row was passed over only because a neighbour was already in a group.
    let group =
        |row: usize| cores[row].or_else(|| graph.list(row).iter().find_map(|&other| cores[other as usize]));
    ((0..graph.count()).map(|row| group(row).unwrap_or(0)).collect(), count as usize)
}

/// The groups' indicator functions after one damped Jacobi step on the strong couplings.
fn smoothed_aggregation(matrix: &Csr) -> Csr {
    let graph =
        Lists::from_fn(matrix.rows(), |row, list| list.extend(strong(matrix, row).map(|entry| entry.0)));
    let (groups, count) = aggregate(&graph);
    let row_sums: Vec<f64> = parallel::tabulate(matrix.rows(), |i| sparse::row(matrix, i).1.iter().sum());
    sparse::from_rows((matrix.rows(), count), |row, entries| {
        const DAMPING: f64 = 0.8;
        let couplings = strong(matrix, row);
        // The weak couplings move to the diagonal, so that constants are still interpolated exactly.
        let diagonal = row_sums[row].max(0.0) - couplings.clone().map(|entry| entry.1).sum::<f64>();
        entries.push((groups[row], 1.0 - DAMPING));
        entries
            .extend(couplings.map(|(column, value)| (groups[column as usize], -DAMPING * value / diagonal)));
    })
}
