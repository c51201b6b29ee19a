//! The preconditioner of the Hessian.
//!
//! It replaces J by the model's local sensitivity. Two kinds of direction escape that, and are deflated: those that the
//! model is blind to, and those seen by measurements that are not local.

use std::ops::Range;

use super::hessian::Hessian;
use crate::inference::linearised::Purpose as Use;
use crate::inference::target::side_by_side::{self, wide};
use crate::inference::{Result, Target};
use crate::linalg::deflation::Subspace;
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::sparse::{self, Csr};
use crate::linalg::{self, Compact, Mat, View, parallel, runs};
use crate::model::{self, Linearisation, Projection, Unknowns};
use crate::timing;

/// The sketch of the distant measurements has about this many entries, within these numbers of directions.
const SKETCH_ENTRIES: usize = 40_000_000;
const LEAST_SKETCH: usize = 16;
const LARGEST_SKETCH: usize = 256;
/// The draws behind the rough variances come in this many tasks, of this many each.
const VARIANCE_TASKS: usize = 8;
const TASK_DRAWS: usize = 96;
/// More at once would set the peak of the memory.
const DRAWS_AT_ONCE: usize = 8;
/// The strengths of the data, and the shares of a node's own variance, that those combine. A regression finds the mix.
const DATA_STRENGTHS: [f64; 2] = [1.0, 10.0];
const OWN_SHARES: [f64; 2] = [1.0, 8.0];

pub struct Preconditioner<'a> {
    unknowns: &'a Unknowns,
    projection: Projection<'a>,
    /// For δ = 1, and 1/δ.
    local: model::Preconditioner<'a>,
    variance: f64,
    deflated: Option<Subspace>,
    /// Whether all measurements are local.
    is_local: bool,
    /// The precision over δ that the local measurements give to each node on its own.
    own_precisions: Vec<f64>,
}

/// The directions that neither the local data nor the prior's factor account for, with room for some more.
fn blind_directions(target: &Target, jacobian: &dyn Linearisation, purpose: Use, more: usize) -> Compact {
    let terms = target.priors.terms();
    let (count, trend) = match purpose {
        Use::Step(_) if target.blind.is_some() => (0, 0..0),
        Use::Step(_) => (target.options.blind_for_steps, 0..0),
        Use::Draws => (target.options.blind_for_draws, 1..terms.ncols()),
    };
    let faint = jacobian.structure().map(|known| known.faint_directions(count)).unwrap_or_default();
    // If they are placed, they are among the terms.
    let known = target.blind.filter(|_| trend.is_empty() || !target.places_blind());
    let free = target.free_directions();
    let others = known.into_iter().flat_map(|known| known.directions.columns()).chain(free.columns());
    let others = Vec::from_iter(others.chain(trend.map(|index| terms.column(index))));
    let mut blind = Compact::with_room(target.dimension(), faint.len() + others.len() + more);
    let faint = faint.into_iter().map(|field| Mat::of(target.unknowns().with_guesses(&field)));
    let projection = target.projection();
    faint
        .chain(others.into_iter().map(Mat::of))
        .for_each(|direction| blind.append(&projection.apply(direction)));
    blind
}

