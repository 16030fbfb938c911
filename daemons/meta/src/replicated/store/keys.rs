//! The store's keys. Each is a letter that names its table, then big-endian numbers, and then perhaps a name.

use std::marker::PhantomData;
use std::ops::Range;

use bytes::Bytes;
use cpfs_layout::{InodeNumber, SessionNumber, VolumeNumber};
use cpfs_proto::{
    Agreement, ClusterRecord, Construction, DirectoryRecord, DiscardRecord, EntryRecord, Inode, Intent,
    Outcome, RaftProgress, RebalanceStatus, SessionRecord, Transaction, VolumeRecord,
};

/// The key of a row that holds a `Value`. `Order` says what can be read back from a key that a scan has
/// found.
pub struct Key<Value, Order = ()>(pub(super) Bytes, PhantomData<(Value, Order)>);

/// The order of a table that has a row for an inode.
pub struct ByInode;
/// The order of a table that has a row for a volume.
pub struct ByVolume;
/// The order of directory entries: by directory, by the name's hash, and by name.
pub struct ByName;
/// The order of discarded copies: by group, and by the number that the group keeps the copy under.
pub struct ByCopy;
/// The order of a split's change log: by directory, and by the directory's version.
pub struct ByVersion;

/// The key of a directory entry.
pub type EntryKey = Key<EntryRecord, ByName>;

fn key<Value, Order>(letter: u8, numbers: &[u64], tail: &[u8]) -> Key<Value, Order> {
    let mut bytes = Vec::with_capacity(1 + numbers.len() * 8 + tail.len());
    bytes.push(letter);
    bytes.extend(numbers.iter().flat_map(|number| number.to_be_bytes()));
    bytes.extend_from_slice(tail);
    Key(bytes.into(), PhantomData)
}

/// The keys of a table whose first number is at least `from`. That is a cursor, and need be no row's number.
fn table<Value, Order>(letter: u8, from: u64) -> Range<Key<Value, Order>> {
    key(letter, &[from], b"")..key(letter + 1, &[], b"")
}

impl<Value, Order> Key<Value, Order> {
    pub(super) fn from_bytes(bytes: Bytes) -> Self {
        Self(bytes, PhantomData)
    }

    /// A key that is too short, which only damage can cause, reads as 0.
    fn number_at(&self, position: usize) -> u64 {
        let bytes = self.0.get(1 + position * 8..).and_then(<[u8]>::first_chunk);
        bytes.copied().map_or(0, u64::from_be_bytes)
    }
}

impl<Value> Key<Value, ByInode> {
    pub fn inode(&self) -> InodeNumber {
        InodeNumber(self.number_at(0))
    }
}

impl<Value> Key<Value, ByVolume> {
    pub fn volume(&self) -> VolumeNumber {
        VolumeNumber(self.number_at(0))
    }
}

impl<Value> Key<Value, ByName> {
    pub fn directory(&self) -> InodeNumber {
        InodeNumber(self.number_at(0))
    }

    pub fn hash(&self) -> u64 {
        self.number_at(1)
    }

    pub fn name(&self) -> Bytes {
        const START: usize = 1 + 2 * 8;
        self.0.slice(self.0.len().min(START)..)
    }
}

impl<Value> Key<Value, ByCopy> {
    /// A damaged key whose number is too large for a group gives one that no group has.
    pub fn group(&self) -> u32 {
        u32::try_from(self.number_at(0)).unwrap_or(u32::MAX)
    }

    /// The inode's number, or its alternate.
    pub fn stored_as(&self) -> InodeNumber {
        InodeNumber(self.number_at(1))
    }
}

impl<Value> Key<Value, ByVersion> {
    pub fn version(&self) -> u64 {
        self.number_at(1)
    }
}

/// The kinds of number that a shard gives out. Each has a counter of its own.
#[derive(Clone, Copy)]
pub enum Counter {
    Inode = 0,
    Session = 1,
    Volume = 2,
    Transaction = 3,
}

