//! Released names of public methods, which stay valid. New code calls the method that each one calls.

use std::collections::BTreeSet;
use std::io;

use cpfs_layout::InodeNumber;
use cpfs_layout::bands::Span;
use cpfs_layout::spans::SpanSet;
use cpfs_proto::{Blocks, Inventory};

use crate::replication::{Reconstruction, ReplicationState, Watch};
use crate::server::Server;

impl Server {
    #[doc(hidden)]
    pub fn take_notes(&mut self, notes: &[Inventory]) -> io::Result<()> {
        self.accept_dirty_ranges(notes)
    }

    #[doc(hidden)]
    pub fn take_surveys(&mut self, surveys: &[Inventory], watch: &Watch) -> io::Result<(SpanSet, u128)> {
        self.accept_extents(surveys, watch).map(|plan| (plan.to_fetch, plan.end))
    }

    #[doc(hidden)]
    pub fn take_unsynced(&mut self) -> (SpanSet, BTreeSet<InodeNumber>) {
        let unsynced = self.begin_rebuild_sync();
        (unsynced.keys, unsynced.inodes)
    }

    #[doc(hidden)]
    pub fn strike_off(&mut self, span: Span) {
        self.mark_rebuilt(span);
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
}

impl Reconstruction {
    #[doc(hidden)]
    pub fn add_answer(&mut self, blocks: &Blocks, payload: &[u8]) -> Option<()> {
        self.add_column(blocks, payload).ok()
    }
}
