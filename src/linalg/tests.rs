//! The sparse factors and solvers against dense algebra.

use proptest::prelude::*;

use super::cholesky::{Cholesky, analyse};
use super::lane_factor::LaneFactor;
use super::multigrid::Multigrid;
use super::sparse::{self, Csr, Lists};
use super::triangular::Lower;
use super::*;
use crate::testing::{assert_close, inverse, matrix_of, noise, normals, seeded};

/// The five-point Laplacian on a square grid, with zero boundary values.
fn poisson(side: usize) -> Csr {
    sparse::from_rows((side * side, side * side), |i, row| {
        let near = |j: &usize| (i % side).abs_diff(j % side) + (i / side).abs_diff(j / side) == 1;
        let around = i.saturating_sub(side)..(i + side + 1).min(side * side);
        row.extend(around.filter(near).map(|j| (j as u32, -1.0)).chain([(i as u32, 4.0)]));
    })
}

fn random_lower(seed: u64, size: usize, kept: impl Fn(usize, usize) -> bool + Sync) -> (Lower, Mat) {
    let pattern =
        Lists::from_fn(size, |j, list| list.extend((j + 1..size).filter(|&i| kept(i, j)).map(|i| i as u32)));
    let below = noise(seed, pattern.items.len(), 1).values.iter().map(|v| 0.3 * v[0] as f32).collect();
    let lower = Lower { pattern, below, diagonal: (0..size).map(|i| 1.0 + (i % 3) as f64).collect() };
    let dense = Mat::from_fn(size, size, |i, j| {
        let (rows, values) = lower.column(j);
        let below = rows.iter().position(|&row| row as usize == i).map_or(0.0, |at| values[at].into());
        if i == j { lower.diagonal[i] } else { below }
    });
    (lower, dense)
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn triangular_products_and_solves_match_dense_ones(seed: u64, size in 1..30usize, gap in 1..5usize) {
        let (lower, dense) = random_lower(seed, size, |i, j| (i * 7 + j) % gap == 0);
        let identity = Mat::identity(size);
        assert_close(&matrix_of(size, |x| lower.multiply(x.clone())), &dense, 1e-14);
        assert_close(&matrix_of(size, |x| lower.multiply_transposed(x)), &dense.transpose().to_owned(), 1e-14);
        assert_close(&(&dense * matrix_of(size, |x| lower.solve(x.clone()))), &identity, 1e-12);
        assert_close(&(dense.transpose() * matrix_of(size, |x| lower.solve_transposed(x.clone()))), &identity, 1e-12);
    }

    #[test]
    fn on_a_band_takahashi_and_incomplete_cholesky_are_exact(seed: u64, size in 2..25usize, width in 1..5usize) {
        let (lower, dense) = random_lower(seed, size, |i, j| i - j <= width);
        let precision = &dense * dense.transpose();
        let covariance = inverse(&precision);
        for (i, variance) in lower.takahashi_variances().into_iter().enumerate() {
            prop_assert!((f64::from(variance) / covariance[(i, i)] - 1.0).abs() < 1e-4);
        }
        let entries = (0..size).flat_map(|j| lower.pattern.list(j).iter().map(move |&i| (i as usize, j)));
        let below = entries.map(|entry| precision[entry] as f32).collect();
        let matrix = Lower { below, diagonal: (0..size).map(|i| precision[(i, i)]).collect(), ..lower };
        let factor = matrix.incomplete_cholesky().unwrap();
        assert_close(&matrix_of(size, |x| factor.multiply(x.clone())), &dense, 1e-5);
    }

    #[test]
    fn dense_products_and_factors_match_plain_sums(seed: u64, size in 1..90usize, inner in 1..70usize) {
        let entries = noise(seed, size * inner, 1).column(0);
        let a = Mat::from_fn(size, inner, |i, j| entries[j * size + i]);
        let gram = Mat::from_fn(size, size, |i, j| (0..inner).map(|k| a[(i, k)] * a[(j, k)]).sum());
        assert_close(&(&a * a.transpose()), &gram, 1e-14);
        let basis = dense::orthonormal_basis(a.subcols(0..inner.min(size)).to_owned());
        assert_close(&(basis.transpose() * &basis), &Mat::identity(basis.ncols()), 1e-13);
        let upper = basis.transpose() * a.subcols(0..basis.ncols());
        prop_assert!(upper.diagonal().all(|entry| entry > 0.0));
        assert_close(&upper.clone().map(|i, j, entry| if i > j { 0.0 } else { entry }), &upper, 1e-13);

        let matrix = gram + Mat::identity(size);
        let factor = dense::Cholesky::new(matrix.clone()).unwrap();
        let inverse = matrix.general_inverse();
        assert_close(&(&inverse * &matrix), &Mat::identity(size), 1e-11);
        assert_close(&factor.inverse(), &inverse, 1e-11);
        prop_assert!(relative_distance(&factor.inverse_diagonal(), &(0..size).map(|i| inverse[(i, i)]).collect::<Vec<_>>()) < 1e-11);
        prop_assert!((factor.log_determinant() - matrix.log_determinant()).abs() < 1e-9);
        prop_assert!(dense::Cholesky::new(matrix * -1.0).is_err());
    }

    #[test]
    fn tall_products_match_plain_sums(seed: u64, rows in 256..20_000usize, left in 1..9usize, right in 1..7usize) {
        let a = normals(seed, rows, left);
        let b = normals(seed ^ 1, rows, right);
        let inner = Mat::from_fn(left, right, |i, j| dot(a.column(i), b.column(j)));
        assert_close(&(a.transpose() * &b), &inner, 1e-11);
        assert_close(&(&a * &inner), &Mat::from_fn(rows, right, |i, j| (0..left).map(|k| a[(i, k)] * inner[(k, j)]).sum()), 1e-13);

        let mut compact = Compact::with_room(rows, left);
        compact.append(&a);
        let rounded = compact.subcols(0..left);
        assert_close(&rounded, &a, 1e-7);
        assert_close(&compact.overlaps(&b), &(rounded.transpose() * &b), 1e-13);
        assert_close(&compact.added_to(b.clone(), &inner), &(&rounded * &inner + b), 1e-13);
    }

    #[test]
    fn the_sparse_factor_solves_on_any_graph(size in 1..120u32, edges in prop::collection::vec((0..120u32, 0..120u32), 0..400)) {
        let matrix = sparse::from_rows((size as usize, size as usize), |i, row| {
            let ends = edges.iter().flat_map(|&(a, b)| [(a, b), (b, a)]).filter(|&(a, b)| a == i as u32 && b < size);
            row.extend(ends.flat_map(|(a, b)| [(a, 1.0), (b, -1.0)]).chain([(i as u32, 0.1)]));
        });
        let x = noise(1, size as usize, 3);
        let analysis = analyse(&matrix, None).unwrap();
        let rhs = sparse::multiply(&matrix, &x);
        let found = Cholesky::new(&matrix, &analysis).unwrap().solve_batch(&rhs);
        prop_assert!(relative_distance(&found.column(2), &x.column(2)) < 1e-11);
        let dense = inverse(&sparse::product(&matrix, &Mat::identity(size as usize)));
        let diagonal = selected::inverse_diagonal(&matrix, &analysis).unwrap();
        prop_assert!(relative_distance(&diagonal, &Vec::from_iter(dense.diagonal())) < 1e-11);
        // Each lane has its own multiple of the matrix.
        let factors = Lanes([1.0, 2.0, 5.0, 3.0]);
        let entries: Vec<Lanes> = matrix.data().iter().map(|&entry| factors * entry).collect();
        let found = LaneFactor::new(&Lists::of(&matrix), &entries, &analysis).unwrap().solve(&rhs).map(|_, value| value * factors);
        assert_close(&Mat::from(&found), &Mat::from(&x), 1e-11);
    }

    #[test]
    fn orderings_visit_every_vertex_of_any_graph_once(edges in prop::collection::vec((0..40u32, 0..40u32), 0..60)) {
        let graph = Lists::from_fn(40, |vertex, list| {
            list.extend(edges.iter().flat_map(|&(a, b)| [(a, b), (b, a)]).filter(|e| e.0 == vertex as u32).map(|e| e.1));
        });
        for mut order in [ordering::cuthill_mckee(&graph), ordering::blobs(&graph, 7)] {
            order.sort_unstable();
            prop_assert_eq!(order, (0..40).collect::<Vec<_>>());
        }
    }
}

