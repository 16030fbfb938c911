//! One write lease, and the bytes that have been written under it.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use bytes::BytesMut;
use cpfs_layout::SessionNumber;
use cpfs_proto::{Inode, RedoRecord, RedoWrite, Time, WriteReport, WriteStamp, Written};
use tokio_util::sync::CancellationToken;

use super::extents::Extents;
use super::in_flight::{InFlight, Progress, WriteInFlight};
use super::payload::{self, BLOCK, Payload};
use super::redo::{Position, RedoLog};
use super::syncing::{Syncing, Waiter};
use super::targets::Targets;
use crate::failure::Fallible;

/// The most by which a write can raise the space that a file takes.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Growth {
    /// The growth of one copy.
    pub allocated_bytes: u64,
    /// The growth of all the copies that count against the quota.
    pub charged_bytes: u64,
}

/// How far a lease had come when its bytes began to be written out. Later bytes may not be on the servers.
#[derive(Clone, Copy, Default)]
pub struct WrittenOut {
    pub generation: u64,
    pub written_end: u64,
    pub sent_end: u64,
}

/// All that a task needs to carry one write to the data servers.
pub struct Submitted {
    pub(super) number: u64,
    pub payload: Payload,
    pub stamp: WriteStamp,
    pub targets: Arc<Targets>,
    /// Cancelled if the lease's session ends.
    pub lost: CancellationToken,
    /// The task cancels it once the servers have taken the write, synced or not.
    pub sent: CancellationToken,
}

/// All that a task needs to sync some fresh writes.
pub struct SyncRound {
    pub waiters: Vec<Waiter>,
    pub stamp: WriteStamp,
    pub targets: Arc<Targets>,
}

/// The right to write to one file, under one generation of its lease.
pub struct Lease {
    targets: Arc<Targets>,
    session: SessionNumber,
    /// The server gave it as exclusive. It counts as such only while it is usable.
    was_given_exclusive: bool,
    /// Cancelled when its session has ended, after which nothing more may be sent under it.
    lost: CancellationToken,
    /// It is being returned, so the server may have given it to another already.
    is_returning: bool,
    /// A write failed. The lease must end, and the file be verified.
    has_failed: bool,
    /// The failure has lost writes, and not only left them to be replayed.
    has_lost_writes: bool,
    /// If the process died now, others could miss mapped writes that were made under a lock.
    hides_mapped_writes: bool,
    written: Written,
    /// How much of the quota's reservation its writes have taken.
    charged_bytes: u64,
    dirty: Extents,
    in_flight: InFlight,
    syncing: Syncing,
    redo: RedoLog,
    last_write_end: u64,
    began: Instant,
    last_used: Instant,
    /// When the oldest dirty byte came, or the last submit if that is later.
    dirty_since: Instant,
}

/// The lease itself.
impl Lease {
    pub(super) fn new(record: &Inode, session: SessionNumber) -> Fallible<Self> {
        let now = Instant::now();
        Ok(Self {
            targets: Arc::new(Targets::of(record)?),
            session,
            was_given_exclusive: record.exclusive,
            lost: CancellationToken::new(),
            is_returning: false,
            has_failed: false,
            has_lost_writes: false,
            hides_mapped_writes: false,
            written: Written { end: record.written_end, mtime: None, allocated: record.allocated },
            charged_bytes: 0,
            dirty: Extents::default(),
            in_flight: InFlight::after(record.written_end),
            syncing: Syncing::default(),
            redo: RedoLog::default(),
            last_write_end: 0,
            began: now,
            last_used: now,
            dirty_since: now,
        })
    }

    pub fn targets(&self) -> &Arc<Targets> {
        &self.targets
    }

    pub fn generation(&self) -> u64 {
        self.targets.generation()
    }

    /// Whether a record still lists the lease's session among the file's writers.
    pub fn is_in(&self, record: &Inode) -> bool {
        record.writers.contains(&self.session.0)
    }

    /// Whether more may be written under it.
    pub fn is_usable(&self) -> bool {
        !self.is_lost() && !self.has_failed && !self.is_returning
    }

    pub fn is_exclusive(&self) -> bool {
        self.was_given_exclusive && self.is_usable()
    }

    pub fn has_failed(&self) -> bool {
        self.has_failed
    }

    pub fn has_lost_writes(&self) -> bool {
        self.has_lost_writes
    }

    /// Whether the file has synced bytes that will be in place only after a recovery.
    pub fn awaits_replay(&self) -> bool {
        !self.is_usable() && self.redo.has_unsettled()
    }

    pub fn is_lost(&self) -> bool {
        self.lost.is_cancelled()
    }

