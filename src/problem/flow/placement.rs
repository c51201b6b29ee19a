//! Finds what the user has named or placed: points, boundaries, wells and experiments.

use unicode_normalization::UnicodeNormalization;

use crate::config::{Config, WellConfig};
use crate::fem::locate::{Location, Locator, SNAP_SHARE};
use crate::flow::Elements;
use crate::io::listed;
use crate::io::observations::{Measurement, Observations, Quantity, Site};
use crate::mesh::{self, Face, Mesh, Point};
use crate::problem::domain::walls::Outside;
use crate::problem::{Error, Notes, Result};

/// What to do with points outside the mesh.
pub enum Placement<'a> {
    /// Snap those that are close and say so; refuse the others.
    Strict(Notes<'a>),
    /// Take the nearest place: the points were checked before, perhaps on a finer mesh.
    Nearest,
}

impl Placement<'_> {
    /// The same, for one more use.
    pub fn again(&mut self) -> Placement<'_> {
        match self {
            Self::Strict(notes) => Placement::Strict(notes),
            Self::Nearest => Placement::Nearest,
        }
    }

    /// Locates points. `name` says where point i was written.
    pub fn locate(
        &mut self,
        mesh: &Mesh,
        points: &[Point],
        name: impl Fn(usize) -> String,
    ) -> Result<Vec<Location>> {
        if points.is_empty() {
            return Ok(Vec::new());
        }
        let locator = Locator::new(mesh);
        let mut locations = locator.find_all(points);
        let mut far: Vec<usize> = (0..points.len()).filter(|&i| !locations[i].is_near()).collect();
        if !far.is_empty() {
            let outside = Outside::new(mesh, &locator);
            far.retain(|&i| outside.on_curved_wall(points[i]).map(|found| locations[i] = found).is_none());
        }
        let Self::Strict(notes) = self else { return Ok(locations) };
        if let [first, others @ ..] = &far[..] {
            let [point, low, high] = [points[*first], mesh.extent().0, mesh.extent().1]
                .map(|point| mesh::describe(point, mesh.dim));
            let others = match others {
                [] => String::new(),
                _ => format!(" So do {}.", listed(others.iter().map(|&i| name(i)))),
            };
            return Err(Error::Input(format!(
                "{}: the point {point} lies outside the mesh by more than {} % of a cell.{others} The mesh spans {low} to {high}; \
                 check the units and the origin, mesh a curved wall with Mesh.ElementOrder = 2, or remove the point",
                name(*first),
                100.0 * SNAP_SHARE
            )));
        }
        let mut snapped = (0..points.len()).filter(|&i| !locations[i].is_inside());
        if let Some(first) = snapped.next() {
            let count = 1 + snapped.count();
            notes(format!(
                "{}: {count} point(s), from this one on, lie just outside the mesh and were snapped onto it",
                name(first)
            ));
        }
        Ok(locations)
    }

    pub fn locate_sites(&mut self, mesh: &Mesh, table: &Observations) -> Result<Vec<Location>> {
        self.locate(mesh, &table.positions(), |i| {
            format!("{}:{}", table.source.display(), table.sites[i].line)
        })
    }
}

/// A list of coordinates as a point of a mesh.
pub fn point(coordinates: &[f64], dim: usize, name: &str) -> Result<Point> {
    match coordinates.len() == dim {
        true => Ok(std::array::from_fn(|axis| coordinates.get(axis).copied().unwrap_or(0.0))),
        false => {
            Err(Error::Input(format!("{name}: {coordinates:?} must have {dim} coordinates, as the mesh has")))
        }
    }
}

