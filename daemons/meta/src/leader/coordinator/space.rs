//! Who may use how much space, and how the space of removed files is freed.
//!
//! A volume's use is counted when a write lease ends, and until then the writer has a reservation. An *orphan* is an
//! inode that no name leads to. The *reaper* has it removed once no client holds it.

use std::io;

use cpfs_layout::{InodeNumber, VolumeNumber};
use cpfs_proto::reply::Answer;
use cpfs_proto::request::Operation;
use cpfs_proto::{Allocate, Reap, Reserve, Retry, Usage, VolumeRecord};
use rustix::io::Errno;

use super::Coordinator;
use super::parts::call::Call;
use super::parts::effect::Effect;
use super::parts::reaper::Removable;
use super::parts::reservations::{self, quota_of};
use super::requests::Next;
use crate::replicated::state::{Result, require, writers};
use crate::replicated::store::keys;

impl Coordinator {
    /// A reservation is given back once its writes are counted, and their shard's last report may lack them.
    pub(super) fn needs_usage_reports(&self, call: &Call) -> Result<bool> {
        let is_usage =
            matches!(call.request.operation, Some(Operation::GetUsage(_) | Operation::GetFreeing(_)));
        Ok(self.shard_count() > 1 && (is_usage || quota_of(&self.volume(call.volume)?) > 0))
    }

    pub(super) fn gather_usage_reports_if_due(&mut self) {
        if self.usage_waiters.begin_round() {
            self.effects.push(Effect::GatherUsageReports);
        }
    }

    /// Every other shard has been asked for a report, as an [`Effect::GatherUsageReports`] wanted.
    pub fn usage_reports_gathered(&mut self) {
        for call in self.usage_waiters.end_round() {
            let next = self.serve_usage(&call);
            self.route(call, next);
        }
        self.gather_usage_reports_if_due();
    }

    /// Serves a call that depends on what all the shards use, from the reports that there are.
    pub(super) fn serve_usage(&mut self, call: &Call) -> Result<Next> {
        let answer = match &call.request.operation {
            Some(Operation::Reserve(reserve)) => Answer::ReservedBytes(self.reserve(call, reserve)?),
            Some(Operation::GetFreeing(_)) => {
                Answer::IsFreeing(self.garbage.is_freeing(self.now) || self.other_shards.have_any_garbage())
            }
            _ => Answer::Usage(self.usage(call.volume)?),
        };
        Ok(Next::answer(answer))
    }

    /// A volume's record, with what it has on every shard.
    fn volume(&self, volume: VolumeNumber) -> Result<VolumeRecord> {
        let record = self.store.rows.read().get(&keys::volume(volume))?.ok_or(Errno::STALE)?;
        Ok(self.whole_volume(record))
    }

    fn usage(&self, volume: VolumeNumber) -> Result<Usage> {
        let record = self.volume(volume)?;
        let spec = record.spec.unwrap_or_default();
        let total_bytes = match spec.quota_bytes {
            0 => record.used_bytes.saturating_add(self.registry.free_bytes(&spec.pools, self.now)),
            quota_bytes => quota_bytes,
        };
        let free_bytes = total_bytes.saturating_sub(record.used_bytes);
        Ok(Usage { total_bytes, free_bytes, inodes: record.inodes })
    }

    /// Replaces the session's reservation, and returns its new size.
    fn reserve(&mut self, call: &Call, reserve: &Reserve) -> Result<u64> {
        let volume = self.volume(call.volume)?;
        let available = self.reservations.available_to(call.session, call.volume, &volume);
        let Some(granted) = reservations::grant(reserve, available) else {
            let has_garbage =
                self.garbage.is_in(call.volume, self.now) || self.other_shards.have_garbage_in(call.volume);
            let may_fit = reserve.needed_bytes <= quota_of(&volume) && has_garbage;
            return Err(if may_fit { Retry::SpaceBeingFreed.into() } else { Errno::DQUOT.into() });
        };
        // The session may have ended while the call waited for usage reports.
        if self.sessions.contains(call.session) {
            self.reservations.set(call.session, call.volume, granted);
        }
        Ok(granted)
    }

    /// fallocate sets nothing aside, but it does refuse a range that cannot fit.
    pub(super) fn require_room_to_allocate(&self, call: &Call, allocate: &Allocate) -> Result {
        let inode = self.store.rows.read().inode_in(call.volume, allocate.inode())?;
        let needed_per_copy = match allocate.range {
            Some(range) if !allocate.zero && range.end <= inode.most_bytes() => {
                range.end.saturating_sub(range.start).saturating_sub(inode.allocated)
            }
            _ => 0,
        };
        let needed = needed_per_copy * inode.charged_copies();
        let available = self.reservations.available_to(call.session, call.volume, &self.volume(call.volume)?);
        require(needed <= available, Errno::DQUOT)?;
        let pools = self.store.rows.read().pools_of(call.volume)?;
        let has_room = needed <= self.registry.free_bytes(&pools, self.now);
        require(has_room || self.registry.is_awaiting_groups(self.now), Errno::NOSPC)
    }

    /// Lists as garbage those of the inodes that are orphans with data.
    pub(super) fn list_garbage(&mut self, inodes: impl Iterator<Item = InodeNumber>) -> io::Result<()> {
        self.garbage.list(&self.store.rows.read(), inodes, self.now)
    }

    /// Makes one pass of the reaper, and has the orphans removed that nobody can still want.
    pub(super) fn reap(&mut self) -> io::Result<()> {
        if !self.has_next_orphans() {
            return Ok(());
        }
        let mut orphans = self.reaper.next_pass(&self.store.rows.read())?;
        orphans.retain(|number, _| !self.holders.is_held(*number));
        self.list_garbage(orphans.keys().copied())?;
        if self.reaper.has_ended_scan() {
            self.garbage.note_end_of_scan();
        }
        self.garbage.drop_held(|number| self.holders.is_held(number), self.now);
        // A write may be waiting for the garbage, and the scan may take many passes to reach it.
        orphans.extend(self.garbage.orphans());

        let rows = self.store.rows.read();
        let mut removable = Removable::default();
        for (number, volume) in orphans {
            let may_be_in_use = self.holders.is_held(number)
                || self.wait_queues.is_blocked(number)
                || !self.sessions.is_accounted_for(volume);
            if may_be_in_use {
                continue;
            }
            let Some(inode) = rows.get(&keys::inode(number))?.filter(|inode| inode.links == 0) else {
                self.garbage.withdraw(volume, number);
                continue;
            };
            if !inode.is_in_transaction() && !writers::has_live(&inode) {
                removable.add(number, &inode);
            }
        }
        self.effects.extend(self.reaper.begin_batches(removable).into_iter().map(Effect::Run));
        Ok(())
    }

    pub(super) fn reaped(&mut self, reap: &Reap) -> io::Result<()> {
        let has_more = self.reaper.end_batch(reap);
        self.garbage.note_removed(reap.inodes(), self.now);
        if has_more { self.reap() } else { Ok(()) }
    }
}
