//! The sum-factorised kernels against plain quadrature, and point location against the cells' own maps.

use crate::linalg::Mat;
use proptest::prelude::*;

use super::diffusion::{Coefficients, Diffusion};
use super::locate::Locator;
use super::mass::Mass;
use super::tensor::gauss_point;
use super::{Grid, Space};
use crate::linalg::{self, sparse};
use crate::mesh::cofactors;
use crate::mesh::generate::Shell;
use crate::mesh::reference::{shape_derivatives, shape_values};
use crate::testing::{assert_close, inverse, matrix_of, noise, normals, seeded, warped};

/// ∫ mass·u·v + ∇u·diag(stiffness)·∇v, one pair of functions at a time.
fn by_quadrature(space: &Space, mass: f64, stiffness: [f64; 3]) -> Mat {
    let mesh = &space.mesh;
    let dim = space.dim();
    let count = space.mesh.nodes_per_cell();
    let mut matrix = Mat::zeros(space.node_count(), space.node_count());
    for (cell, q) in (0..mesh.cell_count()).flat_map(|cell| (0..count).map(move |q| (cell, q))) {
        let (at, weight) = gauss_point(dim, q);
        let (volume, rows) = cofactors(mesh.jacobian(cell, at));
        let values = shape_values(dim, at);
        let slopes: Vec<_> = (0..dim).map(|axis| shape_derivatives(dim, at, axis)).collect();
        let slope =
            |a: usize, i: usize| (0..dim).map(|axis| slopes[axis][a] * rows[axis][i] / volume).sum::<f64>();
        for (a, b) in (0..count).flat_map(|a| (0..count).map(move |b| (a, b))) {
            let product: f64 = (0..dim).map(|i| slope(a, i) * stiffness[i] * slope(b, i)).sum();
            matrix[(mesh.cell(cell)[a] as usize, mesh.cell(cell)[b] as usize)] +=
                weight * volume * (mass * values[a] * values[b] + product);
        }
    }
    matrix
}

fn assembled(space: &std::sync::Arc<Space>, operator: &Diffusion, grid: Grid) -> sparse::Csr {
    space.assembly(grid).matrix(operator.entries(grid, Mass::new(space.clone()).entries(grid)))
}

/// An operator with every term.
fn full_operator(space: &std::sync::Arc<Space>) -> Diffusion {
    Diffusion::new(
        space.clone(),
        Coefficients { kappa2: 1.5, anisotropy: [2.0, 0.5, 3.0], robin: 0.7, flat_sides: None },
    )
}

#[test]
fn the_operators_match_plain_quadrature_on_curved_cells() {
    for space in [warped(&[3, 4]), warped(&[2, 2, 3])] {
        let size = space.node_count();
        let mass = Mass::new(space.clone());
        let expected = by_quadrature(&space, 1.0, [0.0; 3]);
        assert_close(&matrix_of(size, |x| mass.apply(x)), &expected, 1e-13);
        assert_close(&matrix_of(size, |x| mass.solve(x.clone(), 1e-12).unwrap()), &inverse(&expected), 1e-10);
        let root = matrix_of(space.weights.len(), |x| mass.colour(x));
        assert_close(&(&root * root.transpose()), &expected, 1e-13);

        let anisotropy = [2.0, 0.5, 3.0];
        let operator = Diffusion::new(
            space.clone(),
            Coefficients { kappa2: 1.5, anisotropy, robin: 0.0, flat_sides: None },
        );
        let expected = by_quadrature(&space, 1.5, anisotropy);
        let assembled = assembled(&space, &operator, Grid::Nodes);
        assert_close(&matrix_of(size, |x| operator.apply(x)), &expected, 1e-13);
        assert_close(&matrix_of(size, |x| sparse::multiply(&assembled, x)), &expected, 1e-13);
    }
}

