//! Bayesian reconstruction of a spatial field from noisy measurements, on a finite-element mesh.
//!
//! The `bfr` program does this for Darcy flow. As a library, [`infer`] runs one of its configs, and [`reconstruct`] takes any
//! [`ForwardModel`] through the same steps. Here the model simply reads the field at every seventh node:
//!
//! ```
//! use bfr::{Batch, ForwardModel, Mesh, ModelError, Options};
//!
//! struct EverySeventh(usize);
//!
//! impl ForwardModel for EverySeventh {
//!     fn predict(&mut self, fields: &Batch) -> Result<Batch, ModelError> {
//!         let read = |field: Vec<f64>| field.into_iter().step_by(7).collect::<Vec<_>>();
//!         Ok(Batch::from_columns(&fields.columns().map(read).collect::<Vec<_>>()))
//!     }
//!     fn push_forward(&mut self, directions: &Batch) -> Result<Batch, ModelError> {
//!         self.predict(directions)
//!     }
//!     fn pull_back(&mut self, weights: &Batch) -> Result<Batch, ModelError> {
//!         let spread = |w: Vec<f64>| (0..self.0).map(|i| if i % 7 == 0 { w[i / 7] } else { 0.0 }).collect();
//!         Ok(Batch::from_columns(&weights.columns().map(spread).collect::<Vec<Vec<f64>>>()))
//!     }
//! }
//!
//! let mesh = Mesh::cuboid(&[0.0, 0.0], &[1.0, 1.0], &[8, 8])?;
//! let data: Vec<f64> = mesh.nodes().iter().step_by(7).map(|[x, y, _]| (3.0 * x).sin() * y).collect();
//! let mut options = Options::default();
//! options.noise_sigma = Some(0.01);
//! let posterior = bfr::reconstruct(&mesh, &mut EverySeventh(mesh.nodes().len()), &data, &options)?;
//!
//! let [x, y, _] = mesh.nodes()[100];
//! assert!((posterior.mean[100] - (3.0 * x).sin() * y).abs() < 3.0 * posterior.std[100]);
//! assert!(posterior.verdict.trusted, "{:?}", posterior.verdict.problems);
//! # Ok::<(), bfr::Error>(())
//! ```

mod analysis;
mod cli;
mod config;
mod external;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod fem;
#[cfg(not(feature = "internals"))]
mod fem;
mod flow;
mod formula;
mod inference;
mod interruption;
mod io;
mod library;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod linalg;
#[cfg(not(feature = "internals"))]
mod linalg;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod mesh;
#[cfg(not(feature = "internals"))]
mod mesh;
mod model;
mod prior;
mod problem;
mod ranks;
mod report;
mod result;
mod store;
#[cfg(test)]
mod testing;
mod timing;

#[cfg(test)]
mod validation;

#[doc(hidden)]
pub use cli::main as run_command_line;
pub use library::{Error, Mesh, Options, Posterior, Verdict, infer, reconstruct};
pub use linalg::Batch;
pub use model::{ForwardModel, ModelError};
