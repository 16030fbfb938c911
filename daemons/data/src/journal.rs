//! Changes that must survive a crash whole: staged in memory, logged together, then put in place.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use cpfs_disk::{Disk, Log};
use cpfs_layout::InodeNumber;
use cpfs_layout::checksum::{BLOCK_BYTES, is_zero};
use cpfs_layout::stripe::Part;
use cpfs_proto::journal_entry::Kind;
use cpfs_proto::{FileState, JournalBatch, JournalBlock, JournalEntry, JournalState};
use prost::Message;

use crate::refusal::Refused;
use crate::store::Store;

pub const FOLDER: &str = "journal";
const SEGMENT_BYTES: u64 = 12 << 20;

/// The new content of some blocks of one inode. Each is a whole block.
pub type Blocks = BTreeMap<(Part, u64), Vec<u8>>;

#[derive(Default)]
struct Staged {
    blocks: Blocks,
    state: Option<FileState>,
}

pub struct Journal {
    log: Log,
    staged: BTreeMap<InodeNumber, Staged>,
    entries: Vec<Kind>,
    /// Changed in place since the last checkpoint began.
    unsynced: BTreeSet<InodeNumber>,
}

impl Journal {
    /// Replays the log into the store, and hands `other` the entries that are not about files.
    pub fn open(disk: Arc<dyn Disk>, store: &mut Store, mut other: impl FnMut(Kind)) -> io::Result<Self> {
        let (log, records) = Log::open(disk, FOLDER)?;
        let mut entries = Vec::new();
        for record in records {
            entries.extend(JournalBatch::decode(record)?.entries.into_iter().filter_map(|entry| entry.kind));
        }
        let mut superseded_at = BTreeMap::new();
        for (position, entry) in entries.iter().enumerate() {
            if let Kind::Superseded(inode) | Kind::Removed(inode) = entry {
                superseded_at.insert(InodeNumber(*inode), position);
            }
        }
        let mut journal =
            Self { log, staged: BTreeMap::new(), entries: Vec::new(), unsynced: BTreeSet::new() };
        for (position, entry) in entries.into_iter().enumerate() {
            match subject(&entry) {
                None => other(entry),
                Some(inode) if superseded_at.get(&inode).is_some_and(|later| position < *later) => {}
                Some(_) => journal.put_in_place(store, &entry)?,
            }
        }
        Ok(journal)
    }

    /// A whole block as it will be once what is staged has been committed.
    pub fn block(
        &self,
        store: &mut Store,
        inode: InodeNumber,
        part: Part,
        index: u64,
    ) -> Result<Vec<u8>, Refused> {
        if let Some(block) = self.staged.get(&inode).and_then(|staged| staged.blocks.get(&(part, index))) {
            return Ok(block.clone());
        }
        let mut block = store.file(inode)?.read(part, index..index + 1)?;
        block.resize(BLOCK_BYTES, 0);
        Ok(block)
    }

    /// Likewise, a file's state.
    pub fn state(&self, store: &mut Store, inode: InodeNumber) -> Result<FileState, Refused> {
        let stored = store.file(inode)?.state()?;
        Ok(self
            .staged
            .get(&inode)
            .and_then(|staged| staged.state)
            .map_or(stored, |staged| merged(stored, staged)))
    }

    pub fn stage(&mut self, inode: InodeNumber, blocks: Blocks, state: FileState) {
        let staged = self.staged.entry(inode).or_default();
        staged.blocks.extend(blocks);
        staged.state = Some(merged(staged.state.unwrap_or_default(), state));
    }

    pub fn record(&mut self, entry: Kind) {
        self.entries.push(entry);
    }

    pub fn staged_bytes(&self) -> usize {
        self.staged.values().map(|staged| staged.blocks.len() * BLOCK_BYTES).sum()
    }

    pub fn has_work(&self) -> bool {
        !self.staged.is_empty() || !self.entries.is_empty()
    }

    /// Makes all that is staged durable with one sync, and only then lets it touch the files.
    pub fn commit(&mut self, store: &mut Store) -> io::Result<()> {
        let mut entries = Vec::new();
        for (InodeNumber(inode), staged) in std::mem::take(&mut self.staged) {
            entries.extend(staged.blocks.into_iter().map(|((part, index), content)| {
                let content = if is_zero(&content) { Bytes::new() } else { content.into() };
                Kind::Block(JournalBlock { inode, parity: part == Part::Parity, index, content })
            }));
            entries.push(Kind::State(JournalState { inode, state: staged.state }));
        }
        entries.append(&mut self.entries);
        self.log.append(&encode(entries.clone()))?;
        entries.iter().try_for_each(|entry| self.put_in_place(store, entry))
    }

    /// How many times over the newest segment has reached the size at which to begin another.
    pub fn fullness(&self) -> u64 {
        self.log.segment_bytes() / SEGMENT_BYTES
    }

    /// Starts a segment with `carried`. Once the returned inodes are synced, earlier ones may go.
    pub fn begin_checkpoint(&mut self, carried: Vec<Kind>) -> io::Result<(u64, BTreeSet<InodeNumber>)> {
        Ok((self.log.rotate(&encode(carried))?, std::mem::take(&mut self.unsynced)))
    }

    pub fn finish_checkpoint(&mut self, segment: u64) -> io::Result<()> {
        self.log.discard_before(segment)
    }

    fn put_in_place(&mut self, store: &mut Store, entry: &Kind) -> io::Result<()> {
        let Some(inode) = subject(entry) else { return Ok(()) };
        self.unsynced.insert(inode);
        match entry {
            Kind::Block(JournalBlock { parity, index, content, .. }) => store.change(inode, |file| {
                let part = if *parity { Part::Parity } else { Part::Data };
                if content.is_empty() {
                    file.clear(part, *index..index + 1)
                } else {
                    file.write(part, *index, content)
                }
            }),
            // Fresh writes change the state without the journal, so the file's may be the later.
            Kind::State(JournalState { state, .. }) => store.change(inode, |file| {
                file.set_state(&merged(file.state().unwrap_or_default(), state.unwrap_or_default()))
            }),
            Kind::Removed(_) => store.remove(inode),
            _ => Ok(()),
        }
    }
}

/// Every field only rises, until a truncation supersedes the entries that raised it.
pub fn merged(one: FileState, other: FileState) -> FileState {
    FileState {
        fenced_below: one.fenced_below.max(other.fenced_below),
        newest_generation: one.newest_generation.max(other.newest_generation),
        end: one.end.max(other.end),
        mtime: one.mtime.max(other.mtime),
        synced_end: one.synced_end.max(other.synced_end),
    }
}

fn subject(entry: &Kind) -> Option<InodeNumber> {
    match entry {
        Kind::Block(JournalBlock { inode, .. })
        | Kind::State(JournalState { inode, .. })
        | Kind::Superseded(inode)
        | Kind::Removed(inode) => Some(InodeNumber(*inode)),
        Kind::Delta(_) | Kind::Delivered(_) | Kind::Applied(_) => None,
    }
}

fn encode(entries: Vec<Kind>) -> Vec<u8> {
    JournalBatch { entries: entries.into_iter().map(|kind| JournalEntry { kind: Some(kind) }).collect() }
        .encode_to_vec()
}
