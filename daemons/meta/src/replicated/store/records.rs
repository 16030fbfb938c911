//! Readings of inodes, volumes and groups, which both commands and the leader need.

use std::io;
use std::ops::Range;

use cpfs_layout::{InodeNumber, VolumeNumber};
use cpfs_proto::{ClusterRecord, FileKind, Inode, VolumeRecord};
use prost::Message;
use rustix::io::Errno;

use super::keys::{self, ByInode, Key};
use super::rows::Rows;
use crate::replicated::fault::{Fault, Result, require};

impl Rows {
    /// The cluster record. It is empty until shard 0 has founded the cluster, or another shard has adopted
    /// it.
    pub fn cluster(&self) -> io::Result<ClusterRecord> {
        Ok(self.get(&keys::cluster())?.unwrap_or_default())
    }

    /// Does what [`Self::scan`] does, and brings the inodes that the rows are of into memory.
    pub fn scan_touching_inodes<Value: Message + Default>(
        &self,
        range: Range<Key<Value, ByInode>>,
        limit: usize,
    ) -> io::Result<Vec<(Key<Value, ByInode>, Value)>> {
        let page = self.scan(range, limit)?;
        for (key, _) in &page {
            self.touch(&keys::inode(key.inode()))?;
        }
        Ok(page)
    }

    pub fn is_sharded(&self) -> io::Result<bool> {
        Ok(self.shard != 0 || self.get(&keys::sharded())?.is_some())
    }

    /// Whether this shard made the inode. A directory of another shard can still have a partition here.
    pub fn is_local(&self, inode: InodeNumber) -> bool {
        inode.shard() == self.shard
    }

    /// An inode as a session of `volume` sees it. Another volume's inodes do not exist, and give ESTALE.
    pub fn inode_in(&self, volume: VolumeNumber, number: InodeNumber) -> Result<Inode> {
        match self.get(&keys::inode(number))? {
            Some(inode) if inode.volume() == volume => Ok(inode),
            _ => Err(Errno::STALE.into()),
        }
    }

    /// An inode of `volume` that is a directory, and has not been removed.
    pub fn directory_in(&self, volume: VolumeNumber, number: InodeNumber) -> Result<Inode> {
        let directory = self.inode_in(volume, number)?;
        require(directory.is(FileKind::Directory), Errno::NOTDIR)?;
        require(directory.links > 0, Errno::NOENT)?;
        Ok(directory)
    }

    /// The volume of an inode that no name leads to. `None` if the inode is no orphan.
    pub fn orphan_volume(&self, inode: InodeNumber) -> io::Result<Option<VolumeNumber>> {
        Ok(self.get(&keys::orphan(inode))?.map(VolumeNumber))
    }

    pub fn volume_named(&self, name: &str) -> Result<VolumeRecord> {
        let missing =
            || Fault::Refused(Errno::NOENT, format!("there is no volume {name:?}; see `cpfs volume list`"));
        let id = self.get(&keys::volume_id(name))?.ok_or_else(missing)?;
        self.get(&keys::volume(VolumeNumber(id)))?.ok_or_else(missing)
    }

    /// The pools that a volume is confined to. The list is empty if it may use any, or has been deleted.
    pub fn pools_of(&self, volume: VolumeNumber) -> io::Result<Vec<String>> {
        let spec = self.get(&keys::volume(volume))?.and_then(|record| record.spec);
        Ok(spec.map(|spec| spec.pools).unwrap_or_default())
    }

    /// How many of this shard's files have the group in their layouts.
    pub fn group_files(&self, group: u32) -> io::Result<u64> {
        match self.get(&keys::group_files(group))? {
            None | Some(keys::GROUP_CLOSED) => Ok(0),
            Some(files) => Ok(files),
        }
    }

    /// Whether the group may still hold a copy that no layout has any more.
    pub fn has_discards(&self, group: u32) -> io::Result<bool> {
        let first = self.scan(keys::discards_from(group.into()), 1)?;
        Ok(first.iter().any(|(key, _)| key.group() == group))
    }
}
