//! All that a run needs to go on from where it was.
//!
//! Its fields, and those of the types within it, are a stored format by their names. A new one needs `#[serde(default)]`,
//! and any other change a new version.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::record::Record;
use crate::inference::Estimate;
use crate::model::Solves;

/// The part of a run that was under way, with its state. That is borrowed while saving.
#[derive(Clone, Serialize, Deserialize)]
pub enum Stage<'a> {
    Fit(Cow<'a, crate::inference::fit::State>),
    Sampling(Cow<'a, crate::inference::laplace::State>),
    Svi(Cow<'a, crate::inference::svi::State>),
    Chains(Cow<'a, crate::inference::mcmc::State>),
}

impl Stage<'_> {
    pub fn estimate(&self) -> &Estimate {
        match self {
            Self::Fit(state) => &state.estimate,
            Self::Sampling(state) => &state.estimate,
            Self::Svi(state) => &state.estimate,
            Self::Chains(state) => &state.centre,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Checkpoint<'a> {
    pub history: Cow<'a, [Record]>,
    pub solves: Solves,
    pub seconds: f64,
    /// What the model's solver remembers.
    #[serde(with = "crate::store::bulk")]
    pub solver: Vec<f64>,
    pub stage: Stage<'a>,
}
