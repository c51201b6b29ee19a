//! A result as `posterior.h5` holds it: complete, so that it needs none of the inputs.

use std::path::Path;
use std::sync::Arc;

use super::summary::Summary;
use super::{Domain, Error, Problem, Result};
use crate::config::Config;
use crate::fem::Space;
use crate::inference::statistics::Statistics;
use crate::inference::{Covariance, Estimate, Fit, Method, Record, Target, laplace, svi};
use crate::io::observations::{Measurement, Observations, Quantity, Site};
use crate::io::{FileError, hdf5, vtu};
use crate::mesh::reference::node_count;
use crate::mesh::{Boundary, Face, Mesh, Point};
use crate::model::Prior;
use crate::store::{Store, StoreError};

pub const POSTERIOR_H5: &str = "posterior.h5";
pub const POSTERIOR_VTU: &str = "posterior.vtu";

/// A problem with its fit.
pub struct Outcome {
    pub problem: Problem,
    pub fit: Fit,
    pub history: Vec<Record>,
    pub summary: Summary,
}

fn flatten(points: &[Point], dim: usize) -> Vec<f64> {
    points.iter().flat_map(|point| &point[..dim]).copied().collect()
}

fn unflatten(values: &[f64], dim: usize) -> Vec<Point> {
    values
        .chunks_exact(dim)
        .map(|row| std::array::from_fn(|axis| row.get(axis).copied().unwrap_or(0.0)))
        .collect()
}

fn texts(store: &Store, name: &str) -> std::result::Result<Vec<Vec<String>>, StoreError> {
    serde_json::from_str(store.text(name)?).map_err(|_| StoreError(name.into()))
}

/// Stores a mesh under `/mesh`.
fn save_mesh<'a>(mesh: &'a Mesh, store: &mut Store<'a>) {
    store.put_table("mesh/nodes", mesh.dim, flatten(&mesh.nodes, mesh.dim));
    store.put_table("mesh/cells", mesh.nodes_per_cell(), &mesh.cells[..]);
    let faces = mesh.boundaries.iter().enumerate().flat_map(|(index, boundary)| {
        boundary.faces.iter().flat_map(move |face| [index, face.cell, face.side])
    });
    store.put_table("mesh/boundary_faces", 3, faces.map(|entry| entry as u32).collect::<Vec<_>>());
    store.put_text(
        "mesh/boundary_names",
        &serde_json::json!(mesh.boundaries.iter().map(|b| &b.names).collect::<Vec<_>>()).to_string(),
    );
}

fn load_mesh(store: &Store) -> std::result::Result<Mesh, StoreError> {
    let malformed = |name: &str| StoreError(format!("mesh/{name}"));
    let dim = store
        .arrays
        .get("mesh/nodes")
        .and_then(|entry| entry.1)
        .filter(|dim| (2..=3).contains(dim))
        .ok_or(malformed("nodes"))?;
    let (nodes, cells) = (unflatten(store.get("mesh/nodes")?, dim), store.get::<u32>("mesh/cells")?.to_vec());
    // Nodes must be numbered as the cells first reach them.
    let reached = cells.iter().try_fold(0, |count, &node| (node <= count).then(|| count.max(node + 1)));
    if reached != Some(nodes.len() as u32) || cells.is_empty() || cells.len() % node_count(dim) != 0 {
        return Err(malformed("cells"));
    }
    let count = cells.len() / node_count(dim);
    let mut boundaries: Vec<Boundary> = texts(store, "mesh/boundary_names")?
        .into_iter()
        .map(|names| Boundary { names, faces: Vec::new() })
        .collect();
    for row in store.get::<u32>("mesh/boundary_faces")?.as_chunks::<3>().0 {
        let [index, cell, side] = row.map(|entry| entry as usize);
        let boundary = boundaries
            .get_mut(index)
            .filter(|_| cell < count && side < 2 * dim)
            .ok_or(malformed("boundary_faces"))?;
        boundary.faces.push(Face { cell, side });
    }
    Ok(Mesh { dim, nodes, cells, boundaries, labels: (1..=count as u64).collect() })
}

