//! Images of velocity: what one flow leaves unknown, what settles it, and the mesh's part in the noise.

use serde_json::Value;

use crate::sandbox::{Sandbox, distance, number};

const IMAGE: &str = r#"
mesh = { kind = "box", cells = [10, 10] }
flow.boundary = { xmin.pressure = 1, xmax.pressure = 0 }
truth.log_k = "0.8*sin(5*x + 2*y) + 0.5*cos(6*y)"
observations.synthetic = { points.grid = [16, 16], snr = 50 }
"#;

const INCLUSION: &str =
    "--set truth.log_k=2.3*((x-0.45)^2+(y-0.55)^2<0.04) --set observations.synthetic.refinement=3";

fn infer(sandbox: &Sandbox, options: &str) -> Value {
    sandbox.write("image.toml", IMAGE);
    sandbox.json(format!("infer image.toml -o out --force {options}").trim_end())
}

/// The status and the answer of the check whose question has some word.
fn finding<'a>(summary: &'a Value, word: &str) -> (&'a str, &'a str) {
    let checks = summary["checks"].as_array().unwrap();
    let check = checks.iter().find(|check| check["question"].as_str().unwrap().contains(word)).unwrap();
    (check["status"].as_str().unwrap(), check["answer"].as_str().unwrap())
}

fn typical_std(sandbox: &Sandbox) -> f64 {
    let std = sandbox.dataset("out/posterior.h5", "posterior/std");
    (std.iter().map(|std| std * std).sum::<f64>() / std.len() as f64).sqrt()
}

#[test]
fn layers_across_the_flow_stay_unknown_however_precise_the_velocities() {
    // They leave the velocity uniform, so its closed form is one over the mean of 1/k.
    let sandbox = Sandbox::new();
    let widths = [1e-2, 1e-3].map(|noise| {
        let row = |index: usize| {
            let [x, y] = [index % 15, index / 15].map(|place| (place as f64 + 0.5) / 15.0);
            let [along, across] = [1.0, 2.0].map(|phase| noise * (phase * (index * index) as f64).sin());
            format!("{x},{y},{},{across}\n", 1.0 + along)
        };
        sandbox.write("uniform.csv", format!("x,y,ux,uy\n{}", (0..225).map(row).collect::<String>()));
        let summary = infer(&sandbox, "--set observations.file=uniform.csv --set truth.log_k=0.4*cos(pi*x)");
        assert!(number(&summary["blind_share"]) > 0.9 && number(&summary["coverage_95"]) == 1.0, "{summary}");
        typical_std(&sandbox)
    });
    assert!(widths[1] > 0.85 * widths[0], "{widths:?}");
}

#[test]
fn a_few_hundred_velocities_do_not_hide_that_the_field_may_vary_along_the_flow() {
    let sandbox = Sandbox::new();
    let config = "mesh = { kind = 'box', cells = [12, 12] }\n\
        flow.boundary = { xmin.pressure = 1, xmax.pressure = 0 }\n\
        flow.wells = [{ position = [0.44, 0.34], rate = -0.5 }]\n\
        truth.log_k = '0.8*sin(6*x - y + 2) + 0.4*sin(4*x + 2*y)'\n\
        observations.synthetic = { points = 150, snr = 50 }";
    sandbox.write("few.toml", config);
    let summary = sandbox.json("infer few.toml -o out");
    assert!(number(&summary["coverage_95"]) > 0.9 && summary["verdict"]["trusted"] == true, "{summary}");
    assert!(number(&summary["blind_share"]) > 0.9 && summary["mesh_error_share"].is_number(), "{summary}");
}

#[test]
fn the_verdict_tells_what_one_flow_leaves_unknown_and_pressures_or_a_second_flow_settle_it() {
    let sandbox = Sandbox::new();
    let alone = infer(&sandbox, "");
    let (status, answer) = finding(&alone, "not see");
    assert!(
        status == "caution" && answer.contains("second flow") && answer.contains("bfr design"),
        "{answer}"
    );
    assert!(alone["elements"] == "pressure" && number(&alone["blind_share"]) > 0.8, "{alone}");
    assert!(number(&alone["coverage_95"]) > 0.9, "{alone}");
    let wide = typical_std(&sandbox);

    let row =
        |index: usize| format!("{},{}\n", 0.1 + 0.1 * (index % 9) as f64, 0.25 + 0.5 * (index / 9) as f64);
    sandbox.write("places.csv", format!("x,y\n{}", (0..18).map(row).collect::<String>()));
    let design = sandbox.json("design out --candidates places.csv -n 6 --quantity pressure --sigma 0.002");
    assert!(number(&design[5]["variance_reduction_share"]) > 0.7, "{design}");

    for more in [
        "--set observations.synthetic.quantities=['velocity','pressure']",
        "--set flow.experiments.first={} --set flow.experiments.second.boundary.xmin.pressure=4*y-2",
    ] {
        let summary = infer(&sandbox, more);
        assert!(typical_std(&sandbox) < 0.3 * wide, "{more}: {} of {wide}", typical_std(&sandbox));
        assert!(number(&summary["coverage_95"]) > 0.85 && summary["verdict"]["trusted"] == true, "{summary}");
    }
}

