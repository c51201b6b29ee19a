//! The checks of a fit, by how well the other measurements predict each one.

use super::uniform::Uniform;
use super::{Finding, figure, percent};
use crate::io::listed;
use crate::io::number::significant;
use crate::linalg;
use crate::model::Data;
use crate::model::left_out::{self, LeftOut};

use crate::result::Outcome;
use crate::result::summary::Holdout;
use crate::result::summary::Status::{Caution, Fail, Pass};

/// More outliers than this share of the measurements, and than this number, are no mere mistakes.
const MANY_OUTLIERS: f64 = 0.15;
const FEW_OUTLIERS: usize = 2;
/// Fewer measurements than this say too little of each other for an outlier to show.
const FEWEST_CHECKED: usize = 8;
/// An outlier that was fitted spoils the result if it has this share of its group's misfit.
const RULING_SHARE: f64 = 0.1;
/// The noise, over the data's own spread, at which nothing is explained: with many measurements, and with a few.
const HOPELESS_NOISE: [(usize, f64); 2] = [(10, 0.85), (3, 2.0)];
/// The correlation of neighbouring residuals and its standard errors: where it is seen, and where it is too large.
const SOME_PATTERN: (f64, f64) = (0.1, 3.0);
const STRONG_PATTERN: (f64, f64) = (0.3, 4.0);
/// The intervals must hold this share of a held-out well's readings, however few they are.
const LEAST_CURVE_COVERAGE: f64 = 0.85;
/// The data have taught little if predictions remove less than this share of a uniform k's error.
const LITTLE: f64 = 0.1;

/// The measurements of a group that were fitted at their full weight.
fn ordinary(data: &Data, group: usize) -> Vec<usize> {
    data.fitted_rows().filter(|&row| data.group_of[row] == group && !data.is_outlier(row)).collect()
}

fn root_mean_square(rows: &[usize], value: impl Fn(usize) -> f64) -> f64 {
    (rows.iter().map(|&row| value(row).powi(2)).sum::<f64>() / rows.len() as f64).sqrt()
}

/// The mean square of some standard scores, beyond which they are too large. Few scores scatter widely.
fn chi_squared_limit(count: usize) -> f64 {
    1.5 + 4.0 * (2.0 / count as f64).sqrt() + 4.0 / count as f64
}

pub fn outliers(outcome: &Outcome, left_out: &LeftOut) -> Vec<Finding> {
    let problem = &outcome.problem;
    let data = &problem.data;
    let describe = |rows: &[usize]| {
        let each = rows.iter().map(|&row| {
            // The fit has all but ignored a discounted value, which may be too large to subtract anything from.
            let expected = match data.is_outlier(row) {
                true => outcome.fit.statistics.predictions[row],
                false => data.values[row] - left_out.residuals[row],
            };
            match problem.rows.sum(row).filter(|_| problem.config.is_correlated).map(|sum| sum.index) {
                None => format!("{} for {}", significant(data.values[row], 7), significant(expected, 5)),
                Some(0) => "the level of the series that begins there".to_owned(),
                Some(_) => "the shape of the series that begins there".to_owned(),
            }
        });
        format!(
            "{}: {} measurement(s) are outliers, which the others contradict ({})",
            problem.observations.place(rows.iter().map(|&row| problem.rows.measurement(row))),
            rows.len(),
            listed(each.take(5))
        )
    };
    let ruling = |group: usize| {
        let rows = ordinary(data, group);
        let sizes: Vec<f64> = rows.iter().map(|&row| left_out.score(row).abs()).collect();
        let least = (RULING_SHARE * linalg::dot(&sizes, &sizes)).sqrt();
        let scale =
            if problem.config.is_robust { left_out::scale(&sizes).max(1.0) } else { left_out::scale(&sizes) };
        let limit = least.max(1.5 * scale * left_out::threshold(data, group));
        rows.into_iter().filter(move |&row| left_out.score(row).abs() > limit)
    };
    let mut fitted: Vec<usize> = (0..data.groups.len()).flat_map(ruling).collect();
    fitted.sort_unstable();
    let discounted: Vec<usize> = data.fitted_rows().filter(|&row| data.is_outlier(row)).collect();
    let mut findings = Vec::new();
    if !fitted.is_empty() {
        let other = if problem.config.is_robust {
            ""
        } else {
            ", or use the method \"laplace\" with noise.kind = \"student-t\""
        };
        findings.push((
            Fail,
            format!("{}, and were fitted like the rest. Correct or remove them{other}.", describe(&fitted)),
        ));
    }
    if discounted.len() > FEW_OUTLIERS.max((MANY_OUTLIERS * data.fitted_rows().count() as f64) as usize) {
        let remedy = "So many suggest mixed units or datums, or a model that lacks something; check both";
        findings.push((Fail, format!("{}. {remedy}.", describe(&discounted))));
    } else if !discounted.is_empty() {
        findings.push((Caution, format!("{}, and were discounted. Check them.", describe(&discounted))));
    }
    if data.fitted_rows().count() < FEWEST_CHECKED {
        findings.push((Caution, "There are too few measurements to check each other, so a wrong one would go unseen. Check each by hand.".into()));
    } else if findings.is_empty() {
        findings.push((Pass, "No measurement is contradicted by the others.".into()));
    }
    findings
}

