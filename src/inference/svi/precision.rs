//! The Gaussian with precision L·Lᵀ, for L sparse: the paper's family, and mean field if L is diagonal.
//!
//! # References
//! Roeder, Wu and Duvenaud (2017), Sticking the Landing, NeurIPS.

use super::factor::{Factor, Outer};
use super::family::{Draw, Family, Gradient, average};
use super::optimizer::Step;
use crate::linalg::sparse::Lists;
use crate::linalg::triangular::Lower;
use crate::linalg::{self, Batch, SolveError, ordering, parallel};
use crate::model::Discretised;

#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct SparsePrecision(pub Factor);

impl SparsePrecision {
    /// L on the lower triangle of the prior's operator in Cuthill-McKee order. It starts as that operator's
    /// incomplete factor, or as a diagonal, with squared row norms of 1/`variance` on average.
    pub fn on_mesh(
        prior: &dyn Discretised,
        incomplete_cholesky: bool,
        variance: f64,
    ) -> Result<Self, SolveError> {
        let graph = prior.neighbours();
        let order = ordering::cuthill_mckee(&graph);
        let rows = ordering::inverse(&order);
        let pattern = Lists::from_fn(order.len(), |column, list| {
            let neighbours = graph.list(order[column] as usize).iter().map(|&node| rows[node as usize]);
            list.extend(neighbours.filter(|&row| row as usize > column));
        });
        drop(graph);
        if !incomplete_cholesky {
            return Ok(Self(Factor::identity(order, pattern, variance.sqrt().recip())));
        }
        let mut lower = lower_triangle(prior, &order, &rows, pattern).incomplete_cholesky()?;
        lower.scale((variance * linalg::mean(&lower.squared_row_norms())).sqrt().recip());
        Ok(Self(Factor::new(order, lower)))
    }

    pub fn diagonal(dimension: usize, variance: f64) -> Self {
        let empty = Lists { starts: vec![0; dimension + 1], items: Vec::new() };
        Self(Factor::identity((0..dimension as u32).collect(), empty, variance.sqrt().recip()))
    }
}

/// The prior's operator on a pattern, in units of its first diagonal entry.
fn lower_triangle(prior: &dyn Discretised, order: &[u32], rows: &[u32], pattern: Lists) -> Lower {
    let mut first = Vec::new();
    prior.operator_row(0, &mut first);
    let unit = first.iter().filter(|entry| entry.0 == 0).map(|entry| entry.1).sum::<f64>().recip();
    let mut below = vec![0.0; pattern.items.len()];
    let mut diagonal = vec![0.0; order.len()];
    let mut rest = &mut below[..];
    let mut columns: Vec<(&mut [f32], &mut f64)> = (0..order.len())
        .filter_map(|j| rest.split_off_mut(..pattern.list(j).len()))
        .zip(&mut diagonal)
        .collect();
    parallel::update(&mut columns, |j, (column, diagonal)| {
        let mut entries = Vec::new();
        prior.operator_row(order[j] as usize, &mut entries);
        for (node, value) in entries {
            let row = rows[node as usize];
            if row as usize == j {
                **diagonal += value * unit;
            } else if let Ok(position) = pattern.list(j).binary_search(&row) {
                column[position] += (value * unit) as f32;
            }
        }
    });
    Lower { pattern, below, diagonal }
}

impl Family for SparsePrecision {
    fn colour(&self, noise: &Batch) -> Batch {
        self.0.to_nodes(&self.0.lower.solve_transposed(noise.map(|_, r| r)))
    }

    fn colour_transposed(&self, gradients: &Batch) -> Batch {
        self.0.lower.solve(self.0.to_rows(gradients))
    }

    fn entropy(&self) -> f64 {
        -self.0.log_determinant()
    }

    /// The path derivative. With g = ∇log p − ∇log q = ∇log p + L·r, everything follows from
    /// z = L⁻¹g = L⁻¹∇log p + r: the factor's gradient is −(x − μ)·zᵀ, and the mean's is L·z.
    fn elbo_gradient(&self, draws: Vec<Draw>, natural: bool) -> Gradient {
        let weight = -1.0 / draws.iter().map(|draw| draw.noise.width() as f64).sum::<f64>();
        let mut whitened = Vec::new();
        let mut factor = Vec::new();
        for Draw { noise, deviations, log_joint_gradient } in draws {
            let mut z = self.colour_transposed(&log_joint_gradient);
            z.update(|row, value| value + noise.values[row]);
            factor.push(Outer::new(&self.0.to_rows(&deviations), &z, weight));
            whitened.push(z);
        }
        let z = average(whitened.iter());
        let lower = &self.0.lower;
        let mean = if natural { lower.solve_transposed(z) } else { lower.multiply(z) };
        Gradient { mean: self.0.to_nodes(&mean).column(0), factor }
    }

    fn inverted_for_fisher(&self) -> Option<&Lower> {
        Some(&self.0.lower)
    }

    /// The Fisher information is Σₖₖ below the diagonal, and 1/Lₖₖ² + Σₖₖ on it.
    fn ascend(&mut self, gradient: &Gradient, step: Step, natural: bool) {
        self.0.ascend_below(&gradient.factor, step, natural);
        self.0.ascend_diagonal(&gradient.factor, step, |factor, k, product, slope| match natural {
            true => {
                product
                    / ((factor.lower.diagonal[k].powi(-2) + f64::from(factor.training.variances[k]))
                        * slope.max(1e-12))
            }
            false => product * slope,
        });
    }

    fn widen(&mut self, factor: f64) {
        self.0.scale(factor.recip());
    }

    fn factor(&self) -> Option<&Factor> {
        Some(&self.0)
    }

    fn factor_mut(&mut self) -> Option<&mut Factor> {
        Some(&mut self.0)
    }

    /// Each node's variance given all others, 1/Qᵢᵢ.
    fn known_variances(&self) -> Vec<f64> {
        self.0.by_node(&self.0.lower.squared_row_norms()).into_iter().map(f64::recip).collect()
    }

    /// Each node's mean given all others, xᵢ − (Q·x)ᵢ/Qᵢᵢ, where Q·x = L·r. This is Rao-Blackwellisation.
    fn unknown_part(&self, noise: &Batch, deviations: &Batch, known: &[f64]) -> Option<Batch> {
        (!self.0.lower.below.is_empty()).then(|| {
            self.0
                .to_nodes(&self.0.lower.multiply(noise.clone()))
                .map(|i, force| deviations.values[i] - force * known[i])
        })
    }
}
