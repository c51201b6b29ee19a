//! Values as the words that pass between ranks. All ranks are one build, so this is no stored format.

use bytemuck::Pod;

const WORD: usize = size_of::<u64>();

/// The words that are yet to be unpacked.
pub struct Reader<'a>(pub &'a [u64]);

pub trait Parcel: Sized {
    fn pack(&self, words: &mut Vec<u64>);

    /// `None` if the words are not what [`Parcel::pack`] wrote.
    fn unpack(reader: &mut Reader) -> Option<Self>;
}

/// Implements [`Parcel`] for a struct, given all its fields.
macro_rules! parcel {
    ($type:ty { $($field:tt),+ }) => {
        impl $crate::ranks::Parcel for $type {
            fn pack(&self, words: &mut Vec<u64>) {
                $($crate::ranks::Parcel::pack(&self.$field, words);)+
            }

            fn unpack(reader: &mut $crate::ranks::Reader) -> Option<Self> {
                Some(Self { $($field: reader.take()?),+ })
            }
        }
    };
}
pub(crate) use parcel;

impl Reader<'_> {
    pub fn take<T: Parcel>(&mut self) -> Option<T> {
        T::unpack(self)
    }

    /// Packs plain numbers in one copy.
    pub fn put_all<T: Pod>(values: &[T], words: &mut Vec<u64>) {
        let bytes: &[u8] = bytemuck::cast_slice(values);
        words.push(bytes.len() as u64);
        let start = words.len();
        words.resize(start + bytes.len().div_ceil(WORD), 0);
        bytemuck::cast_slice_mut(&mut words[start..])[..bytes.len()].copy_from_slice(bytes);
    }

    /// The inverse of [`Reader::put_all`].
    pub fn take_all<T: Pod>(&mut self) -> Option<Vec<T>> {
        let bytes: usize = self.take()?;
        let words = self.0.split_off(..bytes.div_ceil(WORD))?;
        Some(bytemuck::pod_collect_to_vec(&bytemuck::cast_slice::<_, u8>(words)[..bytes]))
    }
}

macro_rules! one_word {
    ($($type:ty: $to_word:expr, $of_word:expr;)*) => {$(
        impl Parcel for $type {
            fn pack(&self, words: &mut Vec<u64>) {
                words.push($to_word(*self));
            }

            fn unpack(reader: &mut Reader) -> Option<Self> {
                reader.0.split_off_first().copied().map($of_word)
            }
        }
    )*};
}
one_word! {
    f64: f64::to_bits, f64::from_bits;
    bool: u64::from, |word| word != 0;
    u8: u64::from, |word| word as u8;
    i32: |value| value as u64, |word| word as i32;
    usize: |value| value as u64, |word| word as usize;
}

impl Parcel for String {
    fn pack(&self, words: &mut Vec<u64>) {
        Reader::put_all(self.as_bytes(), words);
    }

    fn unpack(reader: &mut Reader) -> Option<Self> {
        Self::from_utf8(reader.take_all()?).ok()
    }
}

impl<T: Parcel> Parcel for Vec<T> {
    fn pack(&self, words: &mut Vec<u64>) {
        self.len().pack(words);
        self.iter().for_each(|item| item.pack(words));
    }

    fn unpack(reader: &mut Reader) -> Option<Self> {
        (0..reader.take::<usize>()?).map(|_| reader.take()).collect()
    }
}

impl<A: Parcel, B: Parcel> Parcel for (A, B) {
    fn pack(&self, words: &mut Vec<u64>) {
        self.0.pack(words);
        self.1.pack(words);
    }

    fn unpack(reader: &mut Reader) -> Option<Self> {
        Some((reader.take()?, reader.take()?))
    }
}

impl<T: Parcel> Parcel for Option<T> {
    fn pack(&self, words: &mut Vec<u64>) {
        self.is_some().pack(words);
        self.iter().for_each(|value| value.pack(words));
    }

    fn unpack(reader: &mut Reader) -> Option<Self> {
        Some(if reader.take()? { Some(reader.take()?) } else { None })
    }
}

impl<T: Parcel, E: Parcel> Parcel for Result<T, E> {
    fn pack(&self, words: &mut Vec<u64>) {
        self.is_ok().pack(words);
        match self {
            Ok(value) => value.pack(words),
            Err(error) => error.pack(words),
        }
    }

    fn unpack(reader: &mut Reader) -> Option<Self> {
        Some(if reader.take()? { Ok(reader.take()?) } else { Err(reader.take()?) })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    type Nested = Vec<Result<(Option<i32>, Vec<usize>), String>>;

    proptest! {
        #![proptest_config(crate::testing::seeded(64))]

        #[test]
        fn a_parcel_unpacks_to_itself_and_a_part_of_one_to_nothing(nested: Nested, text: String, cut: usize) {
            let value = (nested, text);
            let mut words = Vec::new();
            value.pack(&mut words);
            prop_assert_eq!(Reader(&words[..cut % words.len()]).take::<(Nested, String)>(), None);
            prop_assert_eq!(Reader(&words).take(), Some(value));
        }
    }
}
