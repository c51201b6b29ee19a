//! The files that a config names.

use crate::config::Located;
use crate::io::FileError;
use crate::mesh::lookup::Lookup;
use crate::mesh::{self, Mesh};
use crate::problem::{Error, Result};

/// Reads a file that a config names. If it cannot be read at all, the error says where it was named.
pub(in crate::problem) fn read_named<T>(
    file: &Located<std::path::PathBuf>,
    read: impl FnOnce(&std::path::Path) -> std::result::Result<T, FileError>,
) -> Result<T> {
    read(&file.value).map_err(|error| match error {
        FileError::Read { .. } => {
            Error::at(&file.name, error, " (a path in a config is relative to that config)")
        }
        other => other.into(),
    })
}

/// Refuses values that all lie far from the mesh.
pub(in crate::problem) fn check_overlap(mesh: &Mesh, table: &Lookup, file: &std::path::Path) -> Result<()> {
    let (low, high) = mesh.extent();
    let (from, to) = mesh::bounds(table.rows.iter().map(|&[x, y, z, _]| [x, y, z]));
    let axes = if table.is_flat { 2 } else { 3 };
    let size = mesh.size();
    if (0..axes).any(|axis| {
        from[axis] > high[axis] + size || to[axis] < low[axis] - size || (to[axis] - from[axis]) > 1e30
    }) {
        let extent =
            |low, high| format!("{} to {}", mesh::describe(low, mesh.dim), mesh::describe(high, mesh.dim));
        let problem = format!(
            "the rows span {}, far from the mesh's {}; check the units and the origin",
            extent(from, to),
            extent(low, high)
        );
        return Err(FileError::in_file(file, problem).into());
    }
    Ok(())
}
