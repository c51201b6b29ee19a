//! What the methods return: a centre, a covariance to draw from, and statistics of the draws.

mod covariance;
mod estimate;
pub mod statistics;
mod variances;

pub use covariance::Covariance;
pub use estimate::{Estimate, Parameters, Ridge, Stop};
pub use variances::Smoothed;
