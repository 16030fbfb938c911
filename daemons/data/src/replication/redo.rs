//! The redo records that a server keeps. `cpfs_net::striping::redo` gives the steps.

use std::collections::BTreeMap;

use bytes::Bytes;
use cpfs_layout::InodeNumber;
use cpfs_layout::checksum::BLOCK_BYTES;
use cpfs_proto::journal_entry::Kind;
use cpfs_proto::{RedoRecord, RedoWrite};

/// The most blocks that the records may touch. They are in memory, they are carried into each segment of the journal,
/// and their replay may draw on the reserve.
const MOST_BLOCKS: u64 = 1024;

/// A record's file, the generation of its lease, and its number.
type Key = (InodeNumber, u64, u64);

/// The records that are not known to be settled.
#[derive(Default)]
pub struct RedoRecords {
    records: BTreeMap<Key, RedoRecord>,
    blocks: u64,
}

impl RedoRecords {
    pub fn has_room_for(&self, record: &RedoRecord) -> bool {
        self.blocks + blocks_of(record) <= MOST_BLOCKS
    }

    pub fn has(&self, record: &RedoRecord) -> bool {
        self.records.contains_key(&key_of(record))
    }

    pub fn all(&self) -> impl Iterator<Item = &RedoRecord> {
        self.records.values()
    }

    pub fn of(&self, inode: InodeNumber) -> impl Iterator<Item = &RedoRecord> {
        self.records.range((inode, 0, 0)..=(inode, u64::MAX, u64::MAX)).map(|(_, record)| record)
    }

    /// The files that have any.
    pub fn inodes(&self) -> Vec<InodeNumber> {
        let mut inodes: Vec<_> = self.records.keys().map(|(inode, ..)| *inode).collect();
        inodes.dedup();
        inodes
    }

    /// Returns the entry to journal.
    pub fn insert(&mut self, record: &RedoRecord) -> Kind {
        // A copy, so that the record does not keep the whole buffer that its bytes came in.
        let copy = |write: &RedoWrite| RedoWrite {
            offset: write.offset,
            bytes: Bytes::copy_from_slice(&write.bytes),
        };
        let record = RedoRecord { writes: record.writes.iter().map(copy).collect(), ..*record };
        self.remove(&record);
        self.blocks += blocks_of(&record);
        self.records.insert(key_of(&record), record.clone());
        Kind::RedoKept(record)
    }

    /// Drops some of a file's records, and returns the entries to journal.
    pub fn drop_where(&mut self, inode: InodeNumber, is_unwanted: impl Fn(&RedoRecord) -> bool) -> Vec<Kind> {
        let unwanted = self.of(inode).filter(|record| is_unwanted(record));
        let names: Vec<_> = unwanted.map(|record| RedoRecord { writes: Vec::new(), ..*record }).collect();
        for name in &names {
            self.remove(name);
        }
        names.into_iter().map(Kind::RedoDropped).collect()
    }

    pub fn remove(&mut self, record: &RedoRecord) {
        if let Some(removed) = self.records.remove(&key_of(record)) {
            self.blocks -= blocks_of(&removed);
        }
    }

    /// The entries from which a replay of the journal makes this again.
    pub fn carried(&self) -> impl Iterator<Item = Kind> {
        self.all().cloned().map(Kind::RedoKept)
    }
}

fn key_of(record: &RedoRecord) -> Key {
    (record.inode(), record.generation(), record.number)
}

fn blocks_of(record: &RedoRecord) -> u64 {
    let touched =
        |write: &RedoWrite| (write.offset as usize % BLOCK_BYTES + write.bytes.len()).div_ceil(BLOCK_BYTES);
    record.writes.iter().map(touched).sum::<usize>() as u64
}
