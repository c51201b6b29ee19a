//! Each command's promised output.

use crate::sandbox::{SVI, Sandbox, distance, number};

#[test]
fn infer_writes_the_documented_files_and_diagnostics() {
    let sandbox = Sandbox::new();
    let summary = sandbox.json(
        "infer square.toml --set observations.synthetic.points.grid=[12,12] --set observations.holdout=0.25",
    );
    assert_eq!(
        summary,
        serde_json::from_str::<serde_json::Value>(&sandbox.read("results/square/summary.json")).unwrap()
    );
    let formats = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/formats.md")).unwrap();
    for key in summary.as_object().unwrap().keys() {
        assert!(formats.contains(&format!("`{key}`")), "docs/formats.md does not explain `{key}`");
    }
    assert!(
        summary["converged"] == true
            && summary["level_identified"] == true
            && summary["holdout"]["measurements"] == 108
    );
    let [mean, truth] =
        ["posterior/mean", "truth/log_k"].map(|name| sandbox.dataset("results/square/posterior.h5", name));
    assert!((number(&summary["mean_error"]) - distance(&mean, &truth)).abs() < 1e-12);
    assert!(number(&summary["holdout"]["coverage_95"]) > 0.88, "{summary}");
    assert!(
        (number(&summary["holdout"]["chi_squared"]) - 1.0).abs() < 0.4
            && number(&summary["residual_correlation"]) < 0.1
    );
    assert_eq!(sandbox.column("results/square/history.csv", "iteration").len(), summary["iterations"]);
    assert_eq!(sandbox.posterior("results/square").map(|values| values.len()), [81, 81, 16 * 81]);
    assert!(sandbox.read("results/square/posterior.vtu").contains("k_std"));
    assert!(sandbox.read("results/square/report.html").contains("Did it converge?"));
}

#[test]
fn velocities_alone_leave_the_level_open_and_one_core_sample_settles_it() {
    let sandbox = Sandbox::new();
    let shell = "shell.toml --set mesh.dimension=2 --set mesh.refinement=1 --set observations.file=data.csv";
    sandbox.write("data.csv", "x,y,ux,log_k\n0.6,0,0.1,\n-0.7,0.1,-0.3,\n0.5,0.5,0.2,\n");
    let (report, warning) = sandbox.expect(0, &format!("check {shell} --json"));
    assert!(report.contains("\"level_identified\": false") && warning.contains("do not identify the level"));
    assert_eq!(sandbox.json(&format!("infer {shell}"))["conditional_on_level"], true);
    sandbox.write("data.csv", sandbox.read("data.csv") + "0,-0.5,,1\n");
    assert_eq!(sandbox.json(&format!("check {shell}"))["level_identified"], true);
}

#[test]
fn the_papers_problem_has_the_papers_counts() {
    let sandbox = Sandbox::new();
    sandbox.json("init paper");
    let sizes = sandbox.json("check baseline.toml --set solver.tolerance=0.01");
    let keys =
        ["dimension", "velocity_unknowns", "pressure_unknowns", "off_diagonal_entries", "observation_points"];
    assert_eq!(keys.map(|key| sizes[key].as_u64().unwrap()), [405_570, 1_216_710, 52_258, 12_478_560, 6_930]);
}

#[test]
#[cfg(unix)]
fn one_command_runs_every_row_of_the_paper_and_then_skips_them() {
    let sandbox = Sandbox::new();
    sandbox.json("init paper");
    let small = "reproduce.sh out --threads 1 --set mesh.dimension=2 --set mesh.refinement=1 --set inference.iterations=4";
    let [first, second] = [(); 2].map(|()| {
        let mut script = std::process::Command::new("sh");
        let output = script
            .args(small.split(' '))
            .current_dir(sandbox.path(""))
            .env("BFR", env!("CARGO_BIN_EXE_bfr"))
            .output()
            .unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap())
    });
    assert!(
        first[0].lines().count() == 2 + 15 && first[0].contains("35.3") && first[0] == second[0],
        "{}",
        first[0]
    );
    assert_eq!(second[1].matches("finished already").count(), 15);
    assert!(sandbox.read("out/convergence.svg").contains("banded-covariance"));
}

#[test]
fn every_template_is_valid_where_init_puts_it() {
    let sandbox = Sandbox::new();
    for template in ["quickstart", "tomography", "aquifer"] {
        let config =
            sandbox.json(&format!("init {template} new/{template}"))["config"].as_str().unwrap().to_owned();
        assert_eq!(sandbox.json(&format!("check {config}"))["level_identified"], template != "quickstart");
        sandbox.write(&config, "# mine");
        sandbox.refuses(&format!("init {template} new/{template}"), &["--force"]);
    }
}