/// Stores a row for each measurement under `/observations`.
fn save_observations(problem: &Problem, store: &mut Store) {
    let (table, dim) = (&problem.observations, problem.space.dim());
    let (all, site) = (&table.measurements, |measurement: &Measurement| &table.sites[measurement.site]);
    let experiment = |measurement| {
        super::flow::experiment_named(&problem.config, &site(measurement).experiment).unwrap_or(0) as u32
    };
    store.put_table(
        "observations/position",
        dim,
        flatten(&all.iter().map(|m| site(m).position).collect::<Vec<_>>(), dim),
    );
    store.put("observations/quantity", all.iter().map(|m| m.quantity as u8).collect::<Vec<_>>());
    store.put("observations/experiment", all.iter().map(experiment).collect::<Vec<_>>());
    store.put("observations/value", problem.likelihood.values.clone());
    store.put("observations/sigma", all.iter().map(|m| m.sigma.unwrap_or(f64::NAN)).collect::<Vec<_>>());
    store.put(
        "observations/fitted",
        problem.likelihood.fitted.iter().map(|&fitted| u8::from(fitted)).collect::<Vec<_>>(),
    );
}

fn load_observations(
    store: &Store,
    config: &Config,
    dim: usize,
) -> std::result::Result<(Observations, Vec<bool>), StoreError> {
    let values = Some(store.get::<f64>("observations/value")?)
        .filter(|values| !values.is_empty())
        .ok_or(StoreError("observations/value".into()))?;
    let count = values.len();
    let (quantities, experiments) = (
        store.sized::<u8>("observations/quantity", count)?,
        store.sized::<u32>("observations/experiment", count)?,
    );
    let (sigmas, fitted) =
        (store.sized::<f64>("observations/sigma", count)?, store.sized::<u8>("observations/fitted", count)?);
    let mut table = Observations { source: POSTERIOR_H5.into(), ..Observations::default() };
    for (row, position) in
        unflatten(store.sized("observations/position", count * dim)?, dim).into_iter().enumerate()
    {
        let quantity = *Quantity::ALL
            .get(quantities[row] as usize)
            .ok_or_else(|| StoreError("observations/quantity".into()))?;
        let experiment = config
            .experiments
            .get(experiments[row] as usize)
            .ok_or_else(|| StoreError("observations/experiment".into()))?;
        table.sites.push(Site { line: row + 1, position, experiment: experiment.name.clone() });
        table.measurements.push(Measurement {
            site: row,
            quantity,
            value: values[row],
            sigma: Some(sigmas[row]).filter(|sigma| !sigma.is_nan()),
        });
    }
    Ok((table, fitted.iter().map(|&fitted| fitted != 0).collect()))
}

/// Writes samples that lie end to end as `/GROUP/samples` of an HDF5 file, and as the fields of a VTU file.
pub fn write_samples(
    [h5, grid]: &[std::path::PathBuf; 2],
    group: &str,
    config: &Config,
    mesh: &Mesh,
    samples: &[f64],
) -> Result<()> {
    let mut store = Store::default();
    save_mesh(mesh, &mut store);
    store.put_table(&format!("{group}/samples"), mesh.nodes.len(), samples);
    hdf5::write(h5, &[("config".into(), config.resolved_text())].into(), &store)?;
    Ok(vtu::write(grid, mesh, &vtu::sample_fields(mesh, samples).collect::<Vec<_>>())?)
}

impl Outcome {
    /// The mean and the standard deviation of k, which is log-normal at each node.
    fn permeability(&self) -> (Vec<f64>, Vec<f64>) {
        let moments = |(&mean, &std): (&f64, &f64)| crate::linalg::normal::exponential_moments(mean, std);
        self.fit.estimate.mean.iter().zip(&self.fit.statistics.std).map(moments).unzip()
    }

    pub fn write(&self, directory: &Path) -> Result<()> {
        let (Self { problem, fit, .. }, (k_mean, k_std)) = (self, self.permeability());
        let (mesh, statistics) = (&problem.space.mesh, &fit.statistics);
        let mut store = Store::default();
        save_mesh(mesh, &mut store);
        save_observations(problem, &mut store);
        fit.estimate.save("posterior", &mut store);
        fit.family.iter().for_each(|family| family.save(&mut store));
        store.put("posterior/std", &statistics.std[..]);
        store.put_table("posterior/samples", mesh.nodes.len(), &statistics.samples[..]);
        store.put("posterior/k_mean", &k_mean[..]);
        store.put("posterior/k_std", &k_std[..]);
        store.put("observations/predicted", &statistics.predictions[..]);
        store.put("prior/mean", problem.prior.mean());
        problem.truth.iter().for_each(|truth| store.put("truth/log_k", &truth[..]));
        for (index, name) in Record::COLUMNS.iter().enumerate() {
            store.put(
                &format!("history/{name}"),
                self.history.iter().map(|record| record.values()[index]).collect::<Vec<_>>(),
            );
        }
        let attributes =
            [("config".into(), problem.config.resolved_text()), ("summary".into(), self.summary.to_json())];
        hdf5::write(&directory.join(POSTERIOR_H5), &attributes.into(), &store)?;

        let named =
            [("mean", &fit.estimate.mean), ("std", &statistics.std), ("k_mean", &k_mean), ("k_std", &k_std)];
        let fields = named
            .into_iter()
            .chain(problem.truth.iter().map(|truth| ("truth", truth)))
            .map(|(name, values)| (name.to_owned(), &values[..]));
        Ok(vtu::write(
            &directory.join(POSTERIOR_VTU),
            mesh,
            &fields.chain(vtu::sample_fields(mesh, &statistics.samples)).collect::<Vec<_>>(),
        )?)
    }

