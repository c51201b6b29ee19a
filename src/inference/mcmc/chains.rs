//! The moves of a few chains that step together.

use std::f64::consts::PI;

use rand::RngExt;
use rand::rngs::ChaCha8Rng;

use super::landscape::{Landscape, Place};
use super::state::Chains;
use crate::inference::Result;
use crate::inference::linearised::data_space::{Kernel, Latent};
use crate::inference::target::hyperprior;
use crate::linalg::Mat;
use crate::linalg::random::{Purpose, Stream};
use crate::model::Hyper;

/// A trajectory turns by an angle between these. A quarter turn gives a Gaussian an independent draw.
const ANGLES: std::ops::Range<f64> = 0.35 * PI..0.65 * PI;
const MOST_STEPS: usize = 128;
const FIRST_STEP: f64 = 0.1;
/// The logarithm of a trajectory's step lies this far from the tuned one. Short steps free a chain that has reached
/// a large σ, where the model is least linear.
const STEP_SCATTER: std::ops::Range<f64> = -1.0..0.4;
/// The rounds of the walk in an iteration. A move costs less than a step of a trajectory.
const ROUNDS: usize = 3;
/// The shares of trajectories and of moves that warm-up tunes their sizes to accept.
const TRAJECTORY_ACCEPTANCE: f64 = 0.8;
const MOVE_ACCEPTANCE: f64 = 0.35;
/// The tuning's gain falls as this power of the iteration.
const TUNING_DECAY: f64 = -0.6;
/// A trajectory has diverged once its energy has risen by this much.
const DIVERGENT_ENERGY: f64 = 1000.0;
/// The chains start at this share of a draw from the linearised posterior, since a whole one can fit very badly.
const START_SCALE: f64 = 0.5;

/// Where an iteration has left the chains.
pub struct Iterate {
    pub chains: Chains,
    pub fields: Mat,
    pub predictions: Mat,
    pub divergences: usize,
}

crate::ranks::parcel!(Iterate { chains, fields, predictions, divergences });

/// a·x + b·y.
fn blend(a: f64, x: &Latent, b: f64, y: &Latent) -> Latent {
    let mix = |x: &Mat, y: &Mat| x.clone().map(|i, j, x| a * x + b * y[(i, j)]);
    Latent { load: mix(&x.load, &y.load), normals: mix(&x.normals, &y.normals) }
}

fn inner(x: &Latent, y: &Latent) -> Vec<f64> {
    x.load
        .dots(&y.load)
        .iter()
        .zip(x.normals.dots(&y.normals))
        .map(|(load, normals)| load + normals)
        .collect()
}

fn take_column(chain: usize, own: &mut Mat, new: &Mat) {
    own.column_mut(chain).copy_from_slice(new.column(chain));
}

impl Place {
    fn take(&mut self, chain: usize, new: &Self) {
        take_column(chain, &mut self.fields, &new.fields);
        take_column(chain, &mut self.predictions, &new.predictions);
        self.potentials[chain] = new.potentials[chain];
    }
}

/// The probability with which Metropolis accepts a rise of the energy.
fn acceptance(rise: f64) -> f64 {
    if rise.is_nan() { 0.0 } else { (-rise).exp().min(1.0) }
}

fn kernels_of<'a>(landscape: &Landscape<'a>, hypers: &[Hyper]) -> Result<Vec<Kernel<'a>>> {
    hypers.iter().map(|hyper| landscape.linear.kernel(hyper)).collect()
}

impl Chains {
    /// Chains `first..`, one from each of some hyperparameters.
    pub(super) fn new(landscape: &Landscape, first: usize, hypers: &[Hyper]) -> Result<Self> {
        let draw = landscape.draw_latent(&kernels_of(landscape, hypers)?, 0, first);
        let scales = vec![1.0; landscape.walk.move_count()];
        Ok(Self {
            first,
            latent: blend(START_SCALE, &draw, 0.0, &draw),
            hypers: hypers.to_vec(),
            step: FIRST_STEP,
            scales,
        })
    }