#[test]
fn incomplete_cholesky_recovers_from_a_breakdown() {
    // Kershaw's matrix is positive definite, and IC(0) meets a negative pivot in it.
    let pattern = Lists { starts: vec![0, 2, 3, 4, 4], items: vec![1, 3, 2, 3] };
    let matrix = Lower { pattern, below: vec![-2.0, 2.0, -2.0, -2.0], diagonal: vec![3.0; 4] };
    let norms = matrix.incomplete_cholesky().unwrap().squared_row_norms();
    assert!(norms.iter().all(|&norm| norm > 3.1 && (norm - norms[0]).abs() < 1e-5), "{norms:?}");
}

#[test]
fn the_sparse_factor_inverts_in_both_precisions() {
    let matrix = poisson(7);
    let analysis = analyse(&matrix, None).unwrap();
    let exact = inverse(&matrix_of(49, |x| sparse::multiply(&matrix, x)));
    assert_close(&Cholesky::new(&matrix, &analysis).unwrap().solve(Mat::identity(49)), &exact, 1e-13);
    assert_close(&Cholesky::single(&matrix, &analysis).unwrap().solve(Mat::identity(49)), &exact, 1e-5);
    assert!(Cholesky::new(&matrix.map(|entry| if *entry > 0.0 { 1.0 } else { *entry }), &analysis).is_err());
}

