//! Write leases, and the bytes that have been written under them and are not durable.
//!
//! A sole writer buffers under an *exclusive* lease, and several write through under *shared* ones. Bytes go
//! through these stages:
//!
//! 1. They are *dirty*: buffered, and not sent.
//! 2. They are *submitted*, as one or more *writes in flight*. A write of whole stripes past all that was ever
//!    sent is *fresh*, and must then be synced. Any other goes through the data servers' journals.
//! 3. A write *completes* when its bytes are durable, or when it fails.
//!
//! An fsync may instead put a few dirty bytes in a *redo record*, and leave them dirty.
//!
//! To *flush* a file is to complete all its writes and return its lease, which commits its size.
//!
//! A *mapped write* is what a program has stored through a mapping. The client gets it only when the kernel writes
//! the page back, which it does when it is made to evict the page.

mod extents;
mod in_flight;
mod lease;
mod payload;
mod redo;
mod syncing;
mod targets;
mod writer;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use cpfs_layout::{GroupId, InodeNumber, SessionNumber};
use cpfs_proto::{Inode, WriterRow, Written};
use rustix::io::Errno;

pub use self::in_flight::Progress;
pub use self::lease::{Growth, Lease, Submitted, SyncRound, WrittenOut};
pub use self::payload::Payload;
pub use self::redo::Position;
pub use self::syncing::{Taken, Waiter};
pub use self::targets::{Target, Targets};
pub use self::writer::Writer;
use crate::failure::Fallible;
use crate::parts::pages::PageWatch;

/// A file's dirty bytes are submitted once there are this many.
const BATCH_BYTES: u64 = 1 << 20;
/// More than this under way for one file would only wait in the servers' sockets.
pub const FILE_BUFFER_BYTES: u64 = 8 * BATCH_BYTES;
const FILES_PER_FLUSH: usize = 512;
/// The table of writers is never shrunk below room for this many.
const LEAST_WRITERS: usize = 1024;

/// How long bytes may stay dirty.
const DIRTY_AGE: Duration = Duration::from_secs(1);
/// Fresh stripes are synced in large batches, or when no more have come for this long.
const SYNC_IDLE: Duration = Duration::from_millis(200);
/// A closed file's lease is kept this long, in case it is written again, and to flush many at once.
const CLOSED_IDLE: Duration = Duration::from_millis(500);
const OPEN_IDLE: Duration = Duration::from_secs(5);
/// A shared lease is slow, so it is given up now and then in the hope of an exclusive one.
const SHARED_AGE: Duration = Duration::from_secs(2);

/// What the passing of time calls for, of one file's bytes.
#[derive(Debug, PartialEq)]
pub enum WriteStep {
    /// Submit all that is dirty.
    Submit(InodeNumber),
    /// Sync the fresh writes in flight without waiting for more.
    Sync(InodeNumber),
    /// Write the redo records' bytes in place, and settle the records.
    Settle(InodeNumber),
}

/// All that the passing of time calls for, in the order that it is to be done.
#[derive(Debug, Default, PartialEq)]
pub struct DueWrites {
    pub steps: Vec<WriteStep>,
    /// The open files to flush, each by itself.
    pub open_files: Vec<InodeNumber>,
    /// The closed files to flush together.
    pub closed_files: Vec<InodeNumber>,
}

/// What is left of a lease that has been flushed.
#[derive(Debug, PartialEq)]
pub struct Flushed {
    /// How much of the quota's reservation its writes had taken.
    pub charged_bytes: u64,
    /// The kernel may still have mapped writes that others must see.
    pub owes_mapped_writes: bool,
}

