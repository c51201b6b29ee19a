//! A problem with its fit, as something to draw from.

use super::summary::Summary;
use crate::inference::{self, Covariance, Fit, Form, Record, laplace, mcmc, svi};
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::{self, Mat, WIDE, normal, parallel, runs};
use crate::problem::memory;
use crate::problem::{Error, Problem, Progress, Result};

pub struct Outcome<'m> {
    pub problem: Problem<'m>,
    pub fit: Fit,
    pub history: Vec<Record>,
    pub summary: Summary,
}

impl Outcome<'_> {
    /// The draws of `mcmc`, from which its answers are read without a normal approximation.
    pub fn chains(&self) -> Option<&mcmc::Samples> {
        if let Form::Chains(samples, _) = &self.fit.form { Some(samples) } else { None }
    }

    /// The mean and the standard deviation of k at each node.
    pub(super) fn permeability(&self) -> (Vec<f64>, Vec<f64>) {
        let chains = self.chains();
        let unknowns = &*self.problem.unknowns;
        let mean = &self.fit.statistics.mean;
        let std = &self.fit.statistics.std;
        let moments = |node: usize| match chains {
            Some(chains) => {
                let values: Vec<f64> = chains.log_k_at(unknowns, node).into_iter().map(f64::exp).collect();
                (linalg::mean(&values), linalg::standard_deviation(&values))
            }
            None => normal::exponential_moments(mean[node], std[node]),
        };
        parallel::map(mean.len(), moments).into_iter().unzip()
    }
    /// Samples `first..first + count`, end to end. Those of the run's seed that are stored are not drawn again.
    pub fn samples(&self, seed: u64, first: usize, count: usize, progress: Progress) -> Result<Vec<f64>> {
        memory::check_samples(&self.problem.space, count)?;
        if let Some(all) = self.chains().map(mcmc::Samples::count).filter(|&all| first + count > all) {
            return Err(Error::Input(format!(
                "the chains hold {} draws beyond the stored samples, not {count}; ask for fewer, or raise inference.iterations and run `bfr infer --resume`",
                all.saturating_sub(first)
            )));
        }
        let stored = self
            .fit
            .statistics
            .samples
            .chunks(self.problem.unknowns.nodes)
            .filter(|_| seed == self.problem.config.seed);
        let known: Vec<&[f64]> = stored.skip(first).take(count).collect();
        let mut samples = known.concat();
        let done = known.len();
        if done < count {
            let posterior = self.posterior()?;
            for some in runs(first + done..first + count, WIDE) {
                samples.extend(self.problem.unknowns.log_k(&posterior.sample(seed, some.clone())?).values());
                progress(some.end - first, count);
            }
        }
        Ok(samples)
    }

    /// At each node, the probability that k exceeds a threshold.
    pub fn exceedance(&self, threshold: f64) -> Vec<f64> {
        if let Some(chains) = self.chains() {
            let unknowns = &*self.problem.unknowns;
            let above = |node: usize| {
                chains.log_k_at(unknowns, node).into_iter().filter(|&value| value > threshold.ln()).count()
            };
            return parallel::map(unknowns.nodes, |node| above(node) as f64 / chains.count() as f64);
        }
        let probability = |(mean, &std): (&f64, &f64)| {
            if std > 0.0 {
                normal::cdf((mean - threshold.ln()) / std)
            } else {
                f64::from(*mean > threshold.ln())
            }
        };
        self.fit.statistics.mean.iter().zip(&self.fit.statistics.std).map(probability).collect()
    }

    /// The posterior as something to draw from and to multiply by.
    pub fn posterior(&self) -> Result<Posterior<'_>> {
        let target = self.problem.fitted_target();
        let Fit { estimate, form, .. } = &self.fit;
        let covariance: Box<dyn Covariance> = match form {
            Form::Variational(family) => Box::new(svi::Spread::new(&target, &***family)),
            Form::Laplace(approximation) => {
                Box::new(laplace::Mixture::new(&target, estimate, approximation)?)
            }
            Form::Chains(samples, _) => Box::new(samples.about(&estimate.mean)),
        };
        Ok(Posterior { covariance, mean: &estimate.mean })
    }
}

pub struct Posterior<'a> {
    covariance: Box<dyn Covariance + 'a>,
    mean: &'a [f64],
}

impl Posterior<'_> {
    /// Some samples of all unknowns. With the run's seed, the first ones are the stored ones.
    pub fn sample(&self, seed: u64, samples: std::ops::Range<usize>) -> inference::Result<Mat> {
        Ok(self
            .covariance
            .draw(Stream::new(seed, Purpose::PosteriorSample), samples)?
            .shifted(1.0, self.mean))
    }

    /// The changes that bring samples back to the fit, if the approximation lets them leave it.
    pub fn pull_to_data(&self, samples: &Mat) -> inference::Result<Option<Mat>> {
        self.covariance.pull_to_data(samples, self.mean)
    }

    /// Σ·x.
    pub fn apply(&self, x: &Mat) -> inference::Result<Mat> {
        self.covariance.apply(x)
    }
}
