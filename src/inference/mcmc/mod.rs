//! Exact samples of the field and its hyperparameters, by Hamiltonian Monte Carlo.
//!
//! The chains move among the random numbers behind a draw from the linearised posterior. Were the model linear, those
//! would be independent of each other and of the hyperparameters. So the Gaussian part of the dynamics is a rotation,
//! which is exact, and only what the linearisation leaves out has to be integrated. A hyperparameter moves with the
//! random numbers held still, which takes the field along with it whether the data say much or little.
//!
//! # References
//! Beskos, Pinski, Sanz-Serna and Stuart (2011), Hybrid Monte Carlo on Hilbert spaces, Stoch. Process. Appl. 121.

mod chains;
mod landscape;
mod mixing;
mod run;
mod samples;
mod state;
mod straight;
#[cfg(test)]
mod tests;

pub use super::linearised::data_space::Latent;
pub use mixing::Mixing;
pub(super) use run::run;
pub use run::{MAX_UNKNOWNS, Settings};
pub use samples::Samples;
pub use state::{Chains, State};
