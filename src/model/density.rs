//! The density of the prior, with the learned terms of its mean integrated out.

use std::ops::Range;

use super::hyper::Hyper;
use super::level::Level;
use super::prior::{CONSTANT_SPREAD, Prior, PriorFamily};
use super::unknowns::Unknowns;
use crate::linalg::dense::{self, Cholesky};
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::{self, Mat, SolveError, View};

/// Terms whose energies are this nearly dependent are kept apart by rounding rather than by their priors.
const LEAST_PIVOT: f64 = 1e-12;

/// The prior of one shape, with the learned terms Φ of its mean integrated out. That leaves the precision
/// δ·Q·(x − Φ·b), for the standard normal b that explains x best. Each scalar has its own precision.
pub struct Density<'a> {
    pub prior: &'a dyn Prior,
    unknowns: &'a Unknowns,
    /// δ.
    precision: f64,
    /// Φ and Q·Φ, which may have no columns.
    terms: View<'a>,
    term_pulls: View<'a>,
    /// The precision of b given x: δ·Φᵀ·Q·Φ + I.
    factor: Cholesky,
    has_constant: bool,
}

/// What the prior makes of some deviations from its mean.
pub struct Pull {
    /// The precision times each, over δ.
    pub forces: Mat,
    /// The energy of each that δ scales.
    pub roughness: Vec<f64>,
    /// ‖b‖², and the energy of the scalars.
    pub other_energy: Vec<f64>,
}

impl<'a> Density<'a> {
    pub fn new(priors: &'a dyn PriorFamily, level: Level, hyper: &Hyper) -> Result<Self, SolveError> {
        let learned = level.learned_terms(priors);
        let terms = priors.terms().subcols(learned.clone());
        let term_pulls =
            if learned.is_empty() { terms } else { priors.term_pulls(hyper.shape())?.subcols(learned) };
        let energies = dense::product(terms.transpose(), term_pulls).scaled(hyper.prior());
        let matrix = energies
            .map(|i, j, energy| if i == j { energy.max(0.0) * (1.0 + LEAST_PIVOT) + 1.0 } else { energy });
        Ok(Self {
            prior: priors.member(hyper.shape()),
            unknowns: priors.unknowns(),
            precision: hyper.prior(),
            terms,
            term_pulls,
            factor: Cholesky::new(matrix)?,
            has_constant: level == Level::Learned,
        })
    }

    /// The fields of some deviations less the terms that explain them best, and those terms' coefficients b.
    pub fn without_terms(&self, mut deviations: Mat) -> (Mat, Mat) {
        let scalars = Mat::zeros(self.unknowns.scalars.len(), deviations.ncols());
        deviations.set_rows(self.unknowns.first_scalar(), &scalars);
        let best = self
            .factor
            .solve(dense::product(self.term_pulls.transpose(), deviations.view()).scaled(self.precision));
        dense::add_product(&mut deviations, -1.0, self.terms, best.view());
        (deviations, best)
    }

    /// `tolerance` is that of the product with Q.
    pub fn pull(&self, deviations: Mat, tolerance: f64) -> Result<Pull, SolveError> {
        let scalars = self.in_spreads(self.unknowns.first_scalar(), &deviations);
        let (deviations, best) = self.without_terms(deviations);
        let mut forces = self.prior.apply_precision(&deviations, tolerance)?;
        // Along the terms the force is b/δ, which is far smaller than the product's error.
        let excess =
            dense::product(self.terms.transpose(), forces.view()).plus(-self.precision.recip(), &best);
        forces.add_scaled(-1.0, &self.through_terms(excess));

        forces.set_rows(
            self.unknowns.first_scalar(),
            &self.in_spreads(0, &scalars).scaled(self.precision.recip()),
        );
        let mut other_energy = best.dots(&best);
        linalg::add_scaled(&mut other_energy, 1.0, &scalars.dots(&scalars));
        Ok(Pull { roughness: deviations.dots(&forces), forces, other_energy })
    }

    /// The rows from `first` on, each over its scalar's prior standard deviation.
    fn in_spreads(&self, first: usize, x: &Mat) -> Mat {
        let scalars = &self.unknowns.scalars;
        Mat::from_fn(scalars.len(), x.ncols(), |i, j| x[(first + i, j)] / scalars[i].spread)
    }

    /// δ·Q·Φ times the covariance of b given x, times some vectors.
    fn through_terms(&self, vectors: Mat) -> Mat {
        dense::product(self.term_pulls, self.factor.solve(vectors).scaled(self.precision).view())
    }

    /// The weights with which a learned constant's mean follows from x − μ₀, and its variance given x.
    pub fn constant(&self) -> Option<(Mat, f64)> {
        let first = || Mat::picks(self.coefficient_count(), &[0]).scaled(CONSTANT_SPREAD);
        self.has_constant.then(|| self.coefficients(&first()))
    }

    /// The learned terms and then the scalars, each in units of its prior's standard deviation.
    pub fn coefficient_count(&self) -> usize {
        self.terms.shape().1 + self.unknowns.scalars.len()
    }

    /// For some weighted sums of those: the weights with which their means follow from x − μ₀, and their total variance given x.
    pub fn coefficients(&self, weights: &Mat) -> (Mat, f64) {
        let of_terms = weights.subrows(0..self.terms.shape().1);
        let variance = of_terms.dots(&self.factor.solve(of_terms.clone())).iter().sum();
        let of_scalars = self.in_spreads(of_terms.nrows(), weights);
        let mut loads = self.through_terms(of_terms);
        loads.set_rows(self.unknowns.first_scalar(), &of_scalars);
        (loads, variance)
    }

    /// Some draws with this precision as their covariance.
    pub fn draw_forcing(&self, stream: Stream, samples: Range<usize>) -> Result<Mat, SolveError> {
        let normals =
            |purpose: Purpose, rows: usize| Stream { purpose, ..stream }.normals(rows, samples.clone());
        let mut forcing = self.prior.draw_forcing(stream, samples.clone())?.scaled(self.precision.sqrt());
        let of_scalars = normals(Purpose::Scalars, self.unknowns.scalars.len());
        forcing.set_rows(self.unknowns.first_scalar(), &self.in_spreads(0, &of_scalars));
        let shares = dense::product(self.terms.transpose(), forcing.view());
        let noise = normals(Purpose::Level, shares.nrows());
        Ok(forcing.plus(-1.0, &self.through_terms(shares.plus(1.0, &noise))))
    }
}
