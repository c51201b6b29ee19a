//! Sparse Cholesky factors: supernodal, and in a nested-dissection order.

use std::ops::Range;
use std::sync::Arc;

use faer::traits::RealField;

pub(in crate::linalg) use super::analysis::Supernode;
pub use super::analysis::{Analysis, analyse};
use super::frontal::{self, Form, unit_scale};
use crate::linalg::sparse::Csr;
use crate::linalg::substitution::{self, Entries, Precision, Sweeps};
use crate::linalg::{Batch, LANES, Lanes, Mat, SolveError, WIDE, parallel, runs};
use crate::timing::{self, Work};

/// The rows that are moved into the factor's order at a time.
const BLOCK_ROWS: usize = 256;

enum Values {
    Single(Entries<f32>),
    Double(Entries<f64>),
}

/// The factor of a symmetric positive definite matrix.
pub struct Cholesky {
    pub analysis: Arc<Analysis>,
    /// The matrix is scaled to a unit diagonal first, which keeps any units within the range of single precision.
    scale: Vec<f64>,
    values: Values,
}

fn arranged<T: Precision + RealField>(
    matrix: &Csr,
    analysis: &Analysis,
    scale: &[f64],
) -> Result<Entries<T>, SolveError> {
    frontal::factor(
        matrix,
        analysis,
        scale,
        Form { count: substitution::entry_count, append: substitution::arrange },
    )
}

/// Four vectors that are solved for in place. At most [`BLOCK_ROWS`] are written at a time.
trait Four {
    fn read(&self, rows: Range<usize>, take: impl FnMut(usize, Lanes));
    fn write(&mut self, rows: Range<usize>, values: impl Iterator<Item = Lanes>);
}

/// The lanes of a batch, of whose rows some may be left out.
struct Rows<'a> {
    values: &'a mut [Lanes],
    kept: Option<&'a [u32]>,
}

impl Four for Rows<'_> {
    #[inline(always)]
    fn read(&self, rows: Range<usize>, mut take: impl FnMut(usize, Lanes)) {
        rows.for_each(|row| take(row, self.values[self.kept.map_or(row, |kept| kept[row] as usize)]))
    }

    #[inline(always)]
    fn write(&mut self, rows: Range<usize>, values: impl Iterator<Item = Lanes>) {
        for (row, values) in rows.zip(values) {
            self.values[self.kept.map_or(row, |kept| kept[row] as usize)] = values;
        }
    }
}

/// The last one stands in for any that are missing.
impl Four for &mut [&mut [f64]] {
    #[inline(always)]
    fn read(&self, rows: Range<usize>, mut take: impl FnMut(usize, Lanes)) {
        let column = |lane: usize| &self[lane.min(self.len() - 1)][rows.clone()];
        for ((((row, a), b), c), d) in
            rows.clone().zip(column(0)).zip(column(1)).zip(column(2)).zip(column(3))
        {
            take(row, Lanes([*a, *b, *c, *d]));
        }
    }

    #[inline(always)]
    fn write(&mut self, rows: Range<usize>, values: impl Iterator<Item = Lanes>) {
        let mut block = [Lanes::ZERO; BLOCK_ROWS];
        block.iter_mut().zip(values).for_each(|(own, values)| *own = values);
        for (lane, column) in (0..LANES).zip(self.iter_mut()) {
            column[rows.clone()].iter_mut().zip(&block).for_each(|(value, own)| *value = own[lane]);
        }
    }
}

impl Cholesky {
    /// The matrix's pattern must lie within the one that was analysed.
    pub fn new(matrix: &Csr, analysis: &Arc<Analysis>) -> Result<Self, SolveError> {
        let scale = unit_scale(matrix)?;
        Ok(Self {
            values: Values::Double(arranged(matrix, analysis, &scale)?),
            analysis: analysis.clone(),
            scale,
        })
    }

    /// The same in single precision, which takes half the memory and time, and serves a preconditioner.
    pub fn single(matrix: &Csr, analysis: &Arc<Analysis>) -> Result<Self, SolveError> {
        let scale = unit_scale(matrix)?;
        Ok(Self {
            values: Values::Single(arranged(matrix, analysis, &scale)?),
            analysis: analysis.clone(),
            scale,
        })
    }

