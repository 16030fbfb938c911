//! Quotas. A volume's use is counted when writes settle; until then a session holds a reservation.

use cpfs_proto::reply::Answer;
use cpfs_proto::{Allocate, Reserve, Usage};
use rustix::io::Errno;

use super::requests::Next;
use super::{Call, Coordinator};
use crate::state::{Result, require};
use crate::store::keys;

/// A session is given at most this fraction of what is left, beyond what it needs.
const SLACK_DIVISOR: u64 = 8;

impl Coordinator {
    pub(super) fn usage(&self, volume: u64) -> Result<Usage> {
        let record = self.store.rows.read().get(&keys::volume(volume))?.ok_or(Errno::STALE)?;
        let total_bytes = match record.spec.unwrap_or_default().quota_bytes {
            0 => record.used_bytes.saturating_add(self.registry.free_bytes()),
            quota_bytes => quota_bytes,
        };
        let free_bytes = total_bytes.saturating_sub(record.used_bytes);
        Ok(Usage { total_bytes, free_bytes, inodes: record.inodes })
    }

    /// EAGAIN says that there may be room once deleted files have been removed.
    pub(super) fn reserve(&mut self, call: &Call, reserve: &Reserve) -> Result<Next> {
        let available = self.available_to(call)?;
        let Some(spare) = available.checked_sub(reserve.needed_bytes) else {
            return Err(if self.has_garbage(call.volume)? { Errno::AGAIN } else { Errno::DQUOT }.into());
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
        require(needed <= self.available_to(call)?, Errno::DQUOT)?;
        require(needed <= self.registry.free_bytes() || self.registry.is_settling(self.now), Errno::NOSPC)
    }

    fn available_to(&self, call: &Call) -> Result<u64> {
        let record = self.store.rows.read().get(&keys::volume(call.volume))?.ok_or(Errno::STALE)?;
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
