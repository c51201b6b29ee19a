//! Turns each section of the document into its validated form, and checks what depends on several keys.

use super::ConfigError;
use super::document::{self, Inference, Lengths, Mean, Mesh, PriorKind, Truth};
use super::parts::{DataSource, Edition, FieldSource, MeshSource, Points, PriorConfig, WellFieldConfig};
use super::places::Places;
use super::resolve::Resolved;

use crate::inference::posterior::statistics::Draws;
use crate::inference::{self, HessianSolver, Method, NEWTON_STEPS, mcmc, svi};
use crate::linalg::dot;
use crate::mesh::generate::Shell;
use crate::prior::{self, Correlation};

const TIGHTEST_TOLERANCE: f64 = 1e-13;
/// The tolerance of the prior's mass solve in SVI.
const SVI_PRIOR_TOLERANCE: f64 = 5e-3;
const BOX_SIDES: std::ops::Range<f64> = 1e-30..1e30;
/// The void ends within this share of the outer radius, since the coarse cells are flatter than the spheres.
const VOID_REACH: f64 = 0.98;
const MAX_GRID_POINTS: f64 = 1e7;

type Result<T> = std::result::Result<T, ConfigError>;

/// Refuses a config that lacks a key without a default.
pub fn require_parts(resolved: &Resolved, places: &Places) -> Result<()> {
    const POINTS: &str = "observations.synthetic.points";
    let lacks_points = resolved.has("observations.synthetic")
        && (!resolved.has(POINTS)
            || resolved.has(&format!("{POINTS}.shell"))
                && !resolved.has(&format!("{POINTS}.shell.refinement")));
    let (key, problem) = match resolved.word("mesh.kind") {
        None => (
            "mesh.kind",
            "is missing; under [mesh], set it to \"well-field\", \"box\", \"gmsh\", \"raster\" or \"eccentric-shell\"",
        ),
        Some("raster") if !resolved.has("mesh.file") => ("mesh.file", "is missing; name the ESRI ASCII grid"),
        Some("gmsh") if !resolved.has("mesh.file") => ("mesh.file", "is missing; name the MSH file"),
        Some("box") if !resolved.has("mesh.cells") => {
            ("mesh.cells", "is missing; a box needs it, as in cells = [8, 8, 8]")
        }
        _ if lacks_points => (
            POINTS,
            "is missing or incomplete; give a count, a list, a file, { grid = [...] } or { shell = { refinement = ... } }",
        ),
        _ => return Ok(()),
    };
    Err(places.error(key, problem))
}

pub fn solver_tolerance(solver: &document::Solver, places: &Places) -> Result<Option<f64>> {
    match solver.tolerance {
        0.0 => Ok(None),
        ..TIGHTEST_TOLERANCE => {
            Err(places
                .error("solver.tolerance", "is below what double precision can reach; use 1e-13 or more"))
        }
        tolerance => Ok(Some(tolerance)),
    }
}

pub fn mesh(mesh: Mesh, places: &Places) -> Result<MeshSource> {
    match mesh {
        Mesh::Gmsh { file, .. } => Ok(MeshSource::Gmsh(places.locate("file", file))),
        Mesh::Raster { file, .. } => Ok(MeshSource::Raster(places.locate("file", file))),
        Mesh::WellField { radius, spacing, thickness, top, rivers, .. } => {
            let mut rivers: Vec<_> = rivers.into_iter().flatten().collect();
            rivers.iter_mut().for_each(|river| river.1.dedup());
            if let Some((name, _)) = rivers.iter().find(|river| river.1.len() < 2) {
                return Err(places.within("rivers").error(name, "has no length; give two different points"));
            }
            if top.is_some() && thickness.is_none() {
                return Err(places.error("top", "needs `mesh.thickness`; add that, or remove this"));
            }
            let [radius, spacing] =
                [("radius", radius), ("spacing", spacing)].map(|(key, value)| places.locate(key, value));
            Ok(MeshSource::WellField(WellFieldConfig { radius, spacing, thickness, top, rivers }))
        }
        Mesh::Box { dimension, cells, min, max, .. } => {
            check_box(dimension, cells.len(), &min, &max, places)?;
            Ok(MeshSource::Box { min, max, cells })
        }
        Mesh::EccentricShell { dimension, inner_centre, inner_radius, outer_radius, .. } => {
            shell(Shell { inner_radius, outer_radius, ..Shell::paper(dimension) }, inner_centre, places)
        }
    }
}

