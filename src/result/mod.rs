//! A stored result, its summary, and the fingerprint of its problem.

mod file;
pub mod fingerprint;
mod mesh;
mod observations;
mod outcome;
pub mod resumption;
pub mod summary;

pub use file::{POSTERIOR_H5, POSTERIOR_VTU, write_samples};
pub use outcome::{Outcome, Posterior};