pub const PROGRESS: &[u8] = b"p";

/// The place in the log that the last flush reached. It is the only row in which sound replicas can differ.
pub fn progress() -> Key<RaftProgress> {
    Key::from_bytes(Bytes::from_static(PROGRESS))
}

pub(super) const CLUSTER: &[u8] = b"c";

/// The groups, the shards and the settings.
pub fn cluster() -> Key<ClusterRecord> {
    Key::from_bytes(Bytes::from_static(CLUSTER))
}

pub(super) const LEVEL: &[u8] = b"f";

/// The shard's feature level. The row is absent at the first level.
pub fn level() -> Key<u32> {
    Key::from_bytes(Bytes::from_static(LEVEL))
}

/// The last comparison of the replicas. It is absent from the start of one until they have agreed.
pub fn agreed() -> Key<Agreement> {
    key(b'a', &[], b"")
}

/// The last number of this kind that was given out.
pub fn counter(counter: Counter) -> Key<u64> {
    key(b'n', &[counter as u64], b"")
}

/// Stands in for the count of a group's files once the group is being removed. It can be given no more.
pub const GROUP_CLOSED: u64 = u64::MAX;

/// How many inodes have the group in their layouts, or [`GROUP_CLOSED`].
pub fn group_files(group: u32) -> Key<u64> {
    key(b'G', &[group.into()], b"")
}

pub fn inode(number: InodeNumber) -> Key<Inode, ByInode> {
    key(b'I', &[number.0], b"")
}

pub fn inodes(from: u64) -> Range<Key<Inode, ByInode>> {
    table(b'I', from)
}

pub fn all_entries() -> Range<EntryKey> {
    table(b'E', 0)
}

pub fn entry(directory: InodeNumber, hash: u64, name: &[u8]) -> EntryKey {
    key(b'E', &[directory.0, hash], name)
}

pub fn entries(directory: InodeNumber, from_hash: u64) -> Range<EntryKey> {
    entry(directory, from_hash, b"")..entry(directory, u64::MAX, &[u8::MAX; 256])
}

pub fn volume(id: VolumeNumber) -> Key<VolumeRecord> {
    key(b'V', &[id.0], b"")
}

pub fn volumes() -> Range<Key<VolumeRecord>> {
    table(b'V', 0)
}

/// The number of the volume that has this name.
pub fn volume_id(name: &str) -> Key<u64> {
    key(b'N', &[], name.as_bytes())
}

pub fn session(id: SessionNumber) -> Key<SessionRecord> {
    key(b'S', &[id.0], b"")
}

pub fn sessions() -> Range<Key<SessionRecord>> {
    table(b'S', 0)
}

/// What a mutation did, kept until its client has seen the reply.
pub fn outcome(session: SessionNumber, request: u64) -> Key<Outcome> {
    key(b'R', &[session.0, request], b"")
}

/// An inode that no name leads to. The value is its volume.
pub fn orphan(inode: InodeNumber) -> Key<u64, ByInode> {
    key(b'O', &[inode.0], b"")
}

pub fn orphans(from: u64) -> Range<Key<u64, ByInode>> {
    table(b'O', from)
}

/// An inode that has writers, or a range still to be cleared.
pub fn volatile(inode: InodeNumber) -> Key<(), ByInode> {
    key(b'W', &[inode.0], b"")
}

pub fn volatiles() -> Range<Key<(), ByInode>> {
    table(b'W', 0)
}

/// A directory's hash ranges, and whether its files are in their places.
pub fn directory(inode: InodeNumber) -> Key<DirectoryRecord, ByInode> {
    key(b'D', &[inode.0], b"")
}

pub fn directories(from: u64) -> Range<Key<DirectoryRecord, ByInode>> {
    table(b'D', from)
}

/// A file with a copy that is not current. The value says whether that is because it is moving.
pub fn behind(inode: InodeNumber) -> Key<bool, ByInode> {
    key(b'B', &[inode.0], b"")
}

