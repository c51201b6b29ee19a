//! Reproducible random numbers, with a stream for each seed, purpose, iteration and sample.

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

use super::parallel::{self, TASK_ROWS};
use super::{Batch, Mat};

/// What numbers are drawn for. The discriminants are part of what a seed means: never renumber them.
#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    SyntheticNoise = 0,
    Holdout = 1,
    Gradient = 2,
    Probe = 3,
    PriorSample = 4,
    PosteriorSample = 5,
    DataPerturbation = 6,
    Check = 7,
    Volume = 8,
    Walk = 9,
    Level = 10,
    ChainLoad = 11,
    ChainNoise = 12,
    ChainChoice = 13,
    Scalars = 14,
    Surrogate = 15,
    Scales = 16,
    Detail = 17,
}

/// A family of independent random vectors, indexed by sample.
#[derive(Clone, Copy, Debug)]
pub struct Stream {
    pub seed: u64,
    pub purpose: Purpose,
    pub iteration: usize,
}

impl Stream {
    pub fn new(seed: u64, purpose: Purpose) -> Self {
        Self { seed, purpose, iteration: 0 }
    }

    /// The generator of one sample.
    pub fn generator(self, sample: usize) -> ChaCha8Rng {
        let key = [self.seed, self.purpose as u64, self.iteration as u64, sample as u64];
        ChaCha8Rng::from_seed(bytemuck::cast(key.map(u64::to_le_bytes)))
    }

    /// Some of the standard normal vectors.
    pub fn normals(self, rows: usize, samples: std::ops::Range<usize>) -> Mat {
        let mut matrix = Mat::zeros(rows, samples.len());
        let columns = samples.zip(matrix.values.chunks_mut(rows.max(1)));
        let parts = columns.flat_map(|(sample, column)| {
            (0..).zip(column.chunks_mut(TASK_ROWS)).map(move |part| (sample, part))
        });
        parallel::each(parts, |_, (sample, (task, values))| {
            let mut generator = self.generator(sample);
            generator.set_stream(task);
            values.fill_with(|| generator.sample(StandardNormal));
        });
        matrix
    }

    /// Vectors of independent signs.
    pub fn signs(self, rows: usize, samples: std::ops::Range<usize>) -> Mat {
        self.normals(rows, samples).map(|_, _, normal| normal.signum())
    }

    /// The same vectors as [`Stream::normals`] gives from `first` on, in the lanes of a batch.
    pub fn normal(self, rows: usize, first: usize, width: usize) -> Batch {
        let mut batch = Batch::zeros(rows, width);
        parallel::each(batch.values.chunks_mut(TASK_ROWS), |task, rows| {
            for lane in 0..width {
                let mut generator = self.generator(first + lane);
                generator.set_stream(task as u64);
                rows.iter_mut().for_each(|row| row[lane] = generator.sample(StandardNormal));
            }
        });
        batch
    }
}
