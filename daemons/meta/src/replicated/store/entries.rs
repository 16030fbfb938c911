//! Readings of directory entries. They are in the order of their names' hashes.

use std::io;

use cpfs_layout::{InodeNumber, limits, names};
use cpfs_net::striping::files::partition_of;
use cpfs_proto::{EntryRecord, Inode, ListedEntry, Listing};
use rustix::io::Errno;

use super::keys::{self, EntryKey};
use super::rows::Rows;
use crate::replicated::fault::{Result, require};

pub const LISTING_ENTRIES: usize = 1024;

impl Rows {
    /// The key of a name in a directory. Fails unless the name is valid.
    pub fn entry_key(&self, directory: InodeNumber, name: &[u8]) -> Result<EntryKey> {
        require(name.len() <= limits::NAME_BYTES, Errno::NAMETOOLONG)?;
        require(names::is_valid(name), Errno::INVAL)?;
        Ok(keys::entry(directory, names::hash(self.hash_key()?, name), name))
    }

    pub fn entry(&self, directory: InodeNumber, name: &[u8]) -> Result<Option<EntryRecord>> {
        Ok(self.get(&self.entry_key(directory, name)?)?)
    }

    /// The inode that a name leads to, which may be on another shard.
    pub fn look_up(&self, directory: InodeNumber, name: &[u8]) -> Result<Option<InodeNumber>> {
        Ok(self.entry(directory, name)?.and_then(|entry| InodeNumber::nonzero(entry.inode)))
    }

    /// The page of a directory's entries that follows the cookie `after`. It has only this shard's partition.
    pub fn list(&self, directory: &Inode, after: u64) -> io::Result<Listing> {
        let hashes = partition_of(directory).hashes();
        let mut rows = match names::first_hash_after(after) {
            Some(hash) => {
                self.scan(keys::entries(directory.number(), hash.max(*hashes.start())), LISTING_ENTRIES)?
            }
            None => Vec::new(),
        };
        rows.retain(|(key, _)| hashes.contains(&key.hash()));
        let is_exhausted = rows.len() < LISTING_ENTRIES;
        let is_last_partition = *hashes.end() == u64::MAX;
        let goes_on_after = if is_exhausted && !is_last_partition { names::cookie(*hashes.end()) } else { 0 };
        let listed = |(key, entry): (EntryKey, EntryRecord)| ListedEntry {
            name: key.name(),
            inode: entry.inode,
            kind: entry.kind,
            cookie: names::cookie(key.hash()),
        };
        let mut entries: Vec<_> = rows.into_iter().map(listed).collect();
        // A page must not end between two names that share a cookie.
        if !is_exhausted && let Some(last) = entries.last().map(|entry| entry.cookie) {
            entries.retain(|entry| entry.cookie != last);
        }
        let complete = is_exhausted && is_last_partition;
        Ok(Listing { parent: directory.parent, entries, complete, goes_on_after })
    }
}
