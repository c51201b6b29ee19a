//! Solves that need no matrix of the quadratic elements: the cells' own inverses, plus a solve on the vertices.
//!
//! They work in single precision, and are set up at the cost of a few products. So they suit a field that is solved for only a
//! few times or only roughly, and a mesh that is too large to factor. Neither level handles a very flat cell.

use std::convert::Infallible;
use std::sync::{Arc, OnceLock};

use super::levels::Levels;
use super::rounded::Rounded;
use crate::fem::Space;
use crate::fem::packed::Kernel;
use crate::linalg::cg::{self, Limits};
use crate::linalg::multigrid::{Multigrid, largest_eigenvalue, rough_vector};
use crate::linalg::sparse::{self, Csr};
use crate::linalg::{Mat, SolveError, parallel};
use crate::timing;

/// The weight of the cells' inverses beside the vertices' solve.
const FINE_WEIGHT: f64 = 1.3;
/// Their weight as a smoother before and after that solve, times the largest eigenvalue that they leave.
const RELAXATION: f64 = 1.7;
/// Within such a cycle, multigrid on the vertices is iterated to this residual. Smooth errors would pass for information.
const COARSE_TOLERANCE: f64 = 0.05;
const COARSE_ITERATIONS: usize = 8;

/// An inverse on the vertices, which may be that of a field nearby, and the factor that fits it to this one's level.
pub type Coarse = (Arc<Multigrid>, f64);

/// A + s·S of one field.
pub struct Matrix {
    rounded: Arc<Rounded>,
    /// All but the conduction.
    lumped: Option<Csr>,
    /// On each pressure, before and after the cells' inverses.
    factors: Vec<f64>,
    coarse: Coarse,
}

impl Matrix {
    pub fn new(
        space: &Space,
        levels: &Levels,
        rounded: Arc<Rounded>,
        lumped: Option<Csr>,
        coarse: Coarse,
    ) -> Self {
        let conducted = rounded.diagonal(space);
        let others = lumped.as_ref().map(sparse::diagonal).unwrap_or_default();
        let factor = |node: usize| {
            let diagonal: f64 = conducted.get(node).into_iter().chain(others.get(node)).sum();
            if levels.is_free[node] { levels.cells.factor(node, diagonal / FINE_WEIGHT) } else { 0.0 }
        };
        Self { factors: parallel::tabulate(levels.is_free.len(), factor), rounded, lumped, coarse }
    }
}

/// What makes a cycle of the two levels a solver on its own.
struct Cycle {
    weight: f64,
    /// The share of a rough error that it leaves.
    contraction: f64,
}

pub struct TwoLevel<'a> {
    space: &'a Space,
    levels: &'a Levels,
    /// One for all columns, or one for each.
    matrices: Vec<Matrix>,
    cycle: OnceLock<Cycle>,
}

impl<'a> TwoLevel<'a> {
    pub fn new(space: &'a Space, levels: &'a Levels, matrices: Vec<Matrix>) -> Self {
        Self { space, levels, matrices, cycle: OnceLock::new() }
    }

    /// The least error that a solve can be trusted to reach.
    pub fn rounding(&self) -> f64 {
        self.matrices.iter().map(|matrix| matrix.rounded.error()).fold(0.0, f64::max)
    }

    fn of(&self, column: usize) -> &Matrix {
        &self.matrices[column % self.matrices.len()]
    }

    fn sum<'s, K: Kernel>(&'s self, kernel: impl Fn(&'s Matrix) -> K, x: &Mat) -> Mat {
        let kernels = Vec::from_iter(self.matrices.iter().map(kernel));
        self.space.sum_packs(
            &Vec::from_iter(kernels.iter().map(|kernel| kernel as &dyn Kernel)),
            x,
            x.nrows(),
        )
    }

    fn apply(&self, x: &Mat) -> Mat {
        let mut image = self.sum(|matrix| matrix.rounded.stiffness(self.space), x);
        for (column, lumped) in
            (0..x.ncols()).filter_map(|column| Some((column, self.of(column).lumped.as_ref()?)))
        {
            let added = sparse::product(lumped, &Mat::of(x.column(column)));
            crate::linalg::add_scaled(image.column_mut(column), 1.0, added.values());
        }
        image
    }

    /// The cells' inverses. Like the vertices' solve, they ignore the residual of a given pressure, and leave that at zero.
    fn smooth(&self, residual: &Mat) -> Mat {
        let mut change = self.sum(|matrix| self.levels.cells.kernel(&matrix.factors), residual);
        for column in 0..residual.ncols() {
            for node in self.space.node_count()..residual.nrows() {
                change[(node, column)] = residual[(node, column)] * self.of(column).factors[node].powi(2);
            }
        }
        change
    }

