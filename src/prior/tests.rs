//! The priors against dense covariances and against the Matérn field that they stand for.

use std::sync::Arc;

use super::*;
use crate::fem::Space;
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::{Mat, SolveError, cg, sparse};
use crate::mesh::generate::cuboid;
use crate::model::{Gaussian, Generated, Hyper, PriorFamily, Revision, Shape};
use crate::testing::{
    SQUARE, assert_close, assert_sampled_from, inverse, matrix_of, normals, problem, warped,
};

fn prior(space: &Arc<Space>, kind: Kind, ranges: &[f64], robin: bool) -> Priors {
    let correlation = Correlation::Range(ranges.to_vec());
    let recipe = Recipe {
        kind,
        is_adaptive: false,
        correlation,
        robin,
        fits_slabs: true,
        trend: false,
        sigma: None,
        precision: None,
    };
    Priors::new(space.clone(), recipe, vec![0.0; space.node_count()])
}

#[test]
fn the_preconditioner_needs_few_iterations_on_all_nodes_and_on_two_levels() {
    for cells in [&[12, 12][..], &[115, 115], &[5, 5, 5], &[12, 12, 12]] {
        let space = warped(cells);
        let plain = prior(&space, Kind::Spde, &[0.7], true);
        let size = space.node_count();
        let rows = sparse::from_rows((size / 8, size), |row, entries| entries.push((8 * row as u32, 30.0)));
        let data = sparse::weighted_gram(&rows, &vec![1.0; rows.rows()]);
        for revision in [Revision::default(), rising(&space)] {
            let priors = plain.revised(&revision);
            let prior = priors.member(Shape::default());
            let apply =
                |x: &Mat| Ok::<_, SolveError>(sparse::product(&data, x) + prior.apply_precision(x, 1e-6)?);
            let limits = cg::Limits { iterations: 30, ..cg::Limits::of_residual(0.01) };
            let outcome =
                cg::iterate(normals(1, size, 4), limits, apply, prior.preconditioner(&rows).unwrap().solve)
                    .unwrap();
            assert!(outcome.is_converged, "{cells:?}: {:?}", outcome.residuals);
        }
    }
}

#[test]
fn draws_have_the_dense_covariance() {
    const DRAWS: usize = 6000;
    for (space, ranges) in [(warped(&[3, 2]), &[0.5, 0.9][..]), (warped(&[2, 1, 1]), &[0.8])] {
        for (kind, robin) in
            [(Kind::Spde, false), (Kind::Spde, true), (Kind::Laplacian, false), (Kind::Laplacian, true)]
        {
            let priors = prior(&space, kind, ranges, robin);
            let prior = priors.varying(Shape::default());
            let size = space.node_count();
            let operator = matrix_of(size, |x| prior.parts.operator.apply(x));
            let mass = matrix_of(size, |x| prior.parts.mass.apply(x));
            let precision =
                if kind == Kind::Spde { &operator * inverse(&mass) * &operator } else { operator };
            let covariance = inverse(&precision);
            let stream = Stream::new(1, Purpose::PriorSample);
            assert_close(&prior.apply_precision(&Mat::identity(size), 1e-12).unwrap(), &precision, 1e-10);
            assert_close(&prior.apply_covariance(Mat::identity(size)).unwrap(), &covariance, 1e-8);
            assert_sampled_from(&prior.draw(stream, 0..DRAWS).unwrap(), &covariance);
            assert_sampled_from(&prior.draw_forcing(stream, 0..DRAWS).unwrap(), &precision);
        }
    }
}

/// The covariance of two nodes, for a standard deviation of one.
fn covariance(priors: &Priors, from: [f64; 3], to: [f64; 3]) -> f64 {
    let prior = priors.varying(Shape::default());
    let nodes = &prior.parts.space.mesh.nodes;
    let node = |point: [f64; 3]| {
        nodes.iter().position(|node| (0..3).all(|i| (node[i] - point[i]).abs() < 1e-9)).unwrap()
    };
    prior.apply_covariance(Mat::picks(nodes.len(), &[node(from)])).unwrap()[(node(to), 0)]
        / priors.unit_variance(Shape::default())
}