/// All the files that are written by this client.
pub struct WriteBack {
    /// Each held inode that has been opened for writing, or has had a lease. An entry stays until its inode goes.
    writers: HashMap<InodeNumber, Box<Writer>>,
    /// The write leases. Each has a writer, and a reference to its inode.
    leases: BTreeMap<InodeNumber, Box<Lease>>,
    /// The weight of every lease's dirty bytes, and the bytes of every write in flight.
    buffered_bytes: u64,
    /// Writers are held back while more than this is buffered.
    budget_bytes: u64,
    /// The calls of `write` that have begun and not ended, some of which may not have their lease yet.
    calls_in_progress: usize,
}

/// Writers.
impl WriteBack {
    /// Half of `buffer_bytes` is for writing, and the rest for reading ahead.
    pub fn new(buffer_bytes: u64) -> Self {
        Self {
            writers: HashMap::new(),
            leases: BTreeMap::new(),
            buffered_bytes: 0,
            budget_bytes: buffer_bytes / 2,
            calls_in_progress: 0,
        }
    }

    pub fn writer(&self, inode: InodeNumber) -> Option<&Writer> {
        self.writers.get(&inode).map(Box::as_ref)
    }

    pub fn writer_mut(&mut self, inode: InodeNumber) -> Option<&mut Writer> {
        self.writers.get_mut(&inode).map(Box::as_mut)
    }

    /// A held inode's writer, which is made if it has none.
    pub fn ensure_writer(&mut self, inode: InodeNumber) -> &mut Writer {
        self.writers.entry(inode).or_default()
    }

    /// The client no longer holds the inode.
    pub fn forget(&mut self, inode: InodeNumber) {
        self.writers.remove(&inode);
        self.leases.remove(&inode);
    }

    /// Gives back the memory of writers that have gone.
    pub fn shrink(&mut self) {
        if self.writers.capacity() > 4 * self.writers.len().max(LEAST_WRITERS) {
            self.writers.shrink_to_fit();
        }
    }

    pub fn is_open(&self, inode: InodeNumber) -> bool {
        self.writer(inode).is_some_and(Writer::is_open)
    }

    pub fn is_open_for_append(&self, inode: InodeNumber) -> bool {
        self.writer(inode).is_some_and(Writer::is_open_for_append)
    }

    pub fn page_watch(&mut self, inode: InodeNumber) -> Option<&mut PageWatch> {
        self.writer_mut(inode).map(Writer::page_watch)
    }

    pub fn has_any_overlay(&self) -> bool {
        self.writers.values().any(|writer| writer.has_overlays())
    }

    pub fn begin_call(&mut self) {
        self.calls_in_progress += 1;
    }

    pub fn end_call(&mut self) {
        debug_assert!(self.calls_in_progress > 0, "only a write that has begun ends");
        self.calls_in_progress -= 1;
    }

    pub fn has_calls(&self) -> bool {
        self.calls_in_progress > 0
    }

    /// What a successor must know of a file, as far as write-back can tell.
    pub fn row(&self, inode: InodeNumber) -> WriterRow {
        let lease = self.lease(inode);
        WriterRow {
            has_lease: lease.is_some(),
            has_unsent: lease.is_some_and(Lease::would_lose_writes),
            has_unreported_error: self.writer(inode).is_some_and(Writer::has_unreported_error),
        }
    }
}

/// Leases.
impl WriteBack {
    pub fn lease(&self, inode: InodeNumber) -> Option<&Lease> {
        self.leases.get(&inode).map(Box::as_ref)
    }

    pub fn lease_mut(&mut self, inode: InodeNumber) -> Option<&mut Lease> {
        self.leases.get_mut(&inode).map(Box::as_mut)
    }

    pub fn has_leases(&self) -> bool {
        !self.leases.is_empty()
    }

    pub fn leased_files(&self) -> Vec<InodeNumber> {
        self.leases.keys().copied().collect()
    }

    pub fn files_with_unsent(&self) -> usize {
        self.leases.values().filter(|lease| lease.has_unsafe_writes()).count()
    }

