//! Sparse Cholesky factorisation, by `faer` in a nested-dissection order.

use std::sync::Arc;

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::perm::PermRef;
use faer::sparse::linalg::cholesky::{
    LltRef, SymbolicCholesky, SymmetricOrdering, factorize_symbolic_cholesky,
};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMatRef};
use faer::traits::ComplexField;
use faer::{Conj, Mat, Par, Side};

use super::node::Real;
use super::sparse::{self, Csr};
use super::{Batch, Lanes, SolveError, ordering};

/// Factors with more entries than this are computed in parallel.
const PARALLEL_ENTRIES: usize = 10_000_000;

/// The order and the fill of a pattern: all that does not depend on the values.
pub struct Analysis {
    starts: Vec<u32>,
    indices: Vec<u32>,
    symbolic: SymbolicCholesky<u32>,
}

impl Analysis {
    fn new(matrix: &Csr) -> Result<Self, SolveError> {
        let n = matrix.rows();
        i32::try_from(matrix.nnz()).map_err(|_| SolveError::TooLarge)?;
        let starts: Vec<u32> = matrix.proper_indptr().iter().map(|&start| start as u32).collect();
        let indices = matrix.indices().to_vec();
        let graph =
            feral_metis::CscPattern::new(n, bytemuck::cast_slice(&starts), bytemuck::cast_slice(&indices));
        let dissection = graph.and_then(|graph| feral_metis::metis_order(&graph).ok());
        let order: Vec<u32> = bytemuck::cast_vec(dissection.ok_or(SolveError::TooLarge)?);
        let positions = ordering::inverse(&order);
        let order = SymmetricOrdering::Custom(PermRef::new_checked(&order, &positions, n));
        let pattern = SymbolicSparseColMatRef::new_checked(n, n, &starts, None, &indices);
        let symbolic = factorize_symbolic_cholesky(pattern, Side::Lower, order, Default::default());
        Ok(Self { symbolic: symbolic.map_err(|_| SolveError::TooLarge)?, starts, indices })
    }
}

/// Analyses a symmetric matrix with both triangles stored, unless `previous` is of the same pattern.
pub fn analyse(matrix: &Csr, previous: Option<&Arc<Analysis>>) -> Result<Arc<Analysis>, SolveError> {
    match previous {
        Some(previous) if previous.indices == matrix.indices() => Ok(previous.clone()),
        _ => Analysis::new(matrix).map(Arc::new),
    }
}

/// The factor of a symmetric positive definite matrix, in precision `T`.
pub struct Cholesky<T> {
    pub analysis: Arc<Analysis>,
    /// The matrix is scaled to a unit diagonal first, which keeps any units within `T`'s range.
    scale: Vec<f64>,
    values: Vec<T>,
}

impl<T: Real + ComplexField> Cholesky<T> {
    pub fn new(matrix: &Csr, analysis: &Arc<Analysis>) -> Result<Self, SolveError> {
        let n = matrix.rows();
        let symbolic = &analysis.symbolic;
        let scale: Vec<f64> = sparse::diagonal(matrix).iter().map(|entry| entry.sqrt().recip()).collect();
        let scaled: Vec<T> =
            matrix.iter().map(|(a, (i, j))| T::of(a * scale[i as usize] * scale[j as usize])).collect();
        let pattern = SymbolicSparseColMatRef::new_checked(n, n, &analysis.starts, None, &analysis.indices);
        // A fixed number of tasks, so that the rounding does not depend on the number of threads.
        let tasks =
            if symbolic.len_val() > PARALLEL_ENTRIES { Par::rayon(super::dense::TASKS) } else { Par::Seq };
        let mut values = Vec::new();
        values.try_reserve_exact(symbolic.len_val()).map_err(|_| SolveError::TooLarge)?;
        values.resize(symbolic.len_val(), T::default());
        let scratch = symbolic.factorize_numeric_llt_scratch::<T>(tasks, Default::default());
        let mut scratch = MemBuffer::try_new(scratch).map_err(|_| SolveError::TooLarge)?;
        let scaled = SparseColMatRef::new(pattern, &scaled);
        let stack = MemStack::new(&mut scratch);
        symbolic
            .factorize_numeric_llt(
                &mut values,
                scaled,
                Side::Lower,
                Default::default(),
                tasks,
                stack,
                Default::default(),
            )
            .map_err(|_| SolveError::NotPositiveDefinite)?;
        Ok(Self { analysis: analysis.clone(), scale, values })
    }

    pub fn solve(&self, rhs: &Batch) -> Batch {
        let symbolic = &self.analysis.symbolic;
        let scale = &self.scale;
        let norm = rhs.sum(|i, value| value * value * scale[i].powi(2)).map(f64::sqrt);
        let unit = Lanes::splat(1.0).over(norm);
        let mut x = Mat::from_fn(rhs.rows(), rhs.width(), |i, lane| {
            T::of(rhs.values[i][lane] * scale[i] * unit[lane])
        });
        let mut scratch = MemBuffer::new(symbolic.solve_in_place_scratch::<T>(rhs.width(), Par::Seq));
        let factor = LltRef::new(symbolic, &self.values);
        factor.solve_in_place_with_conj(Conj::No, x.as_mut(), Par::Seq, MemStack::new(&mut scratch));
        rhs.map(|i, _| {
            Lanes::from_fn(|lane| if lane < rhs.width() { x[(i, lane)].get() } else { 0.0 }) * norm * scale[i]
        })
    }
}
