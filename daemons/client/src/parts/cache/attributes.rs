//! What `stat` shows of an inode.

use std::time::Duration;

use cpfs_layout::checksum::BLOCK_BYTES;
use cpfs_proto::{FileKind, Inode, Time, Written};

use super::inode::CachedInode;

/// An inode's attributes, with this client's own writes counted in.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Attributes {
    pub inode: u64,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub device: u32,
    pub size: u64,
    pub allocated: u64,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    /// For how long a kernel may keep these, unless it is told sooner.
    pub lifetime: Duration,
}

impl Attributes {
    /// `written` is what this client has written that the record lacks, and `lease_left` is for a shard's session.
    pub(crate) fn of(
        cached: &CachedInode,
        written: Option<Written>,
        may_have_dirty_pages: impl FnOnce() -> bool,
        lease_left: impl Fn(u8) -> Duration,
    ) -> Self {
        let record = cached.record();
        let Inode { size, allocated, mtime, ctime, exclusive, mtime_set_at, .. } = *record;
        let mut current =
            Inode { size, allocated, mtime, ctime, exclusive, mtime_set_at, ..Inode::default() };
        if let Some(written) = written {
            current.absorb(&written);
        }
        // An inherited inode is only a number until its record is read, and so has no times.
        let mut attributes = Self {
            inode: record.number,
            mode: record.mode,
            uid: record.uid,
            gid: record.gid,
            links: record.links,
            device: record.device,
            size: current.size,
            allocated: current.allocated,
            atime: record.atime.unwrap_or_default(),
            mtime: current.mtime.unwrap_or_default(),
            ctime: current.ctime.unwrap_or_default(),
            lifetime: if cached.is_leased() { lease_left(record.number().shard()) } else { Duration::ZERO },
        };
        // tar takes a file with no blocks for one hole, and a mapping may have stored to it unseen.
        if attributes.allocated == 0 && attributes.size > 0 && record.is(FileKind::File) {
            attributes.allocated = if may_have_dirty_pages() { BLOCK_BYTES as u64 } else { 0 };
            attributes.lifetime = Duration::ZERO;
        }
        for (shard, partition) in cached.other_partitions() {
            let is_leased = partition.is_some_and(|partition| partition.is_leased());
            let lifetime = if is_leased { lease_left(shard) } else { Duration::ZERO };
            attributes.lifetime = attributes.lifetime.min(lifetime);
            if let Some(partition) = partition {
                attributes.add_partition(partition.record());
            }
        }
        attributes
    }

    fn add_partition(&mut self, record: &Inode) {
        self.links = self.links.saturating_add(record.links.saturating_sub(2));
        self.mtime = record.mtime.map_or(self.mtime, |mtime| mtime.max(self.mtime));
        self.ctime = record.ctime.map_or(self.ctime, |ctime| ctime.max(self.ctime));
    }
}
