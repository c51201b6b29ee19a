//! What the cell kernels need of a register, and the choice of instruction set at run time.

use std::ops::{Add, Mul, Sub};
use std::sync::OnceLock;

use fearless_simd::prelude::*;
use fearless_simd::{Level, f32x8, f64x4};

use super::Lanes;

/// The widest instruction set of this processor, unless `BFR_SIMD` is `portable` or `avx2`.
pub fn level() -> Level {
    static LEVEL: OnceLock<Level> = OnceLock::new();
    *LEVEL.get_or_init(|| match std::env::var("BFR_SIMD").as_deref() {
        Ok("portable") => Level::baseline(),
        #[cfg(target_arch = "x86_64")]
        Ok("avx2") => Level::new().as_avx2().map_or(Level::new(), Level::Avx2),
        _ => Level::new(),
    })
}

/// The instruction set that every processor of this architecture has.
#[cfg(target_arch = "x86_64")]
pub fn baseline() -> fearless_simd::Sse2 {
    Level::baseline().as_sse2().expect("SSE2 is part of x86-64")
}

#[cfg(target_arch = "aarch64")]
pub fn baseline() -> fearless_simd::Neon {
    Level::baseline().as_neon().expect("NEON is part of AArch64")
}

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
pub fn baseline() -> fearless_simd::Fallback {
    fearless_simd::Fallback::new()
}

/// Compiles an expression for AVX2 and for the [`baseline`], and runs the best. With `widest if CONSTANT,` it is
/// compiled for AVX-512 too, which pays only for hot loops over sixteen singles. Whatever the expression calls
/// must be `#[inline(always)]`, or it is compiled for the baseline alone.
macro_rules! vectorized {
    (widest if $wide:expr, $simd:pat => $body:expr) => {
        'dispatch: {
            #[cfg(target_arch = "x86_64")]
            if const { $wide } && let Some(token) = $crate::linalg::simd::level().as_avx512() {
                break 'dispatch $crate::linalg::simd::vectorized!(@ token, $simd, $body);
            }
            $crate::linalg::simd::vectorized!($simd => $body)
        }
    };
    ($simd:pat => $body:expr) => {
        'dispatch: {
            #[cfg(target_arch = "x86_64")]
            if let Some(token) = $crate::linalg::simd::level().as_avx2() {
                break 'dispatch $crate::linalg::simd::vectorized!(@ token, $simd, $body);
            }
            $crate::linalg::simd::vectorized!(@ $crate::linalg::simd::baseline(), $simd, $body)
        }
    };
    (@ $token:expr, $simd:pat, $body:expr) => {{
        let token = $token;
        let $simd = token;
        fearless_simd::Simd::vectorize(token, #[inline(always)] || $body)
    }};
}
pub(crate) use vectorized;

/// Repeats a block for each index below a constant, which is at most the literal after it. The loop is
/// unrolled if the [`Vector`] type asks for it, which lets the values stay in registers.
macro_rules! unroll {
    ($vector:ty, $index:ident < $count:expr, 3 => $body:block) => {
        unroll!(@ $vector, $index, $count, $body, 0 1 2)
    };
    ($vector:ty, $index:ident < $count:expr, 4 => $body:block) => {
        unroll!(@ $vector, $index, $count, $body, 0 1 2 3)
    };
    ($vector:ty, $index:ident < $count:expr, 8 => $body:block) => {
        unroll!(@ $vector, $index, $count, $body, 0 1 2 3 4 5 6 7)
    };
    ($vector:ty, $index:ident < $count:expr, 9 => $body:block) => {
        unroll!(@ $vector, $index, $count, $body, 0 1 2 3 4 5 6 7 8)
    };
    ($vector:ty, $index:ident < $count:expr, 27 => $body:block) => {
        unroll!(@ $vector, $index, $count, $body, 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26)
    };
    (@ $vector:ty, $index:ident, $count:expr, $body:block, $($value:literal)*) => {
        if const { <$vector as $crate::linalg::simd::Vector>::UNROLLED } {
            $(if const { $value < $count } {
                let $index: usize = std::convert::identity($value);
                $body
            })*
        } else {
            #[allow(clippy::manual_memcpy, reason = "a copy of single registers can be optimised away")]
            for $index in 0..$count $body
        }
    };
}
pub(crate) use unroll;

