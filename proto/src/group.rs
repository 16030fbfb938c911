//! Readings of the messages about groups that all servers must agree on.

use std::ops::Range;

use cpfs_layout::InodeNumber;

use crate::{BandRun, FileState, GroupRecord, RedoRecord, Roster, Span};

impl Roster {
    /// The role that is out, and takes no requests.
    pub fn absent(&self) -> Option<u32> {
        self.absence.filter(|absence| !absence.is_back).map(|absence| absence.role)
    }

    /// Whether a role may lack some of what it should hold.
    pub fn is_stale(&self, role: u32) -> bool {
        self.absence.is_some_and(|absence| absence.role == role) || self.lost.contains(&role)
    }
}

impl GroupRecord {
    pub fn roster(&self) -> Roster {
        Roster {
            epoch: self.epoch,
            disks: self.disks.clone(),
            absence: self.absence,
            lost: self.lost.clone(),
        }
    }
}

impl FileState {
    /// A state only rises, so states can be merged in any order.
    pub fn merged(self, other: Self) -> Self {
        let (end_generation, end) = (self.end_generation, self.end).max((other.end_generation, other.end));
        let (_, settled_record) =
            (self.end_generation, self.settled_record).max((other.end_generation, other.settled_record));
        Self {
            fenced_below: self.fenced_below.max(other.fenced_below),
            newest_generation: self.newest_generation.max(other.newest_generation),
            mtime: self.mtime.max(other.mtime),
            end_generation,
            end,
            share: self.share.max(other.share),
            settled_record,
        }
    }

    /// Whether a redo record must not be replayed, since its writes are in place and may have been overwritten.
    pub fn has_settled(&self, record: &RedoRecord) -> bool {
        (record.generation(), record.number) <= (self.end_generation, self.settled_record)
    }
}

impl RedoRecord {
    pub fn inode(&self) -> InodeNumber {
        self.stamp.unwrap_or_default().inode()
    }

    /// The generation of its lease.
    pub fn generation(&self) -> u64 {
        self.stamp.unwrap_or_default().lease_generation
    }
}

impl From<Range<u128>> for Span {
    fn from(Range { start, end }: Range<u128>) -> Self {
        let start_high = (start >> 64) as u64;
        let end_high = (end >> 64) as u64;
        Self { start_high, start_low: start as u64, end_high, end_low: end as u64 }
    }
}

impl From<Span> for Range<u128> {
    fn from(span: Span) -> Self {
        let key = |high: u64, low: u64| u128::from(high) << 64 | u128::from(low);
        key(span.start_high, span.start_low)..key(span.end_high, span.end_low)
    }
}

impl From<Range<u64>> for BandRun {
    fn from(bands: Range<u64>) -> Self {
        Self { first: bands.start, count: (bands.end - bands.start) as u32 }
    }
}

impl From<BandRun> for Range<u64> {
    fn from(run: BandRun) -> Self {
        run.first..run.first.saturating_add(run.count.into())
    }
}
