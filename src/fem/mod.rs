//! Bases, quadrature, cell kernels, assembly and point location.

pub mod diffusion;
pub mod locate;
pub mod mass;
pub mod scatter;
mod space;
pub mod tensor;
#[cfg(test)]
mod tests;

pub use space::{FacePoint, Space};

/// Runs an expression with the dimension as the constant `D`, compiled for every instruction set.
macro_rules! specialized {
    ($dim:expr, $d:ident, $simd:pat => $body:expr) => {
        if $dim == 2 {
            const $d: usize = 2;
            $crate::linalg::simd::vectorized!($simd => $body)
        } else {
            const $d: usize = 3;
            $crate::linalg::simd::vectorized!($simd => $body)
        }
    };
}
pub(crate) use specialized;
