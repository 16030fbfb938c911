//! Reading ahead of a sequential reader.
//!
//! The *window* is how far ahead to read. It is twice what has been read without a jump, up to a limit, and is
//! fetched in *chunks*. Each chunk takes a permit from the mount's one allowance.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::{BoxFuture, Shared};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const CHUNK_BYTES: u64 = 1 << 20;
/// Nothing is fetched ahead of a shorter run of reads.
const LEAST_WINDOW_BYTES: u64 = 128 << 10;
const WINDOW_CHUNKS: u64 = 8;

/// The permits for the chunks of all handles together.
pub fn allowance(buffer_bytes: u64) -> Semaphore {
    Semaphore::new((buffer_bytes / 2 / CHUNK_BYTES).clamp(2, 1 << 16) as usize)
}

/// A range of a file that is being fetched before anyone has asked for it.
#[derive(Clone)]
pub struct Fetch {
    pub range: Range<u64>,
    /// The bytes, or `None` if the fetch failed.
    pub bytes: Shared<BoxFuture<'static, Option<Bytes>>>,
}

/// A fetch within the window.
struct Chunk {
    fetch: Fetch,
    _permit: OwnedSemaphorePermit,
}

/// One handle's window.
#[derive(Default)]
pub struct ReadAhead {
    /// What has been read so far without a jump.
    run: Range<u64>,
    /// The file's data version, which all the chunks are of.
    version: Option<u64>,
    /// Each chunk begins where the last ends.
    chunks: VecDeque<Chunk>,
}

impl ReadAhead {
    /// Tops up the window for a read, and returns the fetches that have the start of its range.
    ///
    /// `version` is the file's data version, if what is read may be kept.
    pub fn advance(
        &mut self,
        range: &Range<u64>,
        size: u64,
        version: Option<u64>,
        allowance: &Arc<Semaphore>,
        mut start_fetch: impl FnMut(Range<u64>) -> Fetch,
    ) -> Vec<Fetch> {
        // A kernel's own read-ahead can arrive a little out of order.
        let is_near = range.start.abs_diff(self.run.end) <= CHUNK_BYTES && !self.chunks.is_empty();
        let is_jump = range.start != self.run.end && !is_near;
        if is_jump || version.is_none() || version != self.version {
            *self = Self { run: range.start..range.start, version, chunks: VecDeque::new() };
        }
        let window_bytes = ((self.run.end - self.run.start) * 2).min(WINDOW_CHUNKS * CHUNK_BYTES);
        self.run.end = self.run.end.max(range.end);
        self.chunks.retain(|chunk| chunk.fetch.range.end > range.start);

        let mut next = self.chunks.back().map_or(range.start, |last| last.fetch.range.end);
        while window_bytes >= LEAST_WINDOW_BYTES
            && next < size.min(range.end + window_bytes)
            && let Ok(permit) = allowance.clone().try_acquire_owned()
        {
            let end = size.min((next / CHUNK_BYTES + 1) * CHUNK_BYTES);
            self.chunks.push_back(Chunk { fetch: start_fetch(next..end), _permit: permit });
            next = end;
        }

        let mut needed = Vec::new();
        if self.chunks.front().is_some_and(|first| first.fetch.range.start <= range.start) {
            let fetches = self.chunks.iter().map(|chunk| &chunk.fetch);
            needed.extend(fetches.take_while(|fetch| fetch.range.start < range.end).cloned());
        }
        self.chunks.retain(|chunk| chunk.fetch.range.end > range.end);
        needed
    }
}
