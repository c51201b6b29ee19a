//! The phases of a fit on one mesh, and the passage between them.

use serde::{Deserialize, Serialize};

use crate::inference::Stop;

/// Every round revises the precisions. The costlier revisions wait until the field is near its end.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Phase {
    /// The field is still far from its end.
    Descent,
    /// The field has come from a coarser mesh, and one round takes out the interpolation's error.
    Arrival,
    /// The range is searched for, until it or the field settles.
    Range,
    /// The curvature correction is found, which turns the mode into the centre.
    Centre,
    Ended(Stop),
}

/// How far a round has moved, against what is negligible.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Distance {
    Far,
    Near,
    Settled,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    /// The range has moved by no more than its standard deviation, or there is none to search for.
    RangeSettled,
    Stepped(Distance),
    /// The outliers, the mesh's errors or the local scales have changed, and with them the problem.
    NewWeights(Distance),
    /// No step makes the fit better, even with precise solves.
    Stuck,
}

impl Phase {
    pub fn after(self, outcome: Outcome) -> Self {
        use Distance::{Far, Settled};
        use Outcome::{NewWeights, RangeSettled, Stepped, Stuck};
        match (self, outcome) {
            (Self::Ended(_), _) => self,
            (_, Stuck) => Self::Ended(Stop::Stalled),
            (Self::Range, RangeSettled) => Self::Centre,
            (_, RangeSettled) => self,
            (Self::Arrival, _) => Self::Range,
            (_, NewWeights(Far)) | (Self::Descent, Stepped(Far)) => Self::Descent,
            (_, NewWeights(_)) | (Self::Descent, Stepped(_)) | (Self::Range, Stepped(Far)) => Self::Range,
            (Self::Centre, Stepped(Settled)) => Self::Ended(Stop::Converged),
            (Self::Range | Self::Centre, Stepped(_)) => Self::Centre,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Distance::*;
    use super::Outcome::*;
    use super::*;

    const CONVERGED: Phase = Phase::Ended(Stop::Converged);

    fn after(start: Phase, outcomes: &[Outcome]) -> Phase {
        outcomes.iter().fold(start, |phase, &outcome| phase.after(outcome))
    }

    #[test]
    fn a_fit_descends_then_finds_its_range_and_then_its_centre() {
        assert_eq!(after(Phase::Descent, &[Stepped(Far), RangeSettled, Stepped(Far)]), Phase::Descent);
        assert_eq!(after(Phase::Descent, &[Stepped(Near), NewWeights(Near), Stepped(Far)]), Phase::Range);
        assert_eq!(after(Phase::Descent, &[Stepped(Near), Stepped(Settled)]), Phase::Centre);
        assert_eq!(after(Phase::Range, &[RangeSettled, Stepped(Far), Stepped(Near)]), Phase::Centre);
        assert_eq!(after(Phase::Arrival, &[NewWeights(Far), RangeSettled, Stepped(Settled)]), CONVERGED);
    }

    #[test]
    fn only_a_settled_round_with_the_correction_and_the_same_outliers_converges() {
        let distances = [Far, Near, Settled];
        for phase in [Phase::Descent, Phase::Arrival, Phase::Range, Phase::Centre] {
            for outcome in [distances.map(Stepped), distances.map(NewWeights), [RangeSettled; 3]].concat() {
                assert_eq!(
                    phase.after(outcome) == CONVERGED,
                    (phase, outcome) == (Phase::Centre, Stepped(Settled))
                );
                assert_eq!(CONVERGED.after(outcome), CONVERGED);
            }
            assert_eq!(phase.after(Stuck), Phase::Ended(Stop::Stalled));
        }
    }

    #[test]
    fn new_outliers_reopen_the_range() {
        assert_eq!(Phase::Centre.after(NewWeights(Settled)), Phase::Range);
        assert_eq!(Phase::Centre.after(NewWeights(Far)), Phase::Descent);
    }
}
