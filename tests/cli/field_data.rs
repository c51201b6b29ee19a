//! Public data from the field, in `../shared`. docs/field-cases.md gives their sources and quotes what these print.

use std::time::Instant;

use serde_json::Value;

use crate::sandbox::{Sandbox, holds, number, on_all_cores};
use crate::shared::SHARED;

const CLASSICAL: &str = "--set prior.kind=constant --set noise.kind=gaussian";

/// A sandbox with a pumping test as `test.toml`.
fn pumping_test(site: &str) -> Sandbox {
    let flow = match site {
        "oude-korendijk" => "wells = [{ position = [0, 0], rate = -788 }]",
        "dalem" => {
            "wells = [{ position = [0, 0], rate = -761 }]\nleakage = { conductance = { learn = 1e-3 }, pressure = 0 }"
        }
        "grand-island" => "wells = [{ position = [0, 0], rate = [[0, -2943.5], [2, 0]] }]",
        _ => {
            "experiments.B4.wells = [{ name = 'B4', position = [48.742, 20.038], rate = -0.00625, radius = 0.075 }]\n\
             experiments.B5.wells = [{ name = 'B5', position = [48.908, 35.283], rate = -0.00604, radius = 0.075 }]\n\
             experiments.B2.wells = [{ name = 'B2', position = [63.877, 22.201], rate = -0.00653, radius = 0.075 }]\n\
             experiments.B3.wells = [{ name = 'B3', position = [71.009, 28.88], rate = -0.00594, radius = 0.075 }]"
        }
    };
    let sandbox = Sandbox::new();
    let data = format!("{SHARED}/field-data/{site}/transient.csv");
    sandbox.write("test.toml", format!("mesh.kind = 'well-field'\nobservations.file = '{data}'\n[flow]\nstorage = {{ learn = 1e-2 }}\n{flow}"));
    sandbox
}

/// T, S and the conductance of the leakage.
fn parameters(summary: &Value) -> [Value; 3] {
    [
        &summary["typical_k"],
        &summary["parameters"]["flow.storage"],
        &summary["parameters"]["flow.leakage.conductance"],
    ]
    .map(Value::clone)
}

#[test]
#[ignore = "reads ../shared"]
fn two_textbook_tests_give_the_reference_values_from_shared_data() {
    for (site, references) in
        [("oude-korendijk", &[462.6, 1.78e-4][..]), ("dalem", &[1677.0, 1.76e-3, 1.0 / 331.0])]
    {
        let sandbox = pumping_test(site);
        let infer = |options: &str| parameters(&sandbox.json(&format!("infer test.toml --force {options}")));
        let [classical, default] = [CLASSICAL, "--set prior.kind=constant"].map(infer);
        let [near, far] = [2e4, 4e4].map(|radius| infer(&format!("{CLASSICAL} --set mesh.radius={radius}")));
        for (index, reference) in references.iter().enumerate() {
            let mean = |found: &[Value; 3]| number(&found[index]["mean"]);
            println!(
                "{site}: {reference:e}, classical {:e}, default {}, moved by {:e}",
                mean(&classical),
                default[index],
                mean(&far) / mean(&near) - 1.0
            );
            assert!((mean(&classical) / reference - 1.0).abs() < if index == 0 { 0.03 } else { 0.1 });
            assert!(holds(&default[index], *reference) && (mean(&far) / mean(&near) - 1.0).abs() < 2e-3);
        }
    }
}

#[test]
#[ignore = "takes minutes, and reads the folder beside the checkout"]
fn study_held_out_wells() {
    /// Neither aquifer suits the model, so this guards what docs/field-cases.md reports, and is no calibration.
    const LEAST_MEAN_COVERAGE: f64 = 0.75;
    // At Lauswiesen these seeds hold out each of the five wells once.
    for (site, seeds) in [("lauswiesen", [0, 1, 2, 9, 10]), ("grand-island", [0, 1, 2, 3, 4])] {
        let runs = on_all_cores(&seeds, |seed| {
            let sandbox = pumping_test(site);
            let infer = |options: &str| {
                sandbox.json(&format!(
                    "infer test.toml --force --set observations.holdout=0.2 --set seed={seed} {options}"
                ))
            };
            let [map, theis] = ["", CLASSICAL].map(infer);
            let coverage = number(&map["holdout"]["coverage_95"]);
            let line = format!(
                "{site}, seed {seed}: {}, Theis {}, {}",
                map["holdout"], theis["holdout"]["rmse"], map["verdict"]
            );
            (coverage, line)
        });
        let (coverages, lines): (Vec<f64>, Vec<String>) = runs.into_iter().unzip();
        println!("{}", lines.join("\n"));
        // The verdict fails a run whose held-out wells are missed, so asking for either would ask for nothing.
        assert!(
            coverages.iter().sum::<f64>() / coverages.len() as f64 >= LEAST_MEAN_COVERAGE,
            "{coverages:?}"
        );
        let started = Instant::now();
        let whole = pumping_test(site).json("infer test.toml --threads 2");
        println!(
            "{site}, all wells: {:.0?}, {}, {}",
            started.elapsed(),
            whole["parameters"],
            whole["verdict"]
        );
    }
}

