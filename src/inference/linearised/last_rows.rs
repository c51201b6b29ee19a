//! The local data for which a preconditioner was last factored.
//!
//! That factor is costly, and serves while the data change little. The prior keeps it for as long as it is asked for the
//! same data. Those belong to the fit's state, so that a resumed run has the same factor.

use serde::{Deserialize, Serialize};

use crate::linalg::relative_distance;
use crate::linalg::sparse::Csr;
use crate::model::Shape;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct LastRows {
    #[serde(with = "crate::store::bulk")]
    entries: Vec<f64>,
    shape: Shape,
}

impl LastRows {
    /// Puts the last rows in place of these if they lie within a relative distance, and otherwise remembers these.
    pub(super) fn reuse(&mut self, rows: &mut Csr, shape: Shape, slack: f64) {
        if self.shape == shape
            && self.entries.len() == rows.nnz()
            && relative_distance(rows.data(), &self.entries) <= slack
        {
            rows.data_mut().copy_from_slice(&self.entries);
        } else {
            *self = Self { entries: rows.data().to_vec(), shape };
        }
    }
}
