//! The flow model's derivatives and batches. The tests of the program check its solutions against closed forms.

use proptest::prelude::*;

use crate::linalg::{Mat, relative_distance};
use crate::model::{Accuracy, Prediction};
use crate::problem::Problem;
use crate::testing::derivatives::Differences;
use crate::testing::{normals, problem, seeded};

/// Every kind of load and of sensor, on curved cells.
fn everything(dim: usize) -> Problem<'static> {
    let text = r#"
        mesh = { kind = "eccentric-shell", refinement = 1 }
        flow.elements = "mixed"
        flow.source = "1 + x"
        flow.boundary = { outer.pressure = "y/5", inner.flux = "x/3" }
        flow.experiments = { first = {}, second = { source = -2.0, boundary.outer.pressure = 1.0 } }
        truth.log_k = 0
        prior.mean = 0
        observations.synthetic = { points = 9, quantities = ["velocity", "pressure", "log_k"] }"#;
    let well = format!("flow.wells = [{{ position = {:?}, rate = -0.4 }}]", &[0.5, -0.3, 0.1][..dim]);
    problem(text, &[&format!("mesh.dimension={dim}"), &well])
}

const EXACT: Accuracy = Accuracy::uniform(1e-12);

fn predict(problem: &Problem, fields: &Mat, tolerance: f64) -> Mat {
    problem.model.predict(fields, Accuracy::uniform(tolerance)).unwrap()
}

fn fields(seed: u64, problem: &Problem, width: usize) -> Mat {
    normals(seed, problem.space.node_count(), width) * 0.4
}

fn distance(found: &Mat, expected: &Mat) -> f64 {
    found.columns().zip(expected.columns()).map(|(a, b)| relative_distance(a, b)).fold(0.0, f64::max)
}

proptest! {
    #![proptest_config(seeded(6))]

    #[test]
    fn the_derivatives_match_central_differences_and_each_other(seed in 0..1000u64, dim in 2..=3usize, width in 1..=6usize) {
        let problem = everything(dim);
        Differences { problem: &problem, accuracy: EXACT, step: 1e-4 }.assert_matched(seed, &fields(seed, &problem, width));
    }

    #[test]
    fn a_field_gives_the_same_alone_in_a_batch_and_in_single_precision(seed in 0..1000u64, dim in 2..=3usize, width in 2..=4usize) {
        let problem = everything(dim);
        let x = fields(seed, &problem, width);
        let together = predict(&problem, &x, 1e-11);
        prop_assert!(distance(&predict(&everything(dim), &x, 2e-5), &together) < 2e-4);
        let alone = predict(&problem, &Mat::of(x.column(width - 1)), 1e-11);
        prop_assert!(relative_distance(alone.column(0), together.column(width - 1)) < 1e-9);
    }
}

#[test]
fn zero_weights_and_directions_give_zero() {
    let problem = everything(3);
    let x = fields(0, &problem, 2);
    let only_second = |x: Mat| x.scaled_columns(&[0.0, 1.0]);
    let Prediction { values, linearisation } =
        problem.model.linearise(x.column(0), Accuracy::uniform(1e-4)).unwrap();
    let weights = Mat::from_columns(values.len(), [&values; 2]);
    for result in
        [linearisation.pull_back(&only_second(weights)), linearisation.push_forward(&only_second(x))]
    {
        let squares = result.as_ref().unwrap().dots(result.as_ref().unwrap());
        assert!(squares[0] == 0.0 && squares[1] > 0.0, "{squares:?}");
    }
}
