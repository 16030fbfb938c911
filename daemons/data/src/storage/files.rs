//! All of a server's files: which there are, which are open, and how much space they take.
//!
//! Each inode's files are in the folder of its *bucket*, the first three hex digits of its number.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::RangeInclusive;
use std::sync::Arc;

use cpfs_disk::Disk;
use cpfs_layout::InodeNumber;
use cpfs_layout::stripe::Part;

use super::file::{Folder, LocalFile, StoredFile};

/// The most inodes that are open at once. Each takes three descriptors, within the usual limit of 1,024.
const OPEN_FILES: usize = 128;
/// Past this many inodes, one sync of the filesystem is cheaper than a sync of each.
const SINGLE_SYNCS: usize = 32;
const FILES_PER_COUNT: usize = 1000;
/// Space that is kept free for the journal and for parity that must be accepted, so a full server can still delete.
const RESERVE_BYTES: u64 = 64 << 20;

/// How much the files take, and how much more they may. The reserve is in neither.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Space {
    pub used_bytes: u64,
    pub free_bytes: u64,
}

/// An entry in the cache of open files.
struct OpenFile {
    file: StoredFile,
    /// The value of [`Files::uses`] when it was last used.
    last_use: u64,
    /// Allocated bytes after its last change, cached to save an fstat.
    allocated_bytes: Option<u64>,
}

/// The inodes that have files in one bucket. It can also have some that have since been removed.
struct Listing {
    bucket: u32,
    inodes: BTreeSet<InodeNumber>,
}

/// The files of every inode on one disk.
pub struct Files {
    disk: Arc<dyn Disk>,
    capacity_bytes: Option<u64>,
    /// At most [`OPEN_FILES`]. The least recently used is closed first.
    open: BTreeMap<InodeNumber, OpenFile>,
    uses: u64,
    used_bytes: u64,
    /// Buckets that `used_bytes` does not include yet. Counting them must not delay the start.
    uncounted: BTreeSet<u32>,
    /// Every bucket that may have files.
    buckets: BTreeSet<u32>,
    /// The bucket that was last listed. It is kept because extents are listed a page at a time.
    listing: Option<Listing>,
}

impl Files {
    pub(super) fn new(disk: Arc<dyn Disk>, capacity_bytes: Option<u64>) -> io::Result<Self> {
        let buckets: BTreeSet<_> = disk.list("")?.iter().filter_map(|name| bucket_named(name)).collect();
        Ok(Self {
            disk,
            capacity_bytes,
            open: BTreeMap::new(),
            uses: 0,
            used_bytes: 0,
            uncounted: buckets.clone(),
            buckets,
            listing: None,
        })
    }

    pub fn get(&mut self, inode: InodeNumber) -> io::Result<&StoredFile> {
        Ok(&self.open(inode)?.file)
    }

    /// The space that one part of an inode takes.
    ///
    /// It does not open the inode: most servers have nothing of a small file, and are asked all the same.
    pub fn part_bytes(&self, inode: InodeNumber, part: Part) -> io::Result<u64> {
        if let Some(open) = self.open.get(&inode) {
            return open.file.part_bytes(part);
        }
        self.disk.open(&LocalFile::from(part).name(inode))?.map_or(Ok(0), |file| file.allocated_bytes())
    }

    /// Changes a file, and accounts for the space that this takes or frees, even if the change fails.
    pub fn change(
        &mut self,
        inode: InodeNumber,
        change: impl FnOnce(&mut StoredFile) -> io::Result<()>,
    ) -> io::Result<()> {
        let open = self.open(inode)?;
        let before = match open.allocated_bytes.take() {
            Some(bytes) => bytes,
            None => open.file.allocated_bytes()?,
        };
        let changed = change(&mut open.file);
        let after = open.file.allocated_bytes()?;
        open.allocated_bytes = Some(after);
        self.account(inode, before, after);
        self.buckets.insert(inode.bucket());
        if let Some(listing) = &mut self.listing
            && listing.bucket == inode.bucket()
        {
            listing.inodes.insert(inode);
        }
        changed
    }

    pub fn remove(&mut self, inode: InodeNumber) -> io::Result<()> {
        let file = match self.open.remove(&inode) {
            Some(open) => open.file,
            None => StoredFile::open(self.disk.clone(), inode)?,
        };
        let before = file.allocated_bytes()?;
        file.remove()?;
        self.account(inode, before, 0);
        Ok(())
    }