/// The faces of a boundary, which may lie inside the mesh if `with_inner`. `name` says where it was asked for.
pub fn boundary_faces(mesh: &Mesh, boundary: &str, name: &str, with_inner: bool) -> Result<Vec<Face>> {
    match mesh.boundary(boundary) {
        Some(found) if !found.inner.is_empty() && !with_inner => Err(Error::Input(format!(
            "{name}: the group `{boundary}` has inner faces, which the mixed elements give no condition; put its outer faces in a group of their own, or set flow.elements = \"pressure\""
        ))),
        Some(found) if found.left_out > 0 => Err(Error::Input(format!(
            "{name}: the group `{boundary}` has {} element(s) that are no face of a cell; embed it in the domain with `Line In Surface` or BooleanFragments",
            found.left_out
        ))),
        Some(found) if !(found.faces.is_empty() && found.inner.is_empty()) => {
            Ok([&found.faces[..], &found.inner].concat())
        }
        Some(_) => Err(Error::Input(format!(
            "{name}: the group `{boundary}` has no faces; it may have been saved as MSH 2.2 with Mesh.SaveAll, which drops groups"
        ))),
        None => Err(Error::Input(format!(
            "{name}: the mesh has no boundary `{boundary}`; it has {}",
            boundary_names(mesh)
        ))),
    }
}

pub fn boundary_names(mesh: &Mesh) -> String {
    mesh.boundaries.iter().map(|boundary| boundary.names.join(" = ")).collect::<Vec<_>>().join(", ")
}

/// The index of a well among some, by its name in any letter case.
pub fn well_named(wells: &[WellConfig], name: &str) -> Option<usize> {
    wells.iter().position(|well| !name.is_empty() && well.name.to_lowercase() == name.to_lowercase())
}

/// The index of an experiment: by its name as spelled or, failing that, in any letter case and Unicode form.
pub fn experiment_named(config: &Config, name: &str) -> std::result::Result<usize, String> {
    let names: Vec<&str> = config.experiments.iter().map(|experiment| &experiment.name[..]).collect();
    let exact =
        names.iter().position(|&known| known == name).or((name.is_empty() && names.len() == 1).then_some(0));
    exact.or_else(|| names.iter().position(|known| known.to_lowercase().nfc().eq(name.to_lowercase().nfc()))).ok_or_else(|| match (name, &names[..]) {
        (_, [""]) => format!("the config defines no experiment `{name}`; add [flow.experiments.\"{name}\"], or remove the column"),
        ("", _) => format!("there are several experiments, so this needs an `experiment` out of {}", names.join(", ")),
        _ => format!("the config defines no experiment `{name}`; it has {}", names.join(", ")),
    })
}

/// The quantities of the flow that a config's elements predict. Drawdowns are of a transient flow, unless asked for.
pub fn flow_quantities(config: &Config, dim: usize, with_drawdown: bool) -> Vec<Quantity> {
    let is_pressure = config.elements() == Elements::Pressure;
    let is_offered = |quantity: &Quantity| match quantity {
        Quantity::LogK => false,
        Quantity::Drawdown => is_pressure && (config.is_transient() || with_drawdown),
        _ => true,
    };
    Quantity::all(dim).filter(is_offered).collect()
}

/// Whether a quantity can be read at a site.
fn is_readable(config: &Config, site: &Site, quantity: Quantity) -> bool {
    let has_well = || {
        let experiment = experiment_named(config, &site.experiment);
        config.elements() == Elements::Pressure
            && experiment
                .is_ok_and(|index| well_named(&config.experiments[index].wells, &site.well).is_some())
    };
    match quantity {
        Quantity::Flux => site.is_on_boundary || has_well(),
        Quantity::Drawdown if config.is_transient() && site.time.is_none() => false,
        _ => !site.is_on_boundary,
    }
}

/// A table with these quantities at every site. A site that names no experiment is repeated for each;
/// its log k, which no experiment changes, is measured once.
pub fn measure_everywhere(config: &Config, table: &Observations, quantities: &[Quantity]) -> Observations {
    let mut all = Observations { source: table.source.clone(), ..Observations::default() };
    for site in &table.sites {
        let names = match site.experiment.is_empty() {
            true => config.experiments.iter().map(|experiment| experiment.name.clone()).collect(),
            false => vec![site.experiment.clone()],
        };
        for (repeat, experiment) in names.into_iter().enumerate() {
            let site = Site { experiment, ..site.clone() };
            let is_measured = |&&quantity: &&Quantity| {
                (repeat == 0 || quantity != Quantity::LogK) && is_readable(config, &site, quantity)
            };
            let measured = quantities.iter().filter(is_measured);
            all.measurements.extend(measured.map(|&quantity| Measurement {
                site: all.sites.len(),
                quantity,
                value: f64::NAN,
                sigma: None,
            }));
            all.sites.push(site);
        }
    }
    all
}
