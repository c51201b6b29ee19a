//! What the chains move in: the difference between the model and its linearisation, as a function of the random numbers.

use super::straight::Straight;
use crate::inference::linearised::data_space::{Gaussians, Kernel, Latent, Linear, Walk};
use crate::inference::{Result, Target};
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::{self, Mat};
use crate::model::{Accuracy, Evaluation, Weigh};

/// A chain has run off once log k is this far from the centre.
const DIVERGENT_FIELD: f64 = 40.0;

pub struct Landscape<'a> {
    pub target: Target<'a>,
    pub linear: Linear<'a>,
    pub walk: Walk<'a>,
    pub centre: Vec<f64>,
    pub straight: Option<Straight>,
    pub accuracy: Accuracy,
}

/// What follows from the random numbers and the hyperparameters of some chains.
pub struct Place {
    pub fields: Mat,
    pub predictions: Mat,
    /// Ψ: by how much the log-likelihood falls short of the linearised one. Infinite where the model has failed.
    pub potentials: Vec<f64>,
    /// Of Ψ, if it was asked for.
    pub gradient: Option<Latent>,
}

impl Landscape<'_> {
    /// The model at the fields of some chains, as the chains that each part is of. A chain on which it fails is left out alone.
    fn solve(
        &self,
        fields: &Mat,
        chains: Vec<usize>,
        weigh: Option<Weigh>,
    ) -> Result<Vec<(Vec<usize>, Evaluation)>> {
        let own = weigh.map(|weigh| |index: usize, predictions: &[f64]| weigh(chains[index], predictions));
        let own = own.as_ref().map(|own| own as Weigh);
        let some = &fields.select_columns(&chains);
        let evaluation = match &self.straight {
            Some(straight) => straight.evaluate(&self.target, &self.centre, some, self.accuracy, own),
            None => self.target.evaluate(some, self.accuracy, own),
        };
        match evaluation {
            Err(failure) if failure.recoverable => {
                let singles = chains
                    .iter()
                    .filter(|_| chains.len() > 1)
                    .map(|&chain| self.solve(fields, vec![chain], weigh));
                Ok(singles.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
            }
            outcome => Ok(vec![(chains.clone(), outcome?)]),
        }
    }

    /// Only chains that are `alive`, and whose field has not run off, are solved for.
    pub fn place(
        &self,
        kernels: &[&Kernel],
        latent: &Latent,
        alive: &[bool],
        with_gradient: bool,
    ) -> Result<Place> {
        let Self { target: Target { data, likelihood, .. }, linear, centre, .. } = self;
        let gaussians = Gaussians::new(&linear.rows, kernels.iter().copied());
        let draw = gaussians.transport(latent)?;
        let fields = draw.deviations.shifted(1.0, self.target.prior().mean());
        let is_near = |chain: usize| {
            linalg::difference(fields.column(chain), centre)
                .iter()
                .all(|change| change.abs() < DIVERGENT_FIELD)
        };
        let chains: Vec<usize> = (0..kernels.len()).filter(|&chain| alive[chain] && is_near(chain)).collect();
        let noise = |chain: usize| kernels[chain].hyper.noise();
        let scores = |chain: usize, predictions: &[f64]| {
            likelihood.scores(data, &data.residuals(predictions), noise(chain))
        };
        let parts = if chains.is_empty() {
            Vec::new()
        } else {
            self.solve(&fields, chains, with_gradient.then_some(&scores))?
        };

        let mut predictions = Mat::zeros(data.values.len(), kernels.len());
        let mut potentials = vec![f64::INFINITY; kernels.len()];
        let mut slopes = Mat::zeros(fields.nrows(), kernels.len());
        for (chains, Evaluation { values, gradients }) in parts {
            predictions.set_columns(&chains, &values);
            for (&chain, values) in chains.iter().zip(values.columns()) {
                potentials[chain] = draw.log_likelihoods[chain]
                    - likelihood.log_density(data, &data.residuals(values), noise(chain));
            }
            if with_gradient {
                slopes.set_columns(
                    &chains,
                    &linear.rows.spread(&draw.scores.select_columns(&chains))?.plus(-1.0, &gradients),
                );
            }
        }
        let gradient = with_gradient.then(|| gaussians.transport_transposed(&slopes)).transpose()?;
        Ok(Place { fields, predictions, potentials, gradient })
    }

    /// For the chains from `first` on.
    pub fn draw_latent(&self, kernels: &[Kernel], iteration: usize, first: usize) -> Latent {
        let streams = [Purpose::ChainLoad, Purpose::ChainNoise].map(|purpose| Stream {
            seed: self.target.seed,
            purpose,
            iteration,
        });
        Gaussians::new(&self.linear.rows, kernels).draw_latent(streams, first)
    }
}