fn noise(outcome: &Outcome, left_out: &LeftOut, group: usize) -> Option<Finding> {
    let data = &outcome.problem.data;
    let rows = Some(ordinary(data, group)).filter(|rows| !rows.is_empty())?;
    let name = outcome.problem.group_name(group);
    let noise =
        root_mean_square(&rows, |row| data.noise_variance(outcome.fit.estimate.hyper.noise(), row).sqrt());
    let error = root_mean_square(&rows, |row| left_out.residuals[row]);
    let chi_squared = root_mean_square(&rows, |row| left_out.score(row)).powi(2);
    let spread = outcome.problem.own_spread(group, &rows);
    let is_stated = data.groups[group].fixed_precision.is_some();
    let is_hopeless =
        |&(count, share): &(usize, f64)| rows.len() >= count && noise.min(error) > share * spread;
    // The check of the curves has said how well readings over time are fitted.
    let is_timed = outcome.problem.rows.sum(rows[rows.len() - 1]).is_some();
    let finding = if !is_stated && HOPELESS_NOISE.iter().any(is_hopeless) {
        (
            Fail,
            format!(
                "The model cannot reach the values of {name}: it takes {} for noise, and they vary by only {}. Check their datum, \
             sign and unit against the boundary values and the rates.",
                figure(noise),
                figure(spread)
            ),
        )
    } else if chi_squared > chi_squared_limit(rows.len()) {
        let remedy = if is_stated {
            "The stated noise is too small for this model; raise it, or leave it out to have it learned"
        } else {
            "The prior is too narrow, or the model lacks something; check prior.sigma, the wells and the boundaries"
        };
        (
            Fail,
            format!(
                "Each {name} misses what the others predict for it by {} times the expected error. {remedy}.",
                figure(chi_squared.sqrt())
            ),
        )
    } else {
        (
            Pass,
            format!(
                "Each {name} is predicted from the others to {}, as expected with a noise of {}.",
                figure(error),
                figure(noise)
            ),
        )
    };
    Some(finding).filter(|finding| !is_timed || finding.0 != Pass)
}

fn pattern(outcome: &Outcome) -> Option<Finding> {
    let residuals = &outcome.summary.residuals;
    let correlation = residuals.residual_correlation?;
    let errors = residuals.residual_correlation_z?;
    let exceeds = |(size, certainty): (f64, f64)| correlation > size && errors > certainty;
    let config = &outcome.problem.config;
    let causes = match config.is_transient() && !config.is_correlated {
        true => "The intervals are then too narrow; set noise.correlated = true",
        false if config.is_transient() => {
            "The model does not fit; look at the curves for leakage, a boundary, delayed yield or a changing rate"
        }
        false => {
            "Look for a missing or misplaced well, a wrong boundary value, repeated readings, or too coarse a mesh"
        }
    };
    exceeds(SOME_PATTERN).then(|| {
        (if exceeds(STRONG_PATTERN) { Fail } else { Caution }, format!(
            "Neighbouring residuals are alike (their correlation is {}), so their errors are not independent. {causes}.",
            figure(correlation)
        ))
    })
}

fn held_out(Holdout { measurements, coverage_95, .. }: &Holdout, is_transient: bool) -> Finding {
    let text = format!(
        "Of {measurements} measurements held out of the fit, {} lie in their 95 % intervals.",
        percent(*coverage_95)
    );
    // Three standard errors below a coverage of 90 %.
    let least = 0.9 - 0.9 / (*measurements as f64).sqrt();
    match *coverage_95 < if is_transient { least.max(LEAST_CURVE_COVERAGE) } else { least } {
        true => (
            Fail,
            format!(
                "{text} The model does not fit, or the prior lacks something; look at the residuals on the map."
            ),
        ),
        false => (Pass, text),
    }
}

pub fn explanation(outcome: &Outcome, left_out: &LeftOut) -> Vec<Finding> {
    let groups = (0..outcome.problem.data.groups.len()).filter_map(|group| noise(outcome, left_out, group));
    groups
        .chain(pattern(outcome))
        .chain(
            outcome
                .summary
                .holdout
                .as_ref()
                .map(|holdout| held_out(holdout, outcome.problem.config.is_transient())),
        )
        .collect()
}

/// The errors of predictions, against the data's own spread about what a uniform k predicts.
pub fn lesson(outcome: &Outcome, left_out: &LeftOut, uniform: &Uniform) -> Vec<Finding> {
    let data = &outcome.problem.data;
    if outcome.problem.is_uniform() {
        return Vec::new();
    }
    let removed = |group: usize| {
        // What the field does for a pumped well's own head, its skin would do too.
        let rows = Some(ordinary(data, group))
            .filter(|rows| rows.first().is_some_and(|&row| !outcome.problem.rows.is_in_well(row)))?;
        let before = root_mean_square(&rows, |row| data.values[row] - uniform.predictions[row]);
        Some((1.0 - root_mean_square(&rows, |row| left_out.residuals[row]) / before, group))
            .filter(|found| found.0.is_finite())
    };
    let best = (0..data.groups.len()).filter_map(removed).max_by(|a, b| a.0.total_cmp(&b.0));
    vec![match best.filter(|best| best.0 >= LITTLE) {
        Some((share, group)) => (Pass, format!(
            "The field removes {} of the error with which a uniform k predicts {}.",
            percent(share), outcome.problem.group_name(group)
        )),
        None => (Caution, "The data have taught little of how k varies: a uniform k predicts them about as well, so the map is mostly the \
             prior. More, or more precise, measurements would help, and `bfr design` says where.".into()),
    }]
}
