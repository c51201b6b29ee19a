//! The Gaussian posteriors of the linearised problem, one for each column: their means, covariances and draws.

use serde::{Deserialize, Serialize};

use super::kernel::{Coefficients, Kernel};
use super::rows::Rows;
use super::slice::Slice;
use crate::inference::Result;
use crate::linalg::random::Stream;
use crate::linalg::{Mat, dense};

/// The random numbers behind draws, or a gradient by them. Their distribution depends on no hyperparameter.
#[derive(Clone, Serialize, Deserialize)]
pub struct Latent {
    /// The prior's load.
    pub load: Mat,
    /// Standard normals: one for each row's error, and then one for each scalar.
    pub normals: Mat,
}

crate::ranks::parcel!(Latent { load, normals });

/// Draws from the linearised posterior.
pub struct Transported {
    /// x − μ₀.
    pub deviations: Mat,
    /// The gradient of the linearised log-likelihood by the rows, and that log-likelihood.
    pub scores: Mat,
    pub log_likelihoods: Vec<f64>,
}

pub struct Gaussians<'k, 'a> {
    rows: &'k Rows,
    kernels: Vec<&'k Kernel<'a>>,
}

impl<'k, 'a> Gaussians<'k, 'a> {
    pub fn new(rows: &'k Rows, kernels: impl IntoIterator<Item = &'k Kernel<'a>>) -> Self {
        Self { rows, kernels: kernels.into_iter().collect() }
    }

    /// Maps the columns by the slices of their shapes, with all those of one shape at once.
    fn by_shape(&self, x: Mat, map: &dyn Fn(&Slice, Mat) -> Result<Mat>) -> Result<Mat> {
        let shape = |column: &usize| self.kernels[*column].hyper.shape();
        let mut order = Vec::from_iter(0..self.kernels.len());
        if order.iter().all(|column| shape(column) == shape(&0)) {
            return map(&self.kernels[0].slice, x);
        }
        order.sort_by_key(shape);
        let mut images = Mat::default();
        for same in order.chunk_by(|a, b| shape(a) == shape(b)) {
            let part = map(&self.kernels[same[0]].slice, x.select_columns(same))?;
            if images.ncols() == 0 {
                images = Mat::zeros(part.nrows(), x.ncols());
            }
            images.set_columns(same, &part);
        }
        Ok(images)
    }

    /// [`Kernel::solve`] for each column.
    fn solve(&self, data: &Mat, forcing: &Mat) -> Coefficients {
        let mut all =
            Coefficients { rows: Mat::zeros(data.nrows(), 0), scalars: Mat::zeros(forcing.nrows(), 0) };
        for same in self.kernels.chunk_by(|a, b| std::ptr::eq(*a, *b)) {
            let columns = all.rows.ncols()..all.rows.ncols() + same.len();
            let found =
                same[0].solve(data.subcols(columns.clone()).to_owned(), forcing.subcols(columns).to_owned());
            all.rows.append(found.rows.view());
            all.scalars.append(found.scalars.view());
        }
        all
    }

    /// A power of each δ.
    fn precisions(&self, power: f64) -> Vec<f64> {
        self.kernels.iter().map(|kernel| kernel.hyper.prior().powf(power)).collect()
    }

    /// C·Jᵀ·α/δ + R·b.
    fn field(&self, Coefficients { rows, scalars }: Coefficients) -> Result<Mat> {
        let loads = self.rows.spread(&rows.scaled_columns(&self.precisions(-1.0)));
        let levels =
            self.by_shape(scalars, &|slice, b| Ok(dense::product(slice.scalars.view(), b.view())))?;
        Ok(self.by_shape(loads, &|slice, x| slice.split.covariance(x))?.plus(1.0, &levels))
    }

    /// H⁻¹·Jᵀ·diag(τ)·data: the fields that explain some values of the rows.
    pub fn explain(&self, data: &Mat) -> Result<Mat> {
        self.field(self.solve(data, &Mat::zeros(self.kernels[0].scalar_priors.len(), data.ncols())))
    }

    fn data(&self) -> Mat {
        Mat::from_columns(self.rows.count(), self.kernels.iter().map(|_| &self.rows.data))
    }

    /// The mean of x − μ₀, for each.
    pub fn means(&self) -> Result<Mat> {
        self.explain(&self.data())
    }

