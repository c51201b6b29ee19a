//! Scans over the level of the field: whether the data determine it, and where it lies.

use crate::inference::{InferenceError, Result};
use crate::linalg::{self, Mat};
use crate::model::{Accuracy, Data, Model};

/// The levels that are tried at once.
pub type Four = [f64; 4];

const ACCURACY: Accuracy = Accuracy::uniform(1e-4);
/// Two pairs of levels, each one apart.
const SHIFTS: Four = [0.0, 1.0, -30.0, -29.0];
/// The same, further down, for tight rock in SI units. Between them, they see a source at any level in [`SCANNED`].
const DEEP_SHIFTS: Four = [-46.0, -45.0, -62.0, -61.0];
/// Two pairs close to the field.
const NEAR_SHIFTS: Four = [0.0, 0.5, 0.0, -0.5];
/// The squared change of the predictions, as a share of their spread, that is more than solver error.
const LEAST_CHANGE: f64 = 1e-6;
/// The share of their squares that counts as spread even if they are all equal.
const ROUNDING: f64 = 1e-12;
/// The levels that the first scan covers, so that any units will do.
const SCANNED: std::ops::Range<f64> = -62.0..32.0;
/// Each scan has a spacing and a number of fours.
const SCANS: [(f64, u32); 8] =
    [(2.0, 12), (0.5, 2), (0.2, 1), (0.08, 1), (0.03, 1), (0.012, 1), (0.005, 1), (0.002, 1)];

const CLOSE_SPACING: f64 = 0.25;
const NEAR_SCANS: [(f64, u32); 5] = [(2.0, 2), (0.5, 2), (0.2, 1), (0.08, 1), (0.03, 1)];

/// A model and its data, with the scalars held still, to be tried at several levels of the field.
#[derive(Clone, Copy)]
pub struct Levels<'a> {
    pub model: &'a dyn Model,
    pub data: &'a Data,
    pub nodes: usize,
    pub scalars: &'a [f64],
}

impl Levels<'_> {
    fn predict(&self, field: &dyn Fn(usize) -> f64, shifts: &[f64]) -> Result<Mat> {
        let Self { nodes, scalars, .. } = *self;
        let unknown = |i: usize, j: usize| {
            i.checked_sub(nodes).map_or_else(|| field(i) + shifts[j], |other| scalars[other])
        };
        Ok(self.model.predict(&Mat::from_fn(nodes + scalars.len(), shifts.len(), unknown), ACCURACY)?)
    }

    /// What some constant fields predict, unless the solver fails on them.
    pub fn predictions(&self, levels: &[f64]) -> Result<Option<Mat>> {
        match self.predict(&|_| 0.0, levels) {
            Err(InferenceError::Model(failure)) if failure.recoverable => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// Whether adding one to the field changes the fitted predictions by more than the solver's error. It is
    /// tried at `field` and far below, since a prior mean that is much too high hides what sources do to pressures.
    pub fn is_identified(&self, field: &[f64]) -> Result<bool> {
        let deep = DEEP_SHIFTS.map(|shift| shift - linalg::mean(field));
        Ok(self.changes_with_level(field, SHIFTS)? || self.changes_with_level(field, deep)?)
    }

    /// The same, tried close to `field` only.
    pub fn is_identified_nearby(&self, field: &[f64]) -> Result<bool> {
        self.changes_with_level(field, NEAR_SHIFTS)
    }

    fn changes_with_level(&self, field: &[f64], shifts: Four) -> Result<bool> {
        let data = self.data;
        let predictions = self.predict(&|i| field[i], &shifts)?;
        let counts = data.counts();
        let differs = |j: usize| {
            let [own, other] = [j, j ^ 1].map(|column| predictions.column(column));
            let sums = data.by_group(|row| own[row]);
            let centred = |row: usize| own[row] - sums[data.group_of[row]] / counts[data.group_of[row]];
            let spreads = data.by_group(|row| centred(row).powi(2) + own[row].powi(2) * ROUNDING);
            let changes = data.by_group(|row| (own[row] - other[row]).powi(2));
            changes.iter().zip(spreads).any(|(change, spread)| spread > 0.0 && change / spread > LEAST_CHANGE)
        };
        Ok((0..shifts.len()).any(differs))
    }

    /// How badly some constant fields fit. Every group counts by the logarithm of its misfit, since a constant field
    /// fits none to its noise.
    pub fn scores(&self, levels: &[f64]) -> Result<Vec<f64>> {
        let data = self.data;
        let Some(predictions) = self.predictions(levels)? else {
            return Ok(vec![f64::INFINITY; levels.len()]);
        };
        let score = |predictions: &[f64]| {
            let misfits = data.misfits(&data.residuals(predictions));
            misfits
                .iter()
                .zip(data.counts())
                .map(|(misfit, count)| (misfit + f64::MIN_POSITIVE).ln() * count)
                .sum()
        };
        Ok(predictions.columns().map(score).collect())
    }

    /// The level about which to learn the constant, if the data only bound it. `best` is the one that fits best.
    ///
    /// Heads hardly change with k once it is so high that the sources do nothing to them. If such a k fits about as well
    /// as the best, the data give a bound and the best level is arbitrary. The bound is then the scale of the problem: the
    /// level at which the misfit has doubled. Velocities can do the same towards a low k.
    pub fn bound(&self, best: f64) -> Result<Option<f64>> {
        const SPACING: f64 = 0.5;

        let around = self.scores(&[best, SCANNED.start, SCANNED.end])?;
        let doubled = around[0] + self.data.counts().iter().sum::<f64>() * std::f64::consts::LN_2;

        let step = match (around[1] < doubled, around[2] < doubled) {
            (true, false) => SPACING,
            (false, true) => -SPACING,
            _ => return Ok(None),
        };
        for four in 0..((SCANNED.end - SCANNED.start) / (4.0 * SPACING)) as u32 {
            let levels = spaced(best + step, step, four);
            if let Some(index) = self.scores(&levels)?.iter().position(|&score| score > doubled) {
                return Ok(Some(levels[index] - step));
            }
        }
        Ok(None)
    }

    /// The constant field that explains the data best.
    pub fn best_constant(&self) -> Result<f64> {
        self.search(SCANNED.start.midpoint(SCANNED.end), &SCANS)
    }

    /// The same, roughly, for one that is known to lie within 7 of a level.
    pub fn best_constant_near(&self, level: f64) -> Result<f64> {
        self.search(level, &NEAR_SCANS)
    }

    /// The best of a few about one that is nearly the best.
    pub fn best_constant_close(&self, level: f64) -> Result<f64> {
        self.search(level + CLOSE_SPACING / 2.0, &[(CLOSE_SPACING, 1)])
    }

    /// A scan about a level, and then ever finer ones about the best so far.
    fn search(&self, mut best: f64, scans: &[(f64, u32)]) -> Result<f64> {
        let mut lowest = f64::INFINITY;
        for &(spacing, fours) in scans {
            let first = best - spacing * (2.0 * f64::from(fours) - 0.5);
            for four in 0..fours {
                let levels = spaced(first, spacing, four);
                for (score, level) in self.scores(&levels)?.into_iter().zip(levels) {
                    if score < lowest {
                        best = level;
                        lowest = score;
                    }
                }
            }
        }
        Ok(best)
    }
}

/// The `index`-th four of some evenly spaced levels.
pub fn spaced(first: f64, spacing: f64, index: u32) -> Four {
    std::array::from_fn(|place| first + spacing * (4.0 * f64::from(index) + place as f64))
}
