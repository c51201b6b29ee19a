//! The studies behind docs/validation.md. Each has a quick version that runs as a test, and a full one
//! that prints its table: `cargo test --release --lib study -- --ignored --nocapture`.

mod dense;
mod mcmc;
mod reference;

use crate::linalg::Mat;

use crate::problem::Problem;
use crate::result::Outcome;

/// Every method and family, with the options that choose it.
const METHODS: [(&str, &[&str]); 6] = [
    ("`laplace`", &[]),
    ("`svi` from a Newton start", &["inference.method=svi", "inference.start=newton"]),
    ("`svi`, `sparse-precision`", &["inference.method=svi"]),
    ("`svi`, `mean-field`", &["inference.method=svi", "inference.family=mean-field"]),
    ("`svi`, `banded-covariance`", &["inference.method=svi", "inference.family=banded-covariance"]),
    ("`svi`, `point`", &["inference.method=svi", "inference.family=point"]),
];

/// The weights of the averages over twenty balls, of a sixth of the mesh's size in radius, as columns.
fn regions(problem: &Problem) -> Mat {
    let mesh = &problem.space.mesh;
    let volumes = problem.prior().volumes();
    let mut regions = Mat::zeros(volumes.len(), 20);
    let radius = mesh.size() / 6.0;
    for region in 0..20 {
        let centre = mesh.nodes[(2 * region + 1) * volumes.len() / 40];
        let inside = |i: usize| {
            (0..3).map(|axis| (mesh.nodes[i][axis] - centre[axis]).powi(2)).sum::<f64>() < radius * radius
        };
        let weights: Vec<f64> = (0..volumes.len()).map(|i| volumes[i] * f64::from(inside(i))).collect();
        let total: f64 = weights.iter().sum();
        crate::linalg::add_scaled(regions.column_mut(region), total.recip(), &weights);
    }
    regions
}

/// The posterior standard deviations of some averages.
fn regional_stds(outcome: &Outcome, regions: &Mat) -> Vec<f64> {
    regions.dots(&outcome.posterior().unwrap().apply(regions).unwrap()).into_iter().map(f64::sqrt).collect()
}

/// How some standard deviations compare with the exact ones.
#[derive(Debug)]
struct Agreement {
    median_ratio: f64,
    /// The share within 20 %.
    share: f64,
}

impl Agreement {
    fn of(found: &[f64], exact: impl IntoIterator<Item = f64>) -> Self {
        let mut ratios: Vec<f64> = found.iter().zip(exact).map(|(found, exact)| found / exact).collect();
        ratios.sort_by(f64::total_cmp);
        let close = ratios.iter().filter(|ratio| (*ratio - 1.0).abs() <= 0.2).count();
        Self { median_ratio: ratios[ratios.len() / 2], share: close as f64 / ratios.len() as f64 }
    }
}

impl std::fmt::Display for Agreement {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "{:.0} % | {:.2}", 100.0 * self.share, self.median_ratio)
    }
}

/// The standard deviations of the nodes and of some averages, for a covariance.
fn exact_stds(covariance: &Mat, regions: &Mat) -> [Vec<f64>; 2] {
    let roots = |matrix: &Mat| (0..matrix.nrows()).map(|i| matrix[(i, i)].sqrt()).collect();
    [roots(covariance), roots(&(regions.transpose() * (covariance * regions)))]
}

/// The agreement at the nodes and for the regions.
fn compare(outcome: &Outcome, regions: &Mat, exact: &[Vec<f64>; 2]) -> [Agreement; 2] {
    let found = [outcome.fit.statistics.std.clone(), regional_stds(outcome, regions)];
    [0, 1].map(|kind| Agreement::of(&found[kind], exact[kind].iter().copied()))
}
