//! The Gaussian posteriors of the linearised problem, one for each column: their means, covariances and draws.

use serde::{Deserialize, Serialize};

use super::kernel::{Coefficients, Kernel};
use super::rows::Rows;
use super::slice::Slice;
use crate::inference::Result;
use crate::linalg::random::Stream;
use crate::linalg::{Mat, WIDE, dense, runs};
use crate::model::Unknowns;

/// The rows whose fields are found at a time.
const BLOCK: usize = 2 * WIDE;
/// A variance is the difference of the prior's and what the data take from that, and is known to about this share of the first.
const LEAST_SHARE: f64 = 1e-5;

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
    rows: &'k Rows<'a>,
    kernels: Vec<&'k Kernel<'a>>,
}

impl<'k, 'a> Gaussians<'k, 'a> {
    pub fn new(rows: &'k Rows<'a>, kernels: impl IntoIterator<Item = &'k Kernel<'a>>) -> Self {
        Self { rows, kernels: kernels.into_iter().collect() }
    }

    /// Maps the columns by the slices of their shapes, with all those of one shape at once.
    fn by_shape(&self, mut x: Mat, map: &dyn Fn(&Slice, Mat) -> Result<Mat>) -> Result<Mat> {
        let shape = |column: &usize| self.kernels[*column].hyper.shape();
        let mut order = Vec::from_iter(0..self.kernels.len());
        if order.iter().all(|column| shape(column) == shape(&0)) {
            return map(&self.kernels[0].slice, x);
        }
        order.sort_by_key(shape);
        let height = x.nrows();
        // Images of the same height take their columns' places.
        let mut others: Option<Mat> = None;
        for same in order.chunk_by(|a, b| shape(a) == shape(b)) {
            let part = map(&self.kernels[same[0]].slice, x.select_columns(same))?;
            match part.nrows() == height {
                true => x.set_columns(same, &part),
                false => {
                    others.get_or_insert_with(|| Mat::zeros(part.nrows(), x.ncols())).set_columns(same, &part)
                }
            }
        }
        Ok(others.unwrap_or(x))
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
        let count = self.rows.count();
        let mut all = Mat::zeros(count + scalars.nrows(), scalars.ncols());
        all.set_rows(0, &rows.scaled_columns(&self.precisions(-1.0)));
        all.set_rows(count, &scalars);
        self.by_shape(all, &|slice, all| {
            let mut fields = self.rows.fields(&slice.split, &all.subrows(0..count))?;
            slice.add_scalars(&all.subrows(count..all.nrows()), &mut fields);
            Ok(fields)
        })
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

    /// The kernels of each shape, which must be neighbours.
    fn shapes(&self) -> impl Iterator<Item = &[&'k Kernel<'a>]> {
        self.kernels.chunk_by(|a, b| a.hyper.shape() == b.hyper.shape())
    }

    /// For kernels of one shape, the sum of H⁻¹·x is v·C·x + C·Jᵀ·α + R·b. This gives v, α and b from J·C·x and Rᵀ·x.
    fn summed(same: &[&Kernel], seen: &Mat, forcing: &Mat) -> (f64, Coefficients) {
        let zeros = |like: &Mat| Mat::zeros(like.nrows(), like.ncols());
        let mut sum = Coefficients { rows: zeros(seen), scalars: zeros(forcing) };
        let mut variances = 0.0;
        for kernel in same {
            let variance = kernel.hyper.prior().recip();
            let found = kernel.solve(seen.clone().scaled(-variance), forcing.clone());
            variances += variance;
            sum.rows.add_scaled(variance, &found.rows);
            sum.scalars.add_scaled(1.0, &found.scalars);
        }
        (variances, sum)
    }

    /// The mean of their H⁻¹, times any columns.
    pub fn mean_covariance(&self, x: &Mat) -> Result<Mat> {
        let mut sum = Mat::zeros(x.nrows(), x.ncols());
        for same in self.shapes() {
            let slice = &same[0].slice;
            let spread = slice.split.covariance(x.clone())?;
            let (variance, found) = Self::summed(same, &self.rows.observe(&spread)?, &slice.along_scalars(x));
            sum = sum.plus(variance, &spread).plus(1.0, &self.rows.fields(&slice.split, &found.rows)?);
            slice.add_scalars(&found.scalars, &mut sum);
        }
        Ok(sum.scaled((self.kernels.len() as f64).recip()))
    }

    /// The diagonal of that mean for log k at the nodes. The kernels must have one shape.
    pub fn mean_variances(&self, unknowns: &Unknowns) -> Result<Vec<f64>> {
        let count = self.rows.count();
        let slice = &self.kernels[0].slice;
        let units = Mat::identity(count + slice.seen_scalars.ncols());
        let [of_rows, of_scalars] = [0..count, count..units.nrows()].map(|some| units.subrows(some));
        let (variance, found) = Self::summed(&self.kernels, &of_rows, &of_scalars);
        let mut weights = units;
        weights.set_rows(0, &found.rows);
        weights.set_rows(count, &found.scalars);
        let own = slice.split.variances()?.scaled(variance);

        // The data add F·weights·Fᵀ, for F = [C·Jᵀ, R].
        let mut fields = Mat::with_room(unknowns.nodes, weights.ncols());
        for some in runs(0..count, BLOCK) {
            fields.append(unknowns.log_k(&self.rows.own_fields(&slice.split, some)?).view());
        }
        let mut scalars = Mat::zeros(unknowns.count(), of_scalars.nrows());
        slice.add_scalars(&Mat::identity(of_scalars.nrows()), &mut scalars);
        fields.append(unknowns.log_k(&scalars).view());
        let added = dense::row_forms(&fields, &weights);
        let sums = own.map(|node, _, own| (own + added[node]).max(LEAST_SHARE * own.abs()));
        Ok(sums.scaled((self.kernels.len() as f64).recip()).into_values())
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
        self.condition(latent.clone(), self.data())
    }

    /// The same, less the posterior mean.
    pub fn deviations(&self, latent: Latent) -> Result<Mat> {
        Ok(self.condition(latent, Mat::zeros(self.rows.count(), self.kernels.len()))?.deviations)
    }

    fn condition(&self, latent: Latent, data: Mat) -> Result<Transported> {
        let count = self.rows.count();
        let free = self
            .by_shape(latent.load, &|slice, x| slice.split.respond(x))?
            .scaled_columns(&self.precisions(-0.5));
        let roots = self.roots();
        let errors = latent.normals.clone().map(|i, j, normal| normal * roots[(i, j)]);
        let unexplained = data.plus(-1.0, &self.rows.observe(&free)?).plus(-1.0, &errors.subrows(0..count));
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
        let forcing = self.by_shape(gradients.clone(), &|slice, x| Ok(slice.along_scalars(&x)))?;
        let seen = self.rows.observe(&spread)?.scaled_columns(&self.precisions(-1.0));
        let Coefficients { rows, scalars } = self.solve(&seen.scaled(-1.0), &forcing);
        let rest = self.rows.spread(&rows)?.plus(1.0, gradients);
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
