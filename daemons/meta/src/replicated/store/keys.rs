//! The store's keys. Each is a letter and big-endian numbers, and knows the type of its value.

use std::marker::PhantomData;
use std::ops::Range;

use bytes::Bytes;
use cpfs_layout::{InodeNumber, SessionNumber, VolumeNumber};
use cpfs_proto::{
    Agreement, ClusterRecord, Construction, DirectoryRecord, DiscardRecord, EntryRecord, Inode, Intent,
    Outcome, RaftProgress, RebalanceStatus, SessionRecord, Transaction, VolumeRecord,
};

pub struct Key<Value>(pub(super) Bytes, PhantomData<Value>);

fn key<Value>(letter: u8, numbers: &[u64], tail: &[u8]) -> Key<Value> {
    let mut bytes = Vec::with_capacity(1 + numbers.len() * 8 + tail.len());
    bytes.push(letter);
    bytes.extend(numbers.iter().flat_map(|number| number.to_be_bytes()));
    bytes.extend_from_slice(tail);
    Key(bytes.into(), PhantomData)
}

/// The keys of a table from this number on.
fn table<Value>(letter: u8, from: u64) -> Range<Key<Value>> {
    key(letter, &[from], b"")..key(letter + 1, &[], b"")
}

impl<Value> Key<Value> {
    pub(super) fn from_bytes(bytes: Bytes) -> Self {
        Self(bytes, PhantomData)
    }

    /// The key's number at this position.
    pub fn number(&self, position: usize) -> u64 {
        let bytes = self.0.get(1 + position * 8..).and_then(<[u8]>::first_chunk);
        bytes.copied().map_or(0, u64::from_be_bytes)
    }
}

impl Key<EntryRecord> {
    pub fn hash(&self) -> u64 {
        self.number(1)
    }

    pub fn name(&self) -> Bytes {
        self.0.slice(self.0.len().min(17)..)
    }
}

#[derive(Clone, Copy)]
pub enum Counter {
    Inode = 0,
    Session = 1,
    Volume = 2,
    Transaction = 3,
}

pub const PROGRESS: &[u8] = b"p";

/// How far the last flush came. It is the only row in which sound replicas can differ.
pub fn progress() -> Key<RaftProgress> {
    Key::from_bytes(Bytes::from_static(PROGRESS))
}

pub const CLUSTER: &[u8] = b"c";

pub fn cluster() -> Key<ClusterRecord> {
    Key::from_bytes(Bytes::from_static(CLUSTER))
}

pub const LEVEL: &[u8] = b"f";

/// The shard's feature level. It is absent at the first.
pub fn level() -> Key<u32> {
    Key::from_bytes(Bytes::from_static(LEVEL))
}

/// The last comparison of the replicas. It is absent from the start of one until they have agreed.
pub fn agreed() -> Key<Agreement> {
    key(b'a', &[], b"")
}

/// The last number given out.
pub fn counter(counter: Counter) -> Key<u64> {
    key(b'n', &[counter as u64], b"")
}

/// How many inodes have the group in their layouts.
pub fn group_files(group: u32) -> Key<u64> {
    key(b'G', &[group.into()], b"")
}

pub fn inode(number: impl Into<InodeNumber>) -> Key<Inode> {
    let number = number.into().0;
    key(b'I', &[number], b"")
}

pub fn inodes(from: u64) -> Range<Key<Inode>> {
    table(b'I', from)
}

pub fn all_entries() -> Range<Key<EntryRecord>> {
    table(b'E', 0)
}

pub fn entry(directory: impl Into<InodeNumber>, hash: u64, name: &[u8]) -> Key<EntryRecord> {
    let directory = directory.into().0;
    key(b'E', &[directory, hash], name)
}

pub fn entries(directory: impl Into<InodeNumber>, from_hash: u64) -> Range<Key<EntryRecord>> {
    let directory = directory.into().0;
    entry(directory, from_hash, b"")..entry(directory, u64::MAX, &[u8::MAX; 256])
}

pub fn volume(id: impl Into<VolumeNumber>) -> Key<VolumeRecord> {
    let id = id.into().0;
    key(b'V', &[id], b"")
}

pub fn volumes() -> Range<Key<VolumeRecord>> {
    table(b'V', 0)
}

pub fn volume_id(name: &str) -> Key<u64> {
    key(b'N', &[], name.as_bytes())
}

pub fn session(id: impl Into<SessionNumber>) -> Key<SessionRecord> {
    let id = id.into().0;
    key(b'S', &[id], b"")
}

pub fn sessions() -> Range<Key<SessionRecord>> {
    table(b'S', 0)
}