#[test]
fn range_and_sigma_mean_what_they_say_along_each_axis() {
    let space = Arc::new(Space::new(cuboid(&[-6.0, -3.0], &[6.0, 3.0], &[48, 48])));
    let prior = prior(&space, Kind::Spde, &[2.0, 1.0], true);
    let centre = [0.0; 3];
    assert!((covariance(&prior, centre, centre) - 1.0).abs() < 0.02);
    // √8·K₁(√8), the Matérn correlation of smoothness one at its range.
    for point in [[2.0, 0.0, 0.0], [0.0, 1.0, 0.0]] {
        assert!((covariance(&prior, centre, point) - 0.1397).abs() < 0.002);
    }
}

#[test]
fn in_three_dimensions_the_correlation_is_exponential() {
    let space = Arc::new(Space::new(cuboid(&[-1.5; 3], &[1.5; 3], &[9, 9, 9])));
    let found = covariance(&prior(&space, Kind::Spde, &[1.0], true), [-0.5, 0.0, 0.0], [0.5, 0.0, 0.0]);
    assert!((found - (-2.0f64).exp()).abs() < 0.003, "{found}");
}

#[test]
fn range_and_sigma_keep_their_meaning_on_a_thin_slab_at_any_tilt() {
    for (dim, thickness, tilt) in
        [(3, 2.0, 0.0), (3, 10.0, 0.5), (3, 40.0, 0.0), (3, 80.0, 0.0), (2, 2.0, 0.5), (2, 40.0, 0.0)]
    {
        let layers = if thickness > 20.0 { 4 } else { 1 };
        let last = 3 - dim;
        let mut mesh = cuboid(
            &[-200.0, -200.0, -thickness / 2.0][last..],
            &[200.0, 200.0, thickness / 2.0][last..],
            &[16, 16, layers][last..],
        );
        let (sin, cos) = f64::sin_cos(tilt);
        let turn = |mut point: [f64; 3]| {
            (point[0], point[dim - 1]) =
                (cos * point[0] - sin * point[dim - 1], sin * point[0] + cos * point[dim - 1]);
            point
        };
        mesh.nodes.iter_mut().for_each(|node| *node = turn(*node));
        let prior = prior(&Arc::new(Space::new(mesh)), Kind::Spde, &[100.0], true);
        let variance = covariance(&prior, [0.0; 3], [0.0; 3]);
        let correlation = covariance(&prior, [0.0; 3], turn([100.0, 0.0, 0.0])) / variance;
        assert!(
            (variance.sqrt() - 1.0).abs() < 0.07 && (correlation - 0.14).abs() < 0.03,
            "{dim}D, {thickness}: {variance}, {correlation}"
        );
    }
}

#[test]
fn the_robin_term_keeps_the_variance_from_swelling_at_a_wall() {
    let space = Arc::new(Space::new(cuboid(&[0.0, -3.0], &[3.0, 3.0], &[24, 48])));
    let wall = [0.0; 3];
    let variance = |robin| covariance(&prior(&space, Kind::Spde, &[1.0], robin), wall, wall);
    assert!((variance(false) - 2.0).abs() < 0.05, "{}", variance(false));
    assert!((variance(true) - 1.0).abs() < 0.15, "{}", variance(true));
}

/// The variance of the load rises a hundredfold across the mesh.
fn rising(space: &Space) -> Revision {
    Revision {
        scales: space.mesh.nodes.iter().map(|node| 0.1 * 100f64.powf(node[0])).collect(),
        ..Revision::default()
    }
}

