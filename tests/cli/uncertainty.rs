//! Inputs on which release 0.1.0 was confidently wrong, and the default method against `mcmc`.

use serde_json::Value;

use crate::sandbox::{FAULTS, Sandbox, distance, holds, number};

/// Velocities alone, on the two-dimensional shell.
const RING: &str = "shell.toml --set mesh.dimension=2 --set mesh.refinement=2 --set truth.log_k=0.6*sin(3*x+1)*cos(4*y)+0.4*x \
    --set observations.synthetic.points=100";

/// The root mean square difference of two results' means in the second one's standard deviations, and the share
/// of their standard deviations that agree within 25 %.
pub fn agreement(sandbox: &Sandbox, found: &str, reference: &str) -> (f64, f64) {
    let [mean, std, _] = sandbox.posterior(reference);
    agreement_with(sandbox, found, [mean, std])
}

/// The same for a given mean and standard deviations.
pub fn agreement_with(sandbox: &Sandbox, found: &str, [exact_mean, exact_std]: [Vec<f64>; 2]) -> (f64, f64) {
    let [mean, std, _] = sandbox.posterior(found);
    let count = mean.len() as f64;
    let squares: f64 = (0..mean.len()).map(|i| ((mean[i] - exact_mean[i]) / exact_std[i]).powi(2)).sum();
    (
        (squares / count).sqrt(),
        (0..std.len()).filter(|&i| (std[i] / exact_std[i] - 1.0).abs() <= 0.25).count() as f64 / count,
    )
}

#[test]
fn few_or_noisy_heads_leave_the_intervals_wide() {
    let sandbox = Sandbox::new();
    let truth = "--set truth.log_k=-9+0.8*sin(x/170)*cos(y/140)";
    for fault in ["prior-collapse-noisy-heads", "prior-collapse-one-typo", "reference-clean"] {
        for solver in ["direct", "iterative"] {
            let summary = sandbox.json(&format!(
                "infer {FAULTS}/{fault}/c.toml {truth} --set inference.hessian={solver} -o out --force"
            ));
            let parameters = &summary["parameters"];
            assert!(
                number(&summary["coverage_95"]) > 0.9 && summary["stop_reason"] == "converged",
                "{fault}: {summary}"
            );
            assert!(
                holds(&parameters["prior.sigma"], 0.4) && holds(&parameters["prior.mean"], -9.0),
                "{fault}: {parameters}"
            );
        }
    }
}

#[test]
fn when_the_data_say_nothing_the_result_is_the_prior() {
    let sandbox = Sandbox::new();
    sandbox.write("data.csv", "x,y,log_k,sigma_log_k\n0.5,0.5,0,1000\n");
    let summary = sandbox.json("infer square.toml --set observations.file=data.csv --set prior.range=learn");
    // The hyperpriors' own 95 % intervals.
    for (key, lower, upper) in [("prior.sigma", 0.254, 3.94), ("prior.range", 0.070, 3.55)] {
        let found = &summary["parameters"][key];
        assert!(
            (number(&found["lower"]) / lower).ln().abs() < 0.35
                && (number(&found["upper"]) / upper).ln().abs() < 0.35,
            "{found}"
        );
    }
    assert!((number(&summary["parameters"]["prior.mean"]["upper"]) - 1.96 * 3.0).abs() < 0.05);
    assert!(sandbox.posterior("results/square")[1].iter().all(|&std| std > 3.0));
}

#[test]
fn the_file_and_query_agree_without_a_prior_and_at_any_kappa() {
    let sandbox = Sandbox::new();
    sandbox.write("points.csv", "x,y\n0,0\n");
    let medians = ["", "--set prior.kappa2=0.04", "--set prior.kappa2=1e-4", "--set prior.kappa2=1e-20"].map(|option| {
        let summary = sandbox.json(&format!("infer {FAULTS}/default-prior-variance/c.toml --set mesh.cells=[10,10] {option} -o out --force"));
        let [_, mut std, _] = sandbox.posterior("out");
        assert_eq!(sandbox.dataset("out/posterior.h5", "mesh/nodes")[..2], [0.0, 0.0]);
        let queried = number(&sandbox.json("query out --points points.csv")[0]["std"]);
        assert!((queried / std[0] - 1.0).abs() < 0.1 && number(&summary["coverage_95"]) > 0.9, "{option}: {queried}, {}", std[0]);
        std.sort_by(f64::total_cmp);
        std[std.len() / 2]
    });
    assert!(medians.iter().all(|median| (median / medians[1] - 1.0).abs() < 0.15), "{medians:?}");
}

