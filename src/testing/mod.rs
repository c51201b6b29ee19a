//! Problems and dense computations that the tests share.

mod algebra;
pub mod derivatives;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use proptest::test_runner::{Config as Cases, RngSeed};

use crate::config::Config;
use crate::fem::Space;
use crate::inference::laplace::Approximation;
use crate::inference::{Estimate, Form, Journal};
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::{Batch, Mat, dense};
use crate::mesh::generate::cuboid;
use crate::model::{Accuracy, Evaluation, Failure, Hyper, Level, Linearisation, Model, Prediction, Weigh};
use crate::problem::Problem;
use crate::result::Outcome;

/// Flow across a square, seen by pressures and velocities: 81 unknowns, and the level identified.
pub const SQUARE: &str = r#"
mesh = { kind = "box", cells = [4, 4] }
flow.source = 2.0
flow.boundary = { xmin.pressure = 1.0, xmax.pressure = 0.0 }
truth.log_k = "0.7*sin(5*x)*cos(4*y)"
observations.synthetic = { points.grid = [4, 4], quantities = ["pressure", "velocity"], snr = 10 }
prior = { mean = 0.0, range = 0.7 }
"#;

/// An option that leaves [`SQUARE`] no blind directions, so that its fit has the curvature correction.
pub const LEAKY: &str = "flow.leakage={conductance=0.1, pressure=0}";

/// Options that give [`SQUARE`] enough velocities for local scales.
pub const DENSE: [&str; 2] =
    ["observations.synthetic.points.grid=[15, 14]", "observations.synthetic.quantities=['velocity']"];

/// Options that leave [`SQUARE`] no hyperparameter to learn, so that its Laplace posterior is one Gaussian.
pub const FIXED: [&str; 2] = ["prior.sigma=0.4", "noise.precision=400"];

pub const SOLVERS: [&str; 2] = ["inference.hessian=direct", "inference.hessian=iterative"];

/// The same cases on every run, with no file of failures.
pub fn seeded(cases: u32) -> Cases {
    Cases { cases, rng_seed: RngSeed::Fixed(2026), failure_persistence: None, ..Cases::default() }
}

pub fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Standard normal vectors.
pub fn noise(seed: u64, rows: usize, width: usize) -> Batch {
    Stream::new(seed, Purpose::Check).normal(rows, 0, width)
}

/// The same as the columns of a matrix.
pub fn normals(seed: u64, rows: usize, columns: usize) -> Mat {
    Stream::new(seed, Purpose::Check).normals(rows, 0..columns)
}

/// The unit square or cube with its inside bent, so that no cell is affine.
pub fn warped(cells: &[usize]) -> Arc<Space> {
    let dim = cells.len();
    let mut mesh = cuboid(&vec![0.0; dim], &vec![1.0; dim], cells);
    for node in &mut mesh.nodes {
        let bump: f64 = node[..dim].iter().map(|t| 4.0 * t * (1.0 - t)).product();
        (0..dim).for_each(|axis| node[axis] += [0.07, -0.05, 0.04][axis] * bump);
    }
    Arc::new(Space::new(mesh))
}

/// The matrix of a linear kernel on vectors of `columns` values.
pub fn matrix_of(columns: usize, mut kernel: impl FnMut(&Batch) -> Batch) -> Mat {
    let images: Vec<Batch> = Mat::identity(columns).batches().map(|units| kernel(&units)).collect();
    Mat::from_batches(images[0].rows(), &images)
}

pub fn column(values: &[f64]) -> Mat {
    Mat::of(values)
}

pub fn inverse(matrix: &Mat) -> Mat {
    dense::inverse(matrix).unwrap()
}

#[track_caller]
pub fn assert_close(found: &Mat, expected: &Mat, tolerance: f64) {
    let distance = (found - expected).norm() / expected.norm();
    assert!(distance <= tolerance, "the relative distance is {distance:e}, above {tolerance:e}");
}

/// Asserts that every entry of the draws' second moment lies within five standard errors of a covariance's.
#[track_caller]
pub fn assert_sampled_from(samples: &Mat, covariance: &Mat) {
    let draws = samples.ncols();
    let moment = samples * samples.transpose() / draws as f64;
    for (i, j) in (0..moment.nrows()).flat_map(|i| (0..=i).map(move |j| (i, j))) {
        let variance = covariance[(i, i)] * covariance[(j, j)] + covariance[(i, j)].powi(2);
        let score = (moment[(i, j)] - covariance[(i, j)]) / (variance / draws as f64).sqrt();
        assert!(score.abs() < 5.0, "entry ({i}, {j}) is {score:.1} standard errors off");
    }
}

/// The problem of a config's text, with `--set` options.
pub fn problem(text: &str, overrides: &[&str]) -> Problem<'static> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    let overrides: Vec<String> = overrides.iter().map(|&text| text.to_owned()).collect();
    Problem::new(Config::load(file.path(), &overrides).unwrap(), &mut drop).unwrap()
}

