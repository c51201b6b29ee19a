//! Both ways of solving with the Hessian, and the evidence's fixed point, against dense algebra.

use faer::Mat;

use super::iterative::{self, Iterative};
use super::{Hessian, covariance, linearise_at};
use crate::linalg::Batch;
use crate::linalg::random::{Purpose, Stream};
use crate::model::{Accuracy, Gaussian};
use crate::testing::{
    SQUARE, assert_close, assert_sampled_from, column, dense_laplace, inverse, jacobian, matrix_of, problem,
    second_moment, solve,
};

const VELOCITIES_ONLY: [&str; 2] =
    ["observations.synthetic.quantities=['velocity']", "flow.boundary.xmin.pressure=0"];

#[test]
fn both_solvers_give_the_dense_covariance_and_draw_from_it() {
    const DRAWS: usize = 1200;
    for (overrides, held) in [(&[][..], false), (&VELOCITIES_ONLY, true), (&["prior.kind=laplacian"], false)]
    {
        let outcome = solve(problem(SQUARE, overrides));
        let estimate = &outcome.fit.estimate;
        let exact = dense_laplace(&outcome.problem, estimate);
        let target = outcome.problem.target();
        assert_eq!(target.holds_level(), held);
        let prediction = linearise_at(&target, estimate).unwrap();
        let hessian = Hessian::new(&target, prediction.linearisation.clone(), &estimate.hyper);
        let iterative = Iterative::new(hessian, iterative::Use::Sampling).unwrap();
        for solver in [covariance(&target, estimate, &prediction).unwrap(), Box::new(iterative)] {
            assert_close(&matrix_of(exact.nrows(), |x| solver.apply(x).unwrap()), &exact, 5e-3);
            let stream = Stream::new(0, Purpose::PosteriorSample);
            let moment = second_moment(DRAWS, |first, width| solver.draw(stream, first, width).unwrap());
            assert_sampled_from(&moment, &exact, DRAWS);
        }
    }
}

#[test]
fn newton_stops_at_the_mode_with_few_data_and_with_many() {
    for points in ["[4, 4]", "[21, 21]"] {
        let outcome = solve(problem(SQUARE, &[&format!("observations.synthetic.points.grid={points}")]));
        let problem = &outcome.problem;
        let estimate = &outcome.fit.estimate;
        let covariance = dense_laplace(problem, estimate);
        let jacobian = jacobian(problem, &estimate.mean);
        let weights = problem.target().row_precisions(&estimate.hyper.noise);
        let misfit = |row: usize| problem.data.values[row] - outcome.fit.statistics.predictions[row];
        let precision =
            matrix_of(81, |x| problem.prior().apply_precision(x, 1e-12).unwrap()) * estimate.hyper.prior;
        let gradient = jacobian.transpose()
            * Mat::from_fn(weights.len(), 1, |row, _| weights[row] * misfit(row))
            - &precision * column(&estimate.mean);
        let step = &covariance * gradient;
        assert!(
            estimate.converged && (0..81).all(|i| step[(i, 0)].abs() < 0.1 * covariance[(i, i)].sqrt()),
            "{points}"
        );

        let informed = 81.0 - (&covariance * &precision).diagonal().column_vector().sum();
        let estimated: f64 = estimate.effective_parameters.iter().sum();
        assert!((estimated / informed - 1.0).abs() < 0.2, "γ = {estimated} against {informed}");
    }
}

#[test]
fn the_learned_precisions_maximise_the_evidence_of_a_linear_model() {
    let overrides =
        ["observations.synthetic.quantities=['log_k']", "observations.synthetic.points.grid=[12, 12]"];
    let outcome = solve(problem(SQUARE, &overrides));
    let problem = &outcome.problem;
    let found = &outcome.fit.estimate.hyper;
    let jacobian = jacobian(problem, &[0.0; 81]);
    let gram =
        &jacobian * matrix_of(81, |x| problem.prior().apply_covariance(x).unwrap()) * jacobian.transpose();
    let data = column(&problem.data.values);
    let evidence = |prior: f64, noise: f64| {
        let covariance =
            &gram * (found.noise[0] / prior) + Mat::<f64>::identity(144, 144) * (found.noise[0] / noise);
        -covariance.determinant().ln()
            - found.noise[0] * (data.transpose() * inverse(&covariance) * &data)[(0, 0)]
    };
    for (prior, noise) in [(1.1, 1.0), (0.9, 1.0), (1.0, 1.1), (1.0, 0.9)] {
        assert!(
            evidence(found.prior * prior, found.noise[0] * noise) < evidence(found.prior, found.noise[0])
        );
    }
}

/// Velocities alone, on a mesh fine enough for the blind directions to be blind.
fn blind(overrides: &[&str]) -> crate::result::Outcome {
    let options =
        ["mesh.dimension=2", "mesh.refinement=4", "observations.synthetic.points.shell.refinement=4"];
    let few_draws = ["inference.variance_samples=4", "output.samples=0"];
    solve(problem(
        include_str!("../../../configs/quickstart.toml"),
        &[&options[..], &few_draws, overrides].concat(),
    ))
}

#[test]
fn what_the_data_cannot_see_is_anchored_to_the_prior_mean() {
    let outcome = blind(&["prior.mean=3", "truth.log_k=sin(9*x)*cos(8*y)"]);
    let estimate = &outcome.fit.estimate;
    let target = outcome.problem.target();
    let deviation = target.centred(&Batch::from_columns(&[&estimate.mean]));
    let volumes = target.prior().volumes();
    assert!(estimate.converged && deviation.sum(|i, value| value * volumes[i])[0].abs() < 1e-9);

    let prediction = target.linearise(target.prior().mean(), Accuracy::uniform(1e-8)).unwrap();
    let direction = target
        .prior
        .smooth(Batch::from_columns(&prediction.linearisation.structure().unwrap().blind_directions(1)));
    let pull = target.prior().apply_precision(&direction, 1e-10).unwrap();
    let coefficient = pull.dot(&deviation)[0] / pull.dot(&direction)[0];
    assert!(coefficient.abs() < 1e-3, "{coefficient}");
}
