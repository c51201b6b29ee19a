//! The pressure elements' derivatives and solvers. The tests of the program check their solutions against closed forms.

use proptest::prelude::*;

use super::shifts::Shifts;
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::{Mat, dot, relative_distance};
use crate::model::{Accuracy, Model};
use crate::problem::Problem;
use crate::problem::flow::Physics;
use crate::testing::derivatives::Differences;
use crate::testing::{LEAKY, SQUARE, assert_close, jacobian, normals, problem, seeded};

const EXACT: Accuracy = Accuracy::uniform(1e-12);

/// Every kind of unknown, of drive and of sensor. The variants are steady, transient, closed and three-dimensional.
fn everything(variant: usize) -> Problem<'static> {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name).display().to_string();
    std::fs::write(
        path("zones.asc"),
        "ncols 3\nnrows 3\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 1 2\n1 2 2\n3 3 2",
    )
    .unwrap();
    let mut rows = "experiment,x,y,z,time,well,boundary,head,drawdown,ux,uy,log_k,flux\n".to_owned();
    for (experiment, time) in [("a", 0.02), ("a", 0.7), ("b", 0.3)] {
        for rest in [
            "0.4,2.2,0.3,T,,,1,,1,1,1,",
            "2.6,0.5,0.3,T,,,,1,,,,",
            "1.4,1.5,0.3,T,P,,,1,,,,1",
            "2.4,2.5,0.3,T,H,,1,,,,,1",
        ] {
            rows += &format!("{experiment},{}\n", rest.replace('T', &time.to_string()));
        }
        for boundary in if variant == 2 { &[][..] } else { &["xmin", "xmax", "ymin", "leakage"] } {
            rows += &format!("{experiment},,,,{time},,{boundary},,,,,,1\n");
        }
    }
    // A steady table's drawdowns count only if it has no heads.
    std::fs::write(path("data.csv"), if variant == 0 { rows.replace("head", "note") } else { rows }).unwrap();
    let mesh = match variant {
        3 => "mesh = { kind = 'box', cells = [3, 3, 2], max = [3, 3, 1] }\nflow.anisotropy = [{ learn = 2 }, 1, { learn = 0.3 }]".to_owned(),
        _ => format!("mesh.file = '{}'\nprior.zones.sigma = 1\nflow.anisotropy = [{{ learn = 2 }}, 0.7]", path("zones.asc")),
    };
    let sides = match variant {
        2 => "flow.mean_pressure = { learn = 2 }",
        _ => {
            "flow.source = { learn = 0.4 }\nflow.leakage = { conductance = { learn = 0.2 }, pressure = { learn = 1 } }\n\
              flow.boundary = { xmin.pressure.learn = 3, xmax = { pressure.learn = 1, conductance.learn = 2 }, ymin.flux.learn = -0.3 }"
        }
    };
    let (storage, rate) =
        if variant == 0 { ("", "-2") } else { ("flow.storage = { learn = 0.1 }", "[[0, -2], [0.5, 1]]") };
    let text = format!(
        "{mesh}\n{sides}\n{storage}\nprior.mean = 0\nflow.elements = 'pressure'\nobservations.file = '{}'\n\
         flow.wells = [{{ name = 'P', position = [1.4, 1.5], rate = {rate}, radius = 0.02 }}, {{ name = 'H', position = [2.4, 2.5], pressure = 0.5, radius = 0.2 }}]\n\
         flow.experiments = {{ a = {{}}, b.wells = [{{ position = {:?}, rate = 1 }}] }}",
        path("data.csv"),
        &[0.5, 0.6, 0.5][..2 + usize::from(variant == 3)]
    );
    problem(&text, &[])
}

fn unknowns(seed: u64, problem: &Problem, width: usize) -> Mat {
    normals(seed, problem.unknowns.count(), width) * 0.4
}

fn differences<'a>(problem: &'a Problem) -> Differences<'a> {
    Differences { problem, accuracy: EXACT, step: 3e-4 }
}

