//! Matrices, batches and solvers' errors on their way between ranks.

use super::{Batch, Lanes, Mat, SolveError};
use crate::ranks::{Ended, Parcel, Reader};

impl Parcel for Lanes {
    fn pack(&self, words: &mut Vec<u64>) {
        words.extend(self.0.map(f64::to_bits));
    }

    fn unpack(reader: &mut Reader) -> Option<Self> {
        Some(Self([reader.take()?, reader.take()?, reader.take()?, reader.take()?]))
    }
}

impl Parcel for Batch {
    fn pack(&self, words: &mut Vec<u64>) {
        Reader::put_all(&self.values, words);
        self.width().pack(words);
    }

    fn unpack(reader: &mut Reader) -> Option<Self> {
        Some(Self::new(reader.take_all()?, reader.take()?))
    }
}

impl Parcel for Mat {
    fn pack(&self, words: &mut Vec<u64>) {
        (self.nrows(), self.ncols()).pack(words);
        Reader::put_all(self.values(), words);
    }

    fn unpack(reader: &mut Reader) -> Option<Self> {
        Some(Self::new(reader.take()?, reader.take()?, reader.take_all()?))
    }
}

impl Parcel for SolveError {
    fn pack(&self, words: &mut Vec<u64>) {
        match *self {
            Self::NotConverged { iterations, residual, tolerance } => {
                (0u8, (iterations, (residual, tolerance))).pack(words)
            }
            Self::NotFinite => 1u8.pack(words),
            Self::NotPositiveDefinite => 2u8.pack(words),
            Self::TooLarge => 3u8.pack(words),
            Self::Ended(_) => 4u8.pack(words),
        }
    }

    fn unpack(reader: &mut Reader) -> Option<Self> {
        Some(match reader.take::<u8>()? {
            0 => Self::NotConverged {
                iterations: reader.take()?,
                residual: reader.take()?,
                tolerance: reader.take()?,
            },
            1 => Self::NotFinite,
            2 => Self::NotPositiveDefinite,
            3 => Self::TooLarge,
            _ => Ended.into(),
        })
    }
}
