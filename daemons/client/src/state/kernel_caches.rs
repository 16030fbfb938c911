//! Emptying the kernel's caches when a lease ends. `parts::evictions` defines the terms.

use std::time::Instant;

use cpfs_layout::InodeNumber;
use cpfs_proto::{Entry, Invalidate};
use futures::FutureExt;

use super::State;
use crate::parts::evictions::{Eviction, NameEviction, is_same_name};

/// An invalidation that has been applied, and the evictions that should end before it is acknowledged.
pub struct Invalidation {
    pub id: u64,
    pub since: Instant,
    pub pages: Vec<Eviction>,
    pub names: Vec<NameEviction>,
}

impl State {
    /// A server has taken read leases back.
    pub fn invalidate(&mut self, shard: u8, message: Invalidate) -> Invalidation {
        tracing::debug!(
            shard,
            id = message.id,
            inodes = ?message.inodes,
            moved = ?message.moved,
            names = message.names.len(),
            "read leases are invalidated"
        );
        for inode in message.inodes() {
            self.end_lease_on(shard, inode);
        }
        for inode in message.moved() {
            self.doubt_layout(inode);
        }
        let mut names = Vec::with_capacity(message.names.len());
        for entry in message.names {
            names.push(self.evict_name(entry));
        }
        if message.was_deferred
            && let Some(last) = names.last()
        {
            self.evictions.add_barrier(last);
        }
        Invalidation { id: message.id, since: Instant::now(), pages: self.evict_unleased_pages(), names }
    }

    /// Begins each eviction of pages that is due.
    pub fn evict_unleased_pages(&mut self) -> Vec<Eviction> {
        let due = self.evictions.take_unleased_pages();
        due.into_iter().map(|inode| self.evict_pages(inode)).collect()
    }

    /// Begins to evict all of a file's pages, which also writes back its mapped writes.
    pub fn evict_pages(&mut self, inode: InodeNumber) -> Eviction {
        let eviction = self.kernel.evict_pages(inode.0, 0..u64::MAX).shared();
        self.evictions.add_pages(inode, eviction.clone());
        if let Some(watch) = self.write_back.page_watch(inode) {
            watch.note_eviction();
        }
        eviction
    }

    fn evict_name(&mut self, entry: Entry) -> NameEviction {
        let eviction = self.kernel.evict_name(entry.directory, entry.name.clone()).shared();
        let name = NameEviction { entry, eviction };
        self.evictions.add_name(name.clone());
        name
    }

    /// Has the kernel forget the attributes that came with the names of new files.
    pub fn forget_new_files(&mut self) {
        let now = Instant::now();
        let mut unused = None;
        while let Some(inode) = self.evictions.take_due_new_file(now) {
            self.kernel.forget_attributes(inode.0);
            // Until its handle is used, its maker may be frozen and the kernel not have it yet.
            if unused.get_or_insert_with(|| self.handles.unused_inodes()).contains(&inode) {
                self.evictions.note_new_file(inode, now);
            }
        }
    }

    /// A rename holds its directories, so it outlasts any eviction of its names. The kernel then moves what it had
    /// under the old name, which was no longer there. So both names are evicted again.
    pub fn follow_rename(&mut self, names: &[Entry]) {
        let is_renamed = |old: &Entry| names.iter().any(|new| is_same_name(old, new));
        for stale in self.evictions.names_under_way(is_renamed) {
            for entry in names {
                let name = self.evict_name(Entry { inode: stale.inode, ..entry.clone() });
                self.evictions.add_barrier(&name);
                self.evictions.add_overdue(name);
            }
        }
    }

    /// An overdue name by which the kernel may have reached an inode: the inode's own if possible, or else that of
    /// something on a path to it.
    pub fn stale_name_above(&self, inode: InodeNumber) -> Option<Entry> {
        let is_own = |old: &&Entry| old.inode() == Some(inode);
        let is_above = |old: &&Entry| old.inode().is_some_and(|step| self.cache.may_lead_to(step, inode));
        let own = self.evictions.overdue_names().find(is_own);
        own.or_else(|| self.evictions.overdue_names().find(is_above)).cloned()
    }

    /// Whether the kernel may have pages of a file.
    pub fn has_pages(&self, inode: InodeNumber) -> bool {
        self.cache.get(inode).is_some_and(|cached| cached.has_pages())
    }

    /// Whether a mapping may have stored bytes that the kernel has not written back.
    pub fn may_have_dirty_pages(&self, inode: InodeNumber) -> bool {
        self.has_pages(inode) && self.write_back.is_open(inode)
    }

    /// A handle of the file appends.
    pub fn note_append(&mut self, inode: InodeNumber) {
        let Some(writer) = self.write_back.writer_mut(inode) else { return };
        // The kernel asks for the size when it opens a file, but only a lease says that the answer still holds.
        if writer.note_append() && self.leased(inode).is_none() {
            self.append_sizes.doubt(inode);
        }
    }
}
