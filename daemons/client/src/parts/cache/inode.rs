//! One held inode.

use std::sync::Arc;

use bytes::Bytes;
use cpfs_layout::InodeNumber;
use cpfs_layout::partitions::Partition;
use cpfs_net::pki::Grant;
use cpfs_net::striping::files::partition_of;
use cpfs_proto::{FileKind, Inode, Listing};
use tokio_util::sync::CancellationToken;

use super::names::Names;
use super::partitions::{self, CachedPartition, Partitions};

/// What the client knows of one inode that it holds. A mount may have millions, so rare things are boxed.
#[derive(Default)]
pub struct CachedInode {
    /// One for each time it was handed to the caller, and one each for a handle, a write lease, or a place among
    /// the preallocated or prefetched inodes.
    references: u64,
    record: Inode,
    /// The round of housekeeping in which it was last looked up, or looked in.
    last_used: u32,
    /// The client has its read lease.
    is_leased: bool,
    /// It was removed while this client had no session.
    is_gone: bool,
    /// Rises whenever the file's bytes may have changed.
    data_version: u64,
    /// It has been read, or written through a handle that can read, so the kernel may have pages of it.
    has_pages: bool,
    /// Its layout is out of date, and must not be read by.
    has_moved: bool,
    /// Cancelled when the layout changes, to stop the reads that go by it.
    moving: Option<CancellationToken>,
    token: Option<Grant>,
    /// A directory's names, or those of its first partition. They are dropped when the read lease ends.
    names: Option<Box<Names>>,
    partitions: Option<Box<Partitions>>,
}

/// References and use.
impl CachedInode {
    /// The root has so many references that it never goes.
    pub(super) fn root(root: InodeNumber) -> Self {
        let record = Inode { number: root.0, ..Inode::default() };
        Self { references: u64::MAX / 2, record, ..Self::default() }
    }

    pub(super) fn inherit(&mut self, inode: InodeNumber, references: u64) {
        self.record.number = inode.0;
        self.has_pages = true;
        self.references = self.references.saturating_add(references);
    }

    pub(super) fn note_handed_out(&mut self) {
        self.references += 1;
        self.is_gone = false;
    }

    pub fn add_reference(&mut self) {
        self.references += 1;
    }

    /// Returns how many are left.
    pub(super) fn remove_references(&mut self, references: u64) -> u64 {
        self.references = self.references.saturating_sub(references);
        self.references
    }

    pub(super) fn last_used(&self) -> u32 {
        self.last_used
    }

    pub(super) fn note_use(&mut self, round: u32) {
        self.last_used = round;
    }

    pub(super) fn is_gone(&self) -> bool {
        self.is_gone
    }

    pub fn note_gone(&mut self) {
        self.is_gone = true;
    }
}

/// The record and its read lease.
impl CachedInode {
    pub fn record(&self) -> &Inode {
        &self.record
    }

    pub fn is_leased(&self) -> bool {
        self.is_leased
    }

    pub(super) fn leased_version(&self) -> u64 {
        if self.is_leased { self.record.version } else { 0 }
    }

    /// Takes a record from the inode's own shard. If it is leased, so is the inode from now on. If not, the caller
    /// must end any lease that there was.
    pub fn take_record(&mut self, mut record: Inode, is_leased: bool) {
        // The record lags behind its writers, and a file must not seem to shrink while they work.
        if !record.writers.is_empty() && record.lease_generation == self.record.lease_generation {
            record.size = record.size.max(self.record.size);
        }
        if is_leased && record.is(FileKind::Directory) {
            self.names.get_or_insert_default().note_record(&self.record, &record);
        }
        self.learn_split(partition_of(&record));
        // A decoded message shares the buffer that it arrived in, and would keep all of it alive.
        for xattr in &mut record.xattrs {
            xattr.name = Bytes::copy_from_slice(&xattr.name);
            xattr.value = Bytes::copy_from_slice(&xattr.value);
        }
        record.target = Bytes::copy_from_slice(&record.target);
        if record.layout_generation() != self.record.layout_generation() {
            self.stop_reads();
        }
        self.record = record;
        self.has_moved = false;
        self.is_leased |= is_leased;
    }

    /// Changes the record as the server will, when it commits a deferred change.
    pub fn anticipate(&mut self, change: impl FnOnce(&mut Inode)) {
        change(&mut self.record);
        if let Some(names) = &mut self.names {
            names.drop_page();
        }
    }

