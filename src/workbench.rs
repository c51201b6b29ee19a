//! What the programs in `benches/` need of the crate's insides. It is no part of the public interface.

use std::path::Path;
use std::sync::Arc;

use crate::config::Config;
use crate::darcy::assembled;
use crate::fem::Space;
use crate::inference::Journal;
use crate::mesh::generate::Shell;
use crate::problem::{Problem, Result, check};
use crate::timing;

/// The flow operator on the paper's mesh: assembled, a vector, and a function that applies it matrix-free
/// to four such vectors.
pub fn flow_operator(refinement: usize) -> (sprs::CsMatI<f32, u32, usize>, Vec<f32>, impl Fn()) {
    let space = Arc::new(Space::new(Shell::paper(3).mesh(refinement)));
    let matrix = assembled::matrix(&space);
    let x: Vec<f64> = (0..matrix.cols()).map(|i| (i as f64).sin()).collect();
    (
        matrix.map(|&entry| entry as f32),
        x.iter().map(|&x| x as f32).collect(),
        assembled::matrix_free(space, &x).1,
    )
}

/// Runs a config. Returns what `bfr check` prints, with the seconds of one call of each phase under its name.
pub fn profile(config: &Path, overrides: &[String]) -> Result<serde_json::Value> {
    let mut problem = Problem::new(Config::load(config, overrides)?, &mut drop)?;
    let mut figures = serde_json::json!(check::sizes(&problem));
    timing::take();
    problem.infer(&mut Journal::new(&mut ()))?;
    timing::take().iter().for_each(|phase| figures[phase.name] = (phase.seconds / phase.calls as f64).into());
    Ok(figures)
}
