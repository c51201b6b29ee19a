//! The fit and its curvature correction, against dense algebra and on models that fail.

use super::phase::Phase;
use super::{Goal, State, curvature, round};
use crate::inference::linearised::{self, Purpose};
use crate::inference::options::ByMesh;
use crate::inference::{Estimate, Journal, Options, Result, Stop, Target, infer};
use crate::linalg::{self, Batch, Mat};
use crate::model::{Accuracy, Adapter, Data, ForwardModel, Hyper, ModelError};
use crate::testing::{
    FIXED, Fragile, LEAKY, SOLVERS, SQUARE, assert_close, column, dense_at_centre, dense_laplace,
    dense_prior, jacobian, problem, solve,
};

fn correction(target: &Target, centre: &[f64], hyper: &Hyper) -> Result<Mat> {
    let accuracy = Accuracy::uniform(1e-8);
    let prediction = target.linearise(centre, accuracy)?;
    let posterior = linearised::linearise(target, centre, prediction.clone(), hyper, Purpose::Draws)?;
    let centre = curvature::Centre { field: centre, prediction: &prediction, accuracy };
    curvature::correction(target, centre, hyper, &*posterior).map(Mat::of)
}

/// ½·∇log det H, by central differences of dense determinants.
fn dense_correction(problem: &crate::problem::Problem, field: &[f64], hyper: &Hyper) -> Mat {
    let half_log_det = |node: usize, step: f64| {
        let mut moved = field.to_vec();
        moved[node] += step;
        -dense_laplace(problem, &moved, hyper).log_determinant() / 2.0
    };
    Mat::from_fn(field.len(), 1, |node, _| (half_log_det(node, 1e-2) - half_log_det(node, -1e-2)) / 2e-2)
}

#[test]
fn the_fit_stops_where_the_gradient_balances_that_of_the_volume() {
    for solver in SOLVERS {
        let outcome = solve(problem(SQUARE, &["mesh.cells=[3, 2]", LEAKY, solver]));
        let problem = &outcome.problem;
        let estimate = &outcome.fit.estimate;
        let (centre, _) = dense_at_centre(&outcome);
        let covariance = dense_laplace(problem, &centre, &estimate.hyper);
        let size = centre.len();
        let jacobian = jacobian(problem, &centre);
        let weights = problem.target().row_precisions(estimate.hyper.noise());
        let misfit = |row: usize| problem.data.values[row] - outcome.fit.statistics.predictions[row];
        let precision = dense_prior(problem, &estimate.hyper);
        let push = dense_correction(problem, &centre, &estimate.hyper);
        let gradient = jacobian.transpose()
            * Mat::from_fn(weights.len(), 1, |row, _| weights[row] * misfit(row))
            - &precision * column(&centre);
        let step = &covariance * (gradient - &push);
        assert!(
            estimate.converged() && (0..size).all(|i| step[(i, 0)].abs() < 0.1 * covariance[(i, i)].sqrt()),
            "{solver}"
        );

        let informed = size as f64 - (&covariance * &precision).trace();
        let estimated: f64 = estimate.effective_parameters.iter().sum();
        assert!((estimated / informed - 1.0).abs() < 0.2, "γ = {estimated} against {informed}");
    }
}

#[test]
fn the_correction_is_the_gradient_of_the_volume_and_fewer_probes_are_right_on_average() {
    let outcome = solve(problem(SQUARE, &["mesh.cells=[3, 2]", LEAKY]));
    let (centre, _) = dense_at_centre(&outcome);
    let hyper = &outcome.fit.estimate.hyper;
    let expected = dense_correction(&outcome.problem, &centre, hyper);
    let found = |seed: u64, small: usize| {
        let options =
            Options { cheap_probes: ByMesh { small, ..Options::DEFAULT.cheap_probes }, ..Options::DEFAULT };
        correction(&Target { seed, options: &options, ..outcome.problem.target() }, &centre, hyper).unwrap()
    };
    assert_close(&found(0, 48), &expected, 0.02);
    assert_close(&((1..100).fold(found(0, 20), |sum, seed| sum + found(seed, 20)) / 100.0), &expected, 0.1);
}

#[test]
fn the_probes_leave_little_noise_in_the_centre_of_a_fit_to_heads() {
    let heads =
        ["mesh.cells=[8, 8]", "observations.synthetic={points.grid=[12, 12], quantities=['p'], snr=30}"];
    for solver in SOLVERS {
        let problem = problem(SQUARE, &[&heads[..], &["prior.sigma=1", solver]].concat());
        let [first, second] = [1, 2].map(|seed| {
            let target = Target { seed, ..problem.target() };
            let settings = &problem.config.inference;
            infer(&target, Vec::new(), settings, &mut Journal::new(&mut (), None)).unwrap().statistics
        });
        let difference = (column(&first.mean) - column(&second.mean)).norm() / column(&first.std).norm();
        assert!(difference < 0.1, "{solver}: the means are {difference} standard deviations apart");
    }
}

