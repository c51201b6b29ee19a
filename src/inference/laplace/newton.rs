//! Gauss-Newton with a line search, alternating with the evidence's fixed point for δ and each τ.
//!
//! # References
//! MacKay (1992), Bayesian Interpolation, Neural Computation 4.

use super::anchor::Anchor;
use super::iterative::{Iterative, Use};
use super::low_rank::LowRank;
use super::{accuracy, has_few_data};
use crate::inference::level::Projection;
use crate::inference::{Estimate, Event, Journal, Precisions, Record, Result, Target};
use crate::linalg::{self, Batch};
use crate::store::Store;

/// No step changes log k at any node by more than this, since the linearisation would not hold.
const LONGEST_STEP: f64 = 3.0;
/// No update changes a precision by more than this factor.
const WIDEST_FACTOR: f64 = 20.0;

/// A field, with what the objective needs of it.
pub(super) struct Point {
    /// x − μ₀, and Q times it.
    pub centred: Batch,
    pub pull: Batch,
    pub residuals: Batch,
}

/// A Gauss-Newton step.
pub(super) struct Proposal {
    pub step: Vec<f64>,
    /// The precisions that it is for.
    pub precisions: Precisions,
    /// γ for each group.
    pub effective_parameters: Vec<f64>,
    /// How fast the objective falls along the step: about stepᵀ·H·step.
    pub decrement: f64,
}

impl Point {
    fn new(target: &Target, field: &[f64], predictions: &Batch) -> Result<Self> {
        let centred = target.centred(&Batch::from_columns(&[field]));
        let pull = target.prior.apply_precision(&centred, 1e-6)?;
        Ok(Self { centred, pull, residuals: target.likelihood.residuals(predictions) })
    }

    fn roughness(&self) -> f64 {
        self.centred.dot(&self.pull)[0]
    }

    fn misfits(&self, target: &Target) -> Vec<f64> {
        target.likelihood.misfits(&self.residuals).iter().map(|misfit| misfit[0]).collect()
    }

    /// Minus the log-posterior.
    fn objective(&self, target: &Target, precisions: &Precisions) -> f64 {
        (linalg::dot(&self.misfits(target), &precisions.noise) + precisions.prior * self.roughness()) / 2.0
    }
}

/// MacKay's update: δ = γ/roughness and τ = (count − γ)/misfit, within a factor of `from`.
pub(super) fn evidence_update(
    target: &Target,
    from: &Precisions,
    effective: &[f64],
    misfits: &[f64],
    roughness: f64,
) -> Precisions {
    let limited = |value: f64, from: f64| {
        if value.is_nan() { from } else { value.clamp(from / WIDEST_FACTOR, from * WIDEST_FACTOR) }
    };
    let counts = target.likelihood.counts();
    let noise = |(g, group): (usize, &crate::inference::Group)| {
        // A handful of measurements can be fitted exactly, and the evidence then prefers no noise at all. A
        // pseudo-measurement with an error of a tenth of the signal prevents that, and fades as they multiply.
        let pseudo = 1.0 / counts[g].max(1.0);
        let learned = ((counts[g] - effective[g]).max(0.0) + pseudo)
            / (misfits[g] + pseudo * (0.1 * group.scale).powi(2));
        group.fixed_precision.unwrap_or_else(|| limited(learned, from.noise[g]))
    };
    Precisions {
        prior: target
            .fixed_prior_precision
            .unwrap_or_else(|| limited(effective.iter().sum::<f64>() / roughness, from.prior)),
        noise: target.likelihood.groups.iter().enumerate().map(noise).collect(),
    }
}

/// Whether each precision moved by less than `slack` times a few percent, or times a fifth of its standard error.
pub(super) fn precisions_settled(
    target: &Target,
    old: &Precisions,
    new: &Precisions,
    effective: &[f64],
    slack: f64,
) -> bool {
    let settled = |old: f64, new: f64, count: f64| {
        (new / old).ln().abs() <= slack * (0.2 * (2.0 / count.max(1e-9)).sqrt()).max(0.03)
    };
    let counts = target.likelihood.counts();
    settled(old.prior, new.prior, effective.iter().sum())
        && (0..counts.len()).all(|g| settled(old.noise[g], new.noise[g], counts[g] - effective[g]))
}

/// The prior mean, with the noise as large as its misfit.
fn first_estimate(target: &mut Target) -> Result<Estimate> {
    let mean = target.prior.mean().to_vec();
    let predictions = target.linearise(&mean, crate::model::Accuracy::uniform(1e-4))?;
    let misfits = target.likelihood.misfits(&target.likelihood.residuals(&predictions));
    let noise = target.likelihood.conditional_precisions(&misfits).iter().map(|tau| tau[0]).collect();
    let precisions =
        Precisions { prior: target.fixed_prior_precision.unwrap_or(target.prior.natural_precision()), noise };
    Ok(Estimate { mean, precisions, effective_parameters: Vec::new(), converged: false })
}

