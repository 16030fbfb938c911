//! The packs, which hold the blocks of small objects.
//!
//! Blocks are only ever added at the end, so a checkpoint writes them in one run and damages nothing if it is cut
//! short. A block that is no longer needed is punched out, and a pack with none left is removed.

use std::collections::BTreeMap;
use std::io;

use bytes::Bytes;
use cpfs_layout::spans::SpanSet;
use cpfs_proto::{Checkpoint, Run};

use crate::files::{LocalFile, PACK_BLOCKS, Patience, Writer, in_packs};
use crate::index::{Edits, Entry, Key, Tree, Weight};
use crate::objects::{BLOCK, Content, Extent};

/// New blocks go to the disk in writes of this size.
const WRITE_BYTES: usize = 1 << 20;

/// What one checkpoint does to the packs.
pub struct Packs {
    next_block: u64,
    /// The blocks just before `next_block`, which have not been written yet.
    unwritten: Vec<u8>,
    freed: SpanSet,
    /// By pack, how many more of its blocks are in use.
    changes: BTreeMap<u64, i64>,
}

impl Packs {
    pub fn new(next_block: u64) -> Self {
        Self { next_block, unwritten: Vec::new(), freed: SpanSet::default(), changes: BTreeMap::new() }
    }

    /// Gives back to the filesystem what a durable checkpoint has freed.
    pub fn give_back(checkpoint: &Checkpoint, writer: &mut Writer) -> io::Result<()> {
        for pack in &checkpoint.empty_packs {
            writer.remove(LocalFile::Pack(*pack))?;
        }
        for run in &checkpoint.freed_pack_blocks {
            for (pack, bytes) in in_packs(run.first..run.first + run.count) {
                writer.clear(LocalFile::Pack(pack), bytes)?;
            }
        }
        Ok(())
    }

    /// Drops what a checkpoint that was cut short had added. That is less than a pack.
    pub fn trim(&self, counts: &Tree, writer: &mut Writer) -> io::Result<()> {
        let pack = self.next_block / PACK_BLOCKS;
        match counts.get(pack.into(), Patience::Waiting)? {
            Some(_) => {
                writer.clear(LocalFile::Pack(pack), self.next_block % PACK_BLOCKS * BLOCK..u64::MAX)?
            }
            None => writer.remove(LocalFile::Pack(pack))?,
        }
        writer.remove(LocalFile::Pack(pack + 1))
    }

    /// Adds blocks, and returns the number of the first.
    pub fn add(&mut self, blocks: &[u8], writer: &mut Writer) -> io::Result<u64> {
        let first = self.next_block;
        self.next_block += blocks.len() as u64 / BLOCK;
        self.count(first, self.next_block - first, 1);
        self.unwritten.extend_from_slice(blocks);
        if self.unwritten.len() >= WRITE_BYTES {
            self.flush(writer)?;
        }
        Ok(first)
    }

    /// Takes back an extent's blocks, if it is packed.
    pub fn free(&mut self, extent: &Extent) {
        if let Content::Packed { first, .. } = extent.content {
            self.freed.insert(u128::from(first)..u128::from(first + extent.blocks()));
            self.count(first, extent.blocks(), -1);
        }
    }

    pub fn flush(&mut self, writer: &mut Writer) -> io::Result<()> {
        let mut rest = &self.unwritten[..];
        for (pack, bytes) in in_packs(self.next_block - rest.len() as u64 / BLOCK..self.next_block) {
            let (head, tail) = rest.split_at((bytes.end - bytes.start) as usize);
            if !head.is_empty() {
                writer.write(LocalFile::Pack(pack), bytes.start, head)?;
            }
            rest = tail;
        }
        self.unwritten.clear();
        Ok(())
    }

    /// Puts the packs' part in the new checkpoint, and returns the edits to the tree of their counts.
    pub fn finish(self, counts: &Tree, checkpoint: &mut Checkpoint) -> io::Result<Edits> {
        debug_assert!(self.unwritten.is_empty(), "every block that the index names is written");
        let mut edits = Edits::default();
        for (pack, change) in self.changes {
            let key = Key::from(pack);
            let before = counts.get(key, Patience::Waiting)?.map_or(0, |entry| entry.weight.packed_blocks);
            let packed_blocks = before.saturating_add_signed(change);
            if packed_blocks == 0 {
                edits.remove(key..=key);
                checkpoint.empty_packs.push(pack);
            } else {
                edits.put(Entry::new(key, Weight { packed_blocks, ..Weight::default() }, Bytes::new()));
            }
        }
        let runs = self
            .freed
            .spans()
            .map(|run| Run { first: run.start as u64, count: (run.end - run.start) as u64 });
        checkpoint.freed_pack_blocks = runs.collect();
        checkpoint.next_pack_block = self.next_block;
        Ok(edits)
    }

    fn count(&mut self, first: u64, blocks: u64, sign: i64) {
        for (pack, bytes) in in_packs(first..first + blocks) {
            *self.changes.entry(pack).or_default() += sign * ((bytes.end - bytes.start) / BLOCK) as i64;
        }
    }
}