fn check_box(dimension: Option<usize>, axes: usize, min: &[f64], max: &[f64], places: &Places) -> Result<()> {
    if let Some((key, _)) = [("min", min), ("max", max)].iter().find(|(_, corner)| corner.len() != axes) {
        return Err(places.error(key, format!("must have {axes} numbers, as `mesh.cells` has")));
    }
    if !min.iter().zip(max).all(|(min, max)| BOX_SIDES.contains(&(max - min))) {
        return Err(places.error("max", "must exceed `mesh.min` on every axis, by between 1e-30 and 1e30"));
    }
    if dimension.is_some_and(|dim| dim != axes) {
        return Err(places.error("dimension", "contradicts the length of `mesh.cells`; remove it"));
    }
    Ok(())
}

fn shell(mut shell: Shell, centre: Option<Vec<f64>>, places: &Places) -> Result<MeshSource> {
    let dim = shell.dim;
    match centre {
        Some(centre) if centre.len() == dim => shell.inner_centre[..dim].copy_from_slice(&centre),
        Some(_) => return Err(places.error("inner_centre", format!("must have {dim} numbers"))),
        None => {}
    }
    if dot(&shell.inner_centre, &shell.inner_centre).sqrt() + shell.inner_radius
        > VOID_REACH * shell.outer_radius
    {
        return Err(places.error(
            "inner_radius",
            "puts the void against the outer sphere; shrink or move it, or raise `mesh.outer_radius`",
        ));
    }
    Ok(MeshSource::Shell(shell))
}

pub fn truth(truth: Truth, places: &Places) -> FieldSource {
    match truth {
        Truth::LogK(field) => FieldSource::Formula(places.locate("truth.log_k", field.0)),
        Truth::File(file) => FieldSource::File(places.locate("truth.file", file)),
    }
}

pub fn data(
    observations: document::Observations,
    has_truth: bool,
    places: &Places,
) -> Result<Option<DataSource>> {
    let Some(document::Synthetic { points, quantities, snr, refinement }) = observations.synthetic else {
        return Ok(observations.file.map(|file| DataSource::File(places.locate("observations.file", file))));
    };
    if !has_truth {
        return Err(places.error(
            "observations.synthetic",
            "needs a field to measure; add [truth] with `log_k` or `file`",
        ));
    }
    let places = places.within("observations").within("synthetic");
    let points = match points {
        document::Points::Count(count) => Points::Random(count),
        document::Points::File(path) => Points::File(places.locate("points", path)),
        document::Points::List(list) => Points::List(list),
        document::Points::Grid { grid } if grid.iter().product::<f64>() <= MAX_GRID_POINTS => {
            Points::Grid(grid)
        }
        document::Points::Grid { .. } => {
            return Err(
                places.error("points.grid", format!("has more than {MAX_GRID_POINTS} points; use fewer"))
            );
        }
        document::Points::Shell {
            shell: document::ShellPoints { refinement, inner_radius, outer_radius, shift },
        } => Points::Shell { refinement, inner_radius, outer_radius, shift },
    };
    Ok(Some(DataSource::Synthetic { points: places.locate("points", points), quantities, snr, refinement }))
}

