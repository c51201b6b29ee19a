//! How far the mesh's predictions of the measurements are from those of the exact flow.

use std::cell::OnceCell;
use std::collections::BTreeMap;

use super::edges::FlowEdges;
use super::placement::Placement;
use super::second_mesh::{Other, SecondMesh};
use super::setting::Setting;
use crate::flow::Probe;
use crate::io::observations::Observations;
use crate::linalg;
use crate::model::{Accuracy, Edges, Errors, Failure, MeshError, Model};
use crate::problem::Result;

/// A velocity beside an edge depends on where exactly the jump lies, which no mesh knows. Its relative error has this share of the
/// variance that the jump gives to log k.
const JUMP_SHARE: f64 = 0.15;

/// A problem's flow, with the measurements that it predicts.
#[derive(Clone, Copy)]
pub struct Measured<'a> {
    pub setting: Setting<'a>,
    pub model: &'a dyn Model,
    pub observations: &'a Observations,
}

/// The rows of one kind within one cell of the problem's mesh. One row's own error may pass through zero by chance.
#[derive(Default)]
struct Neighbours {
    rows: Vec<usize>,
    /// That cell, if they are velocities.
    cell_of_velocities: Option<usize>,
}

struct Parts<'a> {
    second: SecondMesh<'a>,
    neighbours: Vec<Neighbours>,
}

pub struct TwoMeshes<'a> {
    own: Measured<'a>,
    other: Other,
    /// Whether the errors count as noise.
    is_weighed: bool,
    /// They are made once the fit has reached this mesh.
    parts: OnceCell<Option<Parts<'a>>>,
}

impl<'a> TwoMeshes<'a> {
    /// For a steady flow.
    pub fn new(own: Measured<'a>, other: Other, is_weighed: bool) -> Self {
        Self { own, other, is_weighed, parts: OnceCell::new() }
    }

    /// The user has not asked for the second mesh, and it may be too coarse for a well or a boundary. The verdict then says so.
    fn parts(&self) -> Option<&Parts<'a>> {
        self.parts.get_or_init(|| self.build().ok()).as_ref()
    }

    fn build(&self) -> Result<Parts<'a>> {
        let Measured { setting, observations, .. } = self.own;
        let sensors = |setting: Setting| setting.sensors(observations, Placement::Nearest);
        let mut neighbours = BTreeMap::<_, Neighbours>::new();
        for (row, sensor) in sensors(setting)?.iter().enumerate() {
            let place = match sensor.probe {
                Probe::Velocity(place, _) | Probe::Pressure(place) | Probe::LogK(place) => Ok(place.cell),
                _ => Err(row),
            };
            let quantity = observations.measurements[row].quantity;
            let alike = neighbours.entry((quantity.family(), sensor.experiment, place)).or_default();
            alike.rows.push(row);
            alike.cell_of_velocities = place.ok().filter(|_| quantity.is_velocity());
        }
        Ok(Parts {
            second: SecondMesh::new(setting, self.other.clone(), observations, &sensors)?,
            neighbours: neighbours.into_values().collect(),
        })
    }
}

impl MeshError for TwoMeshes<'_> {
    fn at(&self, unknowns: &[f64], own: &[f64], accuracy: Accuracy) -> std::result::Result<Errors, Failure> {
        let _timer = crate::timing::parallel("the mesh's error");
        // Errors that are not weighed are found about once, and not worth the second mesh's memory meanwhile.
        let passing = (!self.is_weighed).then(|| self.build().ok());
        let Some(Parts { second, neighbours }) =
            passing.as_ref().map_or_else(|| self.parts(), Option::as_ref)
        else {
            return Ok(Errors::default());
        };
        let Some(errors) = second.errors(unknowns, own, None, accuracy)? else {
            return Ok(Errors::default());
        };
        let values = errors.into_values();
        if !self.is_weighed {
            return Ok(Errors { values, variances: Vec::new() });
        }
        let space = self.own.setting.space;
        let jumps = space.jump_variances(&unknowns[..space.node_count()]);
        let jump_in = |cell: usize| {
            linalg::mean(&Vec::from_iter(space.mesh.cell(cell).iter().map(|&node| jumps[node as usize])))
        };
        let mut variances = vec![0.0; values.len()];
        for Neighbours { rows, cell_of_velocities } in neighbours {
            let mean_square =
                |all: &[f64]| linalg::mean(&Vec::from_iter(rows.iter().map(|&row| all[row].powi(2))));
            let relative = JUMP_SHARE * cell_of_velocities.map_or(0.0, jump_in);
            let variance = mean_square(&values) + relative * mean_square(own);
            rows.iter().for_each(|&row| variances[row] = variance);
        }
        Ok(Errors { values, variances })
    }

    fn edges(&self, unknowns: &[f64]) -> Option<Box<dyn Edges + '_>> {
        let _timer = crate::timing::parallel("the search for edges");
        // Heads alone draw no edges.
        let Measured { setting, model, observations } = Some(self.own).filter(|_| self.is_weighed)?;
        let finer = self.parts().filter(|_| matches!(self.other, Other::Finer)).map(|parts| &parts.second);
        Some(Box::new(FlowEdges::find(setting.space, model, finer, observations, unknowns)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::Mat;
    use crate::problem::domain::coarser::Coarse;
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
        let predicted = problem.model.predict(&Mat::of(&truth[..]), accuracy).unwrap().into_values();
        let errors = problem.data.residuals(&predicted);
        let parent =
            Coarse { mesh: crate::mesh::generate::cuboid(&[0.0; 2], &[1.0; 2], &[3, 3]), is_parent: true };
        let own = Measured {
            setting: problem.setting(),
            model: &*problem.model,
            observations: &problem.observations,
        };
        for other in [Other::Finer, Other::Coarser(Box::new(parent))] {
            let is_finer = matches!(other, Other::Finer);
            let Errors { values, variances } =
                TwoMeshes::new(own, other, true).at(truth, &predicted, accuracy).unwrap();
            // The finer mesh's own error has another pattern. It and the allowance for it each miss by a third.
            let distance = linalg::relative_distance(&values, &errors);
            assert!(!is_finer || distance < 2.0 / 3.0, "{distance}");
            let ratio = (variances.iter().sum::<f64>() / linalg::dot(&errors, &errors)).sqrt();
            assert!((0.5..2.0).contains(&ratio), "{ratio}");
        }
    }
}
