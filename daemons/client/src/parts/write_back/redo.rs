//! Which of a lease's writes are in redo records. `cpfs_net::striping::redo` gives the steps.
//!
//! A write is *safe* once a recovery would keep it: it is in a record, or it is in place and no record is left that
//! could undo it. Writes are counted from 1, and so are records.

use std::ops::Range;
use std::time::{Duration, Instant};

use cpfs_layout::spans::SpanSet;
use cpfs_net::striping::redo::RECORD_BYTES;

use super::payload::BLOCK;

/// The most blocks that one record's writes touch.
const RECORD_BLOCKS: u64 = RECORD_BYTES / BLOCK;
/// Records are settled once they have this many blocks, or are this old.
const SETTLE_BLOCKS: u64 = 64;
const SETTLE_AGE: Duration = Duration::from_millis(500);
/// No more records are made while this many blocks are unsettled.
const MOST_BLOCKS: u64 = 4 * SETTLE_BLOCKS;
/// No record is made for this long after one was declined.
const DECLINED_PAUSE: Duration = Duration::from_secs(1);

/// How far a lease had come at some moment.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Position {
    pub writes: u64,
    pub records: u64,
    /// The blocks of all those records.
    blocks: u64,
}

/// One lease's redo log.
#[derive(Default)]
pub struct RedoLog {
    now: Position,
    /// All up to here is written in place, and its records are settled.
    settled: Position,
    safe_writes: u64,
    /// The ranges of the writes after the first `recent_after`. All their bytes are still dirty.
    recent: SpanSet,
    recent_after: u64,
    recent_blocks: u64,
    /// The end of all that was ever in a record.
    end: u64,
    /// When records may next be made. It is `None` until the lease's first fsync, which is often its last.
    usable_from: Option<Instant>,
    /// When the oldest record was made that nobody has begun to settle.
    waiting_since: Option<Instant>,
    /// The blocks of the records that somebody has begun to settle.
    settling_blocks: u64,
}

impl RedoLog {
    pub fn note_write(&mut self, range: &Range<u64>) {
        self.now.writes += 1;
        self.recent_blocks += range.end.div_ceil(BLOCK) - range.start / BLOCK;
        if self.usable_from.is_none() || self.recent_blocks > RECORD_BLOCKS {
            return self.forget_recent();
        }
        self.recent.insert(range.start.into()..range.end.into());
    }

    /// The writes so far will be in no further record.
    pub fn forget_recent(&mut self) {
        self.recent = SpanSet::default();
        self.recent_after = self.now.writes;
        self.recent_blocks = 0;
    }

    /// Begins a record for an fsync, if one would make every write safe. Returns the ranges that it must have.
    pub fn begin_record(&mut self, now: Instant) -> Option<(Position, Vec<Range<u64>>)> {
        let is_usable = self.usable_from.is_some_and(|from| from <= now);
        self.usable_from.get_or_insert(now);
        let would_do = !self.recent.is_empty() && self.recent_after <= self.safe_writes;
        if !is_usable || !would_do || self.now.blocks - self.settled.blocks >= MOST_BLOCKS {
            return None;
        }
        let ranges: Vec<_> = self.recent.spans().map(|span| span.start as u64..span.end as u64).collect();
        self.end = ranges.iter().map(|range| range.end).fold(self.end, u64::max);
        self.now.records += 1;
        self.now.blocks += self.recent_blocks;
        self.waiting_since.get_or_insert(now);
        self.forget_recent();
        Some((self.now, ranges))
    }

    /// The record that began at a position is durable.
    pub fn note_kept(&mut self, position: Position) {
        self.safe_writes = self.safe_writes.max(position.writes);
    }

    /// A write has met a damaged block, which a replay cannot write either.
    pub fn note_damage(&mut self) {
        self.safe_writes = 0;
    }

    pub fn note_declined(&mut self, now: Instant) {
        self.usable_from = Some(now + DECLINED_PAUSE);
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    pub fn has_unsettled(&self) -> bool {
        self.settled.records < self.now.records
    }

    pub fn has_unsafe_writes(&self) -> bool {
        self.safe_writes < self.now.writes
    }

    pub fn is_settling_due(&self, now: Instant) -> bool {
        self.now.blocks - self.settling_blocks >= SETTLE_BLOCKS
            || self.waiting_since.is_some_and(|since| now - since >= SETTLE_AGE)
    }

    /// The caller must write out all that has been written so far, and then settle the records so far.
    pub fn begin_settling(&mut self) -> Position {
        self.waiting_since = None;
        self.settling_blocks = self.now.blocks;
        self.now
    }

    /// Whether the servers have yet to be told that the records up to a position are settled.
    pub fn must_settle(&self, position: Position) -> bool {
        self.settled.records < position.records
    }

    pub fn note_settled(&mut self, position: Position) {
        self.safe_writes = self.safe_writes.max(position.writes);
        if self.must_settle(position) {
            self.settled = position;
        }
    }
}
