//! The current rows: those on disk, under the changes that have not been flushed.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use cpfs_layout::levels;
use cpfs_proto::{RaftProgress, SnapshotRow};
use prost::Message;

use super::Table;
use super::keys::{self, Key};

const PAGE_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub(super) struct Unflushed {
    /// `None` for a row that was removed.
    pub value: Option<Bytes>,
    /// `Rows::written_bytes` after this change, which tells a flush whether it has covered it.
    pub written_bytes: u64,
}

/// A clone stays as the rows were at that moment.
#[derive(Clone)]
pub struct Rows {
    pub(super) disk: Arc<Table>,
    pub(super) unflushed: BTreeMap<Bytes, Unflushed>,
    pub(super) written_bytes: u64,
    pub(super) flushed_bytes: u64,
    undo: Vec<(Bytes, Option<Unflushed>)>,
    /// Read from the cluster's row, since every name needs it.
    hash_key: OnceLock<(u64, u64)>,
    /// Read from its row, since every append needs it.
    level: OnceLock<u32>,
    pub progress: RaftProgress,
    pub shard: u8,
}

impl Rows {
    pub(super) fn new(disk: Table, shard: u8) -> io::Result<Self> {
        let (unflushed, undo, progress) = Default::default();
        let mut rows = Self {
            disk: Arc::new(disk),
            unflushed,
            written_bytes: 0,
            flushed_bytes: 0,
            undo,
            hash_key: OnceLock::new(),
            level: OnceLock::new(),
            progress,
            shard,
        };
        rows.progress = rows.get(&keys::progress())?.unwrap_or_default();
        Ok(rows)
    }

    pub fn get<Value: Message + Default>(&self, key: &Key<Value>) -> io::Result<Option<Value>> {
        Ok(match self.unflushed.get(&key.0) {
            Some(row) => row.value.clone().map(Value::decode).transpose()?,
            None => {
                let row = self.disk.get_owned(&key.0[..]).map_err(io::Error::other)?;
                row.map(|row| Value::decode(row.value())).transpose()?
            }
        })
    }

    pub fn hash_key(&self) -> io::Result<(u64, u64)> {
        if let Some(known) = self.hash_key.get() {
            return Ok(*known);
        }
        let cluster = self.get(&keys::cluster())?.unwrap_or_default();
        Ok(*self.hash_key.get_or_init(|| (cluster.hash_key_low, cluster.hash_key_high)))
    }

    /// The shard's feature level.
    pub fn level(&self) -> io::Result<u32> {
        if let Some(known) = self.level.get() {
            return Ok(*known);
        }
        let level = self.get(&keys::level())?.unwrap_or(levels::FIRST);
        Ok(*self.level.get_or_init(|| level))
    }

    /// The place in the log of the last entry that was applied.
    pub fn applied_index(&self) -> u64 {
        self.progress.applied.map_or(0, |id| id.index)
    }

    /// The first `limit` rows of a range, in order.
    pub fn scan<Value: Message + Default>(
        &self,
        range: Range<Key<Value>>,
        limit: usize,
    ) -> io::Result<Vec<(Key<Value>, Value)>> {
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
    pub fn each<Value: Message + Default>(
        &self,
        range: Range<Key<Value>>,
        mut take: impl FnMut(Key<Value>, Value) -> io::Result<()>,
    ) -> io::Result<()> {
        self.visit(range.start.0..range.end.0, |key, value| {
            take(Key::from_bytes(Bytes::copy_from_slice(key)), Value::decode(value)?).map(|()| true)
        })
    }

    /// The next rows of every kind, as they are stored. It is empty only at the end.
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

    /// Goes on for as long as `take` says so.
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
                row.value.as_ref().map_or(Ok(true), |value| take(key, value))?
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

    pub fn put<Value: Message>(&mut self, key: Key<Value>, value: &Value) {
        self.set(key.0, Some(value.encode_to_vec().into()));
    }

    pub fn remove<Value>(&mut self, key: Key<Value>) {
        self.set(key.0, None);
    }

    /// Puts the changes so far out of the reach of `roll_back`.
    pub fn keep(&mut self) {
        self.undo.clear();
    }

    pub fn roll_back(&mut self) {
        self.hash_key.take();
        self.level.take();
        for (key, earlier) in self.undo.drain(..).rev() {
            match earlier {
                Some(row) => self.unflushed.insert(key, row),
                None => self.unflushed.remove(&key),
            };
        }
    }

    pub fn unflushed_bytes(&self) -> u64 {
        self.written_bytes - self.flushed_bytes
    }

    fn set(&mut self, key: Bytes, value: Option<Bytes>) {
        if key == keys::CLUSTER {
            self.hash_key.take();
        } else if key == keys::LEVEL {
            self.level.take();
        }
        self.written_bytes += (key.len() + value.as_ref().map_or(0, Bytes::len)) as u64;
        let earlier =
            self.unflushed.insert(key.clone(), Unflushed { value, written_bytes: self.written_bytes });
        self.undo.push((key, earlier));
    }
}
