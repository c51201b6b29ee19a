//! The wells that have a radius, and the sensors in them.

use super::placement;
use crate::config::{Config, ExperimentConfig, WellConfig};
use crate::flow::{Bore, Control};
use crate::inference::Method;
use crate::io::observations::{Observations, Site};
use crate::mesh::{self, Mesh, Point};
use crate::problem::{Error, Result};

/// A sensor on a bore's wall is within it, whatever the rounding.
const WALL_SLACK: f64 = 1.001;
/// The prior standard deviation of a skin factor.
const SKIN_SPREAD: f64 = 3.0;

/// Where a well lies, and its screen. In three dimensions, a well that is given by x and y alone is open all the way.
pub fn well_place(well: &WellConfig, mesh: &Mesh) -> Result<(Point, Option<[f64; 2]>)> {
    let name = &well.position.name;
    if mesh.dim == 2 && well.screen.is_some() {
        return Err(Error::Input(format!(
            "{name}: a `screen` needs a three-dimensional mesh; remove it, or give a well-field a `thickness`"
        )));
    }
    let (&[x, y], 3, Some(_)) = (&well.position.value[..], mesh.dim, well.radius) else {
        return Ok((placement::point(&well.position.value, mesh.dim, name)?, well.screen));
    };
    let (low, high) = mesh.extent();
    let [bottom, top] = well.screen.unwrap_or([low[2], high[2]]);
    Ok(([x, y, bottom.max(low[2]).midpoint(top.min(high[2]))], Some([bottom, top])))
}

fn is_within(bore: &Bore, point: Point) -> bool {
    let [dx, dy, dz] = [0, 1, 2].map(|axis| point[axis] - bore.centre[axis]);
    let beyond = bore.screen.map_or(dz, |[bottom, top]| point[2] - point[2].clamp(bottom, top));
    dx.hypot(dy).hypot(beyond) <= WALL_SLACK * bore.radius
}

/// The bores of all experiments, each once, and for each of the config's wells the index of its own.
pub fn bores(config: &Config, mesh: &Mesh) -> Result<(Vec<Bore>, Vec<Option<usize>>)> {
    let mut bores: Vec<Bore> = Vec::new();
    let mut indices = Vec::new();
    for well in config.wells() {
        let (centre, screen) = well_place(well, mesh)?;
        indices.push(well.radius.map(|radius| {
            let is_same =
                |known: &Bore| (known.centre, known.radius, known.screen) == (centre, radius, screen);
            bores.iter().position(is_same).unwrap_or_else(|| {
                bores.push(Bore {
                    name: well.position.name.clone(),
                    label: well.name.clone(),
                    skin: None,
                    centre,
                    radius,
                    screen,
                });
                bores.len() - 1
            })
        }));
    }
    Ok((bores, indices))
}

/// For each of a table's rows, the bore that it lies in.
pub fn bores_of_sites(config: &Config, mesh: &Mesh, table: &Observations) -> Result<Vec<Option<usize>>> {
    let (bores, _) = bores(config, mesh)?;
    Ok(table.sites.iter().map(|site| bores.iter().position(|bore| is_within(bore, site.position))).collect())
}

/// For each of a table's rows, the bore that it lies in if that is pumped at a rate in the row's experiment.
pub fn pumped_bores(config: &Config, mesh: &Mesh, table: &Observations) -> Result<Vec<Option<usize>>> {
    let mut of_wells = bores(config, mesh)?.1.into_iter();
    let pumped = |experiment: &ExperimentConfig| -> Vec<usize> {
        let wells = experiment.wells.iter().zip(&mut of_wells);
        wells.filter_map(|(well, bore)| bore.filter(|_| matches!(well.control, Control::Rate(_)))).collect()
    };
    let pumped: Vec<Vec<usize>> = config.experiments.iter().map(pumped).collect();
    let if_pumped = |(bore, site): (Option<usize>, &Site)| {
        bore.filter(|bore| {
            placement::experiment_named(config, &site.experiment)
                .is_ok_and(|index| pumped[index].contains(bore))
        })
    };
    Ok(bores_of_sites(config, mesh, table)?.into_iter().zip(&table.sites).map(if_pumped).collect())
}

/// The key of a bore's skin factor among the learned parameters.
pub fn skin_key(bore: &Bore, dim: usize) -> String {
    let name = if bore.label.is_empty() { mesh::describe(bore.centre, dim) } else { bore.label.clone() };
    format!("flow.wells.{name}.skin")
}

/// The key and the prior standard deviation of each skin that is learned: of the wells whose own head is read while
/// they pump at a rate. Without other sensors a skin cannot be told from the storage, so there is then none by default.
pub fn skins(config: &Config, mesh: &Mesh, table: &Observations) -> Result<Vec<(String, f64)>> {
    let (bores, _) = bores(config, mesh)?;
    let pumped = pumped_bores(config, mesh, table)?;
    let heads = table.measurements.iter().filter(|measurement| measurement.quantity.is_head());
    let read: std::collections::BTreeSet<Option<usize>> =
        heads.map(|measurement| pumped[measurement.site]).collect();
    let is_usual = read.contains(&None) && !matches!(config.inference.method, Method::Svi(_));
    let spread = config.prior.skin.or(is_usual.then_some(SKIN_SPREAD)).filter(|&spread| spread > 0.0);
    Ok(read.into_iter().filter_map(|bore| Some((skin_key(&bores[bore?], mesh.dim), spread?))).collect())
}
