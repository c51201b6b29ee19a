//! What a run has learned of the hyperparameters.

use super::estimate::Hyper;
use crate::store::{Store, StoreError};

const SAMPLES: &str = "posterior/hyperparameters";
const CONSTANT: &str = "posterior/constant";

#[derive(Default)]
pub struct Parameters {
    /// Samples of their posterior; none for a method that gives them no uncertainty.
    pub samples: Vec<Hyper>,
    /// The mean and the variance of what is added to the prior mean, if that is learned.
    pub constant: Option<(f64, f64)>,
}

impl Parameters {
    pub fn save(&self, store: &mut Store) {
        if !self.samples.is_empty() {
            Hyper::save_all(&self.samples, SAMPLES, store);
        }
        self.constant.into_iter().for_each(|(mean, variance)| store.put(CONSTANT, vec![mean, variance]));
    }

    pub fn load(store: &Store, groups: usize) -> Result<Self, StoreError> {
        Ok(Self {
            samples: if store.has(SAMPLES) { Hyper::load_all(SAMPLES, store, groups)? } else { Vec::new() },
            constant: store
                .has(CONSTANT)
                .then(|| store.numbers_or(CONSTANT, [0.0; 2]).map(Into::into))
                .transpose()?,
        })
    }
}
