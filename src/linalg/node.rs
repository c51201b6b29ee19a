//! The velocity of a batch at one node, in memory and in registers, in single and in double precision.

use std::ops::{Add, Div, Mul, Sub};

use fearless_simd::prelude::*;
use fearless_simd::{f32x4, f32x16, f64x4, f64x8, u8x64};

use super::simd::Vector;
use super::{LANES, Lanes};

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
pub trait Wide<S: Simd, T: Copy + Default>: Vector + Div<Output = Self> {
    fn load(simd: S, node: &Node<T>) -> Self;
    fn store(self, node: &mut Node<T>);
    /// The same four components for every sample.
    fn tile(simd: S, components: &[T]) -> Self;
    /// Each sample's number in all of its components.
    fn spread(simd: S, samples: &[T; LANES]) -> Self;
    /// The sum of each sample's components, of which the fourth must be zero.
    fn component_sums(self) -> Lanes;

    #[inline(always)]
    fn zero(simd: S) -> Self {
        Self::load(simd, &Node([T::default(); 4 * LANES]))
    }
}

/// `f32` or `f64`: the precision of a flow solve.
pub trait Real: bytemuck::Pod + Default + Send + Sync + Add<Output = Self> + Mul<Output = Self> {
    type Wide<S: Simd>: Wide<S, Self>;
    /// The reduction of the residual that one Krylov cycle can be trusted with.
    const TRUSTED_REDUCTION: f64;
    const IS_SINGLE: bool = size_of::<Self>() == size_of::<f32>();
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
    type Wide<S: Simd> = Single<S>;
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

/// Sixteen singles: one register with AVX-512, two with AVX2, and otherwise four.
#[derive(Clone, Copy)]
pub struct Single<S: Simd>(f32x16<S>);

/// Sixteen doubles, as two halves of two samples each.
#[derive(Clone, Copy)]
pub struct Double<S: Simd>(f64x8<S>, f64x8<S>);

macro_rules! element_wise {
    ($($trait:ident $method:ident),*) => {$(
        impl<S: Simd> $trait for Single<S> {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                Self(self.0.$method(other.0))
            }
        }

        impl<S: Simd> $trait for Double<S> {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                Self(self.0.$method(other.0), self.1.$method(other.1))
            }
        }
    )*};
}
element_wise!(Add add, Sub sub, Mul mul, Div div);

impl<S: Simd> Vector for Single<S> {
    /// Not for x86-64 without AVX2, which is too rare to be worth the time to compile.
    const UNROLLED: bool = S::f32s::LEN > 4 || !cfg!(target_arch = "x86_64");

    #[inline(always)]
    fn constant(self, value: f64) -> Self {
        Self(f32x16::splat(self.0.simd, value as f32))
    }
    #[inline(always)]
    fn fma(self, factor: Self, term: Self) -> Self {
        Self(self.0.mul_add(factor.0, term.0))
    }
}

impl<S: Simd> Wide<S, f32> for Single<S> {
    #[inline(always)]
    fn load(simd: S, node: &Node<f32>) -> Self {
        Self(f32x16::from_slice(simd, &node.0))
    }
    #[inline(always)]
    fn store(self, node: &mut Node<f32>) {
        self.0.store_slice(&mut node.0);
    }
    #[inline(always)]
    fn tile(simd: S, components: &[f32]) -> Self {
        Self(f32x16::block_splat(f32x4::from_slice(simd, &components[..4])))
    }
    #[inline(always)]
    fn spread(simd: S, samples: &[f32; LANES]) -> Self {
        const BYTES: [u8; 64] = {
            let mut bytes = [0; 64];
            let mut i = 0;
            while i < 64 {
                bytes[i] = (i / 16 * 4 + i % 4) as u8;
                i += 1;
            }
            bytes
        };
        if S::f32s::LEN == 4 {
            let [a, b, c, d] = samples.map(|sample| f32x4::splat(simd, sample));
            return Self(a.combine(b).combine(c.combine(d)));
        }
        Self(Self::tile(simd, samples).0.swizzle_dyn_within_blocks(u8x64::from_slice(simd, &BYTES)))
    }
    #[inline(always)]
    fn component_sums(self) -> Lanes {
        let (low, high) = self.0.split();
        let (low, high) = (low.unzip_low(high) + low.unzip_high(high)).split();
        let sums: [f32; LANES] = (low.unzip_low(high) + low.unzip_high(high)).into();
        Lanes([sums[0].into(), sums[1].into(), sums[2].into(), sums[3].into()])
    }
}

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
    fn store(self, node: &mut Node<f64>) {
        node.0 = bytemuck::cast::<[[f64; 8]; 2], _>([self.0.into(), self.1.into()]);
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
    #[inline(always)]
    fn component_sums(self) -> Lanes {
        let mut node = Node::default();
        self.store(&mut node);
        node.component_sums()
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
