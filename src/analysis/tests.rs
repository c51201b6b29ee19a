//! Queries and design against dense computations.

use crate::linalg::Mat;

use super::design::{Candidates, design};
use super::prediction::Scenario;
use super::query::Inquiry;
use crate::fem::locate::Locator;
use crate::io::observations::{Observations, Quantity};
use crate::linalg::{dot, sparse};
use crate::model::{Accuracy, Model};
use crate::problem::flow::placement::{self, Placement};
use crate::result::Outcome;
use crate::testing::{FIXED, SQUARE, column, dense_at_centre, inverse, matrix_of, problem, solve};

fn points() -> Observations {
    Observations::at(
        "points",
        (1..=12).map(|i| [(f64::from(i) * 0.618).fract(), (f64::from(i) * 0.271).fract(), 0.0]),
    )
}

fn fitted() -> (Outcome<'static>, Mat) {
    let outcome = solve(problem(SQUARE, &FIXED));
    let (_, covariance) = dense_at_centre(&outcome);
    (outcome, covariance)
}

fn ask<T>(
    outcome: &Outcome,
    samples: usize,
    question: impl FnOnce(&mut Inquiry) -> crate::problem::Result<T>,
) -> T {
    question(&mut Inquiry { outcome, level: 0.95, samples, notes: &mut drop, progress: &mut |_, _| {} })
        .unwrap()
}

/// The pressures at [`points`] of the mean field, and their Jacobian.
fn pressures(outcome: &Outcome) -> (Vec<f64>, Mat) {
    let problem = &outcome.problem;
    let table = placement::measure_everywhere(&problem.config, &points(), &[Quantity::Pressure]);
    let model = problem.setting().model(&table, Placement::Nearest).unwrap();
    let prediction = model.linearise(&outcome.fit.estimate.mean, Accuracy::uniform(1e-8)).unwrap();
    (prediction.values, prediction.linearisation.push_forward(&Mat::identity(81)).unwrap())
}

#[test]
fn points_and_regions_have_the_dense_intervals() {
    let (outcome, covariance) = fitted();
    let space = outcome.problem.space.clone();
    let mean = outcome.fit.estimate.mean.clone();
    let locations = Locator::new(&space.mesh).find_all(&points().positions());
    let rows = crate::linalg::sparse::from_rows((locations.len(), space.node_count()), |index, row| {
        row.extend(locations[index].weights(&space.mesh))
    });
    let rows = matrix_of(81, |x| sparse::multiply(&rows, x));
    // Simpson's rule over the left half, whose edge is that of the cells.
    let simpson = |t: f64, end: f64| {
        if t > end {
            0.0
        } else if t == 0.0 || t == end {
            1.0
        } else if (t * 8.0) % 2.0 == 1.0 {
            4.0
        } else {
            2.0
        }
    };
    let half: Vec<f64> =
        space.mesh.nodes.iter().map(|node| simpson(node[0], 0.5) * simpson(node[1], 1.0) / 288.0).collect();
    let all = Mat::from_fn(13, 81, |i, j| if i < 12 { rows[(i, j)] } else { half[j] });
    let means = &all * column(&mean);
    let mut variances = &all * &covariance * all.transpose();
    // A point has the detail within its cell too. The average has an eighth of that of each cell in the left half.
    let in_cells = outcome.problem.unresolved_in_cells(&outcome.fit.estimate);
    let left = (0..16).filter(|&cell| space.mesh.position(cell, [0.5; 3])[0] < 0.5);
    variances[(12, 12)] += left.map(|cell| in_cells[cell] / 64.0).sum::<f64>();
    let detail = outcome.problem.unresolved_variances(&outcome.fit.estimate);
    for (i, location) in locations.iter().enumerate() {
        variances[(i, i)] += detail[space.mesh.cell(location.cell)[4] as usize];
    }

    let mut answers = ask(&outcome, 100, |inquiry| inquiry.field_at(&points()));
    answers.extend(ask(&outcome, 100, |inquiry| inquiry.region_averages(&["x < 0.5".into()])));
    assert_eq!(answers.len(), 26);
    for (i, [log, k]) in answers.as_chunks().0.iter().enumerate() {
        let mean = means[(i, 0)];
        let std = variances[(i, i)].sqrt();
        assert!((log.mean - mean).abs() < 1e-10 && (log.std / std - 1.0).abs() < 1e-3, "{log:?}");
        assert!(
            (k.upper.ln() - mean - 1.96 * std).abs() < 1e-3
                && (k.mean.ln() - mean - std * std / 2.0).abs() < 1e-4
        );
    }
}

