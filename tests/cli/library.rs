//! The library gives what the program gives: of a config, and of a model of the user's own.

use bfr::{Batch, Error, ForwardModel, Mesh, ModelError, Options};

use crate::mock::{INPUTS, Mock, OUTPUTS, STRIDE};
use crate::sandbox::{FAULTS, Sandbox, blind_problems, distance};

#[test]
fn a_config_gives_the_bits_and_the_verdict_of_the_program() {
    let sandbox = Sandbox::new();
    for (fault, is_trusted) in [("head-decimal-slip", true), ("well-sign", false)] {
        let config = format!("{FAULTS}/{fault}/c.toml");
        let summary = sandbox.json(&format!("infer {config} --set seed=3 -o out --force"));
        let posterior = bfr::infer(&config, &["seed=3"]).unwrap();
        assert!(
            [posterior.mean, posterior.std, posterior.samples.concat()] == sandbox.posterior("out"),
            "{fault}"
        );
        assert_eq!(
            (posterior.verdict.trusted, posterior.verdict.problems),
            (is_trusted, blind_problems(&summary))
        );
        assert_eq!(posterior.outliers.len(), summary["outliers"].as_array().unwrap().len());
        let own: serde_json::Value = serde_json::from_str(&posterior.summary).unwrap();
        assert_eq!([&own["parameters"], &own["checks"]], [&summary["parameters"], &summary["checks"]]);
    }
    let refusal = bfr::infer(sandbox.path("square.toml"), &["prior.range=-1"]);
    assert!(matches!(&refusal, Err(Error::Input(text)) if text.contains("prior.range")), "{refusal:?}");
}

/// The model of the mock server, which fails once it has made some predictions.
struct Cubic {
    fields: Vec<Vec<f64>>,
    predictions_left: usize,
}

impl Cubic {
    fn new(predictions_left: usize) -> Self {
        Self { fields: Vec::new(), predictions_left }
    }

    fn slope(&self, vector: usize, node: usize) -> f64 {
        1.0 + 0.3 * self.fields[vector.min(self.fields.len() - 1)][node].powi(2)
    }
}

fn each(
    batch: &Batch,
    rows: usize,
    entry: impl Fn(usize, &[f64], usize) -> f64,
) -> Result<Batch, ModelError> {
    let image =
        |(index, vector): (usize, Vec<f64>)| (0..rows).map(|row| entry(index, &vector, row)).collect();
    Ok(Batch::from_columns(&batch.columns().enumerate().map(image).collect::<Vec<Vec<f64>>>()))
}

impl ForwardModel for Cubic {
    fn predict(&mut self, fields: &Batch) -> Result<Batch, ModelError> {
        self.predictions_left = self.predictions_left.checked_sub(1).ok_or("the licence has run out")?;
        self.fields = fields.columns().collect();
        each(fields, OUTPUTS, |_, x, row| x[STRIDE * row] + x[STRIDE * row].powi(3) / 10.0)
    }

    fn pull_back(&mut self, weights: &Batch) -> Result<Batch, ModelError> {
        each(weights, INPUTS, |index, w, node| {
            if node % STRIDE == 0 { self.slope(index, node) * w[node / STRIDE] } else { 0.0 }
        })
    }

    fn push_forward(&mut self, directions: &Batch) -> Result<Batch, ModelError> {
        each(directions, OUTPUTS, |index, v, row| self.slope(index, STRIDE * row) * v[STRIDE * row])
    }
}

/// Smooth data, of which the one of this index is wrong.
const WRONG: usize = 6;

fn mesh_and_data() -> (Mesh, Vec<f64>) {
    let mesh = Mesh::cuboid(&[0.0, 0.0], &[1.0, 1.0], &[3, 3]).unwrap();
    let mut data: Vec<f64> =
        mesh.nodes().iter().step_by(STRIDE).map(|[x, y, _]| 0.5 * x - 0.3 * y * y).collect();
    data[WRONG] += 8.0;
    (mesh, data)
}

#[test]
fn an_own_model_gets_its_range_and_its_outliers_as_a_served_one_does() {
    let (mesh, data) = mesh_and_data();
    let posterior = bfr::reconstruct(&mesh, &mut Cubic::new(usize::MAX), &data, &Options::default()).unwrap();
    assert_eq!(posterior.outliers, [WRONG]);
    assert!(posterior.summary.contains("prior.range") && posterior.verdict.trusted, "{}", posterior.summary);

    let sandbox = Sandbox::new();
    let server = Mock::sound();
    sandbox.write(
        "values.csv",
        format!("value\n{}", data.iter().map(|value| format!("{value:e}\n")).collect::<String>()),
    );
    sandbox.write(
        "model.toml",
        format!("mesh = {{ kind = 'box', cells = [3, 3] }}\nobservations.file = 'values.csv'\nprior.mean = 0\nmodel.urls = ['{}']", server.url),
    );
    sandbox.json("infer model.toml -o out");
    let [mean, std, _] = sandbox.posterior("out");
    // A server counts as costly, and so gets fewer probes of its curvature. That moves the result, if only slightly.
    let offset =
        (0..INPUTS).map(|node| (posterior.mean[node] - mean[node]).abs() / std[node]).fold(0.0, f64::max);
    let spread = distance(&posterior.std, &std);
    assert!(offset < 0.05 && spread < 0.01, "{offset}, {spread}");
}

#[test]
fn a_model_that_fails_in_the_verdict_still_gives_its_fit() {
    let (mesh, data) = mesh_and_data();
    let mut model = Cubic::new(usize::MAX);
    let whole = bfr::reconstruct(&mesh, &mut model, &data, &Options::default()).unwrap();
    let all_but_the_last = usize::MAX - model.predictions_left - 1;
    let spoilt =
        bfr::reconstruct(&mesh, &mut Cubic::new(all_but_the_last), &data, &Options::default()).unwrap();
    assert_eq!(spoilt.mean, whole.mean);
    assert!(
        !spoilt.verdict.trusted && spoilt.verdict.problems[0].contains("licence"),
        "{:?}",
        spoilt.verdict
    );
}
