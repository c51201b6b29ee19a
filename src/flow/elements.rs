//! The choice between the two kinds of element.

use super::mixed::Darcy;
use super::pressure::{PressureFlow, Use};
use super::sensor::NodalFlow;
use crate::linalg::{Batch, Mat};
use crate::model::{Accuracy, Effort, Evaluation, Failure, Model, Prediction, Solver, Weigh};

#[derive(Clone, Copy, Debug, PartialEq, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Elements {
    Mixed,
    Pressure,
}

impl Elements {
    pub fn name(self) -> &'static str {
        match self {
            Self::Mixed => "mixed",
            Self::Pressure => "pressure",
        }
    }
}

/// The flow as a forward model.
pub enum Flow {
    Mixed(Darcy),
    Pressure(Box<PressureFlow>),
}

impl Flow {
    fn model(&self) -> &dyn Model {
        match self {
            Self::Mixed(model) => model,
            Self::Pressure(model) => &**model,
        }
    }

    pub fn solver(&self) -> &dyn Solver {
        match self {
            Self::Mixed(model) => model,
            Self::Pressure(model) => &**model,
        }
    }

    /// Frees the solver's memory until the next prediction.
    pub fn release(&self) {
        match self {
            Self::Mixed(model) => model.release(),
            Self::Pressure(model) => model.release(),
        }
    }

    /// For one field: what the sensors read, each experiment's flow, and the most iterations that a solve took. A
    /// transient flow is that at the latest sensor's time.
    pub fn solve_fully(
        &self,
        field: &[f64],
        accuracy: Accuracy,
    ) -> Result<(Vec<f64>, Vec<NodalFlow>, usize), Failure> {
        let field = &Batch::from_columns(&[field]);
        match self {
            Self::Mixed(model) => {
                let (values, solution) = model.solve(field, accuracy)?;
                Ok((values.column(0), solution.nodal_flows(), solution.iterations))
            }
            Self::Pressure(model) => {
                let (values, solution) = model.solve(field, accuracy, Use::Once)?;
                Ok((values.column(0), solution.nodal_flows(), solution.iterations()))
            }
        }
    }
}

impl Model for Flow {
    fn linearise(&self, field: &[f64], accuracy: Accuracy) -> Result<Prediction<'_>, Failure> {
        self.model().linearise(field, accuracy)
    }

    fn evaluate(
        &self,
        fields: &Mat,
        accuracy: Accuracy,
        weigh: Option<Weigh>,
    ) -> Result<Evaluation, Failure> {
        self.model().evaluate(fields, accuracy, weigh)
    }

    fn effort(&self, rows: usize) -> Effort {
        self.model().effort(rows)
    }

    fn is_local(&self) -> bool {
        self.model().is_local()
    }

    fn is_costly(&self) -> bool {
        self.model().is_costly()
    }
}
