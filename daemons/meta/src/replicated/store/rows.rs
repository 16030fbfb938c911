//! The current rows: those on disk, under the changes that have not been flushed.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use cpfs_layout::levels;
use cpfs_proto::{RaftProgress, SnapshotRow};
use prost::Message;
use redb::ReadOnlyTable;

use super::keys::{self, Key};

const PAGE_BYTES: usize = 1 << 20;
/// A flush writes a new page of the database for a row, unless it shares one with another.
const FLUSH_BYTES_PER_ROW: u64 = 4096;
const ROW_OVERHEAD_BYTES: u64 = 64;

/// A table as it was at one moment.
pub(super) type Table = ReadOnlyTable<&'static [u8], &'static [u8]>;

/// A change to one row that is only in memory.
#[derive(Clone)]
pub(super) struct Unflushed {
    /// `None` for a row that was removed.
    pub value: Option<Bytes>,
    /// `Rows::written_bytes` after this change, which tells a flush whether it has covered it.
    pub written_bytes: u64,
}

impl Unflushed {
    /// The room that its value takes. redb rounds a row, with its key and a header, up to a power of two.
    fn value_bytes(&self) -> u64 {
        self.value.as_ref().map_or(0, |value| (value.len() as u64 + ROW_OVERHEAD_BYTES).next_power_of_two())
    }
}

/// A value that is read from a row so often that it is kept decoded.
#[derive(Clone, Default)]
struct Cached<T>(OnceLock<T>);

impl<T: Copy> Cached<T> {
    fn get_or_read(&self, read: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        if let Some(known) = self.0.get() {
            return Ok(*known);
        }
        let value = read()?;
        Ok(*self.0.get_or_init(|| value))
    }

    /// Must be called whenever the row may have changed.
    fn forget(&mut self) {
        self.0.take();
    }
}

/// The whole state of a shard at one place in its log. A clone stays as the rows were at that moment.
#[derive(Clone)]
pub struct Rows {
    disk: Arc<Table>,
    pub(super) unflushed: BTreeMap<Bytes, Unflushed>,
    /// The bytes of all changes so far. It only rises, so it also orders them.
    pub(super) written_bytes: u64,
    /// `written_bytes` at the last flush, and so never more than that.
    flushed_bytes: u64,
    /// The room for the values in `unflushed`.
    value_bytes: u64,
    /// What `unflushed` had before each change of the present command, oldest first.
    undo: Vec<(Bytes, Option<Unflushed>)>,
    /// How many of those came before the last `keep`.
    kept: usize,
    /// Which version of the store's incoming snapshot these rows are, if they are one.
    pub(super) incoming_version: Option<u64>,
    /// Read from the cluster's row, since every name needs it.
    hash_key: Cached<(u64, u64)>,
    /// Read from its row, since every append needs it.
    level: Cached<u32>,
    /// The last entry that was applied, and the members of the shard there.
    pub progress: RaftProgress,
    pub shard: u8,
}

impl Rows {
    pub(super) fn new(disk: Table, shard: u8) -> io::Result<Self> {
        let mut rows = Self {
            disk: Arc::new(disk),
            unflushed: BTreeMap::new(),
            written_bytes: 0,
            flushed_bytes: 0,
            value_bytes: 0,
            undo: Vec::new(),
            kept: 0,
            incoming_version: None,
            hash_key: Cached::default(),
            level: Cached::default(),
            progress: RaftProgress::default(),
            shard,
        };
        // A store that has never been flushed has no such row.
        rows.progress = rows.get(&keys::progress())?.unwrap_or_default();
        Ok(rows)
    }

    pub fn get<Value: Message + Default, Order>(&self, key: &Key<Value, Order>) -> io::Result<Option<Value>> {
        Ok(match self.unflushed.get(&key.0) {
            Some(row) => row.value.clone().map(Value::decode).transpose()?,
            None => {
                let row = self.disk.get_owned(&key.0[..]).map_err(io::Error::other)?;
                row.map(|row| Value::decode(row.value())).transpose()?
            }
        })
    }

