//! One step of a fit: the revisions that open a round, the Gauss-Newton step, and the judgement that closes a round.

use std::cell::RefCell;

use super::curvature;
use super::line_search::{Line, Reached};
use super::outliers::Look;
use super::phase::{Distance, Outcome, Phase};
use super::relaxation::Relaxation;
use super::state::State;
use crate::inference::linearised::{self, Evidence, Linearised, Purpose};
use crate::inference::target::density::Point;
use crate::inference::target::hyperprior;
use crate::inference::{Result, Target};
use crate::model::{Accuracy, Precision};

/// What a mesh is fitted for.
#[derive(Clone, Copy, PartialEq)]
pub enum Goal {
    /// It only has to give a finer one a good start.
    Start,
    Centre,
}

/// The state after one step, and its ε_pred.
pub fn advance(target: &Target, from: &State, goal: Goal) -> Result<(State, f64)> {
    let options = target.options;
    let mut state = from.clone();
    let centre = &from.estimate.mean;
    let opens_round = from.inner_steps == 0;
    let hyper = if opens_round { &from.wanted } else { &from.estimate.hyper };
    let usual = linearised::accuracy(target, hyper);
    let accuracy =
        if from.is_precise { Accuracy::uniform(options.precise.min(usual.predictions)) } else { usual };

    let prediction = target.linearise(centre, accuracy)?;
    let (values, jacobian) = (prediction.values.clone(), prediction.linearisation.clone());
    let last_rows = RefCell::new(std::mem::take(&mut state.last_rows));
    let mut posterior = linearised::linearise(target, centre, prediction, hyper, Purpose::Step(&last_rows))?;
    if opens_round {
        state.revise_hyperparameters(target, &mut *posterior)?;
        state.revise_correction(target, &*posterior, accuracy)?;
    }

    let hyper = &state.estimate.hyper;
    let start = Point::new(target, hyper, centre, &values)?;
    let correction = &state.correction.gradient;
    let step = posterior.step(&start, correction)?;
    let line =
        Line { target, hyper, posterior: &*posterior, jacobian: &*jacobian, centre, correction, step: &step };
    let Reached { field, point, length } = line.search(start, accuracy)?;
    let judges_outliers = goal == Goal::Centre && matches!(state.phase, Phase::Range | Phase::Centre);
    let evidence = posterior.evidence(&step, &point, judges_outliers)?;
    drop(posterior);
    state.last_rows = last_rows.into_inner();
    state.estimate.mean = field;
    state.take_in(target, &evidence);
    state.steps += 1;
    state.inner_steps += 1;

    // A step that was cut short shows that the linearisation does not hold yet, and so neither does its evidence.
    let step_size = (step.decrement / state.estimate.effective_parameters.iter().sum::<f64>().max(1.0))
        .sqrt()
        / options.negligible_step;
    let has_failed = length == 0.0 && step_size > 1.0;
    if has_failed && from.is_precise {
        state.enter(Outcome::Stuck);
    } else if length == 1.0 || step_size <= options.near || state.inner_steps >= options.inner_steps {
        state.close_round(target, goal, step_size, &evidence.doubts);
    }
    state.is_precise |= has_failed;
    Ok((state, target.data.relative_residual(&point.residuals)))
}

impl State {
    fn enter(&mut self, outcome: Outcome) {
        self.phase = self.phase.after(outcome);
        if let Phase::Ended(stop) = self.phase {
            self.estimate.stop = stop;
        }
    }

    fn revise_hyperparameters(&mut self, target: &Target, posterior: &mut dyn Linearised) -> Result<()> {
        let estimate = &mut self.estimate;
        let wanted = if self.phase == Phase::Range && target.priors.learns_range() && !self.holds_range {
            let (best, ridge) = posterior.best_range(estimate.effective_in_field)?;
            estimate.ridge = ridge;
            best
        } else {
            posterior.best_precisions()?
        };
        let hyper = self.relaxation.follow(target, &estimate.hyper, wanted);
        // A search is costly, and one more would only move the range within its own uncertainty.
        let stride = hyper.shape().range.abs_diff(estimate.hyper.shape().range);
        let has_range_settled = f64::from(stride) <= estimate.ridge.spread;
        posterior.move_to(&hyper);
        estimate.hyper = hyper;
        if has_range_settled {
            self.enter(Outcome::RangeSettled);
        }
        Ok(())
    }

    /// Once found, the correction is renewed in any phase, whenever the field has left the place where it was found. The
    /// volume is bounded and a constant push is not, so a stale one could drive the field and σ up without end.
    fn revise_correction(
        &mut self,
        target: &Target,
        posterior: &dyn Linearised,
        accuracy: Accuracy,
    ) -> Result<()> {
        let estimate = &self.estimate;
        let is_due = match self.correction.distance_from(&estimate.mean) {
            Some(distance) => distance > target.options.correction_holds_within,
            None => self.phase == Phase::Centre,
        };
        if is_due {
            let found = curvature::correction(
                target,
                &estimate.mean,
                &estimate.hyper,
                posterior,
                accuracy.predictions,
            )?;
            self.correction.follow(target.options, &found, &estimate.mean);
        }
        Ok(())
    }

    fn take_in(&mut self, target: &Target, Evidence { balances, left_out, .. }: &Evidence) {
        let estimate = &mut self.estimate;
        estimate.effective_parameters = balances.effective_parameters(target);
        estimate.effective_in_field = balances.prior.count;
        estimate.left_out = left_out.clone();
        self.wanted = hyperprior::updated(target, &estimate.hyper, balances);
    }

    /// `step_size` is the last step over a negligible one.
    fn close_round(&mut self, target: &Target, goal: Goal, step_size: f64, doubts: &[f64]) {
        let options = target.options;
        let estimate = &self.estimate;
        let change = |precision: Precision| {
            let negligible =
                (options.settled_spreads * precision.spread(target, estimate)).max(options.settled_change);
            (self.wanted.logarithm(precision) - estimate.hyper.logarithm(precision)).abs() / negligible
        };
        let distance = match hyperprior::learned(target).into_iter().map(change).fold(step_size, f64::max) {
            size if size > options.near => Distance::Far,
            size if size > 1.0 && goal == Goal::Centre => Distance::Near,
            _ => Distance::Settled,
        };
        let is_impatient = self.steps > options.patience;
        // A new range or correction moves the field, and a measurement that it has yet to follow would pass for an outlier.
        let look = match (self.phase, distance) {
            (Phase::Arrival, _) => Look::Back,
            (Phase::Descent, Distance::Near) | (_, Distance::Settled) => Look::Closely,
            _ if is_impatient => Look::Closely,
            _ => Look::Away,
        };
        let have_outliers_changed =
            target.is_robust && self.screen.revise(target, &mut self.estimate, doubts, look);
        // Most outliers of a coarse mesh are its own errors, and not worth many steps.
        if have_outliers_changed && (goal == Goal::Centre || !is_impatient) {
            self.relaxation = Relaxation::default();
            self.enter(Outcome::NewOutliers(distance));
        } else {
            self.enter(Outcome::Stepped(distance));
        }
        self.inner_steps = 0;
    }
}
