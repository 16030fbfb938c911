//! Taking writes, and beginning, failing and ending write leases. `parts::write_back` defines the terms.

use std::ops::Range;
use std::time::Instant;

use bytes::BytesMut;
use cpfs_layout::InodeNumber;
use rustix::io::Errno;

use super::State;
use crate::current_call::CallNumber;
use crate::failure::{Failure, Fallible};
use crate::parts::evictions::Eviction;
use crate::parts::handles::{Damage, HandleId};
use crate::parts::handover::Departure;
use crate::parts::pages::{Arrival, OverlayNumber, Route};
use crate::parts::write_back::Writer;

/// Where in its file a write goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Position {
    At(u64),
    /// O_APPEND: wherever the file ends, whichever client wrote last.
    End,
}

/// A call of `write`, until it is answered.
pub struct IncomingWrite {
    pub handle: HandleId,
    pub position: Position,
    pub route: Route,
    /// When the write reached the client's caller.
    pub came_at: Instant,
    /// The bytes, until they are taken.
    pub bytes: BytesMut,
    /// Its overlay, once it has been taken, if it may have left stale pages.
    pub overlay: Option<OverlayNumber>,
}

/// What came of an attempt to take a write's bytes.
pub enum Buffered {
    /// They went to this range, and the write can be answered before they are sent.
    WriteBack(Range<u64>),
    /// They went to this range under a shared lease, and must be durable before the write is answered.
    WriteThrough(Range<u64>),
    /// They were not taken. The caller must reserve so much quota, and start again.
    NotTaken { lacking_bytes: u64 },
}

/// Writes.
impl State {
    /// Whether a write that has just come is left for the successor. While its file has an overlay it cannot be,
    /// since it may hold the page that is being evicted.
    pub fn holds_back_write(&self, inode: InodeNumber, route: Route) -> bool {
        self.departure == Departure::HoldingWrites
            && route != Route::Mapping
            && !self.write_back.writer(inode).is_some_and(Writer::has_overlays)
    }

    /// Makes a write's bytes dirty. The caller must hold the file's write mutex.
    pub fn buffer_write(&mut self, write: &mut IncomingWrite) -> Fallible<Buffered> {
        let inode = self.check_handle(write.handle)?;
        let can_read = self.handles.usable(write.handle)?.access().read;
        let cached = self.cache.present_mut(inode)?;
        if can_read && write.route == Route::Cached {
            cached.note_pages();
        }
        let start = match write.position {
            Position::At(offset) => offset,
            Position::End => self.write_back.size(cached.record()),
        };
        let most_bytes = cached.record().most_bytes();
        if start >= most_bytes {
            return Err(Failure::new(Errno::FBIG, "the write begins past the largest size of a file"));
        }
        write.bytes.truncate(usize::try_from(most_bytes - start).unwrap_or(usize::MAX));
        let range = start..start + write.bytes.len() as u64;
        // The lease can fail at any moment.
        let Some(lease) = self.write_back.lease(inode).filter(|lease| lease.is_usable()) else {
            return Ok(Buffered::NotTaken { lacking_bytes: 0 });
        };
        if range.is_empty() {
            return Ok(Buffered::WriteBack(range));
        }
        let is_exclusive = lease.is_exclusive();
        let growth = lease.growth(&range, cached.record().charged_copies());
        if !self.quota.try_take(growth.charged_bytes) {
            return Ok(Buffered::NotTaken { lacking_bytes: growth.charged_bytes });
        }
        self.watch_write(inode, start, write);
        if is_exclusive {
            self.note_written(inode, range.end);
        }
        self.write_back.buffer(inode, start, std::mem::take(&mut write.bytes), growth);
        self.record_writer(inode);
        self.log.record_write(CallNumber::current(), &range);
        Ok(if is_exclusive { Buffered::WriteBack(range) } else { Buffered::WriteThrough(range) })
    }

