//! A result as `posterior.h5` holds it: complete, so that it needs none of the inputs.

use std::path::Path;
use std::sync::Arc;

use super::arrays::{Arrays, put_fit};
use super::mesh::{load_mesh, save_mesh};
use super::observations::{load_observations, save_observations};
use super::outcome::Outcome;
use super::summary::Summary;
use crate::config::{Config, Edition, Given};
use crate::fem::Space;
use crate::inference::posterior::statistics::Statistics;
use crate::inference::svi::Variational;
use crate::inference::{Estimate, Fit, Form, Method, Record};
use crate::io::{FileError, hdf5, vtu};
use crate::linalg::parallel;
use crate::mesh::Mesh;
use crate::mesh::lookup::Lookup;
use crate::problem::{Blame, Domain, Problem, Result};
use crate::store::{Store, StoreError};

pub const POSTERIOR_H5: &str = "posterior.h5";
pub const POSTERIOR_VTU: &str = "posterior.vtu";
/// The values of the coefficients that came from files, numbered in the order of their keys.
const TABLES: &str = "coefficients";
const PREDICTED_VARIANCES: &str = "observations/predicted_variance";
/// The format version of files that hold samples alone. That of a result is the edition of its model.
const SAMPLES_VERSION: i64 = 1;

/// Writes samples that lie end to end as `/GROUP/samples` of an HDF5 file, and as the fields of a VTU file.
pub fn write_samples(
    [h5, grid]: &[std::path::PathBuf; 2],
    group: &str,
    config: &Config,
    mesh: &Mesh,
    samples: &[f64],
) -> Result<()> {
    let mut store = Store::default();
    save_mesh(mesh, false, &mut store);
    store.put_table(&format!("{group}/samples"), mesh.nodes.len(), samples);
    hdf5::write(h5, SAMPLES_VERSION, &[("config".into(), config.resolved_text())].into(), &store)?;
    Ok(vtu::write(grid, mesh, &vtu::sample_fields(mesh, samples).collect::<Vec<_>>())?)
}

