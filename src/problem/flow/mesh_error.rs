//! How far the mesh's predictions are from those of the exact flow, judged by a second mesh.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::coefficients;
use super::placement::Placement;
use super::setting::Setting;
use crate::fem::Space;
use crate::flow::{Flow, Probe};
use crate::io::observations::Observations;
use crate::linalg::{self, Mat};
use crate::model::{Accuracy, Failure, MeshError, Model};
use crate::problem::Result;
use crate::problem::domain::coarser::Coarse;

/// The second mesh is the refinement while that has at most this many nodes, in two and in three dimensions.
const MOST_NODES: [usize; 2] = [300_000, 60_000];
/// Halving the cells divides a velocity's error by this.
const CONVERGENCE: f64 = 4.0;

/// The problem's flow on the second mesh.
struct Other {
    space: Arc<Space>,
    model: Flow,
    /// The rows of one kind within one cell of the problem's mesh. One row's own error may pass through zero by chance.
    neighbours: Vec<Vec<usize>>,
}

/// A problem's flow, with the measurements that it predicts.
#[derive(Clone, Copy)]
pub struct Measured<'a> {
    pub setting: Setting<'a>,
    pub model: &'a dyn Model,
    pub observations: &'a Observations,
}

pub struct TwoMeshes<'a> {
    own: Measured<'a>,
    /// If the second mesh is a coarser one.
    coarser: Option<Coarse>,
    other: OnceCell<Option<Other>>,
}

impl<'a> TwoMeshes<'a> {
    /// For a steady flow. `None` if the mesh is too large to refine and has no coarser one.
    pub fn new(own: Measured<'a>, coarser: Option<&Coarse>) -> Option<Self> {
        let space = own.setting.space;
        let is_small = space.node_count() << space.dim() <= MOST_NODES[space.dim() - 2];
        let coarser = if is_small { None } else { Some(coarser?.clone()) };
        Some(Self { own, coarser, other: OnceCell::new() })
    }

    fn build(&self) -> Result<Other> {
        let Measured { setting: own, observations, .. } = self.own;
        let config = own.config;
        let mesh =
            self.coarser.as_ref().map_or_else(|| own.space.mesh.refined(), |coarse| coarse.mesh.clone());
        let space = Arc::new(Space::new(mesh));
        let unknowns = &coefficients::unknowns(config, &space.mesh, observations)?;
        let model = Setting { config, space: &space, unknowns }.model(observations, Placement::Nearest)?;
        let mut neighbours = BTreeMap::<_, Vec<usize>>::new();
        for (row, sensor) in own.sensors(observations, Placement::Nearest)?.iter().enumerate() {
            let place = match sensor.probe {
                Probe::Velocity(place, _) | Probe::Pressure(place) | Probe::LogK(place) => Ok(place.cell),
                _ => Err(row),
            };
            neighbours
                .entry((observations.measurements[row].quantity.family(), sensor.experiment, place))
                .or_default()
                .push(row);
        }
        Ok(Other { space, model, neighbours: neighbours.into_values().collect() })
    }
}

impl MeshError for TwoMeshes<'_> {
    fn variances(
        &self,
        unknowns: &[f64],
        accuracy: Accuracy,
    ) -> std::result::Result<Option<Vec<f64>>, Failure> {
        let _timer = crate::timing::parallel("the mesh's error");
        // The user has not asked for that mesh, and it may be too coarse for a well or a boundary.
        let Some(Other { space, model, neighbours }) = self.other.get_or_init(|| self.build().ok()) else {
            return Ok(None);
        };
        let mesh = &self.own.setting.space.mesh;
        let (field, scalars) = unknowns.split_at(mesh.nodes.len());
        let (moved, factor) = match &self.coarser {
            None => (space.mesh.prolong(mesh, field), CONVERGENCE / (CONVERGENCE - 1.0)),
            Some(coarse) => (coarse.restrict(mesh, field), 1.0 / (CONVERGENCE - 1.0)),
        };
        let moved = [&moved, scalars].concat();
        model.solver().recall(&[]);
        let other = model.predict(&Mat::of(moved), accuracy);
        model.release();
        let other = match other {
            Err(failure) if failure.recoverable => return Ok(None),
            outcome => outcome?,
        };
        let own = self.own.model.predict(&Mat::of(unknowns), accuracy)?;
        let errors = linalg::difference(own.values(), other.values());
        let mut variances = vec![0.0; errors.len()];
        for rows in neighbours {
            let squares: Vec<f64> = rows.iter().map(|&row| (factor * errors[row]).powi(2)).collect();
            let mean = linalg::mean(&squares);
            rows.iter().for_each(|&row| variances[row] = mean);
        }
        Ok(Some(variances))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::problem;

    #[test]
    fn either_second_mesh_gives_the_error_of_the_velocities_within_a_factor_of_two() {
        // The field is quadratic, so every mesh holds it exactly, and the data are the exact flow's.
        let text = r#"
            mesh = { kind = "box", cells = [3, 3], refinement = 1 }
            flow.boundary = { xmin.pressure = 1.0, xmax.pressure = 0.0 }
            truth.log_k = "12*x*(1 - x)*y"
            observations.synthetic = { points = 400, snr = 1e9, refinement = 3 }"#;
        let problem = problem(text, &[]);
        let truth = problem.truth.as_ref().unwrap();
        let accuracy = Accuracy::uniform(1e-9);
        let errors =
            problem.data.residuals(problem.model.predict(&Mat::of(&truth[..]), accuracy).unwrap().values());
        let parent =
            Coarse { mesh: crate::mesh::generate::cuboid(&[0.0; 2], &[1.0; 2], &[3, 3]), is_parent: true };
        let own = Measured {
            setting: problem.setting(),
            model: &*problem.model,
            observations: &problem.observations,
        };
        for coarser in [None, Some(parent)] {
            let estimator = TwoMeshes { own, coarser, other: OnceCell::new() };
            let variances = estimator.variances(truth, accuracy).unwrap().unwrap();
            let ratio = (variances.iter().sum::<f64>() / linalg::dot(&errors, &errors)).sqrt();
            assert!((0.5..2.0).contains(&ratio), "{ratio}");
        }
    }
}
