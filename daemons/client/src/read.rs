//! Reads, and reading ahead of a sequential reader.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use cpfs_layout::stripe::STRIPE_BYTES;
use cpfs_net::DataError;
use cpfs_net::fetch::{Source, fetch};
use cpfs_net::files::{CopyMap, current_copies};
use cpfs_proto::Refusal;
use cpfs_proto::request::Operation;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::session::home_of;
use crate::write::Drained;
use crate::{Client, Errno, HandleId, Result, State, errno_of};

const CHUNK_BYTES: u64 = 8 * STRIPE_BYTES;
const WINDOW_CHUNKS: u64 = 8;

/// Chunks for all handles together.
pub(crate) fn allowance(buffer_bytes: u64) -> Semaphore {
    Semaphore::new((buffer_bytes / 2 / CHUNK_BYTES).clamp(2, 1 << 16) as usize)
}

/// A file as it can be read just now.
#[derive(Clone)]
pub(crate) struct View {
    pub inode: u64,
    pub copies: Arc<[CopyMap]>,
    /// Cancelled when they are no longer the file's current copies.
    moving: CancellationToken,
    pub lease_generation: u64,
    pub size: u64,
    /// Past this there are only zeros.
    pub written_end: u64,
    /// It takes as much space as its length, so it has no hole worth asking for.
    pub is_dense: bool,
    /// The node's `data_version`, if what is read may be kept.
    pub version: Option<u64>,
}

impl View {
    pub fn source<'a>(&self, copy: &'a CopyMap) -> Source<'a> {
        Source { map: &copy.map, lease_generation: self.lease_generation, written_end: self.written_end }
    }
}

pub(crate) type Fetch = Shared<BoxFuture<'static, Option<Bytes>>>;

struct Chunk {
    range: Range<u64>,
    bytes: Fetch,
    _permit: OwnedSemaphorePermit,
}

#[derive(Default)]
pub(crate) struct ReadAhead {
    /// What has been read so far without a jump.
    run: Range<u64>,
    version: Option<u64>,
    /// Each begins where the last ends.
    chunks: VecDeque<Chunk>,
}

impl Client {
    /// Short only at the end of the file.
    pub async fn read(self: &Arc<Self>, handle: HandleId, offset: u64, length: u32) -> Result<Bytes> {
        self.read_pages(handle, offset, length).await
    }

    /// Likewise, for bytes that the caller will not cache.
    pub async fn read_direct(self: &Arc<Self>, handle: HandleId, offset: u64, length: u32) -> Result<Bytes> {
        let inode = self.state.lock().handle(handle)?.inode;
        let wanted = offset..offset.saturating_add(length.into());
        loop {
            let view = self.view(inode, wanted.clone()).await?;
            match self.unless_moved(&view, self.read_in(handle, &view, &wanted)).await.transpose()? {
                Some(Ok(bytes)) => return Ok(bytes),
                Some(Err(error)) => self.require_overtaken(&view, &error).await?,
                None => self.wait_for_lease(home_of(inode)).await?,
            }
        }
    }

    /// A copy that a file has left reads as zeros once it is removed. That waits until each client has
    /// heard of the move or lost its session, so only then is an answer in doubt.
    pub(crate) async fn unless_moved<T>(&self, view: &View, reading: impl Future<Output = T>) -> Option<T> {
        let answer = view.moving.run_until_cancelled(reading).await?;
        let state = self.state.lock();
        (state.session.has_lease(home_of(view.inode)) && !view.moving.is_cancelled()).then_some(answer)
    }

    pub(crate) async fn fetch(
        &self,
        view: &View,
        range: Range<u64>,
    ) -> std::result::Result<Bytes, DataError> {
        let ask = |copy| {
            let source = view.source(copy);
            let range = range.clone();
            async move { fetch(&self.links, &source, range).await }
        };
        self.links.ask_nearest(&view.copies, self.options.zone.as_deref(), ask).await
    }

    /// Succeeds if a read was refused because a writer came after its view, so it can be made again.
    pub(crate) async fn require_overtaken(&self, view: &View, error: &DataError) -> Result {
        let inode = view.inode;
        if error.refusal == Refusal::Fenced {
            self.call(Operation::BeginRead(inode)).await?;
            if self.state.lock().node(inode)?.inode.lease_generation != view.lease_generation {
                return Ok(());
            }
        }
        Err(errno_of(inode, error))
    }