/// Finds the mode. The mean of `start`, if any, is a deviation from the prior mean. A mesh that is not
/// the `finest` only has to give a good start, and stops sooner.
pub fn fit(
    target: &mut Target,
    start: Option<Estimate>,
    max_steps: usize,
    finest: bool,
    journal: &mut Journal,
) -> Result<Estimate> {
    let anchor = if has_few_data(target) { None } else { Anchor::new(target)? };
    let (mut estimate, mut steps) = match (journal.take_checkpoint(), start) {
        (Some(store), _) => {
            journal.discount(target);
            target.model.recall(store.get("run/model")?);
            let estimate =
                Estimate::load("estimate", &store, target.dimension(), target.likelihood.groups.len())?;
            (estimate, store.number("newton/steps")? as usize)
        }
        (None, Some(start)) => {
            let mut mean: Vec<f64> = start
                .mean
                .iter()
                .zip(target.prior.mean())
                .map(|(deviation, mean)| mean + deviation)
                .collect();
            Projection::of(target).align(&mut mean, target.prior.mean());
            if let Some(anchor) = &anchor {
                target.linearise(&mean, accuracy(target, &start.precisions))?;
                let shift = anchor.slide(target).map(|slide| slide.shift(&start.mean)).unwrap_or_default();
                mean.iter_mut().zip(shift).for_each(|(value, shift)| *value += shift);
            }
            (Estimate { mean, converged: false, ..start }, 0)
        }
        (None, None) => (first_estimate(target)?, 0),
    };
    journal.report(target, Event::Ready, None)?;
    while !estimate.converged && steps < max_steps {
        let point = match advance(target, &mut estimate, anchor.as_ref(), if finest { 1.0 } else { 4.0 }) {
            Ok(point) => point,
            Err(error) => {
                return journal
                    .report(target, Event::Milestone, Some(&|| state(&estimate, steps)))
                    .and(Err(error));
            }
        };
        steps += 1;
        let record = Record::of(target, &estimate, &[&point.residuals]);
        journal.record(target, record, None, &|| state(&estimate, steps))?;
    }
    Ok(estimate)
}

fn state(estimate: &Estimate, steps: usize) -> Store<'_> {
    let mut store = Store::default();
    estimate.save("estimate", &mut store);
    store.put_number("newton/steps", steps as f64);
    store
}

/// One step and one update of the precisions. A failure leaves the estimate as it was.
fn advance(
    target: &mut Target,
    estimate: &mut Estimate,
    anchor: Option<&Anchor>,
    slack: f64,
) -> Result<Point> {
    let predictions = target.linearise(&estimate.mean, accuracy(target, &estimate.precisions))?;
    let here = Point::new(target, &estimate.mean, &predictions)?;
    let proposal = match has_few_data(target) {
        true => LowRank::new(target)?.propose(target, &here, &estimate.precisions)?,
        false => {
            let slide = anchor.and_then(|anchor| anchor.slide(target));
            Iterative::new(target, &estimate.precisions, Use::Step)?.propose(target, &here, slide.as_ref())?
        }
    };
    let (mean, there) =
        search_line(target, &estimate.mean, &here, &proposal)?.unwrap_or((estimate.mean.clone(), here));
    let Proposal { precisions, effective_parameters, decrement, .. } = proposal;
    let updated = evidence_update(
        target,
        &precisions,
        &effective_parameters,
        &there.misfits(target),
        there.roughness(),
    );
    // The step is negligible once it is a tenth of a posterior standard deviation in each informed direction.
    let converged = decrement <= slack.powi(2) * 0.01 * effective_parameters.iter().sum::<f64>().max(1.0)
        && precisions_settled(target, &estimate.precisions, &updated, &effective_parameters, slack);
    *estimate = Estimate { mean, precisions: updated, effective_parameters, converged };
    Ok(there)
}

/// Backtracks to the minimum of a parabola until the objective falls by a fair share of what was promised.
fn search_line(
    target: &mut Target,
    from: &[f64],
    here: &Point,
    proposal: &Proposal,
) -> Result<Option<(Vec<f64>, Point)>> {
    let Proposal { step, precisions, decrement, .. } = proposal;
    let (start, mut best) = (here.objective(target, precisions), None);
    let mut lowest = start;
    let mut length = (LONGEST_STEP / linalg::range(step.iter().map(|change| change.abs())).1).min(1.0);
    for _ in 0..8 {
        let field: Vec<f64> = from.iter().zip(step).map(|(value, change)| value + length * change).collect();
        let Ok(predictions) = target.model.predict(&Batch::from_columns(&[&field])) else {
            length /= 4.0;
            continue;
        };
        let point = Point::new(target, &field, &predictions)?;
        let objective = point.objective(target, precisions);
        if objective < lowest {
            (lowest, best) = (objective, Some((field, point)));
        }
        let share = (start - objective) / (length * decrement);
        if share > 0.3 || *decrement == 0.0 || (best.is_some() && objective > lowest) {
            break;
        }
        length *= if share.is_finite() { (0.5 / (1.0 - share)).clamp(0.1, 0.7) } else { 0.1 };
    }
    Ok(best)
}