#[test]
fn a_large_sparse_factor_solves_and_colours_any_number_of_columns() {
    let square = poisson(150);
    let x = normals(3, square.rows(), WIDE + 3);
    let solved = |factor: Cholesky, matrix: &Csr| factor.solve(sparse::product(matrix, &x));
    let analysis = analyse(&square, None).unwrap();
    assert_close(&solved(Cholesky::new(&square, &analysis).unwrap(), &square), &x, 1e-12);
    assert_close(&solved(Cholesky::single(&square, &analysis).unwrap(), &square), &x, 1e-3);
    let squared = &square * &square;
    assert_close(
        &solved(Cholesky::new(&squared, &analyse(&squared, None).unwrap()).unwrap(), &squared),
        &x,
        1e-7,
    );
    let some = Vec::from_iter((0..square.rows()).step_by(997));
    let units = Mat::picks(square.rows(), &some);
    let expected = Cholesky::new(&square, &analysis).unwrap().solve(units.clone()).dots(&units);
    let diagonal = Mat::of(selected::inverse_diagonal(&square, &analysis).unwrap());
    assert!(relative_distance(diagonal.select_rows(&some).values(), &expected) < 1e-12);
    // L⁻ᵀ·z has the energy of z.
    let draws = Cholesky::new(&square, &analysis).unwrap().colour(x.clone());
    assert!(relative_distance(&draws.dots(&sparse::product(&square, &draws)), &x.dots(&x)) < 1e-12);
}