    pub fn read(directory: &Path) -> Result<Self> {
        let path = directory.join(POSTERIOR_H5);
        if !path.exists() {
            return Err(FileError::in_file(
                directory,
                format!(
                    "there is no {POSTERIOR_H5} here; name the output directory of a finished `bfr infer`"
                ),
            )
            .into());
        }
        let (attributes, store) = hdf5::read(&path)?;
        let attribute = |name: &str| attributes.get(name).map_or("", String::as_str);
        let (summary, config) =
            (Summary::from_json(attribute("summary"), &path)?, Config::parse(attribute("config"), &path)?);
        Self::from_store(&store, config, summary).map_err(|error| match error {
            Error::Input(problem) => FileError::in_file(&path, problem).into(),
            other => other,
        })
    }

    fn from_store(store: &Store, config: Config, summary: Summary) -> Result<Self> {
        let space = Arc::new(Space::new(load_mesh(store)?));
        let nodes = space.node_count();
        let field = |name: &str| store.sized::<f64>(name, nodes).map(<[f64]>::to_vec);
        let (observations, fitted) = load_observations(store, &config, space.dim())?;
        let truth = store.has("truth/log_k").then(|| field("truth/log_k")).transpose()?;
        let domain = Domain { config, space, truth, coarser: Vec::new() };
        let problem =
            Problem::assemble(domain, observations, fitted, field("prior/mean")?, summary.level_identified)?;
        let family = match &problem.config.inference.method {
            Method::Svi(settings) => Some(svi::load_family(settings.family, store, nodes)?),
            Method::Laplace => None,
        };
        let statistics = Statistics {
            std: field("posterior/std")?,
            std_error: summary.std_monte_carlo_error,
            draws: summary.variance_samples,
            samples: store
                .sized("posterior/samples", problem.config.inference.kept_samples * nodes)?
                .to_vec(),
            predictions: store.sized("observations/predicted", problem.likelihood.values.len())?.to_vec(),
            predictive_variances: Vec::new(),
        };
        let mut history = vec![[0.0; Record::COLUMNS.len()]; store.get::<f64>("history/iteration")?.len()];
        for (index, name) in Record::COLUMNS.iter().enumerate() {
            let column = store.sized::<f64>(&format!("history/{name}"), history.len())?;
            history.iter_mut().zip(column).for_each(|(record, &value)| record[index] = value);
        }
        let estimate = Estimate::load("posterior", store, nodes, problem.likelihood.groups.len())?;
        Ok(Self {
            problem,
            fit: Fit { estimate, family, statistics },
            history: bytemuck::cast_vec(history),
            summary,
        })
    }

    /// The posterior as something to draw from and to multiply by.
    pub fn posterior(&mut self) -> Result<Posterior<'_>> {
        let (mut target, Fit { estimate, family, .. }) = (self.problem.target(), &self.fit);
        let covariance: Box<dyn Covariance> = match family {
            Some(family) => Box::new(&**family),
            None => laplace::linearise_at(&mut target, estimate)
                .and_then(|_| laplace::covariance(&mut target, estimate))?,
        };
        Ok(Posterior { target, covariance, mean: &estimate.mean })
    }
}

pub struct Posterior<'a> {
    target: Target<'a>,
    covariance: Box<dyn Covariance + 'a>,
    mean: &'a [f64],
}

impl Posterior<'_> {
    /// Samples `first..first + width`. With the run's seed, the first ones are the stored ones.
    pub fn sample(&mut self, seed: u64, first: usize, width: usize) -> Result<crate::linalg::Batch> {
        use crate::linalg::random::{Purpose, Stream};
        let (deviations, mean) = (
            self.covariance.draw(
                &mut self.target,
                Stream::new(seed, Purpose::PosteriorSample),
                first,
                width,
            )?,
            self.mean,
        );
        Ok(deviations.map(|i, deviation| deviation + crate::linalg::Lanes::splat(mean[i])))
    }

    /// Σ·x.
    pub fn apply(&mut self, x: &crate::linalg::Batch) -> Result<crate::linalg::Batch> {
        Ok(self.covariance.apply(&mut self.target, x)?)
    }
}
