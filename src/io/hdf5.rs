//! HDF5 files of named arrays. Only this module knows the crate that reads and writes them.

use std::collections::BTreeMap;
use std::path::Path;

use hdf5_pure::{AttrValue, DType, Dataset, DatasetBuilder, File, FileBuilder, Group, GroupBuilder};

use super::FileError;
use super::directory::write_verified;
use crate::store::{Array, Store};

/// The newest version of the layout that docs/formats.md describes.
const FORMAT_VERSION: i64 = 3;
/// The crate encodes a longer side of a chunk in four bytes, where libhdf5 2.0 insists on three.
const CHUNK_VALUES: usize = 65_535;

/// The root's text attributes.
pub type Attributes = BTreeMap<String, String>;
type Entry<'a> = (&'a str, &'a (Array<'a>, Option<usize>));

/// The side of equal chunks that cover some length. The last is padded to that, so it should be nearly full.
fn even_side(length: usize, longest: usize) -> usize {
    length.div_ceil(length.div_ceil(longest))
}

fn fill(dataset: &mut DatasetBuilder, (array, columns): &(Array, Option<usize>)) {
    let datatype = match array {
        Array::F64(_) => hdf5_pure::make_f64_type(),
        Array::F32(_) => hdf5_pure::make_f32_type(),
        Array::U32(_) => hdf5_pure::make_u32_type(),
        Array::U8(_) => hdf5_pure::make_u8_type(),
    };
    let length = array.count();
    // The crate is not optimised, so it gets the bytes whole instead of converting each value.
    dataset.with_raw_data(datatype, array.bytes().to_vec(), length as u64);
    let width = columns.unwrap_or(1);
    let shape = |rows: usize, width: usize| {
        [rows as u64].into_iter().chain(columns.map(|_| width as u64)).collect::<Vec<_>>()
    };
    dataset.with_shape(&shape(length / width, width));
    if length > 0 {
        // Only chunked datasets can carry a checksum.
        let chunk =
            shape(even_side(length / width, (CHUNK_VALUES / width).max(1)), even_side(width, CHUNK_VALUES));
        dataset.with_chunks(&chunk).with_fletcher32();
    }
}

/// Adds entries, sorted by name, to the root or to a group; the two builders share no trait.
macro_rules! add_entries {
    ($parent:expr, $entries:expr) => {
        for run in $entries.chunk_by(|a, b| a.0.split('/').next() == b.0.split('/').next()) {
            match run[0].0.split_once('/') {
                None => fill($parent.create_dataset(run[0].0), run[0].1),
                Some((name, _)) => {
                    let mut group = $parent.create_group(name);
                    fill_group(
                        &mut group,
                        &run.iter().map(|entry| (&entry.0[name.len() + 1..], entry.1)).collect::<Vec<_>>(),
                    );
                    $parent.add_group(group.finish());
                }
            }
        }
    };
}

fn fill_group(group: &mut GroupBuilder, entries: &[Entry]) {
    add_entries!(group, entries);
}

/// Writes a file, and reads it back before it gets its name.
pub fn write(path: &Path, version: i64, attributes: &Attributes, store: &Store) -> Result<(), FileError> {
    let mut file = FileBuilder::new();
    file.set_attr("format_version", AttrValue::I64(version));
    file.set_attr("bfr_version", AttrValue::VarLenString(env!("CARGO_PKG_VERSION").into()));
    attributes.iter().for_each(|(name, text)| file.set_attr(name, AttrValue::VarLenString(text.clone())));
    let entries: Vec<Entry> = store.arrays.iter().map(|(name, entry)| (name.as_str(), entry)).collect();
    add_entries!(file, entries);
    let verify = |written: &Path| {
        let file = File::open_streaming(written).map_err(std::io::Error::other)?;
        let same = |(name, (array, _)): &Entry| {
            file.dataset(name).and_then(|dataset| dataset.read_raw()).is_ok_and(|read| read == array.bytes())
        };
        entries.iter().find(|entry| !same(entry)).map_or(Ok(()), |entry| {
            Err(std::io::Error::other(format!("{} did not read back as written", entry.0)))
        })
    };
    write_verified(path, |writer| file.finish_to(writer).map_err(std::io::Error::other), verify)
}

/// A dataset in its stored type, which the crate would otherwise convert silently.
fn read_array(dataset: &Dataset) -> Result<Option<Array<'static>>, hdf5_pure::Error> {
    fn values<T: bytemuck::Pod>(dataset: &Dataset) -> Result<Vec<T>, hdf5_pure::Error> {
        Ok(bytemuck::pod_collect_to_vec(&dataset.read_raw()?))
    }
    let datatype = dataset.datatype()?;
    Ok(match dataset.dtype()? {
        // The large arrays are of these two types, and in this byte order unless another program has rewritten them.
        DType::F64 if datatype == hdf5_pure::make_f64_type() => Some(Array::F64(values(dataset)?.into())),
        DType::F32 if datatype == hdf5_pure::make_f32_type() => Some(Array::F32(values(dataset)?.into())),
        DType::F64 => Some(Array::F64(dataset.read_f64()?.into())),
        DType::F32 => Some(Array::F32(dataset.read_f32()?.into())),
        DType::U32 => Some(Array::U32(dataset.read_u32()?.into())),
        DType::U8 => Some(Array::U8(dataset.read_u8()?.into())),
        _ => None,
    })
}

fn read_group(group: &Group, prefix: &str, store: &mut Store<'static>) -> Result<(), hdf5_pure::Error> {
    for name in group.datasets()? {
        let dataset = group.dataset(&name)?;
        let columns = dataset.shape()?.get(1).map(|&columns| columns as usize);
        store.arrays.extend(read_array(&dataset)?.map(|array| (format!("{prefix}{name}"), (array, columns))));
    }
    // The depth is bounded, since links can form a cycle.
    for name in group.groups()?.into_iter().filter(|_| prefix.matches('/').count() < 4) {
        read_group(&group.group(&name)?, &format!("{prefix}{name}/"), store)?;
    }
    Ok(())
}

/// The format version, the attributes and the arrays.
pub fn read(path: &Path) -> Result<(i64, Attributes, Store<'static>), FileError> {
    std::fs::File::open(path).map_err(FileError::reading(path))?;
    let damaged = |cause: hdf5_pure::Error| {
        FileError::in_file(
            path,
            format!(
                "this file is damaged ({cause}); run `bfr infer` again, with --resume to write it from the checkpoint or --force to start anew"
            ),
        )
    };
    let root = File::open_streaming(path).map_err(damaged)?.root();
    let attributes = root.attrs().map_err(damaged)?;
    let version = match attributes.get("format_version").and_then(AttrValue::as_i64) {
        Some(version @ 1..=FORMAT_VERSION) => version,
        Some(version) => {
            return Err(FileError::in_file(
                path,
                format!(
                    "its format version is {version}, and this bfr reads up to {FORMAT_VERSION}; upgrade bfr"
                ),
            ));
        }
        None => {
            return Err(FileError::in_file(path, "this is not a result of bfr: it has no format_version"));
        }
    };
    let mut store = Store::default();
    read_group(&root, "", &mut store).map_err(damaged)?;
    Ok((
        version,
        attributes
            .iter()
            .filter_map(|(name, value)| Some((name.clone(), value.as_str()?.to_owned())))
            .collect(),
        store,
    ))
}
