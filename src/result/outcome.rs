//! A problem with its fit, as something to draw from.

use super::summary::Summary;
use crate::inference::{Covariance, Fit, Record, laplace, svi};
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::{Batch, Lanes, normal};
use crate::problem::{Problem, Progress, Result, memory};

pub struct Outcome {
    pub problem: Problem,
    pub fit: Fit,
    pub history: Vec<Record>,
    pub summary: Summary,
}

impl Outcome {
    /// Samples `first..first + count`, end to end. Those of the run's seed that are stored are not drawn again.
    pub fn samples(&self, seed: u64, first: usize, count: usize, progress: Progress) -> Result<Vec<f64>> {
        memory::check_samples(&self.problem.space, count)?;
        let stored = self
            .fit
            .statistics
            .samples
            .chunks(self.fit.estimate.mean.len())
            .filter(|_| seed == self.problem.config.seed);
        let known: Vec<&[f64]> = stored.skip(first).take(count).collect();
        let mut samples = known.concat();
        let done = known.len();
        if done < count {
            let posterior = self.posterior()?;
            for (offset, width) in Batch::split(count - done) {
                samples.extend(posterior.sample(seed, first + done + offset, width)?.columns().flatten());
                progress(done + offset + width, count);
            }
        }
        Ok(samples)
    }

    /// At each node, the probability that k exceeds a threshold.
    pub fn exceedance(&self, threshold: f64) -> Vec<f64> {
        let probability = |(mean, &std): (&f64, &f64)| {
            if std > 0.0 {
                normal::cdf((mean - threshold.ln()) / std)
            } else {
                f64::from(*mean > threshold.ln())
            }
        };
        self.fit.estimate.mean.iter().zip(&self.fit.statistics.std).map(probability).collect()
    }

    /// The posterior as something to draw from and to multiply by.
    pub fn posterior(&self) -> Result<Posterior<'_>> {
        let target = self.problem.target();
        let Fit { estimate, family, .. } = &self.fit;
        let covariance: Box<dyn Covariance> = match family {
            Some(family) => Box::new(svi::Spread::new(&target, &**family)),
            None => laplace::covariance(&target, estimate, &laplace::linearise_at(&target, estimate)?)?,
        };
        Ok(Posterior { covariance, mean: &estimate.mean })
    }
}

pub struct Posterior<'a> {
    covariance: Box<dyn Covariance + 'a>,
    mean: &'a [f64],
}

impl Posterior<'_> {
    /// Samples `first..first + width`. With the run's seed, the first ones are the stored ones.
    pub fn sample(&self, seed: u64, first: usize, width: usize) -> Result<Batch> {
        let deviations = self.covariance.draw(Stream::new(seed, Purpose::PosteriorSample), first, width)?;
        let mean = self.mean;
        Ok(deviations.map(|i, deviation| deviation + Lanes::splat(mean[i])))
    }

    /// Σ·x.
    pub fn apply(&self, x: &Batch) -> Result<Batch> {
        Ok(self.covariance.apply(x)?)
    }
}
