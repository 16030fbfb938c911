//! The inodes that this client holds, and what it may remember of them.
//!
//! The client *holds* an inode for as long as it has a reference to it, and the server keeps a held inode alive.
//! An inode's *record* is the server's `Inode` message. The record, the file's data and the directory's names can
//! be trusted only under the inode's *read lease*, and then only while the lease of its shard's session lasts.
//! The cache knows of the first lease, and its callers check the second.
//!
//! A *short number* is an inode's number without its bucket. Programs see only that.

mod attributes;
mod inode;
mod names;
mod partitions;
mod shedding;

use std::cmp::Reverse;
use std::collections::HashMap;

use cpfs_layout::InodeNumber;
use cpfs_layout::partitions::shard_of;
use cpfs_net::pki::Tokens;
use cpfs_proto::{FileKind, HeldInode, Listing};
use rustix::io::Errno;

pub use self::attributes::Attributes;
pub use self::inode::CachedInode;
pub use self::names::KnownName;
use self::names::Names;
use self::shedding::{LOWEST_BOUND, NAMES_PER_INODE, Shedding};
use crate::failure::{Failure, Fallible};

/// A directory remembers at least this many names, and more as the kernel holds more inodes.
const NAMES: usize = 4096;
/// The longest path has this many directories.
const MOST_ANCESTORS: usize = 2048;

const NOT_HELD: Failure = Failure::new(Errno::STALE, "the inode is not held, or is gone");

/// The inodes that the kernel is to be asked to forget.
#[derive(Debug, PartialEq)]
pub struct Shed {
    pub inodes: Vec<InodeNumber>,
    /// The cache is over its bound. Otherwise these are merely idle.
    pub is_urgent: bool,
}

/// Every inode that the client holds.
pub struct InodeCache {
    inodes: HashMap<InodeNumber, Box<CachedInode>>,
    /// The full number of each held inode that has been handed to the caller, by its short one.
    full_numbers: HashMap<u64, InodeNumber>,
    shedding: Shedding,
    /// The key of the volume's name hash.
    hash_key: (u64, u64),
    /// What the data servers must be shown for each file. A token goes with its inode.
    tokens: Tokens,
}

impl InodeCache {
    pub fn new(root: InodeNumber, hash_key: (u64, u64)) -> Self {
        Self {
            inodes: [(root, Box::new(CachedInode::root(root)))].into(),
            full_numbers: HashMap::new(),
            shedding: Shedding::default(),
            hash_key,
            tokens: Tokens::default(),
        }
    }

    pub fn hash_key(&self) -> (u64, u64) {
        self.hash_key
    }

    pub fn tokens(&self) -> Tokens {
        self.tokens.clone()
    }

    pub fn count(&self) -> usize {
        self.inodes.len()
    }

    /// A held inode, even one that is gone.
    pub fn get(&self, inode: InodeNumber) -> Option<&CachedInode> {
        self.inodes.get(&inode).map(Box::as_ref)
    }

    pub fn get_mut(&mut self, inode: InodeNumber) -> Option<&mut CachedInode> {
        self.inodes.get_mut(&inode).map(Box::as_mut)
    }

    /// A held inode that is not gone, or else ESTALE.
    pub fn present(&self, inode: InodeNumber) -> Fallible<&CachedInode> {
        self.get(inode).filter(|cached| !cached.is_gone()).ok_or(NOT_HELD)
    }

    pub fn present_mut(&mut self, inode: InodeNumber) -> Fallible<&mut CachedInode> {
        self.get_mut(inode).filter(|cached| !cached.is_gone()).ok_or(NOT_HELD)
    }

    /// Every held inode, in no order.
    pub fn all(&self) -> impl Iterator<Item = (InodeNumber, &CachedInode)> {
        self.inodes.iter().map(|(inode, cached)| (*inode, cached.as_ref()))
    }

    /// The inodes whose own records are on a shard.
    pub fn inodes_on(&self, shard: u8) -> Vec<InodeNumber> {
        self.inodes.keys().copied().filter(|inode| inode.shard() == shard).collect()
    }

