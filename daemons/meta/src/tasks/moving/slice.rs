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
use cpfs_layout::stripe::STRIPE_BYTES;
use cpfs_net::fetch::{Source, fetch, next_data};
use cpfs_net::files::CopyMap;
use cpfs_net::fresh::{self, Receipts};
use cpfs_net::shares::{Extent, mark_share};
use cpfs_net::{DataError, DataLinks, patches};
use cpfs_proto::{ByteRange, Inode, WriteStamp};
use futures::{StreamExt, TryStreamExt, stream};

use super::Setback;
use crate::tasks::jobs::drop_stripes;

const CHUNK_BYTES: u64 = 8 * STRIPE_BYTES;
const CHUNKS_AT_ONCE: usize = 2;

pub struct Slice<'a> {
    pub links: &'a DataLinks,
    pub inode: &'a Inode,
    pub sources: &'a [CopyMap],
    pub target: &'a CopyMap,
    /// Whole stripes, not counting a hole that it begins with.
    pub bytes: u64,
}

impl Slice<'_> {
    /// Returns what the target still lacks.
    pub async fn copy(&self) -> Result<Option<ByteRange>, Setback> {
        let file_end = self.inode.written_end.next_multiple_of(STRIPE_BYTES);
        let is_first = !self.target.is_written();
        let missing = if is_first {
            ByteRange { start: 0, end: file_end }
        } else {
            self.target.missing.unwrap_or_default()
        };
        let start = self.skip_hole(missing.start).await?;
        let data_end = missing.end.min(file_end);
        let stop = data_end.min(start + self.bytes);
        let is_last = start + self.bytes >= data_end;
        let generation = self.inode.lease_generation;
        let end = if is_last { missing.end } else { stop };

        mark_share(self.links, self.target, generation, Extent::Partial).await?;
        let stripes = (missing.start / STRIPE_BYTES, (!is_first).then_some(end / STRIPE_BYTES));
        drop_stripes(self.links, &self.target.map, generation, stripes, None).await?;
        let chunks: Vec<_> = (start..stop)
            .step_by(CHUNK_BYTES as usize)
            .map(|at| self.copy_chunk(at..stop.min(at + CHUNK_BYTES)))
            .collect();
        let taken: Vec<Receipts> = stream::iter(chunks).buffered(CHUNKS_AT_ONCE).try_concat().await?;
        let synced = fresh::sync(self.links, &self.target.map, &taken.iter().collect::<Vec<_>>()).await?;
        if !taken.iter().all(|taken| fresh::is_covered(taken, &synced)) {
            return Err(Setback::Overtaken);
        }
        if is_last {
            mark_share(
                self.links,
                self.target,
                generation,
                Extent::Whole { end: Some(self.inode.written_end) },
            )
            .await?;
        }
        Ok((!is_last).then_some(ByteRange { start: end, end: missing.end }))
    }

    fn source<'a>(&self, copy: &'a CopyMap) -> Source<'a> {
        Source {
            map: &copy.map,
            lease_generation: self.inode.lease_generation,
            written_end: self.inode.written_end,
        }
    }

    async fn skip_hole(&self, offset: u64) -> Result<u64, DataError> {
        if self.inode.allocated >= self.inode.written_end {
            return Ok(offset);
        }
        let ask = |copy| {
            let source = self.source(copy);
            async move { next_data(self.links, &source, offset).await }
        };
        let next = self.links.ask_nearest(self.sources, None, ask).await?;
        Ok(next.unwrap_or(self.inode.written_end.next_multiple_of(STRIPE_BYTES).max(offset)))
    }

    /// Stripes with no block of zeros go fresh. Of the others, the blocks that have data are journalled.
    async fn copy_chunk(&self, range: Range<u64>) -> Result<Vec<Receipts>, DataError> {
        let ask = |copy| {
            let source = self.source(copy);
            let range = range.clone();
            async move { fetch(self.links, &source, range).await }
        };
        let bytes = self.links.ask_nearest(self.sources, None, ask).await?;
        let map = &self.target.map;
        let slice = |part: Range<u64>| {
            bytes.slice((part.start - range.start) as usize..(part.end - range.start) as usize)
        };
        let stamp = WriteStamp {
            inode: map.inode().0,
            lease_generation: self.inode.lease_generation,
            exclusive: true,
            end: 0,
            mtime: None,
        };
        let mut taken = Vec::new();
        let mut pieces = Vec::new();
        for run in data_runs(&bytes, range.start) {
            let whole_start = run.start.next_multiple_of(STRIPE_BYTES).min(run.end);
            let whole = whole_start..(run.end / STRIPE_BYTES * STRIPE_BYTES).max(whole_start);
            pieces.extend(map.pieces(run.start..whole.start).chain(map.pieces(whole.end..run.end)));
            taken.push(fresh::write(self.links, map, stamp, whole, |part| [slice(part)].into_iter()).await?);
        }
        let pieces = pieces
            .into_iter()
            .map(|it| (it, vec![slice(it.file_offset..it.file_offset + it.length)]))
            .collect();
        patches::patch(self.links, stamp, pieces, false).await?;
        Ok(taken)
    }
}

/// The runs of blocks that are not all zeros, as offsets in the file.
fn data_runs(bytes: &Bytes, offset: u64) -> Vec<Range<u64>> {
    let mut runs = Vec::<Range<u64>>::new();
    for (at, _) in
        (offset..).step_by(BLOCK_BYTES).zip(bytes.chunks(BLOCK_BYTES)).filter(|(_, block)| !is_zero(block))
    {
        let start = runs.pop_if(|last| last.end == at).map_or(at, |last| last.start);
        runs.push(start..at + BLOCK_BYTES as u64);
    }
    runs
}
