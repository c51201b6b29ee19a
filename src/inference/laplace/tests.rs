//! The posterior by both ways of solving with the Hessian, against dense algebra.

use std::sync::Arc;

use super::{Approximation, Mixture};
use crate::inference::linearised::Budget;
use crate::inference::{
    Covariance, Estimate, Form, HessianSolver, InferenceError, Journal, Options, Stop, Target, infer,
};
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::{self, Batch, Mat, SolveError};
use crate::model::{
    Adapter, Data, ForwardModel, Hyper, Level, ModelError, Precision, Prior, PriorFamily, Shape, Unknowns,
};
use crate::prior::Blocks;
use crate::result::Outcome;
use crate::testing::{
    DENSE, FIXED, LEAKY, SOLVERS, SQUARE, assert_close, assert_sampled_from, column, dense_at_centre,
    dense_laplace, dense_mesh_shift, inverse, jacobian, normals, problem, solve,
};

const VELOCITIES_ONLY: [&str; 2] =
    ["observations.synthetic.quantities=['velocity']", "flow.boundary.xmin.pressure=0"];

/// A fit as one Gaussian on a mesh without error, and its dense covariance.
fn single_gaussian(outcome: &Outcome) -> (Estimate, Approximation, Mat) {
    let mut estimate = outcome.fit.estimate.clone();
    estimate.adaptation.mesh_errors.clear();
    let (centre, _) = dense_at_centre(outcome);
    let exact = dense_laplace(&outcome.problem, &centre, &estimate.hyper);
    (estimate.clone(), Approximation { centre, components: vec![estimate.hyper] }, exact)
}

#[test]
fn both_solvers_give_the_dense_covariance_and_draw_from_it() {
    const DRAWS: usize = 1200;
    for (options, held) in [
        (&[][..], false),
        (&VELOCITIES_ONLY, true),
        (&["prior.kind=laplacian"], false),
        (&["prior.range=learn"], false),
        (&DENSE, false),
        (&[DENSE[0], DENSE[1], VELOCITIES_ONLY[1]], true),
    ] {
        for solver in SOLVERS {
            let outcome =
                solve(problem(SQUARE, &[options, &[solver, "inference.variance_samples=16"]].concat()));
            assert_eq!(outcome.problem.level.is_held(), held);
            let (estimate, single, exact) = single_gaussian(&outcome);
            let mixture = Mixture::new(&outcome.problem.fitted_target(), &estimate, &single).unwrap();
            assert_close(&mixture.apply(&Mat::identity(81)).unwrap(), &exact, 5e-3);
            let stream = Stream::new(0, Purpose::PosteriorSample);
            assert_sampled_from(&mixture.draw(stream, 0..DRAWS).unwrap(), &exact);
        }
    }
}

#[test]
fn many_experiments_get_a_formed_jacobian_and_the_direct_solvers_posterior() {
    let well = |test: u32| {
        let [x, y] = [0.7549, 0.5698].map(|step| 0.1 + 0.8 * (f64::from(test) * step).fract());
        format!("flow.experiments.t{test}.wells=[{{position=[{x}, {y}], rate=-1}}]")
    };
    let wells: Vec<String> = (0..50).map(well).collect();
    let solved = |solver: &str| {
        let options =
            wells.iter().map(String::as_str).chain(["observations.synthetic.quantities=['p']", solver]);
        solve(problem(SQUARE, &options.collect::<Vec<_>>()))
    };
    let [formed, direct] = ["inference.hessian=auto", SOLVERS[0]].map(solved);
    // That is the memory of a formed Jacobian, and of nothing else.
    assert_eq!(
        Budget::of(&formed.problem.target()).bytes,
        (8 * 81 * formed.problem.data.values.len()) as f64
    );
    let [found, expected] = [&formed, &direct].map(|outcome| &outcome.fit.statistics);
    let offsets: Vec<f64> =
        (0..81).map(|i| ((found.mean[i] - expected.mean[i]) / expected.std[i]).powi(2)).collect();
    let mismatch = linalg::relative_distance(&found.std, &expected.std);
    assert!(
        linalg::mean(&offsets).sqrt() < 0.3 && mismatch < 0.1,
        "{} {mismatch}",
        linalg::mean(&offsets).sqrt()
    );
}

