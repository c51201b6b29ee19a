//! What the mesh cannot hold: the field's detail within its cells, and what that does to predictions.

use super::Problem;
use crate::inference::Estimate;
use crate::linalg;
use crate::model::{Accuracy, Failure};
use crate::problem::flow::second_mesh::{Other, Placing, SecondMesh};
use crate::problem::flow::setting::Setting;

/// A jump lies somewhere within half of a cell, so it moves the cell's average by half as much as a value at a point.
const CELL_SHARE: f64 = 0.25;

impl Problem<'_> {
    /// Zero for a method that does not allow for the mesh.
    fn jump_variances(&self, mean: &[f64]) -> Vec<f64> {
        match self.allows_for_mesh() {
            true => self.space.jump_variances(&linalg::difference(mean, self.prior().mean())),
            false => vec![0.0; self.space.node_count()],
        }
    }

    /// At each node, the variance of log k at a point about the mesh's field. The prior says how much that is as a rule, and
    /// the fitted field shows where it is more, as along an edge.
    pub fn unresolved_variances(&self, Estimate { hyper, mean, adaptation, .. }: &Estimate) -> Vec<f64> {
        let mesh = &self.space.mesh;
        let waves = self.allows_for_mesh().then(|| self.priors.unresolved_variances(hyper));
        let scale = |node: usize| adaptation.prior.scales.get(node).unwrap_or(&1.0);
        let at = |(node, jump): (usize, f64)| match &waves {
            _ if !mesh.is_in_focus(mesh.nodes[node]) => self.priors.averaged_variance(hyper, node),
            Some(waves) => jump.max(waves[node] * scale(node)),
            None => 0.0,
        };
        self.jump_variances(mean).into_iter().enumerate().map(at).collect()
    }

    /// The same for each cell's average, independently of the others. Short waves cancel in it, but the place of a jump does not.
    pub fn unresolved_in_cells(&self, estimate: &Estimate) -> Vec<f64> {
        let mesh = &self.space.mesh;
        let jumps = self.jump_variances(&estimate.mean);
        let of_cell = |cell: usize| CELL_SHARE * jumps[mesh.cell(cell)[mesh.nodes_per_cell() / 2] as usize];
        (0..mesh.cell_count()).map(of_cell).collect()
    }

    /// The variance of the mesh's error in what some sensors read, which is `own` at the estimate. `None` if it is not known.
    pub fn prediction_variances(
        &self,
        setting: Setting,
        sensors: Placing,
        estimate: &Estimate,
        own: &[f64],
        accuracy: Accuracy,
    ) -> Result<Option<Vec<f64>>, Failure> {
        let other = Other::than(&self.space, None).filter(|_| self.checks_mesh());
        let Some(Ok(second)) =
            other.map(|other| SecondMesh::new(setting, other, &self.observations, sensors))
        else {
            return Ok(None);
        };
        let errors =
            second.errors(&estimate.mean, own, Some(&self.unresolved_variances(estimate)), accuracy)?;
        Ok(errors.map(|errors| {
            let count = errors.ncols() as f64;
            errors.map(|_, _, error| error * error / count).row_sums()
        }))
    }
}
