//! The `bfr` program, run as its users run it.

mod bad_input;
mod commands;
mod flow;
mod invariance;
mod resume;
mod sandbox;
mod shared;
mod stored;
mod studies;
mod tables;