    async fn read_in(
        self: &Arc<Self>,
        handle: HandleId,
        view: &View,
        wanted: &Range<u64>,
    ) -> Result<std::result::Result<Bytes, DataError>> {
        let inode = view.inode;
        let range = wanted.start.min(view.size)..wanted.end.min(view.size);
        let mut parts = Vec::new();
        let mut reached = range.start;
        let whole = (!range.is_empty()).then(|| self.prefetched(view)).flatten();
        let fetches = match whole {
            Some(bytes) => vec![(0..view.size, bytes)],
            None => self.read_ahead(handle, view, &range)?,
        };
        for (covered, bytes) in fetches {
            // An error may lie in bytes that were not asked for.
            let Some(bytes) = bytes.await.filter(|bytes| bytes.len() as u64 == covered.end - covered.start)
            else {
                break;
            };
            let end = covered.end.min(range.end);
            parts.push(bytes.slice((reached - covered.start) as usize..(end - covered.start) as usize));
            reached = end;
        }
        if reached < range.end {
            match self.fetch(view, reached..range.end).await {
                Ok(bytes) => parts.push(bytes),
                refused => return Ok(refused),
            }
        }
        let mut state = self.state.lock();
        if view.version != Some(state.node(inode)?.data_version) && !state.node(inode)?.owns_data() {
            state.doubt_data(inode);
        }
        drop(state);
        Ok(Ok(if parts.len() == 1 { parts.remove(0) } else { parts.concat().into() }))
    }

    /// Waits until the data servers have all that anyone has written in a range.
    pub(crate) async fn view(self: &Arc<Self>, inode: u64, range: Range<u64>) -> Result<View> {
        let drained = self.drain(inode, range).await;
        let is_current = {
            let mut state = self.state.lock();
            state.node(inode)?.owns_data() && state.session.has_lease(home_of(inode))
        };
        if !is_current {
            self.call(Operation::BeginRead(inode)).await?;
        }
        loop {
            if let Some(view) = self.state.lock().view(inode, drained)? {
                return Ok(view);
            }
            self.call(Operation::BeginRead(inode)).await?;
        }
    }

    /// Tops up the window, and returns the chunks that have the start of the range.
    fn read_ahead(
        self: &Arc<Self>,
        handle: HandleId,
        view: &View,
        range: &Range<u64>,
    ) -> Result<Vec<(Range<u64>, Fetch)>> {
        let mut state = self.state.lock();
        let ahead = &mut state.handle(handle)?.read_ahead;
        // A kernel's own read-ahead can arrive a little out of order.
        let is_near = range.start.abs_diff(ahead.run.end) <= CHUNK_BYTES && !ahead.chunks.is_empty();
        if (range.start != ahead.run.end && !is_near)
            || view.version.is_none()
            || view.version != ahead.version
        {
            *ahead =
                ReadAhead { run: range.start..range.start, version: view.version, chunks: VecDeque::new() };
        }
        let window_bytes = ((ahead.run.end - ahead.run.start) * 2).min(WINDOW_CHUNKS * CHUNK_BYTES);
        ahead.run.end = ahead.run.end.max(range.end);
        ahead.chunks.retain(|chunk| chunk.range.end > range.start);

        let mut next = ahead.chunks.back().map_or(range.start, |last| last.range.end);
        while window_bytes >= STRIPE_BYTES
            && next < view.size.min(range.end + window_bytes)
            && let Ok(permit) = self.read_ahead.clone().try_acquire_owned()
        {
            let range = next..view.size.min((next / CHUNK_BYTES + 1) * CHUNK_BYTES);
            let client = self.clone();
            let view = view.clone();
            let fetched = range.clone();
            let task =
                AbortOnDropHandle::new(tokio::spawn(async move { client.fetch(&view, fetched).await }));
            next = range.end;
            let bytes = task.map(|joined| joined.ok()?.ok()).boxed().shared();
            ahead.chunks.push_back(Chunk { range, bytes, _permit: permit });
        }
        let has_start = ahead.chunks.front().is_some_and(|first| first.range.start <= range.start);
        let needed = ahead.chunks.iter().take_while(|chunk| has_start && chunk.range.start < range.end);
        let needed = needed.map(|chunk| (chunk.range.clone(), chunk.bytes.clone())).collect();
        ahead.chunks.retain(|chunk| chunk.range.end > range.end);
        Ok(needed)
    }
}

impl State {
    /// `None` if the file has moved since this client last heard of it.
    pub fn view(&mut self, inode: u64, drained: Option<Drained>) -> Result<Option<View>> {
        let node = self.node(inode)?;
        if node.has_moved {
            return Ok(None);
        }
        let written = node.written().unwrap_or_default();
        // An earlier lease's writes are in the record, and a write that raced with this call may be left out.
        let generation = node.written().and(node.lease()).map(|lease| lease.generation);
        let drained = drained.filter(|drained| Some(drained.generation) == generation).unwrap_or_default();
        let size = node.inode.size.max(drained.written_end);
        let is_quiet = node.owns_data()
            && node.lease().is_none_or(|lease| !lease.has_unsent() && written.end <= drained.sent_end);
        // While it is being written, its space is an estimate.
        let is_dense = node.inode.writers.is_empty()
            && (node.inode.written_end..node.inode.written_end + STRIPE_BYTES)
                .contains(&node.inode.allocated);
        Ok(Some(View {
            inode,
            copies: current_copies(&node.inode).map_err(|_| Errno::IO)?.into(),
            moving: node.moving.get_or_insert_default().clone(),
            lease_generation: node.inode.lease_generation,
            size,
            written_end: if node.owns_data() { node.inode.written_end.max(drained.sent_end) } else { size },
            is_dense,
            version: is_quiet.then_some(node.data_version),
        }))
    }
}
