//! The centre of an approximation, and the precisions that go with it.

use crate::store::{Store, StoreError};

/// The precisions that scale the prior and the noise.
#[derive(Clone, Debug, PartialEq)]
pub struct Precisions {
    /// δ.
    pub prior: f64,
    /// τ, for each group of measurements.
    pub noise: Vec<f64>,
}

/// The centre of an approximation, with the precisions that go with it.
#[derive(Clone, Debug)]
pub struct Estimate {
    pub mean: Vec<f64>,
    pub precisions: Precisions,
    /// γ for each group: how many parameters its measurements determine. Empty if the method does not know.
    pub effective_parameters: Vec<f64>,
    /// Whether the method's own convergence test was met.
    pub converged: bool,
}

impl Estimate {
    pub fn save<'a>(&'a self, prefix: &str, store: &mut Store<'a>) {
        store.put(&format!("{prefix}/mean"), &self.mean[..]);
        store.put_number(&format!("{prefix}/prior_precision"), self.precisions.prior);
        store.put(&format!("{prefix}/noise_precisions"), &self.precisions.noise[..]);
        store.put(&format!("{prefix}/effective_parameters"), &self.effective_parameters[..]);
        store.put_number(&format!("{prefix}/converged"), self.converged.into());
    }

    pub fn load(prefix: &str, store: &Store, dimension: usize, groups: usize) -> Result<Self, StoreError> {
        Ok(Self {
            mean: store.sized(&format!("{prefix}/mean"), dimension)?.to_vec(),
            precisions: Precisions {
                prior: store.number(&format!("{prefix}/prior_precision"))?,
                noise: store.sized(&format!("{prefix}/noise_precisions"), groups)?.to_vec(),
            },
            effective_parameters: store.get(&format!("{prefix}/effective_parameters"))?.to_vec(),
            converged: store.number(&format!("{prefix}/converged"))? != 0.0,
        })
    }
}