/// 0..count, with the count hidden from the compiler. Otherwise it interleaves the loop's turns, and runs out
/// of registers. It still knows the bound, and so needs no index checks.
#[inline(always)]
pub fn rolled(count: usize) -> std::ops::Range<usize> {
    0..if count > 1 { std::hint::black_box(count).min(count) } else { count }
}

/// What sum factorisation needs of a value.
pub trait Vector: Copy + Add<Output = Self> + Sub<Output = Self> + Mul<Output = Self> {
    /// Whether [`unroll!`] unrolls. That pays only for the types of the hot kernels.
    const UNROLLED: bool = false;

    /// `value` in every element.
    fn constant(self, value: f64) -> Self;
    /// `self * factor + term`.
    fn fma(self, factor: Self, term: Self) -> Self;

    #[inline(always)]
    fn times(self, factor: f64) -> Self {
        self * self.constant(factor)
    }

    #[inline(always)]
    fn times_plus(self, factor: f64, term: Self) -> Self {
        self.fma(self.constant(factor), term)
    }
}

impl Vector for f64 {
    #[inline(always)]
    fn constant(self, value: f64) -> Self {
        value
    }
    #[inline(always)]
    fn fma(self, factor: Self, term: Self) -> Self {
        self * factor + term
    }
}

impl Vector for Lanes {
    #[inline(always)]
    fn constant(self, value: f64) -> Self {
        Self::splat(value)
    }
    #[inline(always)]
    fn fma(self, factor: Self, term: Self) -> Self {
        self * factor + term
    }
}

impl<S: Simd> Vector for f64x4<S> {
    const UNROLLED: bool = size_of::<Self>() <= size_of::<S::f32s>();

    #[inline(always)]
    fn constant(self, value: f64) -> Self {
        Self::splat(self.simd, value)
    }
    #[inline(always)]
    fn fma(self, factor: Self, term: Self) -> Self {
        self.mul_add(factor, term)
    }
}

impl<S: Simd> Vector for f32x8<S> {
    const UNROLLED: bool = size_of::<Self>() <= size_of::<S::f32s>();

    #[inline(always)]
    fn constant(self, value: f64) -> Self {
        Self::splat(self.simd, value as f32)
    }
    #[inline(always)]
    fn fma(self, factor: Self, term: Self) -> Self {
        self.mul_add(factor, term)
    }
}

#[cfg(target_arch = "x86_64")]
fearless_simd::kernel!(
    #[inline(always)]
    fn prefetch_line(token: Avx2, address: *const i8) {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(address);
    }
);

/// Asks for `count` values from `first` on to be brought into the cache. They need not exist. The cell
/// kernels are too long for the processor to look past, so without this each cell would wait for memory.
#[inline(always)]
#[cfg_attr(not(target_arch = "x86_64"), allow(unused_variables))]
pub fn prefetch<S: Simd, T>(simd: S, values: &[T], first: usize, count: usize) {
    #[cfg(target_arch = "x86_64")]
    if let Some(token) = simd.level().as_avx2() {
        for line in 0..(count * size_of::<T>()).div_ceil(64) {
            prefetch_line(token, values.as_ptr().wrapping_add(first).cast::<i8>().wrapping_add(64 * line));
        }
    }
}

/// A scalar for each sample, in a register.
#[inline(always)]
pub fn load<S: Simd>(simd: S, lanes: &Lanes) -> f64x4<S> {
    f64x4::simd_from(simd, lanes.0)
}

/// The inverse of [`load`].
#[inline(always)]
pub fn unload<S: Simd>(register: f64x4<S>) -> Lanes {
    Lanes(register.into())
}
