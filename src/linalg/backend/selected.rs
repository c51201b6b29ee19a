//! The diagonal of a sparse matrix's inverse, by Takahashi's recursion on the supernodes of its factor.
//!
//! The inverse Z on a supernode's own rows and columns follows from Z on the rows below it. The factor's pattern is closed under
//! fill, so those entries lie within it, and take the factor's place from the last supernode to the first.

use faer::linalg::matmul::matmul;
use faer::linalg::triangular_solve::solve_upper_triangular_in_place;
use faer::{Accum, MatMut, MatRef};

use super::ONE_THREAD;
use super::analysis::{Analysis, Supernode};
use super::frontal::{self, Form, unit_scale};
use crate::linalg::SolveError;
use crate::linalg::branches::Tree;
use crate::linalg::sparse::Csr;
use crate::linalg::substitution::Columns;

/// The entries of each supernode, column by column.
fn panels(matrix: &Csr, analysis: &Analysis, scale: &[f64]) -> Result<Vec<Vec<f64>>, SolveError> {
    let copy = |Columns { values, stride, width, height }: Columns<f64>, panels: &mut Vec<Vec<f64>>| {
        let mut panel = Vec::with_capacity(width * height);
        values.chunks(stride).take(width).for_each(|column| panel.extend_from_slice(&column[..height]));
        panels.push(panel);
    };
    let stored = frontal::factor(matrix, analysis, scale, Form { count: |_, _| 1, append: copy })?;
    let mut panels = vec![Vec::new(); analysis.supernode_count()];
    let mut pending = vec![(&analysis.trunk, stored)];
    while let Some((branch, Tree { own, forks })) = pending.pop() {
        branch.own.iter().zip(own).for_each(|(&index, panel)| panels[index] = panel);
        pending.extend(branch.forks.iter().zip(forks));
    }
    Ok(panels)
}

/// Writes Z on some rows and the same columns, which later supernodes hold.
fn gather(analysis: &Analysis, owners: &[u32], inverse: &[Vec<f64>], rows: &[u32], block: &mut [f64]) {
    let size = rows.len();
    let mut places = Vec::with_capacity(size);
    let mut first = 0;
    while first < size {
        let owner = owners[rows[first] as usize] as usize;
        let Supernode { columns, below, .. } = analysis.supernode(owner);
        let own = rows[first..].partition_point(|&row| (row as usize) < columns.end);
        places.clear();
        places.extend(rows[first..][..own].iter().map(|&row| row as usize - columns.start));
        let mut place = 0;
        for &row in &rows[first + own..] {
            while below[place] < row {
                place += 1;
            }
            places.push(columns.len() + place);
        }
        let height = columns.len() + below.len();
        for (j, &column) in (first..).zip(&places[..own]) {
            let known = &inverse[owner][column * height..][..height];
            for (i, &place) in (j..).zip(&places[j - first..]) {
                block[j * size + i] = known[place];
                block[i * size + j] = known[place];
            }
        }
        first += own;
    }
}

/// For a symmetric positive definite matrix whose pattern lies within the one that was analysed.
pub fn inverse_diagonal(matrix: &Csr, analysis: &Analysis) -> Result<Vec<f64>, SolveError> {
    let scale = unit_scale(matrix)?;
    let mut values = panels(matrix, analysis, &scale)?;
    let supernodes = 0..analysis.supernode_count();
    let owners = Vec::from_iter(
        supernodes.clone().flat_map(|index| analysis.supernode(index).columns.map(move |_| index as u32)),
    );
    let mut diagonal = vec![0.0; scale.len()];
    let mut block = Vec::new();
    let mut solved = Vec::new();
    for index in supernodes.rev() {
        let Supernode { columns, below, .. } = analysis.supernode(index);
        let width = columns.len();
        let height = width + below.len();
        block.resize(below.len() * below.len(), 0.0);
        gather(analysis, &owners, &values, below, &mut block);

        // With the factor's panel [L; B], this is L⁻ᵀ·[I, Bᵀ].
        let panel = MatRef::from_column_major_slice(&values[index], height, width);
        solved.clear();
        for i in 0..height {
            solved.extend((0..width).map(|j| if i < width { f64::from(i == j) } else { panel[(i, j)] }));
        }
        let mut solved = MatMut::from_column_major_slice_mut(&mut solved, width, height);
        solve_upper_triangular_in_place(panel.subrows(0, width).transpose(), solved.as_mut(), ONE_THREAD);
        let (root, slopes) = solved.as_ref().split_at_col(width);

        let (mut square, mut rest) =
            MatMut::from_column_major_slice_mut(&mut values[index], height, width).split_at_row_mut(width);
        let known = MatRef::from_column_major_slice(&block, below.len(), below.len());
        matmul(rest.as_mut(), Accum::Replace, known, slopes.transpose(), -1.0, ONE_THREAD);
        matmul(square.as_mut(), Accum::Replace, root, root.transpose(), 1.0, ONE_THREAD);
        matmul(square.as_mut(), Accum::Add, slopes, rest.as_ref(), -1.0, ONE_THREAD);
        for (place, column) in columns.enumerate() {
            let row = analysis.order[column] as usize;
            diagonal[row] = square[(place, place)] * scale[row].powi(2);
        }
    }
    Ok(diagonal)
}
