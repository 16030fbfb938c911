//! Writing. A sole writer buffers under an exclusive lease; several write through under shared ones.

mod copies;
mod extents;
mod flights;
mod lease;
mod settle;
mod syncing;

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use bytes::BytesMut;
use cpfs_layout::limits::FILE_BYTES;
use cpfs_layout::stripe::STRIPE_BYTES;
use cpfs_proto::mutation::Change;
use cpfs_proto::{BeginWrite, Time};
use tokio::sync::OwnedMutexGuard;

pub(crate) use self::flights::Drained;
pub(crate) use self::lease::Lease;
use crate::handles::Handle;
use crate::kernel::Eviction;
use crate::pages::{PageWatch, Route};
use crate::session::home_of;
use crate::{Client, Errno, HandleId, Result, State};

/// A file's buffered bytes are sent once there are this many.
const BATCH_BYTES: u64 = 8 * STRIPE_BYTES;
/// More than this under way for one file would only wait in the servers' sockets.
const FILE_BUFFER_BYTES: u64 = 8 * BATCH_BYTES;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Position {
    At(u64),
    /// O_APPEND: wherever the file ends, whichever client wrote last.
    End,
}

#[derive(Default)]
pub(crate) struct Writer {
    pub lease: Option<Lease>,
    /// Those open for writing.
    pub handles: u32,
    /// One of them appends, or did.
    pub appends: bool,
    pub pages: PageWatch,
    /// A write failed after the last close.
    pub unreported: Option<Errno>,
    turn: Arc<tokio::sync::Mutex<()>>,
    /// A task is on its way to end the lease.
    is_settling: bool,
    /// A lock was released, and whoever comes next must see what was stored through a mapping.
    owes_mapped_writes: bool,
}

impl Writer {
    /// Keeps an idle lease from ending, unless that has begun. Returns whether it can be used.
    pub fn begin_afresh(&mut self) -> bool {
        let is_free = !self.is_settling && self.turn.try_lock().is_ok();
        let lease = self.lease.as_mut().filter(|lease| is_free && lease.is_exclusive());
        lease.map(|lease| lease.last_written = Instant::now()).is_some()
    }
}

/// A write that has not been taken yet.
struct Write {
    handle: HandleId,
    position: Position,
    route: Route,
    came_at: Instant,
    bytes: BytesMut,
    /// The number of its overlay, once it has been taken, if it may have left stale pages.
    overlay: Option<u64>,
}

/// The right to write to a file, and to begin or end its lease.
pub(crate) struct Turn {
    inode: u64,
    _guard: OwnedMutexGuard<()>,
}

impl State {
    /// Takes up the lease that the inode's record says this session has, if it does.
    pub fn adopt_lease(&mut self, inode: u64) -> Result {
        let session = self.session.id_for(inode);
        let node = self.node(inode)?;
        if node.lease().is_none() && session != 0 && node.inode.writers.contains(&session) {
            node.writer.get_or_insert_default().lease = Some(Lease::new(&node.inode, session)?);
            node.references += 1;
            self.writing.insert(inode);
        }
        Ok(())
    }
}

impl Client {
    /// Returns where the bytes went.
    pub async fn write(
        self: &Arc<Self>,
        handle: HandleId,
        position: Position,
        bytes: BytesMut,
    ) -> Result<Range<u64>> {
        self.write_by(Route::Cached, Instant::now(), handle, position, bytes).await
    }

    /// Likewise, for a caller that has a page cache. `came_at` is when the write reached the caller.
    pub async fn write_by(
        self: &Arc<Self>,
        route: Route,
        came_at: Instant,
        handle: HandleId,
        position: Position,
        bytes: BytesMut,
    ) -> Result<Range<u64>> {
        let inode = {
            let mut state = self.state.lock();
            let inode = state.handle(handle)?.inode;
            if position == Position::End {
                state.note_append(inode);
            }
            let is_taken = !state.holds_back_write(inode, route);
            state.quota.writes_in_progress += usize::from(is_taken);
            is_taken.then_some(inode)
        };
        let Some(inode) = inode else { return std::future::pending().await };
        let mut write = Write { handle, position, route, came_at, bytes, overlay: None };
        let written = self.lease_and_write(&mut write).await;
        self.state.lock().quota.writes_in_progress -= 1;
        if let Some(overlay) = write.overlay {
            self.evict_stale_pages(inode, route, overlay).await;
        } else if let Ok(range) = &written
            && route == Route::Bypass
            && self.has_pages(inode)
        {
            // The file's first read came while the write was on its way.
            self.kernel.evict_pages(inode, range.clone()).await;
        }
        written
    }

