//! Estimates a run's memory, and refuses what the machine cannot hold before anything is allocated.

mod limits;

use crate::config::Config;
use crate::fem::Space;
use crate::flow::Elements;
use crate::inference::linearised::Budget;
use crate::inference::{Method, Target, mcmc};
use crate::prior::Correlation;
use crate::problem::{Error, Result};

const GIB: f64 = (1u64 << 30) as f64;
/// The bytes of the program before it has any mesh.
const BASE_BYTES: f64 = 100e6;
/// Bytes for each node: of the flow solver in single precision, and of each experiment in it.
const FLOW_BYTES: f64 = 1_100.0;
const EXPERIMENT_BYTES: f64 = 110.0;
/// Of the pressure elements: of their factors or guides for each matrix, in two and in three dimensions, within the most
/// that all factors take; and of each solve. A transient flow has about this many matrices.
const MATRIX_BYTES: [f64; 2] = [3_000.0, 6_000.0];
const ALL_FACTOR_BYTES: f64 = 2e9;
const MULTIGRID_BYTES: f64 = 1_000.0;
const SOLVE_BYTES: f64 = 64.0;
/// Of their pattern and geometry, and of a matrix while it is assembled, in two and in three dimensions.
const ASSEMBLY_BYTES: [f64; 2] = [500.0, 2_000.0];
const SHIFTS: f64 = 25.0;
/// Of Newton's method. In three dimensions its coarse factor grows faster, by the cube root of the nodes, until multigrid replaces it.
const NEWTON_BYTES: f64 = 2_000.0;
const FACTOR_BYTES: f64 = 25.0;
const FACTORED_NODES: f64 = 500_000.0;
/// Of SVI, of each sample in its batch, and of each diagonal in its band.
const SVI_BYTES: f64 = 1_300.0;
const BATCH_BYTES: f64 = 60.0;
const BAND_BYTES: f64 = 16.0;
/// Of the priors at the ranges that a search for the best one visits.
const RANGE_GRID_BYTES: f64 = 3_000.0;
/// Of the Laplace draws, and of each sample that is kept.
const DRAW_BYTES: f64 = 500.0;
const SAMPLE_BYTES: f64 = 24.0;
/// Of each other rank's results, as they arrive and once they are unpacked.
const MESSAGE_BYTES: f64 = 300.0;
/// Of the fields as text, for a model behind a server.
const REQUEST_BYTES: f64 = 400.0;

#[derive(Clone, Copy, PartialEq)]
pub enum Task {
    /// One flow solve, or draws from the prior.
    Forward,
    Inference,
}

/// The peak in bytes, from a count of the arrays for each node that was checked against measured runs.
pub fn estimate(config: &Config, task: Task, dim: usize, nodes: f64) -> f64 {
    let double = task == Task::Forward || config.solver_tolerance.is_some_and(|tolerance| tolerance < 2e-5);
    let flow =
        (FLOW_BYTES + EXPERIMENT_BYTES * config.experiments.len() as f64) * if double { 2.0 } else { 1.0 };
    let systems = if config.is_transient() { SHIFTS } else { 1.0 };
    let flow = match config.elements() == Elements::Pressure || config.is_transient() {
        true => {
            let factors = (systems * MATRIX_BYTES[dim - 2])
                .min(ALL_FACTOR_BYTES / nodes)
                .max(systems * MULTIGRID_BYTES);
            ASSEMBLY_BYTES[dim - 2] + factors + systems * SOLVE_BYTES * config.experiments.len() as f64
        }
        false if config.model.is_some() => REQUEST_BYTES,
        false => flow,
    };
    let settings = &config.inference;

    let newton = if settings.uses_newton() {
        let factored = if dim == 3 { nodes.min(FACTORED_NODES) } else { 0.0 };
        NEWTON_BYTES + FACTOR_BYTES * factored.cbrt() * factored / nodes
    } else {
        0.0
    };
    let learns_range = config.prior.recipe.value.correlation == Correlation::Learned;
    let ranges = if learns_range { RANGE_GRID_BYTES } else { 0.0 };
    let method = match &settings.method {
        _ if task == Task::Forward => 0.0,
        Method::Svi(svi) => {
            SVI_BYTES + BATCH_BYTES * svi.batch as f64 + BAND_BYTES * svi.bandwidth as f64 + newton
        }
        Method::Laplace => DRAW_BYTES + newton + ranges,
        // The draws are held once more while they are written.
        Method::Mcmc(mcmc) => newton + ranges + 3.0 * (size_of::<f32>() * mcmc.chains * mcmc.draws) as f64,
    };
    let samples = if task == Task::Forward { 0.0 } else { SAMPLE_BYTES * settings.draws.kept as f64 };
    let messages = MESSAGE_BYTES * (crate::ranks::count() - 1) as f64;
    BASE_BYTES + nodes * (flow + method + samples + messages)
}

