//! Reads each section of a config into its typed form, and checks what depends on several keys.

use std::path::Path;

use toml::Value;

use super::reader::Reader;
use super::{
    BoundaryConfig, Config, ConfigError, DataSource, ExperimentConfig, FieldSource, MeshSource, Points,
    PriorConfig, WellConfig, values,
};
use crate::formula::Formula;
use crate::inference::svi::{self, FamilyKind, NaturalGradient, OptimizerKind, Start};
use crate::inference::{self, Method};
use crate::linalg::dot;
use crate::mesh::generate::Shell;
use crate::prior::{self, Correlation};

pub fn read(root: &Reader, path: &Path) -> Result<Config, ConfigError> {
    let solver_tolerance = Some(root.number("solver.tolerance")).filter(|&tolerance| tolerance > 0.0);
    if solver_tolerance.is_some_and(|tolerance| tolerance < 1e-13) {
        return Err(
            root.error("solver.tolerance", "is below what double precision can reach; use 1e-13 or more")
        );
    }
    Ok(Config {
        path: path.to_owned(),
        seed: root.value("seed").and_then(|seed| seed.as_integer()).unwrap_or_default() as u64,
        mesh: mesh(&root.within("mesh"))?,
        refinement: root.locate("mesh.refinement", root.count("mesh.refinement")),
        experiments: experiments(&root.within("flow")),
        truth: field(root, "truth.log_k", "truth.file"),
        data: data(root)?,
        holdout: root.locate("observations.holdout", root.number("observations.holdout")),
        prior: prior(&root.within("prior"))?,
        noise_precision: root.optional("noise.precision"),
        inference: inference(&root.within("inference"), root.count("output.samples"), solver_tolerance),
        solver_tolerance,
        directory: root.text("output.directory").map(Into::into),
        checkpoint_seconds: root.number("output.checkpoint_seconds"),
        overrides: Vec::new(),
        warnings: Vec::new(),
        resolved: Default::default(),
    })
}

fn mesh(mesh: &Reader) -> Result<MeshSource, ConfigError> {
    let kind = if mesh.has("file") { Some(mesh.value_or("kind", "gmsh")) } else { mesh.value("kind") };
    match kind.as_ref().and_then(Value::as_str) {
        Some("gmsh") => mesh
            .file("file")
            .map(MeshSource::Gmsh)
            .ok_or_else(|| mesh.error("file", "is missing; name the MSH file")),
        Some("box") => cuboid(mesh),
        Some(_) => shell(mesh),
        None => Err(mesh
            .error("kind", "is missing; under [mesh], set it to \"eccentric-shell\", \"box\" or \"gmsh\"")),
    }
}

fn cuboid(mesh: &Reader) -> Result<MeshSource, ConfigError> {
    let cells = mesh
        .list("cells")
        .ok_or_else(|| mesh.error("cells", "is missing; a box needs it, as in cells = [8, 8, 8]"))?;
    let corner = |key: &str, default: f64| {
        let corner = values::numbers(&mesh.value_or(key, vec![default; cells.len()]))
            .filter(|corner| corner.len() == cells.len());
        corner
            .ok_or_else(|| mesh.error(key, format!("must have {} numbers, as `mesh.cells` has", cells.len())))
    };
    let (min, max) = (corner("min", 0.0)?, corner("max", 1.0)?);
    if !min.iter().zip(&max).all(|(min, max)| (1e-30..1e30).contains(&(max - min))) {
        return Err(mesh.error("max", "must exceed `mesh.min` on every axis, by between 1e-30 and 1e30"));
    }
    if mesh.optional("dimension").is_some_and(|dim| dim as usize != cells.len()) {
        return Err(mesh.error("dimension", "contradicts the length of `mesh.cells`; remove it"));
    }
    Ok(MeshSource::Box { min, max, cells: cells.iter().map(|&count| count as usize).collect() })
}

fn shell(mesh: &Reader) -> Result<MeshSource, ConfigError> {
    let dim = mesh.count_or("dimension", 3);
    let mut shell = Shell {
        inner_radius: mesh.number("inner_radius"),
        outer_radius: mesh.number("outer_radius"),
        ..Shell::paper(dim)
    };
    match mesh.list("inner_centre") {
        Some(centre) if centre.len() == dim => shell.inner_centre[..dim].copy_from_slice(&centre),
        Some(_) => return Err(mesh.error("inner_centre", format!("must have {dim} numbers"))),
        None => {}
    }
    // The margin leaves room for the coarse cells, which are flatter than the spheres.
    if dot(&shell.inner_centre, &shell.inner_centre).sqrt() + shell.inner_radius > 0.98 * shell.outer_radius {
        return Err(mesh.error(
            "inner_radius",
            "puts the void against the outer sphere; shrink or move it, or raise `mesh.outer_radius`",
        ));
    }
    Ok(MeshSource::Shell(shell))
}

fn experiments(flow: &Reader) -> Vec<ExperimentConfig> {
    let nothing = ExperimentConfig {
        name: String::new(),
        source: flow.locate("source", Formula::constant(0.0)),
        boundaries: Vec::new(),
        wells: Vec::new(),
    };
    let (common, named) = (experiment(flow, nothing), flow.within("experiments"));
    let own = |name: String| experiment(&named.within(&name), ExperimentConfig { name, ..common.clone() });
    let all: Vec<ExperimentConfig> = named.names().into_iter().map(own).collect();
    if all.is_empty() { vec![common] } else { all }
}

