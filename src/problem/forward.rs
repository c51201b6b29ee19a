//! The flow through the true field.

use super::domain::read_named;
use super::flow::{self, Placement};
use super::{Domain, Notes, Result, synthetic};
use crate::config::DataSource;
use crate::darcy::{Darcy, NodalFlow};
use crate::io::observations::{Observations, Quantity};
use crate::linalg::Batch;
use crate::model::{Accuracy, ForwardModel, Model};

const TOLERANCE: f64 = 1e-9;

pub struct Forward {
    /// Every quantity at the config's points, without noise.
    pub predictions: Observations,
    /// One for each experiment.
    pub flows: Vec<NodalFlow>,
    pub iterations: usize,
}

/// Sets a table's values to the true field's, and returns the model that found them.
pub(super) fn fill_in(
    domain: &Domain,
    table: &mut Observations,
    tolerance: f64,
    placement: Placement,
) -> Result<Darcy> {
    let (truth, mut model) =
        (domain.required_truth()?, flow::model(&domain.config, &domain.space, table, placement)?);
    model.set_accuracy(Accuracy::uniform(tolerance));
    let values = model.predict(&Batch::from_columns(&[truth]))?.column(0);
    table.measurements.iter_mut().zip(values).for_each(|(measurement, value)| measurement.value = value);
    Ok(model)
}

pub fn solve(domain: &Domain, notes: Notes) -> Result<Forward> {
    let (config, dim) = (&domain.config, domain.space.dim());
    flow::experiments(config, &domain.space, Placement::Strict(notes))?;
    let sites = match &config.data {
        Some(DataSource::File(file)) => read_named(file, |path| Observations::read(path, dim))?,
        Some(DataSource::Synthetic { points, .. }) => synthetic::sites(domain, points)?,
        None => Observations::default(),
    };
    let mut sites = sites;
    // A row of log k alone may carry any label; here it is asked for the flow too.
    for measurement in sites.measurements.iter().filter(|measurement| measurement.quantity == Quantity::LogK)
    {
        let name = &mut sites.sites[measurement.site].experiment;
        if flow::experiment_named(config, name).is_err() {
            name.clear();
        }
    }
    let mut predictions = flow::measure_everywhere(config, &sites, &Quantity::all(dim).collect::<Vec<_>>());
    let model = fill_in(domain, &mut predictions, TOLERANCE, Placement::Strict(notes))?;
    let flows = (0..config.experiments.len()).filter_map(|experiment| model.nodal_flow(experiment)).collect();
    Ok(Forward { predictions, flows, iterations: model.iterations() })
}
