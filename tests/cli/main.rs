//! The `bfr` program, run as its users run it.

mod bad_input;
mod calibration;
mod cases;
mod commands;
mod flow;
mod invariance;
mod released;
mod resume;
mod sandbox;
mod shared;
mod stored;
mod structure;
mod studies;
mod tables;
mod uncertainty;