#[test]
fn a_factor_of_several_branches_solves_and_colours() {
    let square = poisson(500);
    let analysis = analyse(&square, None).unwrap();
    assert!(analysis.entries() > 2 * branches::LEAST_ENTRIES);
    let factor = Cholesky::new(&square, &analysis).unwrap();
    let x = normals(3, square.rows(), 9);
    assert_close(&factor.solve(sparse::product(&square, &x)), &x, 1e-11);
    let draws = factor.colour(x.clone());
    assert!(relative_distance(&draws.dots(&sparse::product(&square, &draws)), &x.dots(&x)) < 1e-11);
    assert_close(
        &Cholesky::single(&square, &analysis).unwrap().solve(sparse::product(&square, &x)),
        &x,
        1e-2,
    );
    let some = Vec::from_iter((0..square.rows()).step_by(15_601));
    let units = Mat::picks(square.rows(), &some);
    let diagonal = Mat::of(selected::inverse_diagonal(&square, &analysis).unwrap());
    assert!(
        relative_distance(diagonal.select_rows(&some).values(), &factor.solve(units.clone()).dots(&units))
            < 1e-11
    );
    // Only the longest waves have a negative energy, so only the last and largest fronts meet a negative pivot.
    let lowered = square.map(|&entry| if entry > 0.0 { entry * (1.0 - 1e-4) } else { entry });
    assert!(matches!(Cholesky::new(&lowered, &analysis), Err(SolveError::NotPositiveDefinite)));
}

#[test]
fn loops_and_products_that_are_cut_into_tasks_match_plain_ones() {
    let [a, b] = [1, 2].map(|seed| normals(seed, 5_003, 37));
    assert_eq!(
        a.clone().map(|i, j, value| value - b[(i, j)]),
        Mat::from_fn(5_003, 37, |i, j| a[(i, j)] - b[(i, j)])
    );
    let plain = Mat::from_fn(37, 37, |i, j| dot(a.column(i), b.column(j)));
    assert_close(&(a.transpose() * &b), &plain, 1e-13);
    assert!(relative_distance(&a.dots(&b), &Vec::from_iter(plain.diagonal())) < 1e-13);
    assert_close(
        &(&a * &plain),
        &Mat::from_fn(5_003, 37, |i, j| (0..37).map(|k| a[(i, k)] * plain[(k, j)]).sum()),
        1e-13,
    );
    assert_eq!(a.map_batches(a.nrows(), &|batch| batch), a);
    let long = Mat::new(a.values().len(), 1, a.into_values());
    assert!((long.dots(&long)[0] / dot(long.values(), long.values()) - 1.0).abs() < 1e-13);
}

#[test]
fn multigrid_needs_few_iterations_at_any_size() {
    for side in [40, 160] {
        let matrix = poisson(side);
        let solution = noise(1, side * side, 3);
        let multigrid = Multigrid::new(matrix.clone(), 0, None).unwrap();
        let limits = cg::Limits { iterations: 16, ..cg::Limits::of_residual(1e-9) };
        let apply = |x: &Batch| Ok::<_, SolveError>(sparse::multiply(&matrix, x));
        let found = cg::iterate(apply(&solution).unwrap(), limits, apply, |x| multigrid.cycle(x)).unwrap();
        assert!(
            !multigrid.is_exact() && relative_distance(&found.solution.column(2), &solution.column(2)) < 1e-7
        );
    }
}

#[test]
fn a_zero_right_hand_side_gives_zero_beside_another() {
    let matrix = poisson(3);
    let rhs = Batch::from_columns(&[[0.0; 9], [1.0; 9]]);
    let solution = cg::solve::<_, SolveError>(
        rhs,
        cg::Limits::of_residual(1e-12),
        |x| Ok(sparse::multiply(&matrix, x)),
        Batch::clone,
    )
    .unwrap()
    .solution;
    assert_eq!(solution.column(0), [0.0; 9]);
    assert!(relative_distance(&sparse::multiply(&matrix, &solution).column(1), &[1.0; 9]) < 1e-11);
}

#[test]
fn a_sample_does_not_depend_on_its_batch() {
    let stream = random::Stream::new(5, random::Purpose::Gradient);
    let together = stream.normal(10_000, 0, 4);
    let alone = stream.normal(10_000, 2, 1);
    assert_eq!(together.column(2), alone.column(0));
    assert_eq!(stream.normals(10_000, 0..4), Mat::from(&together));
    assert!(dot(&together.column(1), &together.column(2)).abs() < 400.0);
    assert!((standard_deviation(&alone.column(0)) - 1.0).abs() < 0.03);
}
