//! Changes that must survive a crash whole. They are *staged* in memory, and then logged together as one record.
//!
//! A *file entry* changes an inode's files: its blocks, its header, or whether it exists. The journal also logs
//! the entries of the replication state, in the same records, and does not look inside those.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use cpfs_disk::{Disk, Log};
use cpfs_layout::InodeNumber;
use cpfs_layout::checksum::{BLOCK_BYTES, is_zero};
use cpfs_layout::limits::FILE_BYTES;
use cpfs_layout::stripe::Part;
use cpfs_proto::journal_entry::Kind;
use cpfs_proto::{FileState, JournalBatch, JournalBlock, JournalEntry, JournalState, decode_exactly};
use prost::Message;

use super::blocks::{BLOCK, BlockMap};

pub const FOLDER: &str = "journal";
pub const SEGMENT_BYTES: u64 = 12 << 20;
/// The longest run of blocks that a replay believes. It is far more than one commit has.
const LONGEST_RUN_BYTES: u64 = 1 << 30;

/// What the next commit changes in one inode's files.
#[derive(Default)]
pub(super) struct Staged {
    pub blocks: BlockMap,
    /// It is merged into the header.
    pub state: FileState,
}

/// The log of changes, and the changes that are waiting for it.
pub struct Journal {
    log: Log,
    /// How much a segment may grow before a checkpoint is due.
    segment_bytes: u64,
    /// The size of the record that the last checkpoint began the newest segment with.
    carried_bytes: u64,
    /// Commits in this disk's life. An older copy of the disk has fewer.
    ///
    /// Checkpoints do not count, or restarts would bring an old copy up to any number.
    commits: u64,
    staged: BTreeMap<InodeNumber, Staged>,
    /// The other entries of the next commit. They follow those of `staged` in its record.
    entries: Vec<Kind>,
    /// Whether somebody is waiting for the next commit. It is set whenever anything is staged.
    needs_commit: bool,
}

impl Journal {
    /// Opens the log, and returns the entries to replay, in order.
    pub(super) fn open(disk: Arc<dyn Disk>, segment_bytes: u64) -> io::Result<(Self, Vec<Kind>)> {
        let (log, records) = Log::open(disk, FOLDER)?;
        let mut entries = Vec::new();
        let mut commits = 0;
        for record in records {
            let batch: JournalBatch = decode_exactly(record).map_err(unreadable)?;
            commits = batch.number;
            for entry in batch.entries {
                entries.push(entry.kind.ok_or_else(|| unreadable(io::Error::other("it is empty")))?);
            }
        }
        // All are checked before any is applied.
        if entries.iter().any(|entry| matches!(entry, Kind::Block(run) if !is_possible(run))) {
            return Err(io::Error::new(
                io::ErrorKind::InvalidData,
                "its journal has blocks that no file could have",
            ));
        }
        let journal = Self {
            log,
            segment_bytes,
            carried_bytes: 0,
            commits,
            staged: BTreeMap::new(),
            entries: Vec::new(),
            needs_commit: false,
        };
        Ok((journal, without_superseded(entries)))
    }

    /// Adds new blocks and a rise in a file's state to the next commit.
    pub fn stage(&mut self, inode: InodeNumber, blocks: BlockMap, state: FileState) {
        debug_assert!(
            blocks.values().flatten().all(|block| block.len() == BLOCK_BYTES),
            "the journal has whole blocks, so that a replay does not depend on a torn page"
        );
        let staged = self.staged.entry(inode).or_default();
        staged.blocks.extend(blocks);
        staged.state = staged.state.merged(state);
        self.needs_commit = true;
    }

    /// Adds an entry to the next commit.
    pub fn record(&mut self, entry: Kind) {
        self.entries.push(entry);
        self.needs_commit = true;
    }

    /// Adds an entry that goes with the next commit, and does not cause one until [`Self::hurry`].
    pub fn record_lazily(&mut self, entry: Kind) {
        self.entries.push(entry);
    }

    /// Makes the entries that were recorded lazily, if there are any, cause a commit.
    pub fn hurry(&mut self) {
        if !self.entries.is_empty() {
            self.needs_commit = true;
        }
    }

    pub fn needs_commit(&self) -> bool {
        self.needs_commit
    }

    pub fn commits(&self) -> u64 {
        self.commits
    }

    pub fn has_staged(&self, inode: InodeNumber) -> bool {
        self.staged.contains_key(&inode)
    }

    pub fn staged_bytes(&self) -> usize {
        self.staged.values().map(|staged| staged.blocks.len() * BLOCK_BYTES).sum()
    }

