//! The checkpoint file: a body that is streamed without a copy, under one checksum.
//!
//! All numbers are little-endian. The file is the magic `BFRCHECK`, a u64 version, the body, and the CRC-32 of all that as a
//! u64. Every version keeps this frame, which tells a later release's checkpoint from a damaged one.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use super::FileError;
use super::directory::{Directory, write_verified};
use crate::ranks::{Parcel, Reader};

/// The newest checkpoint, and the one before it.
pub const FILES: [&str; 2] = ["checkpoint.bin", "checkpoint.previous.bin"];
const MAGIC: u64 = u64::from_le_bytes(*b"BFRCHECK");
/// Formats 1 and 2 both have the version 1 here, and differ in their arrays.
pub const VERSION: u64 = 3;
const WORD: usize = size_of::<u64>();

const _: () = assert!(cfg!(target_endian = "little"), "arrays are written as they lie in memory");

/// A sound checkpoint of this version or an earlier one.
pub struct Contents {
    pub version: u64,
    pub body: Vec<u8>,
}

impl Parcel for Contents {
    fn pack(&self, words: &mut Vec<u64>) {
        (self.version as usize).pack(words);
        Reader::put_all(&self.body, words);
    }

    fn unpack(reader: &mut Reader) -> Option<Self> {
        Some(Self { version: reader.take::<usize>()? as u64, body: reader.take_all()? })
    }
}

/// A writer that keeps the checksum of what has passed.
struct Checked<W> {
    inner: W,
    checksum: crc32fast::Hasher,
}

impl<W: Write> Write for Checked<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.inner.write(bytes).inspect(|&count| self.checksum.update(&bytes[..count]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

/// Writes a new checkpoint. The last one becomes the previous one only once the new one is safe.
pub fn save(
    directory: &Directory,
    body: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> Result<(), FileError> {
    let [newest, previous] = FILES.map(|name| directory.file(name));
    let write = |file: &mut BufWriter<File>| {
        let mut out = BufWriter::new(Checked { inner: file, checksum: crc32fast::Hasher::new() });
        out.write_all(bytemuck::cast_slice(&[MAGIC, VERSION]))?;
        body(&mut out)?;
        let Checked { inner, checksum } = out.into_inner().map_err(io::IntoInnerError::into_error)?;
        inner.write_all(&u64::from(checksum.finalize()).to_le_bytes())
    };
    write_verified(&newest, write, |_| if newest.exists() { fs::rename(&newest, &previous) } else { Ok(()) })
}

/// Why a checkpoint cannot be used.
enum Unusable {
    /// Its contents are lost.
    Damaged(&'static str),
    /// It may be sound, so it must not be passed over.
    Refused(FileError),
}

fn read(path: &Path) -> Result<Contents, Unusable> {
    let mut bytes = fs::read(path).map_err(FileError::reading(path)).map_err(Unusable::Refused)?;
    let end = bytes
        .len()
        .checked_sub(WORD)
        .filter(|&end| end >= 2 * WORD)
        .ok_or(Unusable::Damaged("it is cut short"))?;
    let [magic, version, checksum] =
        [0, WORD, end].map(|start| bytemuck::pod_read_unaligned::<u64>(&bytes[start..][..WORD]));
    if magic != MAGIC {
        return Err(Unusable::Damaged("it is not a checkpoint"));
    }
    if checksum != u64::from(crc32fast::hash(&bytes[..end])) {
        return Err(Unusable::Damaged("its checksum is wrong"));
    }
    if version > VERSION {
        let problem = format!("this checkpoint has format version {version}; resume it with a newer bfr");
        return Err(Unusable::Refused(FileError::in_file(path, problem)));
    }
    bytes.truncate(end);
    bytes.drain(..2 * WORD);
    Ok(Contents { version, body: bytes })
}

/// The newest sound checkpoint, if there is any checkpoint. Passing over a damaged one is reported to `warn`.
pub fn load(directory: &Directory, mut warn: impl FnMut(String)) -> Result<Option<Contents>, FileError> {
    let mut damaged: Option<(PathBuf, &str)> = None;
    for path in FILES.map(|name| directory.file(name)).into_iter().filter(|path| path.exists()) {
        match (read(&path), damaged) {
            (Ok(contents), None) => return Ok(Some(contents)),
            (Ok(contents), Some((newest, cause))) => {
                warn(
                    FileError::in_file(
                        &newest,
                        format!("this checkpoint is damaged ({cause}); continuing from the one before"),
                    )
                    .to_string(),
                );
                // Otherwise the next save would put the damaged file in the sound one's place.
                fs::remove_file(&newest).map_err(FileError::writing(&newest))?;
                return Ok(Some(contents));
            }
            (Err(Unusable::Refused(error)), _) => return Err(error),
            (Err(Unusable::Damaged(cause)), earlier) => damaged = earlier.or(Some((path, cause))),
        }
    }
    let lost = |(path, cause): (PathBuf, &str)| {
        Err(FileError::in_file(
            &path,
            format!(
                "this checkpoint is damaged ({cause}), and there is no sound earlier one; start again with --force"
            ),
        ))
    };
    damaged.map_or(Ok(None), lost)
}
