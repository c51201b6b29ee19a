//! The mesh of a config, and the fields and the prior that live on it.

pub(super) mod coarser;
pub(super) mod walls;
pub mod well_field;

use std::sync::Arc;

use crate::config::{Config, DataSource, FieldSource, Given, Located, MeshSource, Points};
use crate::fem::Space;
use crate::flow::BadValue;
use crate::io::observations::{Frame, Observations, Quantity};
use crate::io::raster::Raster;
use crate::io::values::{self, Wanted};
use crate::io::{FileError, gmsh};
use crate::linalg::parallel;
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::{WIDE, runs};
use crate::mesh::lookup::Lookup;
use crate::mesh::{self, Mesh, generate};
use crate::model::PriorFamily;
use crate::prior::{Correlation, Priors};
use crate::problem::files::{check_overlap, read_named};
use crate::problem::flow::coefficients;
use crate::problem::memory::{self, Task};
use crate::problem::observations::sites;
use crate::problem::{Error, Result};
use coarser::Coarse;

/// Beyond this, log k is surely k itself or a mistake: e¹⁰⁰ is about 10⁴³.
pub(in crate::problem) const LOG_K_LIMIT: f64 = 100.0;

pub const UPRIGHT_FORMULA: &str =
    "the mesh is a section in the x-z plane, whose z is called y in formulas and results; write y";

pub struct Domain {
    pub config: Config,
    pub space: Arc<Space>,
    pub truth: Option<Vec<f64>>,
    pub coarser: Vec<Coarse>,
    /// What to say of a slit in the mesh that may not be meant.
    pub slit: Option<String>,
}

/// The sensors that a config places itself, before there is a mesh.
fn placed_sensors(config: &Config, frame: Frame) -> Result<Observations> {
    match &config.data {
        Some(
            DataSource::File(file)
            | DataSource::Synthetic { points: Located { value: Points::File(file), .. }, .. },
        ) => read_named(file, |path| sites::read_unplaced(config, frame, path)),
        Some(DataSource::Synthetic { points: Located { value: Points::List(list), .. }, .. }) => {
            Ok(Observations::at(
                "",
                list.iter().map(|point| std::array::from_fn(|axis| point.get(axis).copied().unwrap_or(0.0))),
            ))
        }
        _ => Ok(Observations::default()),
    }
}

fn raster_mesh(config: &Config, task: Task, file: &Located<std::path::PathBuf>) -> Result<Mesh> {
    let raster = read_named(file, Raster::read)?;
    let inside = raster.values.iter().enumerate().filter(|cell| !cell.1.is_nan());
    let cells: Vec<_> = inside.map(|(cell, &value)| (raster.place(cell), value)).collect();
    if cells.is_empty() {
        return Err(FileError::in_file(
            &file.value,
            "every cell is NODATA; give those of the aquifer a number",
        )
        .into());
    }
    memory::check(config, task, 2, cells.len() as f64)?;
    Ok(generate::raster(raster.origin, raster.spacing, &cells))
}

/// The mesh and those before it, the finest last. A well-field needs the coefficients' tables, and so reads them.
fn meshes(config: &mut Config, task: Task) -> Result<Vec<Mesh>> {
    let refinement = config.refinement.value;
    let levels = refinement.saturating_sub(coarser::MOST_MESHES)..=refinement;
    let mut meshes = vec![match &config.mesh.clone() {
        MeshSource::Raster(file) => raster_mesh(config, task, file)?,
        MeshSource::WellField(given) => {
            let frame = Frame { dim: 2 + usize::from(given.thickness.is_some()), is_upright: false };
            coefficients::read_tables(config, frame)?;
            let mesh = well_field::design(config, given, &placed_sensors(config, frame)?)?.mesh().map_err(
                |cause| {
                    Error::at(
                        format!("{}: cannot make the well-field", config.path.display()),
                        cause,
                        "; move rivers that touch each other apart",
                    )
                },
            )?;
            memory::check(config, task, mesh.dim, mesh.cell_count() as f64)?;
            mesh
        }
        MeshSource::Shell(shell) => {
            memory::check(config, task, shell.dim, 12.0)?;
            return Ok(levels.map(|level| shell.mesh(level)).collect());
        }
        MeshSource::Box { min, max, cells } => {
            memory::check(config, task, cells.len(), cells.iter().map(|&count| count as f64).product())?;
            generate::cuboid(min, max, cells)
        }
        MeshSource::Gmsh(file) => {
            let mesh = read_named(file, gmsh::read)?;
            memory::check(config, task, mesh.dim, mesh.cell_count() as f64)?;
            mesh
        }
    }];
    (0..refinement).for_each(|level| meshes.push(meshes[level].refined()));
    Ok(meshes.split_off(*levels.start()))
}

/// Refuses a formula in z on a section, where it would be zero.
fn check_upright(config: &Config, mesh: &Mesh) -> Result<()> {
    let fields = [&config.truth, &config.prior.mean].into_iter().filter_map(|field| match field {
        Some(FieldSource::Formula(Located { value, name })) => Some((value, name)),
        _ => None,
    });
    let flows = config.coefficients().filter_map(|coefficient| match &coefficient.given {
        Given::Formula(formula) => Some((formula, &coefficient.name)),
        _ => None,
    });
    match fields.chain(flows).find(|(formula, _)| mesh.is_upright && formula.uses_z()) {
        Some((_, name)) => Err(Error::Input(format!("{name}: {UPRIGHT_FORMULA}"))),
        None => Ok(()),
    }
}

impl Domain {
    /// On a mesh that was made elsewhere.
    pub fn given(config: Config, space: Arc<Space>) -> Self {
        Self { config, space, truth: None, coarser: Vec::new(), slit: None }
    }

