//! What must not change a result: threads, instruction sets and units.

use crate::sandbox::{MANY_DATA, SVI, Sandbox, distance};

#[test]
fn the_threads_change_no_bit() {
    let sandbox = Sandbox::new();
    let shell = format!(
        "shell.toml {SVI} --set inference.iterations=6 --set inference.batch=5 --set inference.variance_samples=16"
    );
    for run in [
        shell,
        format!("square.toml {MANY_DATA}"),
        "square.toml --set mesh.cells=[36,36] --set inference.variance_samples=16".into(),
    ] {
        let [one, two] = [1, 2].map(|threads| {
            sandbox.json(&format!("infer {run} -o out --force --threads {threads}"));
            sandbox.posterior("out")
        });
        assert!(one == two, "{run}");
    }
}

#[test]
fn every_instruction_set_agrees_on_a_batch_that_leaves_a_lane_empty() {
    let sandbox = Sandbox::new();
    for (dim, tolerance, allowed) in [(2, 2e-5, 1e-3), (3, 2e-5, 1e-3), (3, 1e-10, 1e-5)] {
        let [widest, narrower @ ..] = ["", "avx2", "portable"].map(|level| {
            let run = format!(
                "infer shell.toml -o out --force {SVI} --set inference.iterations=3 --set inference.batch=3 --set mesh.refinement=1 \
                 --set mesh.dimension={dim} --set solver.tolerance={tolerance} --set observations.synthetic.points=99"
            );
            assert!(sandbox.command(&run).env("BFR_SIMD", level).output().unwrap().status.success());
            [sandbox.posterior("out").concat(), sandbox.dataset("out/posterior.h5", "observations/predicted")]
        });
        for (found, expected) in narrower.iter().flat_map(|other| other.iter().zip(&widest)) {
            assert!(
                distance(found, expected) < allowed,
                "{dim}D at {tolerance}: {}",
                distance(found, expected)
            );
        }
    }
}

#[test]
fn other_units_give_the_same_posterior() {
    let sandbox = Sandbox::new();
    // Lengths × 1000 and moved by 5e6, k × 1e-12, pressure × 1e5.
    let config = r#"extends = "square.toml"
        mesh = { min = [5e6, 5e6], max = [5.001e6, 5.001e6] }
        flow = { source = 2e-13, boundary.xmin.pressure = 1e5 }
        truth.log_k = "log(1e-12) + 0.7*sin(5*(x - 5e6)/1000)*cos(4*(y - 5e6)/1000)"
        prior.range = 700"#;
    sandbox.write("scaled.toml", config);
    let iterative =
        "--set inference.hessian=iterative --set mesh.refinement=1 --set inference.variance_samples=8";
    for options in ["", iterative, &format!("{SVI} --set inference.iterations=30")] {
        let [plain, mut scaled] = ["square", "scaled"].map(|name| {
            sandbox.json(&format!("infer {name}.toml -o out --force {options}"));
            sandbox.posterior("out")
        });
        scaled[0].iter_mut().for_each(|value| *value -= 1e-12f64.ln());
        let distances = [distance(&scaled[0], &plain[0]), distance(&scaled[1], &plain[1])];
        println!("{distances:?} with `{options}`");
        assert!(distances.iter().all(|&distance| distance < 5e-3));
    }
}
