//! The vector types of the cell kernels, and the choice of instruction set at run time.

use std::ops::{Add, Div, Mul, Sub};
use std::sync::OnceLock;

use fearless_simd::prelude::*;
use fearless_simd::{Level, f32x4, f32x16, f64x4, f64x8, u8x64};

use super::{LANES, Lanes};

/// The widest instruction set of this processor, unless `BFR_SIMD` is `portable` or `avx2`.
pub fn level() -> Level {
    static LEVEL: OnceLock<Level> = OnceLock::new();
    *LEVEL.get_or_init(|| match std::env::var("BFR_SIMD").as_deref() {
        Ok("portable") => Level::fallback(),
        #[cfg(target_arch = "x86_64")]
        Ok("avx2") => Level::new().as_avx2().map_or(Level::new(), Level::Avx2),
        _ => Level::new(),
    })
}

/// Compiles an expression for AVX-512 and AVX2, or NEON, and for any processor, and runs the best. Whatever
/// the expression calls must be `#[inline(always)]`, or it is compiled for the baseline alone.
macro_rules! vectorized {
    ($simd:pat => $body:expr) => {
        match $crate::linalg::simd::level() {
            #[cfg(target_arch = "x86_64")]
            fearless_simd::Level::Avx512(token) => $crate::linalg::simd::vectorized!(@ token, $simd, $body),
            #[cfg(target_arch = "x86_64")]
            fearless_simd::Level::Avx2(token) => $crate::linalg::simd::vectorized!(@ token, $simd, $body),
            #[cfg(target_arch = "aarch64")]
            fearless_simd::Level::Neon(token) => $crate::linalg::simd::vectorized!(@ token, $simd, $body),
            _ => $crate::linalg::simd::vectorized!(@ fearless_simd::Fallback::new(), $simd, $body),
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
/// unrolled if the [`Vector`] type fits one register, which lets a cell's values stay in registers.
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
        if const { <$vector as $crate::linalg::simd::Vector>::ONE_REGISTER } {
            $(if const { $value < $count } {
                let $index: usize = std::convert::identity($value);
                $body
            })*
        } else {
            for $index in 0..$count $body
        }
    };
}
pub(crate) use unroll;

/// What sum factorisation needs of a value.
pub trait Vector: Copy + Add<Output = Self> + Sub<Output = Self> + Mul<Output = Self> {
    const ONE_REGISTER: bool = false;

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

macro_rules! register_vector {
    ($($type:ident: $element:ty),*) => {$(
        impl<S: Simd> Vector for $type<S> {
            const ONE_REGISTER: bool = size_of::<Self>() <= size_of::<S::f32s>();

            #[inline(always)]
            fn constant(self, value: f64) -> Self {
                Self::splat(self.simd, value as $element)
            }
            #[inline(always)]
            fn fma(self, factor: Self, term: Self) -> Self {
                self.mul_add(factor, term)
            }
        }
    )*};
}
register_vector!(f64x4: f64, f32x16: f32);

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

/// A space vector for each sample, as `[sample][component]` with a fourth component of zero. In
/// single precision that is one cache line and one AVX-512 register.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C, align(64))]
pub struct Node<T>(pub [T; 4 * LANES]);

impl<T: Real> Node<T> {
    /// The sum of each sample's components.
    #[inline(always)]
    pub fn component_sums(&self) -> Lanes {
        let v = &self.0;
        Lanes([
            (v[0] + v[1] + v[2]).get(),
            (v[4] + v[5] + v[6]).get(),
            (v[8] + v[9] + v[10]).get(),
            (v[12] + v[13] + v[14]).get(),
        ])
    }
}

impl<T: Real> std::ops::AddAssign for Node<T> {
    #[inline(always)]
    fn add_assign(&mut self, other: Self) {
        for i in 0..4 * LANES {
            self.0[i] = self.0[i] + other.0[i];
        }
    }
}

/// A [`Node`] in registers.
pub trait Wide<S: Simd, T>: Vector + Div<Output = Self> {
    fn load(simd: S, node: &Node<T>) -> Self;
    fn store(self) -> Node<T>;
    /// The same four components for every sample.
    fn tile(simd: S, components: &[T]) -> Self;
    /// Each sample's number in all of its components.
    fn spread(simd: S, samples: &[T; LANES]) -> Self;
}

/// `f32` or `f64`: the precision of a flow solve.
pub trait Real: Copy + Default + Send + Sync + 'static + Add<Output = Self> + Mul<Output = Self> {
    type Wide<S: Simd>: Wide<S, Self>;
    /// The reduction of the residual that one Krylov cycle can be trusted with.
    const TRUSTED_REDUCTION: f64;
    fn of(value: f64) -> Self;
    fn get(self) -> f64;
    /// The exponential, in a form that vectorises where the precision allows.
    fn exponential(self) -> Self;

    #[inline(always)]
    fn of_lanes(lanes: Lanes) -> [Self; LANES] {
        [Self::of(lanes[0]), Self::of(lanes[1]), Self::of(lanes[2]), Self::of(lanes[3])]
    }
}

impl Real for f32 {
    type Wide<S: Simd> = f32x16<S>;
    const TRUSTED_REDUCTION: f64 = 1e-5;
    #[inline(always)]
    fn of(value: f64) -> Self {
        value as f32
    }
    #[inline(always)]
    fn get(self) -> f64 {
        self.into()
    }
    /// eˣ = 2ⁿ·eʳ with |r| ≤ ln(2)/2. Adding 1.5·2²³ rounds to the integer n and leaves it in the low bits.
    #[inline(always)]
    fn exponential(self) -> Self {
        const ROUNDER: f32 = 12_582_912.0;
        let x = self.clamp(-87.0, 87.0);
        let shifted = x * std::f32::consts::LOG2_E + ROUNDER;
        let r = x - (shifted - ROUNDER) * std::f32::consts::LN_2;
        let tail = 1.0 / 24.0 + r * (1.0 / 120.0 + r * (1.0 / 720.0));
        let series = 1.0 + r * (1.0 + r * (0.5 + r * (1.0 / 6.0 + r * tail)));
        series * f32::from_bits(shifted.to_bits().wrapping_add(127) << 23)
    }
}

impl Real for f64 {
    type Wide<S: Simd> = Double<S>;
    const TRUSTED_REDUCTION: f64 = 1e-11;
    #[inline(always)]
    fn of(value: f64) -> Self {
        value
    }
    #[inline(always)]
    fn get(self) -> f64 {
        self
    }
    #[inline(always)]
    fn exponential(self) -> Self {
        self.exp()
    }
}

impl<S: Simd> Wide<S, f32> for f32x16<S> {
    #[inline(always)]
    fn load(simd: S, node: &Node<f32>) -> Self {
        Self::simd_from(simd, node.0)
    }
    #[inline(always)]
    fn store(self) -> Node<f32> {
        Node(self.into())
    }
    #[inline(always)]
    fn tile(simd: S, components: &[f32]) -> Self {
        Self::block_splat(f32x4::from_slice(simd, &components[..4]))
    }
    #[inline(always)]
    fn spread(simd: S, samples: &[f32; LANES]) -> Self {
        const BYTES: [u8; 64] = {
            let (mut bytes, mut i) = ([0; 64], 0);
            while i < 64 {
                bytes[i] = (i / 16 * 4 + i % 4) as u8;
                i += 1;
            }
            bytes
        };
        Self::tile(simd, samples).swizzle_dyn_within_blocks(u8x64::simd_from(simd, BYTES))
    }
}

/// Sixteen doubles, as two registers of two samples each.
#[derive(Clone, Copy)]
pub struct Double<S: Simd>(f64x8<S>, f64x8<S>);

macro_rules! on_both_halves {
    ($($trait:ident $method:ident),*) => {$(
        impl<S: Simd> $trait for Double<S> {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                Self(self.0.$method(other.0), self.1.$method(other.1))
            }
        }
    )*};
}
on_both_halves!(Add add, Sub sub, Mul mul, Div div);

