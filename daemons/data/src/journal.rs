//! Changes that must survive a crash whole: staged in memory, logged together, then put in place.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::sync::Arc;

use cpfs_disk::{Disk, Log};
use cpfs_layout::InodeNumber;
use cpfs_layout::checksum::{BLOCK_BYTES, is_zero};
use cpfs_layout::limits::FILE_BYTES;
use cpfs_layout::stripe::Part;
use cpfs_proto::journal_entry::Kind;
use cpfs_proto::{FileState, JournalBatch, JournalBlock, JournalEntry, JournalState, decode_exactly};
use prost::Message;

use crate::file::BLOCK;
use crate::store::Store;

pub const FOLDER: &str = "journal";
pub const SEGMENT_BYTES: u64 = 12 << 20;
/// Far more than one commit has.
const LONGEST_RUN_BYTES: u64 = 1 << 30;

/// The content of some blocks of one inode. Each is a whole block, or `None` if it is not known.
pub type Blocks = BTreeMap<(Part, u64), Option<Vec<u8>>>;

#[derive(Default)]
struct Staged {
    blocks: Blocks,
    state: Option<FileState>,
}

pub struct Journal {
    log: Log,
    segment_bytes: u64,
    carried_bytes: u64,
    /// How many it has ever made. Checkpoints do not count, or restarts would bring an old copy up to any number.
    pub commits: u64,
    staged: BTreeMap<InodeNumber, Staged>,
    entries: Vec<Kind>,
    /// Durable, and not yet in the files.
    unplaced: Vec<Kind>,
    /// Nobody waits for the entries yet.
    is_idle: bool,
    /// Changed in place since the last checkpoint began.
    unsynced: BTreeSet<InodeNumber>,
}

impl Journal {
    /// Replays the log into the store, and hands `other` the entries that are not about files.
    pub fn open(
        disk: Arc<dyn Disk>,
        store: &mut Store,
        segment_bytes: u64,
        mut other: impl FnMut(Kind),
    ) -> io::Result<Self> {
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
        // Before any is put in place.
        if entries.iter().any(|entry| matches!(entry, Kind::Block(run) if !is_possible(run))) {
            return Err(io::Error::new(
                io::ErrorKind::InvalidData,
                "its journal has blocks that no file could have",
            ));
        }
        let mut superseded_at = BTreeMap::new();
        for (position, entry) in entries.iter().enumerate() {
            if let Kind::Superseded(inode) | Kind::Removed(inode) = entry {
                superseded_at.insert(InodeNumber(*inode), position);
            }
        }
        let (staged, unsynced) = Default::default();
        let mut journal = Self {
            log,
            segment_bytes,
            carried_bytes: 0,
            commits,
            staged,
            entries: Vec::new(),
            unplaced: Vec::new(),
            is_idle: true,
            unsynced,
        };
        for (position, entry) in entries.into_iter().enumerate() {
            match subject(&entry) {
                None => other(entry),
                Some(inode) if superseded_at.get(&inode).is_some_and(|later| position < *later) => {}
                Some(_) => journal.put_in_place(store, &entry)?,
            }
        }
        Ok(journal)
    }

    /// Adds blocks to `blocks` as they will be once what is staged has been committed.
    pub fn load(
        &self,
        store: &mut Store,
        inode: InodeNumber,
        part: Part,
        range: Range<u64>,
        blocks: &mut Blocks,
    ) -> io::Result<()> {
        let found = store.file(inode)?.examine(part, range.clone());
        let staged = self.staged.get(&inode);
        let mut stored = found.bytes.chunks(BLOCK_BYTES);
        for index in range {
            let mut block = stored.next().unwrap_or_default().to_vec();
            block.resize(BLOCK_BYTES, 0);
            let newer = staged.and_then(|staged| staged.blocks.get(&(part, index))).cloned();
            blocks.insert(
                (part, index),
                newer.unwrap_or_else(|| (!found.bad.contains(&index)).then_some(block)),
            );
        }
        Ok(())
    }

    /// Likewise, a file's state. `None` if its header is damaged.
    pub fn state(&self, store: &mut Store, inode: InodeNumber) -> io::Result<Option<FileState>> {
        let staged = self.staged.get(&inode).and_then(|staged| staged.state).unwrap_or_default();
        Ok(store.file(inode)?.state()?.map(|stored| stored.merged(staged)))
    }

    pub fn stage(&mut self, inode: InodeNumber, blocks: Blocks, state: FileState) {
        let staged = self.staged.entry(inode).or_default();
        staged.blocks.extend(blocks);
        staged.state = Some(staged.state.unwrap_or_default().merged(state));
        self.is_idle = false;
    }

    pub fn record(&mut self, entry: Kind) {
        self.entries.push(entry);
        self.is_idle = false;
    }

    /// It goes with the next commit, and does not cause one until `hurry`.
    pub fn record_lazily(&mut self, entry: Kind) {
        self.entries.push(entry);
    }

    pub fn hurry(&mut self) {
        self.is_idle &= self.entries.is_empty();
    }

