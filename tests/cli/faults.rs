//! Mistakes in a table or a config give the clean result, or a verdict that names them.

use serde_json::Value;

use crate::sandbox::{FAULTS, SVI, Sandbox, holds, number};

/// The mean of log k that the clean table gives.
const CLEAN_LEVEL: f64 = -9.1;

/// The summary and the log of a strict run.
fn infer(sandbox: &Sandbox, code: i32, fault: &str, options: &str) -> (Value, String) {
    let (summary, log) = sandbox
        .expect(code, &format!("infer {FAULTS}/{fault}/c.toml {options} -o out --force --strict --json"));
    (serde_json::from_str(&summary).unwrap(), log)
}

fn clean_table() -> String {
    std::fs::read_to_string(format!("{FAULTS}/reference-clean/heads.csv")).unwrap()
}

/// Asserts that the terminal, the summary and the report all hold a problem with these words.
#[track_caller]
fn assert_untrusted(sandbox: &Sandbox, fault: &str, options: &str, words: &[&str]) {
    let (summary, log) = infer(sandbox, 3, fault, options);
    let problems = summary["verdict"]["problems"].to_string();
    let page = sandbox.read("out/report.html");
    assert!(summary["verdict"]["trusted"] == false && page.contains("Not trusted") && !page.contains('✓'));
    for text in [&log, &problems, &page] {
        assert!(words.iter().all(|word| text.contains(word)), "{log}");
    }
}

#[test]
fn a_bad_row_is_named_and_the_result_is_the_clean_one() {
    let sandbox = Sandbox::new();
    let mut clean_std = None;
    for (fault, words) in [
        ("reference-clean", &["verdict: trusted"][..]),
        ("nodata-9999", &["heads.csv:9", "no-data code"]),
        ("head-decimal-slip", &["heads.csv:9", "outlier", "1000.25"]),
        ("prior-collapse-one-typo", &["heads.csv:9", "outlier", "101.025"]),
        ("duplicated-rows", &["30 measurement(s) are exact repeats"]),
        ("log10-header", &["log₁₀ k"]),
    ] {
        for solver in ["direct", "iterative"] {
            let (summary, log) = infer(&sandbox, 0, fault, &format!("--set inference.hessian={solver}"));
            let level = &sandbox.json("query out --region x>-1")[0];
            assert!(words.iter().all(|word| log.contains(word)), "{log}");
            let width = number(&level["std"]) / *clean_std.get_or_insert(number(&level["std"]));
            assert!(holds(level, CLEAN_LEVEL) && width < 1.25, "{fault}: {level}");
            let lines: Vec<&Value> =
                summary["outliers"].as_array().unwrap().iter().map(|outlier| &outlier["line"]).collect();
            assert_eq!(lines, if words.contains(&"outlier") { vec![9] } else { vec![] }, "{fault}, {solver}");
        }
    }
}

#[test]
fn any_wrong_value_is_discounted_even_with_a_stated_noise() {
    let sandbox = Sandbox::new();
    for value in ["0", "1e10", "-5e99", "100.3"] {
        for noise in ["learn", "1e4"] {
            sandbox.write("data.csv", clean_table().replacen("100.025", value, 1));
            let options = format!("--set observations.file=data.csv --set noise.precision={noise}");
            let (summary, _) = infer(&sandbox, 0, "reference-clean", &options);
            assert!(
                summary["outliers"][0]["line"] == 9 && summary["outliers"][1].is_null(),
                "{value}: {summary}"
            );
            assert!(holds(&sandbox.json("query out --region x>-1")[0], CLEAN_LEVEL), "{value}");
        }
    }
}

#[test]
fn clean_data_get_the_gaussian_posterior() {
    let sandbox = Sandbox::new();
    let [robust, gaussian] = ["student-t", "gaussian"].map(|kind| {
        infer(&sandbox, 0, "reference-clean", &format!("--set noise.kind={kind}"));
        sandbox.posterior("out")
    });
    assert!(robust == gaussian);
}

#[test]
fn an_outlier_that_is_fitted_fails_the_verdict() {
    let sandbox = Sandbox::new();
    for options in ["--set noise.kind=gaussian", SVI] {
        assert_untrusted(&sandbox, "head-decimal-slip", options, &["heads.csv:9", "outlier", "student-t"]);
    }
}

