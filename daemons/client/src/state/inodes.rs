//! Answering from the cache, and handing out and taking back references to inodes.

use std::time::{Duration, Instant};

use cpfs_layout::InodeNumber;
use rustix::io::Errno;

use super::State;
use crate::current_call::CallNumber;
use crate::failure::{Failure, Fallible};
use crate::parts::cache::{Attributes, CachedInode, KnownName};
use crate::parts::write_back::Lease;

/// A kernel lets a deleted file go this soon after its last close, unless it has another use for it.
const FORGET_TIME: Duration = Duration::from_millis(500);

/// An inode to which the caller has been handed a reference.
#[derive(Clone, Copy, Debug)]
pub struct Found {
    pub attributes: Attributes,
    /// For how long a kernel may keep the name, unless it is told sooner.
    pub name_lifetime: Duration,
}

impl State {
    /// An inode, if what is cached of it can be trusted.
    pub fn leased(&mut self, inode: InodeNumber) -> Option<&mut CachedInode> {
        let cached = self.cache.get_mut(inode)?;
        if cached.is_leased() && self.sessions.has_lease(inode.shard()) { Some(cached) } else { None }
    }

    /// Whether no other client can change the file's bytes without this one's hearing of it first.
    pub fn owns_data(&self, inode: InodeNumber) -> bool {
        self.cache.get(inode).is_some_and(CachedInode::is_leased)
            || self.write_back.lease(inode).is_some_and(Lease::is_exclusive)
    }

    pub fn attributes(&self, inode: InodeNumber) -> Fallible<Attributes> {
        let cached = self.cache.present(inode)?;
        let written = self.write_back.written(cached.record());
        let lease_left = |shard| self.sessions.lease_left(shard);
        Ok(Attributes::of(cached, written, || self.may_have_dirty_pages(inode), lease_left))
    }

    /// The shards of a directory's partitions, after the first, whose records cannot be trusted.
    pub fn unleased_partitions(&self, inode: InodeNumber) -> Vec<u8> {
        let mut unleased = Vec::new();
        let Some(cached) = self.cache.get(inode) else { return unleased };
        for (shard, partition) in cached.other_partitions() {
            let is_leased = partition.is_some_and(|partition| partition.is_leased());
            if !is_leased || !self.sessions.has_lease(shard) {
                unleased.push(shard);
            }
        }
        unleased
    }

    /// What a name leads to, if that is known and can be trusted.
    pub fn find_name(&mut self, directory: InodeNumber, name: &[u8]) -> Option<KnownName> {
        let shard = self.cache.shard_of_name(directory, name);
        if !self.sessions.has_lease(shard) {
            return None;
        }
        self.cache.find_name(shard, directory, name)
    }

    /// Answers a lookup from the cache. `None` means that the server must be asked.
    pub fn lookup_cached(&mut self, directory: InodeNumber, name: &[u8]) -> Option<Fallible<Found>> {
        let KnownName::Present(inode) = self.find_name(directory, name)? else {
            return Some(Err(Failure::new(Errno::NOENT, "the name is known to be absent")));
        };
        if !self.unleased_partitions(inode).is_empty() {
            return None;
        }
        self.leased(inode)?.add_reference();
        Some(self.hand_out(inode, true))
    }

    /// Gives the caller a reference that the cache has counted already. `is_named` says that the name by which the
    /// caller asked is known to lead to the inode still.
    pub fn hand_out(&mut self, inode: InodeNumber, is_named: bool) -> Fallible<Found> {
        // A kernel that kept this name beside a stale one would take the two for hard links, and report a rename
        // from one to the other as done.
        let may_keep = is_named && !self.evictions.is_evicting_name_of(inode);
        // It is the inode's shard that tells of a name's end.
        let name_lifetime = if may_keep { self.sessions.lease_left(inode.shard()) } else { Duration::ZERO };
        let attributes = self.attributes(inode)?;
        self.cache.note_found(inode);
        if !self.log.record_reference(inode, CallNumber::current()) {
            // The reference was inherited too.
            self.release(inode, 1);
        }
        Ok(Found { attributes, name_lifetime })
    }

    /// Takes back references that the caller was handed.
    pub fn forget(&mut self, inode: InodeNumber, references: u64) {
        self.log.record_forgotten(inode, references);
        self.release(inode, references);
    }

    /// Drops references. With the last, the inode leaves every part, and its shards are to be told.
    pub fn release(&mut self, inode: InodeNumber, references: u64) {
        let Some(other_shards) = self.cache.release(inode, references) else { return };
        for shard in other_shards {
            self.sessions.on(shard).forget(inode);
        }
        self.sessions.on(inode.shard()).forget(inode);
        self.write_back.forget(inode);
        self.locks.forget(inode);
        self.evictions.forget(inode);
        self.append_sizes.stop_doubting(inode);
        self.record_writer(inode);
    }

    /// Drops one reference for each time that an inode is listed.
    pub fn release_each(&mut self, inodes: impl IntoIterator<Item = InodeNumber>) {
        for inode in inodes {
            self.release(inode, 1);
        }
    }

    /// Tells the servers of the inodes that are no longer held.
    pub fn send_forgotten(&mut self) {
        self.sessions.send_forgotten(|inode, shard| self.cache.is_held_on(inode, shard));
    }

    pub fn prune_prefetched(&mut self) {
        // Holding a file that has been unlinked would keep its space.
        let is_named = |inode| {
            self.cache.get(inode).is_some_and(|cached| cached.is_leased() && cached.record().links > 0)
        };
        let dropped = self.prefetch.prune(Instant::now(), is_named);
        self.release_each(dropped);
    }

    /// Lets the servers free the deleted files that are no longer held. Returns whether another is about to join
    /// them.
    pub fn let_go_of_deleted(&mut self, first_refused: Instant) -> bool {
        self.prune_prefetched();
        self.send_forgotten();
        let open = self.handles.unclosed_inodes();
        let records = self.cache.all().map(|(_, cached)| cached.record());
        let mut deleted = records.filter(|record| record.links == 0 && record.allocated > 0);
        first_refused.elapsed() < FORGET_TIME && deleted.any(|record| !open.contains(&record.number()))
    }

    /// One round of housekeeping. It has the kernel forget inodes, if they are idle or take too much memory.
    pub fn shed_inodes(&mut self, budget_bytes: u64) {
        self.write_back.shrink();
        if let Some(shed) = self.cache.tick(budget_bytes) {
            self.kernel.shed(shed.inodes.into_iter().map(|inode| inode.0).collect(), shed.is_urgent);
        }
    }
}
