//! Readings of the cluster record and of inodes that concern shards.

use crate::{ClusterRecord, EntryRecord, FileKind, Inode, PERMISSION_BITS, ShardAddresses, ShardRecord};

impl ClusterRecord {
    /// How many shards are in use: the most that have all answered and number a power of two.
    pub fn shard_count(&self) -> u32 {
        1 << (1 + self.shards.iter().take_while(|shard| !shard.uuid.is_empty()).count()).ilog2()
    }

    /// From shard 1 on.
    pub fn shard_addresses(&self) -> Vec<ShardAddresses> {
        self.shards
            .iter()
            .map(|ShardRecord { addresses, .. }| ShardAddresses { addresses: addresses.clone() })
            .collect()
    }
}

impl Inode {
    pub fn entry(&self) -> EntryRecord {
        EntryRecord { inode: self.number, kind: self.mode & !PERMISSION_BITS }
    }

    pub fn is_in_transaction(&self) -> bool {
        self.is_locked || self.locked_names > 0
    }
}

impl EntryRecord {
    pub fn is(&self, kind: FileKind) -> bool {
        self.kind == kind as u32
    }
}
