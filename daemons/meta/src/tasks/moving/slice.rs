//! Copying a slice of what a copy lacks, while the file has no writer.
//!
//! The caller has a lease generation of its own, so whoever tried before is fenced out.
//!
//! 1. Fence the target, which also drains its deltas, and drop the slice's stripes there. If it lacks
//!    everything, drop them all: from then on it lacks only what lies below the file's end.
//! 2. Copy the slice from a current copy, leaving holes as holes, and sync it.
//! 3. If that was the last, record on the target's servers which share of the file each has.
//!
//! Until the caller commits it, the slice is still missing, so a crash anywhere costs only the slice.

use std::ops::Range;

use bytes::Bytes;
use cpfs_layout::checksum::{BLOCK_BYTES, is_zero};
use cpfs_net::striping::fetch::{Source, fetch};
use cpfs_net::striping::files::CopyMap;
use cpfs_net::striping::fresh::{self, Receipts};
use cpfs_net::striping::holes::next_data;
use cpfs_net::striping::shares::{Extent, mark_share};
use cpfs_net::striping::{DataError, DataLinks, patches};
use cpfs_proto::{ByteRange, Inode, WriteStamp};
use futures::{StreamExt, TryStreamExt, stream};

use super::error::MoveError;
use crate::tasks::jobs::{Stripes, drop_stripes};

/// It is rounded up to the target's stripes.
const CHUNK_BYTES: u64 = 1 << 20;
const CHUNKS_AT_ONCE: usize = 2;

/// The next slice that a copy lacks, and where to get it.
pub struct Slice<'a> {
    pub links: &'a DataLinks,
    pub inode: &'a Inode,
    /// The file's current copies.
    pub sources: &'a [CopyMap],
    /// A copy that is behind.
    pub target: &'a CopyMap,
    /// The most to copy, in whole stripes. A hole that the slice begins with does not count.
    pub bytes: u64,
}

