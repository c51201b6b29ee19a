//! Puts a config's boundaries, wells and sensors on a mesh, and makes the flow model of them.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::bores::{bores, bores_of_sites, skin_key, well_place};
use super::placement::{self, Placement, boundary_names, experiment_named};
use super::{coefficients, elements};
use crate::config::{BoundaryConfig, CoefficientConfig, Config, ExperimentConfig, MeshSource, WellConfig};
use crate::fem::Space;
use crate::flow::mixed::Darcy;
use crate::flow::pressure::{PressureFlow, Question, Unsolvable};
use crate::flow::{
    Bore, Coefficient, Condition, Elements, Experiment, Flow, Leakage, Medium, Probe, Sensor, Well,
};
use crate::io::FileError;
use crate::io::observations::{Measurement, Observations, Quantity, Site};
use crate::linalg::sparse::Csr;
use crate::mesh::{Face, Point};
use crate::model::Unknowns;
use crate::problem::{Error, Result};

/// The name under which the flow by leakage is measured, unless a boundary has it.
pub const LEAKAGE: &str = "leakage";

/// A config on a mesh.
#[derive(Clone, Copy)]
pub struct Setting<'a> {
    pub config: &'a Config,
    pub space: &'a Arc<Space>,
    pub unknowns: &'a Arc<Unknowns>,
}