#[test]
fn local_scales_stretch_the_load() {
    const DRAWS: usize = 6000;
    let space = warped(&[3, 2]);
    let size = space.node_count();
    let priors = prior(&space, Kind::Spde, &[0.5], true);
    let parts = &priors.varying(Shape::default()).parts;
    let revision = rising(&space);
    let roots = Mat::from_fn(size, size, |i, j| f64::from(i == j) * revision.scales[i].sqrt());
    let operator = matrix_of(size, |x| parts.operator.apply(x));
    let precision =
        &operator * inverse(&(&roots * matrix_of(size, |x| parts.mass.apply(x)) * &roots)) * &operator;
    let revised = priors.revised(&revision);
    let prior = revised.member(Shape::default());
    let stream = Stream::new(1, Purpose::PriorSample);
    assert_close(&prior.apply_precision(&Mat::identity(size), 1e-12).unwrap(), &precision, 1e-10);
    assert_close(&prior.apply_covariance(Mat::identity(size)).unwrap(), &inverse(&precision), 1e-8);
    assert_close(
        &Mat::of(prior.variances().unwrap()),
        &Mat::of(Vec::from_iter(inverse(&precision).diagonal())),
        1e-5,
    );
    assert_sampled_from(&prior.draw(stream, 0..DRAWS).unwrap(), &inverse(&precision));
    assert_sampled_from(&prior.draw_forcing(stream, 0..DRAWS).unwrap(), &precision);
}

/// Asserts that a field is the flattest of those that differ from it by smooth waves.
fn assert_flattest(cells: &[usize], field: impl Fn(&[f64]) -> f64, tolerance: f64) {
    let space = warped(cells);
    let nodes = &space.mesh.nodes;
    let waves = Mat::from_fn(nodes.len(), 3, |i, j| (3.0 * (j + 1) as f64 * nodes[i][0]).cos());
    let added = Mat::of([0.5, -0.3, 0.2]);
    let moved =
        Mat::of(Vec::from_iter(nodes.iter().map(|node| field(&node[..cells.len()])))) + &waves * &added;
    let found = prior(&space, Kind::Spde, &[0.5], true).flattest(moved.values(), &waves).unwrap();
    assert_close(&found, &(added * -1.0), tolerance);
}

#[test]
fn a_block_is_the_flattest_of_the_fields_that_differ_from_it_by_smooth_waves() {
    for cells in [&[12, 12][..], &[6, 6, 6]] {
        assert_flattest(cells, |node| f64::from(node.iter().all(|x| (0.4..0.7).contains(x))), 0.02);
    }
}

#[test]
fn so_are_smooth_layers_and_a_rock_of_two_facies() {
    let waves = |node: &[f64]| (7.0 * node[0] + 1.0).sin() + (8.0 * node[1] - 3.0 * node[0]).cos();
    for cells in [&[24, 24][..], &[12, 12, 6]] {
        assert_flattest(cells, |node| (4.0 * node[0] + 5.0 * node[1]).sin(), 0.02);
        assert_flattest(cells, |node| (4.0 * waves(node)).tanh(), 0.1);
    }
}

#[test]
fn the_waves_that_a_mesh_cannot_hold_are_the_tail_of_the_spectrum() {
    use std::f64::consts::PI;

    for (cells, dim) in [("mesh.cells=[4, 4]", 2), ("mesh.cells=[4, 4, 4]", 3)] {
        let synthetic = "observations.synthetic.points=4";
        let problem = problem(SQUARE, &[cells, synthetic, "prior.sigma=2"]);
        let shape = Shape::default();
        let precision = problem.priors.fixed_precision(shape).unwrap();
        let found = problem.priors.unresolved_variances(&Hyper::new(shape, precision, &[]));
        // The mesh has eight nodes along each axis for each period, and so holds that many waves within a ball.
        let ball = if dim == 2 { PI } else { 4.0 * PI / 3.0 };
        let shortest = 2.0 * PI * 8.0 / ball.powf(f64::from(dim).recip());
        let kappa2 = 8.0 * (2.0 - f64::from(dim) / 2.0) / 0.7f64.powi(2);
        let beyond = |least: f64| -> f64 {
            let wavenumbers = (0..20_000).map(|step| least * (1e-3 * (f64::from(step) + 0.5)).exp());
            wavenumbers.map(|k| k.powi(dim) / (kappa2 + k * k).powi(2)).sum()
        };
        let expected = 4.0 * beyond(shortest) / beyond(1e-2);
        assert!((found[0] / expected - 1.0).abs() < 0.01, "{} against {expected}", found[0]);
    }
}
