//! State that came from a backup, while the data servers have moved on.

use std::io;

use cpfs_layout::limits::FILE_BYTES;
use cpfs_proto::{ByteRange, GroupRecord, Inode, LayoutCopy, Reconcile};
use rustix::io::Errno;

use super::{Change, LOST_WRITER, Result, attempt, require};
use crate::replicated::store::Rows;
use crate::replicated::store::keys::{self, Counter};

/// More than can have been given out since the backup, so that no number is used twice.
const NUMBERS_SKIPPED: u64 = 1 << 35;

/// In place of the UUID of a shard that has been restored, and has not answered since.
pub const RESTORED_SHARD: &str = "restored";

/// Readies the rows of a backup to be served. With another `random`, a second restore of the same
/// backup gives out other numbers.
pub fn restore(rows: &mut Rows, lineage: u64, random: u64) -> io::Result<()> {
    let outcome = attempt(rows, |change| {
        for (_, session) in change.rows.scan(keys::sessions(), usize::MAX)? {
            change.close_session(session.id)?;
        }
        change.skip_numbers(random)?;
        // A copy that was being filled may have been begun again since, or removed.
        for (key, _) in change.rows.scan(keys::all_behind(0), usize::MAX)? {
            let mut inode = change.rows.get(&keys::inode(key.number(0)))?.unwrap_or_default();
            let copies = inode.copies().to_vec();
            change.outdate_copies(&mut inode, |index| !copies[index as usize].is_current())?;
        }
        // The shards were not captured at one moment, so a new partition may be ahead of its old one.
        for (key, _) in change.rows.scan(keys::constructions(), usize::MAX)? {
            change
                .rows
                .scan(keys::entries(key.number(0), 0), usize::MAX)?
                .into_iter()
                .for_each(|(key, _)| change.rows.remove(key));
            change.rows.remove(key);
        }
        let is_root = change.rows.shard == 0;
        change.set(|cluster| {
            // The others adopt shard 0's record again, and their Raft groups are new.
            cluster.version *= u64::from(is_root);
            // Those that were still being added are not in the backup.
            cluster.shards.truncate(cluster.shard_count() as usize - 1);
            cluster.shards.iter_mut().for_each(|it| RESTORED_SHARD.clone_into(&mut it.uuid));
            cluster.groups.iter_mut().for_each(|group| group.restored = !group.disks.is_empty());
            cluster.restored = true;
            cluster.lineage = lineage;
        })
    })?;
    if outcome.errno == 0 { Ok(()) } else { Err(io::Error::from_raw_os_error(outcome.errno)) }
}

impl Change<'_> {
    pub(super) fn skip_numbers(&mut self, random: u64) -> Result {
        for counter in [Counter::Inode, Counter::Session, Counter::Volume, Counter::Transaction] {
            let number = self.next(counter)? + NUMBERS_SKIPPED + random % NUMBERS_SKIPPED;
            self.rows.put(keys::counter(counter), &number);
        }
        Ok(())
    }

    /// The file takes the last size that its servers know of, and is recovered as if its writer had died.
    pub(super) fn reconcile(&mut self, reconcile: &Reconcile) -> Result {
        let mut inode = self.rows.get(&keys::inode(reconcile.inode))?.ok_or(Errno::STALE)?;
        let is_idle = inode.writers.iter().all(|writer| *writer == LOST_WRITER);
        require(is_idle && inode.lease_generation == reconcile.from_generation, Errno::AGAIN)?;
        let state = reconcile.state.unwrap_or_default();
        if state.end_generation > inode.lease_generation {
            let end = state.end.min(FILE_BYTES);
            inode.size = if end < inode.written_end { end } else { inode.size.max(end) };
            inode.written_end = end;
        } else if state.end_generation == inode.lease_generation {
            inode.written_end = inode.written_end.max(state.end.min(FILE_BYTES));
            inode.size = inode.size.max(inode.written_end);
        }
        inode.lease_generation = inode.lease_generation.max(state.newest_generation);
        inode.clearing = None;
        if let Some(found) = &reconcile.copy {
            let copies = led_by(found, &inode, &self.rows.cluster()?.groups);
            self.set_copies(&mut inode, copies)?;
        }
        self.rows.put(keys::volatile(inode.number), &());
        self.lose_writer(&mut inode, LOST_WRITER);
        Ok(())
    }
}

/// As many copies as the file should have, of which only the one that was found is current. It takes the
/// place of one in its own pool, if there is one.
fn led_by(found: &LayoutCopy, inode: &Inode, groups: &[GroupRecord]) -> Vec<LayoutCopy> {
    let pool =
        |copy: &LayoutCopy| groups.iter().find(|group| copy.groups.contains(&group.id)).map(|it| &it.pool);
    let is_apart = |copy: &&LayoutCopy| !copy.groups.iter().any(|group| found.groups.contains(group));
    let mut others: Vec<_> = inode.copies().iter().filter(|copy| !copy.is_leaving).filter(is_apart).collect();
    others.sort_by_key(|copy| pool(copy) == pool(found));
    let outdated =
        others.into_iter().map(|copy| LayoutCopy { missing: Some(ByteRange::EVERYTHING), ..copy.clone() });
    let first = LayoutCopy { missing: None, is_leaving: false, ..found.clone() };
    [first].into_iter().chain(outdated).take(inode.charged_copies() as usize).collect()
}
