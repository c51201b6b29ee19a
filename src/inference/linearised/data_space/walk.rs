//! Metropolis moves among the hyperparameters.

use rand::RngExt;
use rand::rngs::ChaCha8Rng;
use rand_distr::StandardNormal;

use crate::inference::target::hyperprior;
use crate::inference::{Estimate, Result, Target};
use crate::linalg::random::{Purpose, Stream};
use crate::model::{Hyper, Precision};

/// The best width of a random walk on a normal, in its standard deviations.
const BEST_WIDTH: f64 = 2.4;
/// Each proposal's width is scattered by up to this in its logarithm, since the spread is known only roughly.
const WIDTH_SCATTER: f64 = 1.0;

#[derive(Clone, Copy)]
enum Move {
    Precision {
        precision: Precision,
        spread: f64,
    },
    /// By one or two strides, with δ following the ridge.
    Range {
        stride: i32,
        slope: f64,
    },
}

/// Symmetric proposals, one for each hyperparameter that is learned.
pub struct Walk<'a> {
    target: Target<'a>,
    moves: Vec<Move>,
}

impl<'a> Walk<'a> {
    /// The range moves by `stride` steps of its grid at a time.
    pub fn new(target: &Target<'a>, estimate: &Estimate, stride: i32) -> Self {
        let of_precision =
            |precision: Precision| Move::Precision { precision, spread: precision.spread(target, estimate) };
        let range =
            target.priors.learns_range().then_some(Move::Range { stride, slope: estimate.ridge.slope });
        Self {
            target: *target,
            moves: hyperprior::learned(target).into_iter().map(of_precision).chain(range).collect(),
        }
    }

    pub fn move_count(&self) -> usize {
        self.moves.len()
    }

    /// `scale` multiplies the move's width. A range moves by at least one stride.
    pub fn propose(&self, index: usize, from: &Hyper, scale: f64, random: &mut ChaCha8Rng) -> Hyper {
        let normal: f64 = random.sample(StandardNormal);
        match self.moves[index] {
            Move::Precision { precision, spread } => {
                let scatter = random.random_range(-WIDTH_SCATTER..WIDTH_SCATTER).exp();
                let mut to = from.clone();
                to.shift(precision, BEST_WIDTH * spread * scale * scatter * normal);
                to
            }
            Move::Range { stride, slope } => {
                let strides = (normal.abs() * scale).ceil().copysign(normal) as i32;
                hyperprior::moved_range(&self.target, from, stride.saturating_mul(strides), slope)
            }
        }
    }

    /// The states of a chain after each of `sweeps` rounds of all moves.
    pub fn run(
        &self,
        start: &Hyper,
        sweeps: usize,
        log_density: &dyn Fn(&Hyper) -> Result<f64>,
    ) -> Result<Vec<Hyper>> {
        let mut random = Stream::new(self.target.seed, Purpose::Walk).generator(0);
        let mut here = start.clone();
        let mut height = log_density(start)?;
        let mut states = Vec::new();
        for _ in 0..sweeps {
            for index in 0..self.moves.len() {
                let there = self.propose(index, &here, 1.0, &mut random);
                let proposed = log_density(&there)?;
                if random.random::<f64>().ln() < proposed - height {
                    here = there;
                    height = proposed;
                }
            }
            states.push(here.clone());
        }
        Ok(states)
    }
}
