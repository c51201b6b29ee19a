//! Whether the verdict catches what the mistakes of real tables and configs do to a result.
//!
//! `cargo test --release --test cli study_corruption -- --ignored --nocapture` prints the table of docs/verdict.md.
//! `BFR_STUDY_SEED` chooses other problems. Seeds 0 to 3 are for development, and the docs report on seed 4.

use std::f64::consts::LN_10;

use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_distr::StandardNormal;

use crate::cases::{COMBINATIONS, Case};
use crate::sandbox::{Sandbox, blind_problems, number, on_all_cores};

/// A run whose intervals cover fewer of the nodes is wrong.
const WRONG_COVERAGE: f64 = 0.6;
const REPORTED_SEED: u64 = 4;
/// The mistakes that each problem gets, beside its clean run.
const MISTAKES_PER_PROBLEM: usize = 2;
const CORE_NOISE: f64 = 0.2;
/// The solver is the one that a user would get.
const DEFAULTS: &str = "--set inference.hessian=auto --set inference.variance_samples=64";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Mistake {
    None,
    NoDataCode,
    DecimalPoint,
    Typo,
    Zero,
    RepeatedRows,
    WellSign,
    Log10ForLn,
    KForLn,
}

const MISTAKES: [Mistake; 8] = {
    use Mistake::*;
    [NoDataCode, DecimalPoint, Typo, Zero, RepeatedRows, WellSign, Log10ForLn, KForLn]
};

#[derive(PartialEq)]
enum Outcome {
    Right,
    RightButUntrusted,
    Refused,
    WrongAndUntrusted,
    WrongAndTrusted,
}

/// The case's measurements with noise, as columns.
fn measure(sandbox: &Sandbox, case: &mut Case) -> Vec<Vec<f64>> {
    let column = |name: &str| sandbox.column("flow/predictions.csv", name);
    let noisy = |name: &&str| {
        // The components of the velocity share their noise.
        let alike = if *name == "p" { column("p") } else { [column("ux"), column("uy")].concat() };
        let count = alike.len() as f64;
        let centre = if *name == "p" && count > 1.0 { alike.iter().sum::<f64>() / count } else { 0.0 };
        let noise =
            (alike.iter().map(|value| (value - centre).powi(2)).sum::<f64>() / count).sqrt() / case.snr;
        column(name)
            .iter()
            .map(|value| value + noise * case.random.sample::<f64, _>(StandardNormal))
            .collect()
    };
    case.columns.clone().iter().map(noisy).collect()
}

/// Changes one to three cells.
fn spoil_cells(case: &mut Case, mistake: Mistake, columns: &mut [Vec<f64>]) {
    for _ in 0..case.random.random_range(1..=columns[0].len().div_ceil(10).min(3)) {
        let column = &mut columns[case.random.random_range(0..case.columns.len())];
        let size = column.iter().fold(0.0, |most: f64, value| most.max(value.abs()));
        let row = case.random.random_range(0..column.len());
        column[row] = match mistake {
            Mistake::NoDataCode => *[-9999.0, -999.0, 1e30, -1e30].choose(&mut case.random).unwrap(),
            Mistake::DecimalPoint => column[row] * [0.1, 10.0, 1000.0].choose(&mut case.random).unwrap(),
            Mistake::Typo => {
                column[row]
                    + size * case.log_uniform((0.1, 10.0)) * [-1.0, 1.0].choose(&mut case.random).unwrap()
            }
            Mistake::Zero => 0.0,
            _ => return,
        };
    }
}

/// The table with a mistake in it. Half of the tables have a few cores, as do all with a mistake of the logarithm.
fn table(sandbox: &Sandbox, case: &mut Case, mistake: Mistake) -> String {
    let [x, y, log_k] = ["x", "y", "log_k"].map(|name| sandbox.column("flow/predictions.csv", name));
    let mut columns = measure(sandbox, case);
    spoil_cells(case, mistake, &mut columns);
    let cores = case.random.random_range(1..=8);
    let has_cores: bool = case.random.random();
    let row = |row: usize| {
        let core = log_k[row] + CORE_NOISE * case.random.sample::<f64, _>(StandardNormal);
        let core = match mistake {
            Mistake::Log10ForLn if row < cores => (core / LN_10).to_string(),
            Mistake::KForLn if row < cores => core.exp().to_string(),
            _ if has_cores && row < cores => core.to_string(),
            _ => String::new(),
        };
        let values: String = columns.iter().map(|column| format!("{:e},", column[row])).collect();
        format!("{},{},{values}{core}\n", x[row], y[row])
    };
    let mut rows: Vec<String> = (0..x.len()).map(row).collect();
    if mistake == Mistake::RepeatedRows {
        rows.extend_from_within(case.random.random_range(0..rows.len())..);
    }
    format!("x,y,{},log_k\n{}", case.columns.join(","), rows.concat())
}

