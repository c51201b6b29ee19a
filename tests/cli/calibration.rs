//! How often the default method's 95 % intervals hold the truth, over generated problems.
//!
//! `cargo test --release --test cli study_calibration -- --ignored --nocapture` prints the table of docs/validation.md.
//! `BFR_STUDY_SEED` chooses other problems. The docs report on [`REPORTED_SEED`], and those below it serve in development.
//! `BFR_STUDY_CASES=3,17` runs only those.

use serde_json::Value;

use crate::cases::{AMOUNTS, COMBINATIONS, Case, DATA, DIMENSIONS, FIELDS, PRIORS, SOLVERS};
use crate::sandbox::{Sandbox, blind_problems, holds, number, on_all_cores};

use crate::transient_cases::{REGION_POINTS, TRANSIENT, TRANSIENT_CASES, Test};

const REPORTED_SEED: u64 = 13;
const REGIONS: usize = 8;
const HEADS: usize = 12;
/// A run whose intervals cover fewer of the nodes has failed.
const FAILED_COVERAGE: f64 = 0.6;

struct Run {
    classes: [&'static str; 6],
    /// Of the nodes, of regional averages and of predicted heads.
    coverages: [f64; 3],
    /// The standard deviations over the actual errors, both as the root mean square over the nodes.
    /// A run that fails has none.
    width: Option<f64>,
    /// Whether the interval of a learned storage holds the true one.
    holds_storage: Option<bool>,
    converged: bool,
    /// By the checks that do not need the truth.
    is_trusted: bool,
}

/// What a command prints, unless it fails.
fn attempt(sandbox: &Sandbox, arguments: &str) -> Option<Value> {
    let output = sandbox.command(&format!("{arguments} --json")).output().unwrap();
    if !output.status.success() {
        println!(
            "bfr {arguments}: {}",
            String::from_utf8_lossy(&output.stderr).lines().last().unwrap_or_default()
        );
    }
    serde_json::from_slice(&output.stdout).ok()
}

/// A query that fails has covered nothing.
fn covered(answers: Option<Value>, quantity: &str, truths: &[f64]) -> f64 {
    let Some(answers) = answers else { return 0.0 };
    let answers: Vec<&Value> =
        answers.as_array().unwrap().iter().filter(|answer| answer["quantity"] == quantity).collect();
    assert_eq!(answers.len(), truths.len());
    answers.iter().zip(truths).filter(|&(answer, &truth)| holds(answer, truth)).count() as f64
        / truths.len() as f64
}

/// What is asked of a fit beside its nodes, with the true answers.
struct Questions {
    formulas: Vec<String>,
    averages: Vec<f64>,
    /// Of the rows in `points.csv`.
    quantity: &'static str,
    heads: Vec<f64>,
}

fn steady_questions(sandbox: &Sandbox, case: &mut Case) -> Questions {
    let on_finer_mesh = |table: &str, column: &str| {
        sandbox.json(&format!(
            "forward case.toml --set observations.file={table} --set mesh.refinement=1 -o flow --force"
        ));
        sandbox.column("flow/predictions.csv", column)
    };
    let nodes = case.finer_nodes();
    sandbox.write("nodes.csv", case.table(&nodes));
    let truth = on_finer_mesh("nodes.csv", "log_k");
    let (formulas, weights): (Vec<String>, Vec<Vec<f64>>) = (0..REGIONS).map(|_| case.region(&nodes)).unzip();
    let averages: Vec<f64> =
        weights.iter().map(|weights| weights.iter().zip(&truth).map(|(a, b)| a * b).sum()).collect();
    sandbox.write("points.csv", case.points(HEADS));
    Questions { formulas, averages, quantity: "p", heads: on_finer_mesh("points.csv", "p") }
}

fn transient_questions(sandbox: &Sandbox, test: &mut Test) -> Questions {
    let (formulas, rows): (Vec<String>, Vec<Vec<String>>) = (0..REGIONS).map(|_| test.region()).unzip();
    let heads: Vec<String> = (0..HEADS).map(|_| test.random_row()).collect();
    let drawdowns = Test::solve(sandbox, &[heads.clone(), rows.concat()].concat(), "drawdown");
    let fields = sandbox.column("flow/predictions.csv", "log_k");
    let averages = fields[HEADS..]
        .chunks(REGION_POINTS.pow(2))
        .map(|values| values.iter().sum::<f64>() / values.len() as f64);
    sandbox.write("points.csv", format!("experiment,x,y,time\n{}\n", heads.join("\n")));
    Questions {
        formulas,
        averages: averages.collect(),
        quantity: "drawdown",
        heads: drawdowns[..HEADS].to_vec(),
    }
}

/// The combinations from [`COMBINATIONS`] on are transient.
fn run(combination: usize, seed: u64) -> Run {
    let sandbox = Sandbox::new();
    let failed = |classes: [&'static str; 6]| {
        println!("{combination}: the run failed; {}", classes.join(", "));
        Run {
            classes,
            coverages: [0.0; 3],
            width: None,
            holds_storage: None,
            converged: false,
            is_trusted: false,
        }
    };
    let infer = || attempt(&sandbox, "infer case.toml -o out");
    let (classes, summary, questions, storage) = if let Some(index) = combination.checked_sub(COMBINATIONS) {
        let mut test = Test::write(&sandbox, index, seed);
        let classes = [TRANSIENT, "", "", "", "", ""];
        let Some(summary) = infer() else { return failed(classes) };
        (classes, summary, transient_questions(&sandbox, &mut test), Some(test.storage))
    } else {
        let mut case = Case::write(&sandbox, combination, seed);
        let Some(summary) = infer() else { return failed(case.classes) };
        let questions = steady_questions(&sandbox, &mut case);
        (case.classes, summary, questions, None)
    };
    let Questions { formulas, averages, quantity, heads: true_heads } = questions;
    let [truth, mean, std] = ["truth/log_k", "posterior/mean", "posterior/std"]
        .map(|name| sandbox.dataset("out/posterior.h5", name));
    let regions = attempt(&sandbox, &format!("query out --region {}", formulas.join(" --region ")));
    let heads = attempt(&sandbox, "query out --predict points.csv -n 80");
    let squares = |values: &mut dyn Iterator<Item = f64>| values.map(|value| value * value).sum::<f64>();
    let width =
        (squares(&mut std.into_iter()) / squares(&mut mean.iter().zip(&truth).map(|(a, b)| a - b))).sqrt();
    let run = Run {
        classes,
        holds_storage: storage.map(|storage| holds(&summary["parameters"]["flow.storage"], storage)),
        coverages: [
            number(&summary["coverage_95"]),
            covered(regions, "mean_log_k", &averages),
            covered(heads, quantity, &true_heads),
        ],
        width: Some(width),
        converged: summary["converged"] == true,
        is_trusted: blind_problems(&summary).is_empty(),
    };
    println!(
        "{combination}: {:.2?}, width {width:.2}, {} after {} steps; {}",
        run.coverages,
        summary["stop_reason"],
        summary["iterations"],
        run.classes.join(", ").trim_end_matches([',', ' '])
    );
    blind_problems(&summary).iter().for_each(|problem| println!("    {problem}"));
    run
}

fn run_all(combinations: &[usize], seed: u64) -> Vec<Run> {
    on_all_cores(combinations, |&combination| run(combination, seed))
}

fn mean(runs: &[&Run], value: impl Fn(&Run) -> f64) -> f64 {
    runs.iter().map(|run| value(run)).sum::<f64>() / runs.len() as f64
}

/// Prints a row of the table, and returns what it falls short in.
fn judge(name: &str, runs: &[&Run]) -> Option<String> {
    let [nodes, regions, heads] = [0, 1, 2].map(|kind| mean(runs, |run| run.coverages[kind]));
    let worst = runs.iter().map(|run| run.coverages[0]).fold(1.0, f64::min);
    let widths: Vec<f64> = runs.iter().filter_map(|run| run.width).collect();
    let width = widths.iter().sum::<f64>() / widths.len() as f64;
    println!(
        "| {name} | {} | {nodes:.3} | {regions:.3} | {heads:.3} | {worst:.2} | {width:.2} |",
        runs.len()
    );
    let is_too_wide = (name == FIELDS[3] && nodes > 0.98) || (name == AMOUNTS[2] && width > 2.0);
    let is_too_narrow = nodes.min(regions).min(heads) < 0.9 || (name == FIELDS[3] && nodes < 0.92);
    (is_too_wide || is_too_narrow).then(|| name.to_owned())
}

#[test]
fn intervals_cover_a_sample_of_the_generated_problems() {
    // The first half is in two dimensions, and this stride visits every level of the other factors.
    let runs = run_all(&(0..COMBINATIONS / 2).step_by(5).collect::<Vec<_>>(), 0);
    assert_eq!(judge("all", &runs.iter().collect::<Vec<_>>()), None);
    assert!(runs.iter().all(|run| run.converged && run.coverages[0] >= FAILED_COVERAGE));
}

#[test]
#[ignore = "takes minutes"]
fn study_calibration() {
    let seed = std::env::var("BFR_STUDY_SEED").map_or(REPORTED_SEED, |seed| seed.parse().unwrap());
    let chosen = std::env::var("BFR_STUDY_CASES")
        .map(|list| list.split(',').map(|case| case.parse().unwrap()).collect());
    let runs =
        run_all(&chosen.unwrap_or_else(|_| (0..COMBINATIONS + TRANSIENT_CASES).collect::<Vec<_>>()), seed);
    let names =
        [&["all"][..], &DIMENSIONS, &DATA, &AMOUNTS, &FIELDS, &PRIORS, &SOLVERS, &[TRANSIENT]].concat();
    let of_class = |name: &str| {
        runs.iter().filter(|run| name == "all" || run.classes.contains(&name)).collect::<Vec<_>>()
    };
    let shortfalls: Vec<String> = names.into_iter().filter_map(|name| judge(name, &of_class(name))).collect();
    let failed = runs.iter().filter(|run| run.coverages[0] < FAILED_COVERAGE).count();
    println!(
        "{failed} runs cover under {FAILED_COVERAGE} of the nodes, and {} did not converge",
        runs.iter().filter(|run| !run.converged).count()
    );
    println!(
        "{} intervals hold the storage",
        runs.iter().filter(|run| run.holds_storage == Some(true)).count()
    );
    let untrusted = runs.iter().filter(|run| !run.is_trusted).count();
    println!("{untrusted} runs are not trusted");
    assert!(20 * untrusted <= runs.len());
    assert!(shortfalls.is_empty() && 50 * failed <= runs.len(), "{shortfalls:?}");
}