    /// Whether the client holds an inode, or a partition of it, on a shard.
    pub fn is_held_on(&self, inode: InodeNumber, shard: u8) -> bool {
        self.get(inode).is_some_and(|cached| inode.shard() == shard || cached.partition_on(shard).is_some())
    }

    /// What a Hello restates to a shard: all that is held there, with the version that is leased, or else 0.
    pub fn held_on(&self, shard: u8) -> Vec<HeldInode> {
        let mut held = Vec::new();
        for (inode, cached) in self.all().filter(|(_, cached)| !cached.is_gone()) {
            if inode.shard() == shard {
                held.push(HeldInode { inode: inode.0, version: cached.leased_version() });
            } else if let Some(partition) = cached.partition_on(shard) {
                held.push(HeldInode { inode: inode.0, version: partition.leased_version() });
            }
        }
        held
    }

    /// Takes a reference that a reply hands out.
    pub fn hold(&mut self, inode: InodeNumber) {
        self.inodes.entry(inode).or_default().note_handed_out();
    }

    /// Takes up a predecessor's references to an inode, of which only the number is known.
    pub fn inherit(&mut self, inode: InodeNumber, references: u64) {
        self.full_numbers.insert(inode.short(), inode);
        self.inodes.entry(inode).or_default().inherit(inode, references);
    }

    /// Gives back references. If they were the last, the inode leaves the cache, and this returns the other
    /// shards on which it had partitions.
    pub fn release(&mut self, inode: InodeNumber, references: u64) -> Option<Vec<u8>> {
        let cached = self.get_mut(inode)?;
        if cached.remove_references(references) > 0 {
            return None;
        }
        let other_shards = cached.forget_partitions();
        self.inodes.remove(&inode);
        self.full_numbers.remove(&inode.short());
        self.shedding.note_release();
        Some(other_shards)
    }

    /// The caller is being given a reference to a held inode.
    pub fn note_found(&mut self, inode: InodeNumber) {
        self.touch(inode);
        self.full_numbers.insert(inode.short(), inode);
    }

    pub fn full_number(&self, short_number: u64) -> Option<InodeNumber> {
        self.full_numbers.get(&short_number).copied()
    }

    /// Keeps a file's token, unless it has one.
    pub fn keep_token(&mut self, inode: InodeNumber, token: &[u8]) {
        if !token.is_empty()
            && let Some(cached) = self.inodes.get_mut(&inode)
        {
            cached.keep_token(|| self.tokens.keep(inode.0, token));
        }
    }

    /// Whether a path to `inode` may pass through `step`.
    pub fn may_lead_to(&self, step: InodeNumber, inode: InodeNumber) -> bool {
        let record = |inode| self.get(inode).map(CachedInode::record);
        let is_directory = |inode| record(inode).is_some_and(|record| record.is(FileKind::Directory));
        if !is_directory(step) || !is_directory(inode) {
            // Only a directory knows its parent, and a symbolic link may lead anywhere.
            return record(step).is_some_and(|record| !record.is(FileKind::File));
        }
        let ancestors = std::iter::successors(Some(inode), |inode| record(*inode)?.parent());
        // The records are of different times, so they may form a loop.
        ancestors.take(MOST_ANCESTORS).any(|ancestor| ancestor == step)
    }

    pub fn name_hash(&self, name: &[u8]) -> u64 {
        cpfs_layout::names::hash(self.hash_key, name)
    }

    /// The shard of the partition that has a name, as far as this client has heard of the directory's splits.
    pub fn shard_of_name(&self, directory: InodeNumber, name: &[u8]) -> u8 {
        self.shard_of_hash(directory, || self.name_hash(name))
    }

    /// The same for a name's hash, which is worked out only if the directory has split.
    pub fn shard_of_hash(&self, directory: InodeNumber, hash: impl FnOnce() -> u64) -> u8 {
        shard_of(directory, self.get(directory).map_or(0, |cached| cached.partition_of_hash(hash)))
    }