    /// Takes up the lease that a record says a session has, if it does. Returns whether the lease is new, and so
    /// needs a reference to its inode.
    pub fn adopt_lease(&mut self, record: &Inode, session: SessionNumber) -> Fallible<bool> {
        let inode = record.number();
        if self.leases.contains_key(&inode) || !record.writers.contains(&session.0) {
            return Ok(false);
        }
        let lease = Lease::new(record, session)?;
        self.ensure_writer(inode);
        self.leases.insert(inode, Box::new(lease));
        Ok(true)
    }

    /// What this client has written that a record lacks. The record may show that the lease has ended before the
    /// reply that says so has come.
    pub fn written(&self, record: &Inode) -> Option<Written> {
        self.lease(record.number()).filter(|lease| lease.is_in(record)).map(Lease::written)
    }

    /// A file's size, with what this client has written.
    pub fn size(&self, record: &Inode) -> u64 {
        record.size.max(self.written(record).map_or(0, |written| written.end))
    }

    /// Keeps an idle exclusive lease from ending, unless that has begun. Returns whether it can be used.
    pub fn keep_lease(&mut self, inode: InodeNumber) -> bool {
        let is_free = self.writer(inode).is_some_and(Writer::is_free);
        match self.lease_mut(inode) {
            Some(lease) if is_free && lease.is_exclusive() => {
                lease.note_use();
                true
            }
            _ => false,
        }
    }

    /// Puts off the writing back of a file's mapped writes until its lease ends. Returns false if that cannot be.
    pub fn put_off_mapped_writes(&mut self, inode: InodeNumber) -> bool {
        let Some(writer) = self.writers.get_mut(&inode) else { return false };
        let Some(lease) = self.leases.get_mut(&inode) else { return false };
        if writer.is_flushing() || !lease.is_exclusive() {
            return false;
        }
        writer.owe_mapped_writes();
        lease.hide_mapped_writes();
        true
    }
}

/// Bytes.
impl WriteBack {
    /// Takes bytes under a usable lease.
    pub fn buffer(&mut self, inode: InodeNumber, start: u64, bytes: BytesMut, growth: Growth) {
        debug_assert!(self.lease(inode).is_some_and(Lease::is_usable), "bytes are dirty only under a lease");
        if let Some(lease) = self.leases.get_mut(&inode) {
            self.buffered_bytes += bytes.len() as u64;
            lease.buffer(start, bytes, growth);
        }
    }

    pub fn is_short_of_memory(&self) -> bool {
        self.buffered_bytes > self.budget_bytes
    }

    /// Whether a file's dirty bytes should not wait for more.
    pub fn is_submit_due(&self, inode: InodeNumber) -> bool {
        self.is_short_of_memory() || self.lease(inode).is_some_and(|lease| lease.dirty_bytes() >= BATCH_BYTES)
    }

    /// Takes out a file's dirty bytes before an offset. The caller must submit each payload, in order.
    pub fn take_dirty(&mut self, inode: InodeNumber, before: u64) -> Vec<Payload> {
        let Some(lease) = self.lease_mut(inode) else { return Vec::new() };
        let weight_bytes = lease.dirty_bytes();
        let payloads = lease.take_dirty(before);
        let taken_bytes: u64 = payloads.iter().map(Payload::bytes).sum();
        let overwritten_bytes = weight_bytes - lease.dirty_bytes() - taken_bytes;
        self.free(overwritten_bytes);
        payloads
    }

    /// A write in flight is durable, or has failed.
    pub fn complete(&mut self, write: &Submitted) {
        self.free(write.payload.bytes());
        if let Some(lease) = self.lease_mut(write.targets.inode()) {
            lease.complete(write.number);
        }
    }

    /// A write has failed, so the file's dirty bytes are dropped and its lease must end. If no handle is open to
    /// report the error, the next to open does.
    pub fn fail(&mut self, inode: InodeNumber, errno: Errno) {
        let Some(lease) = self.lease_mut(inode) else { return };
        let dropped_bytes = lease.fail();
        if lease.has_lost_writes() {
            self.ensure_writer(inode).note_failure(errno);
        }
        self.free(dropped_bytes);
    }

