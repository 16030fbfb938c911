//! How far a stale member has got with what it has to rebuild.
//!
//! Each key to rebuild is first *missing*. Then it is *unsynced*: its content is in the store, and can be served.
//! Once a checkpoint has that, the replication state marks it rebuilt. After a crash every other key is missing again.

use cpfs_layout::bands::{self, FILE_BANDS, Span};
use cpfs_layout::checksum::BLOCK_BYTES;
use cpfs_layout::spans::SpanSet;
use cpfs_proto::RebuildProgress;

/// The part of a rebuild that is only in memory.
#[derive(Default)]
pub struct Rebuild {
    /// What is to rebuild and not yet in place. It only shrinks, until the rebuild is restarted.
    missing: SpanSet,
    /// Keys whose content is in place and not yet durable. None of them is missing.
    unsynced: SpanSet,
    done_bytes: u64,
    /// The least space that any sibling uses.
    sibling_used_bytes: u64,
}

impl Rebuild {
    /// Marks everything that is to be rebuilt as missing, even if some of it is in place.
    pub fn restart(&mut self, to_rebuild: &SpanSet) {
        self.missing = to_rebuild.clone();
        self.unsynced = SpanSet::default();
    }

    pub fn missing(&self) -> &SpanSet {
        &self.missing
    }

    /// Notes that some keys have their right content in the store.
    pub fn mark_in_place(&mut self, span: Span) {
        self.unsynced.extend(self.missing.within(span.clone()));
        self.missing.remove(span);
    }

    pub fn take_unsynced(&mut self) -> SpanSet {
        std::mem::take(&mut self.unsynced)
    }

    /// The bytes that have been fetched from the siblings.
    pub fn done_bytes(&self) -> u64 {
        self.done_bytes
    }

    pub fn count_fetched(&mut self, bytes: u64) {
        self.done_bytes += bytes;
    }

    pub fn set_sibling_used_bytes(&mut self, bytes: u64) {
        self.sibling_used_bytes = bytes;
    }

    /// Estimates what is left. A range with no end is taken to be as much as this server is behind its siblings.
    pub fn progress(&self, used_bytes: u64) -> RebuildProgress {
        let mut known_bytes = 0;
        for span in self.missing.spans() {
            let run = bands::bands_in(bands::inode_of(span.start), &span);
            if run.end < FILE_BANDS {
                known_bytes += (run.end - run.start) * BLOCK_BYTES as u64;
            }
        }
        let behind_bytes =
            if self.missing.is_empty() { 0 } else { self.sibling_used_bytes.saturating_sub(used_bytes) };
        RebuildProgress {
            done_bytes: self.done_bytes,
            left_bytes: known_bytes.max(behind_bytes),
            left_seconds: None,
        }
    }
}

#[cfg(test)]
mod tests {
    use cpfs_layout::InodeNumber;

    use super::*;

    #[test]
    fn only_a_write_to_missing_keys_waits_for_a_sync() {
        let lacking = InodeNumber(1);
        let current = InodeNumber(2);
        let keys = |bands| [bands::span(lacking, bands)].into_iter().collect::<SpanSet>();
        let mut rebuild = Rebuild::default();
        rebuild.restart(&keys(0..4));
        rebuild.mark_in_place(bands::span(lacking, 2..8));
        rebuild.mark_in_place(bands::whole(current));
        let unsynced = rebuild.take_unsynced();
        assert_eq!(rebuild.missing(), &keys(0..2));
        assert_eq!(unsynced, keys(2..4));
    }
}
