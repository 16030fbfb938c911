//! The rows of the handover log that mirror no other part: references, calls in progress and the mount's terms.

use std::ops::Range;

use cpfs_layout::{InodeNumber, levels};
use cpfs_proto::{HeldRow, TermsRow, WriteRow};

use super::log::HandoverLog;
use crate::current_call::CallNumber;

impl HandoverLog {
    pub(crate) fn record_terms(&mut self, level: u32) {
        self.put(0, &TermsRow { level });
    }

    /// The feature level whose terms were agreed with the kernel, or else the first level.
    pub(crate) fn terms(&self) -> u32 {
        self.get(0).map_or(levels::FIRST, |row: TermsRow| row.level)
    }

    /// Counts a reference that a call is about to hand out. Returns false if a predecessor had counted it.
    pub(crate) fn record_reference(&mut self, inode: InodeNumber, call: CallNumber) -> bool {
        // An inode with no row has no references yet.
        let row: HeldRow = self.get(inode.0).unwrap_or_default();
        if !call.is_background() && row.last_call == call.0 {
            return false;
        }
        self.put(inode.0, &HeldRow { references: row.references + 1, last_call: call.0 });
        true
    }

    pub(crate) fn record_forgotten(&mut self, inode: InodeNumber, references: u64) {
        match self.get(inode.0).and_then(|row: HeldRow| row.references.checked_sub(references)) {
            Some(references @ 1..) => self.put(inode.0, &HeldRow { references, last_call: 0 }),
            _ => self.remove::<HeldRow>(inode.0),
        }
    }

    /// A call's bytes have been taken, and went to this range.
    pub(crate) fn record_write(&mut self, call: CallNumber, range: &Range<u64>) {
        self.record_call(call, WriteRow { start: range.start, end: range.end, ..WriteRow::default() });
    }

    pub(crate) fn earlier_write(&self, call: CallNumber) -> Option<Range<u64>> {
        self.get(call.0).map(|row: WriteRow| row.start..row.end)
    }

    /// A call has made or unlinked this file by a deferred change.
    pub(crate) fn record_deferred(&mut self, call: CallNumber, inode: InodeNumber) {
        self.record_call(call, WriteRow { inode: inode.0, ..WriteRow::default() });
    }

    pub(crate) fn earlier_deferred(&self, call: CallNumber) -> Option<InodeNumber> {
        self.get(call.0).map(|row: WriteRow| InodeNumber(row.inode))
    }

    /// An error is about to be taken from where it was kept, and has yet to reach the caller.
    pub(crate) fn record_failure(&mut self, call: CallNumber) {
        self.record_call(call, WriteRow { has_failed: true, ..WriteRow::default() });
    }

    pub(crate) fn has_failed_earlier(&self, call: CallNumber) -> bool {
        self.get(call.0).is_some_and(|row: WriteRow| row.has_failed)
    }

    pub(crate) fn finish_call(&mut self, call: CallNumber) {
        self.remove::<WriteRow>(call.0);
    }

    fn record_call(&mut self, call: CallNumber, row: WriteRow) {
        if !call.is_background() {
            self.put(call.0, &row);
        }
    }
}
