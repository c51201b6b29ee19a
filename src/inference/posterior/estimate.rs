//! The centre of an approximation, and the hyperparameters that go with it.

use serde::{Deserialize, Serialize};

use crate::inference::target::adaptation::Adaptation;
use crate::model::left_out::LeftOut;
use crate::model::{Data, Hyper};

/// How the evidence falls off with the range, if δ follows it.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Ridge {
    /// The range's standard deviation in steps of its grid; zero if it is not learned.
    pub spread: f64,
    /// The rise of ln δ with each step.
    pub slope: f64,
}

/// Why a method stopped.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Stop {
    /// It has used its iterations, or is still running.
    Limit,
    /// Its own test of convergence was met.
    Converged,
    /// No step along Newton's direction made the fit better, even with precise solves.
    Stalled,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Estimate {
    /// Of all unknowns.
    pub mean: Vec<f64>,
    pub hyper: Hyper,
    pub ridge: Ridge,
    /// γ for each group: how many parameters its measurements determine. Empty if the method does not know.
    pub effective_parameters: Vec<f64>,
    /// The part of their sum that tells of δ. The learned terms of the mean take the rest.
    pub effective_in_field: f64,
    /// The factor on each measurement's precision, and what the others predict for it. Empty if the method does not know.
    pub discounts: Vec<f64>,
    pub left_out: LeftOut,
    #[serde(default)]
    pub adaptation: Adaptation,
    pub stop: Stop,
}

impl Estimate {
    /// Where a method begins.
    pub fn start(mean: Vec<f64>, hyper: Hyper) -> Self {
        Self {
            mean,
            hyper,
            ridge: Ridge::default(),
            effective_parameters: Vec::new(),
            effective_in_field: 0.0,
            discounts: Vec::new(),
            left_out: LeftOut::default(),
            adaptation: Adaptation::default(),
            stop: Stop::Limit,
        }
    }

    /// The data with the weights that it has found for them.
    pub fn weighted(&self, data: &Data) -> Data {
        data.reweighted(&self.discounts, &self.adaptation.noise_shares)
    }

    pub fn converged(&self) -> bool {
        self.stop == Stop::Converged
    }
}

/// What a run has learned beside the field.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Parameters {
    /// Samples of the hyperparameters' posterior; none for a method that gives them no uncertainty.
    pub samples: Vec<Hyper>,
    /// The mean and the variance of what is added to the prior mean, if that is learned.
    pub constant: Option<(f64, f64)>,
    /// Of the unknowns beside the field; empty for a method that keeps their draws.
    pub scalar_variances: Vec<f64>,
}
