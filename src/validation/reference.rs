//! Gradients against those of the paper's authors' own solver.

use crate::io::table::Table;
use crate::linalg::{Mat, relative_distance};
use crate::model::Accuracy;
use crate::testing::{in_repository, problem};

#[test]
#[ignore = "reads ../shared"]
fn shared_gradients_match_the_authors() {
    for (case, roughness) in [("shell-3d-r2", 72210.2), ("shell-2d-r3", 40896.6)] {
        let folder = in_repository("../shared/reference").join(case);
        let text = format!(
            "mesh.file = '{0}/mesh.msh'\ntruth.file = '{0}/nodes.csv'\nobservations.file = '{0}/velocities.csv'\n\
             flow = {{ elements = 'mixed', source = 1, boundary.outer.pressure = 0 }}\nprior = {{ mean = 0, kappa2 = 1e-4 }}",
            folder.display()
        );
        let problem = problem(&text, &[]);
        let table = Table::read(&folder.join("nodes.csv"), &[&["x"]]).unwrap();
        let mesh = &problem.space.mesh;
        let column = |name: &str| -> Vec<f64> {
            let index = table.column(&[name]).unwrap().unwrap();
            table.rows.iter().map(|row| table.number(row, index).unwrap().unwrap()).collect()
        };
        let axes: Vec<Vec<f64>> = ["x", "y", "z"][..mesh.dim].iter().map(|axis| column(axis)).collect();
        let row_of = |node: &[f64; 3]| {
            (0..table.rows.len())
                .find(|&row| axes.iter().zip(node).all(|(axis, x)| (axis[row] - x).abs() < 1e-9))
        };
        let rows: Vec<usize> = mesh.nodes.iter().map(|node| row_of(node).unwrap()).collect();
        let [by_prior, by_energy] = ["prior_gradient", "energy_gradient"]
            .map(column)
            .map(|values| rows.iter().map(|&row| values[row]).collect::<Vec<_>>());

        let field = Mat::of(problem.truth.clone().unwrap());
        let pull = problem.prior().apply_precision(&field, 1e-12).unwrap();
        let found = field.dots(&pull)[0];
        assert!((found / roughness - 1.0).abs() < 1e-5, "{case}: {found}");
        let distance = relative_distance(pull.scaled(-(rows.len() as f64) / found).values(), &by_prior);
        println!("{case}: prior gradient {distance:.1e}");
        assert!(distance < 1e-5);

        let velocities = problem.model.linearise(field.values(), Accuracy::uniform(1e-9)).unwrap();
        let distance = relative_distance(
            velocities.linearisation.pull_back(&Mat::of(velocities.values)).unwrap().values(),
            &by_energy,
        );
        println!("{case}: energy gradient {distance:.1e}");
        assert!(distance < 5e-2);
    }
}
