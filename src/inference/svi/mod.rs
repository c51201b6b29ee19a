//! Stochastic variational inference with VB-EM: Algorithm 1 of the paper.
//!
//! # References
//! Nitzler, Bergbauer, Koutsourelakis and Wall (2026), Scalable High-Dimensional Bayesian Field
//! Reconstruction with Finite Elements: Application to 3D Porous Media Flow.

mod banded;
mod factor;
mod family;
mod optimizer;
mod point;
mod precision;
mod settings;
mod summary;
#[cfg(test)]
mod tests;

use super::level::Projection;
use super::likelihood::HYPERPRIOR;
use super::{Estimate, Event, InferenceError, Journal, Precisions, Record, Result, Target};
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::{self, Batch, Lanes};
use crate::model::Accuracy;
use crate::store::Store;
use crate::timing;
use family::{Draw, Gradient};
pub use family::{Family, load_family};
use optimizer::{Moments, Step};
pub use settings::{FamilyKind, NaturalGradient, OptimizerKind, Settings, Start};
pub(super) use summary::statistics;

/// Iterations between renewals of the model's preconditioner.
const FOCUS_INTERVAL: usize = 20;
/// The gradient is mostly sampling noise, but its small part along the directions that the data do not see
/// must survive. At 0.03 the mean drifts along them, and ε_pm rises by over half a point.
const ADJOINT_TOLERANCE: f64 = 0.005;
/// The convergence test compares the ELBO over two windows of this many iterations.
const WINDOW: usize = 50;

/// From a Newton start, the mean is nearly right and the factor far from it. So the mean steps at this share
/// of the learning rate, and the factor at this multiple.
const NEWTON_RATES: (f64, f64) = (0.02, 4.0);

/// One batch of samples on its way through an iteration.
struct Samples {
    noise: Batch,
    deviations: Batch,
    residuals: Batch,
    /// x − μ₀, and the prior's precision times it.
    centred: Batch,
    pull: Batch,
}

/// The effective precisions of each sample, and its log-joint density at them.
struct Effective {
    prior: Lanes,
    noise: Vec<Lanes>,
    log_joint: Lanes,
}

struct Svi<'s> {
    settings: &'s Settings,
    estimate: Estimate,
    family: Box<dyn Family>,
    moments: Moments,
    /// The ELBO at each iteration so far.
    elbos: Vec<f64>,
}

/// Runs the iterations that remain.
pub(super) fn fit(
    target: &mut Target,
    settings: &Settings,
    newton: Option<Estimate>,
    journal: &mut Journal,
) -> Result<(Estimate, Box<dyn Family>)> {
    let mut svi = match journal.take_checkpoint() {
        Some(checkpoint) => Svi::restore(target, settings, &checkpoint)?,
        None => Svi::new(target, settings, newton)?,
    };
    journal.report(target, Event::Ready, None)?;
    while svi.elbos.len() < settings.iterations && !(settings.stop_early && svi.estimate.converged) {
        match svi.iterate(target) {
            Ok(record) => {
                journal.record(target, record, Some(settings.iterations - svi.elbos.len()), &|| svi.save())?
            }
            Err(cause) => {
                journal.report(target, Event::Milestone, Some(&|| svi.save()))?;
                return Err(InferenceError::Diverged {
                    iteration: journal.history.len() + 1,
                    cause: cause.to_string(),
                });
            }
        }
    }
    journal.report(target, Event::Milestone, Some(&|| svi.save()))?;
    svi.family.end_training();
    Ok((svi.estimate, svi.family))
}

impl<'s> Svi<'s> {
    /// One iteration. The parameters change in its last step only, so a failure leaves them as they were.
    fn iterate(&mut self, target: &mut Target) -> Result<Record> {
        let _timer = timing::parallel("other vector work");
        self.prepare_solver(target);
        let mut batches = Vec::new();
        let mut draws = Vec::new();
        for (first, width) in Batch::split(self.family.samples_needed(self.settings.batch)) {
            let samples = self.draw_and_predict(target, first, width)?;
            let effective = self.update_hyperparameters(target, &samples);
            let gradient = log_joint_gradient(target, &samples, &effective)?;
            draws.push(Draw {
                noise: samples.noise,
                deviations: samples.deviations,
                log_joint_gradient: gradient,
            });
            batches.push((samples.residuals, effective));
        }
        let gradient =
            self.family.elbo_gradient(draws, self.settings.natural_gradient != NaturalGradient::None);
        let entropy = self.family.entropy();
        self.ascend(target, &gradient)?;
        Ok(self.take_stock(target, &batches, entropy))
    }

