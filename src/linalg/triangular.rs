//! Sparse lower-triangular matrices: products, solves, incomplete Cholesky and Takahashi's recursion.

use super::simd::{Vector, load, unload, vectorized};
use super::sparse::{Lists, gather_dot};
use super::{Batch, Lanes, SolveError, parallel};
use crate::timing;

/// The shares by which incomplete Cholesky raises the diagonal, one after the other, until it succeeds.
const DIAGONAL_SHIFTS: [f64; 10] = [0.0, 1e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0];
/// A pivot below this share of its diagonal entry is a breakdown.
const LEAST_PIVOT: f64 = 1e-3;
/// The most that Takahashi's recursion may raise a variance above the conditional one, as a factor.
const LARGEST_INFLATION: f32 = 1e12;

/// A lower-triangular matrix L by columns. Single precision halves the traffic of the solves, and
/// costs nothing: the rounded entries define the matrix.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Lower {
    /// The rows of each column's entries below the diagonal.
    pub pattern: Lists,
    #[serde(with = "crate::store::bulk")]
    pub below: Vec<f32>,
    pub diagonal: Vec<f64>,
}

impl Lower {
    #[inline(always)]
    pub fn column(&self, index: usize) -> (&[u32], &[f32]) {
        (self.pattern.list(index), &self.below[self.pattern.range(index)])
    }

    /// x\[rows\] += factor·(column `index`, below the diagonal).
    #[inline(always)]
    fn add_column<S: fearless_simd::Simd>(&self, simd: S, index: usize, factor: Lanes, x: &mut [Lanes]) {
        let (rows, values) = self.column(index);
        let factor = load(simd, &factor);
        for (&row, &value) in rows.iter().zip(values) {
            let target = &mut x[row as usize];
            *target = unload(factor.times_plus(value.into(), load(simd, target)));
        }
    }

    /// L·x.
    pub fn multiply(&self, mut x: Batch) -> Batch {
        let _timer = timing::serial("triangular solves");
        vectorized!(simd => for j in (0..x.rows()).rev() {
            self.add_column(simd, j, x.values[j], &mut x.values);
            x.values[j] = x.values[j] * self.diagonal[j];
        });
        x
    }

    /// Lᵀ·x.
    pub fn multiply_transposed(&self, x: &Batch) -> Batch {
        x.map(|j, value| {
            let (rows, values) = self.column(j);
            value * self.diagonal[j] + vectorized!(simd => gather_dot(simd, rows, values, &x.values))
        })
    }

    /// L⁻¹·x.
    pub fn solve(&self, mut x: Batch) -> Batch {
        let _timer = timing::serial("triangular solves");
        vectorized!(simd => for j in 0..x.rows() {
            x.values[j] = x.values[j] * self.diagonal[j].recip();
            self.add_column(simd, j, -x.values[j], &mut x.values);
        });
        x
    }

    /// L⁻ᵀ·x.
    pub fn solve_transposed(&self, mut x: Batch) -> Batch {
        let _timer = timing::serial("triangular solves");
        vectorized!(simd => for j in (0..x.rows()).rev() {
            let (rows, values) = self.column(j);
            x.values[j] = (x.values[j] - gather_dot(simd, rows, values, &x.values)) * self.diagonal[j].recip();
        });
        x
    }

    /// The diagonal of L·Lᵀ: the squared norm of each row.
    pub fn squared_row_norms(&self) -> Vec<f64> {
        let mut norms: Vec<f64> = self.diagonal.iter().map(|entry| entry * entry).collect();
        for (&row, &value) in self.pattern.items.iter().zip(&self.below) {
            norms[row as usize] += f64::from(value).powi(2);
        }
        norms
    }

    pub fn scale(&mut self, factor: f64) {
        parallel::update(&mut self.below, |_, value| *value *= factor as f32);
        self.diagonal.iter_mut().for_each(|value| *value *= factor);
    }

    /// Turns the lower triangle of a symmetric matrix into its incomplete Cholesky factor IC(0).
    /// Where that breaks down, it retries with a growing diagonal.
    pub fn incomplete_cholesky(mut self) -> Result<Self, SolveError> {
        let original = std::mem::take(&mut self.below);
        let diagonal = self.diagonal.clone();
        for shift in DIAGONAL_SHIFTS {
            self.below.clone_from(&original);
            self.diagonal = diagonal.iter().map(|entry| entry * (1.0 + shift)).collect();
            if self.eliminate(&diagonal) {
                return Ok(self);
            }
        }
        Err(SolveError::NotPositiveDefinite)
    }

    /// Right-looking elimination without fill. Fails at a pivot that has lost nearly all of its size.
    fn eliminate(&mut self, original: &[f64]) -> bool {
        let mut dense = vec![0.0f32; self.diagonal.len()];
        for j in 0..self.diagonal.len() {
            if self.diagonal[j].is_nan() || self.diagonal[j] <= LEAST_PIVOT * original[j] {
                return false;
            }
            self.diagonal[j] = self.diagonal[j].sqrt();
            let rows = self.pattern.list(j);
            for (&row, value) in rows.iter().zip(&mut self.below[self.pattern.range(j)]) {
                *value /= self.diagonal[j] as f32;
                dense[row as usize] = *value;
            }
            for k in rows.iter().map(|&row| row as usize) {
                let factor = std::mem::take(&mut dense[k]);
                self.diagonal[k] -= f64::from(factor).powi(2);
                for (&row, value) in self.pattern.list(k).iter().zip(&mut self.below[self.pattern.range(k)]) {
                    *value -= factor * dense[row as usize];
                }
            }
        }
        true
    }

    /// The diagonal of (L·Lᵀ)⁻¹ by Takahashi's recursion on L's own pattern. That is exact only if the
    /// pattern is closed under fill, so each value is held above the conditional variance 1/Lⱼⱼ².
    pub fn takahashi_variances(&self) -> Vec<f32> {
        let n = self.diagonal.len();
        let mut variances = vec![0.0f32; n];
        let mut covariances = vec![0.0f32; self.below.len()];
        // For each row: the entry of the current column of L, and that row of Σ times the column.
        let mut work = vec![[0.0f32; 2]; n];
        for j in (0..n).rev() {
            let (rows, values) = self.column(j);
            for (&row, &value) in rows.iter().zip(values) {
                work[row as usize] = [value, value * variances[row as usize]];
            }
            for (&k, &factor) in rows.iter().zip(values) {
                let others = self.pattern.list(k as usize);
                let mut sum = 0.0;
                for (&row, &covariance) in others.iter().zip(&covariances[self.pattern.range(k as usize)]) {
                    let slot = &mut work[row as usize];
                    sum += covariance * slot[0];
                    slot[1] += covariance * factor;
                }
                work[k as usize][1] += sum;
            }
            let inverse = self.diagonal[j].recip() as f32;
            let mut explained = 0.0;
            for (&row, covariance) in rows.iter().zip(&mut covariances[self.pattern.range(j)]) {
                let [value, product] = std::mem::take(&mut work[row as usize]);
                *covariance = -product * inverse;
                explained += value * product;
            }
            variances[j] = inverse
                * inverse
                * (1.0 + if explained > 0.0 { explained.min(LARGEST_INFLATION) } else { 0.0 });
        }
        variances
    }
}
