//! A sparse triangular factor that is being learned: softplus diagonal, free entries below it.

use super::optimizer::{Moments, Slice, Step};
use crate::linalg::node::Real;
use crate::linalg::parallel::{self, TASK_ROWS};
use crate::linalg::simd::vectorized;
use crate::linalg::sparse::Lists;
use crate::linalg::triangular::Lower;
use crate::linalg::{Batch, LANES, ordering};

/// Added to the softplus, so that the diagonal cannot vanish: √10⁻⁹, as in the authors' code.
const NUGGET: f64 = 3.162_277_660_168_379e-5;
/// Columns whose gradient is formed at a time, while it fits in the cache.
const TASK_COLUMNS: usize = 256;

/// Σ over the lanes of left·rightᵀ, in the factor's order.
pub struct Outer {
    left: Vec<[f32; LANES]>,
    right: Vec<[f32; LANES]>,
}

impl Outer {
    pub fn new(left: &Batch, right: &Batch, weight: f64) -> Self {
        let narrow = |batch: &Batch, weight: f64| {
            let factors = batch.mask() * weight;
            parallel::tabulate(batch.rows(), |row| f32::of_lanes(batch.values[row] * factors))
        };
        Self { left: narrow(left, weight), right: narrow(right, 1.0) }
    }

    pub fn is_finite(&self) -> bool {
        let finite = |rows: &[[f32; LANES]]| {
            rows.as_flattened().iter().fold(true, |all, value| all & value.is_finite())
        };
        let both =
            |rows: std::ops::Range<usize>| finite(&self.left[rows.clone()]) && finite(&self.right[rows]);
        !parallel::ranges(self.left.len(), TASK_ROWS, both).contains(&false)
    }

    #[inline(always)]
    pub fn entry(&self, row: usize, column: usize) -> f32 {
        let a = self.left[row];
        let b = self.right[column];
        (a[0] * b[0] + a[2] * b[2]) + (a[1] * b[1] + a[3] * b[3])
    }
}

/// What only the optimizer needs.
#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
pub struct Training {
    /// The diagonal before the softplus.
    pub raw_diagonal: Vec<f64>,
    pub diagonal: Moments,
    pub below: Moments,
    /// Approximate marginal variances for the Fisher information; empty until first needed.
    pub variances: Vec<f32>,
    /// Multiplies the learning rate, so that steps keep their size relative to a rescaled factor.
    pub unit: f64,
}

#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct Factor {
    /// The node behind each row, and the row of each node.
    pub order: Vec<u32>,
    rows: Vec<u32>,
    pub lower: Lower,
    pub training: Training,
}

pub fn sigmoid(raw: f64) -> f64 {
    1.0 / (1.0 + (-raw).exp())
}

fn softplus(raw: f64) -> f64 {
    raw.max(0.0) + (-raw.abs()).exp().ln_1p()
}

fn inverse_softplus(value: f64) -> f64 {
    value + (-(-value).exp_m1()).ln()
}

fn permuted(batch: &Batch, from: &[u32]) -> Batch {
    batch.map(|row, _| batch.values[from[row] as usize])
}

impl Factor {
    pub fn new(order: Vec<u32>, lower: Lower) -> Self {
        let diagonal = Moments::new(order.len());
        let below = Moments::new(lower.below.len());
        let training = Training { diagonal, below, unit: 1.0, ..Training::default() };
        let mut factor = Self { training, ..Self::stored(order, lower) };
        factor.scale(1.0);
        factor
    }

    /// One that has been learned, and has no optimizer.
    pub fn stored(order: Vec<u32>, lower: Lower) -> Self {
        Self { rows: ordering::inverse(&order), order, lower, training: Training::default() }
    }

    /// A multiple of the identity, with zeros on a pattern.
    pub fn identity(order: Vec<u32>, pattern: Lists, value: f64) -> Self {
        let below = vec![0.0; pattern.items.len()];
        let diagonal = vec![value; order.len()];
        Self::new(order, Lower { pattern, below, diagonal })
    }