proptest! {
    #![proptest_config(seeded(3))]

    #[test]
    fn the_derivatives_match_central_differences_and_each_other(seed in 0..1000u64, width in 1..=19usize) {
        for problem in (0..4).map(everything) {
            differences(&problem).assert_matched(seed, &unknowns(seed, &problem, width));
        }
    }

    #[test]
    fn the_second_derivatives_match_central_differences_of_the_first(seed in 0..1000u64, width in 1..=6usize) {
        const STEP: f64 = 3e-4;
        for problem in (0..4).map(everything) {
            let x = unknowns(seed, &problem, 1);
            let directions = unknowns(seed + 1, &problem, width);
            let weights = normals(seed + 2, problem.data.values.len(), width);
            let at = |field: Mat| problem.model.linearise(field.values(), EXACT).unwrap().linearisation;
            let mut of_predictions = Mat::zeros(weights.nrows(), 1);
            let mut of_gradients = Mat::zeros(x.nrows(), 1);
            for (direction, weights) in directions.columns().map(Mat::of).zip(weights.columns().map(Mat::of)) {
                for step in [STEP, -STEP] {
                    let moved = at(&x + &direction * step);
                    of_predictions.add_scaled(0.5 / step, &moved.push_forward(&direction).unwrap());
                    of_gradients.add_scaled(0.5 / step, &moved.pull_back(&weights).unwrap());
                }
            }
            let centre = at(x);
            let curvature = centre.curvature().unwrap();
            assert_close(&Mat::of(curvature.of_predictions(&directions).unwrap()), &of_predictions, 1e-5);
            assert_close(&Mat::of(curvature.of_gradients(&directions, &weights).unwrap()), &of_gradients, 1e-5);
        }
    }

    #[test]
    fn the_shifts_give_every_modes_response(decades in 0.0..7.0f64, unit in -20.0..20.0f64) {
        let shortest = unit.exp();
        let shifts = Shifts::new(shortest, shortest * 10f64.powf(decades));
        for time in (0..=23).map(|step| shortest * 10f64.powf(decades * f64::from(step) / 23.0)) {
            let weights = shifts.weights(time);
            for rate in (-90..90).map(|step| 1.3f64.powi(step) / time) {
                let found = dot(&weights, &shifts.values.iter().map(|shift| (rate + shift).recip()).collect::<Vec<_>>());
                prop_assert!((found + (-rate * time).exp_m1() / rate).abs() < 3e-3 / (rate + time.recip()));
            }
        }
    }
}

#[test]
fn each_scalar_has_its_own_derivative_and_reciprocity_gives_the_same_rows() {
    for problem in (0..4).map(everything) {
        let x = unknowns(7, &problem, 1);
        let model = problem.model.linearise(x.column(0), EXACT).unwrap().linearisation;
        let by_adjoints = jacobian(&problem, x.column(0));
        let rows: Vec<usize> = (0..problem.data.values.len()).collect();
        assert_close(&model.gradients(&rows).unwrap().unwrap().transpose().to_owned(), &by_adjoints, 1e-9);
        for (index, scalar) in problem.unknowns.indexed() {
            let expected = differences(&problem).along(&x, &Mat::picks(x.nrows(), &[index])).into_values();
            assert!(
                dot(&expected, &expected) > 0.0
                    && relative_distance(by_adjoints.column(index), &expected) < 1e-6,
                "{}",
                scalar.key
            );
        }
    }
}

#[test]
fn many_rows_on_the_vertices_come_from_matrices_and_are_those_that_single_ones_get_from_passes() {
    for cells in ["mesh.cells=[5, 4]", "mesh.cells=[3, 3, 2]"] {
        let sensors =
            "observations.synthetic={points=20, quantities=['pressure', 'velocity', 'log_k'], snr=10}";
        let problem = problem(SQUARE, &[cells, sensors, LEAKY, "flow.elements=pressure"]);
        let solution =
            problem.model.linearise(unknowns(1, &problem, 1).values(), EXACT).unwrap().linearisation;
        let of = |rows: &[usize]| solution.vertex_gradients(rows).unwrap().unwrap();
        let rows = Vec::from_iter(0..problem.data.values.len());
        let together = of(&rows);
        let singly = Mat::from_columns(together.nrows(), rows.iter().map(|&row| of(&[row]).into_values()));
        assert_close(&together, &singly, 1e-12);
    }
}

#[test]
fn one_factor_serves_fields_that_differ_by_their_level() {
    let problem = problem(SQUARE, &["mesh.cells=[52, 52]", "flow.elements=pressure"]);
    let field = unknowns(1, &problem, 1);
    let fields = Mat::from_fn(field.nrows(), 4, |node, lane| field[(node, 0)] + [0.0, 1.5, -3.0, 8.0][lane]);
    let together = problem.model.predict(&fields, EXACT).unwrap();
    for (field, found) in fields.columns().zip(together.columns()) {
        assert!(relative_distance(found, &problem.model.linearise(field, EXACT).unwrap().values) < 1e-9);
    }
}

