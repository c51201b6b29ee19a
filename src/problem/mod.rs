//! Turns a config into a problem: a [`domain`], the [`flow`] in it, the [`observations`] of that, and a [`prior`].

pub mod domain;
mod error;
mod files;
pub mod flow;
pub mod forward;
mod inverse;
pub mod memory;
pub mod observations;
pub mod prior;

pub use domain::{Domain, UPRIGHT_FORMULA};
pub use error::{Blame, Error, Result};
pub use inverse::Problem;

/// Receives what the user should know but need not act on.
pub type Notes<'a> = &'a mut dyn FnMut(String);

/// Told how many of how many costly steps are done.
pub type Progress<'a> = &'a mut dyn FnMut(usize, usize);
