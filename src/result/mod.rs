//! A stored result, its summary, the fingerprint of its problem, and its checkpoints.

mod arrays;
mod file;
pub mod fingerprint;
mod mesh;
mod observations;
mod old_checkpoints;
mod outcome;
pub mod resumption;
pub mod summary;

pub use file::{POSTERIOR_H5, POSTERIOR_VTU, write_samples};
pub use outcome::{Outcome, Posterior};
