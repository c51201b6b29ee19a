//! The measurements, in groups that share a noise precision.

/// Measurements that share a noise precision τ.
#[derive(Clone, Debug, PartialEq)]
pub struct Group {
    pub name: String,
    /// τ, if it is not to be learned.
    pub fixed_precision: Option<f64>,
    /// The size of the signal. The hyperprior applies to the data in this unit.
    pub scale: f64,
    /// The standard deviation below which the noise is not learned.
    pub least_noise: f64,
    /// Whether robust noise looks for outliers among them.
    pub is_screened: bool,
}

/// The least discount. It keeps the algebra within range whatever a cell holds.
const LEAST_DISCOUNT: f64 = 1e-250;

/// The factor on the precision of an outlier that lies some standard deviations of the noise off. It is the weight
/// that a Student-t likelihood gives in its far tail, where a measurement pulls the less the further off it is.
pub fn discount(distance: f64) -> f64 {
    distance.max(2.0).powi(-2).max(LEAST_DISCOUNT)
}

/// Measurement i has the precision τ·`weights[i]`·`discounts[i]`·`noise_shares[i]`, with the τ of its group.
#[derive(Clone, Debug)]
pub struct Data {
    pub values: Vec<f64>,
    pub weights: Vec<f64>,
    /// One, or less for an outlier.
    pub discounts: Vec<f64>,
    /// The share of its variance that is noise. The rest is the mesh's error.
    pub noise_shares: Vec<f64>,
    pub group_of: Vec<usize>,
    /// False for the measurements that are held out of the fit.
    pub fitted: Vec<bool>,
    pub groups: Vec<Group>,
}

impl Data {
    /// Measurements of one quantity, all fitted.
    #[cfg(test)]
    pub fn uniform(values: Vec<f64>, fixed_precision: Option<f64>) -> Self {
        let count = values.len();
        let size = (crate::linalg::dot(&values, &values) / count as f64).sqrt();
        let group = Group {
            name: "data".into(),
            fixed_precision,
            scale: if size > 0.0 { size } else { 1.0 },
            least_noise: 0.0,
            is_screened: true,
        };
        Self {
            values,
            weights: vec![1.0; count],
            discounts: vec![1.0; count],
            noise_shares: vec![1.0; count],
            group_of: vec![0; count],
            fitted: vec![true; count],
            groups: vec![group],
        }
    }

    /// The same data with other outliers and other errors of the mesh. An empty list changes nothing.
    pub fn reweighted(&self, discounts: &[f64], noise_shares: &[f64]) -> Self {
        let either = |new: &[f64], old: &[f64]| if new.is_empty() { old } else { new }.to_vec();
        Self {
            discounts: either(discounts, &self.discounts),
            noise_shares: either(noise_shares, &self.noise_shares),
            ..self.clone()
        }
    }

    pub fn is_outlier(&self, row: usize) -> bool {
        self.discounts[row] < 1.0
    }

    /// The variance of an ordinary measurement's error.
    pub fn noise_variance(&self, precisions: &[f64], row: usize) -> f64 {
        1.0 / (self.weights[row] * self.noise_shares[row] * precisions[self.group_of[row]])
    }

    /// The noise's share of each variance, beside those of the mesh's errors. The latter are only known to within a factor. Where
    /// they rule, a learned τ takes that factor up and says nothing of the noise, so their median stands for it.
    pub fn noise_shares_beside(&self, precisions: &[f64], errors: &[f64]) -> Vec<f64> {
        let weighted = |row: usize| errors[row] * self.weights[row];
        let noise = |(group, precision): (usize, &f64)| {
            let own =
                Vec::from_iter((0..errors.len()).filter(|&row| self.group_of[row] == group).map(weighted));
            let is_learned = self.groups[group].fixed_precision.is_none() && !own.is_empty();
            precision.recip().max(if is_learned { crate::linalg::quantile(own, 0.5) } else { 0.0 })
        };
        let noises = Vec::from_iter(precisions.iter().enumerate().map(noise));
        (0..errors.len()).map(|row| 1.0 / (1.0 + weighted(row) / noises[self.group_of[row]])).collect()
    }

    pub fn fitted_rows(&self) -> impl Iterator<Item = usize> + '_ {
        (0..self.values.len()).filter(|&row| self.fitted[row])
    }

    /// The sum over each group's fitted measurements.
    pub fn by_group<T: Default + Clone + std::ops::AddAssign>(&self, term: impl Fn(usize) -> T) -> Vec<T> {
        let mut sums = vec![T::default(); self.groups.len()];
        self.fitted_rows().for_each(|row| sums[self.group_of[row]] += term(row));
        sums
    }

    pub fn counts(&self) -> Vec<f64> {
        self.by_group(|_| 1.0)
    }

    /// The data less the predictions.
    pub fn residuals(&self, predictions: &[f64]) -> Vec<f64> {
        crate::linalg::difference(&self.values, predictions)
    }

    /// The weighted sum of squared residuals in each group.
    pub fn misfits(&self, residuals: &[f64]) -> Vec<f64> {
        self.by_group(|row| residuals[row] * residuals[row] * self.fitted_weight(row))
    }

    /// A measurement's weight in the fit, which is zero if it is held out.
    pub fn fitted_weight(&self, row: usize) -> f64 {
        f64::from(self.fitted[row]) * self.weights[row] * self.discounts[row] * self.noise_shares[row]
    }

    /// ε_pred: ‖y − y_obs‖/‖y_obs‖ in each group, and over the
    /// groups the root mean square, weighted by their sizes. Outliers are left out.
    pub fn relative_residual(&self, residuals: &[f64]) -> f64 {
        let ordinary = |row: usize, value: f64| if self.is_outlier(row) { 0.0 } else { value * value };
        let errors = self.by_group(|row| ordinary(row, residuals[row]));
        let signals = self.by_group(|row| ordinary(row, self.values[row]));
        let counts = self.counts();
        let share = |g: usize| {
            if signals[g] > 0.0 {
                counts[g] * errors[g] / signals[g]
            } else {
                errors[g] / self.groups[g].scale.powi(2)
            }
        };
        ((0..counts.len()).map(share).sum::<f64>() / counts.iter().sum::<f64>()).sqrt()
    }

    /// The mean precision of each group's measurements.
    pub fn mean_precisions(&self, precisions: &[f64]) -> Vec<f64> {
        let weights = self.by_group(|row| self.weights[row]);
        let counts = self.counts();
        (0..counts.len()).map(|g| precisions[g] * weights[g] / counts[g].max(1.0)).collect()
    }

    /// The noise of the most precise group relative to its signal: what solver errors must stay below.
    pub fn relative_noise(&self, precisions: &[f64]) -> f64 {
        let relative = |(group, precision): (&Group, f64)| 1.0 / (precision.sqrt() * group.scale);
        self.groups.iter().zip(self.mean_precisions(precisions)).map(relative).fold(1.0, f64::min)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_learned_noise_is_at_least_the_median_error_of_the_mesh_and_a_stated_one_stays() {
        let errors = [1.0, 3.0, 9.0];
        let shares = |stated: Option<f64>, precision: f64| {
            Data::uniform(vec![1.0; 3], stated).noise_shares_beside(&[precision], &errors)
        };
        assert_eq!(shares(Some(1.0), 1.0), [0.5, 0.25, 0.1]);
        assert_eq!(shares(None, 1.0), [0.75, 0.5, 0.25]);
        assert!(crate::linalg::relative_distance(&shares(None, 1.0 / 9.0), &[0.9, 0.75, 0.5]) < 1e-15);
    }
}
