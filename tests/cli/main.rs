//! The `bfr` program, run as its users run it.

mod aquifers;
mod bad_input;
mod calibration;
mod cases;
mod commands;
mod corruption;
mod counts;
mod faults;
mod field_data;
mod flow;
mod invariance;
mod library;
mod meshes;
mod mock;
mod pumping;
#[cfg(feature = "mpi")]
mod ranks;
mod released;
mod resume;
mod sandbox;
mod servers;
mod shared;
mod signals;
mod stored;
mod structure;
mod studies;
mod tables;
mod transient_cases;
mod uncertainty;
mod velocities;
mod wells;