    /// The mean of their H⁻¹, times any columns. Those of one shape, which must be neighbours, share their solves.
    pub fn mean_covariance(&self, x: &Mat) -> Result<Mat> {
        let mut sum = Mat::zeros(x.nrows(), x.ncols());
        for same in self.kernels.chunk_by(|a, b| a.hyper.shape() == b.hyper.shape()) {
            let slice = &same[0].slice;
            let spread = slice.split.covariance(x.clone())?;
            let seen = self.rows.observe(&spread);
            let forcing = dense::product(slice.scalars.transpose(), x.view());
            let mut weights = Mat::zeros(seen.nrows(), x.ncols());
            let mut scalars = Mat::zeros(forcing.nrows(), x.ncols());
            let mut variances = 0.0;
            for kernel in same {
                let variance = kernel.hyper.prior().recip();
                let found = kernel.solve(seen.clone().scaled(-variance), forcing.clone());
                variances += variance;
                weights.add_scaled(variance, &found.rows);
                scalars.add_scaled(1.0, &found.scalars);
            }
            sum =
                sum.plus(variances, &spread).plus(1.0, &slice.split.covariance(self.rows.spread(&weights))?);
            dense::add_product(&mut sum, 1.0, slice.scalars.view(), scalars.view());
        }
        Ok(sum.scaled((self.kernels.len() as f64).recip()))
    }

    /// The latent numbers of the samples from `first` on, from a stream for each of their two parts.
    pub fn draw_latent(&self, [loads, normals]: [Stream; 2], first: usize) -> Latent {
        let kernel = self.kernels[0];
        let samples = first..first + self.kernels.len();
        Latent {
            load: kernel.slice.split.prior.draw_load(loads, samples.clone()),
            normals: normals.normals(self.rows.count() + kernel.scalar_priors.len(), samples),
        }
    }

    /// The standard deviation of each row's error, and then the root of each scalar's prior precision.
    fn roots(&self) -> Mat {
        let roots = |kernel: &&Kernel| {
            Vec::from_iter(kernel.variances.iter().chain(&kernel.scalar_priors).map(|square| square.sqrt()))
        };
        Mat::from_columns(
            self.rows.count() + self.kernels[0].scalar_priors.len(),
            self.kernels.iter().map(roots),
        )
    }

    /// Draws from the posterior: ones from the prior, corrected for the noisy data that they would have given.
    pub fn transport(&self, latent: &Latent) -> Result<Transported> {
        self.condition(latent, self.data())
    }

    /// The same, less the posterior mean.
    pub fn deviations(&self, latent: &Latent) -> Result<Mat> {
        Ok(self.condition(latent, Mat::zeros(self.rows.count(), self.kernels.len()))?.deviations)
    }

    fn condition(&self, latent: &Latent, data: Mat) -> Result<Transported> {
        let count = self.rows.count();
        let free = self
            .by_shape(latent.load.clone(), &|slice, x| slice.split.respond(x))?
            .scaled_columns(&self.precisions(-0.5));
        let roots = self.roots();
        let errors = latent.normals.clone().map(|i, j, normal| normal * roots[(i, j)]);
        let unexplained = data.plus(-1.0, &self.rows.observe(&free)).plus(-1.0, &errors.subrows(0..count));
        let coefficients = self.solve(&unexplained, &errors.subrows(count..errors.nrows()));
        // The draw's residuals are α/τ plus the errors that were drawn.
        let scores =
            coefficients.rows.clone().map(|i, j, alpha| alpha + latent.normals[(i, j)] / roots[(i, j)]);
        let log_likelihood = |(scores, roots): (&[f64], &[f64])| -> f64 {
            scores.iter().zip(roots).map(|(score, root)| -(score * root).powi(2) / 2.0 - root.ln()).sum()
        };
        let log_likelihoods = scores.columns().zip(roots.columns()).map(log_likelihood).collect();
        Ok(Transported { deviations: self.field(coefficients)?.plus(1.0, &free), scores, log_likelihoods })
    }

    /// The transpose of [`Gaussians::transport`]: from gradients by the field to ones by the latent numbers.
    pub fn transport_transposed(&self, gradients: &Mat) -> Result<Latent> {
        let spread = self.by_shape(gradients.clone(), &|slice, x| slice.split.covariance(x))?;
        let forcing = self.by_shape(gradients.clone(), &|slice, x| {
            Ok(dense::product(slice.scalars.transpose(), x.view()))
        })?;
        let seen = self.rows.observe(&spread).scaled_columns(&self.precisions(-1.0));
        let Coefficients { rows, scalars } = self.solve(&seen.scaled(-1.0), &forcing);
        let rest = self.rows.spread(&rows).plus(1.0, gradients);
        let load = self.by_shape(rest, &|slice, x| slice.split.respond_transposed(x))?;
        let count = rows.nrows();
        Ok(Latent {
            load: load.scaled_columns(&self.precisions(-0.5)),
            normals: self
                .roots()
                .map(|i, j, root| root * if i < count { rows[(i, j)] } else { scalars[(i - count, j)] }),
        })
    }
}
