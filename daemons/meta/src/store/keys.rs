//! The store's keys. Each is a letter and big-endian numbers, and knows the type of its value.

use std::marker::PhantomData;
use std::ops::Range;

use bytes::Bytes;
use cpfs_proto::{ClusterRecord, EntryRecord, Inode, Outcome, RaftProgress, SessionRecord, VolumeRecord};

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

    /// The same row, to be decoded as a message with fewer fields.
    pub fn read_as<Part>(self) -> Key<Part> {
        Key::from_bytes(self.0)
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
}

pub fn progress() -> Key<RaftProgress> {
    key(b'p', &[], b"")
}

pub fn cluster() -> Key<ClusterRecord> {
    key(b'c', &[], b"")
}

/// The last number given out.
pub fn counter(counter: Counter) -> Key<u64> {
    key(b'n', &[counter as u64], b"")
}

pub fn inode(number: u64) -> Key<Inode> {
    key(b'I', &[number], b"")
}

pub fn inodes(from: u64) -> Range<Key<Inode>> {
    table(b'I', from)
}

pub fn all_entries() -> Range<Key<EntryRecord>> {
    table(b'E', 0)
}

pub fn entry(directory: u64, hash: u64, name: &[u8]) -> Key<EntryRecord> {
    key(b'E', &[directory, hash], name)
}

pub fn entries(directory: u64, from_hash: u64) -> Range<Key<EntryRecord>> {
    entry(directory, from_hash, b"")..entry(directory, u64::MAX, &[u8::MAX; 256])
}

pub fn volume(id: u64) -> Key<VolumeRecord> {
    key(b'V', &[id], b"")
}

pub fn volumes() -> Range<Key<VolumeRecord>> {
    table(b'V', 0)
}

pub fn volume_id(name: &str) -> Key<u64> {
    key(b'N', &[], name.as_bytes())
}

pub fn session(id: u64) -> Key<SessionRecord> {
    key(b'S', &[id], b"")
}

pub fn sessions() -> Range<Key<SessionRecord>> {
    table(b'S', 0)
}

pub fn outcome(session: u64, request: u64) -> Key<Outcome> {
    key(b'R', &[session, request], b"")
}

/// An inode that no name leads to. The value is its volume.
pub fn orphan(inode: u64) -> Key<u64> {
    key(b'O', &[inode], b"")
}

pub fn orphans(from: u64) -> Range<Key<u64>> {
    table(b'O', from)
}

/// An inode that has writers, or a range still to be cleared.
pub fn volatile(inode: u64) -> Key<()> {
    key(b'W', &[inode], b"")
}

pub fn volatiles() -> Range<Key<()>> {
    table(b'W', 0)
}
