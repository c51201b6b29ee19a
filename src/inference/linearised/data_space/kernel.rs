//! The linearised problem at one value of the hyperparameters.

use std::sync::{Arc, OnceLock};

use super::rows::Rows;
use super::slice::Slice;
use crate::inference::target::hyperprior::{Balance, Balances};
use crate::inference::{Result, Target};
use crate::linalg::dense::{self, Cholesky};
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::{self, Mat, dot};
use crate::model::Hyper;
use crate::model::left_out::LeftOut;

/// G is known to about this share of its diagonal, and a smaller variance would not keep K definite.
const LEAST_VARIANCE: f64 = 1e-12;
/// The passes of subspace iteration behind [`Kernel::leading_rows`].
const POWER_PASSES: usize = 3;

pub struct Kernel<'a> {
    pub hyper: Hyper,
    pub(super) slice: Arc<Slice<'a>>,
    /// The variance of each row's error.
    pub(super) variances: Vec<f64>,
    /// The prior precision of each scalar.
    pub(super) scalar_priors: Vec<f64>,
    factor: Cholesky,
    /// K⁻¹·J·R, and the scalars' posterior precision.
    solved_scalars: Mat,
    scalar_factor: Cholesky,
    /// For the rows' own data.
    mode: Coefficients,
    /// The diagonal of the data's precision: of K⁻¹, less what the scalars take.
    data_precisions: OnceLock<Vec<f64>>,
}

/// The fields C·Jᵀ·α/δ + R·b.
#[derive(Default)]
pub struct Coefficients {
    /// α.
    pub rows: Mat,
    /// b.
    pub scalars: Mat,
}

/// Twice the logarithm of the posterior at its mode, negated, by its parts.
struct Energies {
    /// The part that δ scales.
    field: f64,
    rows: Vec<f64>,
    terms: f64,
}

impl<'a> Kernel<'a> {
    pub(super) fn new(target: &Target, rows: &Rows, slice: Arc<Slice<'a>>, hyper: &Hyper) -> Result<Self> {
        let weights = target.row_precisions(hyper.noise());
        let variance = |(i, gram): (usize, f64)| {
            let own = rows.measurements.get(i).map_or(1.0, |&row| weights[row].recip());
            own.max(LEAST_VARIANCE * gram / hyper.prior())
        };
        let variances: Vec<f64> = slice.gram.diagonal().enumerate().map(variance).collect();
        let mut matrix = slice.gram.clone().scaled(hyper.prior().recip());
        variances.iter().enumerate().for_each(|(i, variance)| matrix[(i, i)] += variance);
        let factor = Cholesky::new(matrix)?;

        let mut scalar_priors = vec![1.0; slice.seen_scalars.ncols()];
        if slice.has_level {
            scalar_priors[0] = hyper.prior() / slice.split.level_variance;
        }
        let solved_scalars = factor.solve(slice.seen_scalars.clone());
        let mut precision = dense::product(slice.seen_scalars.transpose(), solved_scalars.view());
        // Two scalars that the data cannot tell apart are kept apart by their priors alone, even below rounding.
        for (j, prior) in scalar_priors.iter().enumerate() {
            precision[(j, j)] += prior.max(LEAST_VARIANCE * precision[(j, j)]);
        }
        let unforced = Mat::zeros(scalar_priors.len(), 1);
        let kernel = Self {
            hyper: hyper.clone(),
            scalar_factor: Cholesky::new(precision)?,
            mode: Coefficients::default(),
            data_precisions: OnceLock::new(),
            slice,
            variances,
            scalar_priors,
            factor,
            solved_scalars,
        };
        Ok(Self { mode: kernel.solve(Mat::of(&rows.data[..]), unforced), ..kernel })
    }

    /// The most probable fields given `data`, with the scalars pushed by `forcing`.
    pub(super) fn solve(&self, mut data: Mat, mut forcing: Mat) -> Coefficients {
        dense::add_product(&mut forcing, 1.0, self.solved_scalars.transpose(), data.view());
        let scalars = self.scalar_factor.solve(forcing);
        dense::add_product(&mut data, -1.0, self.slice.seen_scalars.view(), scalars.view());
        Coefficients { rows: self.factor.solve(data), scalars }
    }

