//! One lease's writes that are on their way to the data servers.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use tokio_util::sync::CancellationToken;

use super::payload::Payload;

/// Resolves when a write in flight has got as far as somebody wants.
pub type Progress = Shared<BoxFuture<'static, ()>>;

/// A write that has been submitted, and has not completed.
pub struct WriteInFlight {
    /// Its ranges, in order. There is at least one.
    pub ranges: Vec<Range<u64>>,
    pub bytes: u64,
    pub is_fresh: bool,
    /// Cancelled once the servers have taken it, synced or not.
    pub sent: CancellationToken,
    pub completion: Progress,
}

impl WriteInFlight {
    fn touches(&self, range: &Range<u64>) -> bool {
        let next = self.ranges.partition_point(|own| own.end <= range.start);
        self.ranges.get(next).is_some_and(|own| own.start < range.end)
    }
}

/// One lease's writes in flight, and how far its file has been sent.
pub struct InFlight {
    /// The writes, numbered in the order that they were submitted.
    writes: BTreeMap<u64, WriteInFlight>,
    last_number: u64,
    /// The end of all that was ever sent, under this lease or before.
    sent_end: u64,
    /// Where each fresh write that is not synced begins.
    unsynced: BTreeSet<u64>,
}

impl InFlight {
    pub fn after(sent_end: u64) -> Self {
        Self { writes: BTreeMap::new(), last_number: 0, sent_end, unsynced: BTreeSet::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.writes.is_empty()
    }

    pub fn sent_end(&self) -> u64 {
        self.sent_end
    }

    /// How long the file can be taken to be if this client dies.
    pub fn sound_end(&self) -> u64 {
        self.unsynced.first().copied().unwrap_or(self.sent_end)
    }

    /// Counts a payload as sent, and returns the number under which to insert its write.
    pub fn admit(&mut self, payload: &Payload) -> u64 {
        let Range { start, end } = payload.span();
        if payload.is_fresh() {
            debug_assert!(start >= self.sent_end, "fresh stripes lie past all that was ever sent");
            self.unsynced.insert(start);
        }
        self.sent_end = self.sent_end.max(end);
        self.last_number += 1;
        self.last_number
    }

    pub fn insert(&mut self, number: u64, write: WriteInFlight) {
        self.writes.insert(number, write);
    }

    pub fn remove(&mut self, number: u64) {
        self.writes.remove(&number);
    }

    /// The fresh write that begins at this offset is durable.
    pub fn note_synced(&mut self, start: u64) {
        self.unsynced.remove(&start);
    }

    /// The completions of the writes that touch any of some ranges.
    pub fn completions(&self, ranges: impl Iterator<Item = Range<u64>> + Clone) -> Vec<Progress> {
        let touching = self.writes.values().filter(|write| ranges.clone().any(|range| write.touches(&range)));
        touching.map(|write| write.completion.clone()).collect()
    }

    /// The first range of the oldest write.
    pub fn oldest_range(&self) -> Option<Range<u64>> {
        self.writes.values().next()?.ranges.first().cloned()
    }

    /// The sending of the oldest write that the servers have not taken, if such writes have more than so many bytes.
    pub fn oldest_untaken_over(&self, bytes: u64) -> Option<Progress> {
        let mut untaken = self.writes.values().filter(|write| !write.sent.is_cancelled());
        let untaken_bytes: u64 = untaken.clone().map(|write| write.bytes).sum();
        if untaken_bytes <= bytes {
            return None;
        }
        Some(untaken.next()?.sent.clone().cancelled_owned().boxed().shared())
    }

    /// Whether a fresh write that begins at or before this offset is still being sent. The others may be waiting
    /// for a sync themselves.
    pub fn is_sending_up_to(&self, offset: u64) -> bool {
        let mut fresh = self.writes.values().filter(|write| write.is_fresh);
        fresh.any(|write| write.ranges[0].start <= offset && !write.sent.is_cancelled())
    }
}
