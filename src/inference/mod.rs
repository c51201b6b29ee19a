//! The inference methods. They see the physics, the prior and the noise through the traits of [`crate::model`].

mod conjugate;
mod covariance;
pub mod density;
mod error;
mod estimate;
mod journal;
pub mod laplace;
pub mod level;
mod record;
mod run;
mod settings;
pub mod statistics;
pub mod svi;
mod target;

pub use covariance::Covariance;
pub use error::{InferenceError, Result};
pub use estimate::{Estimate, Precisions};
pub use journal::{Event, Journal, Monitor};
pub use record::Record;
pub use run::{Coarser, Fit, infer};
pub use settings::{Method, NEWTON_STEPS, Settings};
pub use target::Target;
