//! The iterations of Algorithm 1.

use std::borrow::Cow;
use std::ops::Range;

use super::families::Variational;
use super::family::{Draw, Gradient};
use super::optimizer::{Moments, Step};
use super::settings::{FamilyKind, NaturalGradient, Settings, Start};
use super::state::State;
use super::summary;
use crate::inference::journal::{Progress, Stage};
use crate::inference::target::conjugate;
use crate::inference::{Estimate, Event, InferenceError, Journal, Result, Stop, Target};
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::triangular::Lower;
use crate::linalg::{self, Batch, LANES, Lanes, Mat, parallel, runs};
use crate::model::{Accuracy, Evaluation, Hyper, Pull, Shape, tasks};
use crate::timing;

/// Iterations between renewals of the model's preconditioner.
const FOCUS_INTERVAL: usize = 20;
/// Iterations between renewals of the variances in the Fisher information.
const FISHER_INTERVAL: usize = 25;
/// The gradient is mostly sampling noise, but its small part along the directions that the data do not see
/// must survive. At 0.03 the mean drifts along them, and ε_pm rises by over half a point.
const ADJOINT_TOLERANCE: f64 = 0.005;
/// The convergence test compares the ELBO over two windows of this many iterations.
const WINDOW: usize = 50;

/// From a Newton start, the mean is nearly right and the factor far from it. So the mean steps at this share
/// of the learning rate, and the factor at this multiple.
const NEWTON_MEAN_RATE: f64 = 0.02;
const NEWTON_FACTOR_RATE: f64 = 4.0;
/// A prediction's tolerance as a share of the data's relative noise, and its bounds.
const PREDICTION_SHARE: f64 = 0.2;
const TIGHTEST_PREDICTION: f64 = 1e-9;
const LOOSEST_PREDICTION: f64 = 0.02;

/// What remains of a sample for the diagnostics.
struct Evaluated {
    residuals: Vec<f64>,
    hyper: Hyper,
    log_joint: f64,
}

crate::ranks::parcel!(Evaluated { residuals, hyper, log_joint });

struct Svi<'s> {
    settings: &'s Settings,
    state: State,
}

/// Runs the iterations that remain.
pub fn fit(
    target: &Target,
    settings: &Settings,
    newton: Option<Estimate>,
    journal: &mut Journal,
) -> Result<(Estimate, Variational)> {
    let state = match journal.take_up(target) {
        Some(Stage::Svi(state)) => state.into_owned(),
        _ => first_state(target, settings, newton)?,
    };
    let mut svi = Svi { settings, state };
    journal.report(target, Event::Ready, None)?;
    while svi.state.elbos.len() < settings.iterations
        && !(settings.stop_early && svi.state.estimate.converged())
    {
        let outcome = svi.iterate(target);
        let stage = Stage::Svi(Cow::Borrowed(&svi.state));
        match outcome {
            Ok((elbo, predictive_residual)) => {
                let remaining = Some(settings.iterations - svi.state.elbos.len());
                journal.record(
                    target,
                    Progress { estimate: &svi.state.estimate, elbo, predictive_residual, remaining },
                    stage,
                )?
            }
            Err(cause) => {
                journal.report(target, Event::Milestone, Some(stage))?;
                if matches!(&cause, InferenceError::Model(failure) if !failure.recoverable) {
                    return Err(cause);
                }
                return Err(InferenceError::Diverged {
                    iteration: journal.history.len() + 1,
                    source: Box::new(cause),
                });
            }
        }
    }
    journal.report(target, Event::Milestone, Some(Stage::Svi(Cow::Borrowed(&svi.state))))?;
    let State { estimate, mut family, .. } = svi.state;
    // This frees the optimizer's memory.
    family.factor_mut().into_iter().for_each(|factor| factor.training = Default::default());
    Ok((estimate, family))
}

fn first_state(target: &Target, settings: &Settings, newton: Option<Estimate>) -> Result<State> {
    let mut family = Variational::initial(target.prior(), settings)?;
    if let Some(estimate) = &newton {
        summary::match_curvature(target, estimate, &mut *family)?;
    }
    let noise: Vec<f64> = target
        .data
        .groups
        .iter()
        .map(|group| group.fixed_precision.unwrap_or(group.scale.powi(-2)))
        .collect();
    let hyper = Hyper::new(Shape::default(), target.prior().natural_precision(), &noise);
    let estimate = newton.unwrap_or_else(|| Estimate::start(target.prior().mean().to_vec(), hyper));
    let estimate = Estimate { stop: Stop::Limit, ..estimate };
    Ok(State { estimate, family, moments: Moments::new(target.dimension()), elbos: Vec::new() })
}

