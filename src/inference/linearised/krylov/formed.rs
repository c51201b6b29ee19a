//! A Jacobian held as a matrix, whose products cost no solve.

use crate::inference::Target;
use crate::inference::target::side_by_side;
use crate::linalg::sparse::Csr;
use crate::linalg::{Mat, dense};
use crate::model::{Failure, Linearisation, Structure};

/// The rows that are not fitted count as zero.
pub struct Formed {
    /// The fitted rows, and their gradients as columns.
    rows: Vec<usize>,
    gradients: Mat,
    local_sensitivity: Csr,
    faint_directions: Vec<Vec<f64>>,
}

impl Formed {
    pub fn new(target: &Target, jacobian: &dyn Linearisation) -> crate::inference::Result<Self> {
        let rows: Vec<usize> = target.data.fitted_rows().collect();
        let structure = jacobian.structure();
        let shape = (target.data.values.len(), target.dimension());
        Ok(Self {
            gradients: side_by_side::gradients(target, jacobian, &rows)?,
            local_sensitivity: structure.map_or_else(|| Csr::zero(shape), Structure::local_sensitivity),
            faint_directions: structure
                .map(|known| known.faint_directions(target.options.blind_for_draws))
                .unwrap_or_default(),
            rows,
        })
    }
}

impl Linearisation for Formed {
    fn pull_back(&self, weights: &Mat) -> Result<Mat, Failure> {
        Ok(dense::product(self.gradients.view(), weights.select_rows(&self.rows).view()))
    }

    fn push_forward(&self, directions: &Mat) -> Result<Mat, Failure> {
        let changes = dense::product(self.gradients.transpose(), directions.view());
        Ok(changes.spread_rows(&self.rows, self.local_sensitivity.rows()))
    }

    fn structure(&self) -> Option<&dyn Structure> {
        Some(self)
    }

    fn shared(&self) -> Option<Box<dyn Linearisation + Sync + '_>> {
        Some(Box::new(self))
    }
}

impl Structure for Formed {
    fn local_sensitivity(&self) -> Csr {
        self.local_sensitivity.clone()
    }

    fn faint_directions(&self, count: usize) -> Vec<Vec<f64>> {
        self.faint_directions.iter().take(count).cloned().collect()
    }
}
