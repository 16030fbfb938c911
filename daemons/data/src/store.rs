//! All of a server's files: which are open, and how much space they take.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::RangeInclusive;
use std::sync::Arc;

use cpfs_disk::Disk;
use cpfs_layout::InodeNumber;
use cpfs_layout::stripe::Part;

use crate::file::{self, StoredFile};

/// Three descriptors each, within the usual limit of 1,024.
const OPEN_FILES: usize = 128;
/// Past this many inodes, one sync of the filesystem is cheaper than a sync of each.
const SINGLE_SYNCS: usize = 32;
const FILES_PER_COUNT: usize = 1000;
/// Kept free for the journal and for parity that must be accepted, so a full server can still delete.
const RESERVE_BYTES: u64 = 64 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Space {
    pub used_bytes: u64,
    pub free_bytes: u64,
}

pub struct Store {
    disk: Arc<dyn Disk>,
    capacity_bytes: Option<u64>,
    open: BTreeMap<InodeNumber, (u64, StoredFile)>,
    uses: u64,
    used_bytes: u64,
    /// Buckets that `used_bytes` does not include yet. Counting them must not delay the start.
    uncounted: BTreeSet<u32>,
    buckets: BTreeSet<u32>,
    /// The inodes of the bucket that was last listed, since a survey takes them a page at a time.
    listing: Option<(u32, BTreeSet<InodeNumber>)>,
}

impl Store {
    pub fn new(disk: Arc<dyn Disk>, capacity_bytes: Option<u64>) -> io::Result<Self> {
        let bucket = |name: &String| {
            u32::from_str_radix(name, 16).ok().filter(|bucket| file::folder(*bucket) == *name)
        };
        let buckets: BTreeSet<_> = disk.list("")?.iter().filter_map(bucket).collect();
        let open = BTreeMap::new();
        let uncounted = buckets.clone();
        Ok(Self { disk, capacity_bytes, open, uses: 0, used_bytes: 0, uncounted, buckets, listing: None })
    }

    pub fn file(&mut self, inode: InodeNumber) -> io::Result<&StoredFile> {
        self.open(inode).map(|file| &*file)
    }

    /// Most servers have nothing of a small file, and are asked all the same.
    pub fn part_bytes(&self, inode: InodeNumber, part: Part) -> io::Result<u64> {
        match self.open.get(&inode) {
            Some((_, file)) => file.part_bytes(part),
            None => {
                self.disk.open(&file::name(inode, part as usize))?.map_or(Ok(0), |it| it.allocated_bytes())
            }
        }
    }

    /// Changes a file, and accounts for the space that this takes or frees.
    pub fn change(
        &mut self,
        inode: InodeNumber,
        change: impl FnOnce(&mut StoredFile) -> io::Result<()>,
    ) -> io::Result<()> {
        let file = self.open(inode)?;
        let before = file.counted_bytes.take().map_or_else(|| file.allocated_bytes(), Ok)?;
        let changed = change(file);
        let after = file.allocated_bytes()?;
        file.counted_bytes = Some(after);
        self.account(inode, before, after);
        self.buckets.insert(inode.bucket());
        if let Some((_, inodes)) = self.listing.as_mut().filter(|(bucket, _)| *bucket == inode.bucket()) {
            inodes.insert(inode);
        }
        changed
    }

    /// The first inode in a range of which this server has anything.
    pub fn next_file(&mut self, range: RangeInclusive<InodeNumber>) -> io::Result<Option<InodeNumber>> {
        let (mut next, last) = range.into_inner();
        while next <= last {
            let candidate = if next == last { Some(next) } else { self.next_listed(next, last.bucket())? };
            let Some(inode) = candidate.filter(|inode| *inode <= last) else { break };
            if self.open(inode)?.exists() {
                return Ok(Some(inode));
            }
            let Some(after) = inode.0.checked_add(1) else { break };
            next = InodeNumber(after);
        }
        Ok(None)
    }