pub fn prior(
    prior: document::Prior,
    method: &Method,
    edition: Edition,
    places: &Places,
) -> Result<PriorConfig> {
    let document::Prior {
        kind,
        mean,
        range,
        kappa2,
        sigma,
        precision,
        robin,
        hold_level,
        trend,
        zones,
        skin,
    } = prior;
    if skin.is_some_and(|spread| spread < 0.0 || spread > 0.0 && matches!(method, Method::Svi(_))) {
        return Err(places.error("skin", "must be 0, or positive with the method \"laplace\" or \"mcmc\""));
    }
    let is_adaptive = kind == PriorKind::Adaptive;
    if is_adaptive && matches!(method, Method::Svi(_)) {
        return Err(places.error(
            "kind",
            "can be \"adaptive\" only with the method \"laplace\" or \"mcmc\"; change either",
        ));
    }
    let kind = match kind {
        PriorKind::Spde | PriorKind::Adaptive => prior::Kind::Spde,
        PriorKind::Laplacian => prior::Kind::Laplacian,
        PriorKind::Constant => prior::Kind::Constant,
    };
    let trend = trend.unwrap_or(false);
    let precision = precision.and_then(|precision| precision.fixed());
    let is_constant = kind == prior::Kind::Constant;
    let varying = [
        ("range", range.is_some()),
        ("kappa2", kappa2.is_some()),
        ("precision", precision.is_some()),
        ("trend", trend),
    ];
    if let Some((key, _)) = varying.iter().find(|entry| entry.1 && is_constant) {
        return Err(places.error(key, "has no meaning for kind = \"constant\"; remove either"));
    }
    if trend && matches!(method, Method::Svi(_)) {
        return Err(
            places.error("trend", "can be learned only by the method \"laplace\" or \"mcmc\"; remove it")
        );
    }
    let correlation = match (range, kappa2) {
        (Some(Lengths::Same(range)), _) => {
            range.fixed().map_or(Correlation::Learned, |range| Correlation::Range(vec![range]))
        }
        (Some(Lengths::ByAxis(ranges)), _) => Correlation::Range(ranges),
        (None, Some(kappa2)) => Correlation::Kappa2(kappa2),
        (None, None) => Correlation::Domain,
    };
    if correlation == Correlation::Learned && (kind != prior::Kind::Spde || matches!(method, Method::Svi(_)))
    {
        return Err(places.error(
            "range",
            "can be learned only for kind = \"spde\", by the method \"laplace\" or \"mcmc\"; give a number",
        ));
    }
    if sigma.is_some() && !is_constant && (correlation == Correlation::Domain || kind != prior::Kind::Spde) {
        return Err(places.error("sigma", "is defined only for kind = \"spde\" with a `range` or `kappa2`; add one, or set `precision` instead"));
    }
    let mean = mean.map(|mean| match mean {
        Mean::Field(field) => FieldSource::Formula(places.locate("mean", field.0)),
        Mean::File { file } => FieldSource::File(places.locate("mean.file", file)),
    });
    let recipe = prior::Recipe {
        kind,
        is_adaptive,
        correlation,
        robin,
        fits_slabs: edition != Edition::First,
        trend,
        sigma,
        precision,
    };
    Ok(PriorConfig {
        mean,
        recipe: places.locate("range", recipe),
        hold_level,
        skin,
        zones: zones.map(|zones| places.locate("zones", zones.sigma)),
    })
}

pub fn inference(
    inference: Inference,
    kept: usize,
    solver_tolerance: Option<f64>,
    places: &Places,
) -> Result<inference::Settings> {
    let (for_variances, newton_steps, hessian, method) = match inference {
        Inference::Laplace { iterations, variance_samples, hessian } => {
            (variance_samples, iterations, hessian, Method::Laplace)
        }
        Inference::Svi(svi) => {
            (svi.variance_samples, NEWTON_STEPS, svi.hessian, Method::Svi(variational(svi, solver_tolerance)))
        }
        Inference::Mcmc { iterations, chains, .. } if iterations * chains < kept.max(2) => {
            return Err(places.error("inference.iterations", format!("gives the chains fewer draws than the {} that are to be stored; raise it, or lower `output.samples`", kept.max(2))));
        }
        Inference::Mcmc { iterations, chains, warmup, hessian } => {
            (None, NEWTON_STEPS, hessian, Method::Mcmc(mcmc::Settings { chains, warmup, draws: iterations }))
        }
    };
    let hessian_solver = hessian.unwrap_or(HessianSolver::Auto);
    Ok(inference::Settings { method, newton_steps, hessian_solver, draws: Draws { for_variances, kept } })
}

fn variational(svi: document::Svi, solver_tolerance: Option<f64>) -> svi::Settings {
    svi::Settings {
        family: svi.family,
        bandwidth: svi.bandwidth,
        start: svi.start,
        initial_variance: svi.initial_variance,
        iterations: svi.iterations,
        batch: svi.batch,
        optimizer: svi.optimizer,
        learning_rate: svi.learning_rate,
        decay: svi.decay,
        natural_gradient: svi.natural_gradient,
        tolerance: svi.tolerance,
        stop_early: svi.stop_early,
        prior_tolerance: solver_tolerance.unwrap_or(SVI_PRIOR_TOLERANCE),
    }
}
