//! Blurs and extremes of a field over the nodes around each node.

use super::subcells;
use crate::linalg::sparse::Lists;
use crate::linalg::{self, parallel};
use crate::mesh::Mesh;

/// One pass of a blur adds this variance, in squared spacings between nodes.
const PASS_VARIANCE: f64 = 0.5;

/// Each pass hands values on from the corners of the subcells to those subcells, and back. So it reaches one node further.
pub struct Neighbourhood {
    dim: usize,
    corners: Vec<u32>,
    uses: Lists,
    /// The unit of all distances, as a number of spacings between nodes.
    unit: f64,
}

impl Neighbourhood {
    pub fn new(mesh: &Mesh, unit: f64) -> Self {
        let corners = subcells::corners(mesh);
        Self { dim: mesh.dim, uses: Lists::positions(&corners, mesh.nodes.len()), corners, unit }
    }

    /// `finish` gets what `combine` has made of some values, and their number.
    fn passes(
        &self,
        field: &[f64],
        passes: f64,
        combine: impl Fn(f64, f64) -> f64 + Sync,
        finish: impl Fn(f64, usize) -> f64 + Sync,
    ) -> Vec<f64> {
        let count = 1 << self.dim;
        (0..passes.round() as usize).fold(field.to_vec(), |field, _| {
            let of_subcells = parallel::tabulate(self.corners.len() / count, |subcell| {
                let values =
                    self.corners[subcell * count..][..count].iter().map(|&node| field[node as usize]);
                finish(values.reduce(&combine).unwrap_or_default(), count)
            });
            parallel::tabulate(field.len(), |node| {
                let uses = self.uses.list(node);
                let values = uses.iter().map(|&position| of_subcells[position as usize >> self.dim]);
                finish(values.reduce(&combine).unwrap_or_default(), uses.len())
            })
        })
    }

    /// By about a Gaussian with this standard deviation.
    pub fn blurred(&self, field: &[f64], deviation: f64) -> Vec<f64> {
        let passes = (deviation * self.unit).powi(2) / PASS_VARIANCE;
        self.passes(field, passes, |a, b| a + b, |sum, count| sum / count as f64)
    }

    pub fn least(&self, field: &[f64], distance: f64) -> Vec<f64> {
        self.passes(field, distance * self.unit, f64::min, |least, _| least)
    }

    pub fn greatest(&self, field: &[f64], distance: f64) -> Vec<f64> {
        self.passes(field, distance * self.unit, f64::max, |greatest, _| greatest)
    }

    /// The greatest less the least.
    pub fn rise(&self, field: &[f64], distance: f64) -> Vec<f64> {
        linalg::difference(&self.greatest(field, distance), &self.least(field, distance))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mesh::generate::cuboid;

    #[test]
    fn a_spike_spreads_over_a_box_and_blurs_to_the_stated_variance() {
        for dim in [2, 3] {
            // The nodes are one apart, and the unit is two of them.
            let mesh = cuboid(&[-10.0; 3][..dim], &[10.0; 3][..dim], &[10; 3][..dim]);
            let around = Neighbourhood::new(&mesh, 2.0);
            let reach = |x: &[f64; 3]| x.iter().fold(0.0, |most: f64, x| most.max(x.abs().round()));
            let spike = Vec::from_iter(mesh.nodes.iter().map(|x| f64::from(reach(x) == 0.0)));
            let expected = Vec::from_iter(mesh.nodes.iter().map(|x| f64::from(reach(x) <= 3.0)));
            assert_eq!(around.rise(&spike, 1.5), expected);
            assert_eq!(around.least(&expected, 1.5), spike);
            let squares = Vec::from_iter(mesh.nodes.iter().map(|x| x[0] * x[0]));
            assert!((linalg::dot(&around.blurred(&spike, 1.0), &squares) - 4.0).abs() < 1e-12);
        }
    }
}
