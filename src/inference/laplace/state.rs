//! What is kept of the approximation, and of its draws while they are under way.

use serde::{Deserialize, Serialize};

use crate::inference::Target;
use crate::inference::linearised::{self, Budget};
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

    /// Whether the variances are found without draws. A user who asks for a number of draws gets those.
    pub(super) fn is_exact(&self, target: &Target, draws: Draws) -> bool {
        draws.for_variances.is_none() && linearised::has_variances(target, &self.approximation.components)
    }

    /// The draws that are pushed through the model, for the bias of their predictions.
    pub(super) fn wanted_bias_draws(target: &Target) -> usize {
        let by_mesh = target.options.bias_draws;
        match (target.places_blind(), target.model.is_costly()) {
            // The placement has decided where the mean lies, as it has for the correction.
            (true, _) => 0,
            (_, true) => by_mesh.large,
            _ => target.by_mesh(by_mesh),
        }
    }

    pub(super) fn wanted_draws(&self, target: &Target, draws: Draws) -> usize {
        draws.total(match self.is_exact(target, draws) {
            true => Self::wanted_bias_draws(target).max(Tally::least_draws(target)),
            false => Budget::of(target).draws,
        })
    }

    /// Whether it holds all the draws that are wanted.
    pub fn is_finished(&self, target: &Target, draws: Draws) -> bool {
        self.tally.has_samples(draws) && self.tally.done >= self.wanted_draws(target, draws)
    }
}