    /// A token that is cancelled when the lease is lost.
    pub fn loss(&self) -> CancellationToken {
        self.lost.clone()
    }

    /// Its session has ended. This stops its tasks.
    pub fn lose(&mut self) {
        self.lost.cancel();
    }

    /// Whether a failure must be reported. It need not be if a recovery would replay every write.
    pub fn would_fail_loudly(&self) -> bool {
        !self.redo.has_unsettled() || self.redo.has_unsafe_writes()
    }

    /// Drops the dirty bytes, and returns their weight.
    pub(super) fn fail(&mut self) -> u64 {
        self.has_lost_writes = self.would_fail_loudly();
        self.has_failed = true;
        std::mem::take(&mut self.dirty).weight_bytes()
    }

    /// Begins to return the lease, with the space that the servers have counted. A lost lease has no report.
    pub fn begin_return(&mut self, allocated: u64) -> Option<WriteReport> {
        if self.is_lost() {
            return None;
        }
        self.is_returning = true;
        let written = Some(Written { allocated, ..self.written });
        Some(WriteReport { inode: self.targets.inode().0, written, failed: self.has_failed })
    }

    /// What a request says of this lease, for a file that is sound up to `end`.
    fn stamp(&self, end: u64) -> WriteStamp {
        WriteStamp {
            inode: self.targets.inode().0,
            lease_generation: self.generation(),
            exclusive: self.was_given_exclusive,
            end,
            mtime: if self.was_given_exclusive { self.written.mtime } else { Some(Time::now()) },
        }
    }

    pub(super) fn began(&self) -> Instant {
        self.began
    }

    pub(super) fn last_used(&self) -> Instant {
        self.last_used
    }

    pub(super) fn note_use(&mut self) {
        self.last_used = Instant::now();
    }

    pub(super) fn hide_mapped_writes(&mut self) {
        self.hides_mapped_writes = true;
    }

    /// Whether any write would be lost with the process.
    pub(super) fn would_lose_writes(&self) -> bool {
        self.has_unsafe_writes() || self.hides_mapped_writes
    }

    /// Whether a recovery could lose any write.
    pub fn has_unsafe_writes(&self) -> bool {
        if self.redo.has_unsettled() { self.redo.has_unsafe_writes() } else { self.has_unsent() }
    }

    /// Whether any bytes are dirty or in flight.
    pub fn has_unsent(&self) -> bool {
        !self.dirty.is_empty() || !self.in_flight.is_empty()
    }
}

/// What has been written.
impl Lease {
    pub fn written(&self) -> Written {
        self.written
    }

    /// A write is to be seen in the file's size and mtime from now on.
    pub fn note_written(&mut self, end: u64) {
        self.written.end = self.written.end.max(end);
        self.written.mtime = Some(Time::now());
    }

    /// The server has set the file's mtime, later than any write so far.
    pub fn forget_mtime(&mut self) {
        self.written.mtime = None;
    }

    pub(super) fn charged_bytes(&self) -> u64 {
        self.charged_bytes
    }

    /// The growth from a write, to a file of which so many copies count against the quota.
    pub fn growth(&self, range: &Range<u64>, charged_copies: u64) -> Growth {
        let follows = range.start == self.last_write_end;
        let first_block = if follows { range.start.div_ceil(BLOCK) } else { range.start / BLOCK };
        let touched_bytes = (range.end.div_ceil(BLOCK) - first_block) * BLOCK;
        let if_dense = self.written.end.max(range.end).next_multiple_of(BLOCK);
        let allocated_bytes = touched_bytes.min(if_dense.saturating_sub(self.written.allocated));
        Growth { allocated_bytes, charged_bytes: allocated_bytes * charged_copies }
    }

    pub(super) fn buffer(&mut self, start: u64, bytes: BytesMut, growth: Growth) {
        self.charged_bytes += growth.charged_bytes;
        self.written.allocated += growth.allocated_bytes;
        self.last_write_end = start + bytes.len() as u64;
        self.note_use();
        if self.dirty.is_empty() {
            self.dirty_since = self.last_used;
        }
        self.redo.note_write(&(start..self.last_write_end));
        self.dirty.insert(start, bytes);
    }

    pub fn dirty_bytes(&self) -> u64 {
        self.dirty.weight_bytes()
    }

    pub fn is_dirty_in(&self, range: &Range<u64>) -> bool {
        self.dirty.overlaps(range)
    }

    pub(super) fn dirty_since(&self) -> Option<Instant> {
        if self.dirty.is_empty() { None } else { Some(self.dirty_since) }
    }

