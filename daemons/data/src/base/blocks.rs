//! Where an extent's blocks are on the disk, and reading them.

use std::io;
use std::ops::Range;

use bytes::Bytes;
use cpfs_layout::InodeNumber;
use cpfs_layout::checksum::BLOCK_BYTES;

use crate::files::{LocalFile, LocalFiles, Patience, in_packs};
use crate::objects::{BLOCK, Content, Extent, Geometry, Membership};

/// Whole blocks of one file as they were read. Nothing has checked them.
#[derive(Clone, Debug, Default)]
pub struct Stretch {
    /// It is as long as was asked for, with zeros in the place of what is absent.
    pub bytes: Bytes,
    /// The offsets of the blocks that the file lacks, or that cannot be read.
    pub absent: Vec<u64>,
}

/// The files and the bytes in them that hold an extent's blocks, in the order of its bands.
pub fn places_of(
    object: InodeNumber,
    membership: Membership,
    extent: &Extent,
) -> Vec<(LocalFile, Range<u64>)> {
    match extent.content {
        Content::InFile { .. } => {
            let segments = Geometry::of(object, membership).segments(extent.bands.clone());
            segments.map(|(_, part, bytes)| (LocalFile::Part(object, part), bytes)).collect()
        }
        Content::Packed { first, .. } => in_packs(first..first + extent.blocks())
            .map(|(pack, bytes)| (LocalFile::Pack(pack), bytes))
            .collect(),
        _ => Vec::new(),
    }
}

/// Fails only if it would have to wait. A block that the disk cannot read does not stop the server.
pub fn read_stretch(
    files: &LocalFiles,
    file: LocalFile,
    range: Range<u64>,
    patience: Patience,
) -> io::Result<Stretch> {
    let length = (range.end - range.start) as usize;
    let mut bytes = match files.read(file, range.start, length, patience) {
        Ok(bytes) => bytes,
        Err(error) if patience == Patience::Cached => return Err(error),
        Err(error) => {
            tracing::error!(file = file.name(), %error, "cannot read from the disk");
            return Ok(read_singly(files, file, range));
        }
    };
    let whole_end = range.start + bytes.len() as u64 / BLOCK * BLOCK;
    bytes.resize(length, 0);
    Ok(Stretch { bytes: bytes.into(), absent: (whole_end..range.end).step_by(BLOCK_BYTES).collect() })
}

/// Reads one block at a time, so that an unreadable one does not take the others with it.
fn read_singly(files: &LocalFiles, file: LocalFile, range: Range<u64>) -> Stretch {
    let mut bytes = Vec::new();
    let mut absent = Vec::new();
    for offset in range.step_by(BLOCK_BYTES) {
        let mut block = files.read(file, offset, BLOCK_BYTES, Patience::Waiting).unwrap_or_default();
        if block.len() < BLOCK_BYTES {
            absent.push(offset);
        }
        block.resize(BLOCK_BYTES, 0);
        bytes.extend(block);
    }
    Stretch { bytes: bytes.into(), absent }
}
