//! What is read of a flow.

use crate::fem::locate::Location;
use crate::mesh::{Face, Point};

/// What is measured, and where.
#[derive(Clone, Debug)]
pub enum Probe {
    Velocity(Location, usize),
    Pressure(Location),
    LogK(Location),
    /// The outward flow through some faces.
    Flux(Vec<Face>),
}

#[derive(Clone, Debug)]
pub struct Sensor {
    pub probe: Probe,
    pub experiment: usize,
}

/// The velocity and the pressure of one experiment at the nodes.
pub struct NodalFlow {
    pub velocity: Vec<Point>,
    pub pressure: Vec<f64>,
}
