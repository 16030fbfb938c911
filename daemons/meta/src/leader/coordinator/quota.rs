//! Quotas. A volume's use is counted when writes settle; until then a session holds a reservation,
//! which is always with shard 0.

use cpfs_proto::reply::Answer;
use cpfs_proto::request::Operation;
use cpfs_proto::{Allocate, Reserve, Usage, VolumeRecord};
use rustix::io::Errno;

use super::requests::Next;
use super::{Call, Coordinator};
use crate::replicated::state::{Result, require};
use crate::replicated::store::keys;

/// A session is given at most this fraction of what is left, beyond what it needs.
const SLACK_DIVISOR: u64 = 8;

impl Coordinator {
    /// A reservation is given back once its writes have settled, and their shard's last report may lack them.
    pub(super) fn needs_census(&self, call: &Call) -> Result<bool> {
        let is_usage =
            matches!(call.request.operation, Some(Operation::GetUsage(_) | Operation::GetFreeing(_)));
        Ok(self.shard_count() > 1
            && (is_usage || self.volume(call.volume)?.spec.is_some_and(|it| it.quota_bytes > 0)))
    }

    pub(super) fn serve_counted(&mut self, call: &Call) -> Result<Next> {
        match &call.request.operation {
            Some(Operation::Reserve(reserve)) => self.reserve(call, reserve),
            Some(Operation::GetFreeing(_)) => Ok(Next::answer(Answer::IsFreeing(self.is_freeing()))),
            _ => Ok(Next::answer(Answer::Usage(self.usage(call.volume)?))),
        }
    }

    fn volume(&self, id: u64) -> Result<VolumeRecord> {
        Ok(self.whole_volume(self.store.rows.read().get(&keys::volume(id))?.ok_or(Errno::STALE)?))
    }

    fn usage(&self, volume: u64) -> Result<Usage> {
        let record = self.volume(volume)?;
        let spec = record.spec.unwrap_or_default();
        let total_bytes = match spec.quota_bytes {
            0 => record.used_bytes.saturating_add(self.registry.free_bytes(&spec.pools, self.now)),
            quota_bytes => quota_bytes,
        };
        let free_bytes = total_bytes.saturating_sub(record.used_bytes);
        Ok(Usage { total_bytes, free_bytes, inodes: record.inodes })
    }

    /// EAGAIN says that there may be room once deleted files have been removed.
    fn reserve(&mut self, call: &Call, reserve: &Reserve) -> Result<Next> {
        let available = self.available_to(call)?;
        let Some(spare) = available.checked_sub(reserve.needed_bytes) else {
            let quota_bytes = self.volume(call.volume)?.spec.unwrap_or_default().quota_bytes;
            let may_fit = reserve.needed_bytes <= quota_bytes && self.has_garbage(call.volume);
            return Err(if may_fit { Errno::AGAIN } else { Errno::DQUOT }.into());
        };
        let granted =
            reserve.wanted_bytes.clamp(reserve.needed_bytes, reserve.needed_bytes + spare / SLACK_DIVISOR);
        self.sessions.entry(call.session).and_modify(|session| session.reserved_bytes = granted);
        Ok(Next::answer(Answer::ReservedBytes(granted)))
    }

    /// fallocate sets nothing aside, but it does refuse a range that cannot fit.
    pub(super) fn require_room(&self, call: &Call, allocate: &Allocate) -> Result {
        let range =
            allocate.range.filter(|range| !allocate.zero && range.end <= cpfs_layout::limits::FILE_BYTES);
        let inode = self.store.rows.read().inode_in(call.volume, allocate.inode)?;
        let needed =
            range.map_or(0, |range| range.end.saturating_sub(range.start).saturating_sub(inode.allocated));
        let needed = needed * inode.charged_copies();
        require(needed <= self.available_to(call)?, Errno::DQUOT)?;
        let pools = self.store.rows.read().pools_of(call.volume)?;
        require(
            needed <= self.registry.free_bytes(&pools, self.now) || self.registry.is_settling(self.now),
            Errno::NOSPC,
        )
    }

    fn available_to(&self, call: &Call) -> Result<u64> {
        let record = self.volume(call.volume)?;
        let others = self
            .sessions
            .iter()
            .filter(|(id, session)| **id != call.session && session.volume == call.volume);
        let taken = others
            .fold(record.used_bytes, |taken, (_, session)| taken.saturating_add(session.reserved_bytes));
        Ok(match record.spec.unwrap_or_default().quota_bytes {
            0 => u64::MAX,
            quota_bytes => quota_bytes.saturating_sub(taken),
        })
    }
}
