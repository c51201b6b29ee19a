//! A program that uses every item of the public interface of bfr 0.1.0.

use bfr::{Batch, Error, ForwardModel, Mesh, ModelError, Options, Posterior};

/// Reads exp(x) at every third node, and keeps the fields of its last prediction.
struct Exponential(Vec<Vec<f64>>);

impl Exponential {
    fn map(&self, batch: &Batch, f: impl Fn(&[f64], &[f64]) -> Vec<f64>) -> Batch {
        let image = |index: usize| f(&batch.column(index), &self.0[index % self.0.len()]);
        Batch::from_columns(&(0..batch.width()).map(image).collect::<Vec<_>>())
    }
}

impl ForwardModel for Exponential {
    fn predict(&mut self, fields: &Batch) -> Result<Batch, ModelError> {
        assert!(fields.width() <= Batch::MAX_WIDTH && fields.rows() > 0 && fields.clone() == *fields);
        self.0 = fields.columns().collect();
        Ok(self.map(fields, |_, x| x.iter().step_by(3).map(|x| x.exp()).collect()))
    }

    fn pull_back(&mut self, weights: &Batch) -> Result<Batch, ModelError> {
        Ok(self.map(weights, |w, x| {
            (0..x.len()).map(|i| f64::from(i % 3 == 0) * w[i / 3] * x[i].exp()).collect()
        }))
    }

    fn push_forward(&mut self, directions: &Batch) -> Result<Batch, ModelError> {
        Ok(self.map(directions, |v, x| v.iter().zip(x).step_by(3).map(|(v, x)| v * x.exp()).collect()))
    }
}

fn shareable<T: Send + Sync + 'static>(value: T) -> T {
    value
}

pub fn run() -> Result<(), Box<dyn std::error::Error>> {
    let mesh = shareable(Mesh::cuboid(&[0.0, 0.0], &[1.0, 1.0], &[4, 4])?);
    let truth: Vec<f64> = mesh.clone().nodes().iter().map(|[x, y, _]| 0.5 + x * y).collect();
    let data: Vec<f64> = truth.iter().step_by(3).map(|x| x.exp()).collect();
    let mut options = shareable(Options::default());
    options.mean = 0.5;
    options.range = Some(1.0);
    options.sigma = Some(0.5);
    options.noise_sigma = Some(0.01);
    options.samples = 2;
    options.seed = 7;
    let mut model = Exponential(Vec::new());
    let posterior = shareable(bfr::reconstruct(&mesh, &mut model, &data, &options.clone())?);
    let Posterior { mean, std, samples, noise_sigma, converged, .. } = posterior.clone();
    assert!(
        converged && samples.len() == 2 && (noise_sigma - 0.01).abs() < 1e-12,
        "{options:?} {posterior:?}"
    );
    assert!((0..truth.len()).all(|i| (mean[i] - truth[i]).abs() < 3.0 * std[i] && std[i] < 0.5));

    let failure = shareable(Error::from(ModelError::from("no licence")));
    assert!(matches!(&failure, Error::Failure(text) if text.contains("no licence")));
    assert!(matches!(Mesh::from_gmsh("gone.msh"), Err(Error::Input(text)) if text.contains("gone.msh")));
    assert_eq!(Error::Interrupted.to_string(), "interrupted");
    Ok(())
}
