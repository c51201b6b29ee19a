//! Meshes with the mistakes that Gmsh lets through.

use crate::sandbox::{FAULTS, Sandbox, distance};

/// A mesh of quadrilaterals in the plane, as MSH 2.2. Nodes are counted from one.
fn quadrilaterals(nodes: &[[f64; 2]], cells: &[[usize; 4]]) -> String {
    let points: String =
        nodes.iter().zip(1..).map(|([x, y], label)| format!("{label} {x} {y} 0\n")).collect();
    let elements: String =
        cells.iter().zip(1..).map(|([a, b, c, d], label)| format!("{label} 3 0 {a} {b} {c} {d}\n")).collect();
    let sections = format!(
        "$Nodes\n{}\n{points}$EndNodes\n$Elements\n{}\n{elements}$EndElements\n",
        nodes.len(),
        cells.len()
    );
    format!("$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{sections}")
}

const LINEAR_FLOW: &str = "mesh.file = 'mesh.msh'\ntruth.log_k = 0\nobservations.synthetic.points = [[0.5, 1.5], [1.5, 0.5]]\n\
    flow.boundary = { xmin.pressure = 2, xmax.pressure = 0 }";

#[test]
fn a_faulty_mesh_is_refused_with_its_remedy() {
    let sandbox = Sandbox::new();
    for (fault, words) in [
        ("unfused-volumes", &["unfused3.msh", "without sharing nodes", "Coherence"][..]),
        ("overlapping-surfaces", &["overlap.msh", "BooleanFragments"]),
        ("unfused-lens-message", &["lens.msh", "fuse"]),
        ("group-partly-inside", &["c.toml:4", "`water`", "inner faces"]),
        ("old-msh-messages", &["MSH 1", "gmsh -0"]),
    ] {
        sandbox.refuses(&format!("forward {FAULTS}/{fault}/c.toml"), words);
    }
    let folder = format!("{FAULTS}/old-msh-messages");
    sandbox.refuses(
        &format!("forward {folder}/c.toml --set mesh.file={folder}/v40.msh"),
        &["MSH 4.0", "gmsh -0"],
    );
}

#[test]
fn sensors_on_a_curved_wall_are_snapped_and_those_beyond_are_all_listed() {
    let sandbox = Sandbox::new();
    let config = format!("{FAULTS}/sensor-on-curved-wall/c.toml");
    assert!(sandbox.expect(0, &format!("forward {config} -o out")).1.contains("snapped"));
    assert!(distance(&sandbox.column("out/predictions.csv", "p"), &[0.5, 0.5, 0.65, 0.4, 0.85]) < 0.01);
    sandbox.write("data.csv", "x,y,z\n0.7,0,1\n0,0,1\n0,0,2.1\n");
    sandbox.refuses(
        &format!("forward {config} --set observations.file=data.csv"),
        &["data.csv:2", "data.csv:4", "ElementOrder"],
    );
}

#[test]
fn a_section_in_the_x_z_plane_takes_tables_and_boundaries_in_z() {
    let sandbox = Sandbox::new();
    let run = format!(
        "forward {FAULTS}/vertical-section-message/c.toml --set mesh.refinement=1 --set observations.file=data.csv -o out --force"
    );
    for table in ["x,z\n1,-0.25\n", "x,y,z\n1,0,-0.25\n", "easting,elevation\n1,-0.25\n"] {
        sandbox.write("data.csv", table);
        sandbox.json(&format!("{run} --set flow.boundary.all.pressure=y"));
        assert!(distance(&sandbox.column("out/predictions.csv", "p"), &[-0.25]) < 1e-6, "{table}");
    }
    sandbox.refuses(&format!("{run} --set flow.boundary.all.pressure=z"), &["x-z plane", "write y"]);
    sandbox.refuses(&format!("{run} --set flow.boundary.top.pressure=0"), &["zmin", "zmax"]);
}

#[test]
fn a_concave_quadrilateral_is_cut_and_folded_ones_are_all_listed() {
    let sandbox = Sandbox::new();
    sandbox.write("flow.toml", LINEAR_FLOW);
    let mut nodes: Vec<[f64; 2]> = (0..9).map(|index| [f64::from(index % 3), f64::from(index / 3)]).collect();
    nodes[4] = [0.4, 0.4];
    sandbox
        .write("mesh.msh", quadrilaterals(&nodes, &[[1, 2, 5, 4], [2, 3, 6, 5], [4, 5, 8, 7], [5, 6, 9, 8]]));
    sandbox.json("forward flow.toml -o out");
    assert!(distance(&sandbox.column("out/predictions.csv", "p"), &[1.5, 0.5]) < 1e-6);
    nodes[4] = [1.0, 1.0];
    sandbox.write("mesh.msh", quadrilaterals(&nodes, &[[1, 2, 4, 5], [5, 6, 8, 9]]));
    sandbox.refuses("forward flow.toml", &["element 1 ", "element 2 ", "tangled"]);
}

#[test]
fn a_slit_that_no_group_names_fails_the_verdict() {
    let sandbox = Sandbox::new();
    sandbox.write("flow.toml", LINEAR_FLOW);
    let mut nodes: Vec<[f64; 2]> = (0..9).map(|index| [f64::from(index % 3), f64::from(index / 3)]).collect();
    nodes.push(nodes[1]);
    sandbox.write(
        "mesh.msh",
        quadrilaterals(&nodes, &[[1, 2, 5, 4], [10, 3, 6, 5], [4, 5, 8, 7], [5, 6, 9, 8]]),
    );
    assert!(sandbox.expect(3, "infer flow.toml --strict").1.contains("If the slit is meant"));
}