#[test]
fn a_stored_result_keeps_its_blind_directions_and_scales() {
    let sandbox = Sandbox::new();
    infer(&sandbox, "--set output.samples=8");
    let samples = sandbox.dataset("out/posterior.h5", "posterior/samples");
    infer(&sandbox, "--set output.samples=4");
    sandbox.json("sample out -n 4 -o more");
    let again = sandbox.dataset("more/samples.h5", "posterior/samples");
    assert!(distance(&again, &samples[samples.len() / 2..]) < 1e-6);
}

#[test]
fn a_sharp_rim_gets_large_scales_and_no_outliers_while_a_wrong_value_is_found() {
    let sandbox = Sandbox::new();
    let summary = infer(&sandbox, INCLUSION);
    assert_eq!(summary["outliers"], serde_json::json!([]));
    let [nodes, scales] =
        ["mesh/nodes", "posterior/local_scales"].map(|name| sandbox.dataset("out/posterior.h5", name));
    let mean_within = |radii: std::ops::Range<f64>| {
        let is_within = |(node, _): &(&[f64], &f64)| radii.contains(&(node[0] - 0.45).hypot(node[1] - 0.55));
        let some: Vec<f64> =
            nodes.chunks(2).zip(&scales).filter(is_within).map(|(_, scale)| *scale).collect();
        some.iter().sum::<f64>() / some.len() as f64
    };
    assert!(mean_within(0.15..0.25) > 5.0 * mean_within(0.45..1.0));

    let [places, values] = ["position", "value"]
        .map(|name| sandbox.dataset("out/posterior.h5", &format!("observations/{name}")));
    let row = |(index, (place, u)): (usize, (&[f64], &[f64]))| {
        format!("{},{},{},{}\n", place[0], place[1], u[0] + 0.6 * f64::from(index == 30), u[1])
    };
    let rows: String =
        places.chunks(2 * places.len() / values.len()).zip(values.chunks(2)).enumerate().map(row).collect();
    sandbox.write("wrong.csv", format!("x,y,ux,uy\n{rows}"));
    let summary = infer(&sandbox, "--set observations.file=wrong.csv");
    let lines: Vec<&Value> =
        summary["outliers"].as_array().unwrap().iter().map(|outlier| &outlier["line"]).collect();
    assert_eq!(lines, [32]);
}

#[test]
fn two_flows_give_a_sharp_inclusion_its_contrast_and_leave_a_soft_one_soft() {
    let sandbox = Sandbox::new();
    let flow = |axis: &str| {
        let side = |name: &str| format!("boundary.{name}.pressure = '1 - {axis}'\n");
        format!("[flow.experiments.{axis}]\n{}", ["xmin", "xmax", "ymin", "ymax"].map(side).concat())
    };
    let disc = "(x-0.45)^2+(y-0.55)^2<0.04";
    let config = format!(
        "mesh = {{ kind = 'box', cells = [20, 20] }}\ntruth.log_k = '2.3*({disc})'\n\
         observations.synthetic = {{ points.grid = [26, 26], snr = 50, refinement = 3 }}\n{}{}",
        flow("x"),
        flow("y")
    );
    sandbox.write("disc.toml", config);
    sandbox.json("infer disc.toml -o out");
    let average = &sandbox.json(&format!("query out --region {disc}"))[0];
    let [mean, lower, upper] = ["mean", "lower", "upper"].map(|name| number(&average[name]));
    assert!(((mean - 2.3).exp() - 1.0).abs() < 0.25 && (lower..upper).contains(&2.3), "{average}");

    // The fit itself, with its ramp, is too low.
    let [centre, shift] = ["centre", "edge_shift"]
        .map(|name| sandbox.dataset("out/posterior.h5", &format!("posterior/{name}")));
    let nodes = sandbox.dataset("out/posterior.h5", "mesh/nodes");
    let middle = nodes.chunks(2).position(|node| (node[0] - 0.45).hypot(node[1] - 0.55) < 1e-9).unwrap();
    assert!(centre[middle] < 2.1 && shift[middle] > 0.1, "{} and {}", centre[middle], shift[middle]);

    let soft = "truth.log_k=1.15*(1-tanh(((x-0.45)^2+(y-0.55)^2-0.04)/0.008))";
    let summary = sandbox.json(&format!("infer disc.toml -o soft --set {soft}"));
    assert!(number(&summary["mean_error"]) < 0.07, "{summary}");
}

#[test]
fn the_verdict_says_to_refine_a_mesh_that_errs_more_than_the_noise() {
    let sandbox = Sandbox::new();
    let coarse = infer(&sandbox, "--set mesh.cells=[4,4] --set observations.synthetic.refinement=3");
    let (status, answer) = finding(&coarse, "mesh");
    assert!(status == "caution" && answer.contains("mesh.refinement"), "{answer}");
    assert_eq!(finding(&infer(&sandbox, "--set mesh.cells=[16,16]"), "mesh").0, "pass");
}

#[test]
fn synthetic_data_come_from_a_finer_mesh_unless_the_config_says_otherwise() {
    let sandbox = Sandbox::new();
    let few = "--set observations.synthetic.points.grid=[3,3] --set observations.synthetic.snr=1e6 --set inference.iterations=1";
    let measured = |options: &str| {
        infer(&sandbox, &format!("{few} {options}"));
        sandbox.dataset("out/posterior.h5", "observations/value")
    };
    let same = "--set observations.synthetic.refinement=0";
    let finer = measured(&format!("{same} --set mesh.refinement=1"));
    assert!(distance(&measured(""), &finer) < 1e-6);
    assert!(distance(&measured(same), &finer) > 1e-3);
}
