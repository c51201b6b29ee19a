//! What predicts the measurements: the built-in flow, a model behind servers, or one of the library's user.

pub mod bores;
pub mod coefficients;
mod edges;
pub(super) mod elements;
pub(super) mod mesh_error;
pub mod placement;
pub mod second_mesh;
pub mod setting;

use crate::config::{Config, Located};
use crate::external::{Contract, External, Fault, Service};
use crate::flow::Flow;
use crate::io::observations::Observations;
use crate::model::{Failure, Model, Solver, Stateless};
use crate::problem::{Error, Notes, Result};

pub enum Physics<'m> {
    Flow(Flow),
    External(External),
    Own(&'m dyn Model, Stateless),
}

impl Physics<'_> {
    pub(in crate::problem) fn external(
        service: &Service,
        config: &Config,
        nodes: usize,
        table: &Observations,
    ) -> Self {
        let contract = Contract {
            inputs: nodes,
            outputs: table.sites.len(),
            needs_jacobian: config.inference.uses_newton() || config.holdout.value > 0.0,
        };
        let measured = table.measurements.iter().map(|measurement| measurement.site).collect();
        Self::External(External::new(service, contract, measured))
    }

    /// Refuses servers of another model, and goes on without those that do not answer unless none does.
    pub(in crate::problem) fn greet(&self, config: &Config, notes: Notes) -> Result<()> {
        let (Self::External(model), Some(Located { value: service, name })) = (self, &config.model) else {
            return Ok(());
        };
        let faults = model.greet();
        if let Some(mismatch) = faults.iter().find(|fault| matches!(fault, Fault::Mismatch(_))) {
            return Err(Error::Input(format!("{name}: {}", mismatch.message())));
        }
        let messages: Vec<&str> = faults.iter().map(Fault::message).collect();
        if faults.len() == service.urls.len() {
            let message = format!("{name}: {}; start the server, or correct its URL", messages.join("; "));
            return Err(Failure::explained(message, false).into());
        }
        messages.into_iter().for_each(|message| notes(format!("{name}: {message}; the other servers go on")));
        Ok(())
    }

    pub fn solver(&self) -> &dyn Solver {
        match self {
            Self::Flow(flow) => flow.solver(),
            Self::External(model) => model.solver(),
            Self::Own(_, solver) => solver,
        }
    }

    /// Frees the solver's memory until the next prediction.
    pub fn release(&self) {
        if let Self::Flow(flow) = self {
            flow.release();
        }
    }

    /// What to say of servers that were given up.
    pub fn losses(&self) -> Vec<String> {
        let Self::External(model) = self else { return Vec::new() };
        model.losses().into_iter().map(|fault| format!("{fault}; the other servers took over")).collect()
    }
}

impl<'m> std::ops::Deref for Physics<'m> {
    type Target = dyn Model + 'm;

    fn deref(&self) -> &Self::Target {
        match self {
            Self::Flow(flow) => flow,
            Self::External(model) => model,
            Self::Own(model, _) => *model,
        }
    }
}
