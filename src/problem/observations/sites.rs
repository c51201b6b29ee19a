//! Reads a table of sites for a config, and finds the rows that name a well or a boundary in place of a position.

use std::path::Path;

use crate::config::{Config, Edition};
use crate::io::FileError;
use crate::io::observations::{Frame, Observations, Reading};
use crate::mesh::Mesh;
use crate::problem::flow::bores::well_place;
use crate::problem::flow::placement::well_named;

/// Before there is a mesh, such rows keep a position of NaN.
pub fn read_unplaced(config: &Config, frame: Frame, path: &Path) -> Result<Observations, FileError> {
    let reading = match (config.edition, config.is_transient()) {
        (Edition::First, _) => Reading::Literal,
        (_, true) => Reading::Transient,
        (_, false) => Reading::Steady,
    };
    Observations::read_as(path, frame, reading)
}

pub fn read(config: &Config, mesh: &Mesh, path: &Path) -> Result<Observations, FileError> {
    let mut table = read_unplaced(config, mesh.into(), path)?;
    for site in table.sites.iter_mut().filter(|site| site.position[0].is_nan()) {
        let on_boundary = || {
            let face =
                mesh.boundary(&site.boundary).and_then(|found| found.faces.iter().chain(&found.inner).next());
            mesh.nodes[face.map_or(0, |&face| mesh.face_centre(face))]
        };
        let in_well = || {
            let mut named = config
                .experiments
                .iter()
                .filter_map(|known| Some(&known.wells[well_named(&known.wells, &site.well)?]));
            Some(well_place(named.next()?, mesh).ok()?.0)
        };
        let unknown = || {
            FileError::at_line(
                path,
                site.line,
                format!("the position is empty, and the config names no well `{}`; give either", site.well),
            )
        };
        site.position = site.is_on_boundary.then(on_boundary).or_else(in_well).ok_or_else(unknown)?;
    }
    let misplaced = table
        .measurements
        .iter()
        .find(|m| table.sites[m.site].is_on_boundary && m.quantity.column() != "flux");
    match misplaced {
        Some(m) => Err(FileError::at_line(
            path,
            table.sites[m.site].line,
            format!("`{}` needs a position; only a `flux` is of a whole boundary", m.quantity.column()),
        )),
        None => Ok(table),
    }
}