    /// Reads a row's pages, and decodes nothing.
    pub fn touch<Value, Order>(&self, key: &Key<Value, Order>) -> io::Result<()> {
        if !self.unflushed.contains_key(&key.0) {
            self.disk.get_owned(&key.0[..]).map_err(io::Error::other)?;
        }
        Ok(())
    }

    /// Reads the pages of the first `limit` rows of a range, and decodes nothing.
    pub fn touch_range<Value, Order>(&self, range: Range<Key<Value, Order>>, limit: usize) -> io::Result<()> {
        let mut count = 0;
        self.visit(range.start.0..range.end.0, |_, _| {
            count += 1;
            Ok(count < limit)
        })
    }

    /// The key of the hash of names.
    pub(super) fn hash_key(&self) -> io::Result<(u64, u64)> {
        self.hash_key.get_or_read(|| {
            // The row is absent until the cluster has been founded, or adopted.
            let cluster = self.get(&keys::cluster())?.unwrap_or_default();
            Ok((cluster.hash_key_low, cluster.hash_key_high))
        })
    }

    /// The shard's feature level.
    pub fn level(&self) -> io::Result<u32> {
        self.level.get_or_read(|| Ok(self.get(&keys::level())?.unwrap_or(levels::FIRST)))
    }

    /// The place in the log of the last entry that was applied.
    pub fn applied_index(&self) -> u64 {
        self.progress.applied.map_or(0, |id| id.index)
    }

    /// The first `limit` rows of a range, in order.
    pub fn scan<Value: Message + Default, Order>(
        &self,
        range: Range<Key<Value, Order>>,
        limit: usize,
    ) -> io::Result<Vec<(Key<Value, Order>, Value)>> {
        let mut found = Vec::new();
        self.visit(range.start.0..range.end.0, |key, value| {
            if found.len() < limit {
                found.push((Key::from_bytes(Bytes::copy_from_slice(key)), Value::decode(value)?));
            }
            Ok(found.len() < limit)
        })?;
        Ok(found)
    }

    /// Hands over each row of a range in turn.
    pub fn each<Value: Message + Default, Order>(
        &self,
        range: Range<Key<Value, Order>>,
        mut take: impl FnMut(Key<Value, Order>, Value) -> io::Result<()>,
    ) -> io::Result<()> {
        self.visit(range.start.0..range.end.0, |key, value| {
            take(Key::from_bytes(Bytes::copy_from_slice(key)), Value::decode(value)?)?;
            Ok(true)
        })
    }

    /// The next page of rows of every table, as they are stored. It is empty only at the end.
    pub fn page_after(&self, last: Option<&Bytes>) -> io::Result<Vec<SnapshotRow>> {
        let start = last.map_or_else(Bytes::new, |last| [&last[..], &[0]].concat().into());
        let mut page = Vec::new();
        let mut bytes = 0;
        self.visit(start..Bytes::from_static(&[u8::MAX]), |key, value| {
            page.push(SnapshotRow { key: Bytes::copy_from_slice(key), value: Bytes::copy_from_slice(value) });
            bytes += key.len() + value.len();
            Ok(bytes < PAGE_BYTES)
        })?;
        Ok(page)
    }

