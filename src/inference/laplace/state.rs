//! What is kept of the approximation, and of its draws while they are under way.

use serde::{Deserialize, Serialize};

use crate::inference::Target;
use crate::inference::linearised::Budget;
use crate::inference::posterior::statistics::{Draws, Tally};
use crate::inference::posterior::{Estimate, Parameters};
use crate::model::Hyper;

/// What is stored of the posterior, beside its mean.
#[derive(Clone, Serialize, Deserialize)]
pub struct Approximation {
    /// Where the model is linearised.
    pub centre: Vec<f64>,
    /// Of equal weight, sorted by their shape.
    pub components: Vec<Hyper>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct State {
    /// Its mean is the centre until the last draw, and then the posterior's.
    pub estimate: Estimate,
    pub approximation: Approximation,
    pub parameters: Parameters,
    pub tally: Tally,
    /// The sum of ½·F″(d, d), and the draws in it.
    pub bias: Vec<f64>,
    pub bias_draws: usize,
}

impl State {
    /// Before the first draw.
    pub fn new(
        target: &Target,
        estimate: Estimate,
        approximation: Approximation,
        parameters: Parameters,
    ) -> Self {
        let bias = vec![0.0; target.data.values.len()];
        Self { estimate, approximation, parameters, tally: Tally::new(target), bias, bias_draws: 0 }
    }

    /// Whether it holds all the draws that are wanted.
    pub fn is_finished(&self, target: &Target, draws: Draws) -> bool {
        self.tally.has_samples(draws) && self.tally.done >= draws.total(Budget::of(target).draws)
    }
}
