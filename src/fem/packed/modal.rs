//! Cell matrices that one basis along each axis makes diagonal: the mass matrix, its inverse, and the inverse of a box's stiffness.

use fearless_simd::{Simd, f32x8};

use super::{Kernel, Packed, Values, load, store};
use crate::fem::specialized;
use crate::fem::tensor::{Matrix, TO_MODES, TO_POINTS, UNTEST, transform, transpose};
use crate::linalg::simd::unroll;
use crate::mesh::reference::node_count;

/// The matrix T along each axis.
#[derive(Clone, Copy)]
pub enum Basis {
    /// [`TO_POINTS`].
    Points,
    /// [`UNTEST`].
    Loads,
    /// [`TO_MODES`].
    Modes,
}

/// Tᵀ·diag(weights)·T, between any shares of the cell's nodes and then any factors on the mesh's.
pub struct Modal<'a> {
    pub dim: usize,
    pub basis: Basis,
    pub weights: &'a Packed,
    pub shares: Option<&'a Packed>,
    pub factors: Option<&'a [f64]>,
}

#[inline(always)]
fn scale<S: Simd, const D: usize>(simd: S, factors: &Packed, pack: usize, values: &mut [f32x8<S>; 27]) {
    let factors = factors.at(simd, pack, node_count(D));
    unroll!(f32x8<S>, i < node_count(D), 27 => { values[i] *= factors[i].load(simd) });
}

impl Modal<'_> {
    #[inline(always)]
    fn product<S: Simd, const D: usize>(
        &self,
        simd: S,
        [into, back]: [Matrix; 2],
        pack: usize,
        values: &mut Values,
    ) {
        let mut x = load::<S, D>(simd, values);
        if let Some(shares) = self.shares {
            scale::<S, D>(simd, shares, pack, &mut x);
        }
        transform::<_, D>(into, &mut x);
        scale::<S, D>(simd, self.weights, pack, &mut x);
        transform::<_, D>(back, &mut x);
        if let Some(shares) = self.shares {
            scale::<S, D>(simd, shares, pack, &mut x);
        }
        store::<S, D>(&x, values);
    }
}

impl Kernel for Modal<'_> {
    fn apply(&self, pack: usize, _: f32, values: &mut Values) {
        macro_rules! product {
            ($matrix:expr) => {
                specialized!(self.dim, D, simd => self.product::<_, D>(simd, const { [$matrix, transpose($matrix)] }, pack, values))
            };
        }
        match self.basis {
            Basis::Points => product!(TO_POINTS),
            Basis::Loads => product!(UNTEST),
            Basis::Modes => product!(TO_MODES),
        }
    }

    fn unit(&self) -> f64 {
        self.weights.unit * self.shares.map_or(1.0, |shares| shares.unit.powi(2))
    }

    fn is_differential(&self) -> bool {
        false
    }

    fn factors(&self) -> Option<&[f64]> {
        self.factors
    }
}
