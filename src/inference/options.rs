//! The numbers that tune the default method. No config sets them; a test or a study may.

use std::ops::RangeInclusive;

/// A number for a small mesh, for a middling one and for a large one.
#[derive(Clone, Copy, Debug)]
pub struct ByMesh {
    pub small: usize,
    pub middling: usize,
    pub large: usize,
}

/// A tolerance, as a share of the data's relative noise within some bounds.
#[derive(Clone, Debug)]
pub struct NoiseShare(pub f64, pub RangeInclusive<f64>);

impl NoiseShare {
    pub fn of(&self, noise: f64) -> f64 {
        (self.0 * noise).clamp(*self.1.start(), *self.1.end())
    }
}

#[derive(Clone, Debug)]
pub struct Options {
    // When the fit ends.
    /// A step is negligible at this many posterior standard deviations in each informed direction.
    pub negligible_step: f64,
    /// A precision has settled once it would move by this share of its standard deviation, or of itself.
    pub settled_spreads: f64,
    pub settled_change: f64,
    /// A measurement's weight has settled once it changes by less than this factor.
    pub settled_weight: f64,
    /// New weights for a larger share of the measurements than this make a new problem, whose range is searched for again.
    pub few_weights: f64,
    /// A fit is near its end once those tests are met within this factor, which suffices on a mesh that only gives a start.
    pub near: f64,

    // The outer loop.
    /// The most Gauss-Newton steps between two updates of all else.
    pub inner_steps: usize,
    /// Outliers can keep a fit from nearing its end, so after this many steps they are looked for anyway. Swings are damped from then on.
    pub patience: usize,
    /// On more unknowns than this, the range that a coarser mesh has found stays.
    pub range_search_limit: usize,
    /// An update that overshoots is damped to no less than this share, and a precision's grows back by at most this factor a round.
    pub least_share: f64,
    pub share_recovery: f64,
    /// The least share of a step that is tried where there are blind directions.
    pub least_step_share: f64,
    /// Such a step has turned back if it undoes this share of the one before. The errors of so many turns are kept.
    pub turning_share: f64,
    pub most_turns: usize,
    /// The curvature correction holds while the field stays this close to where it was found, as the root mean square.
    pub correction_holds_within: f64,
    /// The probes of that correction. Each costs a few flow solves in the data's space, and otherwise a solve with H.
    pub cheap_probes: ByMesh,
    pub krylov_probes: ByMesh,
    /// The most for a model whose predictions are costly.
    pub costly_probes: usize,
    /// The most that a central difference changes log k at any node: for the correction, and for the bias of the draws.
    pub probe_reach: f64,
    pub bias_reach: f64,
    /// Where the model cannot solve, such a difference is taken over these shares of its steps instead, one after the other.
    pub retreats: [f64; 2],

    // Blind directions, the mesh's error and local scales.
    /// The flattest field misses the truth by about this share of its own spread, if its values are as diverse as normal ones.
    pub blind_share_of_spread: f64,
    /// A field that varies along the flow looks nearly uniform, so this much may be hidden, however little is seen. That shrinks
    /// with the square of the values' diversity, since a plain background or a few facies rule it out. It is less
    /// in three dimensions than in two, where a level of the pressure crosses fewer features.
    pub hidden_spread: [f64; 2],
    /// The most estimates of the mesh's error while the outliers stay, and the revisions of the scales on one mesh.
    pub mesh_error_rounds: usize,
    pub scale_rounds: usize,
    /// The simulated fits behind a revision of the scales, and the parameters that the data determine in each one's neighbourhood.
    pub scale_draws: usize,
    pub parameters_a_scale: f64,
    /// A scale's prior counts for this share of those parameters, which bounds it from below.
    pub stationary_share: f64,

    // Outliers.
    /// One round discounts those that are at least this share of the worst one, which may have dragged the others along.
    pub share_of_worst: f64,
    /// A measurement may miss by this many times the detail that a blur takes from the field around it, as a share of its size.
    pub edge_allowance: f64,
    /// The largest share of a group that can be outliers.
    pub most_outliers: f64,
    /// The largest discount. The noise that an outlier is weighed against may still be swollen by it.
    pub largest_discount: f64,
    /// A measurement that has been cleared this often stays in.
    pub most_clearings: f64,

    // The line search.
    /// No step changes log k at any node by more than this, since the linearisation would not hold.
    pub longest_step: f64,
    pub trials: usize,
    /// A step is accepted once the objective falls by this share of what its slope promised.
    pub fair_share: f64,
    /// The factor that shortens a step lies within these.
    pub cuts: RangeInclusive<f64>,
    /// The most that a bend may be of the step. A larger one is beyond second order.
    pub largest_bend: f64,

    // The model's accuracy.
    /// Predictions must resolve the line search's comparisons. The loosest is also the tolerance of an explicit Jacobian.
    pub predictions: NoiseShare,
    /// A product with H needs only to keep its error below the noise.
    pub products: NoiseShare,
    /// Of all solves after a line search has failed, which their errors may have caused.
    pub precise: f64,

