//! What the methods return: a centre, a covariance to draw from, and statistics of the draws.

mod covariance;
mod estimate;
mod left_out;
pub mod statistics;
mod variances;

pub use covariance::Covariance;
pub use estimate::{Estimate, Parameters, Ridge, Stop};
pub use left_out::{LARGEST_LEVERAGE, LeftOut, mean_leverages};
pub use variances::Smoothed;
