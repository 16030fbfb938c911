//! The names that are known of a directory, or of one of its partitions, under its lease.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use cpfs_proto::{Entry, Inode, Listing};

use crate::State;
use crate::session::home_of;

/// A directory remembers at least this many names, and more as the kernel holds more inodes.
const NAMES: usize = 4096;

#[derive(Default)]
pub(crate) struct Names {
    /// 0 for a name that is absent.
    inodes: HashMap<Bytes, u64>,
    /// Any other name is absent.
    is_complete: bool,
    pub only_page: Option<Arc<Listing>>,
}

impl Names {
    pub fn count(&self) -> usize {
        self.inodes.len()
    }

    /// The record has changed while the lease held.
    pub fn note(&mut self, old: &Inode, new: &Inode) {
        self.only_page.take_if(|_| new.version != old.version);
        if new.entries == 0 {
            self.inodes = HashMap::new();
            self.is_complete = true;
        }
    }
}

impl State {
    fn names(&mut self, shard: u8, directory: u64) -> Option<&mut Names> {
        let node = self.nodes.get_mut(&directory)?;
        node.last_used = self.shedding.round;
        if shard == home_of(directory) {
            return node.names.as_deref_mut();
        }
        node.partitions.as_mut()?.others.get_mut(&shard)?.names.as_deref_mut()
    }

    /// What a name leads to, or 0, if that is known and can be trusted.
    pub fn find(&mut self, directory: u64, name: &[u8]) -> Option<u64> {
        let shard =
            Some(self.shard_of_name(directory, name)).filter(|shard| self.session.has_lease(*shard))?;
        let names = self.names(shard, directory)?;
        names.inodes.get(name).copied().or(names.is_complete.then_some(0))
    }

    pub fn remember(&mut self, shard: u8, Entry { directory, name, inode }: &Entry) {
        let most = NAMES.max(2 * self.nodes.len());
        self.shedding.names += 1;
        let Some(names) = self.names(shard, *directory) else { return };
        if names.inodes.len() >= most {
            names.inodes = HashMap::new();
            names.is_complete = false;
        }
        if *inode == 0 && names.is_complete {
            names.inodes.remove(&name[..]);
        } else {
            names.inodes.insert(Bytes::copy_from_slice(name), *inode);
        }
    }

    /// A page that has as many entries as a directory that has not split is all of it.
    pub fn take_listing(&mut self, directory: u64, listing: &Listing) {
        let node = self.nodes.get_mut(&directory);
        let node = node
            .filter(|node| node.partitions.is_none() && node.inode.entries == listing.entries.len() as u64);
        if let Some(names) = node.and_then(|node| node.names.as_mut()).filter(|_| listing.complete) {
            let mut page = listing.clone();
            page.entries.iter_mut().for_each(|entry| entry.name = Bytes::copy_from_slice(&entry.name));
            let inodes = page.entries.iter().map(|entry| (entry.name.clone(), entry.inode)).collect();
            **names = Names { inodes, is_complete: true, only_page: Some(Arc::new(page)) };
            self.shedding.names += listing.entries.len();
        }
    }
}
