//! Chooses a stand-in for the inverse of the prior's precision plus a local data term, and keeps the last one.

use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};

use super::operators::Operators;
use super::scales::Scales;
use super::two_level::TwoLevel;
use super::{density, surrogate};
use crate::linalg::cholesky::Cholesky;
use crate::linalg::random::Stream;
use crate::linalg::sparse::Csr;
use crate::linalg::{Mat, SolveError};
use crate::model::{Drawing, Preconditioner};
use crate::timing;

/// The most nodes whose surrogate is factored, in two and in three dimensions.
const FACTORED_ROWS: [usize; 2] = [50_000, 4_000];

enum Inverse {
    Factor(Cholesky),
    TwoLevel(TwoLevel),
}

/// An inverse, with what it was made for.
struct Made {
    kappa2: f64,
    scales: Scales,
    rows: Csr,
    inverse: Inverse,
}

/// The last inverse of any range.
#[derive(Default)]
pub struct LastInverse(Mutex<Option<Arc<Made>>>);

impl LastInverse {
    fn renewed(&self, prior: &Operators, scales: &Scales, rows: &Csr) -> Result<Arc<Made>, SolveError> {
        let lock = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let known = lock().take();
        let analysis = match known.as_ref().map(|known| &known.inverse) {
            Some(Inverse::Factor(factor)) => Some(factor.analysis.clone()),
            _ => None,
        };
        // The old one is dropped before a new one is made.
        let made = match known
            .filter(|known| known.kappa2 == prior.kappa2 && known.scales == *scales && known.rows == *rows)
        {
            Some(known) => known,
            None => {
                let density = density::at_nodes(&prior.space, &prior.volumes, rows);
                let inverse = match density.len() <= FACTORED_ROWS[prior.space.dim() - 2] {
                    true => Inverse::Factor(surrogate::factor(prior, scales, rows, &density, analysis)?),
                    false => Inverse::TwoLevel(TwoLevel::new(prior, scales, rows, &density)?),
                };
                Arc::new(Made { kappa2: prior.kappa2, scales: scales.clone(), rows: rows.clone(), inverse })
            }
        };
        Ok(lock().insert(made).clone())
    }

    pub fn preconditioner<'a>(
        &self,
        prior: &'a Operators,
        scales: &Scales,
        rows: &Csr,
    ) -> Result<Preconditioner<'a>, SolveError> {
        let made = self.renewed(prior, scales, rows)?;
        let can_draw = prior.is_squared || matches!(made.inverse, Inverse::Factor(_));
        let for_draws = made.clone();
        let solve = move |residual: &Mat| {
            let _timer = timing::parallel("Hessian preconditioner");
            match &made.inverse {
                Inverse::Factor(factor) => factor.solve(residual.clone()),
                Inverse::TwoLevel(levels) => levels.solve(prior, residual),
            }
        };
        let draw = move |stream: Stream, samples: Range<usize>| match &for_draws.inverse {
            Inverse::Factor(factor) => factor.colour(stream.normals(prior.space.node_count(), samples)),
            Inverse::TwoLevel(levels) => {
                levels.colour(prior, stream.normals(prior.space.vertex_count(), samples))
            }
        };
        Ok(Preconditioner { solve: Box::new(solve), draw: can_draw.then(|| Box::new(draw) as Drawing) })
    }
}