    /// Step 1: x = μ + L⁻ᵀr, and the model's prediction for it.
    fn draw_and_predict(&self, target: &mut Target, first: usize, width: usize) -> Result<Samples> {
        let noise = {
            let _timer = timing::parallel("random numbers");
            let stream =
                Stream { seed: target.seed, purpose: Purpose::Gradient, iteration: self.elbos.len() };
            let noise = stream.normal(target.dimension(), first, width);
            // From a Newton start, opposite pairs cancel the noise that would shake the mean off it.
            if self.starts_from_newton() {
                noise.map(|_, r| Lanes([r[0], -r[0], r[2], -r[2]]))
            } else {
                noise
            }
        };
        let (deviations, mean) = (self.family.colour(&noise), &self.estimate.mean);
        let fields = deviations.map(|i, deviation| deviation + Lanes::splat(mean[i]));
        let residuals = target.likelihood.residuals(&target.model.predict(&fields)?);
        let centred = target.centred(&fields);
        let pull = target.prior.apply_precision(&centred, self.settings.prior_tolerance)?;
        Ok(Samples { noise, deviations, residuals, centred, pull })
    }

    /// Step 2: each sample's δ and τ, as the means a/b of their Gamma posteriors.
    fn update_hyperparameters(&self, target: &Target, samples: &Samples) -> Effective {
        let (likelihood, roughness) = (target.likelihood, samples.centred.dot(&samples.pull));
        let misfits = likelihood.misfits(&samples.residuals);
        // A point has no entropy to offset dim(x), so it takes MacKay's count: one for each measurement.
        let count = if self.settings.family == FamilyKind::Point {
            likelihood.fitted_rows().count()
        } else {
            target.dimension()
        } as f64;
        let learned = |roughness: f64| {
            (HYPERPRIOR + count / 2.0) / (HYPERPRIOR / target.prior.natural_precision() + roughness / 2.0)
        };
        let (prior, noise) = match &self.estimate.precisions {
            found if self.starts_from_newton() => {
                (Lanes::splat(found.prior), found.noise.iter().map(|&tau| Lanes::splat(tau)).collect())
            }
            _ => (
                roughness.map(|q| target.fixed_prior_precision.unwrap_or_else(|| learned(q))),
                likelihood.conditional_precisions(&misfits),
            ),
        };
        let log_joint =
            likelihood.log_density(&misfits, &noise) + (prior.map(f64::ln) * count - prior * roughness) * 0.5;
        Effective { prior, noise, log_joint }
    }

    /// Step 5: the optimizer's update of the mean and of the factor, along their natural gradients.
    fn ascend(&mut self, target: &Target, gradient: &Gradient) -> Result<()> {
        if !gradient.is_finite() {
            return Err(linalg::SolveError::NotFinite.into());
        }
        let _timer = timing::parallel("optimizer step");
        let (settings, done) = (self.settings, self.elbos.len());
        let rate = settings.learning_rate / settings.decay.map_or(1.0, |decay| 1.0 + done as f64 / decay);
        let step =
            |share: f64| Step { optimizer: settings.optimizer.rule(), number: done + 1, rate: rate * share };
        let (for_mean, for_factor) = if self.starts_from_newton() { NEWTON_RATES } else { (1.0, 1.0) };
        self.moments.ascend_double(step(for_mean), &gradient.mean, &mut self.estimate.mean);
        Projection::of(target).align(&mut self.estimate.mean, target.prior.mean());
        self.family.ascend(gradient, step(for_factor), settings.natural_gradient == NaturalGradient::Full);
        Ok(())
    }

    fn starts_from_newton(&self) -> bool {
        self.settings.start == Start::Newton
    }

    /// Solver errors need only stay well below the noise of the data and of the gradient.
    fn prepare_solver(&self, target: &mut Target) {
        let done = self.elbos.len();
        if done.is_multiple_of(FOCUS_INTERVAL) || done == FOCUS_INTERVAL / 4 || done == FOCUS_INTERVAL / 2 {
            target.model.focus(&self.estimate.mean);
        }
        let noise = target.likelihood.relative_noise(&self.estimate.precisions.noise);
        let predictions = (0.2 * noise).clamp(1e-9, 0.02);
        target.model.set_accuracy(Accuracy { predictions, derivatives: ADJOINT_TOLERANCE });
    }