    /// Merges the rows on disk with the unflushed changes, in order, for as long as `take` returns true.
    fn visit(
        &self,
        Range { start, end }: Range<Bytes>,
        mut take: impl FnMut(&[u8], &[u8]) -> io::Result<bool>,
    ) -> io::Result<()> {
        if start >= end {
            return Ok(());
        }
        let mut disk = self.disk.range_owned(&start[..]..&end[..]).map_err(io::Error::other)?;
        let mut next_on_disk = || disk.next().transpose().map_err(io::Error::other);
        let mut below = next_on_disk()?;
        let mut unflushed = self.unflushed.range(start..end).peekable();
        loop {
            let comes_first =
                |(key, _): &(&Bytes, _)| below.as_ref().is_none_or(|(low, _)| key[..] <= *low.value());
            let goes_on = if let Some((key, row)) = unflushed.next_if(comes_first) {
                if below.as_ref().is_some_and(|(low, _)| key[..] == *low.value()) {
                    below = next_on_disk()?;
                }
                match &row.value {
                    Some(value) => take(key, value)?,
                    None => true,
                }
            } else if let Some((key, value)) = std::mem::replace(&mut below, next_on_disk()?) {
                take(key.value(), value.value())?
            } else {
                false
            };
            if !goes_on {
                return Ok(());
            }
        }
    }

    /// Like every change, it can be rolled back until the next `keep`.
    pub fn put<Value: Message, Order>(&mut self, key: Key<Value, Order>, value: &Value) {
        self.set(key.0, Some(value.encode_to_vec().into()));
    }

    pub fn remove<Value, Order>(&mut self, key: Key<Value, Order>) {
        self.set(key.0, None);
    }

    /// Removes every row of a range.
    pub fn remove_range<Value: Message + Default, Order>(
        &mut self,
        range: Range<Key<Value, Order>>,
    ) -> io::Result<()> {
        for (key, _) in self.scan(range, usize::MAX)? {
            self.remove(key);
        }
        Ok(())
    }

    /// Puts the changes so far out of the reach of `roll_back`.
    pub fn keep(&mut self) {
        self.kept = self.undo.len();
    }

    /// Makes the changes so far final.
    pub fn end_command(&mut self) {
        self.undo.clear();
        self.kept = 0;
    }

    /// Undoes every change since the last `end_command`, kept or not.
    pub fn undo_command(&mut self) {
        self.kept = 0;
        self.roll_back();
    }

    /// Undoes every change since the last `keep`.
    pub fn roll_back(&mut self) {
        self.hash_key.forget();
        self.level.forget();
        for (key, earlier) in self.undo.split_off(self.kept).into_iter().rev() {
            self.replace(key, earlier);
        }
    }

    /// Drops the changes that a flush has covered, and reads from its table from now on.
    pub(super) fn note_flushed(&mut self, written_bytes: u64, disk: Table) {
        debug_assert!(self.flushed_bytes <= written_bytes, "flushes must not overtake each other");
        self.unflushed.retain(|_, row| row.written_bytes > written_bytes);
        self.value_bytes = self.unflushed.values().map(Unflushed::value_bytes).sum();
        self.disk = Arc::new(disk);
        self.flushed_bytes = written_bytes;
    }

    /// How much the next flush has to cover.
    pub fn unflushed_bytes(&self) -> u64 {
        self.written_bytes - self.flushed_bytes
    }

    /// About the most room that the next flush takes.
    pub fn flush_bytes(&self) -> u64 {
        self.value_bytes + FLUSH_BYTES_PER_ROW * self.unflushed.len() as u64
    }

    fn set(&mut self, key: Bytes, value: Option<Bytes>) {
        if key == keys::CLUSTER {
            self.hash_key.forget();
        } else if key == keys::LEVEL {
            self.level.forget();
        }
        self.written_bytes += (key.len() + value.as_ref().map_or(0, Bytes::len)) as u64;
        let earlier = self.replace(key.clone(), Some(Unflushed { value, written_bytes: self.written_bytes }));
        self.undo.push((key, earlier));
    }

    /// Sets or drops a row's unflushed change, and returns the one before.
    fn replace(&mut self, key: Bytes, change: Option<Unflushed>) -> Option<Unflushed> {
        self.value_bytes += change.as_ref().map_or(0, Unflushed::value_bytes);
        let earlier = match change {
            Some(change) => self.unflushed.insert(key, change),
            None => self.unflushed.remove(&key),
        };
        self.value_bytes -= earlier.as_ref().map_or(0, Unflushed::value_bytes);
        earlier
    }
}
