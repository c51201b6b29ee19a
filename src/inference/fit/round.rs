//! One step of a fit: the revisions that open a round, the Gauss-Newton step, and the judgement that closes a round.

use std::cell::RefCell;

use super::curvature::Centre;
use super::line_search::{Line, Reached};
use super::outliers::{self, Look};
use super::phase::{Distance, Outcome, Phase};
use super::placement;
use super::relaxation::Relaxation;
use super::state::State;
use crate::inference::linearised::{self, Evidence, Purpose};
use crate::inference::target::Point;
use crate::inference::target::adaptation::Adapted;
use crate::inference::target::hyperprior;
use crate::inference::{Options, Result, Target};
use crate::model::{Accuracy, Precision};

/// What a mesh is fitted for.
#[derive(Clone, Copy, PartialEq)]
pub enum Goal {
    /// It only has to give a finer one a good start.
    Start,
    Centre,
}

/// The state after one step, and its ε_pred.
pub fn advance(plain: &Target, from: &State, goal: Goal) -> Result<(State, f64)> {
    let options = plain.options;
    let mut state = from.clone();
    let centre = &from.estimate.mean;
    let opens_round = from.inner_steps == 0;
    let hyper = if opens_round { &from.wanted } else { &from.estimate.hyper };
    let usual = linearised::accuracy(plain, hyper);
    let accuracy =
        if from.is_precise { Accuracy::uniform(options.precise.min(usual.predictions)) } else { usual };

    let prediction = plain.linearise(centre, accuracy)?;
    let adaptation = &mut state.estimate.adaptation;
    let prediction = placement::revise(plain, adaptation, hyper, centre, prediction, &from.swings.errors)?;
    let adapted = Adapted::new(plain.priors, &state.estimate.adaptation);
    let target = &adapted.target(plain);
    let last_rows = RefCell::new(std::mem::take(&mut state.last_rows));
    let mut posterior =
        linearised::linearise(target, centre, prediction.clone(), hyper, Purpose::Step(&last_rows))?;
    if opens_round {
        state.revise_hyperparameters(target, &mut *posterior)?;
        state.revise_correction(
            target,
            &*posterior,
            Centre { field: centre, prediction: &prediction, accuracy },
        )?;
    }

    let hyper = &state.estimate.hyper;
    let start = Point::new(target, hyper, centre, &prediction.values)?;
    let correction = &state.correction.gradient;
    let step = posterior.step(&start, correction)?;
    let jacobian = &*prediction.linearisation;
    let line = Line { target, hyper, posterior: &*posterior, jacobian, centre, correction, step: &step };
    let share = match target.blind {
        Some(blind) if state.steps > options.patience => state.swings.share(options, blind, &step.direction),
        Some(_) => {
            state.swings.note(&step.direction);
            1.0
        }
        None => 1.0,
    };
    let Reached { field, point, length } = line.search(start, share, accuracy)?;
    let is_cut_short = length < share;
    if is_cut_short {
        state.swings.restart();
    }
    let judges_outliers = goal == Goal::Centre && matches!(state.phase, Phase::Range | Phase::Centre);
    let evidence = posterior.evidence(&step, &point, judges_outliers)?;
    state.estimate.mean = field;
    state.take_in(target, &evidence);
    outliers::allow_for_edges(target, &mut state.estimate, &prediction);
    state.steps += 1;
    state.inner_steps += 1;

    // A step that was cut short shows that the linearisation does not hold yet, and so neither does its evidence.
    let step_size = (step.decrement / state.estimate.effective_parameters.iter().sum::<f64>().max(1.0))
        .sqrt()
        / options.negligible_step;
    let has_failed = length == 0.0 && step_size > 1.0;
    let mut closing = None;
    if has_failed && from.is_precise {
        state.enter(Outcome::Stuck);
    } else if !is_cut_short || step_size <= options.near || state.inner_steps >= options.inner_steps {
        let distance = state.distance(target, goal, step_size);
        // Once begun, the revisions of the scales follow each other, since one step takes up most of each.
        let revises_scales = state.scale_rounds > 0
            && (distance != Distance::Far || state.scale_rounds < options.scale_rounds);
        if revises_scales {
            state.revise_scales(target, &*posterior)?;
        }
        closing = Some((if revises_scales { Distance::Near } else { distance }, revises_scales));
    }
    // A second mesh needs their memory.
    drop((posterior, prediction));
    if let Some((distance, has_new_scales)) = closing {
        let changed = state.revise_weights(target, goal, distance, &evidence.doubts, accuracy)?;
        state.close_round(distance, if has_new_scales { 1.0 } else { changed }, options);
    }
    state.last_rows = last_rows.into_inner();
    state.is_precise |= has_failed;
    Ok((state, target.data.relative_residual(&point.residuals)))
}

