//! The pattern of a sparse Cholesky factor: its order of elimination, and its supernodes.

use std::ops::Range;
use std::sync::Arc;

use faer::sparse::SymbolicSparseColMatRef;
use faer::sparse::linalg::SymbolicSupernodalParams;
use faer::sparse::linalg::cholesky::simplicial;
use faer::sparse::linalg::cholesky::supernodal::{self, SymbolicSupernodalCholesky};

use super::with_scratch;
use crate::linalg::SolveError;
use crate::linalg::branches::{self, Branch};
use crate::linalg::ordering::{self, nested_dissection};
use crate::linalg::sparse::{Csr, Lists};
use crate::linalg::substitution::Layout;

/// A supernode takes in a child if the result has at most so many columns and such a share of zeros.
const RELAXATION: [(usize, f64); 3] = [(4, 1.0), (16, 0.25), (usize::MAX, 0.03)];

/// The order and the fill of a pattern: all that does not depend on the values.
pub struct Analysis {
    /// Of the matrix, if [`analyse`] has made it.
    indices: Vec<u32>,
    /// The matrix's row behind each of the factor's, and the inverse of that.
    pub(in crate::linalg) order: Vec<u32>,
    pub(in crate::linalg) positions: Vec<u32>,
    symbolic: SymbolicSupernodalCholesky<u32>,
    pub(super) trunk: Branch,
    pub(super) layout: Layout,
    /// Each of the matrix's rows among those of the layout's vectors.
    pub(super) slots: Vec<u32>,
}

/// A run of the factor's columns that share their rows.
pub(in crate::linalg) struct Supernode<'a> {
    pub columns: Range<usize>,
    /// The rows beyond its own columns.
    pub below: &'a [u32],
    /// Its place among the factor's values.
    pub values: Range<usize>,
}

impl<'a> Supernode<'a> {
    #[inline(always)]
    fn of(symbolic: &'a SymbolicSupernodalCholesky<u32>, index: usize) -> Self {
        let offsets = symbolic.col_ptr_for_val();
        Self {
            columns: symbolic.supernode_begin()[index] as usize..symbolic.supernode_end()[index] as usize,
            below: symbolic.supernode(index).pattern(),
            values: offsets[index] as usize..offsets[index + 1] as usize,
        }
    }
}

/// The supernodes of a pattern's factor in some order.
fn supernodes_of(pattern: &Lists, order: &[u32]) -> Result<SymbolicSupernodalCholesky<u32>, SolveError> {
    let size = order.len();
    let positions = ordering::inverse(order);
    let upper = Lists::from_fn(size, |column, list| {
        let rows = pattern.list(order[column] as usize).iter().map(|&row| positions[row as usize]);
        list.extend(rows.filter(|&row| row as usize <= column));
    });
    let starts: Vec<u32> = upper.starts.iter().map(|&start| start as u32).collect();
    let upper = SymbolicSparseColMatRef::new_checked(size, size, &starts, None, &upper.items);
    let mut parents = vec![0; size];
    let mut counts = vec![0; size];
    let scratch = simplicial::prefactorize_symbolic_cholesky_scratch::<u32>(size, upper.compute_nnz());
    let tree = with_scratch(scratch, |stack| {
        simplicial::prefactorize_symbolic_cholesky(&mut parents, &mut counts, upper, stack)
    });
    let relaxation = SymbolicSupernodalParams { relax: Some(&RELAXATION) };
    with_scratch(supernodal::factorize_supernodal_symbolic_cholesky_scratch::<u32>(size), |stack| {
        supernodal::factorize_supernodal_symbolic_cholesky(upper, tree, &counts, stack, relaxation)
    })
    .map_err(|_| SolveError::TooLarge)
}

impl Analysis {
    /// For a symmetric pattern with both triangles stored, and an order of elimination.
    pub fn new(pattern: &Lists, given: &[u32]) -> Result<Self, SolveError> {
        i32::try_from(pattern.items.len()).map_err(|_| SolveError::TooLarge)?;
        // Only adjacent columns can form a supernode.
        let order = ordering::postorder(pattern, given);
        let symbolic = supernodes_of(pattern, &order)?;
        let supernodes = (0..symbolic.n_supernodes()).map(|index| Supernode::of(&symbolic, index));
        let supernodes = Vec::from_iter(supernodes.map(|node| (node.columns, node.below)));
        let trunk = branches::of(&supernodes);
        let (layout, places) = Layout::new(&supernodes, &trunk);
        let positions = ordering::inverse(&order);
        Ok(Self {
            trunk,
            layout,
            slots: positions.iter().map(|&position| places[position as usize]).collect(),
            indices: Vec::new(),
            positions,
            order,
            symbolic,
        })
    }

    /// The values that a factor stores.
    pub fn entries(&self) -> usize {
        self.symbolic.len_val()
    }

    pub(in crate::linalg) fn supernode_count(&self) -> usize {
        self.symbolic.n_supernodes()
    }

    #[inline(always)]
    pub(in crate::linalg) fn supernode(&self, index: usize) -> Supernode<'_> {
        Supernode::of(&self.symbolic, index)
    }
}

/// Analyses a symmetric matrix with both triangles stored, unless `previous` is of the same pattern.
pub fn analyse(matrix: &Csr, previous: Option<&Arc<Analysis>>) -> Result<Arc<Analysis>, SolveError> {
    match previous {
        Some(previous) if previous.indices == matrix.indices() => Ok(previous.clone()),
        _ => {
            let pattern = Lists::of(matrix);
            let analysis = Analysis::new(&pattern, &nested_dissection(&pattern)?)?;
            Ok(Arc::new(Analysis { indices: pattern.items, ..analysis }))
        }
    }
}