    /// Shows a write in the file's size and mtime, and keeps what was fetched before it from being used again.
    pub fn note_written(&mut self, inode: InodeNumber, end: u64) {
        if let Some(cached) = self.cache.get_mut(inode) {
            cached.note_data_change();
        }
        if let Some(lease) = self.write_back.lease_mut(inode) {
            lease.note_written(end);
        }
    }

    /// Steps 1 and 2 of `parts::pages`, at the moment when a write is taken. It sets the write's overlay.
    pub fn watch_write(&mut self, inode: InodeNumber, start: u64, write: &mut IncomingWrite) {
        let arrival = Arrival {
            route: write.route,
            came_at: write.came_at,
            has_pages: self.has_pages(inode),
            is_evicting: self.evictions.is_evicting_pages(inode),
        };
        let watch = self.write_back.page_watch(inode);
        write.overlay = watch.and_then(|watch| watch.take_write(&arrival, start, &mut write.bytes));
    }

    /// Step 1 of `parts::pages`, for a hole that has just been punched.
    pub fn watch_hole(&mut self, inode: InodeNumber, range: Range<u64>) -> Option<OverlayNumber> {
        if !self.may_have_dirty_pages(inode) {
            return None;
        }
        Some(self.write_back.page_watch(inode)?.take_hole(range))
    }

    /// Has the kernel write back the mapped writes of a file, if they have been put off.
    pub fn write_back_owed_pages(&mut self, inode: InodeNumber) -> Option<Eviction> {
        let is_owed = self.write_back.writer_mut(inode)?.take_owed_mapped_writes();
        if is_owed { Some(self.evict_pages(inode)) } else { None }
    }
}

/// Write leases.
impl State {
    /// Takes up the lease that the inode's record says this session has, if it does.
    pub fn adopt_lease(&mut self, inode: InodeNumber) -> Fallible {
        let cached = self.cache.present_mut(inode)?;
        let Some(session) = self.sessions.number_for(inode) else { return Ok(()) };
        let record = cached.record();
        if self.write_back.adopt_lease(record, session)? {
            tracing::debug!(
                %inode,
                generation = record.lease_generation,
                exclusive = record.exclusive,
                "a write lease begins"
            );
            cached.add_reference();
        }
        Ok(())
    }

    /// Gives a write's error to each handle that could have made it, or else to the next to open.
    pub fn fail_writes(&mut self, inode: InodeNumber, errno: Errno, breaks_handles: bool) {
        let Some(lease) = self.write_back.lease(inode) else { return };
        // A handle is told of each lease's failure once.
        let error = if lease.has_lost_writes() { None } else { Some(errno) };
        if lease.would_fail_loudly() {
            self.handles.damage_writers(inode, Damage { error, breaks: breaks_handles }, &mut self.log);
        }
        self.write_back.fail(inode, errno);
        self.record_writer(inode);
        self.doubt_data(inode);
    }

    /// The lease's session has ended. Whatever is not durable fails.
    pub fn lose_write_lease(&mut self, inode: InodeNumber) {
        let Some(lease) = self.write_back.lease_mut(inode) else { return };
        tracing::debug!(%inode, has_unsent = lease.has_unsent(), "a write lease is lost with its session");
        lease.lose();
        if lease.has_unsent() || lease.has_unsafe_writes() {
            self.fail_writes(inode, Errno::IO, true);
        }
    }

    /// The server has the file's lease back, or will take it. This drops the lease and its reference.
    pub fn finish_flush(&mut self, inode: InodeNumber) {
        let Some(flushed) = self.write_back.finish_flush(inode) else { return };
        tracing::debug!(%inode, "a write lease ends");
        if flushed.owes_mapped_writes {
            self.doubt_data(inode);
        }
        self.kernel.forget_attributes(inode.0);
        self.quota.note_flushed(flushed.charged_bytes);
        self.record_writer(inode);
        self.release(inode, 1);
    }
}