impl Slice<'_> {
    /// Returns what the target still lacks.
    pub async fn copy(&self) -> Result<Option<ByteRange>, MoveError> {
        debug_assert!(self.sources.iter().all(CopyMap::is_current), "a copy that is behind is never read");
        debug_assert!(!self.target.is_current(), "a current copy is never filled");
        let stripe_bytes = self.target.map.stripe_bytes();
        debug_assert!(self.bytes.is_multiple_of(stripe_bytes));
        let generation = self.inode.lease_generation;
        let file_end = self.inode.written_end.next_multiple_of(stripe_bytes);
        let is_first = !self.target.is_written();
        let missing = if is_first {
            ByteRange { start: 0, end: file_end }
        } else {
            self.target.missing.unwrap_or_default()
        };
        let data_start = self.skip_hole(missing.start).await?;
        let data_end = missing.end.min(file_end);
        let copied = data_start..data_end.min(data_start + self.bytes);
        let is_last = data_start + self.bytes >= data_end;
        let slice_end = if is_last { missing.end } else { copied.end };

        // Step 1.
        tracing::debug!(generation, groups = ?self.target.map.groups(), ?copied, "fencing the target");
        mark_share(self.links, self.target, generation, Extent::Partial).await?;
        let stripes = Stripes {
            first: missing.start / stripe_bytes,
            end: if is_first { None } else { Some(slice_end / stripe_bytes) },
        };
        drop_stripes(self.links, &self.target.map, generation, stripes, None).await?;

        // Step 2.
        self.copy_and_sync(copied).await?;
        if !is_last {
            return Ok(Some(ByteRange { start: slice_end, end: missing.end }));
        }

        // Step 3.
        let whole = Extent::Whole { end: Some(self.inode.written_end) };
        mark_share(self.links, self.target, generation, whole).await?;
        Ok(None)
    }

    fn source<'a>(&self, copy: &'a CopyMap) -> Source<'a> {
        Source {
            map: &copy.map,
            lease_generation: self.inode.lease_generation,
            written_end: self.inode.written_end,
        }
    }

    /// The first of the target's stripes from `offset` on that may have data.
    async fn skip_hole(&self, offset: u64) -> Result<u64, DataError> {
        if self.inode.allocated >= self.inode.written_end {
            return Ok(offset);
        }
        let ask = |copy| {
            let source = self.source(copy);
            async move { next_data(self.links, &source, offset).await }
        };
        let next = self.links.ask_nearest(self.sources, None, ask).await?;
        // The source's stripes may be of another size.
        let stripe_bytes = self.target.map.stripe_bytes();
        let end = self.inode.written_end.next_multiple_of(stripe_bytes);
        Ok(next.map_or(end, |next| next / stripe_bytes * stripe_bytes).max(offset))
    }

    async fn copy_and_sync(&self, range: Range<u64>) -> Result<(), MoveError> {
        let end = range.end;
        let chunk_bytes = CHUNK_BYTES.next_multiple_of(self.target.map.stripe_bytes());
        let starts = range.step_by(chunk_bytes as usize);
        let chunks: Vec<_> =
            starts.map(|start| self.copy_chunk(start..end.min(start + chunk_bytes))).collect();
        let written: Vec<Receipts> = stream::iter(chunks).buffered(CHUNKS_AT_ONCE).try_concat().await?;
        let synced = fresh::sync(self.links, &self.target.map, &written.iter().collect::<Vec<_>>()).await?;
        // A server that restarted before the sync, or a change of the group, may have lost fresh stripes.
        if !written.iter().all(|receipts| fresh::is_covered(receipts, &synced)) {
            return Err(MoveError::Overtaken);
        }
        Ok(())
    }

    /// Stripes with no block of zeros go fresh. Of the others, the blocks that have data are journalled.
    async fn copy_chunk(&self, range: Range<u64>) -> Result<Vec<Receipts>, DataError> {
        let ask = |copy| {
            let source = self.source(copy);
            let range = range.clone();
            async move { fetch(self.links, &source, range).await }
        };
        let bytes = self.links.ask_nearest(self.sources, None, ask).await?;
        let bytes_in = |part: Range<u64>| {
            bytes.slice((part.start - range.start) as usize..(part.end - range.start) as usize)
        };
        let map = &self.target.map;
        let stripe_bytes = map.stripe_bytes();
        let stamp = WriteStamp::of_server(map.inode(), self.inode.lease_generation);
        let mut written = Vec::new();
        let mut pieces = Vec::new();
        for run in data_runs(&bytes, range.start) {
            let whole_start = run.start.next_multiple_of(stripe_bytes).min(run.end);
            let whole = whole_start..(run.end / stripe_bytes * stripe_bytes).max(whole_start);
            pieces.extend(map.pieces(run.start..whole.start));
            pieces.extend(map.pieces(whole.end..run.end));
            written.push(
                fresh::write(self.links, map, stamp, whole, |part| [bytes_in(part)].into_iter()).await?,
            );
        }
        let pieces = pieces
            .into_iter()
            .map(|piece| (piece, vec![bytes_in(piece.file_offset..piece.file_offset + piece.length)]))
            .collect();
        patches::patch(self.links, stamp, pieces, false).await?;
        Ok(written)
    }
}

/// The runs of blocks that are not all zeros, as offsets in the file. `bytes` begins at `offset`.
fn data_runs(bytes: &Bytes, offset: u64) -> Vec<Range<u64>> {
    let mut runs = Vec::<Range<u64>>::new();
    for (index, block) in bytes.chunks(BLOCK_BYTES).enumerate() {
        if is_zero(block) {
            continue;
        }
        let start = offset + (index * BLOCK_BYTES) as u64;
        let end = start + BLOCK_BYTES as u64;
        match runs.last_mut() {
            Some(last) if last.end == start => last.end = end,
            _ => runs.push(start..end),
        }
    }
    runs
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_with_data_are_joined_into_runs_between_the_holes() {
        let bytes: Bytes = [1, 1, 0, 1, 0].into_iter().flat_map(|byte| [byte; BLOCK_BYTES]).collect();
        let block = BLOCK_BYTES as u64;
        assert_eq!(data_runs(&bytes, 10 * block), [10 * block..12 * block, 13 * block..14 * block]);
    }
}