    pub fn has_staged(&self, inode: InodeNumber) -> bool {
        self.staged.contains_key(&inode)
    }

    pub fn staged_bytes(&self) -> usize {
        self.staged.values().map(|staged| staged.blocks.len() * BLOCK_BYTES).sum()
    }

    /// Makes all that is staged durable with one sync, and only then lets it touch the files.
    pub fn commit(&mut self, store: &mut Store) -> io::Result<()> {
        self.log_staged()?;
        self.place(store)
    }

    /// The first half of a commit. The files are behind until `place`.
    pub fn log_staged(&mut self) -> io::Result<()> {
        if std::mem::replace(&mut self.is_idle, true) {
            return Ok(());
        }
        let mut entries = Vec::new();
        for (InodeNumber(inode), staged) in std::mem::take(&mut self.staged) {
            entries.extend(runs(inode, &staged.blocks));
            entries.push(Kind::State(JournalState { inode, state: staged.state }));
        }
        entries.append(&mut self.entries);
        self.commits += 1;
        self.log.append(&self.encode(entries.clone()))?;
        self.unplaced.append(&mut entries);
        Ok(())
    }

    pub fn is_placed(&self) -> bool {
        self.unplaced.is_empty()
    }

    pub fn place(&mut self, store: &mut Store) -> io::Result<()> {
        std::mem::take(&mut self.unplaced).iter().try_for_each(|entry| self.put_in_place(store, entry))
    }

    /// How many times over the newest segment has reached the size at which to begin another.
    pub fn fullness(&self) -> u64 {
        // What a checkpoint carries over can itself be large, and must not set off the next.
        (self.log.segment_bytes() - self.carried_bytes) / self.segment_bytes.max(self.carried_bytes)
    }

    /// Starts a segment with `carried`. Once the returned inodes are synced, earlier ones may go.
    pub fn begin_checkpoint(&mut self, carried: Vec<Kind>) -> io::Result<(u64, BTreeSet<InodeNumber>)> {
        let record = self.encode(carried);
        self.carried_bytes = record.len() as u64;
        Ok((self.log.rotate(&record)?, std::mem::take(&mut self.unsynced)))
    }

    pub fn finish_checkpoint(&mut self, segment: u64) -> io::Result<()> {
        self.log.discard_before(segment)
    }

    fn encode(&self, entries: Vec<Kind>) -> Vec<u8> {
        let entries = entries.into_iter().map(|kind| JournalEntry { kind: Some(kind) }).collect();
        JournalBatch { entries, number: self.commits }.encode_to_vec()
    }

    fn put_in_place(&mut self, store: &mut Store, entry: &Kind) -> io::Result<()> {
        let Some(inode) = subject(entry) else { return Ok(()) };
        self.unsynced.insert(inode);
        match entry {
            Kind::Block(run) => store.change(inode, |file| {
                let part = if run.parity { Part::Parity } else { Part::Data };
                let blocks = run.index..run.index + u64::from(run.count);
                if run.is_lost { file.lose(part, blocks) } else { file.put(part, blocks, &run.content) }
            }),
            // The file's state may be the later. A damaged one is left for the siblings to restore.
            Kind::State(JournalState { state, .. }) => store.change(inode, |file| match file.state()? {
                Some(stored) => file.set_state(&stored.merged(state.unwrap_or_default())),
                None => Ok(()),
            }),
            Kind::Removed(_) => store.remove(inode),
            _ => Ok(()),
        }
    }
}

/// Replaying the rest without it would leave the files in a state that they never had.
fn unreadable(cause: io::Error) -> io::Error {
    io::Error::new(cause.kind(), format!("its journal has an entry that cannot be replayed: {cause}"))
}

/// One entry for each run of adjacent blocks.
fn runs(inode: u64, blocks: &Blocks) -> Vec<Kind> {
    let blocks: Vec<_> = blocks.iter().collect();
    let runs = blocks.chunk_by(|((part, index), one), (next, other)| {
        (*part, index + 1) == **next && one.is_some() == other.is_some()
    });
    runs.map(|run| {
        let mut known: Vec<_> = run.iter().filter_map(|(_, block)| block.as_deref()).collect();
        let ((part, index), _) = run[0];
        let count = run.len() as u32;
        let is_lost = known.is_empty();
        while known.pop_if(|block| is_zero(block)).is_some() {}
        let parity = *part == Part::Parity;
        let content = known.concat().into();
        Kind::Block(JournalBlock { inode, parity, index: *index, content, count, is_lost })
    })
    .collect()
}

fn is_possible(run: &JournalBlock) -> bool {
    let bytes = u64::from(run.count) * BLOCK;
    (BLOCK..=LONGEST_RUN_BYTES).contains(&bytes)
        && run.content.len() as u64 <= bytes
        && run.index < FILE_BYTES / BLOCK
}

fn subject(entry: &Kind) -> Option<InodeNumber> {
    match entry {
        Kind::Block(JournalBlock { inode, .. })
        | Kind::State(JournalState { inode, .. })
        | Kind::Superseded(inode)
        | Kind::Removed(inode) => Some(InodeNumber(*inode)),
        _ => None,
    }
}
