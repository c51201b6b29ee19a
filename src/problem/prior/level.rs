//! What is done about the level of log k, and what the user is told of it.

use crate::config::{Config, Edition};
use crate::inference::Method;
use crate::model::Level;
use crate::prior::{Correlation, Kind};

#[derive(Clone, Copy)]
pub struct LevelChoice {
    /// Whether multiplying k by a constant changes the data.
    pub is_identified: bool,
    pub rule: Level,
    /// Whether the standard deviations include the uncertainty of a level that is not held.
    is_honest: bool,
}

impl LevelChoice {
    pub fn new(config: &Config, is_identified: bool) -> Self {
        let recipe = &config.prior.recipe.value;
        let learns_level = config.edition != Edition::First;
        let is_variational = matches!(config.inference.method, Method::Svi(_));
        // A mean without a range says where to start, but not how far the level may lie from it.
        let has_exact_mean = config.prior.mean.is_some() && recipe.correlation != Correlation::Learned;
        let is_complete = has_exact_mean
            && recipe.correlation != Correlation::Domain
            && recipe.sigma.or(recipe.precision).is_some();
        // The paper's algorithm leaves the level free.
        let is_open = !(is_identified || learns_level && is_complete) && config.inference.uses_newton();
        // A constant prior is one of the level alone. Given its mean, zones about it need no more.
        let is_constant = recipe.kind == Kind::Constant;
        let is_held =
            if is_constant { config.prior.zones.is_some() && config.prior.mean.is_some() } else { is_open };
        let rule = match config.prior.hold_level.unwrap_or(is_held) {
            true => Level::Held,
            false if has_exact_mean || is_constant || is_variational || !learns_level => Level::Prior,
            false => Level::Learned,
        };
        Self { is_identified, rule, is_honest: !is_variational }
    }

    pub fn is_held(self) -> bool {
        self.rule == Level::Held
    }

    /// What to tell the user if the data cannot determine the level.
    pub fn warning(self) -> Option<String> {
        let consequence = match (self.is_held(), self.is_honest) {
            (true, _) => "It is held at the prior mean, and the standard deviations are conditional on that",
            (false, true) => {
                "The prior alone places it, and the standard deviations include that uncertainty"
            }
            (false, false) => {
                "It follows the prior mean, and the standard deviations do not show its uncertainty"
            }
        };
        (!self.is_identified).then(|| {
            format!(
                "the data do not identify the level of log k: multiplying k by a constant leaves them unchanged. {consequence}. \
                 One measurement of log_k, or of pressure where a source drives the flow, would settle it"
            )
        })
    }
}
