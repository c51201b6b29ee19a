//! The posterior of the hyperparameters where the Jacobian is formed: a Metropolis chain on the exact evidence.

use super::linear::Linear;
use super::walk::Walk;
use crate::inference::linearised::Integration;
use crate::inference::{Estimate, Result};
use crate::model::Hyper;

/// The multiplications that the chain's factorisations may take, within the least and the most sweeps.
const WALK_WORK: f64 = 3e10;
const LEAST_SWEEPS: usize = 64;
const MOST_SWEEPS: usize = 2048;
/// Each range costs a prior solve for every row. The chain keeps within this many strides of the best one, each a
/// standard deviation long; for a Jacobian of more entries than this, within one longer stride.
const STRIDES: i32 = 3;
const LARGE_JACOBIAN: usize = 20_000_000;
const LONG_STRIDE: f64 = 1.5;
/// The entries that the components' factors may have, within the least and the most components.
const COMPONENT_ENTRIES: usize = 10_000_000;
const LEAST_COMPONENTS: usize = 8;
const MOST_COMPONENTS: usize = 128;
/// Each also holds a field. Beyond this many, their fields may have this many values.
const USUAL_COMPONENTS: usize = 32;
const COMPONENT_VALUES: usize = 1_000_000;

pub fn integrate(linear: &Linear, estimate: &Estimate) -> Result<Integration> {
    let target = &linear.target;
    let rows = linear.rows.count();
    let (length, strides) =
        if rows * target.dimension() > LARGE_JACOBIAN { (LONG_STRIDE, 1) } else { (1.0, STRIDES) };
    let stride = (length * estimate.ridge.spread).round().max(1.0) as i32;
    let walk = Walk::new(target, estimate, stride);
    let sweep_work = walk.move_count().max(1) as f64 * (rows as f64).powi(3) / 3.0;
    let sweeps = ((WALK_WORK / sweep_work) as usize).clamp(LEAST_SWEEPS, MOST_SWEEPS);
    let log_density = |hyper: &Hyper| {
        let is_near = hyper.shape().range.abs_diff(estimate.hyper.shape().range) <= (strides * stride) as u32;
        if is_near { linear.log_posterior_at(hyper) } else { Ok(f64::NEG_INFINITY) }
    };
    let samples = walk.run(&estimate.hyper, if walk.move_count() == 0 { 1 } else { sweeps }, &log_density)?;
    Ok(Integration { components: choose_components(&samples, rows, target.dimension()), samples })
}

/// A few of the samples that stand for all, spread evenly over the range and then over δ.
fn choose_components(samples: &[Hyper], rows: usize, nodes: usize) -> Vec<Hyper> {
    let most = (COMPONENT_VALUES / nodes).clamp(USUAL_COMPONENTS, MOST_COMPONENTS);
    let count = (COMPONENT_ENTRIES / rows.pow(2)).clamp(LEAST_COMPONENTS, most);
    let count = (1 << count.ilog2()).min(samples.len());
    let mut sorted: Vec<&Hyper> = samples.iter().collect();
    sorted.sort_by(|a, b| a.shape().cmp(&b.shape()).then(a.prior().total_cmp(&b.prior())));
    (0..count).map(|index| sorted[(2 * index + 1) * sorted.len() / (2 * count)].clone()).collect()
}
