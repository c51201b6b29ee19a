//! The dense matrix on the rows of one supernode, and the elimination of that supernode's columns from it.

use std::marker::PhantomData;
use std::ops::Range;

use faer::linalg::cholesky::llt::factor as llt;
use faer::linalg::matmul::matmul;
use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::linalg::triangular_solve::solve_lower_triangular_in_place;
use faer::traits::RealField;
use faer::{Accum, MatMut, MatRef};
use fearless_simd::Simd;

use super::{ONE_THREAD, with_room, with_scratch};
use crate::linalg::simd::{Vector, vectorized};
use crate::linalg::substitution::Precision;
use crate::linalg::{Lanes, SolveError, parallel, runs};

/// Up to this width times height squared, a call of `faer` costs more than it gains.
const SMALL: usize = 200_000;
/// The columns that are eliminated at a time, from a small front and from a large one.
const SMALL_BLOCK: usize = 4;
const LARGE_BLOCK: usize = 256;
/// The rows or columns in one task of a large front.
const BAND: usize = 192;

/// A symmetric matrix, of which only the lower triangle means anything. Each column fills whole registers.
pub struct Front<T> {
    registers: Vec<Lanes>,
    height: usize,
    /// The registers of a column.
    stride: usize,
    precision: PhantomData<T>,
}

/// Takes the outer products of up to [`SMALL_BLOCK`] columns of the factor from the column with this index.
#[inline(always)]
fn subtract<S: Simd, T: Precision>(simd: S, column: &mut [Lanes], index: usize, factor: &[Lanes]) {
    let stride = column.len();
    let first = index / T::PER_REGISTER;
    let term = |place: usize| match factor.get(place * stride..(place + 1) * stride) {
        Some(known) => (&known[first..], T::of(-bytemuck::cast_slice::<_, T>(known)[index].into())),
        None => (&factor[first..stride], T::default()),
    };
    let [a, b, c, d] = [term(0), term(1), term(2), term(3)];
    let weights = [a.1.splat(simd), b.1.splat(simd), c.1.splat(simd), d.1.splat(simd)];
    for ((((own, a), b), c), d) in column[first..].iter_mut().zip(a.0).zip(b.0).zip(c.0).zip(d.0) {
        let mut sum = T::load(simd, own);
        for (weight, known) in weights.into_iter().zip([a, b, c, d]) {
            sum = weight.fma(T::load(simd, known), sum);
        }
        *own = T::unload(sum);
    }
}

impl<T: Precision + RealField> Front<T> {
    /// With memory for any height up to this one.
    pub fn new(greatest: usize) -> Result<Self, SolveError> {
        let length = greatest * greatest.div_ceil(T::PER_REGISTER);
        let mut registers = with_room(length)?;
        registers.resize(length, Lanes::ZERO);
        Ok(Self { registers, height: 0, stride: 0, precision: PhantomData })
    }

    /// Makes it a matrix of zeros.
    pub fn clear(&mut self, height: usize) {
        self.height = height;
        self.stride = height.div_ceil(T::PER_REGISTER);
        for index in 0..height {
            self.registers[index * self.stride..][index / T::PER_REGISTER..self.stride].fill(Lanes::ZERO);
        }
    }

    /// The columns end to end, and the distance from each to the next.
    pub fn values(&self) -> (&[T], usize) {
        (bytemuck::cast_slice(&self.registers), self.stride * T::PER_REGISTER)
    }

    #[inline(always)]
    pub fn column(&mut self, index: usize) -> &mut [T] {
        &mut bytemuck::cast_slice_mut(&mut self.registers[index * self.stride..][..self.stride])
            [..self.height]
    }

    /// Turns the first columns into those of the factor, and the others into their Schur complement.
    pub fn eliminate(&mut self, width: usize) -> Result<(), SolveError> {
        match width * self.height * self.height <= SMALL {
            true => vectorized!(simd => self.eliminate_small(simd, width)),
            false => runs(0..width, LARGE_BLOCK).try_for_each(|block| self.eliminate_block(block)),
        }
    }

    #[inline(always)]
    fn eliminate_small<S: Simd>(&mut self, simd: S, width: usize) -> Result<(), SolveError> {
        let stride = self.stride;
        for block in runs(0..width, SMALL_BLOCK) {
            for index in block.start..self.height {
                let (before, rest) = self.registers.split_at_mut(index * stride);
                let column = &mut rest[..stride];
                if index > block.start {
                    subtract::<S, T>(
                        simd,
                        column,
                        index,
                        &before[block.start * stride..index.min(block.end) * stride],
                    );
                }
                if index < block.end {
                    let pivot: f64 = bytemuck::cast_slice::<_, T>(column)[index].into();
                    if !(pivot > 0.0 && pivot.is_finite()) {
                        return Err(SolveError::NotPositiveDefinite);
                    }
                    let factor = T::of(pivot.sqrt().recip()).splat(simd);
                    for own in &mut column[index / T::PER_REGISTER..] {
                        *own = T::unload(T::load(simd, own) * factor);
                    }
                }
            }
        }
        Ok(())
    }

    /// Those before the block must have been eliminated.
    fn eliminate_block(&mut self, block: Range<usize>) -> Result<(), SolveError> {
        let Self { height, stride, .. } = *self;
        let values: &mut [T] = bytemuck::cast_slice_mut(&mut self.registers[..height * stride]);
        let all = MatMut::from_column_major_slice_mut(values, stride * T::PER_REGISTER, height);
        let open = all.get_mut(block.start..height, block.start..);
        let (mut square, _, mut below, rest) = open.split_at_mut(block.len(), block.len());
        let scratch = llt::cholesky_in_place_scratch::<T>(block.len(), ONE_THREAD, Default::default());
        with_scratch(scratch, |stack| {
            llt::cholesky_in_place(square.as_mut(), Default::default(), ONE_THREAD, stack, Default::default())
        })
        .map_err(|_| SolveError::NotPositiveDefinite)?;
        parallel::each(bands(below.as_mut().transpose_mut()), |_, band| {
            solve_lower_triangular_in_place(square.as_ref(), band, ONE_THREAD)
        });
        parallel::each(bands(rest), |task, band| {
            subtract_product(band.get_mut(task * BAND.., ..), below.as_ref().get(task * BAND.., ..))
        });
        Ok(())
    }
}

/// Cuts a matrix between its columns.
fn bands<T>(mut rest: MatMut<T>) -> Vec<MatMut<T>> {
    let mut bands = Vec::new();
    while rest.ncols() > 0 {
        let width = BAND.min(rest.ncols());
        let band;
        (band, rest) = rest.split_at_col_mut(width);
        bands.push(band);
    }
    bands
}

/// Takes the first columns of factor·factorᵀ from a band, on and below the diagonal.
fn subtract_product<T: Precision + RealField>(band: MatMut<T>, factor: MatRef<T>) {
    use BlockStructure::{Rectangular, TriangularLower};
    let (own, later) = factor.split_at_row(band.ncols());
    let (square, below) = band.split_at_row_mut(own.nrows());
    let across = own.transpose();
    triangular::matmul(
        square,
        TriangularLower,
        Accum::Add,
        own,
        Rectangular,
        across,
        Rectangular,
        T::of(-1.0),
        ONE_THREAD,
    );
    matmul(below, Accum::Add, later, across, T::of(-1.0), ONE_THREAD);
}