impl<'a> Preconditioner<'a> {
    pub fn new(
        target: &Target<'a>,
        jacobian: &dyn Linearisation,
        hessian: &Hessian<'a>,
        purpose: Use,
    ) -> Result<Self> {
        let _timer = timing::parallel("Hessian set-up");
        let Hessian { hyper, density, roots, .. } = hessian;
        let dimension = target.dimension();
        // Rows R for which δ·(Q + Rᵀ·R) is near the Hessian.
        let mut rows = jacobian
            .structure()
            .map_or_else(|| Csr::zero((roots.len(), dimension)), |known| known.local_sensitivity());
        for (mut row, root) in rows.outer_iterator_mut().zip(roots) {
            row.map_inplace(|entry| entry * root / hyper.prior().sqrt());
        }
        if let Use::Step(last) = purpose {
            last.borrow_mut().reuse(&mut rows, hyper.shape(), target.options.factor_holds_within);
        }
        let mut own_precisions = vec![0.0; dimension];
        rows.iter().for_each(|(entry, (_, node))| own_precisions[node as usize] += entry * entry);
        let distant: Vec<f64> = (0..roots.len())
            .map(|row| f64::from(sparse::row(&rows, row).0.is_empty()) * roots[row])
            .collect();
        let most = (SKETCH_ENTRIES / dimension).clamp(LEAST_SKETCH, LARGEST_SKETCH);
        let sketched = distant.iter().filter(|&&root| root > 0.0).count().min(most);
        let projection = target.projection();
        let mut directions = blind_directions(target, jacobian, purpose, sketched);
        let mut images = Compact::with_room(dimension, directions.ncols() + sketched);
        let mut add_images = |directions: &Compact| {
            let first = images.ncols();
            let image = |jacobian: &dyn Linearisation, some: Range<usize>| {
                let own = directions.subcols(first + some.start..first + some.end);
                Ok(projection.transposed(hessian.apply(jacobian, &own)?))
            };
            let tasks = Vec::from_iter(wide(target, directions.ncols() - first));
            side_by_side::each(target, jacobian, &tasks, &image, &mut |part| images.append(part))
        };
        let prior = density.prior;
        // Much of the factor's set-up is serial, and these products do not need it.
        let (local, added) = parallel::beside(|| prior.preconditioner(&rows), || add_images(&directions));
        added?;
        let this = Self {
            unknowns: target.unknowns(),
            projection,
            local: local?,
            variance: hyper.prior().recip(),
            deflated: None,
            is_local: sketched == 0,
            own_precisions,
        };

        let stream = Stream { seed: target.seed, purpose: Purpose::Probe, iteration: 1 };
        let seen = |jacobian: &dyn Linearisation, some: Range<usize>| {
            Ok(this
                .apply_local(jacobian.pull_back(&stream.normals(distant.len(), some).scaled_rows(&distant))?))
        };
        let tasks = Vec::from_iter(wide(target, sketched));
        side_by_side::each(target, jacobian, &tasks, &seen, &mut |part| directions.append(part))?;
        add_images(&directions)?;
        Ok(Self { deflated: Subspace::new(directions, images), ..this })
    }

    /// The directions that the data cannot see, if no others are deflated.
    pub fn blind(&self) -> Option<&Subspace> {
        self.deflated.as_ref().filter(|_| self.is_local)
    }

    /// The inverse of the prior's precision and the local measurements'.
    pub fn apply_local(&self, x: Mat) -> Mat {
        let first = self.unknowns.first_scalar();
        let scalars =
            x.subrows(first..x.nrows()).map(|i, _, value| value * self.unknowns.scalars[i].spread.powi(2));
        let mut solved = (self.local.solve)(&self.projection.transposed(x.scaled(self.variance)));
        solved.set_rows(first, &scalars);
        self.projection.apply(solved)
    }

    pub fn apply(&self, residual: &Mat) -> Mat {
        match &self.deflated {
            Some(subspace) => subspace.precondition(residual, |x| self.apply_local(x)),
            None => self.apply_local(residual.clone()),
        }
    }

    /// All are for δ = 1.
    pub fn rough_variances(&self, seed: u64, own: &[f64]) -> Vec<Vec<f64>> {
        let _timer = timing::parallel("surrogate draws");
        let given_data = |strength: f64| -> Vec<f64> {
            own.iter()
                .zip(&self.own_precisions)
                .map(|(own, data)| 1.0 / (1.0 / own + strength * data))
                .collect()
        };
        let alone = DATA_STRENGTHS.map(given_data);
        let Some(draw) = self.local.draw.as_ref().filter(|_| self.is_local) else { return alone.to_vec() };
        let squares = parallel::tasks(VARIANCE_TASKS, |task| {
            let mut sums = vec![0.0; own.len()];
            for some in runs(task * TASK_DRAWS..(task + 1) * TASK_DRAWS, DRAWS_AT_ONCE) {
                self.projection
                    .apply(draw(Stream::new(seed, Purpose::Surrogate), some))
                    .add_squares_to(&mut sums);
            }
            sums
        });
        let mut resolved = vec![0.0; own.len()];
        squares.iter().for_each(|sums| {
            linalg::add_scaled(&mut resolved, ((VARIANCE_TASKS * TASK_DRAWS) as f64).recip(), sums)
        });
        let mixed = |own: &Vec<f64>| {
            OWN_SHARES.map(|share| View::of(&resolved).to_owned().shifted(share, own).into_values())
        };
        alone.iter().cloned().chain(alone.iter().flat_map(mixed)).chain([resolved.clone()]).collect()
    }
}