impl State {
    fn take_in(&mut self, target: &Target, Evidence { balances, left_out, .. }: &Evidence) {
        let estimate = &mut self.estimate;
        estimate.effective_parameters = balances.effective_parameters(target);
        estimate.effective_in_field = balances.prior.count;
        estimate.left_out = left_out.clone();
        self.wanted = hyperprior::updated(target, &estimate.hyper, balances);
    }

    /// `step_size` is the last step over a negligible one.
    fn distance(&self, target: &Target, goal: Goal, step_size: f64) -> Distance {
        let options = target.options;
        let estimate = &self.estimate;
        let change = |precision: Precision| {
            let negligible =
                (options.settled_spreads * precision.spread(target, estimate)).max(options.settled_change);
            (self.wanted.logarithm(precision) - estimate.hyper.logarithm(precision)).abs() / negligible
        };
        match hyperprior::learned(target).into_iter().map(change).fold(step_size, f64::max) {
            size if size > options.near => Distance::Far,
            size if size > 1.0 && goal == Goal::Centre => Distance::Near,
            _ => Distance::Settled,
        }
    }

    /// Revises the mesh's error or else the outliers, and returns the share of the weights that have changed.
    fn revise_weights(
        &mut self,
        target: &Target,
        goal: Goal,
        distance: Distance,
        doubts: &[f64],
        accuracy: Accuracy,
    ) -> Result<f64> {
        let is_impatient = self.steps > target.options.patience;
        // The mesh's error comes first, or else it would pass for outliers.
        if distance != Distance::Far || is_impatient {
            let changed = self.revise_mesh_error(target, accuracy)?;
            if changed > 0.0 {
                return Ok(changed);
            }
        }
        // Trials are left to a coarser mesh, where steps are cheap.
        let search = if self.holds_range && target.is_large() { Look::Briefly } else { Look::Closely };
        // A new range or correction moves the field, and a measurement that it has yet to follow would pass for an outlier.
        let look = match (self.phase, distance) {
            (Phase::Arrival, _) => Look::Back,
            (Phase::Descent, Distance::Near) | (_, Distance::Settled) => search,
            _ if is_impatient => search,
            _ => Look::Away,
        };
        let changed =
            if target.is_robust { self.screen.revise(target, &mut self.estimate, doubts, look) } else { 0.0 };
        self.mesh_error_rounds = self.mesh_error_rounds.max(usize::from(changed > 0.0));
        // Most outliers of a coarse mesh are its own errors, and not worth many steps.
        Ok(if goal == Goal::Centre || !is_impatient { changed } else { 0.0 })
    }

    /// `changed` is the share of the problem that the round has changed.
    fn close_round(&mut self, distance: Distance, changed: f64, options: &Options) {
        self.inner_steps = 0;
        if changed > 0.0 {
            self.relaxation = Relaxation::default();
        }
        self.enter(match distance {
            _ if changed > options.few_weights => Outcome::NewWeights(distance),
            Distance::Settled if changed > 0.0 => Outcome::Stepped(Distance::Near),
            _ => Outcome::Stepped(distance),
        });
    }
}
