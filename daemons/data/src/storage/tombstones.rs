//! The inodes that were lately removed. Their fences went with their files, so these stand in for them.

use std::collections::{BTreeMap, VecDeque};

use cpfs_layout::InodeNumber;

const REMEMBERED: usize = 1 << 14;

/// The fences of the last [`REMEMBERED`] inodes to be removed. They are in memory only.
#[derive(Default)]
pub struct Tombstones {
    /// The last lease generation that each shuts out. A later one is that of a new copy.
    generations: BTreeMap<InodeNumber, u64>,
    /// The inodes from the oldest. Every key of `generations` is here.
    order: VecDeque<InodeNumber>,
}

impl Tombstones {
    pub fn insert(&mut self, inode: InodeNumber, generation: u64) {
        if !self.generations.contains_key(&inode) {
            self.order.push_back(inode);
        }
        let last = self.generations.entry(inode).or_default();
        *last = generation.max(*last);
        if self.order.len() > REMEMBERED
            && let Some(oldest) = self.order.pop_front()
        {
            self.generations.remove(&oldest);
        }
        debug_assert!(self.generations.len() <= self.order.len(), "every tombstone is forgotten in its turn");
    }

    /// Returns whether there was one.
    pub fn remove(&mut self, inode: InodeNumber) -> bool {
        self.generations.remove(&inode).is_some()
    }

    /// The earliest generation that can still use the inode.
    pub fn least_generation(&self, inode: InodeNumber) -> u64 {
        self.generations.get(&inode).map_or(0, |last| last.saturating_add(1))
    }
}