    /// The change on the vertices that `solve` finds with an inverse there.
    fn correction<E: Send>(
        &self,
        mut residual: Mat,
        solve: fn(&Multigrid, Mat) -> Result<Mat, E>,
    ) -> Result<Mat, E> {
        let Self { space, levels, .. } = *self;
        let rows = residual.nrows();
        let weights = Vec::from_iter((0..residual.ncols()).map(|column| self.of(column).coarse.1));
        let mut loads = Mat::zeros(levels.count(), residual.ncols());
        let pairs = residual.columns_mut().zip(loads.columns_mut());
        parallel::each_column(pairs, rows, |_, (residual, loads)| levels.restrict(space, residual, loads));
        let loads = loads.scaled_columns(&weights);
        let first = &self.matrices[0].coarse.0;
        let mut solved = match self.matrices.iter().all(|matrix| Arc::ptr_eq(&matrix.coarse.0, first)) {
            true => solve(first, loads)?,
            false => {
                let inverses = Vec::from_iter(self.matrices.iter().map(|matrix| &*matrix.coarse.0));
                let each = parallel::tasks(loads.ncols(), |column| {
                    solve(inverses[column], Mat::of(loads.column(column)))
                });
                Mat::from_columns(
                    loads.nrows(),
                    each.into_iter().collect::<Result<Vec<_>, E>>()?.iter().map(Mat::values),
                )
            }
        };
        // The residual's memory takes the change.
        parallel::each_column(
            residual.columns_mut().zip(solved.columns_mut()),
            rows,
            |_, (change, solved)| {
                change[space.node_count()..].fill(0.0);
                levels.interpolate(space, solved, change)
            },
        );
        Ok(residual)
    }

    /// By conjugate gradients, whose iterations it also returns.
    pub fn solve(&self, loads: Mat, limits: Limits) -> (Result<Mat, SolveError>, usize) {
        let mut iterations = 0;
        let apply = |x: &Mat| {
            iterations += 1;
            Ok(self.apply(x))
        };
        let precondition = |residual: &Mat| {
            let Ok(change) =
                self.correction::<Infallible>(residual.clone(), |inverse, loads| Ok(inverse.apply(loads)));
            change.plus(1.0, &self.smooth(residual))
        };
        (cg::solve(loads, limits, apply, precondition).map(|outcome| outcome.solution), iterations)
    }

    fn residual(&self, loads: &Mat, x: &Mat) -> Mat {
        self.apply(x).zip_map(loads, |_, image, load| load - image)
    }

    /// A smoothing, a solve on the vertices, and a smoothing again. As a map it is symmetric.
    fn cycled(&self, weight: f64, loads: &Mat) -> Result<Mat, SolveError> {
        let accurately = |inverse: &Multigrid, loads: Mat| {
            inverse.iterate(
                loads,
                Limits { iterations: COARSE_ITERATIONS, ..Limits::of_residual(COARSE_TOLERANCE) },
            )
        };
        let mut x = self.smooth(loads).scaled(weight);
        x.add_scaled(1.0, &self.correction(self.residual(loads, &x), accurately)?);
        x.add_scaled(weight, &self.smooth(&self.residual(loads, &x)));
        Ok(x)
    }

    fn calibrate(&self) -> Result<Cycle, SolveError> {
        let _timer = timing::parallel("pressure two-level set-up");
        let factors = &self.matrices[0].factors;
        let rough = rough_vector(factors.len(), |node| factors[node]);
        let weight = RELAXATION / largest_eigenvalue(rough.clone(), &|x| self.apply(x), &|x| self.smooth(x));
        // The first cycle leaves the errors that are hardest for it.
        let left = |error: &Mat| self.cycled(weight, &self.apply(error)).map(|found| found.plus(-1.0, error));
        let energy = |error: &Mat| error.dots(&self.apply(error))[0];
        let hard = left(&rough)?;
        let contraction = (energy(&left(&hard)?) / energy(&hard)).sqrt();
        Ok(Cycle { weight, contraction })
    }

    /// For one field: a single cycle, if that leaves about this error. It has no test, and so costs less than an iteration does.
    pub fn solve_in_one_cycle(&self, loads: &Mat, error: f64) -> Option<Mat> {
        let Cycle { weight, contraction } = *parallel::try_shared(&self.cycle, || self.calibrate()).ok()?;
        (contraction <= error).then(|| self.cycled(weight, loads))?.ok()
    }
}
