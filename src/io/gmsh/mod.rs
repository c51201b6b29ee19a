//! Gmsh's MSH format, versions 2.2 and 4.1, as text or binary.

mod cursor;
mod sections;
#[cfg(test)]
mod tests;

use std::path::Path;

use super::{FileError, text};
use crate::mesh::Mesh;
use crate::mesh::import::Elements;
use cursor::Cursor;

const LIMIT_MIB: u64 = 4096;

pub fn read(path: &Path) -> Result<Mesh, FileError> {
    let mut bytes = text::read_bytes(path, LIMIT_MIB)?;
    if text::marked_encoding(&bytes).is_some() {
        bytes = text::decode(&bytes).into_bytes();
    }
    from_bytes(&bytes, path)
}

fn from_bytes(bytes: &[u8], path: &Path) -> Result<Mesh, FileError> {
    // A binary file has line feeds too, so this is a text whose lines end in carriage returns.
    if !bytes.contains(&b'\n') && bytes.contains(&b'\r') {
        let fed: Vec<u8> = bytes.iter().map(|&byte| if byte == b'\r' { b'\n' } else { byte }).collect();
        return from_bytes(&fed, path);
    }
    let mut cursor = Cursor::new(bytes);
    let elements: Elements = sections::parse(&mut cursor).map_err(|problem| FileError::Content {
        path: path.to_owned(),
        place: cursor.place(),
        problem,
    })?;
    elements.into_mesh().map_err(|problem| FileError::in_file(path, problem))
}
