//! Synthetic measurements of the true field.

use std::sync::Arc;

use rand::RngExt;

use super::signal::signal;
use crate::config::{Located, MeshSource, Points};
use crate::fem::Space;
use crate::fem::locate::Locator;
use crate::flow::Flow;
use crate::io::observations::{Observations, Quantity};
use crate::linalg::Mat;
use crate::linalg::random::{Purpose, Stream};
use crate::mesh::Point;
use crate::mesh::generate::Shell;
use crate::model::{Accuracy, Model};
use crate::problem::files::read_named;
use crate::problem::flow::coefficients;
use crate::problem::flow::placement::{self, Placement};
use crate::problem::flow::setting::Setting;
use crate::problem::{Domain, Error, Notes, Result, memory};

/// The solver's error as a share of the noise, and the bounds of that tolerance.
const ERROR_SHARE: f64 = 1e-3;
const TIGHTEST: f64 = 1e-11;
const LOOSEST: f64 = 5e-5;
/// The random points that are tried for each one that is wanted inside the mesh.
const TRIALS: usize = 10_000;

/// The positions, without measurements.
pub(in crate::problem) fn sites(domain: &Domain, points: &Located<Points>) -> Result<Observations> {
    let mesh = &domain.space.mesh;
    let dim = domain.space.dim();
    let name = &points.name;
    let (low, high) = mesh.focus();
    let in_box =
        |shares: Point| -> Point { std::array::from_fn(|i| low[i] + shares[i] * (high[i] - low[i])) };
    let inside = |candidates: &mut dyn Iterator<Item = Point>, count: usize| -> Vec<Point> {
        let locator = Locator::new(mesh);
        candidates
            .filter(|&point| locator.find(point).is_some_and(|location| location.is_inside()))
            .take(count)
            .collect()
    };
    let positions = match points.value.clone() {
        Points::File(file) => {
            return read_named(&file, |path| super::sites::read(&domain.config, mesh, path));
        }
        Points::List(list) => {
            list.iter().map(|coordinates| placement::point(coordinates, dim, name)).collect::<Result<_>>()?
        }
        Points::Random(count) => {
            let mut generator =
                Stream { iteration: 1, ..Stream::new(domain.config.seed, Purpose::SyntheticNoise) }
                    .generator(0);
            inside(&mut (0..count * TRIALS).map(|_| in_box(generator.random())), count)
        }
        Points::Grid(counts) => {
            let counts = placement::point(&counts, dim, name)?.map(|count| (count as usize).max(1));
            let index = |n: usize| [n % counts[0], n / counts[0] % counts[1], n / (counts[0] * counts[1])];
            let centre =
                |n: usize| in_box(std::array::from_fn(|i| (index(n)[i] as f64 + 0.5) / counts[i] as f64));
            inside(&mut (0..counts.iter().product()).map(centre), usize::MAX)
        }
        Points::Shell { refinement, inner_radius, outer_radius, shift } => {
            let around = if let MeshSource::Shell(shell) = &domain.config.mesh {
                shell.clone()
            } else {
                Shell::paper(dim)
            };
            let vertices = Shell { inner_radius, outer_radius, ..around }.vertices(refinement);
            vertices
                .into_iter()
                .map(|vertex| std::array::from_fn(|i| if i < dim { vertex[i] + shift } else { 0.0 }))
                .collect()
        }
    };
    if positions.is_empty() {
        return Err(Error::Input(format!("{name} gives no point inside the mesh; use more points")));
    }
    Ok(Observations::at(format!("{name}, point"), positions))
}

/// The quantities that some words name, in a dimension.
pub fn quantities(words: &[String], dim: usize) -> Result<Vec<Quantity>> {
    match words.iter().find(|word| !Quantity::all(dim).any(|quantity| quantity.answers_to(word))) {
        Some(word) => Err(Error::Input(format!(
            "there is no quantity `{word}` in {dim} dimensions; choose from velocity, its components, pressure, drawdown and log_k"
        ))),
        None => Ok(Quantity::all(dim)
            .filter(|quantity| words.iter().any(|word| quantity.answers_to(word)))
            .collect()),
    }
}

/// The flow that predicts a table, and the unknowns of the true field, with every learned coefficient at its guess.
pub(in crate::problem) fn true_flow(
    domain: &Domain,
    table: &Observations,
    notes: Notes,
) -> Result<(Flow, Vec<f64>)> {
    let unknowns = &coefficients::unknowns(&domain.config, &domain.space.mesh, &Observations::default())?;
    let setting = Setting { config: &domain.config, space: &domain.space, unknowns };
    setting.describe(Placement::Strict(notes))?;
    let truth = unknowns.with_guesses(domain.required_truth()?);
    Ok((setting.model(table, Placement::Strict(notes))?, truth))
}

/// The domain on which the data are computed, unless that is the fitted one. Data that share the fit's mesh share its errors
/// too, and the fit reads from those what no real data could tell it.
fn finer(domain: &mut Domain) -> Result<Option<Domain>> {
    let check = |domain: &Domain, times: usize| memory::check_refined(&domain.config, &domain.space, times);
    let fits = check(domain, 1).is_ok();
    let times = domain.config.suggest_data_refinement(usize::from(fits));
    let Some(truth) = domain.config.truth.as_ref().filter(|_| times > 0) else { return Ok(None) };
    check(domain, times)?;
    let mesh = (1..times).fold(domain.space.mesh.refined(), |mesh, _| mesh.refined());
    let finer = Domain::given(domain.config.clone(), Arc::new(Space::new(mesh)));
    Ok(Some(Domain { truth: Some(finer.field(truth)?), ..finer }))
}

/// Solves for the true field and adds noise of each quantity's signal over `snr`.
pub(in crate::problem) fn measure(
    domain: &mut Domain,
    points: &Located<Points>,
    quantities: &[Quantity],
    snr: f64,
) -> Result<Observations> {
    let mut table = placement::measure_everywhere(&domain.config, &sites(domain, points)?, quantities);
    if table.measurements.is_empty()
        || domain.config.is_transient() && table.sites.iter().all(|site| site.time.is_none())
    {
        return Err(Error::Input(format!(
            "{}: the flow is transient, so name a table of positions with a column `time`",
            points.name
        )));
    }
    let finer = finer(domain)?;
    let (flow, truth) = true_flow(finer.as_ref().unwrap_or(domain), &table, &mut drop)?;
    let accuracy = Accuracy::uniform((ERROR_SHARE / snr).clamp(TIGHTEST, LOOSEST));
    table.set_values(flow.predict(&Mat::of(truth), accuracy)?.values());
    let noise =
        Stream::new(domain.config.seed, Purpose::SyntheticNoise).normal(table.measurements.len(), 0, 1);
    let sigmas = Quantity::ALL.map(|quantity| {
        let same = table.measurements.iter().filter(|m| m.quantity.family() == quantity.family());
        signal(quantity, &same.map(|m| m.value).collect::<Vec<_>>()) / snr
    });
    for (measurement, noise) in table.measurements.iter_mut().zip(noise.values) {
        measurement.value += sigmas[measurement.quantity as usize] * noise[0];
    }
    Ok(table)
}