#[test]
fn a_box_starts_on_coarser_ones_and_ends_as_the_refinement_of_one_does() {
    let heads = "observations.synthetic.quantities=['p']";
    let [plain, refined] =
        [["mesh.cells=[36, 36]", "mesh.refinement=0"], ["mesh.cells=[18, 18]", "mesh.refinement=1"]]
            .map(|mesh| solve(problem(SQUARE, &[&mesh[..], &FIXED, &[heads]].concat())));
    assert_eq!(plain.history[0].dimension, 37 * 37);
    let [found, expected] = [plain, refined].map(|outcome| outcome.summary.effective_parameters.unwrap());
    assert!((found / expected - 1.0).abs() < 0.01, "{found} against {expected}");
}

#[test]
fn a_mixture_has_the_covariance_within_its_components_between_them_and_of_the_meshs_error() {
    for (solver, tolerance) in SOLVERS.into_iter().zip([1e-3, 0.03]) {
        let outcome =
            solve(problem(SQUARE, &["prior.range=learn", LEAKY, solver, "inference.variance_samples=16"]));
        let problem = &outcome.problem;
        let best = &outcome.fit.estimate.hyper;
        let (centre, _) = dense_at_centre(&outcome);
        let components = vec![
            Hyper::new(best.shape(), best.prior() * 1.3, best.noise()),
            Hyper::new(Shape { range: best.shape().range + 1 }, best.prior() / 1.3, best.noise()),
        ];
        let jacobian = jacobian(problem, &centre);
        let data = column(&problem.data.values) - column(&outcome.fit.statistics.predictions)
            + &jacobian * (column(&centre) - column(problem.prior().mean()));
        let weights = problem.target().row_precisions(best.noise());
        let pull =
            jacobian.transpose() * Mat::from_fn(weights.len(), 1, |row, _| weights[row] * data[(row, 0)]);
        let [first, second] = [0, 1].map(|index| dense_laplace(problem, &centre, &components[index]));
        let half = (&first - &second) * pull / 2.0;
        let moved = dense_mesh_shift(&outcome, &centre);
        let mixture =
            Mixture::new(&problem.target(), &outcome.fit.estimate, &Approximation { centre, components })
                .unwrap();
        assert_close(
            &mixture.apply(&Mat::identity(81)).unwrap(),
            &((first + second) / 2.0 + &half * half.transpose() + &moved * moved.transpose()),
            tolerance,
        );
    }
}

#[test]
fn with_nothing_to_learn_there_is_one_component() {
    let outcome = solve(problem(SQUARE, &FIXED));
    assert!(outcome.summary.parameters.is_empty() && outcome.fit.estimate.stop == Stop::Converged);
    let (_, covariance) = dense_at_centre(&outcome);
    let errors =
        Vec::from_iter((0..81).map(|i| outcome.fit.statistics.std[i] / covariance[(i, i)].sqrt() - 1.0));
    assert!(linalg::mean(&errors).abs() < 0.02);
}

#[test]
fn random_probes_find_the_informed_parameters_of_many_measurements() {
    let many = "observations.synthetic.points.grid=[9, 9]";
    let [exact, probed] = SOLVERS.map(|solver| {
        solve(problem(SQUARE, &[many, "observations.synthetic.refinement=0", "flow.elements=mixed", solver]))
            .fit
            .estimate
    });
    assert!((probed.effective_in_field / exact.effective_in_field - 1.0).abs() < 0.2, "{probed:?}");
    for precision in [Precision::Prior, Precision::Noise(0), Precision::Noise(1)] {
        assert!(
            (probed.hyper.logarithm(precision) - exact.hyper.logarithm(precision)).abs() < 0.25,
            "{precision:?}"
        );
    }
}

#[test]
fn the_data_space_answers_where_conjugate_gradients_fail_if_it_fits_in_memory() {
    let outcome = solve(problem(
        SQUARE,
        &[&FIXED[..], &[SOLVERS[1], "observations.synthetic.quantities=['velocity']"]].concat(),
    ));
    let (estimate, single, exact) = single_gaussian(&outcome);
    let options = Options { most_iterations: 1, ..Options::DEFAULT };
    let mixture = |spare_bytes: f64| {
        let target = Target { options: &options, spare_bytes, ..outcome.problem.fitted_target() };
        Mixture::new(&target, &estimate, &single).unwrap()
    };
    let stream = Stream::new(0, Purpose::PosteriorSample);
    for failed in [mixture(0.0).apply(&Mat::identity(81)), mixture(0.0).draw(stream, 0..4)] {
        assert!(matches!(failed, Err(InferenceError::Solve(SolveError::NotConverged { .. }))));
    }
    let roomy = mixture(f64::INFINITY);
    // Its Jacobian is only as accurate as products need to be.
    assert_close(&roomy.apply(&Mat::identity(81)).unwrap(), &exact, 5e-3);

    let draws = roomy.draw(stream, 0..2000).unwrap();
    assert_sampled_from(&draws, &exact);
    assert_close(&roomy.draw(stream, 6..9).unwrap(), &draws.subcols(6..9).to_owned(), 1e-9);
}

