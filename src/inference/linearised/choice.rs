//! Which solver a problem gets, by an estimate of the time of a Newton step with each, and what it can then afford.
//!
//! The estimate depends on the problem's sizes alone, so that every machine makes the same choice. Times are in
//! nanoseconds of a typical core.

use super::data_space::{self, DataSpace};
use super::krylov::{Formed, Krylov};
use super::{Linearised, Purpose};
use crate::inference::target::side_by_side::NARROW;
use crate::inference::{HessianSolver, Result, Target};
use crate::linalg::WIDE;
use crate::model::{Accuracy, Hyper, Prediction};

/// The data's space is exact, and so worth this multiple of the other's time.
const EXACTNESS: f64 = 2.0;
/// For each unknown: a narrow solve with the prior, and an entry of a matrix in a narrow product.
const PRIOR_SOLVE: f64 = 300.0;
const DENSE_ENTRY: f64 = 0.5;
/// A multiplication within a product of matrices, and the evidence's factors for each cube of the measurements.
const MULTIPLICATION: f64 = 0.06;
const EVIDENCE: f64 = 1.0;
/// The ranges that a step in the data's space looks at on average, if the range is learned.
const RANGES: f64 = 2.5;
/// The Hessian products of a Krylov step, with its share of those of the correction and the draws.
const PRODUCTS: f64 = 120.0;

#[derive(Clone, Copy, PartialEq)]
enum Choice {
    DataSpace,
    /// Krylov steps on a Jacobian that is formed, since that is cheaper than solving every experiment each time.
    Formed,
    /// Krylov steps on the model's own products.
    MatrixFree,
}

impl Choice {
    fn of(target: &Target) -> Self {
        let count = target.data.fitted_rows().count();
        let fits = data_space::can_form_jacobian(target);
        let effort = target.model.effort(count);
        let rows = count as f64;
        let ranges = if target.priors.learns_range() { RANGES } else { 1.0 };
        let gram = rows * (PRIOR_SOLVE / NARROW as f64 + rows * MULTIPLICATION / 2.0);
        let exact = effort.jacobian + ranges * gram + EVIDENCE * rows.powi(3) / target.dimension() as f64;
        let iterating = |product: f64| PRODUCTS * (product + 3.0 * PRIOR_SOLVE);
        let formed = if fits { effort.jacobian + iterating(2.0 * rows * DENSE_ENTRY) } else { f64::INFINITY };
        let matrix_free = iterating(effort.product);
        let is_worth_it =
            fits && (count <= data_space::FEW_ROWS || exact <= EXACTNESS * formed.min(matrix_free));
        match target.hessian_solver {
            HessianSolver::Direct => Self::DataSpace,
            HessianSolver::Auto if is_worth_it => Self::DataSpace,
            HessianSolver::Auto if formed < matrix_free => Self::Formed,
            HessianSolver::Auto | HessianSolver::Iterative => Self::MatrixFree,
        }
    }
}

/// What suits the solver that a problem gets.
pub struct Budget {
    /// Of the curvature correction.
    pub probes: usize,
    /// The default number of draws, those of one task, and the share by which each falls short.
    pub draws: usize,
    pub draws_a_task: usize,
    pub draw_shortfall: f64,
    /// Of the Jacobian and all that grows with it.
    pub bytes: f64,
}

impl Budget {
    pub fn of(target: &Target) -> Self {
        let options = target.options;
        let rows = target.data.fitted_rows().count();
        let most_probes = if target.model.is_costly() { options.costly_probes } else { usize::MAX };
        let krylov = Self {
            probes: target.by_mesh(options.krylov_probes).min(most_probes),
            draws: target.by_mesh(if target.model.is_local() {
                options.local_draws
            } else {
                options.krylov_draws
            }),
            draws_a_task: NARROW,
            draw_shortfall: options.draw_shortfall,
            bytes: 0.0,
        };
        // With so few measurements that each can be a probe, the correction is exact.
        let cheap_probes =
            if rows <= options.cheap_probes.small { rows } else { target.by_mesh(options.cheap_probes) };
        match Choice::of(target) {
            Choice::MatrixFree => krylov,
            Choice::Formed => Self { bytes: (size_of::<f64>() * rows * target.dimension()) as f64, ..krylov },
            Choice::DataSpace => Self {
                probes: cheap_probes.min(most_probes),
                draws: (options.cheap_values / target.dimension())
                    .clamp(*options.cheap_draws.start(), *options.cheap_draws.end()),
                draws_a_task: WIDE,
                draw_shortfall: 0.0,
                bytes: data_space::bytes(target),
            },
        }
    }
}

/// Whether [`Linearised::variances`] has an answer.
pub fn has_variances(target: &Target, components: &[Hyper]) -> bool {
    Choice::of(target) == Choice::DataSpace && data_space::has_variances(target, components)
}

/// How accurately the solver needs the model.
pub fn accuracy(target: &Target, hyper: &Hyper) -> Accuracy {
    let noise = target.data.relative_noise(hyper.noise());
    let derivatives = match Choice::of(target) {
        Choice::DataSpace => data_space::JACOBIAN_TOLERANCE,
        Choice::Formed | Choice::MatrixFree => target.options.products.of(noise),
    };
    Accuracy { predictions: target.options.predictions.of(noise), derivatives }
}

/// Predicts at a field from a cold start, so that the result depends on the arguments alone.
pub fn predict_afresh<'a>(target: &Target<'a>, field: &[f64], hyper: &Hyper) -> Result<Prediction<'a>> {
    target.solver.forget_solutions();
    target.linearise(field, accuracy(target, hyper))
}

/// The posterior about a field, given the prediction there.
pub fn linearise<'a>(
    target: &Target<'a>,
    centre: &[f64],
    mut prediction: Prediction<'a>,
    hyper: &Hyper,
    purpose: Purpose<'a>,
) -> Result<Box<dyn Linearised + 'a>> {
    match Choice::of(target) {
        Choice::DataSpace => return Ok(Box::new(DataSpace::new(target, centre, &prediction, hyper)?)),
        Choice::Formed => {
            prediction.linearisation = std::rc::Rc::new(Formed::new(target, &*prediction.linearisation)?)
        }
        Choice::MatrixFree => {}
    }
    Ok(Box::new(Krylov::new(target, centre, prediction, hyper, purpose)))
}
