//! Bases, quadrature, cell kernels, assembly and point location.

pub mod assembly;
mod derived;
pub mod detail;
pub mod diffusion;
pub mod locate;
pub mod mass;
mod neighbourhood;
pub mod packed;
pub mod ramps;
pub mod scatter;
pub mod schwarz;
mod space;
mod subcells;
pub mod tensor;
#[cfg(test)]
mod tests;
pub mod transfer;

pub use derived::Grid;
pub use space::{FacePoint, Space};

/// Cells in one task of a loop that sets something up.
pub const TASK_CELLS: usize = 64;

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
