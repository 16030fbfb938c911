//! What each command does to the replicated state. Nothing here reads a clock or draws a number.

mod acl;
// OLD: delete this line and old.rs
mod attributes;
mod copies;
mod deferred;
mod directories;
mod old;

mod groups;
mod intents;
mod levels;
mod namespace;
mod reach;
mod rebalance;
mod restore;
mod sessions;
mod settings;
mod shards;
mod splits;
mod steps;
#[cfg(test)]
mod tests;
mod transactions;
mod volumes;
pub mod writers;
mod writes;

use std::io;

use cpfs_layout::checksum::BLOCK_BYTES;
use cpfs_proto::command::Kind;
use cpfs_proto::{Command, Inode, Outcome, Time};

use crate::replicated::store::Rows;
use crate::replicated::store::keys::{self, Counter};

pub use self::levels::{feature_of, level_raised_by};
pub use self::reach::Reach;
pub use self::restore::{RESTORED_SHARD, restore};
pub use self::settings::{
    DEFAULT_COMPARE_INTERVAL_SECONDS, DEFAULT_REBALANCE_BYTES_PER_SECOND, DEFAULT_REBUILD_BYTES_PER_SECOND,
    DEFAULT_SCRUB_INTERVAL_SECONDS, DEFAULT_SPLIT_THRESHOLD,
};
#[allow(unused_imports)] // NEW
pub use self::splits::{PullPage, page_to_pull};
pub use crate::replicated::fault::{Fault, Result, require};

// OLD: use writers::{has_lost, has_live, needs_recovery, of}
#[allow(dead_code)]
pub const LOST_WRITER: u64 = 0;

/// An error means that the store has failed, and the server must stop.
pub fn apply(rows: &mut Rows, command: &Command) -> io::Result<Outcome> {
    let Some(kind) = &command.kind else {
        return Err(io::Error::other(
            "the log has a command that an earlier release did not know, and emptied",
        ));
    };
    attempt(rows, |change| match kind {
        Kind::Mutate(mutation) => change.mutate_once(mutation),
        Kind::Found(found) => change.found(found),
        Kind::OpenSession(open) => change.open_session(open),
        Kind::SetLimit(limit) => {
            change.set(|cluster| _ = cluster.limits.insert(limit.key.clone(), limit.most))
        }
        Kind::CloseSession(session) => change.close_session(*session),
        Kind::Bequeath(bequest) => change.bequeath(bequest),
        Kind::Recovered(recovered) => change.recovered(recovered),
        Kind::Cleared(cleared) => change.cleared(cleared),
        Kind::Reap(reap) => change.reap(reap),
        Kind::AddGroup(add) => change.add_group(add),
        Kind::RemoveGroup(id) => change.remove_group(*id),
        Kind::SetRetiring(retirement) => change.set_retiring(retirement),
        Kind::SetGroupCount(groups) => change.set_group_count(&groups.uuids),
        Kind::SetStartAvailable(available) => change.set(|cluster| cluster.start_available = *available),
        Kind::SetRebuildRate(rate) => change.set(|cluster| cluster.rebuild_bytes_per_second = Some(*rate)),
        Kind::SetScrubInterval(seconds) => {
            change.set(|cluster| cluster.scrub_interval_seconds = Some(*seconds))
        }
        Kind::Scrubbed(scrub) => change.set(|cluster| cluster.scrub = Some(*scrub)),
        Kind::EndRestore(_) => {
            change.set(|cluster| (cluster.restored, cluster.lossy_groups) = (false, Vec::new()))
        }
        Kind::SetRoster(set) => change.set_roster(set),
        Kind::Reconcile(reconcile) => change.reconcile(reconcile),
        Kind::CreateVolume(create) => change.create_volume(create),
        Kind::ResizeVolume(spec) => change.resize_volume(spec),
        Kind::DeleteVolume(name) => change.delete_volume(name),
        Kind::SetGroupSize(size) => change.set_group_size(size),
        Kind::SetRebalanceRate(rate) => {
            change.set(|cluster| cluster.rebalance_bytes_per_second = Some(*rate))
        }
        Kind::SetRsyncHashPattern(text) => {
            change.set(|cluster| cluster.rsync_hash_pattern = Some(text.clone()))
        }
        Kind::SetExtraHashPattern(text) => {
            change.set(|cluster| cluster.extra_hash_pattern = Some(text.clone()))
        }
        Kind::SetHashEqually(is_equal) => change.set(|cluster| cluster.hash_equally = *is_equal),
        Kind::SetHashGroups(count) => change.set(|cluster| cluster.hash_groups = *count),
        Kind::Relocate(relocate) => change.relocate(relocate),
        Kind::BeginFill(inode) => change.begin_fill(*inode),
        Kind::Filled(filled) => change.filled(filled),
        Kind::Outdate(outdate) => change.outdate(outdate),
        Kind::Discarded(discarded) => change.discarded(discarded),
        Kind::SetDirectories(set) => change.set_directories(set),
        Kind::Rebalance(request) => change.begin_rebalance(request),
        Kind::StopRebalance(_) => change.stop_rebalance(),
        Kind::Rebalanced(status) => change.rebalanced(status),
        Kind::SetShards(list) => change.set_shards(list),
        Kind::ShardAnswered(answered) => change.shard_answered(answered),
        Kind::SetSplitThreshold(entries) => change.set(|cluster| cluster.split_threshold = Some(*entries)),
        Kind::Adopt(adopt) => change.adopt(adopt),
        Kind::Purge(volume) => change.purge(*volume),
        Kind::Begin(transaction) => change.begin(transaction),
        Kind::Prepare(prepare) => change.prepare(prepare),
        Kind::Decide(decide) => change.decide(decide),
        Kind::Finish(finish) => change.finish(finish),
        Kind::End(number) => change.end(*number),
        Kind::BeginSplit(directory) => change.begin_split(*directory),
        Kind::Pulled(pulled) => change.pulled(pulled),
        Kind::Trim(directory) => change.trim(*directory),
        Kind::RaiseLevel(level) => change.raise_level(*level),
        Kind::Compare(_) => change.begin_comparison(),
        Kind::Agreed(agreement) => change.record_agreement(agreement),
        Kind::SetCompareInterval(seconds) => {
            change.set(|cluster| cluster.compare_interval_seconds = Some(*seconds))
        }
    })
}