    /// The first inode in a range of which this server has anything.
    pub fn next_inode(&mut self, range: RangeInclusive<InodeNumber>) -> io::Result<Option<InodeNumber>> {
        let (mut next, last) = range.into_inner();
        while next <= last {
            let candidate = if next == last { Some(next) } else { self.next_listed(next, last.bucket())? };
            let Some(inode) = candidate.filter(|inode| *inode <= last) else { break };
            if self.get(inode)?.exists() {
                return Ok(Some(inode));
            }
            let Some(after) = inode.0.checked_add(1) else { break };
            next = InodeNumber(after);
        }
        Ok(None)
    }

    pub fn space(&self) -> io::Result<Space> {
        let allowed =
            self.capacity_bytes.map_or(u64::MAX, |capacity| capacity.saturating_sub(self.used_bytes));
        let free_bytes = self.disk.free_bytes()?.min(allowed).saturating_sub(RESERVE_BYTES);
        Ok(Space { used_bytes: self.used_bytes, free_bytes })
    }

    /// The size of the disk, or the capacity if that is less.
    pub fn size_bytes(&self) -> io::Result<u64> {
        Ok(self.disk.size_bytes()?.min(self.capacity_bytes.unwrap_or(u64::MAX)))
    }

    /// Whether the half of the reserve that is not the journal's can take this much.
    pub fn reserve_holds(&self, bytes: u64) -> io::Result<bool> {
        Ok(self.disk.free_bytes()? >= RESERVE_BYTES / 2 + bytes)
    }

    /// Whether the used space includes every file.
    pub fn is_counted(&self) -> bool {
        self.uncounted.is_empty()
    }

    /// Counts a few more of the buckets that were there at the start.
    pub fn count_some(&mut self) -> io::Result<()> {
        let mut counted = 0;
        while counted < FILES_PER_COUNT
            && let Some(bucket) = self.uncounted.pop_first()
        {
            let folder = Folder(bucket).to_string();
            for name in self.disk.list(&folder)? {
                if let Some(file) = self.disk.open(&format!("{folder}/{name}"))? {
                    self.used_bytes += file.allocated_bytes()?;
                }
                counted += 1;
            }
        }
        Ok(())
    }

    fn next_listed(&mut self, from: InodeNumber, last_bucket: u32) -> io::Result<Option<InodeNumber>> {
        for bucket in self.buckets.range(from.bucket()..=last_bucket).copied() {
            let listing = match &self.listing {
                Some(listing) if listing.bucket == bucket => listing,
                _ => self.listing.insert(list_bucket(&*self.disk, bucket)?),
            };
            if let Some(inode) = listing.inodes.range(from..).next() {
                return Ok(Some(*inode));
            }
        }
        Ok(None)
    }

    fn account(&mut self, inode: InodeNumber, before: u64, after: u64) {
        if !self.uncounted.contains(&inode.bucket()) {
            self.used_bytes = (self.used_bytes + after).saturating_sub(before);
        }
    }

    fn open(&mut self, inode: InodeNumber) -> io::Result<&mut OpenFile> {
        let mut open = match self.open.remove(&inode) {
            Some(open) => open,
            None => {
                let file = StoredFile::open(self.disk.clone(), inode)?;
                OpenFile { file, last_use: 0, allocated_bytes: None }
            }
        };
        if self.open.len() >= OPEN_FILES
            && let Some((&oldest, _)) = self.open.iter().min_by_key(|(_, open)| open.last_use)
        {
            self.open.remove(&oldest);
        }
        debug_assert!(self.open.len() < OPEN_FILES, "the open files stay within the limit of descriptors");
        self.uses += 1;
        open.last_use = self.uses;
        Ok(self.open.entry(inode).or_insert(open))
    }
}

/// Makes these inodes' files, or their absence, durable. It may run beside the server's own thread.
pub fn sync_files(disk: &Arc<dyn Disk>, inodes: &BTreeSet<InodeNumber>) -> io::Result<()> {
    if inodes.len() > SINGLE_SYNCS {
        return disk.sync_everything();
    }
    for inode in inodes {
        StoredFile::open(disk.clone(), *inode)?.sync()?;
    }
    let buckets: BTreeSet<_> = inodes.iter().map(|inode| inode.bucket()).collect();
    for bucket in buckets {
        disk.sync_folder(&Folder(bucket).to_string())?;
    }
    disk.sync_folder("")
}

/// The bucket whose folder has exactly this name.
fn bucket_named(name: &str) -> Option<u32> {
    u32::from_str_radix(name, 16).ok().filter(|bucket| Folder(*bucket).to_string() == name)
}

fn list_bucket(disk: &dyn Disk, bucket: u32) -> io::Result<Listing> {
    let inode = |name: &String| u64::from_str_radix(name.split_once('.')?.0, 16).ok().map(InodeNumber);
    let names = disk.list(&Folder(bucket).to_string())?;
    let inodes = names.iter().filter_map(inode).filter(|inode| inode.bucket() == bucket).collect();
    Ok(Listing { bucket, inodes })
}
