//! What a uniform k makes of the data: the yardstick for a fit, and a quick test of other explanations.

use crate::flow::Control;
use crate::inference::{Target, fit};
use crate::io::observations::Quantity;
use crate::linalg::{self, Mat};
use crate::model::{Accuracy, Data, Level};
use crate::problem::prior::scan::Levels;
use crate::problem::{Problem, Result};

const ACCURACY: Accuracy = Accuracy::uniform(1e-4);

/// The most measurements by which the wells' signs are tested against a varying k.
const COMPARED_ROWS: usize = 200;
/// The test is made if reversing the wells lowers a uniform k's squared misfit by this factor.
const SUSPICIOUS_RATIO: f64 = 1.2;
/// The logarithm of the Bayes factor at which the reversed wells have won: about 50 to 1.
const DECISIVE: f64 = 4.0;

/// By how much one explanation fits the flow data better than another.
#[derive(Clone, Copy)]
pub struct Advantage {
    /// The ratio of their squared misfits, as the geometric mean over the measurements.
    pub ratio: f64,
    /// Twice the logarithm of the ratio of their likelihoods.
    pub evidence: f64,
}

/// A level that the user has given in some way, and by how much the flow prefers its own.
pub struct Claim {
    pub level: f64,
    pub against: Advantage,
    /// The level that was meant if the numbers were k itself. They may not allow that.
    pub if_plain: Option<f64>,
}

/// What the flow data alone say of the level.
pub struct FlowLevel {
    /// The level that fits best or, if they bound it on one side only, that bound.
    pub best: f64,
    pub is_one_sided: bool,
    /// The factor by which reversing the wells lowers a uniform k's misfit, if no varying k explains that as well.
    pub reversed: Option<f64>,
    pub measured: Option<Claim>,
    pub prior: Claim,
}

pub struct Uniform {
    /// Of the best uniform k.
    pub predictions: Vec<f64>,
    pub flow: Option<FlowLevel>,
}

fn is_log_k(problem: &Problem, row: usize) -> bool {
    problem.measurement(row).quantity == Quantity::LogK
}

/// Compares the wells as they are, whose best uniform k has some level and score, with all of them reversed. The wells
/// begin to matter at the level `scale`.
fn reversed(problem: &Problem, given: Levels, level: f64, score: f64, scale: f64) -> Result<Option<f64>> {
    let mut config = problem.config.clone();
    let wells = config.experiments.iter_mut().flat_map(|experiment| &mut experiment.wells);
    let mut steps: Vec<_> = wells
        .flat_map(|well| if let Control::Rate(steps) = &mut well.control { &mut steps[..] } else { &mut [] })
        .collect();
    if steps.is_empty() {
        return Ok(None);
    }
    steps.iter_mut().for_each(|step| step[1] = -step[1]);
    // In a closed domain, the rates may then no longer balance.
    let Ok(model) = problem.model_under(&config) else { return Ok(None) };
    let Levels { data, nodes, scalars, .. } = given;
    let levels = Levels { model: &model, ..given };
    // A drawdown over time has the wrong sign at any level.
    let best = if config.is_transient() { level } else { levels.best_constant_near(scale)? };
    let rows: Vec<usize> = data.fitted_rows().collect();
    let ratio = ((score - levels.scores(&[best])?[0]) / rows.len() as f64).exp();
    if ratio < SUSPICIOUS_RATIO {
        return Ok(None);
    }
    let mut some = Data { fitted: vec![false; data.values.len()], ..data.clone() };
    // An odd stride that three does not divide visits every component of a velocity.
    let stride =
        (rows.len().div_ceil(COMPARED_ROWS)..).find(|stride| stride % 2 != 0 && stride % 3 != 0).unwrap_or(1);
    rows.into_iter().step_by(stride).for_each(|row| some.fitted[row] = true);
    let given = Target {
        data: &some,
        level: if problem.is_uniform() { Level::Prior } else { Level::Learned },
        ..problem.target()
    };
    let other = Target { model: &model, solver: model.solver(), ..given };
    let at = |level: f64| [&vec![level; nodes], scalars].concat();
    let lead = fit::evidence_at(&other, &at(best))? - fit::evidence_at(&given, &at(level))?;
    Ok((lead > DECISIVE).then(|| ratio.sqrt()))
}

