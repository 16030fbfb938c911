//! Released names of public methods, which stay valid. New code calls the method that each one calls.

use std::collections::BTreeSet;
use std::io;

use cpfs_layout::bands::Span;
use cpfs_layout::checksum::BLOCK_BYTES;
use cpfs_layout::spans::SpanSet;
use cpfs_layout::{InodeNumber, Role};
use cpfs_proto::{Blocks, Inventory};

use crate::replication::{Change, Reconstruction, ReplicationState, Watch};
use crate::server::Server;

impl Server {
    #[doc(hidden)]
    pub fn take_notes(&mut self, notes: &[Inventory]) -> io::Result<()> {
        self.accept_dirty_ranges(notes);
        self.empty_journal()
    }

    #[doc(hidden)]
    pub fn take_surveys(&mut self, surveys: &[Inventory], watch: &Watch) -> io::Result<(SpanSet, u128)> {
        self.wait_for(|server| server.accept_extents(surveys, watch)).map(|plan| (plan.to_fetch, plan.end))
    }

    /// It makes the keys durable itself, so it names no file for the caller to sync.
    #[doc(hidden)]
    pub fn take_unsynced(&mut self) -> (SpanSet, BTreeSet<InodeNumber>) {
        let keys = if self.empty_journal().is_ok() { self.take_unsynced_keys() } else { SpanSet::default() };
        (keys, BTreeSet::new())
    }

    #[doc(hidden)]
    pub fn strike_off(&mut self, span: Span) {
        self.mark_rebuilt(span);
    }

    /// No output asks for a sync, so there is none to end.
    #[doc(hidden)]
    pub fn synced(&mut self, _job: u64) -> io::Result<()> {
        Ok(())
    }
}

impl ReplicationState {
    #[doc(hidden)]
    pub fn note(&mut self, span: Span) -> bool {
        self.mark_dirty(span)
    }

    #[doc(hidden)]
    pub fn missed_after(&mut self, collected: u64) -> SpanSet {
        self.dirty_ranges_after(collected)
    }

    #[doc(hidden)]
    pub fn must_collect(&self) -> bool {
        self.must_fetch_dirty_ranges()
    }

    /// The first role that is out.
    #[doc(hidden)]
    pub fn absent(&self) -> Option<Role> {
        self.presence().absent.iter().next()
    }
}

impl Reconstruction {
    #[doc(hidden)]
    pub fn merge(&mut self, other: &Self) {
        for (index, (_, bytes)) in other.runs.iter().enumerate().take(self.runs.len()) {
            self.add(index, 0, bytes);
        }
        self.damaged.extend(&other.damaged);
        self.newest_generation = self.newest_generation.max(other.newest_generation);
    }

    #[doc(hidden)]
    pub fn add_change(&mut self, change: &Change) {
        for index in 0..self.runs.len() {
            let bands = self.bands(index);
            if !bands.contains(&change.band) {
                continue;
            }
            if let Some(bytes) = &change.bytes {
                self.add(index, (change.band - bands.start) as usize * BLOCK_BYTES + change.within, bytes);
            } else {
                self.damaged.insert(change.band);
            }
        }
    }

    #[doc(hidden)]
    pub fn add_answer(&mut self, blocks: &Blocks, mut payload: &[u8]) -> Option<()> {
        self.add_column(blocks, &mut payload).ok()
    }
}
