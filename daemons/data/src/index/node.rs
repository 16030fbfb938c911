//! The nodes of a tree, and their stored form.

use std::io;
use std::ops::AddAssign;

use bytes::Bytes;
use cpfs_proto::{IndexEntry, IndexPage, decode_exactly};
use prost::Message;

use crate::objects::Usage;

pub const PAGE_BYTES: u64 = 4096;
/// What a page has room for, after its length and its height.
pub const ENTRY_BYTES_PER_PAGE: usize = PAGE_BYTES as usize - 4;

pub type Key = u128;

/// What an entry stands for, or all the entries under it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Weight {
    pub objects: u64,
    pub usage: Usage,
    /// Those of the blocks that are in packs.
    pub packed_blocks: u64,
}

impl AddAssign for Weight {
    fn add_assign(&mut self, other: Self) {
        self.objects += other.objects;
        self.usage += other.usage;
        self.packed_blocks += other.packed_blocks;
    }
}

/// Where a page is, and what it must hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct PageLink {
    pub number: u64,
    pub checksum: u32,
}

/// In a leaf, a value. In any other node, a child, under the greatest key that the child has.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Entry {
    pub key: Key,
    pub weight: Weight,
    pub value: Bytes,
    pub(super) child: PageLink,
}

impl Entry {
    pub fn new(key: Key, weight: Weight, value: Bytes) -> Self {
        Self { key, weight, value, child: PageLink::default() }
    }

    /// The room that it takes in a page.
    pub(super) fn stored_bytes(&self) -> usize {
        let length = IndexEntry::from(self).encoded_len();
        1 + prost::length_delimiter_len(length) + length
    }
}

impl From<&Entry> for IndexEntry {
    fn from(entry: &Entry) -> Self {
        Self {
            key_high: (entry.key >> 64) as u64,
            key_low: entry.key as u64,
            value: entry.value.clone(),
            page: entry.child.number,
            checksum: entry.child.checksum,
            objects: entry.weight.objects,
            data_blocks: entry.weight.usage.data_blocks,
            parity_blocks: entry.weight.usage.parity_blocks,
            packed_blocks: entry.weight.packed_blocks,
        }
    }
}

impl From<IndexEntry> for Entry {
    fn from(stored: IndexEntry) -> Self {
        let usage = Usage { data_blocks: stored.data_blocks, parity_blocks: stored.parity_blocks };
        Self {
            key: Key::from(stored.key_high) << 64 | Key::from(stored.key_low),
            weight: Weight { objects: stored.objects, usage, packed_blocks: stored.packed_blocks },
            value: stored.value,
            child: PageLink { number: stored.page, checksum: stored.checksum },
        }
    }
}

/// The content of one page.
pub struct Node {
    /// 0 for a leaf.
    pub height: u32,
    /// In the order of their keys. There is at least one.
    pub entries: Vec<Entry>,
}

impl Node {
    pub fn is_leaf(&self) -> bool {
        self.height == 0
    }

    /// The entries whose keys are this one or greater.
    pub fn entries_from(&self, key: Key) -> &[Entry] {
        &self.entries[self.entries.partition_point(|entry| entry.key < key)..]
    }

    pub fn encode(&self) -> Vec<u8> {
        let page = IndexPage { height: self.height, entries: self.entries.iter().map(Into::into).collect() };
        let body = page.encode_to_vec();
        let mut bytes = [&(body.len() as u16).to_le_bytes()[..], &body].concat();
        debug_assert!(bytes.len() as u64 <= PAGE_BYTES, "a node fits its page");
        bytes.resize(PAGE_BYTES as usize, 0);
        bytes
    }

    /// Decodes a page whose checksum is right.
    pub fn decode(page: Bytes) -> io::Result<Self> {
        let body = page
            .split_first_chunk()
            .and_then(|(length, rest)| rest.get(..u16::from_le_bytes(*length).into()));
        let body = body.ok_or_else(|| damaged("a page has an impossible length"))?;
        let IndexPage { height, entries } = decode_exactly(page.slice_ref(body))?;
        let entries: Vec<Entry> = entries.into_iter().map(Into::into).collect();
        if entries.is_empty() || !entries.is_sorted_by(|one, next| one.key < next.key) {
            return Err(damaged("a page's keys are out of order"));
        }
        Ok(Self { height, entries })
    }
}

/// The error for an index that cannot be believed.
pub fn damaged(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("its index is damaged: {what}"))
}
