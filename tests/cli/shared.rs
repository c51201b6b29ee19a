//! The reference data in `../shared`: the output of the authors' solver, and another project's meshes.

use crate::sandbox::{Sandbox, distance, number};

pub const SHARED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../shared");

/// The volume, and the distance of the velocities that the authors' elements predict from those of a case.
fn compare(case: &str, dim: usize, config: &str) -> (f64, f64) {
    let sandbox = Sandbox::new();
    let folder = format!("{SHARED}/reference/{case}");
    let reference = format!("{folder}/velocities.csv");
    sandbox.write(
        "case.toml",
        format!(
            "{}\nflow.elements = 'mixed'\nobservations.file = '{reference}'",
            config.replace("CASE", &folder)
        ),
    );
    let volume = number(&sandbox.json("forward case.toml -o out --threads 2")["volume"]);
    let velocities = |file: &str| {
        ["ux", "uy", "uz"][..dim].iter().flat_map(|name| sandbox.column(file, name)).collect::<Vec<_>>()
    };
    let distance = distance(&velocities("out/predictions.csv"), &velocities(&reference));
    println!("{case}: velocities {distance:.1e}");
    (volume, distance)
}

#[test]
#[ignore = "reads ../shared"]
fn the_authors_meshes_give_their_velocities() {
    let config = "mesh.file = 'CASE/mesh.msh'\ntruth.file = 'CASE/nodes.csv'\nflow.source = 1\nflow.boundary.outer.pressure = 0";
    for (case, dim, expected) in [("shell-3d-r2", 3, 4.075571), ("shell-2d-r3", 2, 2.858849)] {
        let (volume, distance) = compare(case, dim, config);
        assert!((volume / expected - 1.0).abs() < 1e-5 && distance < 1e-4);
    }
}

#[test]
#[ignore = "reads ../shared"]
fn the_papers_problem_gives_the_authors_velocities() {
    let config = format!(
        "extends = '{}/configs/paper/problem.toml'\nsolver.tolerance = 1e-4",
        env!("CARGO_MANIFEST_DIR")
    );
    assert!(compare("shell-3d-r4", 3, &config).1 < 0.01);
}

#[test]
#[ignore = "reads ../shared"]
fn wolfcamp_converges_for_ten_seeds_of_ten() {
    let sandbox = Sandbox::new();
    for seed in 0..10 {
        let summary = sandbox.json(&format!(
            "infer {SHARED}/field-data/wolfcamp/case.toml --set seed={seed} --set inference.variance_samples=16 -o out --force"
        ));
        assert!(summary["converged"] == true && number(&summary["prior_sigma"]) > 0.2, "{summary}");
    }
}

#[test]
#[ignore = "reads ../shared"]
fn the_fit_of_a_section_of_high_contrast_ends_and_its_samples_can_be_queried() {
    let sandbox = Sandbox::new();
    // This checks the damping of the fit at a high contrast, so the model is one that the data meet exactly.
    let options = "--set flow.elements=mixed --set observations.synthetic.refinement=0 \
        --set inference.variance_samples=16 -o out --threads 2";
    assert_eq!(
        sandbox.json(&format!("infer {SHARED}/field-data/spe10-model1/case.toml {options}"))["converged"],
        true
    );
    assert!(number(&sandbox.json("query out --flux xmax -n 8 --threads 2")[0]["std"]) > 0.0);
}

#[test]
#[ignore = "reads ../shared"]
fn measured_sites_keep_their_uncertainty() {
    let sandbox = Sandbox::new();
    sandbox.write("points.csv", "x,y\n55,25\n");
    for site in ["lauswiesen", "grand-island"] {
        let options = "--set inference.variance_samples=64 -o out --force";
        let summary = sandbox.json(&format!("infer {SHARED}/field-data/{site}/steady.toml {options}"));
        let queried = number(&sandbox.json("query out --points points.csv")[0]["std"]);
        let [_, mut stds, _] = sandbox.posterior("out");
        stds.push(queried);
        assert!(
            summary["converged"] == true && stds.iter().all(|std| (0.02..5.0).contains(std)),
            "{site}: {queried}"
        );
    }
}

#[test]
#[ignore = "reads ../shared"]
fn another_projects_meshes_have_their_volumes() {
    for (name, boundary, expected) in [
        ("gmsh-hex-20node", "outer", 0.785_276_18),
        ("hybrid_hexwedge", "all", 3_599_959_741.875),
        ("gmsh-3d-ascii-64", "boundary", 1.0),
        ("gmsh-3d-binary-64", "boundary", 1.0),
        ("mesh-3d-box-innersphere_bin", "1", 1.0),
        ("cube_q2", "xmin", 1.0),
    ] {
        let sandbox = Sandbox::new();
        let flow = format!("flow = {{ source = 1, boundary.{boundary}.pressure = 0 }}\ntruth.log_k = 0");
        sandbox.write("mesh.toml", format!("mesh.file = '{SHARED}/meshes/{name}.msh'\n{flow}"));
        let volume = number(&sandbox.json("forward mesh.toml")["volume"]);
        assert!((volume / expected - 1.0).abs() < 1e-7, "{name}: {volume}");
    }
}
