//! Copies a file's bytes, and leaves its holes as holes.

use std::ops::Range;

use bytes::BytesMut;
use cpfs_client::{Access, Attributes, Errno, Position, Result};
use cpfs_layout::checksum::BLOCK_BYTES;

use super::inodes::Copier;

const CHUNK_BYTES: u64 = 1 << 20;

/// The bytes are durable when it returns. It stops at the size that the original had, so it ends
/// however fast that grows. After an error, the handles go with their sessions.
pub async fn copy(copier: &Copier, original: &Attributes, copy: u64) -> Result {
    let Copier { from, to, progress, .. } = copier;
    let reader = from.open(original.inode, Access { read: true, write: false })?.handle;
    let writer = to.open(copy, Access { read: false, write: true })?.handle;
    let is_sparse = original.allocated < original.size;
    let mut offset = 0;
    while offset < original.size {
        let start = match from.seek_data(reader, offset).await {
            Err(Errno::NXIO) => break,
            start => start?,
        };
        let length = original.size.saturating_sub(start).min(CHUNK_BYTES);
        let bytes = from.read(reader, start, length as u32).await?;
        if bytes.is_empty() {
            break;
        }
        // SEEK_DATA takes small holes for data.
        for run in runs(&bytes, |block| !is_sparse || block.iter().any(|byte| *byte != 0)) {
            to.write(writer, Position::At(start + run.start as u64), BytesMut::from(&bytes[run])).await?;
        }
        progress.add_bytes(bytes.len() as u64);
        offset = start + bytes.len() as u64;
    }
    to.fsync(writer).await?;
    to.release(writer).await?;
    from.release(reader).await
}

/// The longest ranges of blocks that are wanted.
fn runs(bytes: &[u8], is_wanted: impl Fn(&[u8]) -> bool) -> Vec<Range<usize>> {
    let mut runs = Vec::<Range<usize>>::new();
    for (index, block) in bytes.chunks(BLOCK_BYTES).enumerate().filter(|(_, block)| is_wanted(block)) {
        let start = index * BLOCK_BYTES;
        match runs.last_mut().filter(|last| last.end == start) {
            Some(last) => last.end += block.len(),
            None => runs.push(start..start + block.len()),
        }
    }
    runs
}