    pub fn end_lease(&mut self) {
        self.is_leased = false;
        self.names = None;
    }
}

/// A file's data.
impl CachedInode {
    pub fn data_version(&self) -> u64 {
        self.data_version
    }

    /// The file's bytes may have changed, so nothing that was fetched before may be used again.
    pub fn note_data_change(&mut self) {
        self.data_version += 1;
    }

    pub fn has_pages(&self) -> bool {
        self.has_pages
    }

    pub fn note_pages(&mut self) {
        self.has_pages = true;
    }

    /// A token that is cancelled when the layout changes, or `None` if the layout is out of date already.
    pub fn watch_layout(&mut self) -> Option<CancellationToken> {
        if self.has_moved { None } else { Some(self.moving.get_or_insert_default().clone()) }
    }

    /// The file may have moved, so nothing is read by its layout until a new record comes.
    pub fn doubt_layout(&mut self) {
        self.has_moved = true;
        self.stop_reads();
    }

    fn stop_reads(&mut self) {
        if let Some(moving) = self.moving.take() {
            moving.cancel();
            self.note_data_change();
        }
    }

    pub(super) fn keep_token(&mut self, grant: impl FnOnce() -> Grant) {
        self.token.get_or_insert_with(grant);
    }
}

/// A directory's names and partitions.
impl CachedInode {
    /// The directory's whole listing, if that is known and fits in one page.
    pub fn only_page(&self) -> Option<Arc<Listing>> {
        self.names.as_ref()?.only_page()
    }

    /// A page that has as many entries as a directory that has not split is all of it. Returns whether this is one.
    pub(super) fn remember_listing(&mut self, listing: &Listing) -> bool {
        let is_whole = listing.complete
            && self.partitions.is_none()
            && self.record.entries == listing.entries.len() as u64;
        match &mut self.names {
            Some(names) if is_whole => {
                **names = Names::of_listing(listing);
                true
            }
            _ => false,
        }
    }

    pub(super) fn own_names(&mut self) -> Option<&mut Names> {
        debug_assert!(self.is_leased || self.names.is_none(), "names are kept only under a read lease");
        self.names.as_deref_mut()
    }

    pub(super) fn partition_names(&mut self, shard: u8) -> Option<&mut Names> {
        self.partitions.as_mut()?.names_on(shard)
    }

    fn all_names(&mut self) -> impl Iterator<Item = &mut Names> {
        let of_partitions = self.partitions.iter_mut().flat_map(|partitions| partitions.all_names());
        of_partitions.chain(self.names.as_deref_mut())
    }

    pub(super) fn name_count(&mut self) -> usize {
        self.all_names().map(|names| names.count()).sum()
    }

    /// Forgets every name and keeps the leases. Returns how many names there were.
    pub(super) fn drop_names(&mut self) -> usize {
        let mut dropped = 0;
        for names in self.all_names() {
            dropped += std::mem::take(names).count();
        }
        dropped
    }

    pub fn learn_split(&mut self, partition: Partition) {
        if partition.depth > 0 {
            self.partitions.get_or_insert_default().learn(partition);
        }
    }

    pub(super) fn partition_of_hash(&self, hash: impl FnOnce() -> u64) -> u32 {
        self.partitions.as_ref().map_or(0, |partitions| partitions.route(hash()))
    }

    pub(super) fn partition_on(&self, shard: u8) -> Option<&CachedPartition> {
        self.partitions.as_ref()?.on(shard)
    }

    /// The shards of the partitions after the first, each with the partition if its record has been read.
    pub fn other_partitions(&self) -> Vec<(u8, Option<&CachedPartition>)> {
        partitions::split_from(&self.record, self.partitions.as_deref())
    }

    /// Takes the record of the partition on another shard. Returns whether this ends the partition's lease.
    pub fn take_partition(&mut self, shard: u8, record: Inode, is_leased: bool) -> bool {
        self.learn_split(partition_of(&record));
        self.partitions.get_or_insert_default().take_record(shard, record, is_leased)
    }

    /// Returns whether a partition is known on the shard.
    pub fn end_partition_lease(&mut self, shard: u8) -> bool {
        self.partitions.as_mut().is_some_and(|partitions| partitions.end_lease(shard))
    }

    /// Forgets every split. Returns the shards on which partitions were held.
    pub fn forget_partitions(&mut self) -> Vec<u8> {
        self.partitions.take().map_or_else(Vec::new, |partitions| partitions.into_shards())
    }
}