#[test]
fn a_wrong_sign_fails_the_verdict_and_only_strict_changes_the_exit_code() {
    let sandbox = Sandbox::new();
    assert_untrusted(&sandbox, "well-sign", "", &["sign", "not identified"]);
    let again = format!("infer {FAULTS}/well-sign/c.toml -o out --resume");
    sandbox.expect(0, &again);
    sandbox.expect(3, &format!("{again} --strict"));
    assert!(sandbox.expect(0, "query out --region x>-1").1.contains("not trusted"));
    assert_untrusted(&sandbox, "well-sign", "--set prior.mean=-9", &["sign"]);
}

#[test]
fn each_mistake_of_a_unit_or_a_datum_is_named() {
    let sandbox = Sandbox::new();
    let clean = clean_table();
    let with_cores = |cores: [&str; 2]| {
        format!("{}700,100,,{}\n100,400,,{}\n", clean.replace("head", "head,log_k"), cores[0], cores[1])
    };
    let timed: String = clean.lines().skip(1).map(|row| format!("{row},1\n{row}1,2\n")).collect();
    for (table, options, words) in [
        (with_cores(["-4.0", "-3.9"]), "", &["log10_k"][..]),
        (with_cores(["1e-4", "1.3e-4"]), "", &["looks like k itself"]),
        (clean.clone(), "--set prior.mean=-3.9", &["prior.mean", "log10"]),
        (
            clean.clone(),
            "--set flow.boundary.xmin.pressure=2 --set flow.boundary.xmax.pressure=0",
            &["datum"],
        ),
        (clean.clone(), "--set noise.precision=1e8 --set prior.sigma=0.05", &["stated noise is too small"]),
        (clean.clone(), "--set inference.iterations=1", &["convergence test", "--resume"]),
        (format!("x,y,head,time (h)\n{timed}"), "", &["`time (h)` is ignored"]),
    ] {
        sandbox.write("data.csv", table);
        assert_untrusted(
            &sandbox,
            "reference-clean",
            &format!("--set observations.file=data.csv {options}"),
            words,
        );
    }
}

#[test]
fn weak_data_are_trusted_and_said_to_teach_little() {
    let (_, log) = infer(&Sandbox::new(), 0, "prior-collapse-noisy-heads", "");
    assert!(log.contains("taught little"), "{log}");
}

#[test]
fn the_level_is_found_in_any_units() {
    let sandbox = Sandbox::new();
    for (rate, level) in [(-2e-13, -39.0), (-2e-21, -57.4), (-2e10, 14.0)] {
        let (summary, _) = infer(
            &sandbox,
            0,
            "level-search-tight-rock",
            &format!("--set flow.wells=[{{position=[520,310],rate={rate:e}}}]"),
        );
        let found = number(&sandbox.json("query out --region x>-1")[0]["mean"]);
        assert!(summary["level_identified"] == true && (found - level).abs() < 0.3, "{found}");
    }
}

#[test]
fn a_row_that_starts_with_a_hash_is_noted() {
    let sandbox = Sandbox::new();
    let (_, log) = sandbox.expect(0, &format!("check {FAULTS}/hash-rows/c.toml"));
    assert!(log.contains("lines 2, 3") && log.contains("skipped"), "{log}");
    let (_, log) = sandbox.expect(
        0,
        &format!("check {FAULTS}/hash-rows/c.toml --set observations.file={FAULTS}/hash-rows/commented.csv"),
    );
    assert!(log.contains("commented.csv:3: a row of numbers that starts with `#` is used"), "{log}");
}

#[test]
fn nan_is_not_measured_and_a_doubtful_thousand_is_refused() {
    let sandbox = Sandbox::new();
    sandbox.json(&format!("check {FAULTS}/nan-as-missing/c.toml"));
    let config = format!("{FAULTS}/thousands-in-semicolon-table/c.toml");
    sandbox.refuses(&format!("check {config}"), &["heads.csv:2", "thousands"]);
    sandbox.write("data.csv", "x;y;head\n700;90;102\n1,450;310;101\n");
    sandbox
        .refuses(&format!("check {config} --set observations.file=data.csv"), &["data.csv:3", "thousands"]);
    sandbox.write("data.csv", "x;y;head\n700;90;102\n1450;310;101,125\n");
    sandbox.json(&format!("check {config} --set observations.file=data.csv"));
}
