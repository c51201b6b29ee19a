//! Results and checkpoints of every released format still open. The files in `tests/stored` never change.

use crate::sandbox::{Sandbox, distance, number};

const STORED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/stored");

#[test]
fn a_result_of_format_1_without_a_range_keeps_its_prior() {
    let sandbox = Sandbox::new();
    let answers = sandbox.json(&format!("query {STORED}/1/no-range --region x<0.5"));
    let expected = sandbox.column(&format!("{STORED}/1/no-range/answers.csv"), "mean");
    assert!((number(&answers[0]["mean"]) - expected[0]).abs() < 1e-12);
    // Its release lost the variance to rounding, and answered 0. So the reference is the next release's fit under its prior.
    let refitted = sandbox.column(&format!("{STORED}/1/no-range/refitted.csv"), "std");
    assert!((number(&answers[0]["std"]) / refitted[0] - 1.0).abs() < 0.25, "{answers}");

    std::fs::create_dir(sandbox.path("out")).unwrap();
    for name in ["summary.json", "posterior.h5"] {
        std::fs::copy(format!("{STORED}/1/no-range/{name}"), sandbox.path(&format!("out/{name}"))).unwrap();
    }
    ["posterior.vtu", "report.html"].iter().for_each(|name| sandbox.write(&format!("out/{name}"), ""));
    let (_, log) = sandbox.expect(
        0,
        &format!("infer {STORED}/1/unfinished.toml --set inference.variance_samples=8 -o out --resume"),
    );
    assert!(log.contains("finished already"), "{log}");
}

#[test]
fn an_unfinished_checkpoint_of_format_1_is_the_start_of_a_new_fit() {
    for stage in ["newton", "sampling"] {
        let sandbox = Sandbox::new();
        std::fs::create_dir(sandbox.path("out")).unwrap();
        std::fs::copy(format!("{STORED}/1/unfinished/{stage}.bin"), sandbox.path("out/checkpoint.bin"))
            .unwrap();
        sandbox.refuses(
            &format!("infer {STORED}/1/unfinished.toml --set seed=1 -o out --resume"),
            &["seed was 0"],
        );
        let (_, log) = sandbox.expect(0, &format!("infer {STORED}/1/unfinished.toml -o out --resume"));
        assert!(log.contains("start of a new fit") && !log.contains("Newton step 1 "), "{log}");
        sandbox.json(&format!("infer {STORED}/1/unfinished.toml -o fresh"));
        let (offset, share) = crate::uncertainty::agreement(&sandbox, "out", "fresh");
        assert!(offset < 0.1 && share == 1.0, "{stage}: {offset}, {share}");
    }
}

#[test]
fn every_format_opens_whole() {
    for method in ["1/laplace", "1/svi", "2/direct", "2/iterative", "2/mcmc"] {
        let sandbox = Sandbox::new();
        let stored = format!("{STORED}/{method}");
        std::fs::create_dir(sandbox.path("out")).unwrap();
        for name in ["posterior.h5", "checkpoint.bin"] {
            std::fs::copy(format!("{stored}/{name}"), sandbox.path(&format!("out/{name}"))).unwrap();
        }
        let answers = sandbox.json("query out --region x<0.5");
        for key in ["mean", "std"] {
            let expected = sandbox.column(&format!("{stored}/answers.csv"), key);
            assert!(distance(&[0, 1].map(|row| number(&answers[row][key])), &expected) < 1e-3, "{method}");
        }
        sandbox.json("report out");

        let before = sandbox.posterior("out").concat();
        std::fs::copy(format!("{stored}.toml"), sandbox.path("stored.toml")).unwrap();
        let (_, progress) = sandbox.expect(0, "infer stored.toml -o out --resume");
        assert!(!progress.contains("ε_pred"), "the run started again:\n{progress}");
        assert!(distance(&sandbox.posterior("out").concat(), &before) < 1e-6, "{method}");
    }
}

#[test]
fn an_unfinished_checkpoint_of_any_stage_goes_on_to_the_posterior_of_a_whole_run() {
    for stage in [
        "2/unfinished/coarse",
        "2/unfinished/fit",
        "2/unfinished/sampling",
        "2/unfinished/svi",
        "2/unfinished/chains",
    ] {
        let sandbox = Sandbox::new();
        std::fs::create_dir(sandbox.path("out")).unwrap();
        std::fs::copy(format!("{STORED}/{stage}.bin"), sandbox.path("out/checkpoint.bin")).unwrap();
        let run = format!("infer {STORED}/{stage}.toml");
        sandbox.refuses(&format!("{run} --set seed=1 -o out --resume"), &["seed was 0"]);
        let (_, log) = sandbox.expect(0, &format!("{run} -o out --resume"));
        assert!(
            !log.contains("Newton step 1 ") && !log.contains("iteration 1/"),
            "{stage} started again:\n{log}"
        );
        // What its own release found in a whole run.
        let whole = ["mean", "std"].map(|name| sandbox.column(&format!("{STORED}/{stage}.csv"), name));
        let (offset, share) = crate::uncertainty::agreement_with(&sandbox, "out", whole);
        println!("{stage}: {offset}, {share}");
        assert!(offset < 0.1 && share >= 0.95, "{stage}: {offset}, {share}");
    }
}