    pub(super) fn take_dirty(&mut self, before: u64) -> Vec<Payload> {
        // A replay could not patch a fresh stripe that had reached only some servers.
        let from = self.in_flight.sent_end().max(self.redo.end());
        let unit_bytes = self.targets.stripe_bytes().filter(|_| self.was_given_exclusive);
        let fresh = unit_bytes.map(|unit_bytes| payload::Fresh { from, unit_bytes });
        self.redo.forget_recent();
        self.dirty_since = Instant::now();
        payload::divide(self.dirty.take_before(before), fresh)
    }

    pub fn progress(&self) -> WrittenOut {
        WrittenOut {
            generation: self.generation(),
            written_end: self.written.end,
            sent_end: self.in_flight.sent_end(),
        }
    }
}

/// Writes in flight.
impl Lease {
    /// Makes a payload a write in flight. `start` must begin to carry it, and return its completion.
    pub fn submit(&mut self, payload: Payload, start: impl FnOnce(Submitted) -> Progress) {
        let is_fresh = payload.is_fresh();
        debug_assert!(self.was_given_exclusive || !is_fresh, "only an exclusive lease writes fresh stripes");
        let number = self.in_flight.admit(&payload);
        let stamp = self.stamp(self.in_flight.sound_end());
        let ranges = payload.ranges().collect();
        let bytes = payload.bytes();
        let sent = CancellationToken::new();
        let targets = self.targets.clone();
        let completion =
            start(Submitted { number, payload, stamp, targets, lost: self.loss(), sent: sent.clone() });
        self.in_flight.insert(number, WriteInFlight { ranges, bytes, is_fresh, sent, completion });
    }

    pub(super) fn complete(&mut self, number: u64) {
        self.in_flight.remove(number);
    }

    /// The completions of the writes that touch some ranges, which are in order. The fresh ones among them then
    /// wait for no more to be synced with, so if there are any the caller must see whether a sync is due.
    pub fn hurry(&mut self, ranges: impl Iterator<Item = Range<u64>> + Clone) -> Vec<Progress> {
        let completions = self.in_flight.completions(ranges.clone());
        if !completions.is_empty()
            && let Some(last) = ranges.last()
        {
            self.syncing.want(last.end.min(self.in_flight.sent_end()) - 1);
        }
        completions
    }

    /// The first range of the oldest write in flight.
    pub fn oldest_in_flight(&self) -> Option<Range<u64>> {
        self.in_flight.oldest_range()
    }

    /// The sending of the oldest write that the servers have not taken, if such writes have more than so many bytes.
    pub fn oldest_untaken_over(&self, bytes: u64) -> Option<Progress> {
        self.in_flight.oldest_untaken_over(bytes)
    }

    pub fn await_sync(&mut self, waiter: Waiter) {
        self.syncing.add(waiter);
    }

    /// Begins a sync, if one is due for a client with so much memory for its buffers.
    pub fn begin_sync(&mut self, buffer_bytes: u64) -> Option<SyncRound> {
        let waiters = self.syncing.begin_round(&self.in_flight, buffer_bytes)?;
        Some(SyncRound { waiters, stamp: self.stamp(0), targets: self.targets.clone() })
    }

    /// The fresh writes that begin at these offsets are durable. Returns how far the file is now sound.
    pub fn note_synced(&mut self, starts: impl Iterator<Item = u64>) -> u64 {
        for start in starts {
            self.in_flight.note_synced(start);
        }
        self.in_flight.sound_end()
    }

    pub fn finish_sync(&mut self) {
        self.syncing.finish_round();
    }
}

/// Redo records.
impl Lease {
    pub fn redo(&self) -> &RedoLog {
        &self.redo
    }

    pub fn redo_mut(&mut self) -> &mut RedoLog {
        &mut self.redo
    }

    /// The stamp for a record, or for settling some. A restore goes by the end that it states.
    pub fn redo_stamp(&self) -> WriteStamp {
        self.stamp(self.in_flight.sound_end().max(self.redo.end()))
    }

    /// Begins the record that would make every write safe, if there can be one. A file with several copies has none.
    pub fn begin_record(&mut self, now: Instant) -> Option<(Position, RedoRecord)> {
        if !self.is_exclusive() || self.targets.all().len() > 1 {
            return None;
        }
        let (position, ranges) = self.redo.begin_record(now)?;
        let write = |range: &Range<u64>| RedoWrite { offset: range.start, bytes: self.dirty.copy(range) };
        let stamp = Some(self.redo_stamp());
        Some((
            position,
            RedoRecord { stamp, number: position.records, writes: ranges.iter().map(write).collect() },
        ))
    }
}