    /// What the directory's partition on a shard knows of a name.
    pub fn find_name(&mut self, shard: u8, directory: InodeNumber, name: &[u8]) -> Option<KnownName> {
        self.names_on(shard, directory)?.find(name)
    }

    /// Remembers a name, if the directory's partition on the shard is leased.
    pub fn remember_name(&mut self, shard: u8, directory: InodeNumber, name: &[u8], known: KnownName) {
        let most = NAMES.max(2 * self.inodes.len());
        self.shedding.note_names(1);
        if let Some(names) = self.names_on(shard, directory) {
            names.remember(name, known, most);
        }
    }

    /// Remembers a page of a listing, if it is the whole of a leased directory.
    pub fn remember_listing(&mut self, directory: InodeNumber, listing: &Listing) {
        if self.get_mut(directory).is_some_and(|cached| cached.remember_listing(listing)) {
            self.shedding.note_names(listing.entries.len());
        }
    }

    fn names_on(&mut self, shard: u8, directory: InodeNumber) -> Option<&mut Names> {
        let cached = self.touch(directory)?;
        if shard == directory.shard() { cached.own_names() } else { cached.partition_names(shard) }
    }

    /// Counts an inode as used in this round.
    fn touch(&mut self, inode: InodeNumber) -> Option<&mut CachedInode> {
        let cached = self.inodes.get_mut(&inode)?;
        cached.note_use(self.shedding.round());
        Some(cached)
    }

    /// One round of housekeeping. Returns the inodes to shed, if the cache is to keep within so much memory.
    pub fn tick(&mut self, budget_bytes: u64) -> Option<Shed> {
        if !self.shedding.begin_round() {
            return None;
        }
        if self.inodes.capacity() > 4 * self.inodes.len().max(LOWEST_BOUND) {
            self.inodes.shrink_to_fit();
            self.full_numbers.shrink_to_fit();
        }
        let bound = shedding::bound(budget_bytes);
        let is_due = self.weight() > bound && self.shedding.begin_pass(bound);
        if is_due {
            self.shedding.recount_names(self.inodes.values_mut().map(|cached| cached.name_count()).sum());
        }
        let is_urgent = is_due && self.weight() > bound;
        let mut inodes = if is_urgent {
            self.take_oldest(self.weight() - bound + bound / 8)
        } else if self.shedding.is_idle_check() {
            self.idle_inodes()
        } else {
            return None;
        };
        // An inode that the kernel keeps, since it is in use, must not be the first choice again.
        for inode in &inodes {
            self.touch(*inode);
        }
        // A directory can go only after all that is in it, which is mostly newer.
        let is_directory = |inode: &InodeNumber| self.inodes[inode].record().is(FileKind::Directory);
        inodes.sort_by_cached_key(|inode| (is_directory(inode), Reverse(inode.counter())));
        Some(Shed { inodes, is_urgent })
    }

    /// What is held, in inodes.
    fn weight(&self) -> usize {
        self.inodes.len() + self.shedding.names() / NAMES_PER_INODE
    }

    /// The least lately used inodes that together have this weight. Their names are dropped at once.
    fn take_oldest(&mut self, weight: usize) -> Vec<InodeNumber> {
        let mut by_age: Vec<_> = self.all().map(|(inode, cached)| (cached.last_used(), inode)).collect();
        by_age.sort_unstable();
        let mut taken = Vec::new();
        let mut names = 0;
        for (_, inode) in by_age {
            if taken.len() + names / NAMES_PER_INODE >= weight {
                break;
            }
            names += self.get_mut(inode).map_or(0, CachedInode::drop_names);
            taken.push(inode);
        }
        taken
    }

    /// A file's pages would go with it, so a file that has been read stays until the bound is reached.
    fn idle_inodes(&self) -> Vec<InodeNumber> {
        let is_idle = |cached: &CachedInode| !cached.has_pages() && self.shedding.is_idle(cached.last_used());
        self.all().filter(|(_, cached)| is_idle(cached)).map(|(inode, _)| inode).collect()
    }
}
