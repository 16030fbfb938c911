//! What is known of a directory that has split. Each partition has its own record, lease and names.
//!
//! The first partition's are kept as those of the directory itself. This module has the others.

use std::collections::BTreeMap;

use cpfs_layout::InodeNumber;
use cpfs_layout::partitions::{Partition, PartitionMap, shard_of};
use cpfs_net::striping::files::partition_of;
use cpfs_proto::Inode;

use super::names::Names;

/// One of a directory's partitions after the first.
#[derive(Default)]
pub struct CachedPartition {
    record: Inode,
    /// The names are present exactly while the partition is leased.
    names: Option<Box<Names>>,
}

impl CachedPartition {
    pub fn record(&self) -> &Inode {
        &self.record
    }

    pub fn is_leased(&self) -> bool {
        self.names.is_some()
    }

    pub(super) fn leased_version(&self) -> u64 {
        if self.is_leased() { self.record.version } else { 0 }
    }
}

/// The splits of one directory that this client has heard of.
#[derive(Default)]
pub struct Partitions {
    map: PartitionMap,
    /// The partitions after the first, by shard.
    others: BTreeMap<u8, CachedPartition>,
}

impl Partitions {
    pub fn learn(&mut self, partition: Partition) {
        self.map.learn(partition);
    }

    /// The index of the partition that has a name's hash.
    pub fn route(&self, hash: u64) -> u32 {
        self.map.route(hash)
    }

    pub fn on(&self, shard: u8) -> Option<&CachedPartition> {
        self.others.get(&shard)
    }

    pub fn into_shards(self) -> Vec<u8> {
        self.others.into_keys().collect()
    }

    pub fn names_on(&mut self, shard: u8) -> Option<&mut Names> {
        self.others.get_mut(&shard)?.names.as_deref_mut()
    }

    pub fn all_names(&mut self) -> impl Iterator<Item = &mut Names> {
        self.others.values_mut().filter_map(|partition| partition.names.as_deref_mut())
    }

    /// Returns whether this ends the partition's lease.
    pub fn take_record(&mut self, shard: u8, record: Inode, is_leased: bool) -> bool {
        let partition = self.others.entry(shard).or_default();
        let was_leased = partition.is_leased();
        if is_leased {
            partition.names.get_or_insert_default().note_record(&partition.record, &record);
        } else {
            partition.names = None;
        }
        // Only the first partition's extended attributes are read.
        partition.record = Inode { xattrs: Vec::new(), ..record };
        was_leased && !is_leased
    }

    /// Returns whether a partition is known on the shard.
    pub fn end_lease(&mut self, shard: u8) -> bool {
        let Some(partition) = self.others.get_mut(&shard) else { return false };
        partition.names = None;
        true
    }
}

/// The shards of the partitions that have split off from `first`, each with the partition if it is known.
///
/// The records are followed and not the map, so that no entry is counted on both sides of a split.
pub fn split_from<'a>(
    first: &Inode,
    known: Option<&'a Partitions>,
) -> Vec<(u8, Option<&'a CachedPartition>)> {
    let mut found = Vec::new();
    if first.links == 0 {
        return found;
    }
    let mut unread: Vec<_> = partition_of(first).children().collect();
    while let Some(Partition { index, .. }) = unread.pop() {
        let shard = shard_of(InodeNumber(first.number), index);
        let on_shard = known.and_then(|partitions| partitions.on(shard));
        let partition = on_shard.filter(|partition| partition.record.partition == index);
        if let Some(partition) = partition {
            unread.extend(partition_of(&partition.record).children());
        }
        found.push((shard, partition));
    }
    found
}