impl Outcome<'_> {
    /// Each file is written by one thread, so they go side by side, and beside some other work, whose result it returns.
    pub fn write<T>(&self, directory: &Path, meanwhile: impl FnOnce() -> T) -> Result<T> {
        let _timer = crate::timing::parallel("result files");
        let Self { problem, fit, .. } = self;
        let (k_mean, k_std) = self.permeability();
        let mesh = &problem.space.mesh;
        let statistics = &fit.statistics;
        let mut store = Store::default();
        save_mesh(mesh, problem.config.prior.zones.is_some(), &mut store);
        save_observations(problem, &mut store);
        for (index, table) in problem.config.tables.values().enumerate() {
            store.put_table(&format!("{TABLES}/{index}"), 4, table.rows.as_flattened());
        }
        put_fit(&mut store, fit);
        if !problem.unknowns.scalars.is_empty() {
            let keys: Vec<&String> = problem.unknowns.scalars.iter().map(|scalar| &scalar.key).collect();
            store.put_text("posterior/scalar_keys", &serde_json::json!(keys).to_string());
            store.put("posterior/unknowns", &fit.estimate.mean[..]);
            store.put("posterior/mean", &statistics.mean[..]);
        }
        store.put("posterior/std", &statistics.std[..]);
        store.put_table("posterior/samples", mesh.nodes.len(), &statistics.samples[..]);
        store.put("posterior/k_mean", &k_mean[..]);
        store.put("posterior/k_std", &k_std[..]);
        let measurements = problem.observations.measurements.len();
        store.put("observations/predicted", &statistics.predictions[..measurements]);
        if problem.config.is_transient() {
            store.put(PREDICTED_VARIANCES, &statistics.predictive_variances[..measurements]);
        }
        store.put("prior/mean", problem.prior().mean());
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
            [("mean", &statistics.mean), ("std", &statistics.std), ("k_mean", &k_mean), ("k_std", &k_std)];
        let fields = named
            .into_iter()
            .chain(problem.truth.iter().map(|truth| ("truth", truth)))
            .map(|(name, values)| (name.to_owned(), &values[..]));
        let fields: Vec<_> = fields.chain(vtu::sample_fields(mesh, &statistics.samples)).collect();
        let attributes = attributes.into();
        let version = problem.config.edition as i64;
        let write = |file: usize| match file {
            0 => hdf5::write(&directory.join(POSTERIOR_H5), version, &attributes, &store),
            _ => vtu::write(&directory.join(POSTERIOR_VTU), mesh, &fields),
        };
        let (written, other) =
            parallel::beside(|| parallel::ranges(2, 1, |files| write(files.start)), meanwhile);
        written.into_iter().collect::<std::result::Result<(), _>>()?;
        Ok(other)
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
        let (version, attributes, store) = hdf5::read(&path)?;
        let edition = Edition::of_version(version);
        let attribute = |name: &str| attributes.get(name).map_or("", String::as_str);
        let summary = Summary::from_json(attribute("summary"), &path)?;
        let config = Config::parse(attribute("config"), &path, edition)?;
        Self::from_store(&store, config, summary).map_err(|error| match error.blame() {
            Blame::Input => crate::problem::Error::at(path.display(), error, ""),
            _ => error,
        })
    }

    fn from_store(store: &Store, mut config: Config, summary: Summary) -> Result<Self> {
        let from_files =
            config.coefficients().filter(|coefficient| matches!(coefficient.given, Given::Table { .. }));
        let keys: std::collections::BTreeSet<String> =
            from_files.map(|coefficient| coefficient.key.clone()).collect();
        for (index, key) in keys.into_iter().enumerate() {
            let name = format!("{TABLES}/{index}");
            let values =
                Some(store.get::<f64>(&name)?).filter(|values| values.iter().all(|value| value.is_finite()));
            config
                .tables
                .insert(key, Arc::new(Lookup::new(values.ok_or(StoreError(name))?.as_chunks().0.to_vec())));
        }
        let space = Arc::new(Space::new(load_mesh(store)?));
        let nodes = space.node_count();
        let field = |name: &str| store.sized::<f64>(name, nodes).map(<[f64]>::to_vec);
        let (observations, fitted) = load_observations(store, &config, space.dim(), POSTERIOR_H5)?;
        let truth = store.has("truth/log_k").then(|| field("truth/log_k")).transpose()?;
        let domain = Domain { truth, ..Domain::given(config, space) };
        let mut problem =
            Problem::assemble(domain, observations, fitted, field("prior/mean")?, summary.level_identified)?;
        let measurements = problem.observations.measurements.len();
        let arrays = Arrays { store, data: &problem.data, dimension: problem.unknowns.count() };
        let estimate = Estimate { adaptation: arrays.adaptation(nodes)?, ..arrays.estimate("posterior")? };
        let parameters = arrays.parameters()?;
        let form = match (&problem.config.inference.method, summary.mcmc.clone()) {
            (Method::Svi(settings), _) => {
                Form::Variational(Variational::stored(settings.family, nodes, || arrays.factor())?.into())
            }
            (Method::Laplace, _) => Form::Laplace(arrays.approximation(&estimate)?),
            (Method::Mcmc(_), Some(mixing)) if mixing.chains * mixing.draws > 1 => {
                Form::Chains(arrays.samples(mixing.chains * mixing.draws)?, mixing)
            }
            (Method::Mcmc(_), _) => return Err(StoreError("summary".into()).into()),
        };
        problem.adopt(&estimate);
        let statistics = Statistics {
            mean: field("posterior/mean")?,
            std: field("posterior/std")?,
            blind_share: summary.blind_share,
            std_error: summary.std_monte_carlo_error,
            draws: summary.variance_samples,
            samples: store.sized("posterior/samples", problem.config.inference.draws.kept * nodes)?.to_vec(),
            predictions: problem.rows.extend(store.sized("observations/predicted", measurements)?),
            predictive_variances: store.sized_or_empty(PREDICTED_VARIANCES, measurements)?,
        };
        let mut history = vec![[0.0; Record::COLUMNS.len()]; store.get::<f64>("history/iteration")?.len()];
        for (index, name) in Record::COLUMNS.iter().enumerate() {
            let column = store.sized::<f64>(&format!("history/{name}"), history.len())?;
            history.iter_mut().zip(column).for_each(|(record, &value)| record[index] = value);
        }

        Ok(Self {
            problem,
            fit: Fit { estimate, form, parameters, statistics },
            history: history.into_iter().map(Record::from_row).collect(),
            summary,
        })
    }
}