/// `cores` are the measurements of log k.
fn flow_level(problem: &Problem, fitted: &[f64], prior: f64, cores: &[f64]) -> Result<Option<FlowLevel>> {
    let (field, scalars) = fitted.split_at(problem.unknowns.nodes);
    let measured = (!cores.is_empty()).then(|| linalg::mean(cores));
    let if_plain = Some(linalg::mean(&cores.iter().map(|core| core.ln()).collect::<Vec<_>>()))
        .filter(|level| level.is_finite());
    let fitted =
        problem.data.fitted.iter().enumerate().map(|(row, &fitted)| fitted && !is_log_k(problem, row));
    let data = Data { fitted: fitted.collect(), ..problem.data.clone() };
    let count = data.fitted_rows().count() as f64;
    let levels = Levels { model: &*problem.model, data: &data, nodes: problem.unknowns.nodes, scalars };
    let is_transient = problem.config.is_transient();
    let was_tested = cores.is_empty() || is_transient;
    if !problem.level.is_identified
        || count == 0.0
        || !(was_tested || levels.is_identified(problem.prior().mean())?)
    {
        return Ok(None);
    }
    // Without a mean or cores, the prior's level came from these same data.
    let best = match problem.config.prior.mean.is_none() && cores.is_empty() {
        true if is_transient => levels.best_constant_close(problem.volume_average(field))?,
        true => levels.best_constant_near(prior)?,
        false => match crate::problem::prior::start::rough_level(
            &problem.config,
            &problem.space.mesh,
            &problem.observations,
        ) {
            Some(rough) => levels.best_constant_near(rough)?,
            None => levels.best_constant()?,
        },
    };
    let scores = levels.scores(&[best, prior, measured.unwrap_or(best)])?;
    // Each explanation has fitted a level and a noise, which leaves two measurements fewer to judge by.
    let advantage =
        |lead: f64| Advantage { ratio: (lead / count).exp(), evidence: lead * (1.0 - 2.0 / count).max(0.0) };
    let bound = if is_transient { None } else { levels.bound(best)? };
    Ok(Some(FlowLevel {
        best: bound.unwrap_or(best),
        is_one_sided: bound.is_some(),
        reversed: reversed(problem, levels, best, scores[0], bound.unwrap_or(best))?,
        measured: measured.map(|level| Claim { level, against: advantage(scores[2] - scores[0]), if_plain }),
        prior: Claim { level: prior, against: advantage(scores[1] - scores[0]), if_plain: None },
    }))
}

impl Uniform {
    /// With the scalars as they are among the `fitted` unknowns.
    pub fn of(problem: &Problem, fitted: &[f64]) -> Result<Self> {
        let scalars = &fitted[problem.unknowns.nodes..];
        // The findings are not to depend on what the solver was last asked.
        problem.model.solver().recall(&[]);
        let data = &problem.data;
        let prior = problem.prior_level();
        let cores = data.fitted_rows().filter(|&row| is_log_k(problem, row) && !data.is_outlier(row));
        let cores: Vec<f64> = cores.map(|row| data.values[row]).collect();
        let measured = (!cores.is_empty()).then(|| linalg::mean(&cores));
        // Another's solver is asked for no level but the fitted one.
        let external = problem.config.model.as_ref().map(|_| problem.volume_average(fitted));
        let flow = if external.is_some() { None } else { flow_level(problem, fitted, prior, &cores)? };
        let level = flow.as_ref().map(|flow| flow.best).or(measured).or(external).unwrap_or(prior);
        let field = Mat::of([&vec![level; problem.unknowns.nodes], scalars].concat());
        let mut predictions = problem.model.predict(&field, ACCURACY)?.into_values();
        problem.model.release();
        for row in (0..predictions.len()).filter(|&row| is_log_k(problem, row)) {
            predictions[row] = measured.unwrap_or(level);
        }
        Ok(Self { predictions, flow })
    }
}