    /// With `N` registers in a row.
    fn substitute<T: Precision, const N: usize>(
        &self,
        entries: &Entries<T>,
        sweeps: Sweeps,
        fours: &mut [impl Four],
    ) {
        let Analysis { layout, slots, .. } = &*self.analysis;
        let in_a_row = N * T::PER_REGISTER / LANES;
        let mut x = vec![[Lanes::ZERO; N]; fours.len().div_ceil(in_a_row) * layout.height()];
        let first_place = |four: usize| four / in_a_row * in_a_row * layout.height() + four % in_a_row;
        let before = |scale: f64| if sweeps == Sweeps::Both { scale } else { 1.0 };
        // Each vector is brought within the range of single precision.
        let mut units = vec![Lanes::splat(1.0); fours.len()];
        for (unit, four) in units.iter_mut().zip(&*fours).filter(|_| size_of::<T>() < size_of::<f64>()) {
            let mut sum = Lanes::ZERO;
            four.read(0..slots.len(), |row, values| sum += values.abs() * before(self.scale[row]));
            *unit = sum.map(|sum| if sum.is_normal() { sum } else { 1.0 });
        }
        // All vectors of a few rows are moved together, so that each line of the cache is fetched once.
        let blocks = || runs(0..slots.len(), BLOCK_ROWS);
        let places: &mut [[T; LANES]] = bytemuck::cast_slice_mut(&mut x);
        for rows in blocks() {
            for (index, four) in fours.iter().enumerate() {
                let places = &mut places[first_place(index)..];
                let inverse = units[index].map(f64::recip);
                four.read(rows.clone(), |row, values| {
                    let [a, b, c, d] = (values * inverse * before(self.scale[row])).0;
                    places[slots[row] as usize * in_a_row] = [T::of(a), T::of(b), T::of(c), T::of(d)];
                });
            }
        }
        layout.substitute(entries, sweeps, &mut x);
        let places: &[[T; LANES]] = bytemuck::cast_slice(&x);
        for rows in blocks() {
            for (index, four) in fours.iter_mut().enumerate() {
                let places = &places[first_place(index)..];
                let unit = units[index];
                let values =
                    slots[rows.clone()].iter().zip(&self.scale[rows.clone()]).map(|(&slot, &scale)| {
                        let [a, b, c, d] = places[slot as usize * in_a_row];
                        Lanes([a.into(), b.into(), c.into(), d.into()]) * unit * scale
                    });
                four.write(rows.clone(), values);
            }
        }
    }

    fn solve_in_place(&self, sweeps: Sweeps, fours: &mut [impl Four]) {
        timing::count(Work::SparseSolves, 1);
        match (&self.values, fours.len()) {
            (Values::Double(entries), ..=1) => self.substitute::<_, 1>(entries, sweeps, fours),
            (Values::Double(entries), _) => self.substitute::<_, 2>(entries, sweeps, fours),
            (Values::Single(entries), ..=2) => self.substitute::<_, 1>(entries, sweeps, fours),
            (Values::Single(entries), _) => self.substitute::<_, 2>(entries, sweeps, fours),
        }
    }

    fn by_tasks(&self, sweeps: Sweeps, mut x: Mat) -> Mat {
        let rows = x.nrows().max(1);
        parallel::chunks(&mut x.values, rows * WIDE, |_, values| {
            let mut columns = Vec::from_iter(values.chunks_exact_mut(rows));
            self.solve_in_place(sweeps, &mut Vec::from_iter(columns.chunks_mut(LANES)));
        });
        x
    }

    pub fn solve(&self, rhs: Mat) -> Mat {
        self.by_tasks(Sweeps::Both, rhs)
    }

    /// Turns independent standard normals into draws whose precision is the matrix.
    pub fn colour(&self, noise: Mat) -> Mat {
        self.by_tasks(Sweeps::Backward, noise)
    }

    /// Solves for some batches in one pass over the factor. `kept` are their rows that the matrix has, if not all. The others stay.
    pub fn solve_batches(&self, mut rhs: Vec<Batch>, kept: Option<&[u32]>) -> Vec<Batch> {
        let mut fours = Vec::from_iter(rhs.iter_mut().map(|batch| Rows { values: &mut batch.values, kept }));
        self.solve_in_place(Sweeps::Both, &mut fours);
        rhs
    }

    pub fn solve_batch(&self, rhs: &Batch) -> Batch {
        self.solve_batches(vec![rhs.clone()], None).remove(0)
    }
}