#[test]
fn a_moved_result_answers_without_its_inputs() {
    for options in ["", SVI, "--set inference.method=mcmc --set inference.iterations=300"] {
        let sandbox = Sandbox::new();
        sandbox.write("ring.msh", include_str!("../meshes/quad9.msh"));
        let config = "mesh = { file = 'ring.msh', refinement = 1 }\nflow = { source = 1, boundary.outer.pressure = 0 }\n\
            observations.file = 'data.csv'\nprior = { mean = 0, range = 1, sigma = 0.5 }";
        sandbox.write("ring.toml", config);
        sandbox.write("data.csv", "x,y,p,sigma_p\n1.2,0.3,0.3,0.02\n0.4,1.3,0.4,0.02\n");
        sandbox.json(&format!("infer ring.toml -o out {options}"));
        let page = sandbox.read("out/report.html");
        std::fs::rename(sandbox.path("out"), sandbox.path("moved")).unwrap();
        std::fs::rename(sandbox.path("data.csv"), sandbox.path("points.csv")).unwrap();
        ["ring.msh", "ring.toml", "moved/report.html"]
            .iter()
            .for_each(|name| std::fs::remove_file(sandbox.path(name)).unwrap());

        sandbox.json("report moved");
        assert!(sandbox.read("moved/report.html") == page);
        sandbox.json("sample moved -n 401");
        let samples = sandbox.dataset("moved/samples.h5", "posterior/samples");
        let [mean, std, stored] = sandbox.posterior("moved");
        let spread = |i: usize| {
            (samples.chunks(mean.len()).map(|sample| (sample[i] - mean[i]).powi(2)).sum::<f64>() / 401.0)
                .sqrt()
        };
        assert!(
            distance(&(0..mean.len()).map(spread).collect::<Vec<_>>(), &std) < 0.08
                && samples[0] != stored[0]
        );

        let answers =
            sandbox.json("query moved --points points.csv --region x>1 --above 1 --flux outer -n 8");
        let flux = answers.as_array().unwrap().iter().find(|answer| answer["quantity"] == "flux").unwrap();
        assert!((number(&flux["mean"]) / (0.75 * std::f64::consts::PI) - 1.0).abs() < 2e-3, "{flux}");
        assert!(sandbox.read("moved/probability.vtu").contains("k_above_1e0"));
        assert!(
            number(&sandbox.json("design moved --candidates points.csv -n 2")[1]["information_gain"]) > 0.0
        );
    }
}

#[test]
fn a_table_averages_over_seeds() {
    let sandbox = Sandbox::new();
    let errors = [0, 1].map(|seed| {
        number(&sandbox.json(&format!("infer square.toml --set seed={seed} -o s{seed}"))["mean_error"])
    });
    sandbox.json("infer square.toml --set prior.range=0.3 -o short");
    let rows = sandbox.json("table s0 s1 short");
    let expected = [(errors[0] + errors[1]) / 2.0, (errors[0] - errors[1]).abs() / 2f64.sqrt()];
    assert!(
        distance(&[number(&rows[0]["mean_error"]), number(&rows[0]["mean_error_std"])], &expected) < 1e-12
    );
    assert_eq!(rows[1]["name"], "square prior.range=0.3");
    assert!(sandbox.expect(0, "table s0 s1 --format latex").0.contains(r"$\pm$"));
}

#[test]
fn prior_samples_have_the_stated_sigma() {
    let sandbox = Sandbox::new();
    sandbox.json("sample-prior square.toml -n 101 -o out --set mesh.cells=[16,16] --set prior={range=0.3,sigma=2,mean=5}");
    let samples = sandbox.dataset("out/prior.h5", "prior/samples");
    let sigma =
        (samples.iter().map(|value| (value - 5.0).powi(2)).sum::<f64>() / samples.len() as f64).sqrt();
    assert!(samples.len() == 101 * 33 * 33 && (sigma - 2.0).abs() < 0.15, "{sigma}");
}

#[test]
fn every_command_has_an_example_and_a_completion() {
    let sandbox = Sandbox::new();
    let completions = sandbox.expect(0, "completions bash").0;
    for command in [
        "infer",
        "forward",
        "check",
        "sample-prior",
        "init",
        "table",
        "sample",
        "query",
        "design",
        "report",
        "completions",
        "schema",
    ] {
        let help = sandbox.expect(0, &format!("{command} --help")).0;
        assert!(
            help.split_once("Example").unwrap().1.contains(&format!("bfr {command}"))
                && completions.contains(command)
        );
    }
}
