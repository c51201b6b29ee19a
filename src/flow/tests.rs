//! What velocities cannot see, with both kinds of element, and how a fit keeps it unseen.

use crate::linalg::Mat;
use crate::model::{Accuracy, Blind, Blindness, Prediction};
use crate::problem::Problem;
use crate::testing::{assert_close, normals, problem};

const IMAGE: &str = r#"
mesh = { kind = "box", cells = [28, 28] }
flow.boundary = { xmin.pressure = 1.0, xmax.pressure = 0.0 }
truth.log_k = "0.7*sin(5*x)*cos(4*y)"
observations.synthetic = { points.grid = [17, 13], refinement = 0 }
prior.mean = 0
"#;

const EXACT: Accuracy = Accuracy::uniform(1e-10);

fn at_truth<'a>(problem: &'a Problem, accuracy: Accuracy) -> (Prediction<'a>, Option<Blindness>) {
    let truth = problem.unknowns.with_guesses(problem.truth.as_ref().unwrap());
    let prediction = problem.model.linearise(&truth, accuracy).unwrap();
    let blindness = prediction.linearisation.structure().unwrap().blindness();
    (prediction, blindness)
}

#[test]
fn velocities_hardly_change_along_the_blind_directions() {
    for options in [
        &[][..],
        &["flow.elements=mixed"],
        &["flow.source=8"],
        &["flow.source=8", "flow.boundary.xmin.pressure=0"],
        &["flow.boundary.xmax.conductance=30", "flow.anisotropy=[1, 3]"],
        &["flow.boundary.xmin.pressure='1 + 0.2*y'"],
        &["flow.wells=[{position=[0.33, 0.41], radius=0.01, pressure=0.2}]"],
    ] {
        let problem = problem(IMAGE, options);
        let (prediction, blindness) = at_truth(&problem, EXACT);
        let directions = blindness.unwrap().directions;
        let count = problem.unknowns.nodes;
        let nodes = &problem.space.mesh.nodes;
        let across = Mat::from_fn(count, 1, |i, _| 2f64.sqrt() * (3.0 * nodes[i][1]).cos());
        let size = |x: &Mat| prediction.linearisation.push_forward(x).unwrap().norm() / x.norm();
        let share = size(&directions) / size(&across);
        assert!(share < 0.1, "{options:?}: {share}");
    }
}

#[test]
fn nothing_is_blind_where_the_pressure_itself_matters() {
    let all_sides =
        ["xmin", "xmax", "ymin", "ymax"].map(|side| format!("flow.boundary.{side}.pressure='1 - x'"));
    for options in
        [&all_sides.each_ref().map(String::as_str)[..], &["flow.leakage={conductance=1, pressure=0}"]]
    {
        assert!(at_truth(&problem(IMAGE, options), EXACT).1.is_none(), "{options:?}");
    }
}

#[test]
fn a_repeated_flow_is_as_blind_and_another_is_not() {
    let first = "flow.experiments.first={}";
    for (second, flows) in [("boundary.xmin.pressure=-2", 2), ("source=8", 1)] {
        let problem = problem(IMAGE, &[first, &format!("flow.experiments.second.{second}")]);
        assert_eq!(at_truth(&problem, EXACT).1.unwrap().rows.len(), flows * 2 * 17 * 13, "{second}");
    }
}

#[test]
fn the_meshs_error_and_the_solvers_say_nothing_of_the_blind_directions() {
    const PRECISION: f64 = 1e6;
    // The mixed elements iterate, and here loosely.
    let problem = problem(IMAGE, &["mesh.cells=[8, 8]", "flow.elements=mixed"]);
    let (plain, blindness) = at_truth(&problem, Accuracy { predictions: 1e-4, derivatives: 0.02 });
    let blindness = blindness.unwrap();
    let changes = plain.linearisation.push_forward(&blindness.directions).unwrap();
    let blind = Blind::new(blindness, &changes, &vec![PRECISION; changes.nrows()]).unwrap();
    let information = |changes: &Mat| PRECISION * changes.norm().powi(2);
    assert!(information(&changes) > 1e3);
    let jacobian = blind.prediction(plain, changes, &problem.data.values).unwrap().linearisation;
    assert!(information(&jacobian.push_forward(&blind.directions).unwrap()) < 0.1);
    // A stored result may be opened with a solver that errs in another way.
    let target = crate::inference::Target { blind: Some(&blind), ..problem.target() };
    let reopened = target.linearise(problem.truth.as_ref().unwrap(), EXACT).unwrap().linearisation;
    assert!(information(&reopened.push_forward(&blind.directions).unwrap()) < 0.1);
}

#[test]
fn the_blinded_jacobian_is_the_derivative_of_the_blinded_predictions() {
    const STEP: f64 = 1e-5;
    let problem =
        problem(IMAGE, &["mesh.cells=[4, 4]", "observations.synthetic.quantities=['velocity', 'p']"]);
    let (plain, blindness) = at_truth(&problem, EXACT);
    let blindness = blindness.unwrap();
    let changes = plain.linearisation.push_forward(&blindness.directions).unwrap();
    let rows = changes.nrows();
    let blind = Blind::new(blindness, &changes, &vec![1e4; rows]).unwrap();
    let target = crate::inference::Target { blind: Some(&blind), ..problem.target() };
    let truth = problem.truth.as_ref().unwrap();
    let jacobian = target.linearise(truth, EXACT).unwrap().linearisation;
    let directions = normals(0, truth.len(), 3);
    let predict = |step: f64| target.predict(&(&directions * step).shifted(1.0, truth), EXACT).unwrap();
    let differences = (predict(STEP) - predict(-STEP)) / (2.0 * STEP);
    assert_close(&jacobian.push_forward(&directions).unwrap(), &differences, 1e-6);

    let transposed = jacobian.pull_back(&Mat::identity(rows)).unwrap();
    assert_close(&(transposed.transpose() * &directions), &differences, 1e-6);
    assert_close(&jacobian.gradients(&Vec::from_iter(0..rows)).unwrap().unwrap(), &transposed, 1e-6);
    let weights = normals(1, rows, 1);
    let weigh = |_: usize, _: &[f64]| weights.values().to_vec();
    let gradient = target.evaluate(&Mat::of(&truth[..]), EXACT, Some(&weigh)).unwrap().gradients;
    assert_close(&gradient, &(&transposed * &weights), 1e-6);
}