/// A model that is a matrix.
struct LinearMap(Mat);

impl ForwardModel for LinearMap {
    fn predict(&mut self, fields: &Batch) -> Result<Batch, ModelError> {
        self.push_forward(fields)
    }

    fn pull_back(&mut self, weights: &Batch) -> Result<Batch, ModelError> {
        Ok((self.0.transpose() * Mat::from(weights)).batches().next().unwrap())
    }

    fn push_forward(&mut self, directions: &Batch) -> Result<Batch, ModelError> {
        Ok((&self.0 * Mat::from(directions)).batches().next().unwrap())
    }
}

/// Fields with nothing to learn of their priors.
struct Several {
    unknowns: Arc<Unknowns>,
    prior: Blocks,
    terms: Mat,
}

impl PriorFamily for Several {
    fn is_adaptive(&self) -> bool {
        false
    }

    fn revised(&self, _: &crate::model::Revision) -> Box<dyn PriorFamily> {
        unreachable!("it is not adaptive, and its model knows no blind directions")
    }

    fn flattest(&self, _: &[f64], _: &Mat) -> Result<Mat, crate::linalg::SolveError> {
        unreachable!("its model knows no blind directions")
    }

    fn unknowns(&self) -> &Unknowns {
        &self.unknowns
    }

    fn learns_range(&self) -> bool {
        false
    }

    fn member(&self, _: Shape) -> &dyn Prior {
        &self.prior
    }

    fn fixed_precision(&self, shape: Shape) -> Option<f64> {
        Some(self.reference_precision(shape))
    }

    fn reference_precision(&self, _: Shape) -> f64 {
        0.05
    }

    fn terms(&self) -> &Mat {
        &self.terms
    }

    fn term_pulls(&self, _: Shape) -> Result<&Mat, SolveError> {
        Ok(&self.terms)
    }
}

#[test]
fn both_solvers_infer_a_second_field_with_a_prior_of_its_own() {
    let [first, second] = ["prior.range=0.7", "prior.range=0.3"].map(|range| problem(SQUARE, &[range]));
    let unknowns = Arc::new(Unknowns::new(81, Vec::new()).with_field("storage"));
    assert_eq!(unknowns.index_of("storage"), Some(81));
    let fields = [&first, &second].map(|problem| problem.priors.at(Shape::default()).clone());
    let [own, other] =
        fields.each_ref().map(|prior| prior.apply_precision(&Mat::identity(81), 1e-13).unwrap());
    let precision =
        Mat::from_fn(
            162,
            162,
            |i, j| if i / 81 == j / 81 { [&own, &other][i / 81][(i % 81, j % 81)] } else { 0.0 },
        );
    let priors = Several {
        prior: Blocks::new(fields.to_vec(), unknowns.clone()),
        unknowns,
        terms: Mat::zeros(162, 1),
    };

    let matrix = normals(1, 30, 162) * 0.1;
    let data = Data::uniform(normals(2, 30, 1).into_values(), Some(4.0));
    let covariance = inverse(&(precision * 0.05 + matrix.transpose() * &matrix * 4.0));
    let mean = &covariance * (matrix.transpose() * column(&data.values)) * 4.0;
    let mut map = LinearMap(matrix);
    let model = Adapter::new(&mut map, 30);
    for hessian_solver in [HessianSolver::Direct, HessianSolver::Iterative] {
        let target = Target {
            model: &model,
            priors: &priors,
            data: &data,
            level: Level::Prior,
            is_robust: false,
            truth: None,
            hessian_solver,
            ..first.target()
        };
        let settings = &first.config.inference;
        let fit = infer(&target, Vec::new(), settings, &mut Journal::new(&mut (), None)).unwrap();
        let Form::Laplace(approximation) = &fit.form else { panic!("not a Laplace posterior") };
        assert_close(&column(&fit.estimate.mean), &mean, 0.01);
        let mixture = Mixture::new(&target, &fit.estimate, approximation).unwrap();
        assert_close(&mixture.apply(&Mat::identity(162)).unwrap(), &covariance, 5e-3);
        assert_sampled_from(
            &mixture.draw(Stream::new(0, Purpose::PosteriorSample), 0..1200).unwrap(),
            &covariance,
        );
    }
}
