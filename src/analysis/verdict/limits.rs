//! The checks of what limits an answer: the directions that one flow cannot see, and the mesh.

use super::{Finding, percent};
use crate::io::observations::Quantity;
use crate::result::Outcome;
use crate::result::summary::Status::{Caution, Pass};

/// The share of the field's variance, and of the measurements', from which each is worth acting on.
const LARGE_BLIND_SHARE: f64 = 0.5;
const LARGE_MESH_SHARE: f64 = 0.2;

pub fn blind(Outcome { problem, summary, .. }: &Outcome) -> Option<Finding> {
    let share = Some(summary.blind_share).filter(|&share| share > 0.0)?;
    let text = format!(
        "The velocities of one flow stay the same if k is multiplied by any function of the pressure, and {} of the field's \
         variance is of that kind.",
        percent(share)
    );
    if share < LARGE_BLIND_SHARE {
        return Some((Pass, text));
    }
    let more = if problem.observations.has(Quantity::is_head) { "more " } else { "" };
    Some((
        Caution,
        format!(
            "{text} A second flow in another direction would settle it, and so would {more}pressures along this one. \
         `bfr design --quantity pressure` says where to measure them."
        ),
    ))
}

pub fn mesh(Outcome { problem, summary, .. }: &Outcome) -> Option<Finding> {
    let Some(share) = summary.mesh_error_share else {
        let text = "The mesh's own error could not be estimated, since the flow could not be solved on a second mesh. The \
                    intervals leave it out, so compare this result with one at another mesh.refinement.";
        return problem.weighs_mesh_error().then(|| (Caution, text.into()));
    };
    let text = format!(
        "The mesh's own error makes up {} of the measurements' variance, and counts as noise.",
        percent(share)
    );
    Some(match share < LARGE_MESH_SHARE {
        true => (Pass, text),
        false => {
            (Caution, format!("{text} The mesh limits the answer; refine it by raising mesh.refinement."))
        }
    })
}