#[test]
fn the_bias_is_half_the_second_derivative() {
    let problem =
        problem(SQUARE, &["flow.boundary.xmin.pressure=0", "observations.synthetic.quantities=['p']"]);
    let accuracy = Accuracy::uniform(1e-10);
    let first_order = Fragile { model: &*problem.model, fails: &|_| false };
    // Raising log k by d everywhere multiplies each pressure by exp(−d). Central differences take the whole of so small a d.
    for (model, factor) in
        [(problem.target().model, (0.01 + 0.04) / 2.0), (&first_order, 0.1f64.cosh() + 0.2f64.cosh() - 2.0)]
    {
        let target = Target { model, ..problem.target() };
        let prediction = target.linearise(&[0.0; 81], accuracy).unwrap();
        let centre = curvature::Centre { field: &[0.0; 81], prediction: &prediction, accuracy };
        let bias = curvature::bias(&target, centre, &Mat::from_columns(81, [[0.1; 81], [-0.2; 81]]));
        assert_close(&column(&bias.unwrap()), &(column(&prediction.values) * factor), 1e-6);
    }
}

/// Reads the first node, and claims that it falls as the node rises.
struct WrongSign;

impl ForwardModel for WrongSign {
    fn predict(&mut self, fields: &Batch) -> std::result::Result<Batch, ModelError> {
        Ok(Batch::new(vec![fields.values[0]], fields.width()))
    }
    fn pull_back(&mut self, weights: &Batch) -> std::result::Result<Batch, ModelError> {
        Ok(Batch::from_rows(81, weights.width(), |node| weights.values[0] * -f64::from(node == 0)))
    }
    fn push_forward(&mut self, directions: &Batch) -> std::result::Result<Batch, ModelError> {
        Ok(self.predict(directions)?.map(|_, value| -value))
    }
}

#[test]
fn a_failed_line_search_is_no_convergence() {
    let problem = problem(SQUARE, &FIXED);
    let data = Data::uniform(vec![1.0], Some(400.0));
    let mut model = WrongSign;
    let target = Target { model: &Adapter::new(&mut model, 1), data: &data, ..problem.target() };
    let mut monitor = ();
    let mut journal = Journal::new(&mut monitor, None);
    let fit = infer(&target, Vec::new(), &problem.config.inference, &mut journal).unwrap();
    assert!(fit.estimate.stop == Stop::Stalled && journal.history.len() == 2);
}

#[test]
fn a_probe_that_the_model_cannot_solve_is_taken_closer_and_never_left_out() {
    let outcome = solve(problem(SQUARE, &["mesh.cells=[3, 2]", LEAKY]));
    let (centre, _) = dense_at_centre(&outcome);
    let hyper = &outcome.fit.estimate.hyper;
    let within = |reach: f64| {
        let fails = |field: &[f64]| linalg::peak(&linalg::difference(field, &centre)) > reach;
        let model = Fragile { model: &*outcome.problem.model, fails: &fails };
        correction(&Target { model: &model, ..outcome.problem.target() }, &centre, hyper)
    };
    assert_close(&within(0.1).unwrap(), &dense_correction(&outcome.problem, &centre, hyper), 0.02);
    assert_eq!(within(0.001).unwrap_err().to_string(), "too far");
}

#[test]
fn a_stale_correction_is_renewed_in_the_phases_that_new_outliers_lead_back_to() {
    let outcome = solve(problem(SQUARE, &["prior.range=learn", LEAKY]));
    let target = outcome.problem.target();
    let centre = &outcome.fit.estimate.mean;
    for phase in [Phase::Descent, Phase::Range] {
        for (distance, is_renewed) in [(1.0, true), (0.01, false)] {
            let mut state = State {
                phase,
                ..State::new(Estimate { stop: Stop::Limit, ..outcome.fit.estimate.clone() }, 9)
            };
            state.correction.follow(
                target.options,
                &[0.0; 81],
                &Vec::from_iter(centre.iter().map(|x| x + distance)),
            );
            let (next, _) = round::advance(&target, &state, Goal::Centre).unwrap();
            assert_eq!(
                next.correction.distance_from(centre) == Some(0.0),
                is_renewed,
                "{phase:?}, {distance}"
            );
        }
    }
}
