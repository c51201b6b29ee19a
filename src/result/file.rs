//! A result as `posterior.h5` holds it: complete, so that it needs none of the inputs.

use std::path::Path;
use std::sync::Arc;

use super::mesh::{load_mesh, save_mesh};
use super::observations::{load_observations, save_observations};
use super::outcome::Outcome;
use super::summary::Summary;
use crate::config::Config;
use crate::fem::Space;
use crate::inference::statistics::Statistics;
use crate::inference::{Estimate, Fit, Method, Record, svi};
use crate::io::{FileError, hdf5, vtu};
use crate::linalg::parallel;
use crate::mesh::Mesh;
use crate::model::Gaussian;
use crate::problem::{Blame, Domain, Problem, Result};
use crate::store::Store;

pub const POSTERIOR_H5: &str = "posterior.h5";
pub const POSTERIOR_VTU: &str = "posterior.vtu";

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
        let Self { problem, fit, .. } = self;
        let (k_mean, k_std) = self.permeability();
        let mesh = &problem.space.mesh;
        let statistics = &fit.statistics;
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
                self.history.iter().map(|record| record.to_row()[index]).collect::<Vec<_>>(),
            );
        }
        let attributes =
            [("config".into(), problem.config.resolved_text()), ("summary".into(), self.summary.to_json())];

        let named =
            [("mean", &fit.estimate.mean), ("std", &statistics.std), ("k_mean", &k_mean), ("k_std", &k_std)];
        let fields = named
            .into_iter()
            .chain(problem.truth.iter().map(|truth| ("truth", truth)))
            .map(|(name, values)| (name.to_owned(), &values[..]));
        let fields: Vec<_> = fields.chain(vtu::sample_fields(mesh, &statistics.samples)).collect();
        let attributes = attributes.into();
        let write = |file: usize| match file {
            0 => hdf5::write(&directory.join(POSTERIOR_H5), &attributes, &store),
            _ => vtu::write(&directory.join(POSTERIOR_VTU), mesh, &fields),
        };
        // Each is written by one thread, so they go side by side.
        Ok(parallel::ranges(2, 1, |files| write(files.start))
            .into_iter()
            .collect::<std::result::Result<(), _>>()?)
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
        let summary = Summary::from_json(attribute("summary"), &path)?;
        let config = Config::parse(attribute("config"), &path)?;
        Self::from_store(&store, config, summary).map_err(|error| match error.blame() {
            Blame::Input => crate::problem::Error::at(path.display(), error, ""),
            _ => error,
        })
    }

    fn from_store(store: &Store, config: Config, summary: Summary) -> Result<Self> {
        let space = Arc::new(Space::new(load_mesh(store)?));
        let nodes = space.node_count();
        let field = |name: &str| store.sized::<f64>(name, nodes).map(<[f64]>::to_vec);
        let (observations, fitted) = load_observations(store, &config, space.dim(), POSTERIOR_H5)?;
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
            samples: store.sized("posterior/samples", problem.config.inference.draws.kept * nodes)?.to_vec(),
            predictions: store.sized("observations/predicted", problem.data.values.len())?.to_vec(),
            predictive_variances: Vec::new(),
        };
        let mut history = vec![[0.0; Record::COLUMNS.len()]; store.get::<f64>("history/iteration")?.len()];
        for (index, name) in Record::COLUMNS.iter().enumerate() {
            let column = store.sized::<f64>(&format!("history/{name}"), history.len())?;
            history.iter_mut().zip(column).for_each(|(record, &value)| record[index] = value);
        }
        let estimate = Estimate::load("posterior", store, nodes, problem.data.groups.len())?;
        Ok(Self {
            problem,
            fit: Fit { estimate, family, statistics },
            history: history.into_iter().map(Record::from_row).collect(),
            summary,
        })
    }
}