/// Makes a change whole, or not at all.
fn attempt(rows: &mut Rows, make: impl FnOnce(&mut Change) -> Result) -> io::Result<Outcome> {
    let mut change = Change { rows, outcome: Outcome::default(), now: None, session: 0, volume: 0 };
    let made = make(&mut change);
    let outcome = change.outcome;
    if made.is_ok() {
        rows.keep()
    } else {
        rows.roll_back()
    }
    match made {
        Ok(()) => Ok(outcome),
        Err(Fault::Refused(errno, reason)) => {
            Ok(Outcome { errno: errno.raw_os_error(), reason, ..Outcome::default() })
        }
        Err(Fault::Retry(_, reason)) => {
            Ok(Outcome { errno: rustix::io::Errno::AGAIN.raw_os_error(), reason, ..Outcome::default() })
        }
        Err(Fault::Disk(error)) => Err(error),
    }
}

/// One command being applied. The last three fields are set for a session's mutation.
struct Change<'a> {
    rows: &'a mut Rows,
    outcome: Outcome,
    now: Option<Time>,
    session: u64,
    volume: u64,
}

impl Change<'_> {
    fn inode(&self, number: u64) -> Result<Inode> {
        self.rows.inode_in(self.volume, number)
    }

    /// Stores an inode as changed, so that every cached copy of it is recalled.
    fn save(&mut self, inode: &mut Inode) {
        inode.version += 1;
        self.rows.put(keys::inode(inode.number), inode);
        if !self.outcome.changed.contains(&inode.number) {
            self.outcome.changed.push(inode.number);
        }
    }

    fn next(&mut self, counter: Counter) -> Result<u64> {
        // From 2, since FUSE keeps inode 1 for the root of the mount.
        let number = self.rows.get(&keys::counter(counter))?.unwrap_or(1) + 1;
        self.rows.put(keys::counter(counter), &number);
        Ok(number)
    }

    /// Changes a volume's totals, if it still exists.
    fn account(&mut self, volume: u64, bytes: i64, inodes: i64) -> Result {
        if let Some(mut record) = self.rows.get(&keys::volume(volume))?.filter(|_| (bytes, inodes) != (0, 0))
        {
            record.used_bytes = record.used_bytes.saturating_add_signed(bytes);
            record.inodes = record.inodes.saturating_add_signed(inodes);
            self.rows.put(keys::volume(volume), &record);
        }
        Ok(())
    }

    /// Local filesystems count their own overhead and preallocation, which the user did not write.
    fn set_allocated(&mut self, inode: &mut Inode, bytes: u64) -> Result {
        let bytes = bytes.min(inode.written_end.next_multiple_of(BLOCK_BYTES as u64));
        let before = std::mem::replace(&mut inode.allocated, bytes);
        self.account(inode.volume, (bytes as i64 - before as i64) * inode.charged_copies() as i64, 0)
    }
}
