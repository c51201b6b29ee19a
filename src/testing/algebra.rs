//! Operators on dense matrices, so that a test's reference reads as its formula.

use std::ops::{Add, Div, Mul, Sub};

use crate::linalg::{Mat, View, dense};

/// A matrix, owned or borrowed.
pub trait Operand {
    fn operand(&self) -> View<'_>;
}

impl Operand for Mat {
    fn operand(&self) -> View<'_> {
        self.view()
    }
}

impl Operand for &Mat {
    fn operand(&self) -> View<'_> {
        self.view()
    }
}

impl Operand for View<'_> {
    fn operand(&self) -> View<'_> {
        *self
    }
}

fn combine(a: f64, x: View, b: f64, y: View) -> Mat {
    assert_eq!(x.shape(), y.shape());
    let [x, y] = [x, y].map(View::to_owned);
    Mat::from_fn(x.nrows(), x.ncols(), |i, j| a * x[(i, j)] + b * y[(i, j)])
}

macro_rules! operators {
    ($($left:ty),*) => {$(
        impl<Right: Operand> Add<Right> for $left {
            type Output = Mat;
            fn add(self, right: Right) -> Mat {
                combine(1.0, self.operand(), 1.0, right.operand())
            }
        }

        impl<Right: Operand> Sub<Right> for $left {
            type Output = Mat;
            fn sub(self, right: Right) -> Mat {
                combine(1.0, self.operand(), -1.0, right.operand())
            }
        }

        impl<Right: Operand> Mul<Right> for $left {
            type Output = Mat;
            fn mul(self, right: Right) -> Mat {
                dense::product(self.operand(), right.operand())
            }
        }

        impl Mul<f64> for $left {
            type Output = Mat;
            fn mul(self, factor: f64) -> Mat {
                combine(factor, self.operand(), 0.0, self.operand())
            }
        }

        impl Div<f64> for $left {
            type Output = Mat;
            fn div(self, divisor: f64) -> Mat {
                combine(divisor.recip(), self.operand(), 0.0, self.operand())
            }
        }
    )*};
}
operators!(Mat, &Mat, View<'_>);

impl Mat {
    pub(crate) fn sum(&self) -> f64 {
        self.values().iter().sum()
    }

    pub(crate) fn norm(&self) -> f64 {
        self.values().iter().map(|entry| entry * entry).sum::<f64>().sqrt()
    }

    pub(crate) fn trace(&self) -> f64 {
        (0..self.nrows()).map(|i| self[(i, i)]).sum()
    }

    /// Of the determinant's magnitude, by reflections, which share nothing with Cholesky's elimination.
    pub(crate) fn log_determinant(&self) -> f64 {
        (dense::orthonormal_basis(self.clone()).transpose() * self).diagonal().map(f64::ln).sum()
    }

    /// Of any regular matrix.
    pub fn general_inverse(&self) -> Self {
        dense::least_squares(self, &Self::identity(self.nrows()))
    }
}
