//! The names that are known of a directory, or of one of its partitions, under its lease.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use cpfs_layout::InodeNumber;
use cpfs_proto::{Inode, Listing};

/// What a name is known to lead to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KnownName {
    Absent,
    Present(InodeNumber),
}

impl From<Option<InodeNumber>> for KnownName {
    fn from(inode: Option<InodeNumber>) -> Self {
        inode.map_or(Self::Absent, Self::Present)
    }
}

/// The remembered names of one leased directory or partition.
#[derive(Default)]
pub struct Names {
    /// Each name's inode, or 0 if the name is absent. A `KnownName` would take twice the memory.
    inodes: HashMap<Bytes, u64>,
    /// Any other name is absent.
    is_complete: bool,
    /// The directory's whole listing, if that fits in one page.
    only_page: Option<Arc<Listing>>,
}

impl Names {
    /// The names of a directory whose whole listing this is.
    pub fn of_listing(listing: &Listing) -> Self {
        let mut page = listing.clone();
        // A decoded message shares the buffer that it arrived in, and would keep all of it alive.
        for entry in &mut page.entries {
            entry.name = Bytes::copy_from_slice(&entry.name);
        }
        let inodes = page.entries.iter().map(|entry| (entry.name.clone(), entry.inode)).collect();
        Self { inodes, is_complete: true, only_page: Some(Arc::new(page)) }
    }

    pub fn count(&self) -> usize {
        self.inodes.len()
    }

    pub fn only_page(&self) -> Option<Arc<Listing>> {
        self.only_page.clone()
    }

    pub fn drop_page(&mut self) {
        self.only_page = None;
    }

    /// The directory's record has changed while the lease held.
    pub fn note_record(&mut self, old: &Inode, new: &Inode) {
        if new.version != old.version {
            self.drop_page();
        }
        if new.entries == 0 {
            self.inodes = HashMap::new();
            self.is_complete = true;
        }
    }

    pub fn find(&self, name: &[u8]) -> Option<KnownName> {
        match self.inodes.get(name) {
            Some(inode) => Some(InodeNumber::nonzero(*inode).into()),
            None if self.is_complete => Some(KnownName::Absent),
            None => None,
        }
    }

    /// Starts afresh if there are `most` names already.
    pub fn remember(&mut self, name: &[u8], known: KnownName, most: usize) {
        if self.inodes.len() >= most {
            self.inodes = HashMap::new();
            self.is_complete = false;
        }
        match known {
            KnownName::Absent if self.is_complete => self.inodes.remove(name),
            KnownName::Absent => self.inodes.insert(Bytes::copy_from_slice(name), 0),
            KnownName::Present(inode) => self.inodes.insert(Bytes::copy_from_slice(name), inode.0),
        };
    }
}