impl<S: Simd> Vector for Double<S> {
    #[inline(always)]
    fn constant(self, value: f64) -> Self {
        let half = f64x8::splat(self.0.simd, value);
        Self(half, half)
    }
    #[inline(always)]
    fn fma(self, factor: Self, term: Self) -> Self {
        Self(self.0.mul_add(factor.0, term.0), self.1.mul_add(factor.1, term.1))
    }
}

impl<S: Simd> Wide<S, f64> for Double<S> {
    #[inline(always)]
    fn load(simd: S, node: &Node<f64>) -> Self {
        Self(f64x8::from_slice(simd, &node.0[..8]), f64x8::from_slice(simd, &node.0[8..]))
    }
    #[inline(always)]
    fn store(self) -> Node<f64> {
        Node(bytemuck::cast::<[[f64; 8]; 2], _>([self.0.into(), self.1.into()]))
    }
    #[inline(always)]
    fn tile(simd: S, components: &[f64]) -> Self {
        let one = f64x4::from_slice(simd, &components[..4]);
        Self(one.combine(one), one.combine(one))
    }
    #[inline(always)]
    fn spread(simd: S, samples: &[f64; LANES]) -> Self {
        Self(
            f64x4::splat(simd, samples[0]).combine(f64x4::splat(simd, samples[1])),
            f64x4::splat(simd, samples[2]).combine(f64x4::splat(simd, samples[3])),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_single_precision_exponential_is_accurate() {
        for step in -2000..=2000 {
            let x = step as f32 * 0.01;
            assert!((x.exponential().get() / x.get().exp() - 1.0).abs() < 2e-6, "at {x}");
        }
    }
}