    pub(super) fn staged(&self, inode: InodeNumber) -> Option<&Staged> {
        self.staged.get(&inode)
    }

    /// Makes all that is waiting durable, with one sync, and returns its entries.
    pub(super) fn log_staged(&mut self) -> io::Result<Vec<Kind>> {
        let mut entries = Vec::new();
        if !self.needs_commit {
            debug_assert!(self.staged.is_empty(), "whatever is staged causes a commit");
            return Ok(entries);
        }
        self.needs_commit = false;
        for (inode, staged) in std::mem::take(&mut self.staged) {
            entries.extend(block_entries(inode, &staged.blocks));
            entries.push(Kind::State(JournalState { inode: inode.0, state: Some(staged.state) }));
        }
        entries.append(&mut self.entries);
        self.commits += 1;
        self.log.append(&self.encode(entries.clone()))?;
        Ok(entries)
    }

    /// How many times over the newest segment has reached the size at which to begin another.
    pub(super) fn fullness(&self) -> u64 {
        // What a checkpoint carries over can itself be large, and must not set off the next.
        (self.log.segment_bytes() - self.carried_bytes) / self.segment_bytes.max(self.carried_bytes)
    }

    /// Starts a segment with `carried`, and returns its number.
    pub(super) fn rotate(&mut self, carried: Vec<Kind>) -> io::Result<u64> {
        debug_assert!(!self.needs_commit, "a checkpoint must not carry a delta whose blocks are not logged");
        let record = self.encode(carried);
        self.carried_bytes = record.len() as u64;
        self.log.rotate(&record)
    }

    pub(super) fn discard_before(&mut self, segment: u64) -> io::Result<()> {
        self.log.discard_before(segment)
    }

    fn encode(&self, entries: Vec<Kind>) -> Vec<u8> {
        let entries = entries.into_iter().map(|kind| JournalEntry { kind: Some(kind) }).collect();
        JournalBatch { entries, number: self.commits }.encode_to_vec()
    }
}

/// The inode of a file entry, or `None` for any other entry.
pub(super) fn inode_of(entry: &Kind) -> Option<InodeNumber> {
    match entry {
        Kind::Block(run) => Some(run.inode()),
        Kind::State(state) => Some(state.inode()),
        Kind::Superseded(inode) | Kind::Removed(inode) => Some(InodeNumber(*inode)),
        _ => None,
    }
}

/// Leaves out the file entries that come before their inode's last `Superseded` or `Removed`.
fn without_superseded(entries: Vec<Kind>) -> Vec<Kind> {
    let mut superseded_at = BTreeMap::new();
    for (position, entry) in entries.iter().enumerate() {
        if let Kind::Superseded(inode) | Kind::Removed(inode) = entry {
            superseded_at.insert(InodeNumber(*inode), position);
        }
    }
    let mut kept = Vec::new();
    for (position, entry) in entries.into_iter().enumerate() {
        let superseded_at = inode_of(&entry).and_then(|inode| superseded_at.get(&inode));
        if superseded_at.is_none_or(|superseded_at| position >= *superseded_at) {
            kept.push(entry);
        }
    }
    kept
}

/// The error for an entry that cannot be read. Replaying the rest would leave the files in a state that they never had.
fn unreadable(cause: io::Error) -> io::Error {
    io::Error::new(cause.kind(), format!("its journal has an entry that cannot be replayed: {cause}"))
}

/// One entry for each run of adjacent blocks that are all known, or all unknown.
fn block_entries(inode: InodeNumber, blocks: &BlockMap) -> Vec<Kind> {
    let blocks: Vec<_> = blocks.iter().collect();
    let runs = blocks.chunk_by(|((part, index), block), ((next_part, next_index), next_block)| {
        part == next_part && index + 1 == *next_index && block.is_some() == next_block.is_some()
    });
    let mut entries = Vec::new();
    for run in runs {
        let ((part, index), first) = run[0];
        let mut known: Vec<_> = run.iter().filter_map(|(_, block)| block.as_deref()).collect();
        // Zeros at the end are left off.
        while known.pop_if(|block| is_zero(block)).is_some() {}
        entries.push(Kind::Block(JournalBlock {
            inode: inode.0,
            parity: *part == Part::Parity,
            index: *index,
            content: known.concat().into(),
            count: run.len() as u32,
            is_lost: first.is_none(),
        }));
    }
    entries
}

fn is_possible(run: &JournalBlock) -> bool {
    let bytes = u64::from(run.count) * BLOCK;
    (BLOCK..=LONGEST_RUN_BYTES).contains(&bytes)
        && run.content.len() as u64 <= bytes
        && run.index < FILE_BYTES / BLOCK
}
