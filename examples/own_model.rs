//! Other physics through the library: straight-ray travel-time tomography.
//!
//! The field x is the logarithm of the slowness, and a ray's travel time is the integral of exp(x) along it.
//! Run it with `cargo run --release --example own_model`.

use bfr::{Batch, ForwardModel, Mesh, ModelError, Options};
use rand::{RngExt, SeedableRng};

const NOISE: f64 = 0.005;
/// The points at which a ray is integrated, and the stations on each side of the square.
const STEPS: usize = 60;
const STATIONS: usize = 12;

/// For each step of a ray, the nearest node and the step's length.
type Ray = Vec<(usize, f64)>;

struct TravelTimes {
    rays: Vec<Ray>,
    /// exp(x) of the fields of the last prediction, where the derivatives are taken.
    slowness: Vec<Vec<f64>>,
}

impl TravelTimes {
    fn integrals(&self, integrand: impl Fn(usize) -> f64) -> Vec<f64> {
        self.rays.iter().map(|ray| ray.iter().map(|&(node, length)| length * integrand(node)).sum()).collect()
    }

    /// Maps each vector of a batch, together with the slowness that it belongs to.
    fn map(&self, batch: &Batch, f: impl Fn(&[f64], &[f64]) -> Vec<f64>) -> Batch {
        let pairs = batch.columns().zip(self.slowness.iter().cycle());
        Batch::from_columns(&pairs.map(|(vector, slowness)| f(&vector, slowness)).collect::<Vec<_>>())
    }
}

impl ForwardModel for TravelTimes {
    fn predict(&mut self, fields: &Batch) -> Result<Batch, ModelError> {
        self.slowness = fields.columns().map(|field| field.into_iter().map(f64::exp).collect()).collect();
        Ok(self.map(fields, |_, slowness| self.integrals(|node| slowness[node])))
    }

    fn push_forward(&mut self, directions: &Batch) -> Result<Batch, ModelError> {
        Ok(self
            .map(directions, |direction, slowness| self.integrals(|node| slowness[node] * direction[node])))
    }

    fn pull_back(&mut self, weights: &Batch) -> Result<Batch, ModelError> {
        Ok(self.map(weights, |weights, slowness| {
            let mut gradient = vec![0.0; slowness.len()];
            for (ray, weight) in self.rays.iter().zip(weights) {
                ray.iter().for_each(|&(node, length)| gradient[node] += weight * length * slowness[node]);
            }
            gradient
        }))
    }
}

fn trace(mesh: &Mesh, from: [f64; 2], to: [f64; 2]) -> Ray {
    let step = |index: usize| {
        let [x, y] = [0, 1].map(|i| from[i] + (to[i] - from[i]) * (index as f64 + 0.5) / STEPS as f64);
        let distance = |node: usize| (mesh.nodes()[node][0] - x).hypot(mesh.nodes()[node][1] - y);
        let nearest = (0..mesh.nodes().len()).min_by(|&a, &b| distance(a).total_cmp(&distance(b)));
        (nearest.unwrap_or(0), (to[0] - from[0]).hypot(to[1] - from[1]) / STEPS as f64)
    };
    (0..STEPS).map(step).collect()
}

fn main() -> Result<(), ModelError> {
    let mesh = Mesh::cuboid(&[0.0, 0.0], &[1.0, 1.0], &[12, 12])?;
    let stations = || (0..STATIONS).map(|i| (i as f64 + 0.5) / STATIONS as f64);
    let pairs = stations().flat_map(|a| stations().map(move |b| (a, b)));
    let rays = pairs
        .flat_map(|(a, b)| [trace(&mesh, [0.0, a], [1.0, b]), trace(&mesh, [a, 0.0], [b, 1.0])])
        .collect();
    let mut model = TravelTimes { rays, slowness: Vec::new() };

    let truth: Vec<f64> =
        mesh.nodes().iter().map(|[x, y, _]| 0.5 * (6.0 * x).sin() * (5.0 * y).cos()).collect();
    let mut random = rand::rngs::ChaCha8Rng::seed_from_u64(0);
    let mut data = model.integrals(|node| truth[node].exp());
    data.iter_mut().for_each(|time| *time += NOISE * random.sample::<f64, _>(rand_distr::StandardNormal));

    let mut options = Options::default();
    options.range = Some(0.5);
    let posterior = bfr::reconstruct(&mesh, &mut model, &data, &options)?;

    let errors = || posterior.mean.iter().zip(&truth).map(|(mean, truth)| (mean - truth).abs());
    let covered = errors().zip(&posterior.std).filter(|&(error, std)| error <= 1.96 * std).count();
    println!("noise {:.4} (true: {NOISE})", posterior.noise_sigma);
    println!("mean error {:.3}", errors().sum::<f64>() / truth.len() as f64);
    println!("{covered} of {} nodes lie in their 95 % intervals", truth.len());
    println!("trusted: {}", posterior.verdict.trusted);
    posterior.verdict.problems.iter().for_each(|problem| println!("{problem}"));
    Ok(())
}
