//! The factors and solves of three small runs. They do not depend on the machine, so a slowdown shows without a clock.

use crate::sandbox::{MANY_DATA, Sandbox, number};

/// Another instruction set rounds otherwise, which can move an iteration or two.
const SLACK: f64 = 0.05;
const WORK: [&str; 3] = ["sparse factors", "sparse solves", "dense factors"];

/// `expected` has the Newton steps, the forward and the adjoint solves, and then the counts of [`WORK`]. If a change has
/// lowered them, lower them here too.
fn assert_counts(arguments: &str, expected: [usize; 6]) {
    let (printed, log) = Sandbox::new().expect(0, &format!("infer {arguments} -o out --json --timings"));
    let summary: serde_json::Value = serde_json::from_str(&printed).unwrap();
    let of_work = WORK.map(|name| {
        let line = log.lines().rev().find_map(|line| line.trim().strip_prefix(name));
        line.unwrap().trim().parse::<f64>().unwrap()
    });
    let found =
        [["iterations", "forward_solves", "adjoint_solves"].map(|key| number(&summary[key])), of_work]
            .concat();
    let is_close = |(found, expected): (&f64, usize)| (found / expected as f64 - 1.0).abs() <= SLACK;
    assert!(found.iter().zip(expected).all(is_close), "{found:?} against {expected:?}");
}

#[test]
fn heads_in_the_space_of_the_data() {
    assert_counts(
        concat!(env!("CARGO_MANIFEST_DIR"), "/tests/faults/reference-clean/c.toml"),
        [4, 288, 188, 54, 270, 8503],
    );
}

#[test]
fn velocities_by_krylov_steps_on_two_meshes() {
    assert_counts(&format!("square.toml {MANY_DATA}"), [13, 4500, 7874, 72, 1577, 761]);
}

#[test]
fn a_pumping_test() {
    assert_counts(
        concat!(env!("CARGO_MANIFEST_DIR"), "/examples/pumping-test/pumping-test.toml"),
        [6, 2718, 1620, 419, 1868, 13267],
    );
}