/// Its standard deviations leave out the detail within the cells, so that they are those of its covariance.
pub fn solve(problem: Problem) -> Outcome {
    let mut outcome = crate::analysis::complete(problem, Journal::new(&mut (), None)).unwrap();
    let unresolved = outcome.problem.unresolved_variances(&outcome.fit.estimate);
    for (std, variance) in outcome.fit.statistics.std.iter_mut().zip(unresolved) {
        *std = (*std * *std - variance).max(0.0).sqrt();
    }
    outcome
}

/// A model that cannot solve for the fields that `fails` picks, and has no second derivatives.
pub struct Fragile<'a> {
    pub model: &'a dyn Model,
    pub fails: &'a dyn Fn(&[f64]) -> bool,
}

struct FirstOrder<'a>(std::rc::Rc<dyn Linearisation + 'a>);

impl Linearisation for FirstOrder<'_> {
    fn pull_back(&self, weights: &Mat) -> Result<Mat, Failure> {
        self.0.pull_back(weights)
    }

    fn push_forward(&self, directions: &Mat) -> Result<Mat, Failure> {
        self.0.push_forward(directions)
    }
}

impl Model for Fragile<'_> {
    fn linearise(&self, field: &[f64], accuracy: Accuracy) -> Result<Prediction<'_>, Failure> {
        let Prediction { values, linearisation } = self.model.linearise(field, accuracy)?;
        Ok(Prediction { values, linearisation: std::rc::Rc::new(FirstOrder(linearisation)) })
    }

    fn evaluate(
        &self,
        fields: &Mat,
        accuracy: Accuracy,
        weigh: Option<Weigh>,
    ) -> Result<Evaluation, Failure> {
        match fields.columns().any(self.fails) {
            true => Err(Failure::explained("too far".into(), true)),
            false => self.model.evaluate(fields, accuracy, weigh),
        }
    }
}

/// The Jacobian at a field, row by row.
pub fn jacobian(problem: &Problem, field: &[f64]) -> Mat {
    let prediction = problem.fitted_target().linearise(field, Accuracy::uniform(1e-9)).unwrap();
    let rows = problem.data.values.len();
    prediction.linearisation.pull_back(&Mat::identity(rows)).unwrap().transpose().to_owned()
}

/// The prior's precision matrix, with the learned terms of its mean integrated out.
pub fn dense_prior(problem: &Problem, hyper: &Hyper) -> Mat {
    let size = problem.space.node_count();
    let priors = problem.fitted_target().priors;
    let prior = priors.member(hyper.shape());
    let precision = prior.apply_precision(&Mat::identity(size), 1e-13).unwrap() * hyper.prior();
    let all = priors.terms();
    let first = usize::from(problem.level.rule != Level::Learned);
    let count = all.ncols() - first;
    if count == 0 {
        return precision;
    }
    let terms = all.subcols(first..all.ncols()).to_owned();
    let pulls = &precision * &terms;
    let middle = terms.transpose() * &pulls + Mat::from_fn(count, count, |i, j| f64::from(i == j));
    precision - &pulls * inverse(&middle) * pulls.transpose()
}

/// The inverse of the Gauss-Newton Hessian, conditional on the level if the problem holds it.
pub fn dense_laplace(problem: &Problem, field: &[f64], hyper: &Hyper) -> Mat {
    let jacobian = jacobian(problem, field);
    let weights = problem.target().row_precisions(hyper.noise());
    let scaled =
        Mat::from_fn(jacobian.nrows(), jacobian.ncols(), |i, j| jacobian[(i, j)] * weights[i].sqrt());
    let mut hessian = dense::product(scaled.transpose(), scaled.view()) + dense_prior(problem, hyper);
    if problem.level.is_held() {
        // As if the volume average had been measured, far more precisely than anything else.
        let volumes = problem.prior().volumes();
        let average = column(volumes) / volumes.iter().sum::<f64>();
        hessian = hessian + dense::product(average.view(), average.transpose()) * 1e10;
    }
    inverse(&hessian)
}

/// How far a fit's mean would move if the mesh had no error.
pub fn dense_mesh_shift(Outcome { problem, fit, .. }: &Outcome, centre: &[f64]) -> Mat {
    let Estimate { hyper, adaptation, .. } = &fit.estimate;
    let mut errors = adaptation.mesh_errors.clone();
    errors.resize(problem.data.values.len(), 0.0);
    let errors = adaptation.blind.iter().fold(Mat::of(errors), |errors, blind| blind.unexplained(errors));
    let weighted = errors.scaled_rows(&problem.target().row_precisions(hyper.noise()));
    dense_laplace(problem, centre, hyper) * (jacobian(problem, centre).transpose() * weighted)
}

/// The centre of a `laplace` result, and the dense covariance there at its most probable hyperparameters, with the mesh's error.
pub fn dense_at_centre(outcome: &Outcome) -> (Vec<f64>, Mat) {
    let Form::Laplace(Approximation { centre, .. }) = &outcome.fit.form else {
        panic!("not a Laplace posterior")
    };
    let shift = dense_mesh_shift(outcome, centre);
    (
        centre.clone(),
        dense_laplace(&outcome.problem, centre, &outcome.fit.estimate.hyper) + &shift * shift.transpose(),
    )
}
