//! The longer runs behind docs/validation.md: `cargo test --release --test cli studies -- --ignored --nocapture`.

use rand::SeedableRng;
use rand::seq::IndexedRandom;

use crate::sandbox::{SVI, Sandbox, number};
use crate::shared::SHARED;

#[test]
#[ignore = "takes minutes"]
fn tomography_finds_its_field_and_designed_sensors_beat_random_ones() {
    let sandbox = Sandbox::new();
    sandbox.json("init tomography");
    let summary = sandbox.json("infer tomography.toml -o out --threads 2");
    let mean = sandbox.dataset("out/posterior.h5", "posterior/mean");
    let truth = sandbox.dataset("out/posterior.h5", "truth/log_k");
    let average = |values: &mut dyn Iterator<Item = f64>| values.sum::<f64>() / mean.len() as f64;
    let level = average(&mut truth.iter().copied());
    let errors = || mean.iter().zip(&truth).map(|(mean, truth)| mean - truth);
    let bias = average(&mut errors());
    let error = average(&mut errors().map(|error| error * error)).sqrt();
    let spread = average(&mut truth.iter().map(|value| (value - level).powi(2))).sqrt();
    println!("{summary:#}\nlevel off by {bias:.3}; error {error:.3} against a spread of {spread:.3}");
    assert!(bias.abs() < 0.1 && error < 0.5 * spread && number(&summary["coverage_95"]) > 0.9);

    let reduction = |file: &str| {
        number(
            &sandbox.json(&format!("design out --candidates {file} -n 10 --threads 2"))[9]["variance_reduction_share"],
        )
    };
    let designed = reduction("candidates.csv");
    let candidates = sandbox.read("candidates.csv");
    let rows: Vec<&str> = candidates.lines().skip(1).collect();
    for seed in 0..3 {
        let chosen: Vec<&str> =
            rows.sample(&mut rand::rngs::ChaCha8Rng::seed_from_u64(seed), 10).copied().collect();
        sandbox.write("random.csv", format!("x,y,z\n{}\n", chosen.join("\n")));
        let random = reduction("random.csv");
        println!("designed {designed:.3}, random {random:.3}");
        assert!(designed > random);
    }
}

#[test]
#[ignore = "takes minutes"]
fn the_default_method_is_the_best_over_fields_noise_and_layouts() {
    let sandbox = Sandbox::new();
    let fields =
        ["sin(9*x)*cos(8*y)", "if(abs(x-0.4)<0.25&&abs(y+0.3)<0.3,1.5,-0.2)", "tanh(3*sin(7*y+2*x))"];
    let layouts = [
        ("800 velocities", "--set observations.synthetic.points=800"),
        ("60 velocities", "--set observations.synthetic.points=60"),
        (
            "60 velocities and pressures",
            "--set observations.synthetic.points=60 --set observations.synthetic.quantities=['velocity','p']",
        ),
    ];
    let methods = [String::new(), format!("{SVI} --set inference.start=newton"), SVI.into()];
    let mut totals = [0.0; 3];
    for ((name, layout), snr) in layouts.into_iter().flat_map(|layout| [(layout, 5), (layout, 50)]) {
        print!("| {name} | {snr} |");
        for (method, total) in methods.iter().zip(&mut totals) {
            let runs = fields.map(|field| {
                let problem = format!("--set mesh.dimension=2 --set mesh.refinement=3 --set prior.mean=0 --set truth.log_k={field} {layout}");
                sandbox.json(&format!("infer shell.toml -o out --force {problem} --set observations.synthetic.snr={snr} {method}"))
            });
            let [error, coverage] = ["mean_error_without_level", "coverage_95"]
                .map(|key| runs.iter().map(|run| number(&run[key])).sum::<f64>() / 3.0);
            print!(" {:.0} % | {:.0} % |", 100.0 * error, 100.0 * coverage);
            *total += (coverage - 0.95).abs();
        }
        println!();
    }
    assert!(totals[0] < totals[1].min(totals[2]), "{totals:?}");
}

#[test]
#[ignore = "takes minutes, reads ../shared, and fails: see docs/validation.md"]
fn a_section_of_high_contrast_is_fitted_and_its_flux_predicted() {
    let sandbox = Sandbox::new();
    let summary = sandbox.json(&format!(
        "infer {SHARED}/field-data/spe10-model1/case.toml --set inference.variance_samples=32 -o out"
    ));
    let flux = &sandbox.json("query out --flux xmax -n 40")[0];
    println!("{summary}\n{flux}");
    // An effective k of 120 to 127 mD, times the height and the gradient.
    let expected = 123.5 * 50.0 * 100.0 / 2500.0;
    assert!(
        summary["converged"] == true && (number(&flux["lower"])..number(&flux["upper"])).contains(&expected)
    );
}