#[test]
#[ignore = "reads ../shared"]
fn freyberg_gives_its_recharge_from_shared_data() {
    let sandbox = Sandbox::new();
    let folder = format!("{SHARED}/field-data/freyberg");
    let heads = std::fs::read_to_string(format!("{folder}/heads.csv")).unwrap().replacen(
        "head",
        "head,boundary,flux,sigma_flux",
        1,
    );
    sandbox.write("data.csv", format!("{heads},,,river,0.0432,0.002\n"));
    // A river cell is 250 m long, and has a conductance of 0.05 m²/s. MODFLOW drops the last, whose head is fixed.
    sandbox.write("case.toml", format!(
        "extends = '{folder}/case.toml'\nmesh.file = '{folder}/inner_river.msh'\nobservations.file = 'data.csv'\n[flow]\nsource = {{ learn = 5e-9 }}\n\
         boundary.river = {{ pressure.file = '{folder}/river.csv', conductance = '2e-4*(y > 250)' }}\nboundary.south.pressure.file = '{folder}/fixed_heads.csv'"
    ));
    let summary = sandbox.json("infer case.toml -o out --strict");
    let recharge = &summary["parameters"]["flow.source"];
    let south = &sandbox.json("query out --flux south -n 64")[0];
    println!("recharge {recharge}, coverage {}, to the fixed heads {south}", summary["coverage_95"]);
    assert!(holds(recharge, 1.6e-9) && number(&recharge["upper"]) < 1.5 * number(&recharge["lower"]));
}

#[test]
#[ignore = "takes minutes, and reads the folder beside the checkout"]
fn study_aristoff_and_bangerth() {
    let sandbox = Sandbox::new();
    let folder = format!("{SHARED}/field-data/aristoff-bangerth");
    let zones: String = (0..64).map(|zone| format!("{zone} ")).collect();
    sandbox
        .write("zones.asc", format!("ncols 8\nnrows 8\nxllcorner 0\nyllcorner 0\ncellsize 0.125\n{zones}"));
    sandbox.write("case.toml", format!(
        "mesh = {{ file = 'zones.asc', refinement = 1 }}\nflow = {{ source = 10, boundary.all.pressure = 0 }}\n\
         observations.file = '{folder}/measurements.csv'\nprior = {{ kind = 'constant', mean = 4, zones.sigma = 2 }}\n\
         noise = {{ kind = 'gaussian', precision = 400 }}\ninference = {{ method = 'mcmc', iterations = 3000 }}"
    ));
    let summary = sandbox.json("infer case.toml -o out --threads 2");
    let reference = format!("{folder}/posterior_means.csv");
    let columns = ["x", "y", "mean"].map(|name| sandbox.column(&reference, name));
    sandbox.write(
        "points.csv",
        columns[0]
            .iter()
            .zip(&columns[1])
            .fold("x,y\n".to_owned(), |text, (x, y)| text + &format!("{x},{y}\n")),
    );
    let answers = sandbox.json("query out --points points.csv");
    let means = answers
        .as_array()
        .unwrap()
        .iter()
        .filter(|answer| answer["quantity"] == "k")
        .map(|answer| number(&answer["mean"]));
    let errors: Vec<f64> = means
        .zip(&columns[2])
        .filter(|pair| *pair.1 < 2.0)
        .map(|(found, expected)| found / expected - 1.0)
        .collect();
    println!("{}, {} s: {errors:.3?}", summary["mcmc"], summary["seconds"]);
    assert!(errors.iter().all(|error| error.abs() < 0.15));
}