pub fn outcome(session: impl Into<SessionNumber>, request: u64) -> Key<Outcome> {
    let session = session.into().0;
    key(b'R', &[session, request], b"")
}

/// An inode that no name leads to. The value is its volume.
pub fn orphan(inode: impl Into<InodeNumber>) -> Key<u64> {
    let inode = inode.into().0;
    key(b'O', &[inode], b"")
}

pub fn orphans(from: u64) -> Range<Key<u64>> {
    table(b'O', from)
}

/// An inode that has writers, or a range still to be cleared.
pub fn volatile(inode: impl Into<InodeNumber>) -> Key<()> {
    let inode = inode.into().0;
    key(b'W', &[inode], b"")
}

pub fn volatiles() -> Range<Key<()>> {
    table(b'W', 0)
}

pub fn directory(inode: impl Into<InodeNumber>) -> Key<DirectoryRecord> {
    let inode = inode.into().0;
    key(b'D', &[inode], b"")
}

pub fn directories(from: u64) -> Range<Key<DirectoryRecord>> {
    table(b'D', from)
}

/// A file with a copy that is not current. The value says whether that is because it is moving.
pub fn behind(inode: impl Into<InodeNumber>) -> Key<bool> {
    let inode = inode.into().0;
    key(b'B', &[inode], b"")
}

pub fn all_behind(from: u64) -> Range<Key<bool>> {
    table(b'B', from)
}

pub fn behind_count(is_moving: bool) -> Key<u64> {
    key(b'b', &[is_moving.into()], b"")
}

/// By the number that the group keeps the copy under.
pub fn discard(group: u32, stored_as: u64) -> Key<DiscardRecord> {
    key(b'X', &[group.into(), stored_as], b"")
}

/// Those of this group and of all later ones.
pub fn discards_from(group: u64) -> Range<Key<DiscardRecord>> {
    table(b'X', group)
}

pub fn rebalance() -> Key<RebalanceStatus> {
    key(b'r', &[], b"")
}

/// It is there once there are several shards, which spares each mutation reading the cluster record.
pub fn sharded() -> Key<()> {
    key(b's', &[], b"")
}

/// One that this shard coordinates.
pub fn transaction(number: u64) -> Key<Transaction> {
    key(b'T', &[number], b"")
}

pub fn transactions() -> Range<Key<Transaction>> {
    table(b'T', 0)
}

pub fn intent(coordinator: u32, number: u64) -> Key<Intent> {
    key(b'J', &[coordinator.into(), number], b"")
}

/// All of that coordinator's transactions below the value have ended.
pub fn ended_below(coordinator: u32) -> Key<u64> {
    key(b'j', &[coordinator.into()], b"")
}

/// The version that the directory had until the name was locked.
pub fn name_lock(directory: impl Into<InodeNumber>, name: &[u8]) -> Key<u64> {
    let directory = directory.into().0;
    key(b'L', &[directory], name)
}

pub fn name_locks(directory: impl Into<InodeNumber>) -> Range<Key<u64>> {
    let directory = directory.into().0;
    name_lock(directory, b"")..name_lock(directory, &[u8::MAX; 256])
}

pub fn tree_lock(volume: impl Into<VolumeNumber>) -> Key<()> {
    let volume = volume.into().0;
    key(b'l', &[volume], b"")
}

/// A directory whose partition here is splitting or trimming.
pub fn split(directory: impl Into<InodeNumber>) -> Key<()> {
    let directory = directory.into().0;
    key(b'Y', &[directory], b"")
}

pub fn splits() -> Range<Key<()>> {
    table(b'Y', 0)
}

/// The name that changed at this version of a splitting directory, if the new partition is to have it.
pub fn change(directory: impl Into<InodeNumber>, version: u64) -> Key<Bytes> {
    let directory = directory.into().0;
    key(b'C', &[directory, version], b"")
}

pub fn changes_after(directory: impl Into<InodeNumber>, version: u64) -> Range<Key<Bytes>> {
    let directory = directory.into().0;
    change(directory, version.saturating_add(1))..change(directory, u64::MAX)
}

pub fn construction(directory: impl Into<InodeNumber>) -> Key<Construction> {
    let directory = directory.into().0;
    key(b'K', &[directory], b"")
}

pub fn constructions() -> Range<Key<Construction>> {
    table(b'K', 0)
}

/// A deleted volume whose inodes from the value on have yet to be looked for.
pub fn purge(volume: impl Into<VolumeNumber>) -> Key<u64> {
    let volume = volume.into().0;
    key(b'P', &[volume], b"")
}

pub fn purges() -> Range<Key<u64>> {
    table(b'P', 0)
}