    async fn lease_and_write(self: &Arc<Self>, write: &mut Write) -> Result<Range<u64>> {
        let Write { handle, position, route, .. } = *write;
        loop {
            let inode = {
                let mut state = self.state.lock();
                let inode = state.check(handle)?;
                if let Some(range) = state.earlier_write() {
                    write.overlay =
                        state.watch_write(inode, route, write.came_at, range.start, &mut write.bytes);
                    return Ok(range);
                }
                inode
            };
            let turn = self.take_turn(inode).await?;
            self.require_lease(&turn, position == Position::End).await?;
            let (range, is_exclusive) = match self.buffer(write)? {
                Ok(buffered) => buffered,
                Err(lacking_bytes) => {
                    drop(turn);
                    self.make_room(lacking_bytes).await?;
                    continue;
                }
            };
            if is_exclusive {
                self.keep_within_buffer(inode).await;
            } else {
                self.drain(inode, range.clone()).await;
                let mut state = self.state.lock();
                state.check(handle)?;
                // Not before now, or another client could read zeros where the bytes are about to be.
                state.note_written(inode, &range);
                state.doubt_data(inode);
            }
            return Ok(range);
        }
    }

    /// Every close. What was written is then durable, parity included.
    pub async fn flush(self: &Arc<Self>, handle: HandleId) -> Result {
        let Handle { inode, access, .. } = *self.state.lock().handle(handle)?;
        self.drain(inode, 0..if access.write { u64::MAX } else { 0 }).await;
        self.secure_name(inode).await;
        let mut state = self.state.lock();
        let handle = state.handle(handle)?;
        handle.closed_at = Some(Instant::now());
        handle.has_shown_error = handle.error.is_some();
        handle.error.map_or(Ok(()), Err)
    }

    /// Before an exclusive lock is released. The kernel does not say whether a file is mapped, and
    /// writing pages back also drops them, so a sole writer puts it off until its lease is recalled.
    pub(crate) async fn publish_mapped_writes(&self, inode: u64) {
        let written_back = {
            let mut state = self.state.lock();
            let can_wait = !state.is_leaving;
            let writer = state
                .nodes
                .get_mut(&inode)
                .filter(|node| node.has_pages)
                .and_then(|node| node.writer.as_mut());
            let Some(writer) = writer.filter(|writer| writer.handles > 0) else { return };
            if can_wait
                && !writer.is_settling
                && let Some(lease) = writer.lease.as_mut().filter(|lease| lease.is_exclusive())
            {
                writer.owes_mapped_writes = true;
                lease.hides_mapped_writes = true;
                return state.record_writer(inode);
            }
            self.evict_pages(&mut state, inode)
        };
        written_back.await;
    }

    pub(crate) fn pay_mapped_writes(&self, state: &mut State, inode: u64) -> Option<Eviction> {
        let writer = state.nodes.get_mut(&inode)?.writer.as_mut()?;
        std::mem::take(&mut writer.owes_mapped_writes).then(|| self.evict_pages(state, inode))
    }

    /// What was written to the file, by any client, is on disk when this returns.
    pub async fn fsync(self: &Arc<Self>, handle: HandleId) -> Result {
        let inode = self.state.lock().handle(handle)?.inode;
        self.sync_deferred().await;
        let turn = self.take_turn(inode).await?;
        self.drain(inode, 0..u64::MAX).await;
        let (has_failed, is_ours) = {
            let mut state = self.state.lock();
            state.lease(inode).map_or((false, false), |lease| (lease.has_failed, !lease.lost.is_cancelled()))
        };
        if has_failed {
            self.settle(&[&turn]).await;
        }
        drop(turn);
        // Another client's lease is recalled, or a lost one recovered, and either way it is synced.
        if !is_ours {
            self.view(inode, 0..0).await?;
        }
        let mut state = self.state.lock();
        state.check(handle)?;
        let unreported = state.node(inode)?.writer.as_mut().and_then(|writer| writer.unreported.take());
        let Some(errno) = unreported.or(has_failed.then_some(Errno::IO)) else { return Ok(()) };
        state.record_failure();
        state.record_writer(inode);
        Err(errno)
    }

    /// Whether a kernel may have pages of the file, which a write that passes them by makes stale.
    pub fn has_pages(&self, inode: u64) -> bool {
        self.state.lock().nodes.get(&inode).is_some_and(|node| node.has_pages)
    }

    pub(crate) async fn take_turn(&self, inode: u64) -> Result<Turn> {
        Ok(Turn { inode, _guard: self.turn_of(inode).ok_or(Errno::STALE)?.lock_owned().await })
    }

