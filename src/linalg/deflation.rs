//! A few directions along which a symmetric positive definite matrix H is known exactly.

use super::{Compact, LANES, Mat, dense, runs};

/// The shares by which the diagonal is raised, one after the other, since the directions may be nearly dependent.
const SHIFTS: [f64; 3] = [1e-5, 1e-3, 1e-1];

pub struct Subspace {
    /// Z, H·Z and E⁻¹ = (Zᵀ·H·Z)⁻¹.
    directions: Compact,
    images: Compact,
    inverse: Mat,
}

impl Subspace {
    /// `None` if there are no directions, or E cannot be made definite.
    pub fn new(directions: Compact, images: Compact) -> Option<Self> {
        let count = directions.ncols();
        let mut galerkin = Mat::with_room(count, count);
        runs(0..count, LANES)
            .for_each(|some| galerkin.append(directions.overlaps(&images.subcols(some)).view()));
        let raised = |shift: f64| {
            galerkin.clone().map(|i, j, entry| if i == j { entry * (1.0 + shift) } else { entry })
        };
        let inverse = SHIFTS.into_iter().find_map(|shift| dense::inverse(&raised(shift)).ok())?;
        (count > 0).then_some(Self { directions, images, inverse })
    }

    /// E⁻¹·basisᵀ·x.
    fn coefficients(&self, basis: &Compact, x: &Mat) -> Mat {
        dense::product(self.inverse.view(), basis.overlaps(x).view())
    }

    /// Z·weights.
    fn combined(&self, weights: &Mat) -> Mat {
        self.directions.added_to(Mat::zeros(self.directions.nrows(), weights.ncols()), weights)
    }

    /// The part of draws from N(0, H⁻¹) along the directions, which is independent of their rest.
    pub fn part(&self, draws: &Mat) -> Mat {
        self.combined(&self.coefficients(&self.images, draws))
    }

    /// The variances of that part: the diagonal of Z·E⁻¹·Zᵀ.
    pub fn variances(&self) -> Vec<f64> {
        let mut variances = Mat::zeros(self.directions.nrows(), 1);
        for some in runs(0..self.directions.ncols(), LANES) {
            let solved = self.combined(&self.inverse.subcols(some.clone()).to_owned());
            let products = solved.zip_map(&self.directions.subcols(some), |_, solved, own| solved * own);
            variances = variances.shifted(1.0, &products.row_sums());
        }
        variances.map(|_, _, variance| variance.max(0.0)).into_values()
    }

    /// Treats the directions exactly, and leaves the rest to another preconditioner P. This is the balancing form,
    /// Z·E⁻¹·Zᵀ·r + (I − Z·E⁻¹·(HZ)ᵀ)·P⁻¹·(I − HZ·E⁻¹·Zᵀ)·r, which is definite whatever the errors in HZ.
    pub fn precondition(&self, residual: &Mat, other: impl Fn(Mat) -> Mat) -> Mat {
        let exact = self.coefficients(&self.directions, residual);
        let result = other(self.images.added_to(residual.clone(), &exact.clone().scaled(-1.0)));
        let along = exact.plus(-1.0, &self.coefficients(&self.images, &result));
        self.directions.added_to(result, &along)
    }
}