    pub fn new(mut config: Config, task: Task) -> Result<Self> {
        let mut meshes = meshes(&mut config, task)?;
        let space = Arc::new(Space::new(meshes.swap_remove(meshes.len() - 1)));
        // A server knows one mesh.
        let coarser = if task == Task::Inference && config.model.is_none() {
            coarser::choose(&config, meshes)
        } else {
            Vec::new()
        };
        if let Some(point) = space.weights.iter().position(|weight| !(weight.is_normal() && *weight > 0.0)) {
            let label = space.mesh.labels[point / space.mesh.nodes_per_cell()];
            return Err(Error::Input(format!(
                "{}: a cell within element {label} of the mesh is tangled or flat; repair the geometry",
                config.path.display()
            )));
        }
        let slit = walls::check_fused(&config, &space.mesh)?;
        check_upright(&config, &space.mesh)?;
        if config.tables.is_empty() {
            coefficients::read_tables(&mut config, (&space.mesh).into())?;
        }
        coefficients::check_tables(&config, &space.mesh)?;
        let mut domain = Self { config, space, truth: None, coarser, slit };
        domain.truth = domain.config.truth.as_ref().map(|source| domain.field(source)).transpose()?;
        Ok(domain)
    }

    /// The true field, for a command that cannot do without.
    pub fn required_truth(&self) -> Result<&[f64]> {
        let missing = || {
            Error::Input(format!(
                "{}: this needs a field; add [truth] with `log_k` or `file`",
                self.config.path.display()
            ))
        };
        self.truth.as_deref().ok_or_else(missing)
    }

    /// log k at the nodes.
    pub fn field(&self, source: &FieldSource) -> Result<Vec<f64>> {
        let mesh = &self.space.mesh;
        let (values, name) = match source {
            FieldSource::Formula(Located { value, name }) => {
                let values = parallel::map(mesh.nodes.len(), |i| {
                    BadValue::evaluate(value, name, mesh.nodes[i], mesh.dim)
                });
                (values.into_iter().collect::<std::result::Result<Vec<f64>, _>>()?, name)
            }
            FieldSource::File(file) => {
                let table = Lookup::new(field_rows(mesh, file)?);
                check_overlap(mesh, &table, &file.value)?;
                (parallel::map(mesh.nodes.len(), |node| table.at(mesh.nodes[node])), &file.name)
            }
        };
        match values.iter().position(|value| value.abs() > LOG_K_LIMIT) {
            Some(node) => Err(Error::Input(format!(
                "{name} is {} at {}, beyond ±{LOG_K_LIMIT}; it must be the natural logarithm of k",
                values[node],
                mesh::describe(mesh.nodes[node], mesh.dim)
            ))),
            None => Ok(values),
        }
    }

    pub fn priors(&self, mean: Vec<f64>) -> Result<Priors> {
        let Located { value: recipe, name } = &self.config.prior.recipe;
        let dim = self.space.dim();
        if matches!(&recipe.correlation, Correlation::Range(ranges) if ranges.len() != 1 && ranges.len() != dim)
        {
            return Err(Error::Input(format!("{name} must be one number, or {dim} on this mesh")));
        }
        Ok(Priors::new(self.space.clone(), recipe.clone(), mean))
    }

    /// Exact draws from the prior, end to end, and the δ that they are for: the config's, or else one. A range
    /// that is to be learned is in the middle of its grid, and then a σ that is to be learned is one.
    pub fn prior_samples(&self, count: usize, progress: crate::problem::Progress) -> Result<(Vec<f64>, f64)> {
        memory::check_samples(&self.space, count)?;
        let mean = self.config.prior.mean.as_ref().map(|source| self.field(source)).transpose()?;
        let priors = self.priors(mean.unwrap_or_else(|| vec![0.0; self.space.node_count()]))?;
        let shape = crate::model::Shape::default();
        let prior = priors.member(shape);
        let precision = priors.fixed_precision(shape).unwrap_or(if priors.learns_range() {
            priors.reference_precision(shape)
        } else {
            1.0
        });
        let mut samples = Vec::new();
        for some in runs(0..count, WIDE) {
            let draws = prior.draw(Stream::new(self.config.seed, Purpose::PriorSample), some.clone())?;
            samples.extend(draws.scaled(precision.sqrt().recip()).shifted(1.0, prior.mean()).values());
            progress(some.end, count);
        }
        Ok((samples, precision))
    }
}

/// The positions and the values of log k in a table or a raster.
fn field_rows(mesh: &Mesh, file: &Located<std::path::PathBuf>) -> Result<Vec<[f64; 4]>> {
    if Raster::is_at(&file.value) {
        return read_named(file, |path| {
            values::read(path, mesh.into(), &Wanted { names: &[], missing: None })
        });
    }
    let table = &read_named(file, |path| Observations::read(path, mesh))?;
    let of_field = table.measurements.iter().filter(|measurement| measurement.quantity == Quantity::LogK);
    let row = |([x, y, z], value): (mesh::Point, f64)| [x, y, z, value];
    let rows: Vec<_> = of_field
        .map(|m| row((table.sites[m.site].position, m.value)))
        .filter(|row| !row[0].is_nan())
        .collect();
    if rows.is_empty() {
        return Err(
            FileError::in_file(&table.source, "there are no values in a column `log_k`; add them").into()
        );
    }
    if let Some(doubt) = crate::problem::observations::mistakes::unlogged(table)
        .filter(|_| rows.iter().all(|row| row[3] < 1.0))
    {
        return Err(Error::Input(doubt));
    }
    Ok(rows)
}