    /// Averages the samples' diagnostics, and tests for convergence.
    fn take_stock(&mut self, target: &Target, batches: &[(Batch, Effective)], entropy: f64) -> Record {
        let count: usize = batches.iter().map(|batch| batch.0.width()).sum();
        let average = |of: &dyn Fn(&Effective) -> Lanes| {
            batches
                .iter()
                .flat_map(|(batch, effective)| of(effective).0.into_iter().take(batch.width()))
                .sum::<f64>()
                / count as f64
        };
        if !self.starts_from_newton() {
            let noise = (0..target.likelihood.groups.len())
                .map(|group| average(&|effective| effective.noise[group]))
                .collect();
            self.estimate.precisions = Precisions { prior: average(&|effective| effective.prior), noise };
        }
        let elbo = average(&|effective| effective.log_joint) + entropy;
        self.elbos.push(elbo);
        self.estimate.converged =
            has_levelled_off(&self.elbos, self.settings.tolerance * target.dimension() as f64);
        let residuals: Vec<&Batch> = batches.iter().map(|batch| &batch.0).collect();
        Record { elbo, ..Record::of(target, &self.estimate, &residuals) }
    }

    fn new(target: &mut Target, settings: &'s Settings, newton: Option<Estimate>) -> Result<Self> {
        let mut family = family::initial(target.prior, settings)?;
        if let Some(estimate) = &newton {
            summary::match_curvature(target, estimate, &mut *family)?;
        }
        let estimate = newton.unwrap_or_else(|| Estimate {
            mean: target.prior.mean().to_vec(),
            precisions: Precisions {
                prior: target.prior.natural_precision(),
                noise: target
                    .likelihood
                    .groups
                    .iter()
                    .map(|group| group.fixed_precision.unwrap_or(group.scale.powi(-2)))
                    .collect(),
            },
            effective_parameters: Vec::new(),
            converged: false,
        });
        let estimate = Estimate { converged: false, ..estimate };
        Ok(Self { settings, estimate, family, moments: Moments::new(target.dimension()), elbos: Vec::new() })
    }

    fn save(&self) -> Store<'_> {
        let mut store = Store::default();
        self.estimate.save("estimate", &mut store);
        self.family.save(&mut store);
        self.family.save_training(&mut store);
        self.moments.save("training/mean", &mut store);
        store.put("training/elbos", &self.elbos[..]);
        store
    }

    fn restore(target: &mut Target, settings: &'s Settings, store: &Store) -> Result<Self> {
        let dimension = target.dimension();
        let mut family = load_family(settings.family, store, dimension)?;
        family.restore_training(store)?;
        target.model.recall(store.get("run/model")?);
        Ok(Self {
            settings,
            estimate: Estimate::load("estimate", store, dimension, target.likelihood.groups.len())?,
            family,
            moments: Moments::load("training/mean", store, dimension)?,
            elbos: store.get("training/elbos")?.to_vec(),
        })
    }
}

/// Step 3: ∇log p(x, y) by one adjoint solve for each sample. Step 4 is [`Family::elbo_gradient`].
fn log_joint_gradient(target: &mut Target, samples: &Samples, effective: &Effective) -> Result<Batch> {
    let data = target.likelihood;
    let weigh = |row: usize, residual: Lanes| {
        residual * effective.noise[data.group_of[row]] * (data.weights[row] * f64::from(data.fitted[row]))
    };
    let mut gradient = target.model.pull_back(&samples.residuals.map(weigh))?;
    gradient.add_scaled(-effective.prior, &samples.pull);
    Ok(gradient)
}

/// Whether the ELBO's mean over the last whole window rose by less than `tolerance`, or by less than
/// its own noise, against the window before.
fn has_levelled_off(elbos: &[f64], tolerance: f64) -> bool {
    let mut windows = elbos.chunks_exact(WINDOW).rev();
    let (Some(last), Some(before)) = (windows.next(), windows.next()) else { return false };
    // Successive differences measure the noise without mistaking a trend for it.
    let variance =
        last.windows(2).map(|pair| (pair[1] - pair[0]).powi(2)).sum::<f64>() / (2 * (WINDOW - 1)) as f64;
    (linalg::mean(last) - linalg::mean(before)).abs()
        <= tolerance.max((2.0 * variance / WINDOW as f64).sqrt())
}
