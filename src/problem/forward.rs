//! The flow through the true field.

use crate::config::DataSource;
use crate::flow::NodalFlow;
use crate::io::observations::{Observations, Quantity};
use crate::model::Accuracy;
use crate::problem::files::read_named;
use crate::problem::flow::{elements, placement};
use crate::problem::observations::{sites, synthetic};
use crate::problem::{Domain, Notes, Result};

const TOLERANCE: f64 = 1e-9;

pub struct Forward {
    /// Every quantity at the config's points, without noise.
    pub predictions: Observations,
    /// One for each experiment.
    pub flows: Vec<NodalFlow>,
    pub iterations: usize,
}

/// It also settles the elements, by what the config measures.
pub fn solve(domain: &mut Domain, notes: Notes) -> Result<Forward> {
    let dim = domain.space.dim();
    let (mut sites, measured) = match &domain.config.data {
        Some(DataSource::File(file)) => {
            let table = read_named(file, |path| sites::read(&domain.config, &domain.space.mesh, path))?;
            let measured = table.measurements.iter().map(|measurement| measurement.quantity).collect();
            (table, measured)
        }
        Some(DataSource::Synthetic { points, quantities, .. }) => {
            (synthetic::sites(domain, points)?, synthetic::quantities(quantities, dim)?)
        }
        None => (Observations::default(), Vec::new()),
    };
    elements::choose(&mut domain.config, &measured)?;
    let config = &domain.config;
    sites.notes.iter().chain(&domain.slit).cloned().for_each(&mut *notes);

    // A row of log k alone may carry any label; here it is asked for the flow too.
    for measurement in sites.measurements.iter().filter(|measurement| measurement.quantity == Quantity::LogK)
    {
        let name = &mut sites.sites[measurement.site].experiment;
        if placement::experiment_named(config, name).is_err() {
            name.clear();
        }
    }
    let mut quantities = placement::flow_quantities(config, dim, measured.contains(&Quantity::Drawdown));
    quantities.push(Quantity::LogK);
    let mut predictions = placement::measure_everywhere(config, &sites, &quantities);
    let (flow, truth) = synthetic::true_flow(domain, &predictions, notes)?;
    let (values, flows, iterations) = flow.solve_fully(&truth, Accuracy::uniform(TOLERANCE))?;
    predictions.set_values(&values);
    Ok(Forward { predictions, flows, iterations })
}
