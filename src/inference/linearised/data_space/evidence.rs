//! The hyperparameters that are most probable under the linearised problem.

use std::collections::BTreeMap;

use super::kernel::Kernel;
use super::linear::Linear;
use crate::inference::Result;
use crate::inference::posterior::Ridge;
use crate::inference::target::hyperprior::{self, Balance, RANGE_SPREAD};
use crate::model::{Hyper, Precision, RANGE_STEPS, Shape};

/// The precisions get this many updates to change by less than this in their logarithms.
const SWEEPS: usize = 40;
const SETTLED: f64 = 3e-3;
/// An update that lowers the posterior is halved up to this often.
const HALVINGS: i32 = 3;
/// The range is compared with those this many steps away, and moves by at most twice that at a time.
const REACH: i32 = 2;
const RANGE_MOVES: usize = 6;
/// It stays where it is unless the logarithm of the posterior gains more than this.
const LEAST_GAIN: f64 = 0.1;

/// What the measurements that a sketch leaves out say of δ.
#[derive(Clone, Copy)]
pub struct Remainder {
    /// Their share of the balance, and the δ at which it was taken.
    pub balance: Balance,
    pub precision: f64,
}

impl Remainder {
    fn balance(self, hyper: &Hyper) -> Balance {
        Balance { energy: self.balance.energy * hyper.prior() / self.precision, ..self.balance }
    }
}

impl Linear<'_> {
    /// Climbs to the best precisions for one range, and returns the height there. With a remainder, the rows are
    /// a sketch, and each τ stays.
    fn climb(&self, start: &Hyper, remainder: Option<Remainder>) -> Result<(Hyper, f64)> {
        let height_of = |kernel: &Kernel| {
            let Balance { count, energy } =
                remainder.map(|rest| rest.balance(&kernel.hyper)).unwrap_or_default();
            self.log_posterior(kernel) + (count * kernel.hyper.prior().ln() - energy) / 2.0
        };
        let mut precisions = hyperprior::learned(&self.target);
        precisions.retain(|&precision| remainder.is_none() || precision == Precision::Prior);
        let mut kernel = self.kernel(start)?;
        let mut height = height_of(&kernel);
        'sweeps: for _ in (0..SWEEPS).filter(|_| !precisions.is_empty()) {
            let mut balances = kernel.balances(&self.target, &self.rows);
            let Balance { count, energy } =
                remainder.map(|rest| rest.balance(&kernel.hyper)).unwrap_or_default();
            balances.prior.count += count;
            balances.prior.energy += energy;
            let changes: Vec<f64> = precisions
                .iter()
                .map(|precision| precision.change(&self.target, &kernel.hyper, &balances))
                .collect();
            for halvings in (0..=HALVINGS).filter(|_| changes.iter().any(|change| change.abs() > SETTLED)) {
                let mut hyper = kernel.hyper.clone();
                for (precision, change) in precisions.iter().zip(&changes) {
                    hyper.shift(*precision, change / 2f64.powi(halvings));
                }
                let next = self.kernel(&hyper)?;
                let reached = height_of(&next);
                if reached > height {
                    kernel = next;
                    height = reached;
                    continue 'sweeps;
                }
            }
            break;
        }
        Ok((kernel.hyper, height))
    }

    /// The best precisions at the range of `start`.
    pub fn best_precisions(&self, start: &Hyper) -> Result<Hyper> {
        Ok(self.climb(start, None)?.0)
    }

    /// The best range with its precisions, found by parabolas through the heights of three ranges.
    pub fn best_range(&self, start: &Hyper, remainder: Option<Remainder>) -> Result<(Hyper, Ridge)> {
        let mut tops = BTreeMap::<i32, (Hyper, f64)>::new();
        let mut top = |range: i32, from: &Hyper| -> Result<(Hyper, f64)> {
            if let Some(known) = tops.get(&range) {
                return Ok(known.clone());
            }
            let found = self.climb(
                &hyperprior::moved_range(&self.target, from, range - from.shape().range, 0.0),
                remainder,
            )?;
            tops.insert(range, found.clone());
            Ok(found)
        };
        let (mut best, mut height) = top(start.shape().range, start)?;
        let mut ridge = Ridge::default();
        let reach = f64::from(REACH);
        for _ in 0..RANGE_MOVES {
            let middle = best.shape().range.clamp(REACH - RANGE_STEPS, RANGE_STEPS - REACH);
            self.prepare(&[middle - REACH, middle + REACH].map(|range| Shape { range }))?;
            let (shorter, below) = top(middle - REACH, &best)?;
            let (longer, above) = top(middle + REACH, &best)?;
            let curvature =
                ((2.0 * top(middle, &best)?.1 - below - above) / reach.powi(2)).max(RANGE_SPREAD.powi(-2));
            ridge = Ridge {
                spread: curvature.sqrt().recip(),
                slope: (longer.prior() / shorter.prior()).ln() / (2.0 * reach),
            };
            let vertex = ((above - below) / (2.0 * reach * curvature)).clamp(-2.0 * reach, 2.0 * reach);
            let (candidate, reached) =
                top((middle + vertex.round() as i32).clamp(-RANGE_STEPS, RANGE_STEPS), &best)?;
            if reached <= height + LEAST_GAIN {
                break;
            }
            best = candidate;
            height = reached;
        }
        Ok((best, ridge))
    }
}