#[test]
fn neither_the_count_of_measurements_nor_an_idle_row_changes_the_estimator() {
    let sandbox = Sandbox::new();
    let ring = format!(
        "{RING} --set mesh.refinement=3 --set prior.kappa2=1e-4 --set inference.variance_samples=256"
    );
    sandbox.json(&format!("infer {ring} --set observations.synthetic.points=600 -o direct"));
    sandbox.json(&format!("infer {ring} --set observations.synthetic.points=601 -o iterative"));
    let (offset, share) = agreement(&sandbox, "iterative", "direct");
    assert!(offset < 0.3 && share > 0.95, "{offset}, {share}");

    let [positions, values] = ["position", "value"]
        .map(|name| sandbox.dataset("iterative/posterior.h5", &format!("observations/{name}")));
    let rows: String = positions
        .chunks(4)
        .zip(values.chunks(2))
        .map(|(at, u)| format!("{},{},{},{},,\n", at[0], at[1], u[0], u[1]))
        .collect();
    sandbox.write("data.csv", format!("x,y,ux,uy,log_k,sigma_log_k\n{rows}0.6,0,,,0,1000\n"));
    sandbox.json(&format!(
        "infer {ring} --set observations.file=data.csv --set prior.hold_level=true -o with-row"
    ));
    let (offset, share) = agreement(&sandbox, "with-row", "iterative");
    assert!(offset < 0.1 && share > 0.95, "{offset}, {share}");
}

#[test]
fn a_complete_prior_frees_the_level_unless_told_otherwise() {
    let sandbox = Sandbox::new();
    let complete = "--set prior.range=1 --set prior.sigma=0.5";
    for (options, held) in [
        (String::new(), true),
        (complete.into(), false),
        (format!("{complete} --set prior.hold_level=true"), true),
        ("--set prior.hold_level=false".into(), false),
    ] {
        let summary = sandbox
            .json(&format!("infer {RING} {options} --set inference.variance_samples=16 -o out --force"));
        let std = number(&sandbox.json("query out --region 1")[0]["std"]);
        assert!(
            summary["conditional_on_level"] == held && if held { std < 1e-6 } else { std > 0.1 },
            "{options}: {std}"
        );
    }
}

#[test]
fn precise_data_are_not_given_a_floor_of_noise() {
    let summary = Sandbox::new()
        .json("infer square.toml --set observations.synthetic={points=300,quantities=['log_k'],snr=1e4,refinement=0}");
    assert!(holds(&summary["parameters"]["noise.precision"], 1e8), "{summary}");
}

#[test]
fn predicted_heads_cover_the_true_ones_without_a_bias() {
    let sandbox = Sandbox::new();
    sandbox.json("init aquifer");
    sandbox.json("infer aquifer.toml -o out --set inference.variance_samples=128");
    sandbox.json("forward aquifer.toml -o flow --set observations.synthetic.points=40");
    let answers = sandbox.json("query out --predict flow/predictions.csv -n 100");
    let heads: Vec<&Value> =
        answers.as_array().unwrap().iter().filter(|answer| answer["quantity"] == "p").collect();
    let truths = sandbox.column("flow/predictions.csv", "p");
    let count = truths.len() as f64;
    let covered =
        heads.iter().zip(&truths).filter(|&(head, &truth)| holds(head, truth)).count() as f64 / count;
    let bias = heads
        .iter()
        .zip(&truths)
        .map(|(head, truth)| (number(&head["mean"]) - truth) / number(&head["std"]))
        .sum::<f64>()
        / count;
    println!("coverage {covered}, bias {bias}");
    assert!(covered >= 0.9 && bias.abs() < 0.3);
}

