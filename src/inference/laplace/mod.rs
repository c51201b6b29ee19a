//! The Laplace approximation about a fit's centre, mixed over the hyperparameters and with its mean corrected to second order.

mod mixture;
mod sampling;
mod state;
#[cfg(test)]
mod tests;

pub use mixture::Mixture;
pub use sampling::statistics;
pub use state::{Approximation, State};
