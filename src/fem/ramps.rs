//! Finds the ramps in a fitted field that stand for jumps, and steepens them.
//!
//! A fit draws a jump as a ramp about two of its smallest details wide, and overshoots to either side. Such a ramp holds most of
//! the field's rise over a much wider window, and has a plateau on both sides. A wave or a peak does not do both.
//! Its nodes move towards the level of the nearer side, much as in the filter of Kramer and Bruckner.
//! All distances here are in units of that smallest detail.
//!
//! # References
//! Kramer and Bruckner (1975), Iterations of a non-linear transformation for enhancement of digital images, Pattern Recognition 7.

use std::ops::Range;

use super::neighbourhood::Neighbourhood;
use crate::linalg::parallel;
use crate::mesh::Mesh;

/// How far the window reaches.
const WINDOW: f64 = 6.0;
/// A ramp rises within the first distance of its middle, and overshoots within the second of that.
const RAMP: f64 = 1.0;
const OVERSHOOT: f64 = 2.0;
/// A plateau keeps its level within the first distance of some node, which lies within the second of the ramp.
const PLATEAU: f64 = 2.0;
const PLATEAU_DISTANCE: f64 = 5.0;
/// The shares of the window's rise from which a ramp begins to count, and at which it counts in full. The step between its
/// plateaus is taken from inside their overshoots, and so may be less.
const RAMP_SHARES: Range<f64> = 0.6..0.8;
const PLATEAU_SHARES: Range<f64> = 0.4..0.6;
/// The levels of the two sides are the extremes within this distance, after a blur that removes the overshoots.
const LEVEL_DISTANCE: f64 = 2.5;
const LEVEL_BLUR: f64 = 1.0;
/// The blur that evens out the line of the jump.
const LINE_BLUR: f64 = 0.6;
/// A ramp becomes this many times as steep. A true jump would claim to know on which side each node lies.
const STEEPENING: f64 = 3.0;

pub struct Ramps {
    around: Neighbourhood,
    /// How far each node counts as part of one, from 0 to 1.
    weights: Vec<f64>,
}

impl Ramps {
    /// `None` unless one counts in full. `detail` is the field's smallest, as a number of spacings between nodes.
    pub fn find(mesh: &Mesh, field: &[f64], detail: f64) -> Option<Self> {
        let around = Neighbourhood::new(mesh, detail);
        let whole = around.rise(field, WINDOW);
        let steep = around.greatest(&around.rise(field, RAMP), OVERSHOOT);
        let upper = around.greatest(&around.least(field, PLATEAU), PLATEAU_DISTANCE);
        let lower = around.least(&around.greatest(field, PLATEAU), PLATEAU_DISTANCE);
        let weights = parallel::tabulate(field.len(), |node| {
            let counts = |rise: f64, Range { start, end }: Range<f64>| {
                ((rise / whole[node].max(f64::MIN_POSITIVE) - start) / (end - start)).clamp(0.0, 1.0)
            };
            counts(steep[node], RAMP_SHARES) * counts(upper[node] - lower[node], PLATEAU_SHARES)
        });
        weights.contains(&1.0).then_some(Self { around, weights })
    }

    /// For the field in which they were found, or one near it. Were they found anew each time, they would spread.
    pub fn steepened(&self, field: &[f64]) -> Vec<f64> {
        let calm = self.around.blurred(field, LEVEL_BLUR);
        let low = self.around.least(&calm, LEVEL_DISTANCE);
        let high = self.around.greatest(&calm, LEVEL_DISTANCE);
        let even = self.around.blurred(field, LINE_BLUR);
        parallel::tabulate(field.len(), |node| {
            let middle = low[node].midpoint(high[node]);
            let steep = (middle + STEEPENING * (even[node] - middle)).max(low[node]).min(high[node]);
            field[node] + self.weights[node] * (steep - field[node])
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg;
    use crate::mesh::generate::cuboid;

    /// Its nodes are one apart, and a detail is two of them.
    fn slab(dim: usize) -> Mesh {
        cuboid(&[-30.0, 0.0, 0.0][..dim], &[30.0, 6.0, 4.0][..dim], &[30, 3, 2][..dim])
    }

    fn along(mesh: &Mesh, function: impl Fn(f64) -> f64) -> Vec<f64> {
        mesh.nodes.iter().map(|x| function(x[0])).collect()
    }

    #[test]
    fn a_ramp_with_overshoots_comes_close_to_its_jump_and_leaves_the_rest_alone() {
        for mesh in [slab(2), slab(3)] {
            let jump = along(&mesh, |x| (x - 0.5).signum());
            let overshoot = |x: f64| 0.15 * x.signum() * (-(x.abs() - 3.0).powi(2)).exp();
            let ramp = along(&mesh, |x| ((x - 0.5) / 2.0).clamp(-1.0, 1.0) + overshoot(x - 0.5));
            let steep = Ramps::find(&mesh, &ramp, 2.0).unwrap().steepened(&ramp);
            let [before, after] = [&ramp, &steep].map(|field| linalg::relative_distance(field, &jump));
            assert!(after < before / 2.0, "{before} to {after}");
            assert!((0..ramp.len()).all(|node| mesh.nodes[node][0].abs() < 8.0 || steep[node] == ramp[node]));
        }
    }

    #[test]
    fn waves_peaks_slopes_and_plains_have_none() {
        let mesh = slab(2);
        for length in [1.0, 2.0, 3.0, 5.0, 8.0, 15.0] {
            let shapes: [fn(f64) -> f64; 4] = [f64::sin, |x| (-x * x).exp(), |x| x, |_| 2.0];
            for (index, shape) in shapes.into_iter().enumerate() {
                let field = along(&mesh, |x| shape(x / length));
                assert!(Ramps::find(&mesh, &field, 2.0).is_none(), "shape {index} of length {length}");
            }
        }
    }
}