#[test]
fn the_robin_term_integrates_over_the_boundary() {
    let space = warped(&[2, 3, 2]);
    let operator = Diffusion::new(
        space.clone(),
        Coefficients { kappa2: 0.0, anisotropy: [1.0; 3], robin: 2.0, flat_sides: None },
    );
    let ones = linalg::Batch::from_columns(&[vec![1.0; space.node_count()]]);
    assert!((ones.dot(&operator.apply(&ones))[0] - 12.0).abs() < 1e-11);
}

#[test]
fn sums_over_many_chunks_of_cells_match_the_assembled_matrix() {
    let space = warped(&[13, 11, 9]);
    let operator = Diffusion::new(
        space.clone(),
        Coefficients { kappa2: 1.0, anisotropy: [1.0; 3], robin: 1.0, flat_sides: None },
    );
    let x = noise(3, space.node_count(), 4);
    let found = operator.apply(&x);
    let expected = sparse::multiply(&assembled(&space, &operator, Grid::Nodes), &x);
    assert!(found.columns().zip(expected.columns()).all(|(a, b)| linalg::relative_distance(&a, &b) < 1e-13));
}

#[test]
fn the_vertices_hold_the_multilinear_functions_and_their_share_of_an_operator() {
    for space in [warped(&[3, 4]), warped(&[2, 2, 3])] {
        let transfer = space.transfer();
        let interpolation = transfer.interpolated(&Mat::identity(space.vertex_count()), space.node_count());
        let shape = (space.node_count(), space.vertex_count());
        let by_rows = sparse::from_rows(shape, |node, row| row.extend(space.vertices_around(node)));
        assert_eq!(interpolation, sparse::product(&by_rows, &Mat::identity(space.vertex_count())));
        assert_eq!(
            transfer.restricted(Mat::identity(space.node_count()), space.vertex_count()),
            interpolation.transpose().to_owned()
        );
        let operator = full_operator(&space);
        let found = sparse::product(
            &assembled(&space, &operator, Grid::Vertices),
            &Mat::identity(space.vertex_count()),
        );
        assert_close(&found, &(interpolation.transpose() * &operator.product(&interpolation)), 1e-13);
    }
}

#[test]
fn refinement_keeps_curved_cells_and_their_fields() {
    let coarse = Shell::paper(3).mesh(1);
    let fine = coarse.refined();
    let volume = |mesh| Space::new(mesh).weights.iter().sum::<f64>();
    let height = |mesh: &crate::mesh::Mesh| mesh.nodes.iter().map(|node| node[2]).collect::<Vec<_>>();
    assert!(linalg::relative_distance(&fine.prolong(&coarse, &height(&coarse)), &height(&fine)) < 1e-14);
    assert!(linalg::relative_distance(&fine.restrict(&coarse, &height(&fine)), &height(&coarse)) < 1e-14);
    assert!((volume(fine) / volume(coarse) - 1.0).abs() < 1e-12);
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn single_precision_matches_double_on_any_number_of_cells_and_columns(
        cells in prop::collection::vec(1..11usize, 2..=3),
        width in 1..7usize,
    ) {
        let space = warped(&cells);
        let x = normals(5, space.node_count(), width);
        let operator = full_operator(&space);
        assert_close(&operator.rounded_product(&x), &operator.product(&x), 2e-6);
        let mass = Mass::new(space.clone());
        let loads = x.map_batches(x.nrows(), &|x| mass.apply(&x));
        assert_close(&mass.solve_rounded(loads, 1e-5).unwrap(), &x, 2e-4);
    }

    #[test]
    fn a_point_of_a_curved_cell_is_found_again(dim in 2..=3usize, cell in 0..48usize, at in [0.0..=1.0, 0.0..=1.0, 0.0..=1.0]) {
        let mesh = Shell::paper(dim).mesh(1);
        let point = mesh.position(cell, at);
        let location = Locator::new(&mesh).find(point).unwrap();
        prop_assert!(location.is_inside());
        prop_assert!(linalg::relative_distance(&mesh.position(location.cell, location.at), &point) < 1e-9);
    }
}