#[test]
fn threshold_probabilities_are_the_shares_of_samples() {
    let (outcome, _) = fitted();
    let samples = outcome.samples(7, 0, 4000, &mut |_, _| {}).unwrap();
    for (node, probability) in outcome.exceedance(1.2).into_iter().enumerate() {
        let share = samples.chunks(81).filter(|sample| sample[node].exp() > 1.2).count() as f64 / 4000.0;
        assert!((share - probability).abs() < 0.04, "{share} against {probability}");
    }
}

#[test]
fn flow_predictions_match_the_linearised_ones_and_conserve_mass() {
    let (outcome, covariance) = fitted();
    let (values, jacobian) = pressures(&outcome);
    let variances = &jacobian * covariance * jacobian.transpose();
    let boundaries = ["xmin", "xmax"].map(String::from).to_vec();
    let mut scenario =
        Scenario { points: points(), boundaries, times: Vec::new(), experiment: None, wells: Vec::new() };
    let answers = ask(&outcome, 800, |inquiry| inquiry.predictions(&scenario));
    for (i, answer) in answers.iter().filter(|answer| answer.quantity == "p").enumerate() {
        let std = variances[(i, i)].sqrt();
        assert!(
            (answer.mean - values[i]).abs() < 0.4 * std && (answer.std / std - 1.0).abs() < 0.15,
            "{answer:?} against {std}"
        );
        assert!(((answer.upper - answer.lower) / (3.92 * std) - 1.0).abs() < 0.2);
    }
    scenario.wells = vec![vec![0.4, 0.6, -0.5]];
    let answers = ask(&outcome, 8, |inquiry| inquiry.predictions(&scenario));
    let outflow: f64 =
        answers.iter().filter(|answer| answer.quantity == "flux").map(|answer| answer.mean).sum();
    assert!((outflow - (2.0 - 0.5)).abs() < 2e-3, "{outflow}");
}

#[test]
fn the_design_is_the_dense_greedy_one() {
    let (outcome, mut covariance) = fitted();
    let jacobian = pressures(&outcome).1 / 0.01;
    let volumes = outcome.problem.prior().volumes().to_vec();
    let average = |covariance: &Mat| dot(&volumes, &(0..81).map(|i| covariance[(i, i)]).collect::<Vec<_>>());
    let candidates = Candidates { sites: points(), quantities: vec!["pressure".into()], sigma: Some(0.01) };
    let before = average(&covariance);
    let mut open = (0..12).collect::<Vec<usize>>();
    for choice in design(&outcome, &candidates, 5, &mut drop, &mut |_, _| {}).unwrap() {
        let signal = &jacobian * &covariance * jacobian.transpose();
        open.sort_by(|&a, &b| signal[(a, a)].total_cmp(&signal[(b, b)]));
        let best = open.pop().unwrap();
        covariance = inverse(
            &(inverse(&covariance) + Mat::from_fn(81, 81, |i, j| jacobian[(best, i)] * jacobian[(best, j)])),
        );
        assert_eq!(choice.line, best + 1);
        assert!((choice.information_gain / (signal[(best, best)].ln_1p() / 2.0) - 1.0).abs() < 2e-3);
        assert!((choice.variance_reduction / (before - average(&covariance)) - 1.0).abs() < 2e-3);
    }
}
