//! The requests that concern whole files: syncs, fences, truncation and removal.
//!
//! A *fence* is a lease generation in a file's header. Writes of earlier generations are refused.

use std::ops::Range;

use cpfs_layout::InodeNumber;
use cpfs_layout::bands::{self, FILE_BANDS, STRIPE_BANDS};
use cpfs_proto::{DataReply, DiscardedCopy, DropStripes, Fence, FileState, RemoveFiles, SyncFiles};

use super::guards::ShutOutBy;
use super::outbox::Answer;
use super::refusal::{Obstacle, Served, all};
use super::{Aid, Server};
use crate::objects::{BLOCK, Content, HeaderChange};

const STRIPES: u64 = FILE_BANDS / STRIPE_BANDS;

impl Server {
    /// Makes files durable, and says what space they take.
    ///
    /// Every writer ends with this, so all the survivors know of each file that a stale member lags on.
    pub(super) fn sync(&mut self, sync: &SyncFiles) -> Served<Answer> {
        let allocated = all(sync.inodes().map(|inode| self.allocated_bytes(inode, 0..0)))?;
        for inode in sync.inodes() {
            self.mark_dirty(bands::header(inode));
        }
        let mut answer = Answer::now(DataReply { allocated, ..DataReply::default() });
        if sync.has_fresh {
            answer.job = self.store.sync(sync.inodes());
            answer.marks = self.request_witness();
        } else if !self.presence().absent.is_empty() {
            self.store.journal_mut().hurry();
        }
        Ok(Answer { durability: self.store.after_commit(), ..answer })
    }

    /// Raises a file's fence, and answers with its redo records once the file has no delta in flight.
    pub(super) fn fence(&mut self, fence: &Fence, aid: &Aid) -> Served<Answer> {
        let inode = fence.inode();
        let fenced_below = fence.lease_generation;
        let _span = tracing::debug_span!("fence", %inode, generation = fenced_below).entered();
        let mut fenced = FileState { fenced_below, share: fence.share, ..FileState::default() };
        if let Some(end) = fence.end {
            fenced.end_generation = fenced_below;
            fenced.end = end;
        }
        let state = self.admit(inode, fenced_below, ShutOutBy::AnyLaterLease, aid)?.merged(fenced);
        debug_assert!(
            state.fenced_below >= fenced_below,
            "a fence that is answered shuts out earlier leases"
        );
        // A new copy begins with this, and the header takes over from the last copy's tombstone.
        self.tombstones.remove(inode);
        self.store.change_header(inode, HeaderChange::merging(state));
        self.mark_dirty(bands::header(inode));
        tracing::debug!(state.end, state.end_generation, "the fence is staged");
        let witnessed = self.request_witness();
        let redo_records = self.replication().redo.of(inode).cloned().collect();
        let reply = DataReply { state: Some(state), redo_records, ..DataReply::default() };
        let answer = Answer::after(self.store.after_commit(), reply).and_deltas(witnessed);
        Ok(answer.and_deltas(self.replication().streams.marks_of(inode)))
    }

    /// Drops whole stripes. The metadata service lets nobody write until all have answered.
    pub(super) fn drop_stripes(&mut self, request: &DropStripes, aid: &Aid) -> Served<Answer> {
        let inode = request.inode();
        let fenced_below = request.lease_generation;
        let _span = tracing::debug_span!("drop_stripes", %inode, generation = fenced_below).entered();
        let first = request.first_stripe.min(STRIPES);
        let dropped = bands::of_stripes(first..request.end_stripe.unwrap_or(STRIPES).clamp(first, STRIPES));
        let allocated = self.allocated_bytes(inode, dropped.clone());
        let admitted = self.admit(inode, fenced_below, ShutOutBy::AnyLaterLease, aid)?;
        let reply = DataReply { allocated: vec![allocated?], ..DataReply::default() };
        let mut state = FileState { fenced_below, ..admitted };
        if let Some(end) = request.file_size {
            state.end_generation = fenced_below;
            state.end = end;
            state.settled_record = 0;
        }
        tracing::debug!(bands = ?dropped, "fencing the file, and dropping stripes");

        let span = bands::span(inode, dropped.clone());
        self.mark_dirty(bands::header(inode));
        self.mark_dirty(span.clone());
        self.store.blank(inode, dropped, Content::Hole);
        self.store.change_header(inode, HeaderChange::replacing(state));
        self.drop_settled_records(inode, state);
        self.note_overwritten(span);
        let witnessed = self.request_witness();
        Ok(Answer::after(self.store.after_any_change(), reply).and_deltas(witnessed))
    }

    /// Removes old copies of files, unless a later lease has begun a new copy here.
    pub(super) fn discard_copies(&mut self, copies: &[DiscardedCopy], aid: &Aid) -> Served<Answer> {
        // Nothing is removed until every header is known, since the request may yet be handed back.
        let are_unwanted = all(copies.iter().map(|copy| match self.state(copy.inode(), aid) {
            Ok(state) => Ok(state.newest_generation <= copy.lease_generation),
            // With no header it cannot be told from a new copy, and fsck can remove it later.
            Err(Obstacle::Refused(_)) => Ok(false),
            Err(obstacle) => Err(obstacle),
        }))?;
        for (copy, _) in copies.iter().zip(are_unwanted).filter(|(_, is_unwanted)| *is_unwanted) {
            self.remove(copy.inode(), copy.lease_generation);
        }
        Ok(self.answer_removal())
    }

    /// Removes deleted files, and shuts out every lease on them.
    pub(super) fn remove_files(&mut self, request: &RemoveFiles) -> Answer {
        for inode in request.inodes() {
            self.remove(inode, u64::MAX);
        }
        self.answer_removal()
    }

    /// A removal has a witness, or a disk that went back in time would keep its share of the files as strays.
    fn answer_removal(&mut self) -> Answer {
        let marks = self.request_witness();
        Answer { marks, frees_room: true, ..Answer::after(self.store.after_commit(), DataReply::default()) }
    }

    /// Removes a file at the next commit, and shuts out the leases up to `generation`.
    fn remove(&mut self, inode: InodeNumber, generation: u64) {
        self.store.remove(inode);
        self.drop_settled_records(inode, FileState::default());
        self.mark_dirty(bands::whole(inode));
        self.note_overwritten(bands::whole(inode));
        self.mark_rebuilt(bands::whole(inode));
        self.tombstones.insert(inode, generation);
    }

    /// This server's share of the space that a file's data takes, outside the bands that are `left_out`.
    ///
    /// A stale server cannot say what its data takes. Each block of it has parity on a sibling, so a part of
    /// their parity stands in for it: the part that makes the total right for whole stripes.
    fn allocated_bytes(&mut self, inode: InodeNumber, left_out: Range<u64>) -> Served<u64> {
        let roster = &self.replication().roster;
        if roster.absence_of(self.role).is_some() {
            return Ok(0);
        }
        let code = self.code();
        let stale = roster.absences().count();
        let current = code.servers().saturating_sub(stale).max(1);
        let usage = self.store.usage(inode, left_out)?;
        let for_stale =
            (usage.parity_blocks * (stale * code.data()) as u64).div_ceil((current * code.parity()) as u64);
        Ok(BLOCK * (usage.data_blocks + for_stale))
    }
}
