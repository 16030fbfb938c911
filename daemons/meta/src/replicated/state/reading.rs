//! Questions that both commands and the coordinator ask of the state.

use std::io;

use cpfs_layout::{InodeNumber, limits, names};
use cpfs_net::files::partition_of;
use cpfs_proto::{ClusterRecord, EntryRecord, FileKind, Inode, ListedEntry, Listing, VolumeRecord};
use rustix::io::Errno;

use super::groups::GONE;
use super::{Fault, Result, require};
use crate::replicated::store::Rows;
use crate::replicated::store::keys::{self, Key};

const LISTING_ENTRIES: usize = 1024;
pub const DEFAULT_REBUILD_BYTES_PER_SECOND: u64 = 100 << 20;
pub const DEFAULT_REBALANCE_BYTES_PER_SECOND: u64 = 100 << 20;
pub const DEFAULT_SPLIT_THRESHOLD: u64 = 10_000;
pub const DEFAULT_SCRUB_INTERVAL_SECONDS: u64 = 7 * 24 * 3600;
pub const DEFAULT_COMPARE_INTERVAL_SECONDS: u64 = 24 * 3600;

impl Rows {
    pub fn cluster(&self) -> io::Result<ClusterRecord> {
        Ok(self.get(&keys::cluster())?.unwrap_or_default())
    }

    /// To a session, another volume's inodes do not exist.
    pub fn inode_in(&self, volume: u64, number: u64) -> Result<Inode> {
        Ok(self.get(&keys::inode(number))?.filter(|inode| inode.volume == volume).ok_or(Errno::STALE)?)
    }

    pub fn directory_in(&self, volume: u64, number: u64) -> Result<Inode> {
        let directory = self.inode_in(volume, number)?;
        require(directory.is(FileKind::Directory), Errno::NOTDIR)?;
        require(directory.links > 0, Errno::NOENT)?;
        Ok(directory)
    }

    pub fn volume_named(&self, name: &str) -> Result<VolumeRecord> {
        let missing =
            || Fault::Refused(Errno::NOENT, format!("there is no volume {name:?}; see `cpfs volume list`"));
        let id = self.get(&keys::volume_id(name))?.ok_or_else(missing)?;
        self.get(&keys::volume(id))?.ok_or_else(missing)
    }

    /// None if the volume may use any.
    pub fn pools_of(&self, volume: u64) -> io::Result<Vec<String>> {
        Ok(self.get(&keys::volume(volume))?.and_then(|record| record.spec).unwrap_or_default().pools)
    }

    pub fn is_sharded(&self) -> io::Result<bool> {
        Ok(self.shard != 0 || self.get(&keys::sharded())?.is_some())
    }

    pub fn is_local(&self, inode: u64) -> bool {
        InodeNumber(inode).shard() == self.shard
    }

    pub fn group_files(&self, group: u32) -> io::Result<u64> {
        Ok(self.get(&keys::group_files(group))?.filter(|files| *files != GONE).unwrap_or(0))
    }

    pub fn has_discards(&self, group: u32) -> io::Result<bool> {
        let first = self.scan(keys::discards_from(group.into()), 1)?;
        Ok(first.iter().any(|(key, _)| key.number(0) == u64::from(group)))
    }

    pub fn entry_key(&self, directory: u64, name: &[u8]) -> Result<Key<EntryRecord>> {
        require(name.len() <= limits::NAME_BYTES, Errno::NAMETOOLONG)?;
        require(names::is_valid(name), Errno::INVAL)?;
        Ok(keys::entry(directory, names::hash(self.hash_key()?, name), name))
    }

    /// The inode that a name leads to, or 0.
    pub fn find(&self, directory: u64, name: &[u8]) -> Result<u64> {
        Ok(self.get(&self.entry_key(directory, name)?)?.map_or(0, |entry| entry.inode))
    }

    /// Only of the partition that is here.
    pub fn list(&self, directory: &Inode, after: u64) -> io::Result<Listing> {
        let hashes = partition_of(directory).hashes();
        let mut rows = match names::first_hash_after(after) {
            Some(hash) => {
                self.scan(keys::entries(directory.number, hash.max(*hashes.start())), LISTING_ENTRIES)?
            }
            None => Vec::new(),
        };
        rows.retain(|(key, _)| hashes.contains(&key.hash()));
        let is_exhausted = rows.len() < LISTING_ENTRIES;
        let is_last = *hashes.end() == u64::MAX;
        let goes_on_after = if is_exhausted && !is_last { names::cookie(*hashes.end()) } else { 0 };
        let listed = |(key, entry): (Key<EntryRecord>, EntryRecord)| ListedEntry {
            name: key.name(),
            inode: entry.inode,
            kind: entry.kind,
            cookie: names::cookie(key.hash()),
        };
        let mut entries: Vec<_> = rows.into_iter().map(listed).collect();
        // A page must not end between two names that share a cookie.
        if let Some(last) = entries.last().map(|entry| entry.cookie).filter(|_| !is_exhausted) {
            entries.retain(|entry| entry.cookie != last);
        }
        Ok(Listing { parent: directory.parent, entries, complete: is_exhausted && is_last, goes_on_after })
    }
}
