//! What is refused, before any output is written, and with which words.

use crate::sandbox::{SQUARE, Sandbox};

#[test]
fn a_wrong_config_is_refused_at_its_line() {
    let sandbox = Sandbox::new();
    for (from, to, words) in [
        ("range", "rnage", &["bad.toml:13", "did you mean `range`", "rnage = 0.7"][..]),
        ("0.7\n", "-1\n", &["bad.toml:13", "prior.range"]),
        ("0.7\n", "nan\n", &["bad.toml:13", "prior.range"]),
        ("0.7\n", "0,7\n", &["bad.toml:13", "decimal point"]),
        ("0.7\n", "0.7\nkappa2 = 1\n", &["exclude each other"]),
        ("\"box\"", "\"cube\"", &["bad.toml:3", "eccentric-shell"]),
        ("\"box\"", "“box”", &["bad.toml:3", "straight quotes"]),
        ("sin(5*x)", "sin(5x)", &["bad.toml:9", "character"]),
        ("2.0", "\"log(x - 0.5)\"", &["bad.toml:6", "flow.source"]),
        ("xmax.", "east.", &["bad.toml:7", "`east`", "xmin, xmax, ymin, ymax"]),
        (".pressure", ".flux", &["no unique solution", "pressure = 0"]),
        ("[4, 4]\n", "[4, 4]\nrefinement = 15\n", &["bad.toml:5", "GiB", "coarser mesh"]),
        ("[mesh]", "extends = 'bad.toml'\n[mesh]", &["bad.toml:2", "circle"]),
        ("[mesh]", "extends = 'gone.toml'\n[mesh]", &["bad.toml:2", "gone.toml"]),
    ] {
        sandbox.write("bad.toml", SQUARE.replace(from, to));
        sandbox.refuses("infer bad.toml -o out", words);
    }
    assert!(!sandbox.path("out").exists());
}

#[test]
fn wrong_options_are_refused() {
    let sandbox = Sandbox::new();
    for (arguments, words) in [
        ("infer gone.toml", &["gone.toml"][..]),
        ("infer square.toml --set seed", &["dotted.key=value"]),
        ("infer square.toml --set inference.batch=0", &["--set inference.batch=0"]),
        ("infer square.toml --set observations.file=gone.csv", &["gone.csv", "relative"]),
        ("infer square.toml --output square.toml/out", &["cannot write", "--output"]),
        ("infer square.toml --set flow.wells=[{position=[3,3],rate=1}]", &["(3, 3)", "outside the mesh"]),
        (
            "infer square.toml --set prior.range=learn --set inference.method=svi",
            &["prior.range", "give a number"],
        ),
        (
            "infer square.toml --set inference={method='mcmc',iterations=3}",
            &["inference.iterations", "output.samples"],
        ),
        (
            "infer square.toml --set inference.method=mcmc --set mesh.cells=[90,90]",
            &["32761 unknowns", "coarser mesh"],
        ),
        ("query . --above 1", &["posterior.h5", "bfr infer"]),
        ("table .", &["summary.json"]),
    ] {
        sandbox.refuses(arguments, words);
    }
}

#[test]
fn a_long_chain_of_configs_is_refused() {
    let sandbox = Sandbox::new();
    (0..40).for_each(|i| sandbox.write(&format!("{i}.toml"), format!("extends = '{}.toml'", i + 1)));
    sandbox.refuses("check 0.toml", &["more than 32 deep"]);
}

#[test]
fn a_piece_of_the_mesh_without_a_pressure_is_named() {
    let sandbox = Sandbox::new();
    let nodes: String = (0..8).map(|i| format!("{} {} {} 0\n", i + 1, i / 2, i % 2)).collect();
    let cells = "$Elements\n2\n5 3 0 1 3 4 2\n6 3 0 5 7 8 6\n$EndElements\n";
    sandbox.write(
        "two.msh",
        format!("$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n8\n{nodes}$EndNodes\n{cells}"),
    );
    sandbox.write("two.toml", "mesh.file = 'two.msh'\nflow.boundary.xmin.pressure = 0\ntruth.log_k = 0");
    sandbox.refuses("forward two.toml", &["element 6", "no pressure condition"]);
}

#[test]
fn a_result_is_not_overwritten_and_a_damaged_one_is_not_read() {
    let sandbox = Sandbox::new();
    sandbox.json("infer square.toml -o out");
    sandbox.refuses("infer square.toml -o out", &["exists already", "--force"]);
    let first = sandbox.posterior("out")[0][0].to_le_bytes();
    let mut bytes = std::fs::read(sandbox.path("out/posterior.h5")).unwrap();
    let at = bytes.windows(8).position(|window| window == first).unwrap();
    bytes[at] ^= 1;
    sandbox.write("out/posterior.h5", bytes);
    sandbox.refuses("query out --region x<1", &["posterior.h5", "damaged"]);
}
