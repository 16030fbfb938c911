//! The requests that concern whole files: syncs, fences, truncation and removal.
//!
//! A *fence* is a lease generation in a file's header. Writes of earlier generations are refused.

use std::io;

use cpfs_layout::InodeNumber;
use cpfs_layout::bands::{self, FILE_BANDS, STRIPE_BANDS};
use cpfs_layout::stripe::Part;
use cpfs_proto::journal_entry::Kind;
use cpfs_proto::{DataReply, DiscardedCopy, DropStripes, Fence, FileState, RemoveFiles, SyncFiles};

use super::guards::ShutOutBy;
use super::outbox::Answer;
use super::refusal::{Obstacle, Served};
use super::{Help, Server};
use crate::storage::BlockMap;

const STRIPES: u64 = FILE_BANDS / STRIPE_BANDS;

impl Server {
    /// Makes files durable, and says what space they take.
    ///
    /// Every writer ends with this, so all four survivors know of each file that a stale member lags on.
    pub(super) fn sync(&mut self, sync: &SyncFiles) -> Served<Answer> {
        let mut reply = DataReply::default();
        for inode in sync.inodes() {
            reply.allocated.push(self.allocated_bytes(inode)?);
            self.mark_dirty(bands::header(inode));
        }
        self.store.journal_mut().hurry();
        if sync.has_fresh {
            Ok(Answer::Synced(reply, sync.inodes().collect()))
        } else {
            Ok(Answer::after_commit(reply))
        }
    }

    /// Raises a file's fence, and answers once the file has no delta in flight.
    pub(super) fn fence(&mut self, fence: &Fence, help: &Help) -> Served<Answer> {
        let inode = fence.inode();
        let fenced_below = fence.lease_generation;
        let _span = tracing::debug_span!("fence", %inode, generation = fenced_below).entered();
        // A new copy begins with this, and must not share a commit with the removal of the last.
        if fenced_below >= self.tombstones.least_generation(inode) && self.tombstones.remove(inode) {
            tracing::debug!("a new copy follows one that was removed");
            self.store.commit()?;
        }
        let mut fenced = FileState { fenced_below, share: fence.share, ..FileState::default() };
        if let Some(end) = fence.end {
            fenced.end_generation = fenced_below;
            fenced.end = end;
        }
        let state = self.admit(inode, fenced_below, ShutOutBy::AnyLaterLease, help)?.merged(fenced);
        debug_assert!(
            state.fenced_below >= fenced_below,
            "a fence that is answered shuts out earlier leases"
        );
        self.store.journal_mut().stage(inode, BlockMap::new(), state);
        self.mark_dirty(bands::header(inode));
        tracing::debug!(state.end, state.end_generation, "the fence is staged");
        let reply = DataReply { state: Some(state), ..DataReply::default() };
        Ok(Answer::Durable((reply, Vec::new()), self.replication().streams.marks_of(inode)))
    }

    /// Drops whole stripes. The metadata service lets nobody write until all have answered.
    ///
    /// 1. Commit what is staged, so that the journal has nothing on this inode that the files lack,
    ///    and with it the dirty range for an absent sibling.
    /// 2. Drop the stripes and sync the files. A crash here replays old blocks into the hole, but
    ///    the request has not been answered and comes again.
    /// 3. Journal that the inode's earlier entries are superseded, and answer. From then on fresh
    ///    stripes may fill the hole, and no replay will overwrite them.
    pub(super) fn drop_stripes(&mut self, request: &DropStripes, help: &Help) -> Served<Answer> {
        let inode = request.inode();
        let fenced_below = request.lease_generation;
        let _span = tracing::debug_span!("drop_stripes", %inode, generation = fenced_below).entered();
        let first = request.first_stripe.min(STRIPES);
        let dropped = bands::of_stripes(first..request.end_stripe.unwrap_or(STRIPES).clamp(first, STRIPES));
        let admitted = self.admit(inode, fenced_below, ShutOutBy::AnyLaterLease, help)?;
        let mut state = FileState { fenced_below, ..admitted };
        if let Some(end) = request.file_size {
            state.end_generation = fenced_below;
            state.end = end;
        }
        tracing::debug!(bands = ?dropped, "fencing the file, and dropping stripes");

        let span = bands::span(inode, dropped.clone());
        self.mark_dirty(bands::header(inode));
        self.mark_dirty(span.clone());
        self.store.journal_mut().hurry();
        self.store.commit()?;

        debug_assert!(!self.store.journal().has_staged(inode), "no staged block may land in the hole");
        self.store.files_mut().change(inode, |file| {
            file.clear_bands(self.role, dropped)?;
            file.set_state(&state)
        })?;
        self.store.sync(inode)?;

        self.note_overwritten(inode, span.clone());
        self.mark_rebuilt(span);
        self.store.journal_mut().record(Kind::Superseded(inode.0));
        // It is committed alone: entries staged later in this batch must follow it in the log.
        self.store.commit()?;
        Ok(Answer::now(DataReply { allocated: vec![self.allocated_bytes(inode)?], ..DataReply::default() }))
    }

    /// Removes old copies of files, unless a later lease has begun a new copy here.
    pub(super) fn discard_copies(&mut self, copies: &[DiscardedCopy], help: &Help) -> Served<Answer> {
        // Nothing is removed until every header is known, since the request may yet be handed back.
        let mut unwanted = Vec::new();
        for copy in copies {
            match self.state(copy.inode(), help) {
                Ok(state) if state.newest_generation <= copy.lease_generation => unwanted.push(copy),
                // With no header it cannot be told from a new copy, and fsck can remove it later.
                Ok(_) | Err(Obstacle::Refused(_)) => {}
                Err(obstacle) => return Err(obstacle),
            }
        }
        for copy in unwanted {
            self.remove(copy.inode(), copy.lease_generation);
        }
        Ok(Answer::after_commit(DataReply::default()))
    }

    /// Removes deleted files, and shuts out every lease on them.
    pub(super) fn remove_files(&mut self, request: &RemoveFiles) -> Answer {
        for inode in request.inodes() {
            self.remove(inode, u64::MAX);
        }
        Answer::after_commit(DataReply::default())
    }

    /// Removes a file at the next commit, and shuts out the leases up to `generation`.
    fn remove(&mut self, inode: InodeNumber, generation: u64) {
        self.store.journal_mut().record(Kind::Removed(inode.0));
        self.mark_dirty(bands::whole(inode));
        self.note_overwritten(inode, bands::whole(inode));
        self.mark_rebuilt(bands::whole(inode));
        self.tombstones.insert(inode, generation);
    }

    /// This server's share of the space that a file's data takes.
    ///
    /// A stale server cannot say what its data takes. Each block of it has parity on a sibling, so
    /// their parity stands in for it.
    fn allocated_bytes(&self, inode: InodeNumber) -> io::Result<u64> {
        let bytes = |part| self.store.files().part_bytes(inode, part);
        match self.replication().roster.absence {
            None => bytes(Part::Data),
            Some(_) if self.replication().is_stale() => Ok(0),
            Some(_) => Ok(bytes(Part::Data)? + bytes(Part::Parity)?),
        }
    }
}