impl Svi<'_> {
    /// One iteration, which returns the ELBO and ε_pred. The parameters change in its last step only, so a
    /// failure leaves them as they were.
    fn iterate(&mut self, target: &Target) -> Result<(f64, f64)> {
        let _timer = timing::parallel("other vector work");
        let is_due = self.settings.natural_gradient == NaturalGradient::Full
            && self.state.elbos.len().is_multiple_of(FISHER_INTERVAL);
        let factor = self.state.family.inverted_for_fisher().filter(|_| is_due);
        // Takahashi's recursion is serial, but needs nothing from the samples.
        let (variances, sampled) =
            parallel::beside(|| factor.map(Lower::takahashi_variances), || self.sample(target));
        let (draws, samples) = sampled?;
        if let Some((variances, factor)) = variances.zip(self.state.family.factor_mut()) {
            factor.training.variances = variances;
        }
        let gradient =
            self.state.family.elbo_gradient(draws, self.settings.natural_gradient != NaturalGradient::None);
        let entropy = self.state.family.entropy();
        self.ascend(target, &gradient)?;
        Ok(self.take_stock(target, &samples, entropy))
    }

    /// Steps 1 to 3, for every batch.
    fn sample(&self, target: &Target) -> Result<(Vec<Draw>, Vec<Evaluated>)> {
        let accuracy = self.prepare_solver(target);
        let batches: Vec<_> = runs(0..self.state.family.samples_needed(self.settings.batch), LANES).collect();
        let sampled = tasks::predicting(target.solver, batches.len(), |index| {
            self.sample_batch(target, accuracy, batches[index].clone())
        })?;
        let (draws, evaluated): (Vec<Draw>, Vec<Vec<Evaluated>>) = sampled.into_iter().unzip();
        Ok((draws, evaluated.into_iter().flatten().collect()))
    }

    fn noise(&self, target: &Target, samples: Range<usize>) -> Batch {
        let _timer = timing::parallel("random numbers");
        let stream =
            Stream { seed: target.seed, purpose: Purpose::Gradient, iteration: self.state.elbos.len() };
        let noise = stream.normal(target.dimension(), samples.start, samples.len());
        // From a Newton start, opposite pairs cancel the noise that would shake the mean off it.
        if self.starts_from_newton() { noise.map(|_, r| Lanes([r[0], -r[0], r[2], -r[2]])) } else { noise }
    }

    fn sample_batch(
        &self,
        target: &Target,
        accuracy: Accuracy,
        samples: Range<usize>,
    ) -> Result<(Draw, Vec<Evaluated>)> {
        let Target { data, likelihood, .. } = *target;
        // Step 1: x = μ + L⁻ᵀr.
        let noise = self.noise(target, samples);
        let deviations = self.state.family.colour(&noise);
        let fields = Mat::from(&deviations).shifted(1.0, &self.state.estimate.mean);

        // Step 2: each sample's δ and τ, as the means of their Gamma posteriors.
        let held = self.starts_from_newton().then_some(&self.state.estimate.hyper);
        let noise_of = |residuals: &[f64]| {
            held.map_or_else(|| conjugate::noise_precisions(data, residuals), |held| held.noise().to_vec())
        };
        let scores = |_: usize, predictions: &[f64]| {
            let residuals = data.residuals(predictions);
            likelihood.scores(data, &residuals, &noise_of(&residuals))
        };
        let density = target.density(&self.state.estimate.hyper)?;
        let from_mean = target.centred(fields.clone());
        let tolerance = self.settings.prior_tolerance;
        let (pull, evaluation) = parallel::beside(
            || density.pull(from_mean, tolerance),
            || target.model.evaluate(&fields, accuracy, Some(&scores)),
        );
        let Evaluation { values, gradients } = evaluation?;
        let Pull { forces, roughness, other_energy } = pull?;
        let freedom = self.degrees_of_freedom(target);
        let evaluate = |sample: usize| {
            let residuals = data.residuals(values.column(sample));
            let prior = held
                .map_or_else(|| conjugate::prior_precision(target, freedom, roughness[sample]), Hyper::prior);
            let hyper = Hyper::new(Shape::default(), prior, &noise_of(&residuals));
            let log_prior = (freedom * prior.ln() - prior * roughness[sample] - other_energy[sample]) / 2.0;
            Evaluated {
                log_joint: likelihood.log_density(data, &residuals, hyper.noise()) + log_prior,
                residuals,
                hyper,
            }
        };
        let evaluated: Vec<Evaluated> = (0..noise.width()).map(evaluate).collect();

        // Step 3: ∇log p(x, y). Step 4 is the family's `elbo_gradient`.
        // A lane without a sample repeats the first, and is then masked.
        let sample_in = |lane: usize| if lane < noise.width() { lane } else { 0 };
        let precisions = Lanes::from_fn(|lane| evaluated[sample_in(lane)].hyper.prior());
        let [gradients, forces] = [&gradients, &forces]
            .map(|matrix| -> [&[f64]; LANES] { std::array::from_fn(|lane| matrix.column(sample_in(lane))) });
        let mask = noise.mask();
        let log_joint_gradient = noise.map(|i, _| {
            (Lanes::from_fn(|lane| gradients[lane][i]) - precisions * Lanes::from_fn(|lane| forces[lane][i]))
                * mask
        });
        Ok((Draw { noise, deviations, log_joint_gradient }, evaluated))
    }

    /// A point has no entropy to offset dim(x), so it takes MacKay's count: one for each measurement.
    fn degrees_of_freedom(&self, target: &Target) -> f64 {
        match self.settings.family {
            FamilyKind::Point => target.data.fitted_rows().count() as f64,
            _ => target.dimension() as f64,
        }
    }

    /// Step 5: the optimizer's update of the mean and of the factor, along their natural gradients.
    fn ascend(&mut self, target: &Target, gradient: &Gradient) -> Result<()> {
        if !gradient.is_finite() {
            return Err(linalg::SolveError::NotFinite.into());
        }
        let _timer = timing::parallel("optimizer step");
        let settings = self.settings;
        let done = self.state.elbos.len();
        let rate = settings.learning_rate / settings.decay.map_or(1.0, |decay| 1.0 + done as f64 / decay);
        let step =
            |share: f64| Step { optimizer: settings.optimizer.rule(), number: done + 1, rate: rate * share };
        let (for_mean, for_factor) =
            if self.starts_from_newton() { (NEWTON_MEAN_RATE, NEWTON_FACTOR_RATE) } else { (1.0, 1.0) };
        self.state.moments.ascend_double(step(for_mean), &gradient.mean, &mut self.state.estimate.mean);
        target.projection().align(&mut self.state.estimate.mean, target.prior().mean());
        self.state.family.ascend(
            gradient,
            step(for_factor),
            settings.natural_gradient == NaturalGradient::Full,
        );
        Ok(())
    }

    fn starts_from_newton(&self) -> bool {
        self.settings.start == Start::Newton
    }

    /// Solver errors need only stay well below the noise of the data and of the gradient.
    fn prepare_solver(&self, target: &Target) -> Accuracy {
        let done = self.state.elbos.len();
        if done.is_multiple_of(FOCUS_INTERVAL) || done == FOCUS_INTERVAL / 4 || done == FOCUS_INTERVAL / 2 {
            target.solver.focus(&self.state.estimate.mean);
        }
        let noise = target.data.relative_noise(self.state.estimate.hyper.noise());
        let predictions = (PREDICTION_SHARE * noise).clamp(TIGHTEST_PREDICTION, LOOSEST_PREDICTION);
        Accuracy { predictions, derivatives: ADJOINT_TOLERANCE }
    }

    /// Averages the samples' diagnostics, and tests for convergence.
    fn take_stock(&mut self, target: &Target, samples: &[Evaluated], entropy: f64) -> (f64, f64) {
        let average =
            |of: &dyn Fn(&Evaluated) -> f64| samples.iter().map(of).sum::<f64>() / samples.len() as f64;
        if !self.starts_from_newton() {
            let noise: Vec<f64> = (0..target.data.groups.len())
                .map(|group| average(&|sample| sample.hyper.noise()[group]))
                .collect();
            self.state.estimate.hyper =
                Hyper::new(Shape::default(), average(&|sample| sample.hyper.prior()), &noise);
        }
        let elbo = average(&|sample| sample.log_joint) + entropy;
        self.state.elbos.push(elbo);
        let is_level =
            has_levelled_off(&self.state.elbos, self.settings.tolerance * target.dimension() as f64);
        self.state.estimate.stop = if is_level { Stop::Converged } else { Stop::Limit };
        let residuals: Vec<f64> =
            (0..target.data.values.len()).map(|row| average(&|sample| sample.residuals[row])).collect();
        (elbo, target.data.relative_residual(&residuals))
    }
}

/// Whether the ELBO's mean over the last whole window rose by less than `tolerance`, or by less than
/// its own noise, against the window before.
pub fn has_levelled_off(elbos: &[f64], tolerance: f64) -> bool {
    let mut windows = elbos.chunks_exact(WINDOW).rev();
    let (Some(last), Some(before)) = (windows.next(), windows.next()) else { return false };
    // Successive differences measure the noise without mistaking a trend for it.
    let variance =
        last.windows(2).map(|pair| (pair[1] - pair[0]).powi(2)).sum::<f64>() / (2 * (WINDOW - 1)) as f64;
    (linalg::mean(last) - linalg::mean(before)).abs()
        <= tolerance.max((2.0 * variance / WINDOW as f64).sqrt())
}