    fn energies(&self) -> Energies {
        let alpha = self.mode.rows.values();
        let seen = dense::product(self.slice.gram.view(), self.mode.rows.view());
        let scalar = |j: usize| self.scalar_priors[j] * self.mode.scalars[(j, 0)].powi(2);
        Energies {
            field: dot(alpha, seen.values()).max(0.0) / self.hyper.prior()
                + (0..self.terms().start).map(scalar).sum::<f64>(),
            rows: alpha
                .iter()
                .zip(&self.variances)
                .map(|(alpha, variance)| alpha * alpha * variance)
                .collect(),
            terms: self.terms().map(scalar).sum(),
        }
    }

    /// The scalars that are terms of the mean.
    fn terms(&self) -> std::ops::Range<usize> {
        usize::from(self.slice.has_level)..self.scalar_priors.len()
    }

    /// The logarithm of the data's density given the hyperparameters, up to a constant.
    pub fn log_evidence(&self) -> f64 {
        let Energies { field, rows, terms } = self.energies();
        let scalar_priors: f64 = self.scalar_priors.iter().map(|prior| prior.ln()).sum();
        let determinants =
            self.factor.log_determinant() + self.scalar_factor.log_determinant() - scalar_priors;
        -(field + rows.iter().sum::<f64>() + terms + determinants) / 2.0
    }

    /// Orthonormal combinations of the rows, in units of their errors: those that the scalars change, in up to half of
    /// them, and then those in which the field's prior varies most.
    pub fn leading_rows(&self, seed: u64, count: usize) -> Mat {
        let units: Vec<f64> = self.variances.iter().map(|variance| variance.sqrt().recip()).collect();
        let seen = &self.slice.seen_scalars;
        let mut basis =
            Stream { iteration: 1, ..Stream::new(seed, Purpose::Volume) }.normals(units.len(), 0..count);
        for _ in 0..POWER_PASSES {
            let images = dense::product(self.slice.gram.view(), basis.scaled_rows(&units).view());
            let mixed =
                images.map(|i, j, image| if j < seen.ncols().min(count / 2) { seen[(i, j)] } else { image });
            basis = dense::orthonormal_basis(mixed.scaled_rows(&units));
        }
        basis
    }

    fn data_precisions(&self) -> &[f64] {
        self.data_precisions.get().unwrap_or_else(|| {
            let through_scalars =
                dense::product(self.solved_scalars.view(), self.scalar_factor.inverse().view());
            let taken = through_scalars.map(|i, j, value| value * self.solved_scalars[(i, j)]).row_sums();
            let precisions = linalg::difference(&self.factor.inverse_diagonal(), &taken);
            self.data_precisions.get_or_init(|| precisions)
        })
    }

    /// What the other rows predict for each measurement: the residual is αᵢ over the data's precision's diagonal.
    pub fn left_out(&self, target: &Target, rows: &Rows) -> LeftOut {
        let count = target.data.values.len();
        let mut left_out = LeftOut { residuals: vec![0.0; count], variances: vec![1.0; count] };
        for (i, (precision, &row)) in self.data_precisions().iter().zip(&rows.measurements).enumerate() {
            let variance = precision.max(LEAST_VARIANCE / self.variances[i]).recip();
            let of_field = (variance - self.variances[i]).max(0.0);
            left_out.residuals[row] = self.mode.rows[(i, 0)] * variance;
            left_out.variances[row] = of_field + target.data.noise_variance(self.hyper.noise(), row);
        }
        left_out
    }

    /// The slopes of the evidence. The rows of a sketch count for no group.
    pub fn balances(&self, target: &Target, rows: &Rows) -> Balances {
        let energies = self.energies();
        let left = |(variance, precision): (&f64, &f64)| (variance * precision).clamp(0.0, 1.0);
        let spare: Vec<f64> = self.variances.iter().zip(self.data_precisions()).map(left).collect();
        let mut noise = vec![Balance::default(); target.data.groups.len()];
        for (i, &row) in rows.measurements.iter().enumerate() {
            let balance = &mut noise[target.data.group_of[row]];
            balance.count += spare[i];
            balance.energy += energies.rows[i];
        }
        let scalars = self.scalar_factor.inverse();
        let in_terms: f64 = self.terms().map(|j| 1.0 - scalars[(j, j)]).sum();
        let informed: f64 = spare.iter().map(|spare| 1.0 - spare).sum();
        Balances { prior: Balance { count: (informed - in_terms).max(0.0), energy: energies.field }, noise }
    }
}
