//! A write lease.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use cpfs_layout::checksum::BLOCK_BYTES;
use cpfs_proto::{Inode, Written};
use tokio_util::sync::CancellationToken;

use super::copies::Targets;
use super::extents::Extents;
use super::flights::Flights;
use super::syncing::Syncing;
use crate::{Errno, Result, State};

pub(super) const BLOCK: u64 = BLOCK_BYTES as u64;

pub struct Lease {
    pub(super) targets: Arc<Targets>,
    pub session: u64,
    pub generation: u64,
    pub(super) exclusive: bool,
    /// Its session has ended, so nothing more may be sent under it.
    pub lost: CancellationToken,
    /// The server may have given it to another already.
    pub is_returning: bool,
    /// A write failed. The lease must end, and the file be verified.
    pub has_failed: bool,
    /// If it ended now, others could miss what was stored through a mapping under a lock.
    pub hides_mapped_writes: bool,
    pub written: Written,
    /// How much of the quota's reservation its writes have taken.
    pub growth_bytes: u64,
    pub dirty: Extents,
    pub(super) flights: Flights,
    pub(super) syncing: Syncing,
    pub last_write: Range<u64>,
    pub began: Instant,
    pub last_written: Instant,
    pub dirty_since: Instant,
}

impl Lease {
    pub fn new(inode: &Inode, session: u64) -> Result<Self> {
        let now = Instant::now();
        Ok(Self {
            targets: Arc::new(Targets::of(inode).map_err(|_| Errno::IO)?),
            generation: inode.lease_generation,
            exclusive: inode.exclusive,
            session,
            lost: CancellationToken::new(),
            is_returning: false,
            has_failed: false,
            hides_mapped_writes: false,
            written: Written { end: inode.written_end, mtime: None, allocated: inode.allocated },
            growth_bytes: 0,
            dirty: Extents::default(),
            flights: Flights::after(inode.written_end),
            syncing: Syncing::default(),
            last_write: 0..0,
            began: now,
            last_written: now,
            dirty_since: now,
        })
    }

    pub fn is_exclusive(&self) -> bool {
        self.exclusive && self.is_usable()
    }

    pub fn is_usable(&self) -> bool {
        !self.lost.is_cancelled() && !self.has_failed && !self.is_returning
    }

    pub fn has_unsent(&self) -> bool {
        !self.dirty.is_empty() || !self.flights.is_empty()
    }

    /// The most by which a write can raise the file's allocation.
    pub fn growth(&self, range: &Range<u64>) -> u64 {
        let follows = range.start == self.last_write.end;
        let first = if follows { range.start.div_ceil(BLOCK) } else { range.start / BLOCK };
        let if_dense = self.written.end.max(range.end).next_multiple_of(BLOCK);
        ((range.end.div_ceil(BLOCK) - first) * BLOCK).min(if_dense.saturating_sub(self.written.allocated))
    }
}

impl State {
    pub fn lease(&mut self, inode: u64) -> Option<&mut Lease> {
        self.nodes.get_mut(&inode)?.writer.as_mut()?.lease.as_mut()
    }

    /// Gives the error to each handle that could have made the write, or else to the next to open.
    pub fn fail_writes(&mut self, inode: u64, errno: Errno, breaks_handles: bool) {
        let Some(writer) = self.nodes.get_mut(&inode).and_then(|node| node.writer.as_mut()) else { return };
        let Some(lease) = &mut writer.lease else { return };
        self.buffered_bytes -= std::mem::take(&mut lease.dirty).weight_bytes;
        let is_first = !std::mem::replace(&mut lease.has_failed, true);
        if writer.handles == 0 {
            writer.unreported = Some(errno);
        }
        let mut failed = Vec::new();
        for (id, handle) in self.handles.iter_mut().filter(|(_, it)| it.inode == inode && it.access.write) {
            handle.error = handle.error.or(is_first.then_some(errno));
            handle.is_broken |= breaks_handles;
            failed.push(*id);
        }
        failed.into_iter().for_each(|id| self.record_handle(id));
        self.record_writer(inode);
        self.doubt_data(inode);
    }

    pub fn lose_write_lease(&mut self, inode: u64) {
        let Some(lease) = self.lease(inode) else { return };
        lease.lost.cancel();
        if lease.has_unsent() {
            self.fail_writes(inode, Errno::IO, true);
        }
    }
}