/// What a table adds to, or changes in, an experiment.
fn experiment(table: &Reader, mut experiment: ExperimentConfig) -> ExperimentConfig {
    experiment.source = table.formula("source").unwrap_or(experiment.source);
    for boundary in table.within("boundary").names() {
        let condition = table.within("boundary").within(&boundary);
        let is_pressure = condition.has("pressure");
        experiment.boundaries.retain(|inherited| inherited.boundary != boundary);
        let value = condition.formula(if is_pressure { "pressure" } else { "flux" });
        experiment.boundaries.extend(value.map(|value| BoundaryConfig { boundary, is_pressure, value }));
    }
    let well = |well: &Value| {
        Some(WellConfig {
            position: table.locate("wells", values::numbers(well.get("position")?)?),
            rate: values::number(well.get("rate")?)?,
        })
    };
    experiment
        .wells
        .extend(table.value("wells").iter().filter_map(Value::as_array).flatten().filter_map(well));
    experiment
}

fn field(table: &Reader, formula: &str, file: &str) -> Option<FieldSource> {
    table.formula(formula).map(FieldSource::Formula).or_else(|| table.file(file).map(FieldSource::File))
}

fn data(root: &Reader) -> Result<Option<DataSource>, ConfigError> {
    if !root.has("observations.synthetic") {
        return Ok(root.file("observations.file").map(DataSource::File));
    }
    if !root.has("truth") {
        return Err(root.error(
            "observations.synthetic",
            "needs a field to measure; add [truth] with `log_k` or `file`",
        ));
    }
    let synthetic = root.within("observations").within("synthetic");
    let shell = synthetic.within("points").within("shell");
    let points = match (synthetic.value("points"), synthetic.list("points.grid")) {
        (Some(Value::Integer(count)), _) => Points::Random(count as usize),
        (Some(Value::String(path)), _) => Points::File(synthetic.locate("points", path.into())),
        (Some(Value::Array(list)), _) => Points::List(list.iter().filter_map(values::numbers).collect()),
        (_, Some(counts)) if counts.iter().product::<f64>() <= 1e7 => Points::Grid(counts),
        (_, Some(_)) => return Err(synthetic.error("points.grid", "has more than 10000000 points; use fewer")),
        _ if shell.has("refinement") => Points::Shell {
            refinement: shell.count("refinement"),
            inner_radius: shell.number("inner_radius"),
            outer_radius: shell.number("outer_radius"),
            shift: shell.number("shift"),
        },
        _ => return Err(synthetic.error("points", "is missing or incomplete; give a count, a list, a file, { grid = [...] } or { shell = { refinement = ... } }")),
    };
    let quantities = synthetic.value("quantities").and_then(|list| list.try_into().ok()).unwrap_or_default();
    Ok(Some(DataSource::Synthetic {
        points: synthetic.locate("points", points),
        quantities,
        snr: synthetic.number("snr"),
    }))
}

fn prior(prior: &Reader) -> Result<PriorConfig, ConfigError> {
    let kind = prior.choice("kind", &[prior::Kind::Spde, prior::Kind::Laplacian]);
    let correlation =
        prior.list("range").map(Correlation::Range).or(prior.optional("kappa2").map(Correlation::Kappa2));
    let sigma = prior.optional("sigma");
    if sigma.is_some() && (correlation.is_none() || kind != prior::Kind::Spde) {
        return Err(prior.error("sigma", "is defined only for kind = \"spde\" with a `range` or `kappa2`; add one, or set `precision` instead"));
    }
    Ok(PriorConfig {
        kind,
        mean: field(prior, "mean", "mean.file"),
        correlation: prior.locate("range", correlation.unwrap_or(Correlation::Domain)),
        robin: prior.flag_or("robin", prior.has("range")),
        precision: if sigma.is_some() { None } else { prior.optional("precision") },
        sigma,
    })
}

fn inference(table: &Reader, kept_samples: usize, solver_tolerance: Option<f64>) -> inference::Settings {
    let mut settings = inference::Settings::laplace(kept_samples);
    settings.variance_samples = table.optional("variance_samples").map(|count| count as usize);
    match table.text("method").as_deref() {
        Some("svi") => settings.method = Method::Svi(variational(table, solver_tolerance)),
        _ => settings.newton_steps = table.count_or("iterations", settings.newton_steps as i64),
    }
    settings
}

fn variational(table: &Reader, solver_tolerance: Option<f64>) -> svi::Settings {
    let start = table.choice("start", &[Start::IncompleteCholesky, Start::Diagonal, Start::Newton]);
    svi::Settings {
        family: table.choice(
            "family",
            &[
                FamilyKind::SparsePrecision,
                FamilyKind::MeanField,
                FamilyKind::BandedCovariance,
                FamilyKind::Point,
            ],
        ),
        bandwidth: table.count("bandwidth"),
        start,
        initial_variance: table.number("initial_variance"),
        iterations: table.count_or("iterations", if start == Start::Newton { 2000 } else { 500 }),
        batch: table.count("batch"),
        optimizer: table.choice("optimizer", &[OptimizerKind::Adam, OptimizerKind::AdaMax]),
        learning_rate: table.number("learning_rate"),
        decay: if start == Start::Newton {
            values::number(&table.value_or("decay", 200.0))
        } else {
            table.optional("decay")
        },
        natural_gradient: table.choice(
            "natural_gradient",
            &[NaturalGradient::Full, NaturalGradient::Mean, NaturalGradient::None],
        ),
        tolerance: table.number("tolerance"),
        stop_early: table.flag_or("stop_early", start == Start::Newton),
        prior_tolerance: solver_tolerance.unwrap_or(5e-3),
    }
}