    /// Multiplies the factor, and the size of its steps, by a number.
    pub fn scale(&mut self, factor: f64) {
        self.lower.scale(factor);
        self.training.unit *= factor;
        self.training.raw_diagonal =
            self.lower.diagonal.iter().map(|value| inverse_softplus((value - NUGGET).max(NUGGET))).collect();
    }

    /// From the nodes' order to the factor's.
    pub fn to_rows(&self, batch: &Batch) -> Batch {
        permuted(batch, &self.order)
    }

    /// From the factor's order to the nodes'.
    pub fn to_nodes(&self, batch: &Batch) -> Batch {
        permuted(batch, &self.rows)
    }

    /// Values in the factor's order, put into the nodes'.
    pub fn by_node(&self, values: &[f64]) -> Vec<f64> {
        self.rows.iter().map(|&row| values[row as usize]).collect()
    }

    pub fn log_determinant(&self) -> f64 {
        let diagonal = &self.lower.diagonal;
        let partial = |rows: std::ops::Range<usize>| diagonal[rows].iter().map(|d| d.ln()).sum::<f64>();
        parallel::ranges(diagonal.len(), TASK_ROWS, partial).iter().sum()
    }

    /// Steps the diagonal. `gradient` gets a row, the outer products' entry there, and the softplus's slope.
    pub fn ascend_diagonal(
        &mut self,
        outer: &[Outer],
        step: Step,
        gradient: impl Fn(&Self, usize, f64, f64) -> f64 + Sync,
    ) {
        let entry = |k: usize| {
            let product = outer.iter().map(|outer| f64::from(outer.entry(k, k))).sum();
            gradient(self, k, product, sigmoid(self.training.raw_diagonal[k]))
        };
        let gradient: Vec<f64> = parallel::tabulate(self.order.len(), entry);
        let Training { raw_diagonal, diagonal, unit, .. } = &mut self.training;
        diagonal.ascend_double(Step { rate: step.rate * *unit, ..step }, &gradient, raw_diagonal);
        parallel::update(&mut self.lower.diagonal, |k, value| *value = softplus(raw_diagonal[k]) + NUGGET);
    }

    /// Steps the entries below the diagonal. Their gradient is the outer products' entry, divided by the
    /// row's variance if `natural`; it is formed a few columns at a time and never stored.
    pub fn ascend_below(&mut self, outer: &[Outer], step: Step, natural: bool) {
        let Lower { pattern, below, diagonal } = &mut self.lower;
        let Training { below: moments, variances, unit, .. } = &mut self.training;
        let rescale = |outer: &Outer| {
            parallel::tabulate(outer.left.len(), |k| {
                outer.left[k].map(|value| if natural { value / variances[k] } else { value })
            })
        };
        let lefts: Vec<_> = outer.iter().map(rescale).collect();
        let mut values = &mut below[..];
        let mut first = &mut moments.first[..];
        let mut second = &mut moments.second[..];
        let cut = |start: usize| {
            let columns = start..diagonal.len().min(start + TASK_COLUMNS);
            let count = pattern.starts[columns.end] - pattern.starts[start];
            Some((
                columns,
                values.split_off_mut(..count)?,
                first.split_off_mut(..count)?,
                second.split_off_mut(..count)?,
            ))
        };
        let tasks = (0..diagonal.len()).step_by(TASK_COLUMNS).filter_map(cut);
        parallel::each(tasks, |_, (columns, parameters, first, second)| {
            let mut gradient = vec![0.0; parameters.len()];
            for (left, outer) in lefts.iter().zip(outer) {
                let mut entries = gradient.iter_mut();
                vectorized!(_ => for column in columns.clone() {
                    let b = outer.right[column];
                    for (&row, entry) in pattern.list(column).iter().zip(&mut entries) {
                        let a = left[row as usize];
                        *entry += (a[0] * b[0] + a[2] * b[2]) + (a[1] * b[1] + a[3] * b[3]);
                    }
                });
            }
            step.optimizer.ascend(
                step.number,
                step.rate * *unit,
                Slice { gradient: &gradient, first, second, parameters },
            );
        });
    }
}
