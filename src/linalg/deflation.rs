//! A few directions along which a symmetric positive definite matrix H is known exactly.

use super::{Mat, WIDE, dense, runs};

/// The shares by which the diagonal is raised, one after the other, since the directions may be nearly dependent.
const SHIFTS: [f64; 3] = [1e-5, 1e-3, 1e-1];

pub struct Subspace {
    /// Z, H·Z and E⁻¹ = (Zᵀ·H·Z)⁻¹.
    directions: Mat,
    images: Mat,
    inverse: Mat,
}

impl Subspace {
    /// `None` if there are no directions, or E cannot be made definite.
    pub fn new(directions: Mat, images: Mat) -> Option<Self> {
        let galerkin = dense::product(directions.transpose(), images.view());
        let raised = |shift: f64| {
            galerkin.clone().map(|i, j, entry| if i == j { entry * (1.0 + shift) } else { entry })
        };
        let inverse = SHIFTS.into_iter().find_map(|shift| dense::inverse(&raised(shift)).ok())?;
        (directions.ncols() > 0).then_some(Self { directions, images, inverse })
    }

    /// E⁻¹·basisᵀ·x.
    fn coefficients(&self, basis: &Mat, x: &Mat) -> Mat {
        dense::product(self.inverse.view(), dense::product(basis.transpose(), x.view()).view())
    }

    /// The part of draws from N(0, H⁻¹) along the directions, which is independent of their rest.
    pub fn part(&self, draws: &Mat) -> Mat {
        dense::product(self.directions.view(), self.coefficients(&self.images, draws).view())
    }

    /// The variances of that part: the diagonal of Z·E⁻¹·Zᵀ.
    pub fn variances(&self) -> Vec<f64> {
        let mut variances = Mat::zeros(self.directions.nrows(), 1);
        for some in runs(0..self.directions.ncols(), WIDE) {
            let solved = dense::product(self.directions.view(), self.inverse.subcols(some.clone()));
            variances = variances.shifted(
                1.0,
                &solved.map(|i, j, value| value * self.directions[(i, some.start + j)]).row_sums(),
            );
        }
        variances.map(|_, _, variance| variance.max(0.0)).into_values()
    }

    /// Treats the directions exactly, and leaves the rest to another preconditioner P. This is the balancing form,
    /// Z·E⁻¹·Zᵀ·r + (I − Z·E⁻¹·(HZ)ᵀ)·P⁻¹·(I − HZ·E⁻¹·Zᵀ)·r, which is definite whatever the errors in HZ.
    pub fn precondition(&self, residual: &Mat, other: impl Fn(Mat) -> Mat) -> Mat {
        let exact = self.coefficients(&self.directions, residual);
        let mut rest = residual.clone();
        dense::add_product(&mut rest, -1.0, self.images.view(), exact.view());
        let mut result = other(rest);
        let along = exact.plus(-1.0, &self.coefficients(&self.images, &result));
        dense::add_product(&mut result, 1.0, self.directions.view(), along.view());
        result
    }
}
