//! `bfr forward` against closed forms, and on hard problems.

use std::f64::consts::PI;

use crate::sandbox::{Sandbox, distance, number};

/// The relative errors of the pressure and of the velocity, given their exact values `[p, ux, uy, uz]`.
fn errors(sandbox: &Sandbox, dim: usize, options: &str, exact: impl Fn([f64; 3]) -> [f64; 4]) -> [f64; 2] {
    sandbox.json(&format!("forward flow.toml -o flow --force {options}"));
    let column = |name: &str| sandbox.column("flow/predictions.csv", name);
    let axes: Vec<Vec<f64>> = ["x", "y", "z"][..dim].iter().map(|axis| column(axis)).collect();
    let point = |row: usize| std::array::from_fn(|axis| axes.get(axis).map_or(0.0, |values| values[row]));
    let expected = |index: usize| (0..axes[0].len()).map(|row| exact(point(row))[index]).collect::<Vec<_>>();
    let velocity: Vec<f64> = ["ux", "uy", "uz"][..dim].iter().flat_map(|name| column(name)).collect();
    [
        distance(&column("p"), &expected(0)),
        distance(&velocity, &(1..=dim).flat_map(expected).collect::<Vec<_>>()),
    ]
}

#[test]
fn a_manufactured_solution_converges_at_the_expected_orders() {
    let exact = |[x, y, z]: [f64; 3]| {
        let k = (x + y / 2.0).exp();
        let (sin, cos) = (2.0 * x).sin_cos();
        [sin * y.cos() + z * z / 2.0, -k * 2.0 * cos * y.cos(), k * sin * y.sin(), -k * z]
    };
    for (dim, coarse) in [(2, 3), (3, 2)] {
        let sandbox = Sandbox::new();
        let config = format!(
            r#"mesh = {{ kind = "eccentric-shell", dimension = {dim} }}
            truth.log_k = "x + y/2"
            flow.source = "-exp(x + y/2) * (2*cos(2*x)*cos(y) - sin(2*x)*sin(y)/2 - 5*sin(2*x)*cos(y) + {dim} - 2)"
            flow.boundary.inner.pressure = "sin(2*x)*cos(y) + z^2/2"
            flow.boundary.outer.flux = "-exp(x + y/2) * (2*x*cos(2*x)*cos(y) - y*sin(2*x)*sin(y) + z^2)"
            observations.synthetic.points = 1000"#
        );
        sandbox.write("flow.toml", config);
        let [before, after] = [coarse, coarse + 1]
            .map(|level| errors(&sandbox, dim, &format!("--set mesh.refinement={level}"), exact));
        // The pressure is multilinear: it converges at second order, and the velocity at first.
        let orders = [0, 1].map(|i| (before[i] / after[i]).log2());
        println!("{dim}D: errors {before:?} and {after:?}, orders {orders:?}");
        assert!(orders[0] > 1.85 && orders[1] > 0.9);
    }
}

#[test]
fn flow_to_a_well_is_radial() {
    for (dim, cells, pressure, points) in [
        (2, 64, "3/(2*pi*2) * log(x^2 + y^2)/2", "[[0.3, 0.2], [-0.52, 0.11], [0.05, -0.77]]"),
        (
            3,
            16,
            "-3/(4*pi*2) / sqrt(x^2 + y^2 + z^2)",
            "[[0.56, 0.19, 0.31], [-0.69, 0.06, 0.19], [0.06, -0.44, -0.56]]",
        ),
    ] {
        let sandbox = Sandbox::new();
        let sides = ["xmin", "xmax", "ymin", "ymax", "zmin", "zmax"][..2 * dim].iter();
        let config = format!(
            "mesh = {{ kind = 'box', min = {:?}, max = {:?}, cells = {:?} }}\ntruth.log_k = 'log(2)'\n\
             observations.synthetic.points = {points}\nflow.wells = [{{ position = {:?}, rate = -3 }}]\n{}",
            vec![-1; dim],
            vec![1; dim],
            vec![cells; dim],
            vec![0; dim],
            sides.map(|side| format!("flow.boundary.{side}.pressure = '{pressure}'\n")).collect::<String>()
        );
        sandbox.write("flow.toml", config);
        let [pressure, velocity] = errors(&sandbox, dim, "", |[x, y, z]| {
            let r = (x * x + y * y + z * z).sqrt();
            let (p, area) = if dim == 2 {
                (3.0 / (4.0 * PI) * r.ln(), 2.0 * PI * r)
            } else {
                (-3.0 / (8.0 * PI * r), 4.0 * PI * r * r)
            };
            [p, -3.0 * x / (area * r), -3.0 * y / (area * r), -3.0 * z / (area * r)]
        });
        println!("{dim}D: errors {pressure} and {velocity}");
        assert!(pressure < 0.01 && velocity < 0.04);
    }
}

#[test]
fn layers_in_series_have_the_harmonic_mean() {
    let sandbox = Sandbox::new();
    let config = r#"mesh = { kind = "box", cells = [400, 2] }
        truth.log_k = "log(if(x < 0.3, 1, if(x < 0.7, 0.1, 5)))"
        flow.boundary = { xmin.pressure = 1, xmax.pressure = 0 }
        observations.synthetic.points.grid = [12, 3]"#;
    sandbox.write("flow.toml", config);
    let resistance = |x: f64| x.min(0.3) + (x - 0.3).clamp(0.0, 0.4) / 0.1 + (x - 0.7).max(0.0) / 5.0;
    let found = errors(&sandbox, 2, "", |[x, _, _]| {
        [1.0 - resistance(x) / resistance(1.0), 1.0 / resistance(1.0), 0.0, 0.0]
    });
    // The quadratic field smears each jump over one cell in 400.
    assert!(found.iter().all(|&error| error < 5e-3), "{found:?}");
}

#[test]
fn the_solver_converges_at_high_contrast_and_on_flat_cells() {
    let sandbox = Sandbox::new();
    let contrast = "--set truth.log_k=log(1e3)*tanh(4*sin(7*x)*sin(7*y)*cos(5*z))";
    let flat = "--set mesh.max=[1,1,0.01]";
    for options in [String::new(), contrast.into(), flat.into(), format!("{contrast} {flat}")] {
        let solve = format!(
            "forward square.toml -o flow --force --set mesh.cells=[12,12,12] --set observations.synthetic.points=20 {options}"
        );
        let iterations = number(&sandbox.json(&solve)["solver_iterations"]);
        println!("{iterations} iterations with `{options}`");
        assert!(iterations < 300.0);
    }
}

#[test]
fn no_load_gives_no_flow() {
    let sandbox = Sandbox::new();
    sandbox.json("forward square.toml -o flow --set flow.source=0 --set flow.boundary.xmin.pressure=0");
    for name in ["ux", "uy", "p"] {
        assert_eq!(sandbox.column("flow/predictions.csv", name), [0.0; 16]);
    }
}

#[test]
fn the_gradient_check_passes_on_curved_cells() {
    let report = Sandbox::new()
        .json("check shell.toml --gradient --set mesh.refinement=1 --set observations.synthetic.points=50");
    assert!(number(&report["gradient_error"]) < 1e-6);
}
