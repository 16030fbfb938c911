//! State that came from a backup, while the data servers have moved on.
//!
//! A cluster's *lineage* names the backup that it was last restored from. To *reconcile* a file is to catch
//! its record up with what the data servers have.

use std::io;

use cpfs_layout::limits::FILE_BYTES;
use cpfs_proto::{ByteRange, FileState, GroupRecord, Inode, LayoutCopy, Reconcile, Retry};

use super::groups::is_created;
use super::writers::{self, Writer};
use super::{Applier, Result, attempt, require};
use crate::replicated::store::Rows;
use crate::replicated::store::keys::{self, Counter};

/// More numbers than can have been given out since the backup, so that none is used twice.
const NUMBERS_SKIPPED: u64 = 1 << 35;

/// What stands in place of the UUID of a shard that has been restored, and has not answered since.
pub const RESTORED_SHARD: &str = "restored";

/// Readies the rows of a backup to be served. With another `random`, a second restore of the same
/// backup gives out other numbers.
pub fn restore(rows: &mut Rows, lineage: u64, random: u64) -> io::Result<()> {
    let outcome = attempt(rows, |applier| {
        for (_, session) in applier.rows.scan(keys::sessions(), usize::MAX)? {
            applier.close_session(session.id())?;
        }
        applier.skip_numbers(random)?;
        applier.restart_fills()?;
        applier.drop_constructions()?;
        applier.mark_restored(lineage)
    })?;
    if outcome.errno == 0 { Ok(()) } else { Err(io::Error::from_raw_os_error(outcome.errno)) }
}

impl Applier<'_> {
    pub(super) fn skip_numbers(&mut self, random: u64) -> Result {
        for counter in [Counter::Inode, Counter::Session, Counter::Volume, Counter::Transaction] {
            let number = self.next_number(counter)? + NUMBERS_SKIPPED + random % NUMBERS_SKIPPED;
            self.rows.put(keys::counter(counter), &number);
        }
        Ok(())
    }

    /// A copy that was being filled may have been begun again since the backup, or removed.
    fn restart_fills(&mut self) -> Result {
        for (key, _) in self.rows.scan(keys::all_behind(0), usize::MAX)? {
            let mut inode = self.rows.get(&keys::inode(key.inode()))?.unwrap_or_default();
            let copies = inode.copies().to_vec();
            self.outdate_copies(&mut inode, |index| !copies[index as usize].is_current())?;
        }
        Ok(())
    }

    /// The shards were not captured at one moment, so a new partition may be ahead of its old one.
    fn drop_constructions(&mut self) -> Result {
        for (key, _) in self.rows.scan(keys::constructions(), usize::MAX)? {
            self.rows.remove_range(keys::entries(key.inode(), 0))?;
            self.rows.remove(key);
        }
        Ok(())
    }

    fn mark_restored(&mut self, lineage: u64) -> Result {
        let is_root = self.rows.shard == 0;
        self.update_cluster(|cluster| {
            // The other shards adopt shard 0's record again.
            if !is_root {
                cluster.version = 0;
            }
            // Shards that were still being added are not in the backup, and the Raft groups of the rest are
            // new.
            cluster.shards.truncate(cluster.shard_count() as usize - 1);
            for shard in &mut cluster.shards {
                RESTORED_SHARD.clone_into(&mut shard.uuid);
            }
            for group in &mut cluster.groups {
                group.restored = is_created(group);
            }
            cluster.restored = true;
            cluster.lineage = lineage;
        })
    }

    pub(super) fn end_restore(&mut self) -> Result {
        self.update_cluster(|cluster| {
            cluster.restored = false;
            cluster.lossy_groups.clear();
        })
    }

    /// The file takes the last size that its servers know of, and is recovered as if its writer had died.
    pub(super) fn reconcile(&mut self, reconcile: &Reconcile) -> Result {
        let mut inode = self.any_inode(reconcile.inode())?;
        require(!writers::has_live(&inode), Retry::Busy)?;
        require(inode.lease_generation == reconcile.from_generation, Retry::Overtaken)?;
        catch_up(&mut inode, reconcile.state.unwrap_or_default());
        inode.clearing = None;
        if let Some(found) = &reconcile.copy {
            let found = LayoutCopy { code: self.code_of(&found.groups)?, ..found.clone() };
            let copies = copies_around(&found, &inode, &self.rows.cluster()?.groups);
            self.set_copies(&mut inode, copies)?;
        }
        self.rows.put(keys::volatile(inode.number()), &());
        self.lose_writer(&mut inode, Writer::Lost);
        Ok(())
    }
}

/// Takes the end and the lease generation that the data servers know, unless the record's are later.
fn catch_up(inode: &mut Inode, state: FileState) {
    let end = state.end.min(FILE_BYTES);
    if state.end_generation > inode.lease_generation {
        inode.size = if end < inode.written_end { end } else { inode.size.max(end) };
        inode.written_end = end;
    } else if state.end_generation == inode.lease_generation {
        inode.written_end = inode.written_end.max(end);
        inode.size = inode.size.max(inode.written_end);
    }
    inode.lease_generation = inode.lease_generation.max(state.newest_generation);
}

/// As many copies as the file should have, of which only the one that was found is current. It takes the
/// place of one in its own pool, if there is one.
fn copies_around(found: &LayoutCopy, inode: &Inode, groups: &[GroupRecord]) -> Vec<LayoutCopy> {
    let pool = |copy: &LayoutCopy| {
        groups.iter().find(|group| copy.groups.contains(&group.id)).map(|group| &group.pool)
    };
    let is_apart = |copy: &LayoutCopy| !copy.groups.iter().any(|group| found.groups.contains(group));
    let mut others: Vec<_> =
        inode.copies().iter().filter(|copy| !copy.is_leaving && is_apart(copy)).collect();
    others.sort_by_key(|copy| pool(copy) == pool(found));
    let mut copies = vec![LayoutCopy { missing: None, is_leaving: false, ..found.clone() }];
    for other in others {
        copies.push(LayoutCopy { missing: Some(ByteRange::EVERYTHING), ..other.clone() });
    }
    copies.truncate(inode.charged_copies() as usize);
    copies
}