#[test]
fn samples_of_a_thin_slab_have_their_range_and_sigma() {
    let sandbox = Sandbox::new();
    sandbox.json(&format!("sample-prior {FAULTS}/thin-slab-range/c.toml -o out -n 200"));
    let [nodes, samples] = ["mesh/nodes", "prior/samples"].map(|name| sandbox.dataset("out/prior.h5", name));
    let node = |x: f64, y: f64| nodes.chunks(3).position(|node| distance(node, &[x, y, 1.0]) < 1e-9).unwrap();
    let pairs: Vec<_> = [100.0, 200.0]
        .into_iter()
        .flat_map(|x| [100.0, 200.0, 300.0].map(|y| (node(x, y), node(x + 100.0, y))))
        .collect();
    let moment = |product: fn(f64, f64) -> f64| {
        samples
            .chunks(nodes.len() / 3)
            .flat_map(|sample| pairs.iter().map(move |&(a, b)| product(sample[a], sample[b])))
            .sum::<f64>()
            / 1200.0
    };
    assert!((moment(|a, _| a * a) - 1.0).abs() < 0.15 && (moment(|a, b| a * b) - 0.14).abs() < 0.08);
}

fn assert_agrees_with_mcmc(config: &str, chains: &str) {
    let sandbox = Sandbox::new();
    sandbox.json(&format!("infer {config} -o laplace"));
    let mixing =
        &sandbox.json(&format!("infer {config} --set inference.method=mcmc {chains} -o mcmc"))["mcmc"];
    let (offset, share) = agreement(&sandbox, "laplace", "mcmc");
    println!(
        "{config}\n{mixing}\nthe means differ by {offset:.2} standard deviations, and {share:.3} of those agree within 25 %"
    );
    assert!(number(&mixing["r_hat"]) < 1.05 && offset <= 0.3 && share >= 0.9);
}

#[test]
fn the_default_agrees_with_chains_on_weak_data() {
    assert_agrees_with_mcmc(
        "square.toml --set prior.mean=0 --set observations.synthetic={points=12,quantities=['p'],snr=5,refinement=0}",
        "--set inference.iterations=2000",
    );
}

#[test]
fn chains_keep_the_place_and_the_width_of_what_one_flow_cannot_see() {
    assert_agrees_with_mcmc(
        "square.toml --set mesh.cells=[6,6] --set observations.synthetic={points.grid=[7,7],quantities=['velocity'],snr=50}",
        "--set inference.iterations=300",
    );
}

#[test]
#[ignore = "takes minutes"]
fn study_agreement_on_weak_data() {
    assert_agrees_with_mcmc(
        &format!("{FAULTS}/prior-collapse-noisy-heads/c.toml --set prior.range=learn"),
        "--set inference.iterations=2000",
    );
}

#[test]
#[ignore = "takes minutes"]
fn study_agreement_on_velocities() {
    assert_agrees_with_mcmc(&format!("{RING} --set mesh.refinement=3"), "");
}

/// Each field of `fields.txt` and the paper's in the quickstart: its name, ε_pm without the level, and the coverage.
fn quickstart_fields(options: &str, wanted: fn(&str) -> bool) -> Vec<(String, f64, f64)> {
    let sandbox = Sandbox::new();
    let text = std::fs::read_to_string(format!("{FAULTS}/fields.txt")).unwrap();
    let fields = text
        .lines()
        .map(|line| line.split_once('\t').unwrap())
        .map(|(name, formula)| (name, format!("--set truth.log_k={}", formula.replace(' ', ""))));
    let run = |(name, truth): (&str, String)| {
        let summary = sandbox.json(&format!("infer shell.toml {truth} {options} -o out --force --threads 2"));
        let [error, coverage] = ["mean_error_without_level", "coverage_95"].map(|key| number(&summary[key]));
        println!("| {name} | {:.1} % | {coverage:.3} | {options}", 100.0 * error);
        (name.to_owned(), error, coverage)
    };
    fields.chain([("paper", String::new())]).filter(|field| wanted(field.0)).map(run).collect()
}

#[test]
fn a_smooth_field_is_found_from_velocities_alone() {
    let (_, error, coverage) =
        quickstart_fields("--set prior.kappa2=1e-4 --set inference.variance_samples=32", |name| {
            name == "waves-2"
        })
        .remove(0);
    assert!(error <= 0.25 && coverage >= 0.9);
}