    fn free(&mut self, bytes: u64) {
        debug_assert!(bytes <= self.buffered_bytes, "each buffered byte is freed once");
        self.buffered_bytes -= bytes;
    }
}

/// Flushes.
impl WriteBack {
    /// What is due in this round of housekeeping.
    pub fn tick(&self, now: Instant) -> DueWrites {
        let mut due = DueWrites::default();
        let mut is_any_closed_file_due = false;
        for (&inode, lease) in &self.leases {
            debug_assert!(self.writers.contains_key(&inode), "each lease has a writer");
            if self.writer(inode).is_some_and(Writer::is_flushing) {
                continue;
            }
            let idle = now - lease.last_used();
            let is_old_shared = !lease.is_exclusive() && now - lease.began() >= SHARED_AGE;
            if !self.is_open(inode) {
                is_any_closed_file_due |= idle >= CLOSED_IDLE;
                if idle >= CLOSED_IDLE / 5 {
                    due.closed_files.push(inode);
                }
            } else if idle >= OPEN_IDLE || !lease.is_usable() || is_old_shared {
                due.open_files.push(inode);
            } else if lease.redo().is_settling_due(now) {
                due.steps.push(WriteStep::Settle(inode));
            } else if lease.dirty_since().is_some_and(|since| now - since >= DIRTY_AGE) {
                due.steps.push(WriteStep::Submit(inode));
            }
            if idle >= SYNC_IDLE {
                due.steps.push(WriteStep::Sync(inode));
            }
        }
        if !is_any_closed_file_due {
            due.closed_files.clear();
        }
        due
    }

    /// The files to flush together when a lease is recalled, or `None` if it is to be flushed alone. Whoever wants
    /// one closed file is likely to want its neighbours next, and they can share a commit.
    pub fn closed_neighbours(&self, inode: InodeNumber) -> Option<Vec<InodeNumber>> {
        if !self.is_at_rest(inode) {
            return None;
        }
        let neighbours = self.leases.keys().copied().filter(|other| other.bucket() == inode.bucket());
        Some(neighbours.filter(|other| self.is_at_rest(*other)).collect())
    }

    /// Whether a file is closed, and only its lease is left to return.
    fn is_at_rest(&self, inode: InodeNumber) -> bool {
        self.lease(inode).is_some_and(|lease| lease.is_usable() && !lease.has_unsent())
            && self.writer(inode).is_some_and(Writer::is_at_rest)
    }

    /// Divides files among flushes. Those of the same shard on the same groups go together, so that a shard or a
    /// group that is down holds up only its own.
    pub fn flush_batches(&self, inodes: Vec<InodeNumber>) -> Vec<Vec<InodeNumber>> {
        let mut by_servers = BTreeMap::<(u8, Vec<GroupId>), Vec<InodeNumber>>::new();
        for inode in inodes {
            let targets = self.lease(inode).map(Lease::targets).map(Arc::as_ref);
            let mut groups: Vec<_> = targets.into_iter().flat_map(Targets::groups).collect();
            groups.sort();
            by_servers.entry((inode.shard(), groups)).or_default().push(inode);
        }
        by_servers.values().flat_map(|inodes| inodes.chunks(FILES_PER_FLUSH)).map(<[_]>::to_vec).collect()
    }

    /// Ends a flush, and the file's lease if it has one.
    pub fn finish_flush(&mut self, inode: InodeNumber) -> Option<Flushed> {
        let writer = self.writer_mut(inode)?;
        writer.finish_flush();
        let owes_mapped_writes = writer.take_owed_mapped_writes();
        let lease = self.leases.remove(&inode)?;
        debug_assert!(lease.dirty_since().is_none(), "a lease ends only when nothing is dirty under it");
        Some(Flushed { charged_bytes: lease.charged_bytes(), owes_mapped_writes })
    }
}
