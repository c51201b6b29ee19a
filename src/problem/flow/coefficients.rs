//! A config's coefficients: the tables behind them, and the unknowns that learn them.

use std::sync::Arc;

use crate::config::{CoefficientConfig, Config, Given, Located, Role};
use crate::flow::{Coefficient, Profile};
use crate::formula::Formula;
use crate::io::observations::{Frame, Observations, Quantity};
use crate::io::values::{self, Wanted};
use crate::linalg;
use crate::mesh::Mesh;
use crate::mesh::lookup::Lookup;
use crate::model::{Law, Scalar, Unknowns};
use crate::problem::files::{check_overlap, read_named};
use crate::problem::{Error, Result};

/// The prior standard deviation of the logarithm of a coefficient over its first guess. With 95 % probability it lies
/// within a factor of 360 for storage and conductances, and of 20 for what drives the flow and for anisotropy.
const WIDE_SPREAD: f64 = 3.0;
const NARROW_SPREAD: f64 = 1.5;
const MOST_ZONES: usize = 1_000;
pub const ZONES: &str = "prior.zones";

fn column_names(role: Role) -> &'static [&'static str] {
    match role {
        Role::Pressure => &["pressure", "head", "stage", "p", "value"],
        Role::Source => &["source", "recharge", "value"],
        Role::Flux => &["flux", "value"],
        Role::Storage => &["storage", "storativity", "value"],
        Role::Conductance | Role::Anisotropy => &["conductance", "value"],
    }
}

/// Reads the files that a config's coefficients name.
pub fn read_tables(config: &mut Config, frame: Frame) -> Result<()> {
    let mut tables = std::collections::BTreeMap::new();
    for CoefficientConfig { key, name, role, given } in config.coefficients() {
        if let Given::Table { file, column } = given
            && !tables.contains_key(key)
        {
            let chosen: Vec<&str> = column.iter().map(String::as_str).collect();
            let wanted = Wanted {
                names: if chosen.is_empty() { column_names(*role) } else { &chosen },
                missing: matches!(role, Role::Source | Role::Flux | Role::Conductance).then_some(0.0),
            };
            let rows = read_named(&Located { value: file.clone(), name: name.clone() }, |path| {
                values::read(path, frame, &wanted)
            })?;
            tables.insert(key.clone(), Arc::new(Lookup::new(rows)));
        }
    }
    config.tables = tables;
    Ok(())
}

/// Refuses a table that lies far from the mesh.
pub fn check_tables(config: &Config, mesh: &Mesh) -> Result<()> {
    config.coefficients().try_for_each(|coefficient| {
        match (&coefficient.given, config.tables.get(&coefficient.key)) {
            (Given::Table { file, .. }, Some(table)) => check_overlap(mesh, table, file),
            _ => Ok(()),
        }
    })
}

/// By how much a learned pressure may differ from its guess: the span of the heads, or twice their distance from it.
fn pressure_unit(guess: f64, table: &Observations) -> f64 {
    let heads: Vec<f64> =
        table.measurements.iter().filter(|m| m.quantity == Quantity::Pressure).map(|m| m.value).collect();
    let (least, most) = linalg::range(heads.iter().copied());
    Some((most - least).max(2.0 * (linalg::mean(&heads) - guess).abs()))
        .filter(|unit| unit.is_normal() && *unit > 0.0)
        .unwrap_or(1.0)
}

/// All that is inferred from a table.
pub fn unknowns(config: &Config, mesh: &Mesh, table: &Observations) -> Result<Arc<Unknowns>> {
    let mut scalars: Vec<Scalar> = Vec::new();
    for CoefficientConfig { key, role, given, .. } in config.coefficients() {
        let &Given::Learned { guess, sigma } = given else { continue };
        let (law, spread) = match role {
            Role::Pressure => {
                (Law::Shift { unit: sigma.unwrap_or_else(|| pressure_unit(guess, table)) }, 1.0)
            }
            Role::Storage | Role::Conductance => (Law::Factor, sigma.unwrap_or(WIDE_SPREAD)),
            Role::Source | Role::Flux | Role::Anisotropy => (Law::Factor, sigma.unwrap_or(NARROW_SPREAD)),
        };
        if scalars.iter().all(|known| known.key != *key) {
            scalars.push(Scalar { key: key.clone(), guess, law, spread });
        }
    }
    for (key, spread) in super::bores::skins(config, mesh, table)? {
        if scalars.iter().all(|known| known.key != key) {
            scalars.push(Scalar { key, guess: 0.0, law: Law::Shift { unit: 1.0 }, spread });
        }
    }
    let unknowns = Unknowns::new(mesh.nodes.len(), scalars);
    let Some(Located { value: sigma, name }) = &config.prior.zones else { return Ok(Arc::new(unknowns)) };
    match mesh.zones.names.len() {
        1..=MOST_ZONES => Ok(Arc::new(unknowns.with_zones(mesh, ZONES, *sigma))),
        count => Err(Error::Input(format!(
            "{name}: the mesh has {count} zones, and may have 1 to {MOST_ZONES}; give each body a physical group in Gmsh, or its own number in a raster mesh"
        ))),
    }
}

/// A coefficient as the flow sees it.
pub fn resolve(config: &Config, unknowns: &Unknowns, coefficient: &CoefficientConfig) -> Result<Coefficient> {
    let CoefficientConfig { key, name, given, .. } = coefficient;
    let profile = match given {
        Given::Formula(formula) => Profile::Formula(formula.clone()),
        Given::Learned { guess, .. } => Profile::Formula(Formula::constant(*guess)),
        Given::Table { .. } => Profile::Table(
            config.tables.get(key).ok_or_else(|| crate::store::StoreError(key.clone()))?.clone(),
        ),
    };
    let learned = unknowns
        .indexed()
        .find(|(_, scalar)| scalar.key == *key)
        .map(|(index, scalar)| (index as u32, scalar.law));
    Ok(Coefficient { name: name.clone(), profile, learned })
}
