//! The inference methods. They see the physics, the prior and the noise through the traits of [`crate::model`].
//!
//! In the order of a run: a [`target`] is [`linearised`] again and again while [`fit`] finds its centre. Then [`laplace`],
//! [`mcmc`] or [`svi`] gives a [`posterior`]. The [`journal`] keeps the history and the checkpoints of all.

mod error;
mod finished;
pub mod fit;
pub mod journal;
pub mod laplace;
pub mod linearised;
pub mod mcmc;
mod options;
pub mod posterior;
mod run;
mod settings;
pub mod svi;
pub mod target;

pub use error::{InferenceError, Result};
pub use finished::{Fit, Form};
pub use journal::{Event, Journal, Monitor, Record};
pub use options::Options;
pub use posterior::{Covariance, Estimate, Parameters, Stop};
pub use run::{Coarser, infer};
pub use settings::{Method, NEWTON_STEPS, Settings};
pub use target::{HessianSolver, Target};
