//! Which elements solve a config's flow, and what the mixed ones do not offer.

use crate::config::{Config, Edition};
use crate::flow::Elements;
use crate::io::observations::Quantity;
use crate::problem::{Error, Result};

/// The first part of a config that needs the pressure elements.
fn needs_pressure(config: &Config) -> Option<String> {
    let medium = &config.medium;
    let of_medium = medium
        .storage
        .iter()
        .chain(&medium.anisotropy)
        .chain(medium.leakage.iter().flatten())
        .chain(&medium.mean_pressure);
    let boundaries = config.experiments.iter().flat_map(|experiment| &experiment.boundaries);
    let mut coefficients = of_medium.chain(boundaries.filter_map(|boundary| boundary.conductance.as_ref()));
    let learned = config
        .coefficients()
        .find(|coefficient| coefficient.is_learned())
        .map(|found| format!("{}, which is learned,", found.name));
    let bore = config
        .wells()
        .find(|well| well.radius.is_some())
        .map(|well| format!("{}, with a `radius`,", well.position.name));
    let zones = config.prior.zones.as_ref().map(|zones| zones.name.clone());
    coefficients.next().map(|found| found.name.clone()).or(learned).or(bore).or(zones)
}

pub fn refusal(subject: &str) -> Error {
    Error::Input(format!("{subject} is not offered by the mixed elements; set flow.elements = \"pressure\""))
}

/// Settles a config's elements, unless the user has. The second edition kept the mixed ones wherever velocities are measured or predicted.
pub fn choose(config: &mut Config, measured: &[Quantity]) -> Result<()> {
    let need = needs_pressure(config);
    let has_velocities =
        measured.iter().any(|quantity| quantity.is_velocity()) || need.is_none() && measured.is_empty();
    if config.edition == Edition::Current || !has_velocities {
        config.suggest_elements(Elements::Pressure);
    }
    need.filter(|_| config.elements() == Elements::Mixed).map_or(Ok(()), |subject| Err(refusal(&subject)))
}
