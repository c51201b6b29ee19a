//! Bases, quadrature, cell kernels, assembly and point location.

pub mod detail;
pub mod diffusion;
mod dissection;
pub mod locate;
pub mod mass;
mod neighbourhood;
pub mod ramps;
pub mod scatter;
pub mod schwarz;
mod space;
mod subcells;
pub mod tensor;
#[cfg(test)]
mod tests;

pub use space::{FacePoint, Space, TASK_CELLS};

/// Runs an expression with the dimension as the constant `D`, compiled as by `vectorized!`.
macro_rules! specialized {
    ($dim:expr, $d:ident, $($dispatch:tt)+) => {
        if $dim == 2 {
            const $d: usize = 2;
            $crate::linalg::simd::vectorized!($($dispatch)+)
        } else {
            const $d: usize = 3;
            $crate::linalg::simd::vectorized!($($dispatch)+)
        }
    };
}
pub(crate) use specialized;
