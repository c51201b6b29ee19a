//! What can go wrong, by whose move it is next.

use crate::config::ConfigError;
use crate::darcy::NotFinite;
use crate::inference::InferenceError;
use crate::io::FileError;
use crate::linalg::SolveError;
use crate::model::ModelError;
use crate::store::StoreError;

/// Why a reconstruction could not be done.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The input is wrong. The message says where, and what to do.
    #[error("{0}")]
    Input(String),
    /// The input was accepted, and then a computation or a write failed.
    #[error("{0}")]
    Failure(String),
    /// A signal stopped the run.
    #[error("interrupted")]
    Interrupted,
}

pub type Result<T> = std::result::Result<T, Error>;

macro_rules! bad_input {
    ($($type:ty),*) => {$(
        impl From<$type> for Error {
            fn from(error: $type) -> Self {
                Self::Input(error.to_string())
            }
        }
    )*};
}
bad_input!(ConfigError, NotFinite);

impl From<FileError> for Error {
    fn from(error: FileError) -> Self {
        if matches!(error, FileError::Write { .. }) {
            Self::Failure(error.to_string())
        } else {
            Self::Input(error.to_string())
        }
    }
}

impl From<InferenceError> for Error {
    fn from(error: InferenceError) -> Self {
        let remedy = match error {
            InferenceError::Interrupted => return Self::Interrupted,
            InferenceError::Store(_) => {
                return Self::Input(format!("{error}; start again with `bfr infer --force`"));
            }
            InferenceError::Monitor(_) => "",
            InferenceError::Diverged { .. } => {
                "; try a smaller inference.learning_rate, or a prior.mean nearer the truth"
            }
            InferenceError::Model(_) | InferenceError::Solve(_) => {
                "; look for extreme contrasts in k, distorted cells, or a tolerance or noise level that is too tight"
            }
        };
        Self::Failure(format!("{error}{remedy}"))
    }
}

macro_rules! by_way_of_inference {
    ($($type:ty),*) => {$(
        impl From<$type> for Error {
            fn from(error: $type) -> Self {
                InferenceError::from(error).into()
            }
        }
    )*};
}
by_way_of_inference!(ModelError, SolveError, StoreError);
