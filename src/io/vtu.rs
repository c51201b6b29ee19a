//! VTK's XML format for unstructured grids, with curved cells and inline binary data.

use std::io::{self, Write};
use std::path::Path;

use base64::engine::general_purpose::STANDARD;
use base64::write::EncoderWriter;

use super::FileError;
use super::directory::write_verified;
use crate::mesh::Mesh;

/// VTK_BIQUADRATIC_QUAD and VTK_TRIQUADRATIC_HEXAHEDRON, with the local node at each of their positions.
const CELL_TYPES: [(u8, &[usize]); 2] = [
    (28, &[0, 2, 8, 6, 1, 5, 7, 3, 4]),
    (29, &[0, 2, 8, 6, 18, 20, 26, 24, 1, 5, 7, 3, 19, 23, 25, 21, 9, 11, 17, 15, 12, 14, 10, 16, 4, 22, 13]),
];

/// A name, and one or three values for each node.
pub type Field<'a> = (String, &'a [f64]);

/// Text that is safe in XML or HTML, as content or as an attribute.
pub fn escape(text: &str) -> String {
    let text = text.replace(|c: char| c.is_control() && !matches!(c, '\n' | '\t'), " ");
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace('\'', "&#39;")
}

fn array(out: &mut impl Write, kind: &str, name: &str, components: usize, bytes: &[u8]) -> io::Result<()> {
    let components =
        if components > 1 { format!(r#" NumberOfComponents="{components}""#) } else { String::new() };
    write!(out, r#"<DataArray type="{kind}" Name="{}"{components} format="binary">"#, escape(name))?;
    let mut encoder = EncoderWriter::new(out, &STANDARD);
    encoder.write_all(&(bytes.len() as u64).to_le_bytes())?;
    encoder.write_all(bytes)?;
    writeln!(encoder.finish()?, "</DataArray>")
}

pub fn write(path: &Path, mesh: &Mesh, fields: &[Field]) -> Result<(), FileError> {
    let (cell_type, order) = CELL_TYPES[mesh.dim - 2];
    let nodes = mesh.nodes.len();
    let cells = mesh.cell_count();
    let connectivity: Vec<i64> =
        (0..cells).flat_map(|cell| order.iter().map(move |&local| mesh.cell(cell)[local].into())).collect();
    let offsets: Vec<i64> = (1..=cells).map(|cell| (cell * order.len()) as i64).collect();
    let contents = |out: &mut io::BufWriter<std::fs::File>| {
        writeln!(out, r#"<?xml version="1.0"?>"#)?;
        writeln!(
            out,
            r#"<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64">"#
        )?;
        writeln!(
            out,
            r#"<UnstructuredGrid><Piece NumberOfPoints="{nodes}" NumberOfCells="{cells}"><Points>"#
        )?;
        array(out, "Float64", "Points", 3, bytemuck::cast_slice(&mesh.nodes))?;
        writeln!(out, "</Points><Cells>")?;
        array(out, "Int64", "connectivity", 1, bytemuck::cast_slice(&connectivity))?;
        array(out, "Int64", "offsets", 1, bytemuck::cast_slice(&offsets))?;
        array(out, "UInt8", "types", 1, &vec![cell_type; cells])?;
        writeln!(out, "</Cells><PointData>")?;
        for (name, values) in fields {
            array(out, "Float64", name, values.len() / nodes, bytemuck::cast_slice(values))?;
        }
        writeln!(out, "</PointData></Piece></UnstructuredGrid></VTKFile>")
    };
    write_verified(path, contents, |_| Ok(()))
}

/// Samples that lie end to end, as the fields `sample_0`, `sample_1`, ….
pub fn sample_fields<'a>(mesh: &Mesh, samples: &'a [f64]) -> impl Iterator<Item = Field<'a>> + use<'a> {
    samples.chunks(mesh.nodes.len()).enumerate().map(|(index, sample)| (format!("sample_{index}"), sample))
}