#[test]
fn a_mesh_that_is_solved_by_iteration_gives_each_field_what_its_own_factor_does() {
    let text = "mesh = { kind = 'box', cells = [12, 12, 12] }\nflow = { source = 2, boundary.xmin.pressure = 1 }\ntruth.log_k = 0\n\
        prior.mean = 0\nobservations.synthetic = { points = 5, quantities = ['pressure'] }";
    let problem = problem(text, &[]);
    assert!(problem.model.is_costly());
    let near = unknowns(1, &problem, 2);
    let far = near.clone().scaled_columns(&[1.0, 7.0]);
    for fields in [near, far] {
        problem.model.solver().focus(&vec![0.0; fields.nrows()]);
        let together = problem.model.predict(&fields, Accuracy::uniform(1e-9)).unwrap();
        let alone = problem.target().linearise(fields.column(1), EXACT).unwrap().values;
        assert!(relative_distance(together.column(1), &alone) < 1e-8);
    }
}

#[test]
fn two_levels_solve_for_bores_rivers_and_contrasts_in_few_iterations() {
    let text = "mesh = { kind = 'box', cells = [7, 6, 5] }\ntruth.log_k = 0\nprior.mean = 0\n\
        observations.synthetic = { points = 9, quantities = ['pressure', 'velocity'], refinement = 0 }\n\
        [flow]\nsource = 2\nanisotropy = [1, 1, 0.3]\nleakage = { conductance = 0.2, pressure = 1 }\n\
        boundary = { xmin.pressure = 1, xmax = { pressure = 0, conductance = 2 } }\n\
        wells = [{ position = [0.4, 0.5], rate = -1, radius = 0.01 }, { position = [0.8, 0.2], pressure = 0, radius = 0.01 }]";
    let problem = problem(text, &[]);
    let Physics::Flow(flow) = &problem.model else { panic!("not a flow") };
    for contrast in [0.0, 1.0, 3.0] {
        let wave = |x: &[f64; 3]| contrast * (7.0 * x[0] + 4.0 * x[2]).sin() * (5.0 * x[1]).cos();
        let field = Vec::from_iter(problem.space.mesh.nodes.iter().map(wave));
        let (found, _, iterations) = flow.solve_fully(&field, Accuracy::uniform(1e-9)).unwrap();
        let by_factor = flow.linearise(&field, EXACT).unwrap().values;
        assert!(relative_distance(&found, &by_factor) < 1e-8, "{contrast}");
        // A factor would count as one.
        assert!((10..=45).contains(&iterations), "{contrast}: {iterations}");
    }
}

#[test]
fn loose_and_rough_derivatives_are_near_the_exact_ones_and_the_rough_ones_are_each_others_transposes() {
    const TOLERANCE: f64 = 0.02;
    for cells in ["[30, 30]", "[9, 8, 9]"] {
        let text = format!(
            "mesh = {{ kind = 'box', cells = {cells} }}\nflow.boundary = {{ xmin.pressure = 1, xmax.pressure = 0 }}\ntruth.log_k = 0\n\
             prior.mean = 0\nobservations.synthetic = {{ points = 200, refinement = 0 }}"
        );
        let problem = problem(&text, &[]);
        let field = Vec::from_iter(
            problem.space.mesh.nodes.iter().map(|x| (5.0 * x[0] + 3.0 * x[2]).sin() * (4.0 * x[1]).cos()),
        );
        let at = |derivatives: f64| {
            problem.model.linearise(&field, Accuracy { derivatives, ..EXACT }).unwrap().linearisation
        };
        let [loose, exact] = [TOLERANCE, 1e-10].map(at);
        assert!(loose.structure().unwrap().is_columnwise() && !exact.structure().unwrap().is_columnwise());
        let directions = problem.prior().draw(Stream::new(1, Purpose::Check), 0..5).unwrap();
        let weights = normals(2, problem.data.values.len(), 5);
        let changes = exact.push_forward(&directions).unwrap();
        assert_close(&loose.push_forward(&directions).unwrap(), &changes, TOLERANCE);
        assert_close(
            &loose.pull_back(&weights).unwrap(),
            &exact.pull_back(&weights).unwrap(),
            3.0 * TOLERANCE,
        );
        let rough = loose.push_forward_roughly(&directions).unwrap();
        assert_close(&rough, &changes, 0.1);
        let asymmetry = relative_distance(
            &loose.pull_back_roughly(&weights).unwrap().dots(&directions),
            &weights.dots(&rough),
        );
        assert!(asymmetry < 1e-4, "{cells}: {asymmetry}");
    }
}
