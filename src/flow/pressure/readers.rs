//! What the sensors read, as polynomials in a few elementary values.
//!
//! An elementary value is the number one, a function of the unknowns near a point, or what a reader takes from one
//! solve. Products of them arise where a velocity is k times a slope, and where a well's pressure sets its drawdown.

use super::Weights;
use crate::linalg::sparse::{self, Csr};
use crate::linalg::{Batch, Lanes, parallel};

/// The functional wᵀ·p − χᵀ·(A·p − f). Its second part is the flow out through nodes whose pressure is given.
#[derive(Clone, Default)]
pub struct Reader {
    pub weights: Weights,
    pub outflows: Weights,
}

impl Reader {
    /// The same numbers as bits, by which equal readers are found.
    pub fn key(&self) -> [Vec<(u32, u64)>; 2] {
        [&self.weights, &self.outflows]
            .map(|list| list.iter().map(|entry| (entry.0, entry.1.to_bits())).collect())
    }

    /// `imbalance` is f − A·p, and is needed only if there are outflows.
    pub fn read(&self, p: &Batch, imbalance: Option<&Batch>) -> Lanes {
        weighted(&self.weights, p)
            + imbalance.map_or(Lanes::ZERO, |imbalance| weighted(&self.outflows, imbalance))
    }

    /// Adds a multiple of it to the loads and the given pressures of an adjoint flow.
    pub fn add_to(&self, factor: Lanes, [loads, given]: &mut [Batch; 2]) {
        self.weights.iter().for_each(|&(node, weight)| loads.values[node as usize] += factor * weight);
        self.outflows.iter().for_each(|&(node, weight)| given.values[node as usize] += factor * weight);
    }
}

pub fn weighted(weights: &[(u32, f64)], x: &Batch) -> Lanes {
    weights.iter().map(|&(index, weight)| x.values[index as usize] * weight).sum()
}

/// Some weighted sums as the rows of a matrix, and its transpose.
pub struct Sums {
    pub rows: Csr,
    pub columns: Csr,
}

impl Sums {
    pub fn new(size: usize, all: &[&Weights]) -> Self {
        let rows = sparse::from_rows((all.len(), size), |index, row| row.extend(all[index]));
        Self { columns: sparse::transpose(&rows), rows }
    }
}

/// A weighted sum of the unknowns, or its exponential.
pub struct Local {
    /// Its index among the elementary values.
    pub value: u32,
    pub weights: Weights,
    pub is_exponential: bool,
}

/// The index of the number one.
pub const ONE: u32 = 0;
/// The factor of a velocity's terms that is k. No other term has one of this index.
pub const K_FACTOR: usize = 2;

/// A coefficient times three elementary values.
#[derive(Clone, Copy)]
pub struct Term {
    pub coefficient: f64,
    pub factors: [u32; 3],
}

impl Term {
    pub fn of(coefficient: f64, value: u32) -> Self {
        Self { coefficient, factors: [value, ONE, ONE] }
    }

    pub fn scaled(self, factor: f64) -> Self {
        Self { coefficient: self.coefficient * factor, ..self }
    }

    /// The same with another value as its factor of this index.
    pub fn with(mut self, index: usize, value: u32) -> Self {
        self.factors[index] = value;
        self
    }

    #[inline]
    pub fn at(&self, values: &[Lanes]) -> Lanes {
        let [a, b, c] = self.factors.map(|factor| values[factor as usize]);
        a * b * c * self.coefficient
    }

    /// Each factor but the number one, with the other two.
    #[inline]
    fn splits(&self, mut visit: impl FnMut(usize, [usize; 2])) {
        let [a, b, c] = self.factors.map(|factor| factor as usize);
        for (own, others) in [(a, [b, c]), (b, [a, c]), (c, [a, b])] {
            if own != ONE as usize {
                visit(own, others);
            }
        }
    }

    /// Each such factor, with the derivative by it.
    #[inline]
    pub fn slopes(&self, values: &[Lanes], mut visit: impl FnMut(usize, Lanes)) {
        self.splits(|own, [a, b]| visit(own, values[a] * values[b] * self.coefficient));
    }

    /// The same with the change of that derivative.
    fn slope_changes(&self, values: &[Lanes], changes: &[Lanes], mut visit: impl FnMut(usize, Lanes)) {
        self.splits(|own, [a, b]| {
            visit(own, (changes[a] * values[b] + values[a] * changes[b]) * self.coefficient)
        });
    }
}

/// The terms of each prediction.
pub struct Polynomials(pub Vec<Vec<Term>>);

impl Polynomials {
    /// Adds up the terms that have the same factors.
    pub fn collected(mut terms: Vec<Term>) -> Vec<Term> {
        terms.sort_by_key(|term| term.factors);
        let sum =
            |same: &[Term]| Term { coefficient: same.iter().map(|term| term.coefficient).sum(), ..same[0] };
        terms.chunk_by(|a, b| a.factors == b.factors).map(sum).collect()
    }

    fn sums(&self, width: usize, of_term: impl Fn(&Term) -> Lanes + Sync) -> Batch {
        Batch::new(parallel::map(self.0.len(), |row| self.0[row].iter().map(&of_term).sum()), width)
    }

    pub fn at(&self, values: &[Lanes], width: usize) -> Batch {
        self.sums(width, |term| term.at(values))
    }

    pub fn changes(&self, values: &[Lanes], changes: &[Lanes], width: usize) -> Batch {
        self.sums(width, |term| {
            let mut sum = Lanes::ZERO;
            term.slopes(values, |factor, slope| sum += slope * changes[factor]);
            sum
        })
    }

    /// Their second derivatives, given the first and the second of the elementary values.
    pub fn bends(&self, values: &[Lanes], changes: &[Lanes], bends: &[Lanes]) -> Batch {
        self.sums(Batch::MAX_WIDTH, |term| {
            let mut sum = Lanes::ZERO;
            term.slopes(values, |factor, slope| sum += slope * bends[factor]);
            term.slope_changes(values, changes, |factor, change| sum += change * changes[factor]);
            sum
        })
    }

    /// Each term of a prediction whose weight is not zero, with that weight.
    fn weighted_terms(&self, weights: &Batch, mut visit: impl FnMut(&Term, Lanes)) {
        let mask = weights.mask();
        for (terms, weight) in self.0.iter().zip(weights.values.iter().map(|&weight| weight * mask)) {
            terms.iter().filter(|_| weight != Lanes::ZERO).for_each(|term| visit(term, weight));
        }
    }

    /// The transpose of [`Polynomials::changes`].
    pub fn pull_back(&self, values: &[Lanes], weights: &Batch) -> Vec<Lanes> {
        let mut sums = vec![Lanes::ZERO; values.len()];
        self.weighted_terms(weights, |term, weight| {
            term.slopes(values, |factor, slope| sums[factor] += slope * weight)
        });
        sums
    }

    /// How that changes with the elementary values.
    pub fn pull_back_changes(&self, values: &[Lanes], changes: &[Lanes], weights: &Batch) -> Vec<Lanes> {
        let mut sums = vec![Lanes::ZERO; values.len()];
        self.weighted_terms(weights, |term, weight| {
            term.slope_changes(values, changes, |factor, change| sums[factor] += change * weight)
        });
        sums
    }
}
