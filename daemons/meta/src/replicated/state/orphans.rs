//! The removal of orphans, which is also how a deleted volume's tree is taken apart.
//!
//! To *reap* an orphan is to remove its rows, which makes orphans of its children. To *purge* a deleted
//! volume is to make orphans of its inodes directly. A cluster with several shards needs that, since no name
//! on a shard need lead to the inodes that it has.

use cpfs_layout::{InodeNumber, VolumeNumber};
use cpfs_proto::{FileKind, Inode, LayoutCopy, Reap, Retry, SplitStage};
use rustix::io::Errno;

use super::{Applier, Result, require};
use crate::replicated::store::keys;

// These two bound the time that one command holds up the others.
const ENTRIES_PER_REAP: usize = 1024;
const INODES_PER_PURGE: usize = 1024;

impl Applier<'_> {
    /// A directory goes once it is empty, which may take several commands.
    pub(super) fn reap(&mut self, reap: &Reap) -> Result {
        let mut allowance = ENTRIES_PER_REAP;
        for number in reap.inodes() {
            let Some(volume) = self.rows.orphan_volume(number)? else { continue };
            let inode = self.rows.inode_in(volume, number)?;
            if inode.is_in_transaction() {
                continue;
            }
            if inode.entries > 0 || inode.split_stage() != SplitStage::None {
                allowance -= self.unlink_children(number, allowance)?;
                if allowance == 0 {
                    continue;
                }
            }
            self.remove_orphan(number, &inode, &reap.removed)?;
        }
        // Nobody holds any of these inodes, so there is nothing to recall.
        self.outcome.changed.clear();
        Ok(())
    }

    /// Removes up to `limit` of a directory's entries, and returns how many it removed.
    fn unlink_children(&mut self, directory: InodeNumber, limit: usize) -> Result<usize> {
        let entries = self.rows.scan(keys::entries(directory, 0), limit)?;
        let count = entries.len();
        for (key, entry) in entries {
            self.rows.remove(key);
            // The child may be on another shard, or have been purged.
            if let Some(child) = self.rows.get(&keys::inode(entry.inode()))? {
                self.drop_link(child);
            }
        }
        Ok(count)
    }

    /// Removes every row of an orphan. `removed` says where its data has gone already, and the rest is
    /// discarded.
    fn remove_orphan(&mut self, number: InodeNumber, inode: &Inode, removed: &[LayoutCopy]) -> Result {
        let charged_bytes = (inode.allocated * inode.charged_copies()) as i64;
        // A directory counts only on the shard that made it, however many have a partition of it.
        let counted_inodes = i64::from(self.rows.is_local(number));
        self.account(inode.volume(), -charged_bytes, -counted_inodes)?;
        self.count_file(inode.groups(), -1)?;
        if !inode.is_untouched() {
            for copy in inode.copies() {
                self.discard(inode, &remainder_of(copy, removed), u64::MAX);
            }
        }
        self.set_behind(number, None)?;
        if inode.is(FileKind::Directory) {
            self.rows.remove(keys::directory(number));
        }
        if inode.split_stage() != SplitStage::None {
            self.rows.remove_range(keys::changes_after(number, 0))?;
            self.rows.remove(keys::split(number));
        }
        self.rows.remove(keys::inode(number));
        self.rows.remove(keys::orphan(number));
        self.rows.remove(keys::volatile(number));
        Ok(())
    }

    /// Looks through the next page of all inodes, and makes orphans of those that are a deleted volume's.
    pub(super) fn purge(&mut self, volume: VolumeNumber) -> Result {
        let from = self.rows.get(&keys::purge(volume))?.ok_or(Errno::NOENT)?;
        if from == 0 {
            self.orphan_constructions(volume)?;
        }
        let page = self.rows.scan(keys::inodes(from), INODES_PER_PURGE)?;
        match page.get(INODES_PER_PURGE - 1) {
            Some((_, last)) => self.rows.put(keys::purge(volume), &last.number),
            None => self.rows.remove(keys::purge(volume)),
        }
        for (_, inode) in page {
            if inode.volume() == volume {
                require(!inode.is_in_transaction(), Retry::Busy)?;
                self.drop_link(Inode { links: 0, ..inode });
            }
        }
        Ok(())
    }

    /// A partition that was still pulling its entries has no inode. It is given one, so that they are reaped.
    fn orphan_constructions(&mut self, volume: VolumeNumber) -> Result {
        for (key, construction) in self.rows.scan(keys::constructions(), usize::MAX)? {
            if construction.volume() != volume {
                continue;
            }
            let number = key.inode();
            require(self.rows.get(&keys::inode(number))?.is_none(), Retry::Busy)?;
            self.rows.remove(key);
            self.drop_link(Inode {
                number: number.0,
                volume: volume.0,
                mode: FileKind::Directory as u32,
                entries: construction.entries,
                ..Inode::default()
            });
        }
        Ok(())
    }
}

/// A copy with only those of its groups from which its data has not been removed.
fn remainder_of(copy: &LayoutCopy, removed: &[LayoutCopy]) -> LayoutCopy {
    let is_removed = |group: &u32| {
        removed.iter().any(|gone| gone.is_alternate == copy.is_alternate && gone.groups.contains(group))
    };
    let mut remainder = copy.clone();
    remainder.groups.retain(|group| !is_removed(group));
    remainder
}
