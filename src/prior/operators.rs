//! What a prior's precision is made of.

use std::sync::{Arc, OnceLock};

use crate::fem::diffusion::{Coefficients, Diffusion};
use crate::fem::mass::Mass;
use crate::fem::{Grid, Space};
use crate::linalg::multigrid::largest_scaled_eigenvalue;
use crate::linalg::parallel::shared;
use crate::linalg::sparse::Csr;

pub struct Operators {
    pub space: Arc<Space>,
    /// Whether the precision is A\*·M⁻¹·A\*, rather than A\*.
    pub is_squared: bool,
    pub kappa2: f64,
    pub operator: Diffusion,
    pub mass: Arc<Mass>,
    pub volumes: Arc<[f64]>,
    derived: Derived,
}

/// What only some solvers need of A\*.
#[derive(Default)]
struct Derived {
    diagonal: OnceLock<Vec<f64>>,
    largest_eigenvalue: OnceLock<f64>,
    on_subcells: OnceLock<(Csr, Vec<f64>)>,
}

impl Operators {
    pub fn new(space: Arc<Space>, is_squared: bool, coefficients: Coefficients) -> Self {
        Self {
            is_squared,
            kappa2: coefficients.kappa2,
            operator: Diffusion::new(space.clone(), coefficients),
            mass: Arc::new(Mass::new(space.clone())),
            volumes: space.integrals(&space.weights).into(),
            derived: Derived::default(),
            space,
        }
    }

    /// For another range. It shares all that does not depend on that.
    pub fn with(&self, coefficients: Coefficients) -> Self {
        Self {
            space: self.space.clone(),
            is_squared: self.is_squared,
            kappa2: coefficients.kappa2,
            operator: self.operator.with(coefficients),
            mass: self.mass.clone(),
            volumes: self.volumes.clone(),
            derived: Derived::default(),
        }
    }

    /// Those of A\*, in the pattern of [`Space::assembly`].
    pub fn entries(&self, grid: Grid) -> Vec<f64> {
        self.operator.entries(grid, self.mass.entries(grid))
    }

    /// A\*.
    pub fn matrix(&self, grid: Grid) -> Csr {
        self.space.assembly(grid).matrix(self.entries(grid))
    }

    /// About the diagonal of A\*.
    pub fn diagonal(&self) -> &[f64] {
        shared(&self.derived.diagonal, || self.operator.diagonal()).as_slice()
    }

    /// Of A\* scaled by that diagonal.
    pub fn largest_eigenvalue(&self) -> f64 {
        let estimate = || largest_scaled_eigenvalue(self.diagonal(), &|x| self.operator.rounded_product(x));
        *shared(&self.derived.largest_eigenvalue, estimate)
    }

    /// [`Diffusion::on_subcells`].
    pub fn on_subcells(&self) -> &(Csr, Vec<f64>) {
        shared(&self.derived.on_subcells, || self.operator.on_subcells())
    }
}