pub fn all_behind(from: u64) -> Range<Key<bool, ByInode>> {
    table(b'B', from)
}

/// How many of the `behind` rows have this value.
pub fn behind_count(is_moving: bool) -> Key<u64> {
    key(b'b', &[is_moving.into()], b"")
}

/// A copy that no layout has any more, by the number that the group keeps it under.
pub fn discard(group: u32, stored_as: InodeNumber) -> Key<DiscardRecord, ByCopy> {
    key(b'X', &[group.into(), stored_as.0], b"")
}

/// The discarded copies of this group and of all later ones.
pub fn discards_from(group: u64) -> Range<Key<DiscardRecord, ByCopy>> {
    table(b'X', group)
}

/// The progress of the last rebalance.
pub fn rebalance() -> Key<RebalanceStatus> {
    key(b'r', &[], b"")
}

/// A mark that the cluster has several shards. It saves each mutation from reading the cluster record.
pub fn sharded() -> Key<()> {
    key(b's', &[], b"")
}

/// A transaction that this shard coordinates.
pub fn transaction(number: u64) -> Key<Transaction> {
    key(b'T', &[number], b"")
}

pub fn transactions() -> Range<Key<Transaction>> {
    table(b'T', 0)
}

/// This shard's part in a transaction. `coordinator` is the shard that coordinates it.
pub fn intent(coordinator: u32, number: u64) -> Key<Intent> {
    key(b'J', &[coordinator.into(), number], b"")
}

/// All of that coordinator's transactions below the value have ended.
pub fn ended_below(coordinator: u32) -> Key<u64> {
    key(b'j', &[coordinator.into()], b"")
}

/// A transaction's lock on a name. The value is the version that the directory had until then.
pub fn name_lock(directory: InodeNumber, name: &[u8]) -> Key<u64> {
    key(b'L', &[directory.0], name)
}

pub fn name_locks(directory: InodeNumber) -> Range<Key<u64>> {
    name_lock(directory, b"")..name_lock(directory, &[u8::MAX; 256])
}

/// A transaction's lock on moving the volume's directories to other parents. Only shard 0 has these.
pub fn tree_lock(volume: VolumeNumber) -> Key<()> {
    key(b'l', &[volume.0], b"")
}

/// A directory whose partition here is splitting or trimming.
pub fn split(directory: InodeNumber) -> Key<(), ByInode> {
    key(b'Y', &[directory.0], b"")
}

pub fn splits() -> Range<Key<(), ByInode>> {
    table(b'Y', 0)
}

/// The name that changed at this version of a splitting directory, if the new partition is to have it.
pub fn change(directory: InodeNumber, version: u64) -> Key<Bytes, ByVersion> {
    key(b'C', &[directory.0, version], b"")
}

pub fn changes_after(directory: InodeNumber, version: u64) -> Range<Key<Bytes, ByVersion>> {
    change(directory, version.saturating_add(1))..change(directory, u64::MAX)
}

/// A new partition of a directory, which is still pulling its entries from the old one.
pub fn construction(directory: InodeNumber) -> Key<Construction, ByInode> {
    key(b'K', &[directory.0], b"")
}

pub fn constructions() -> Range<Key<Construction, ByInode>> {
    table(b'K', 0)
}

/// A deleted volume whose inodes from the value on have yet to be looked for.
pub fn purge(volume: VolumeNumber) -> Key<u64, ByVolume> {
    key(b'P', &[volume.0], b"")
}

pub fn purges() -> Range<Key<u64, ByVolume>> {
    table(b'P', 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_discard_with_a_flipped_high_bit_is_not_taken_for_a_real_groups() {
        assert_eq!(discard(3, InodeNumber(9)).group(), 3);
        let damaged: Key<DiscardRecord, ByCopy> = key(b'X', &[(1 << 32) + 3, 9], b"");
        assert_eq!(damaged.group(), u32::MAX);
    }
}