/// The bytes of the explicit Jacobian, if one is formed.
pub fn jacobian(config: &Config, target: &Target) -> f64 {
    if config.inference.uses_newton() { Budget::of(target).bytes } else { 0.0 }
}

/// The bytes that this process may use beyond a run's estimate.
pub(in crate::problem) fn spare(config: &Config, space: &Space) -> f64 {
    let needed = estimate(config, Task::Inference, space.dim(), space.node_count() as f64);
    limits::tightest().map_or(f64::INFINITY, |(limit, _)| limit - needed)
}

fn require(bytes: f64, what: &str, remedy: &str) -> Result<()> {
    match limits::tightest() {
        Some((limit, source)) if bytes > limit => Err(Error::Input(format!(
            "{what} needs about {:.1} GiB of memory, and {source} {:.1} GiB; {remedy}",
            bytes / GIB,
            limit / GIB
        ))),
        _ => Ok(()),
    }
}

/// Checks the mesh that `cells` coarse cells will become.
pub(in crate::problem) fn check(config: &Config, task: Task, dim: usize, cells: f64) -> Result<()> {
    let cells = cells * 2f64.powi((dim * config.refinement.value) as i32);
    let nodes = cells * f64::from(1 << dim);
    let what =
        format!("{} = {} gives {cells:.3e} cells, and that", config.refinement.name, config.refinement.value);
    require(estimate(config, task, dim, nodes), &what, "use a coarser mesh, or fewer output.samples")?;
    match cells * 27.0 < f64::from(u32::MAX) {
        true => Ok(()),
        false => {
            Err(Error::Input(format!("{what} is more than 32-bit indices can number; use a coarser mesh")))
        }
    }
}

/// Checks one flow solve on a mesh that is refined some more times, for synthetic data.
pub(in crate::problem) fn check_refined(config: &Config, space: &Space, times: usize) -> Result<()> {
    let nodes = space.node_count() as f64 * 2f64.powi((space.dim() * times) as i32);
    let what = format!("{}: observations.synthetic.refinement = {times}", config.path.display());
    require(estimate(config, Task::Forward, space.dim(), nodes), &what, "lower it, or use a coarser mesh")
}

pub(in crate::problem) fn check_jacobian(config: &Config, space: &Space, target: &Target) -> Result<()> {
    if matches!(config.inference.method, Method::Mcmc(_)) && space.node_count() > mcmc::MAX_UNKNOWNS {
        return Err(Error::Input(format!(
            "{}: the mesh has {} unknowns, and the method \"mcmc\" takes at most {}; check the result on a coarser mesh",
            config.path.display(),
            space.node_count(),
            mcmc::MAX_UNKNOWNS
        )));
    }
    let bytes =
        estimate(config, Task::Inference, space.dim(), space.node_count() as f64) + jacobian(config, target);
    require(bytes, &format!("{}: this problem", config.path.display()), "use a coarser mesh")
}

/// Checks a design among some candidate measurements, which holds two matrices of all their pairs.
pub fn check_design(config: &Config, space: &Space, rows: usize) -> Result<()> {
    let pairs = (2 * size_of::<f64>() * rows * rows) as f64;
    let bytes = estimate(config, Task::Inference, space.dim(), space.node_count() as f64) + pairs;
    require(bytes, &format!("choosing among {rows} measurements"), "give fewer candidates")
}

pub fn check_samples(space: &Space, count: usize) -> Result<()> {
    require(
        32.0 * space.node_count() as f64 * count as f64,
        &format!("writing {count} samples"),
        "ask for fewer",
    )
}
