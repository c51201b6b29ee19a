//! What the mesh cannot hold: the field's detail within its cells, and what that does to predictions.

use super::Problem;
use crate::inference::Estimate;
use crate::linalg;
use crate::model::{Accuracy, Failure};
use crate::problem::flow::second_mesh::{Other, Placing, SecondMesh};
use crate::problem::flow::setting::Setting;

impl Problem<'_> {
    /// At each node, the variance of log k at a point about the mesh's field. The prior says how much that is as a rule, and
    /// the fitted field shows where it is more, as along an edge.
    pub fn unresolved_variances(&self, Estimate { hyper, mean, adaptation, .. }: &Estimate) -> Vec<f64> {
        let mesh = &self.space.mesh;
        let detail = self.allows_for_mesh().then(|| {
            let deviation = linalg::difference(mean, self.prior().mean());
            (self.priors.unresolved_variances(hyper), self.space.jump_variances(&deviation))
        });
        let at = |node: usize| match &detail {
            _ if !mesh.is_in_focus(mesh.nodes[node]) => self.priors.averaged_variance(hyper, node),
            Some((waves, jumps)) => {
                jumps[node].max(waves[node] * adaptation.prior.scales.get(node).unwrap_or(&1.0))
            }
            None => 0.0,
        };
        (0..mesh.nodes.len()).map(at).collect()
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
