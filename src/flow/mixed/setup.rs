//! All of a flow problem that does not depend on the field.

use std::sync::Arc;

use super::loads::Loads;
use super::sensors::Sensors;
use crate::fem::Space;
use crate::flow::sight::Sight;
use crate::flow::{BadValue, Experiment, Medium, Sensor};
use crate::mesh::Face;

pub struct Setup {
    pub space: Arc<Space>,
    pub pressure_faces: Vec<Face>,
    /// One for each experiment.
    pub loads: Vec<Loads>,
    pub sensors: Sensors,
    pub sight: Sight,
}

impl Setup {
    pub fn new(space: Arc<Space>, experiments: &[Experiment], sensors: &[Sensor]) -> Result<Self, BadValue> {
        Ok(Self {
            pressure_faces: experiments[0].pressure_faces(),
            loads: experiments
                .iter()
                .map(|experiment| Loads::new(&space, experiment))
                .collect::<Result<_, _>>()?,
            sensors: Sensors::new(&space, sensors, experiments.len()),
            sight: Sight::new(&space.mesh, &Medium::default(), experiments, sensors)?,
            space,
        })
    }
}