    // Krylov solves with H.
    /// The residual of the solves within a step, and their most iterations.
    pub rough_residual: f64,
    pub rough_iterations: usize,
    /// That of the step itself beyond a small mesh, if the probes wait for it. It converges more slowly, and the next step corrects it.
    pub step_residual: f64,
    /// One probe finds γ well enough if each group has this many measurements. Otherwise there are three.
    pub rows_for_one_probe: usize,
    /// A solve that leaves the residual ρ understates γ by up to this times ρ², as a share of it.
    pub unresolved_share: f64,
    /// A draw must reach this residual, and differ by at most this from its trailing mean. With both it is up to 2 % too
    /// small, and with the residual alone several times that. The reported error allows for the shortfall.
    pub draw_residual: f64,
    pub draw_drift: f64,
    pub draw_shortfall: f64,
    /// That of a product with the covariance. Averages over regions depend on the directions that converge last.
    pub covariance_residual: f64,
    /// The iterations after which such a solve has failed.
    pub most_iterations: usize,
    /// The combinations of the measurements that the range is learned from. With no more measurements, the evidence is exact.
    pub sketch_rows: usize,
    /// The most outliers whose own leverage is solved for.
    pub solved_leverages: usize,
    /// The blind directions that are deflated for a step, and for draws.
    pub blind_for_steps: usize,
    pub blind_for_draws: usize,
    /// The preconditioner's factor serves until its data have changed by this share.
    pub factor_holds_within: f64,

    // The draws.
    /// Those in the data's space need no flow solve. They add up to this many nodal values, within these numbers of draws.
    pub cheap_values: usize,
    pub cheap_draws: RangeInclusive<usize>,
    /// Those by Krylov solves, and the same if all measurements are local, since rough variances then follow them well.
    pub krylov_draws: ByMesh,
    pub local_draws: ByMesh,
    /// Those that are pushed through the model, for the bias of their predictions. A costly model counts as a large mesh.
    pub bias_draws: ByMesh,
    /// The mean variance of log k up to which an expansion of k to second order holds.
    pub expanded_variance: f64,
}

impl Options {
    /// The share of some weights that have not settled.
    pub fn unsettled_share(&self, new: &[f64], old: &[f64]) -> f64 {
        let differs = |(new, old): &(&f64, &f64)| (*new / *old).ln().abs() > self.settled_weight.ln();
        new.iter().zip(old).filter(differs).count() as f64 / old.len() as f64
    }

    pub const DEFAULT: Self = Self {
        negligible_step: 0.1,
        settled_spreads: 0.15,
        settled_change: 0.03,
        settled_weight: 2.0,
        few_weights: 0.01,
        near: 4.0,

        inner_steps: 2,
        patience: 5,
        range_search_limit: 20_000,
        least_share: 1.0 / 64.0,
        share_recovery: 1.5,
        least_step_share: 0.2,
        turning_share: 0.5,
        most_turns: 12,
        correction_holds_within: 0.1,
        cheap_probes: ByMesh { small: 64, middling: 32, large: 32 },
        krylov_probes: ByMesh { small: 32, middling: 16, large: 8 },
        costly_probes: 16,
        probe_reach: 0.3,
        bias_reach: 1.5,
        retreats: [0.25, 0.05],

        blind_share_of_spread: 0.3,
        hidden_spread: [0.45, 0.32],
        mesh_error_rounds: 2,
        scale_rounds: 3,
        scale_draws: 8,
        parameters_a_scale: 8.0,
        stationary_share: 0.03,

        share_of_worst: 0.7,
        edge_allowance: 3.0,
        most_outliers: 0.25,
        largest_discount: 0.01,
        most_clearings: 2.0,

        longest_step: 3.0,
        trials: 8,
        fair_share: 0.3,
        cuts: 0.1..=0.7,
        largest_bend: 0.75,

        predictions: NoiseShare(2e-3, 1e-10..=1e-4),
        products: NoiseShare(0.4, 1e-9..=0.02),
        precise: 1e-8,

        rough_residual: 0.1,
        rough_iterations: 50,
        step_residual: 0.25,
        rows_for_one_probe: 500,
        unresolved_share: 3.0,
        draw_residual: 0.04,
        draw_drift: 0.06,
        draw_shortfall: 0.015,
        covariance_residual: 3e-3,
        most_iterations: 2000,
        sketch_rows: 96,
        solved_leverages: 8,
        blind_for_steps: 8,
        blind_for_draws: 32,
        factor_holds_within: 0.25,

        cheap_values: 10_000_000,
        cheap_draws: 64..=1024,
        krylov_draws: ByMesh { small: 256, middling: 64, large: 32 },
        local_draws: ByMesh { small: 256, middling: 32, large: 16 },
        bias_draws: ByMesh { small: 128, middling: 32, large: 32 },
        expanded_variance: 1.0,
    };
}