    /// The chains after one trajectory and some moves of each hyperparameter. `iteration` counts from one. `kernels`
    /// keeps their factors from one call to the next, and may be empty or out of date.
    pub(super) fn advanced<'a>(
        mut self,
        landscape: &Landscape<'a>,
        kernels: &mut Vec<Kernel<'a>>,
        iteration: usize,
        is_tuning: bool,
    ) -> Result<Iterate> {
        if !kernels.iter().map(|kernel| &kernel.hyper).eq(&self.hypers) {
            *kernels = kernels_of(landscape, &self.hypers)?;
        }
        let mut random = Stream { seed: landscape.target.seed, purpose: Purpose::ChainChoice, iteration }
            .generator(self.first);
        let gain = if is_tuning { (iteration as f64).powf(TUNING_DECAY) } else { 0.0 };
        let velocity = landscape.draw_latent(kernels, iteration, self.first);
        let (mut here, divergences) =
            self.glide(landscape, &Vec::from_iter(kernels.iter()), velocity, gain, &mut random)?;
        for index in (0..self.scales.len()).cycle().take(ROUNDS * self.scales.len()) {
            let accepted = self.hop(landscape, kernels, index, &mut here, &mut random)?;
            self.scales[index] *= (gain * (accepted - MOVE_ACCEPTANCE)).exp();
        }
        self.hypers = kernels.iter().map(|kernel| kernel.hyper.clone()).collect();
        Ok(Iterate { chains: self, fields: here.fields, predictions: here.predictions, divergences })
    }

    /// A trajectory of kicks by Ψ and exact rotations. The rotations keep the Gaussian's energy, so the change of
    /// the whole is that of Ψ plus what the kicks have added. Also returns how many chains diverged.
    fn glide(
        &mut self,
        landscape: &Landscape,
        kernels: &[&Kernel],
        mut velocity: Latent,
        gain: f64,
        random: &mut ChaCha8Rng,
    ) -> Result<(Place, usize)> {
        let mut alive = vec![true; kernels.len()];
        let mut start = landscape.place(kernels, &self.latent, &alive, true)?;
        let angle = random.random_range(ANGLES);
        let longest = self.step * random.random_range(STEP_SCATTER).exp();
        let count = ((angle / longest).ceil() as usize).min(MOST_STEPS);
        let turn = longest.min(angle / count as f64);
        let (sin, cos) = turn.sin_cos();

        let mut position = self.latent.clone();
        let mut kicked = vec![0.0; kernels.len()];
        let mut gradient = start.gradient.take();
        let mut end: Option<Place> = None;
        let rise = |end: &Place, kicked: &[f64], chain: usize| {
            end.potentials[chain] + kicked[chain] - start.potentials[chain]
        };
        for step in 0..=count {
            let Some(force) = gradient.take() else { break };
            let length = if step == 0 || step == count { turn / 2.0 } else { turn };
            let push = Latent {
                load: landscape.target.prior().load_covariance(&force.load),
                normals: force.normals.clone(),
            };
            for ((kicked, own), along) in
                kicked.iter_mut().zip(inner(&force, &push)).zip(inner(&velocity, &force))
            {
                *kicked += (own * length / 2.0 - along) * length;
            }
            velocity = blend(1.0, &velocity, -length, &push);
            if step == count || !alive.contains(&true) {
                break;
            }
            let turned = blend(cos, &position, sin, &velocity);
            velocity = blend(cos, &velocity, -sin, &position);
            position = turned;
            let reached = end.insert(landscape.place(kernels, &position, &alive, true)?);
            alive
                .iter_mut()
                .enumerate()
                .for_each(|(chain, alive)| *alive &= rise(reached, &kicked, chain) < DIVERGENT_ENERGY);
            gradient = reached.gradient.take();
        }

        let chance = |chain: usize| {
            end.as_ref().filter(|_| alive[chain]).map_or(0.0, |end| acceptance(rise(end, &kicked, chain)))
        };
        let chances: Vec<f64> = (0..kernels.len()).map(chance).collect();
        for chain in (0..kernels.len()).filter(|&chain| random.random::<f64>() < chances[chain]) {
            take_column(chain, &mut self.latent.load, &position.load);
            take_column(chain, &mut self.latent.normals, &position.normals);
            end.iter().for_each(|end| start.take(chain, end));
        }
        self.step = (self.step * (gain * (crate::linalg::mean(&chances) - TRAJECTORY_ACCEPTANCE)).exp())
            .min(ANGLES.end);
        Ok((start, alive.iter().filter(|&&alive| !alive).count()))
    }

    /// One move of the walk, with the random numbers held still. Returns the mean chance of its acceptance.
    fn hop<'a>(
        &self,
        landscape: &Landscape<'a>,
        kernels: &mut [Kernel<'a>],
        index: usize,
        here: &mut Place,
        random: &mut ChaCha8Rng,
    ) -> Result<f64> {
        let Landscape { target, linear, walk, .. } = landscape;
        let propose = |kernel: &Kernel| {
            let hyper = walk.propose(index, &kernel.hyper, self.scales[index], random);
            hyperprior::log_density(target, &hyper).is_finite().then(|| linear.kernel(&hyper)).transpose()
        };
        let proposals: Vec<Option<Kernel>> = kernels.iter().map(propose).collect::<Result<_>>()?;
        let tried: Vec<&Kernel> =
            proposals.iter().zip(&*kernels).map(|(new, old)| new.as_ref().unwrap_or(old)).collect();
        let there = landscape.place(
            &tried,
            &self.latent,
            &Vec::from_iter(proposals.iter().map(Option::is_some)),
            false,
        )?;
        let mut chances = 0.0;
        for (chain, proposal) in proposals.into_iter().enumerate() {
            let Some(kernel) = proposal else { continue };
            let loss = linear.log_posterior(&kernels[chain]) - linear.log_posterior(&kernel);
            let chance = acceptance(loss + there.potentials[chain] - here.potentials[chain]);
            chances += chance;
            if random.random::<f64>() < chance {
                kernels[chain] = kernel;
                here.take(chain, &there);
            }
        }
        Ok(chances / kernels.len() as f64)
    }
}
