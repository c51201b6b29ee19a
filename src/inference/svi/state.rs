//! All that SVI carries from one iteration to the next.

use serde::{Deserialize, Serialize};

use super::families::Variational;
use super::optimizer::Moments;
use crate::inference::Estimate;

#[derive(Clone, Serialize, Deserialize)]
pub struct State {
    pub estimate: Estimate,
    pub family: Variational,
    /// Of the mean.
    pub moments: Moments,
    /// The ELBO at each iteration so far.
    pub elbos: Vec<f64>,
}