fn run(sandbox: &Sandbox, case: &mut Case, mistake: Mistake, label: usize) -> Outcome {
    sandbox.write("data.csv", table(sandbox, case, mistake));
    let (position, rate) = &case.well;
    let rate = if mistake == Mistake::WellSign { -rate } else { *rate };
    let well = format!("flow.wells=[{{position={position:?},rate={rate:e}}}]").replace(' ', "");
    let arguments = format!(
        "infer case.toml --set observations.file=data.csv --set {well} {DEFAULTS} -o out --force --json"
    );
    let output = sandbox.command(&arguments).output().unwrap();
    if !output.status.success() {
        let log = String::from_utf8_lossy(&output.stderr);
        println!("{label} {mistake:?}: {}", log.lines().last().unwrap());
        assert!(mistake != Mistake::None && matches!(output.status.code(), Some(1 | 2)), "{log}");
        return Outcome::Refused;
    }
    let summary = serde_json::from_slice(&output.stdout).unwrap();
    let problems = blind_problems(&summary);
    let coverage = number(&summary["coverage_95"]);
    let outliers = summary["outliers"].as_array().unwrap().len();
    println!(
        "{label} {mistake:?}: coverage {coverage:.2}, {outliers} outliers, {} measurements; {problems:?}",
        summary["measurements"]
    );
    match (coverage < WRONG_COVERAGE, problems.is_empty()) {
        (false, true) => Outcome::Right,
        (false, false) => Outcome::RightButUntrusted,
        (true, false) => Outcome::WrongAndUntrusted,
        (true, true) => Outcome::WrongAndTrusted,
    }
}

#[derive(Debug)]
struct Score {
    /// The corrupted runs that are wrong, and those among them that are trusted.
    wrong: usize,
    missed: usize,
    /// The share of the clean runs that are not trusted.
    false_alarms: f64,
}

impl Score {
    /// Without a wrong run, nothing has been shown of the checks.
    fn detection(&self) -> Option<f64> {
        (self.wrong > 0).then(|| 1.0 - self.missed as f64 / self.wrong as f64)
    }
}

fn study(combinations: &[usize], seed: u64) -> Score {
    let of_problem = |&combination: &usize| {
        let sandbox = Sandbox::new();
        let mut case = Case::write(&sandbox, combination, seed);
        sandbox.json("forward case.toml -o flow");
        let mistakes = MISTAKES
            .sample(&mut case.random, MISTAKES_PER_PROBLEM)
            .copied()
            .chain([Mistake::None])
            .collect::<Vec<_>>();
        mistakes
            .into_iter()
            .map(|mistake| (mistake, run(&sandbox, &mut case, mistake, combination)))
            .collect::<Vec<_>>()
    };
    let runs: Vec<(Mistake, Outcome)> =
        on_all_cores(combinations, of_problem).into_iter().flatten().collect();
    let count = |mistakes: &[Mistake], outcomes: &[Outcome]| {
        runs.iter()
            .filter(|(mistake, outcome)| mistakes.contains(mistake) && outcomes.contains(outcome))
            .count()
    };
    use Outcome::*;
    for mistake in [Mistake::None].into_iter().chain(MISTAKES) {
        let counts = [Right, RightButUntrusted, Refused, WrongAndUntrusted, WrongAndTrusted]
            .map(|outcome| count(&[mistake], &[outcome]));
        println!("| {mistake:?} | {} |", counts.map(|count| count.to_string()).join(" | "));
    }
    Score {
        wrong: count(&MISTAKES, &[WrongAndUntrusted, WrongAndTrusted]),
        missed: count(&MISTAKES, &[WrongAndTrusted]),
        false_alarms: count(&[Mistake::None], &[RightButUntrusted, WrongAndUntrusted]) as f64
            / combinations.len() as f64,
    }
}

#[test]
fn a_sample_of_corrupted_problems_gets_no_tick_on_a_wrong_answer() {
    // Those in two dimensions with 20 to 400 measurements, and the default prior.
    let combinations: Vec<usize> =
        (0..COMBINATIONS / 4).filter(|index| index / 3 % 3 == 1).step_by(2).collect();
    let score = study(&combinations, 0);
    assert!(score.missed == 0 && score.false_alarms == 0.0, "{score:?}");
    // The fit survives every mistake there. In these small ones, a wrong logarithm does spoil it.
    let score = study(&[1, 4, 19], REPORTED_SEED);
    assert_eq!(score.detection(), Some(1.0), "{score:?}");
}

#[test]
#[ignore = "takes minutes"]
fn study_corruption() {
    let seed = std::env::var("BFR_STUDY_SEED").map_or(REPORTED_SEED, |seed| seed.parse().unwrap());
    let score = study(&(0..COMBINATIONS / 2).collect::<Vec<_>>(), seed);
    assert!(score.detection() >= Some(0.95) && score.false_alarms <= 0.05, "{score:?}");
}