impl Setting<'_> {
    fn coefficient(&self, given: &CoefficientConfig) -> Result<Coefficient> {
        coefficients::resolve(self.config, self.unknowns, given)
    }

    fn optional(&self, given: &Option<CoefficientConfig>) -> Result<Option<Coefficient>> {
        given.as_ref().map(|given| self.coefficient(given)).transpose()
    }

    /// The faces of a boundary. `name` says where it was asked for.
    fn faces(&self, boundary: &str, name: &str) -> Result<Vec<Face>> {
        placement::boundary_faces(
            &self.space.mesh,
            boundary,
            name,
            self.config.elements() == Elements::Pressure,
        )
    }

    /// An experiment's conditions, with no face in two of them.
    fn conditions(&self, experiment: &ExperimentConfig) -> Result<Vec<Condition>> {
        let mesh = &self.space.mesh;
        let mut conditions: Vec<Condition> = Vec::new();
        let mut owners = HashMap::new();
        for (index, BoundaryConfig { boundary, is_pressure, value, conductance }) in
            experiment.boundaries.iter().enumerate()
        {
            let mut faces = self.faces(boundary, &value.name)?;
            let value = self.coefficient(value)?;
            for &face in &faces {
                let Some(other) = conditions.get(*owners.entry(face).or_insert(index)) else { continue };
                let at_centre =
                    |value: &Coefficient| value.at(mesh.position(face.cell, [0.5; 3]), mesh.dim).ok();
                let is_plain = conductance.is_none()
                    && other.conductance.is_none()
                    && value.learned == other.value.learned;
                if other.is_pressure != *is_pressure
                    || !is_plain
                    || at_centre(&other.value) != at_centre(&value)
                {
                    return Err(Error::Input(format!(
                        "{} and {} set different conditions on the same faces; remove one",
                        value.name, other.value.name
                    )));
                }
            }
            faces.retain(|face| owners[face] == index);
            conditions.push(Condition {
                faces,
                is_pressure: *is_pressure,
                value,
                conductance: self.optional(conductance)?,
            });
        }
        Ok(conditions)
    }

    fn medium(&self, mut bores: Vec<Bore>) -> Result<Medium> {
        for bore in &mut bores {
            bore.skin = self.unknowns.index_of(&skin_key(bore, self.space.dim())).map(|index| index as u32);
        }
        let given = &self.config.medium;
        let dim = self.space.dim();
        if let Some(factor) = given.anisotropy.first().filter(|_| given.anisotropy.len() != dim) {
            return Err(Error::Input(format!(
                "{} must have {dim} entries, as the mesh has axes",
                factor.name
            )));
        }
        let leakage = |[conductance, pressure]: &[CoefficientConfig; 2]| -> Result<Leakage> {
            Ok(Leakage { conductance: self.coefficient(conductance)?, pressure: self.coefficient(pressure)? })
        };
        Ok(Medium {
            storage: self.optional(&given.storage)?,
            anisotropy: given
                .anisotropy
                .iter()
                .map(|factor| self.coefficient(factor))
                .collect::<Result<_>>()?,
            leakage: given.leakage.as_ref().map(leakage).transpose()?,
            mean_pressure: self.optional(&given.mean_pressure)?,
            bores,
        })
    }

    /// The flow's description, with its wells located.
    pub fn describe(&self, mut placement: Placement) -> Result<(Medium, Vec<Experiment>)> {
        let config = self.config;
        let mesh = &self.space.mesh;
        let wells: Vec<&WellConfig> = config.wells().collect();
        let points: Vec<Point> =
            wells.iter().map(|well| Ok(well_place(well, mesh)?.0)).collect::<Result<_>>()?;
        let (bores, indices) = bores(config, mesh)?;
        let mut places =
            placement.locate(mesh, &points, |i| wells[i].position.name.clone())?.into_iter().zip(indices);
        let mut experiments: Vec<Experiment> = Vec::new();
        let sorted = |experiment: &Experiment| {
            experiment.pressure_faces().iter().map(|face| (face.cell, face.side)).collect::<BTreeSet<_>>()
        };
        for given in &config.experiments {
            let wells = given.wells.iter().zip(&mut places).map(|(well, (location, bore))| Well {
                location,
                control: well.control.clone(),
                bore,
            });
            let experiment = Experiment {
                source: self.coefficient(&given.source)?,
                conditions: self.conditions(given)?,
                wells: wells.collect(),
            };
            if experiments.first().is_some_and(|first| sorted(first) != sorted(&experiment)) {
                return Err(Error::Input(format!(
                    "{}: the experiments `{}` and `{}` prescribe the pressure on different boundaries; they may differ in values only, so give each boundary its kind under [flow]",
                    config.path.display(),
                    config.experiments[0].name,
                    given.name
                )));
            }
            let mut used = BTreeSet::new();
            if let Some(bore) =
                experiment.wells.iter().filter_map(|well| well.bore).find(|&bore| !used.insert(bore))
            {
                return Err(Error::Input(format!(
                    "{}: one well is listed twice in an experiment; give it one rate, in steps if that changes",
                    bores[bore].name
                )));
            }
            experiments.push(experiment);
        }
        Ok((self.medium(bores)?, experiments))
    }

    /// What measures the flow through a boundary or by leakage. `name` says where it was asked for.
    pub fn flux_probe(&self, boundary: &str, name: &str) -> Result<Probe> {
        if boundary == LEAKAGE
            && self.config.medium.leakage.is_some()
            && self.space.mesh.boundary(boundary).is_none()
        {
            return Ok(Probe::Leakage);
        }
        self.faces(boundary, name).map(Probe::Flux)
    }

    /// What measures a row's flux.
    fn flux_of(&self, site: &Site, experiment: usize, place: &str) -> Result<Probe> {
        if !site.boundary.is_empty() {
            return self.flux_probe(&site.boundary, place);
        }
        if self.config.elements() == Elements::Mixed {
            return Err(elements::refusal(&format!("{place}: the flux through a well")));
        }
        let well = placement::well_named(&self.config.experiments[experiment].wells, &site.well);
        well.map(Probe::WellFlux).ok_or_else(|| {
            Error::Input(format!("{place}: a flux needs a `boundary`, or a `well` that has this `name` in the row's experiment; there is no `{}`", site.well))
        })
    }

    pub fn sensors(&self, table: &Observations, mut placement: Placement) -> Result<Vec<Sensor>> {
        let config = self.config;
        let locations = placement.locate_sites(&self.space.mesh, table)?;
        let bores = bores_of_sites(config, &self.space.mesh, table)?;
        let sensor = |&Measurement { site: index, quantity, .. }: &Measurement| {
            let site = &table.sites[index];
            let location = locations[index];
            if quantity == Quantity::LogK {
                return Ok(Sensor::steady(Probe::LogK(location), 0));
            }
            let at_line = |problem: String| FileError::at_line(&table.source, site.line, problem);
            let place = || crate::io::at_lines(&table.source, &[site.line]);
            let experiment = experiment_named(config, &site.experiment).map_err(at_line)?;
            let is_drawdown = quantity == Quantity::Drawdown;
            if is_drawdown && config.elements() == Elements::Mixed {
                return Err(elements::refusal(&format!("{}: `drawdown`", place())));
            }
            if is_drawdown && config.is_transient() && site.time.is_none() {
                return Err(at_line("this drawdown has no time; give it in a column `time`, or remove flow.storage for a steady flow".into()).into());
            }
            let probe = match quantity {
                Quantity::Flux => self.flux_of(site, experiment, &place())?,
                _ if quantity.is_head() => bores[index].map_or(Probe::Pressure(location), Probe::InBore),
                component => Probe::Velocity(location, component as usize),
            };
            Ok(Sensor { probe, experiment, time: site.time, is_drawdown })
        };
        table.measurements.iter().map(sensor).collect()
    }

    fn unsolvable(&self, cause: Unsolvable) -> Error {
        let file = self.config.path.display();
        match cause {
            Unsolvable::Value(value) => value.into(),
            Unsolvable::Solve(error) => error.into(),
            Unsolvable::Unbalanced | Unsolvable::Floating(_) => {
                let (name, otherwise) = match (&self.config.mesh, &cause) {
                    (MeshSource::WellField(_), _) => ("far", ", or flow.storage for readings over time"),
                    (_, Unsolvable::Unbalanced) => {
                        ("NAME", ". With pressure elements, storage or balanced rates will do too")
                    }
                    _ => ("NAME", ""),
                };
                Error::Input(format!(
                    "{file}: {cause}, so the flow has no unique solution; add `boundary.{name} = {{ pressure = 0 }}` under [flow]{otherwise}. The boundaries are {}",
                    boundary_names(&self.space.mesh)
                ))
            }
            Unsolvable::BoreAtEdge(_) | Unsolvable::ScreenOutside(_) => Error::Input(cause.to_string()),
        }
    }

    /// The model with these sensors, and with `sums` of them after those.
    pub fn model_with(&self, sensors: &[Sensor], sums: Option<&Csr>) -> Result<Flow> {
        let Self { config, space, unknowns } = *self;
        let (medium, experiments) = &self.describe(Placement::Nearest)?;
        if config.elements() == Elements::Pressure {
            let question = Question { space, unknowns, medium, experiments, sensors, sums };
            return PressureFlow::new(&question, config.solver_tolerance)
                .map(|model| Flow::Pressure(model.into()))
                .map_err(|cause| self.unsolvable(cause));
        }
        let anchored = experiments[0].pressure_faces();
        match space.mesh.cell_cut_off_from(&anchored) {
            Some(_) if anchored.is_empty() => Err(self.unsolvable(Unsolvable::Unbalanced)),
            Some(cell) => Err(self.unsolvable(Unsolvable::Floating(space.mesh.labels[cell]))),
            None => {
                Ok(Flow::Mixed(Darcy::new(space.clone(), experiments, sensors, config.solver_tolerance)?))
            }
        }
    }

    /// The model that predicts a table's measurements.
    pub fn model(&self, table: &Observations, placement: Placement) -> Result<Flow> {
        self.model_with(&self.sensors(table, placement)?, None)
    }
}