    fn try_take_turn(&self, inode: u64) -> Option<Turn> {
        Some(Turn { inode, _guard: self.turn_of(inode)?.try_lock_owned().ok()? })
    }

    fn turn_of(&self, inode: u64) -> Option<Arc<tokio::sync::Mutex<()>>> {
        Some(self.state.lock().nodes.get_mut(&inode)?.writer.get_or_insert_default().turn.clone())
    }

    async fn require_lease(self: &Arc<Self>, turn: &Turn, exclusive: bool) -> Result {
        loop {
            self.wait_for_lease(home_of(turn.inode)).await?;
            let suits = |lease: &mut Lease| if exclusive { lease.is_exclusive() } else { lease.is_usable() };
            let held = self.state.lock().lease(turn.inode).map(suits);
            match held {
                Some(true) => return Ok(()),
                Some(false) => self.settle(&[turn]).await,
                None => {
                    self.mutate(Change::BeginWrite(BeginWrite { inode: turn.inode, exclusive })).await?;
                    self.state.lock().adopt_lease(turn.inode)?;
                }
            }
        }
    }

    /// Takes the bytes, unless the quota's reservation lacks room for as many as the inner error says.
    fn buffer(self: &Arc<Self>, write: &mut Write) -> Result<std::result::Result<(Range<u64>, bool), u64>> {
        let Write { handle, position, route, came_at, ref mut bytes, ref mut overlay } = *write;
        let mut state = self.state.lock();
        let inode = state.check(handle)?;
        let can_read = state.handle(handle)?.access.read;
        let node = state.node(inode)?;
        node.has_pages |= can_read && route == Route::Cached;
        let start = if let Position::At(offset) = position { offset } else { node.size() };
        let room = FILE_BYTES.checked_sub(start).filter(|room| *room > 0).ok_or(Errno::FBIG)?;
        bytes.truncate(usize::try_from(room).unwrap_or(usize::MAX));
        let range = start..start + bytes.len() as u64;
        // The lease can fail at any moment, and the caller then starts again.
        let Some(lease) = node.lease().filter(|lease| lease.is_usable()) else { return Ok(Err(0)) };
        let growth_bytes = lease.growth(&range);
        let is_exclusive = lease.is_exclusive();
        let charged_bytes = growth_bytes * node.inode.charged_copies();
        if range.is_empty() {
            return Ok(Ok((range, true)));
        }
        if !state.quota.try_take(charged_bytes) {
            return Ok(Err(charged_bytes));
        }
        *overlay = state.watch_write(inode, route, came_at, start, bytes);
        state.buffered_bytes += range.end - range.start;
        let is_short_of_memory = state.buffered_bytes > self.options.buffer_bytes / 2;
        if is_exclusive {
            state.note_written(inode, &range);
        }
        let lease = state.lease(inode).ok_or(Errno::IO)?;
        lease.growth_bytes += charged_bytes;
        lease.written.allocated += growth_bytes;
        lease.last_write = range.clone();
        lease.last_written = Instant::now();
        if lease.dirty.is_empty() {
            lease.dirty_since = lease.last_written;
        }
        lease.dirty.insert(start, std::mem::take(bytes));
        let is_batch_full = lease.dirty.weight_bytes >= BATCH_BYTES;
        state.record_writer(inode);
        state.record_write(&range);
        if is_batch_full || is_short_of_memory {
            // The stripe that is being filled stays, so that it can still go whole.
            self.launch(&mut state, inode, range.end / STRIPE_BYTES * STRIPE_BYTES);
            if state.lease(inode).is_some_and(|lease| lease.dirty.weight_bytes >= STRIPE_BYTES) {
                self.launch(&mut state, inode, u64::MAX);
            }
        }
        Ok(Ok((range, is_exclusive)))
    }

    /// Holds a writer back while too much is on its way, or kept until it is synced.
    async fn keep_within_buffer(self: &Arc<Self>, inode: u64) {
        loop {
            let oldest = {
                let mut state = self.state.lock();
                let is_short_of_memory = state.buffered_bytes > self.options.buffer_bytes / 2;
                state.lease(inode).and_then(|lease| match is_short_of_memory {
                    true => self.hurry_oldest(lease),
                    false => lease.flights.oldest_unsent_over(FILE_BUFFER_BYTES),
                })
            };
            match oldest {
                Some(progress) => progress.await,
                None => return,
            }
        }
    }
}

impl State {
    fn note_written(&mut self, inode: u64, range: &Range<u64>) {
        self.nodes.entry(inode).and_modify(|node| node.data_version += 1);
        if let Some(lease) = self.lease(inode) {
            lease.written.end = lease.written.end.max(range.end);
            lease.written.mtime = Some(Time::now());
        }
    }
}