    fn next_listed(&mut self, from: InodeNumber, last_bucket: u32) -> io::Result<Option<InodeNumber>> {
        for bucket in self.buckets.range(from.bucket()..=last_bucket).copied() {
            if self.listing.as_ref().is_none_or(|(listed, _)| *listed != bucket) {
                let inode =
                    |name: &String| u64::from_str_radix(name.split_once('.')?.0, 16).ok().map(InodeNumber);
                let names = self.disk.list(&file::folder(bucket))?;
                let inodes = names.iter().filter_map(inode).filter(|inode| inode.bucket() == bucket);
                self.listing = Some((bucket, inodes.collect()));
            }
            if let Some(inode) = self.listing.as_ref().and_then(|(_, inodes)| inodes.range(from..).next()) {
                return Ok(Some(*inode));
            }
        }
        Ok(None)
    }

    pub fn remove(&mut self, inode: InodeNumber) -> io::Result<()> {
        let known = self.open.remove(&inode).map(|(_, file)| Ok(file));
        let file = known.unwrap_or_else(|| StoredFile::open(self.disk.clone(), inode))?;
        let before = file.allocated_bytes()?;
        file.remove()?;
        self.account(inode, before, 0);
        Ok(())
    }

    pub fn space(&self) -> io::Result<Space> {
        let allowed =
            self.capacity_bytes.map_or(u64::MAX, |capacity| capacity.saturating_sub(self.used_bytes));
        let free_bytes = self.disk.free_bytes()?.min(allowed).saturating_sub(RESERVE_BYTES);
        Ok(Space { used_bytes: self.used_bytes, free_bytes })
    }

    pub fn size_bytes(&self) -> io::Result<u64> {
        Ok(self.disk.size_bytes()?.min(self.capacity_bytes.unwrap_or(u64::MAX)))
    }

    /// Whether the half of the reserve that is not the journal's can take this much.
    pub fn reserve_holds(&self, bytes: u64) -> io::Result<bool> {
        Ok(self.disk.free_bytes()? >= RESERVE_BYTES / 2 + bytes)
    }

    pub fn is_counted(&self) -> bool {
        self.uncounted.is_empty()
    }

    /// Counts a few more of the buckets that were there at the start.
    pub fn count_some(&mut self) -> io::Result<()> {
        let mut counted = 0;
        while counted < FILES_PER_COUNT
            && let Some(bucket) = self.uncounted.pop_first()
        {
            let folder = file::folder(bucket);
            for name in self.disk.list(&folder)? {
                if let Some(file) = self.disk.open(&format!("{folder}/{name}"))? {
                    self.used_bytes += file.allocated_bytes()?;
                }
                counted += 1;
            }
        }
        Ok(())
    }

    fn account(&mut self, inode: InodeNumber, before: u64, after: u64) {
        if !self.uncounted.contains(&inode.bucket()) {
            self.used_bytes = (self.used_bytes + after).saturating_sub(before);
        }
    }

    fn open(&mut self, inode: InodeNumber) -> io::Result<&mut StoredFile> {
        let file = match self.open.remove(&inode) {
            Some((_, file)) => file,
            None => StoredFile::open(self.disk.clone(), inode)?,
        };
        if self.open.len() >= OPEN_FILES {
            let stalest = self.open.iter().min_by_key(|(_, (used, _))| *used).map(|(inode, _)| *inode);
            stalest.map(|inode| self.open.remove(&inode));
        }
        self.uses += 1;
        Ok(&mut self.open.entry(inode).or_insert((self.uses, file)).1)
    }
}

/// Makes these inodes' files, or their absence, durable. It may run beside the server's own thread.
pub fn sync(disk: &Arc<dyn Disk>, inodes: &BTreeSet<InodeNumber>) -> io::Result<()> {
    if inodes.len() > SINGLE_SYNCS {
        return disk.sync_everything();
    }
    inodes.iter().try_for_each(|inode| StoredFile::open(disk.clone(), *inode)?.sync())?;
    let buckets: BTreeSet<_> = inodes.iter().map(|inode| inode.bucket()).collect();
    buckets.into_iter().try_for_each(|bucket| disk.sync_folder(&file::folder(bucket)))?;
    disk.sync_folder("")
}
