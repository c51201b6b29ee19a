//! Named arrays: the form in which results, and the checkpoints of earlier releases, are held.

use std::borrow::Cow;
use std::collections::BTreeMap;

/// The values of one array, borrowed while saving and owned after loading.
#[derive(Clone, Debug, PartialEq)]
pub enum Array<'a> {
    F64(Cow<'a, [f64]>),
    F32(Cow<'a, [f32]>),
    U32(Cow<'a, [u32]>),
    U8(Cow<'a, [u8]>),
}

impl Array<'_> {
    pub fn count(&self) -> usize {
        match self {
            Self::F64(values) => values.len(),
            Self::F32(values) => values.len(),
            Self::U32(values) => values.len(),
            Self::U8(values) => values.len(),
        }
    }

    /// The values as they lie in memory.
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::F64(values) => bytemuck::cast_slice(values),
            Self::F32(values) => bytemuck::cast_slice(values),
            Self::U32(values) => bytemuck::cast_slice(values),
            Self::U8(values) => values,
        }
    }
}

/// A type that arrays can hold.
pub trait Element: Copy + 'static {
    fn wrap(values: Cow<'_, [Self]>) -> Array<'_>;
    fn view<'a>(array: &'a Array<'_>) -> Option<&'a [Self]>;
}

macro_rules! elements {
    ($($type:ty => $variant:ident),*) => {$(
        impl Element for $type {
            fn wrap(values: Cow<'_, [Self]>) -> Array<'_> {
                Array::$variant(values)
            }
            fn view<'a>(array: &'a Array<'_>) -> Option<&'a [Self]> {
                if let Array::$variant(values) = array { Some(values) } else { None }
            }
        }
    )*};
}
elements!(f64 => F64, f32 => F32, u32 => U32, u8 => U8);

/// A stored array is absent, or has the wrong type, length or contents.
#[derive(Debug, thiserror::Error)]
#[error("the stored array `{0}` is missing or malformed")]
pub struct StoreError(pub String);

/// Arrays by their slash-separated names, each with its number of columns if it is a table.
#[derive(Debug, Default, PartialEq)]
pub struct Store<'a> {
    pub arrays: BTreeMap<String, (Array<'a>, Option<usize>)>,
}

impl<'a> Store<'a> {
    pub fn put<T: Element>(&mut self, name: &str, values: impl Into<Cow<'a, [T]>>) {
        self.arrays.insert(name.to_owned(), (T::wrap(values.into()), None));
    }

    /// Stores a row-major table.
    pub fn put_table<T: Element>(&mut self, name: &str, columns: usize, values: impl Into<Cow<'a, [T]>>) {
        self.arrays.insert(name.to_owned(), (T::wrap(values.into()), Some(columns)));
    }

    pub fn put_number(&mut self, name: &str, value: f64) {
        self.put(name, vec![value]);
    }

    pub fn put_text(&mut self, name: &str, text: &str) {
        self.put(name, text.as_bytes().to_vec());
    }

    pub fn has(&self, name: &str) -> bool {
        self.arrays.contains_key(name)
    }

    pub fn get<T: Element>(&self, name: &str) -> Result<&[T], StoreError> {
        self.arrays.get(name).and_then(|(array, _)| T::view(array)).ok_or_else(|| StoreError(name.to_owned()))
    }

    /// An array that must have `length` values.
    pub fn sized<T: Element>(&self, name: &str, length: usize) -> Result<&[T], StoreError> {
        Some(self.get(name)?)
            .filter(|values| values.len() == length)
            .ok_or_else(|| StoreError(name.to_owned()))
    }

    /// Overwrites `target` with a stored array of the same length.
    pub fn fill<T: Element>(&self, name: &str, target: &mut [T]) -> Result<(), StoreError> {
        target.copy_from_slice(self.sized(name, target.len())?);
        Ok(())
    }

    pub fn number(&self, name: &str) -> Result<f64, StoreError> {
        Ok(self.sized(name, 1)?[0])
    }

    /// An array of a known length, or an empty one if there is none.
    pub fn sized_or_empty(&self, name: &str, length: usize) -> Result<Vec<f64>, StoreError> {
        if self.has(name) { self.sized(name, length).map(<[f64]>::to_vec) } else { Ok(Vec::new()) }
    }

    /// A few numbers, or `absent` if there is no such array.
    pub fn numbers_or<const N: usize>(
        &self,
        name: &str,
        mut absent: [f64; N],
    ) -> Result<[f64; N], StoreError> {
        if self.has(name) {
            self.fill(name, &mut absent)?;
        }
        Ok(absent)
    }

    pub fn text(&self, name: &str) -> Result<&str, StoreError> {
        std::str::from_utf8(self.get(name)?).map_err(|_| StoreError(name.to_owned()))
    }
}

/// Has `serde` take a long array of plain numbers as the bytes that they are in memory, which is many times faster.
pub mod bulk {
    use bytemuck::Pod;
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<T: Pod, S: Serializer>(values: &[T], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(bytemuck::cast_slice(values))
    }

    pub fn deserialize<'de, T: Pod, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<T>, D::Error> {
        Ok(bytemuck::pod_collect_to_vec(<&[u8]>::deserialize(deserializer)?))
    }
}

/// Has `serde` take a value that several owners share as if it had only one.
pub mod shared {
    use std::sync::Arc;

    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub fn serialize<T: Serialize, S: Serializer>(value: &Arc<T>, serializer: S) -> Result<S::Ok, S::Error> {
        T::serialize(value, serializer)
    }

    pub fn deserialize<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Arc<T>, D::Error> {
        T::deserialize(deserializer).map(Arc::new)
    }
}
