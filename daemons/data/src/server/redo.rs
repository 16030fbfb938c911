//! A keeper's part in the redo log. `cpfs_net::striping::redo` gives the steps.

use cpfs_layout::{InodeNumber, Role, bands};
use cpfs_proto::{DataReply, FileState, Patch, RedoRecord, RedoWrite, SettleRedo};

use super::guards::ShutOutBy;
use super::outbox::Answer;
use super::refusal::{Obstacle, Refused, Served, require};
use super::writes::{Promise, stamped};
use super::{Aid, Server};
use crate::objects::HeaderChange;
use crate::storage::Blocked;

impl Server {
    /// Journals a record, unless this server cannot promise that a replay of it would work.
    pub(super) fn keep_redo(&mut self, record: &RedoRecord, aid: &Aid) -> Served<Answer> {
        let stamp =
            record.stamp.filter(|stamp| stamp.exclusive).ok_or(Refused::Invalid("no exclusive lease"))?;
        let is_sane = |write: &RedoWrite| {
            !write.bytes.is_empty() && write.offset.saturating_add(write.bytes.len() as u64) <= stamp.end
        };
        let is_sane = !record.writes.is_empty()
            && record.writes.iter().all(is_sane)
            && stamp.end <= self.code().file_bytes();
        require(is_sane, "a redo record is empty, or goes past the end of its file")?;
        let inode = stamp.inode();
        let state =
            stamped(self.admit(inode, stamp.lease_generation, ShutOutBy::AnyLaterLease, aid)?, &stamp);
        // A header in format 1 cannot say that a record is settled.
        let is_converted = self.store.writes_format2() && !self.store.is_converting();
        let has_room = !self.group_full
            && !self.store.is_short_of_room()
            && self.replication().redo.has_room_for(record);
        if !is_converted || !has_room || state.has_settled(record) {
            return Ok(Answer::now(DataReply::default()));
        }
        self.store.require_memory()?;
        self.stage_record(record, state);
        Ok(Answer::after(self.store.after_commit(), DataReply { is_kept: true, ..DataReply::default() }))
    }

    pub(super) fn settle_redo(&mut self, settle: &SettleRedo, aid: &Aid) -> Served<Answer> {
        let stamp = settle.stamp.ok_or(Refused::Invalid("no stamp"))?;
        let inode = stamp.inode();
        let generation = stamp.lease_generation;
        let settled =
            FileState { end_generation: generation, settled_record: settle.number, ..FileState::default() };
        let admitted = self.admit(inode, generation, ShutOutBy::AnyLaterLease, aid)?;
        let state = stamped(admitted, &stamp).merged(settled);
        // No record was kept at level 1, whose journal must not have the new field.
        if self.store.writes_format2() {
            self.store.change_header(inode, HeaderChange::merging(state));
            self.mark_dirty(bands::header(inode));
            self.drop_settled_records(inode, state);
        }
        Ok(Answer::after(self.store.after_commit(), DataReply::default()))
    }

    /// Refuses a replay that comes after its recovery has ended, as one from a deposed metadata server can.
    pub(super) fn replay_redo(
        &mut self,
        patch: &Patch,
        absent_role: Option<u32>,
        payload: &[u8],
        aid: Aid,
    ) -> Served<Answer> {
        let stamp = patch.stamp.ok_or(Refused::Invalid("no stamp"))?;
        if self.state(stamp.inode(), &aid)?.end_generation >= stamp.lease_generation {
            return Err(Refused::Fenced(stamp.inode()).into());
        }
        self.patch(patch, absent_role, payload, Promise::Made, aid)
    }

    /// The records that a sibling should keep too. A stale server may have some of files that have been removed.
    pub(crate) fn records_shared_with(&self, sibling: Role) -> Vec<RedoRecord> {
        let is_shared =
            |record: &&RedoRecord| self.rotation(record.inode()).keepers().any(|keeper| keeper == sibling);
        let is_current = !self.replication().is_stale();
        self.replication().redo.all().filter(|record| is_current && is_shared(record)).cloned().collect()
    }

    /// Takes the records that the siblings share with this server, which has just started.
    pub(crate) fn adopt_records(&mut self, records: &[RedoRecord]) {
        for record in records {
            if !self.replication().redo.has(record) {
                self.stage_record(record, stamped(FileState::default(), &record.stamp.unwrap_or_default()));
            }
        }
    }

    /// Drops those of a file's records that were settled or removed while this server was out.
    pub(crate) fn sweep_records(&mut self, inode: InodeNumber) -> Result<(), Blocked> {
        match self.state(inode, &Aid::default()) {
            Ok(state) => self.drop_settled_records(inode, state),
            Err(Obstacle::Blocked) => return Err(Blocked),
            // The header is still to be rebuilt or repaired.
            Err(_) => {}
        }
        Ok(())
    }

    /// Drops the records that a file's header has no use for. One that has not seen their lease is of a removed file.
    pub(super) fn drop_settled_records(&mut self, inode: InodeNumber, state: FileState) {
        let is_unwanted =
            |record: &RedoRecord| state.has_settled(record) || state.newest_generation < record.generation();
        for entry in self.replication_mut().redo.drop_where(inode, is_unwanted) {
            self.store.journal_mut().record_lazily(entry);
        }
    }

    /// Adds a record to the next commit, with what its stamp says of the file.
    fn stage_record(&mut self, record: &RedoRecord, state: FileState) {
        let inode = record.inode();
        let entry = self.replication_mut().redo.insert(record);
        self.store.journal_mut().record(entry);
        self.store.change_header(inode, HeaderChange::merging(state));
        self.mark_dirty(bands::header(inode));
    }
}
