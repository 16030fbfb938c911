//! The journal and the files, kept in step.
//!
//! A journalled change goes through four stages:
//!
//! 1. It is *staged*, in memory. [`Store::load`] and [`Store::state`] see it, and the files do not have it.
//! 2. It is *logged*, and so durable.
//! 3. It is *applied* to the files. Logging and applying together are a *commit*.
//! 4. A *checkpoint* syncs the files, and discards the segments of the log that have the change.
//!
//! Whatever is written straight to the files, as fresh stripes are, is durable only once its writer syncs it.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use cpfs_disk::Disk;
use cpfs_layout::InodeNumber;
use cpfs_layout::checksum::BLOCK_BYTES;
use cpfs_layout::stripe::Part;
use cpfs_proto::FileState;
use cpfs_proto::journal_entry::Kind;

use super::blocks::BlockMap;
use super::files::{Files, sync_files};
use super::journal::{self, Journal};

/// What must be done about the journal's length.
pub enum CheckpointDue {
    No,
    /// Call [`Store::begin_checkpoint`].
    InBackground,
    /// Writes are outrunning the disk, and must wait for [`Store::empty_journal`].
    AtOnce,
}

/// A checkpoint that has begun. Once `inodes` are synced, the segments before `segment` may go.
pub struct Checkpoint {
    pub segment: u64,
    pub inodes: BTreeSet<InodeNumber>,
}

/// One server's files, with the journal that makes changes to them atomic.
pub struct Store {
    disk: Arc<dyn Disk>,
    files: Files,
    journal: Journal,
    /// Entries that are logged and not yet applied. Nothing else may use the files while there are any.
    unapplied: Vec<Kind>,
    /// The inodes that entries have been applied to since the last checkpoint began.
    unsynced: BTreeSet<InodeNumber>,
    /// The inodes of the checkpoint that is under way. There is at most one.
    checkpointing: Option<BTreeSet<InodeNumber>>,
    /// Inodes with repairs in the journal, which a replay must not put over later fresh stripes.
    repaired: BTreeSet<InodeNumber>,
}

impl Store {
    /// Replays the journal's file entries, and hands each other entry to `replay_other`.
    pub fn open(
        disk: Arc<dyn Disk>,
        capacity_bytes: Option<u64>,
        journal_segment_bytes: u64,
        mut replay_other: impl FnMut(Kind),
    ) -> io::Result<Self> {
        let files = Files::new(disk.clone(), capacity_bytes)?;
        let (journal, entries) = Journal::open(disk.clone(), journal_segment_bytes)?;
        tracing::debug!(entries = entries.len(), commits = journal.commits(), "replaying the journal");
        let mut store = Self {
            disk,
            files,
            journal,
            unapplied: Vec::new(),
            unsynced: BTreeSet::new(),
            checkpointing: None,
            repaired: BTreeSet::new(),
        };
        for entry in entries {
            match journal::inode_of(&entry) {
                Some(inode) => store.apply(inode, &entry)?,
                None => replay_other(entry),
            }
        }
        store.files.count_some()?;
        Ok(store)
    }

    pub fn journal(&self) -> &Journal {
        &self.journal
    }

    /// The journal, to add to the next commit. Only the store can log or discard its entries.
    pub fn journal_mut(&mut self) -> &mut Journal {
        &mut self.journal
    }

    /// The files, which have all that is logged and nothing that is only staged.
    pub fn files(&self) -> &Files {
        debug_assert!(self.is_applied(), "the files must not be used while they are behind the journal");
        &self.files
    }

    /// The files, to open or to change with no journal.
    pub fn files_mut(&mut self) -> &mut Files {
        debug_assert!(self.is_applied(), "the files must not be used while they are behind the journal");
        &mut self.files
    }

    /// Adds blocks to `blocks` as they will be once what is staged has been committed.
    pub fn load(
        &mut self,
        inode: InodeNumber,
        part: Part,
        range: Range<u64>,
        blocks: &mut BlockMap,
    ) -> io::Result<()> {
        let checked = self.files_mut().get(inode)?.read_checked(part, range.clone());
        let staged = self.journal.staged(inode);
        let mut stored_blocks = checked.bytes.chunks(BLOCK_BYTES);
        for index in range {
            let stored = stored_blocks.next().unwrap_or_default();
            let block = match staged.and_then(|staged| staged.blocks.get(&(part, index))) {
                Some(newer) => newer.clone(),
                None if checked.bad.contains(&index) => None,
                None => {
                    let mut block = stored.to_vec();
                    block.resize(BLOCK_BYTES, 0);
                    Some(block)
                }
            };
            blocks.insert((part, index), block);
        }
        Ok(())
    }

    /// A file's state as it will be once what is staged has been committed. `None` if its header is damaged.
    pub fn state(&mut self, inode: InodeNumber) -> io::Result<Option<FileState>> {
        let staged = self.journal.staged(inode).map(|staged| staged.state).unwrap_or_default();
        Ok(self.files_mut().get(inode)?.state()?.map(|stored| stored.merged(staged)))
    }

    /// Makes all that is staged durable with one sync, and only then lets it touch the files.
    pub fn commit(&mut self) -> io::Result<()> {
        self.log_staged()?;
        self.apply_logged()
    }

    /// The first half of a commit. The files are behind until [`Self::apply_logged`].
    pub fn log_staged(&mut self) -> io::Result<()> {
        self.unapplied.append(&mut self.journal.log_staged()?);
        Ok(())
    }

    /// The second half of a commit.
    pub fn apply_logged(&mut self) -> io::Result<()> {
        for entry in std::mem::take(&mut self.unapplied) {
            if let Some(inode) = journal::inode_of(&entry) {
                self.apply(inode, &entry)?;
            }
        }
        Ok(())
    }

    pub fn is_applied(&self) -> bool {
        self.unapplied.is_empty()
    }

    /// Commits blocks that replace damaged ones.
    pub fn commit_repairs(&mut self, inode: InodeNumber, blocks: BlockMap) -> io::Result<()> {
        self.repaired.insert(inode);
        self.journal.stage(inode, blocks, FileState::default());
        self.commit()
    }

    /// Whether a replay could write repairs to this inode. They can lie where fresh stripes are yet to go.
    pub fn may_replay_repairs(&self, inode: InodeNumber) -> bool {
        self.repaired.contains(&inode)
    }

    /// Makes one inode's files durable, and blocks until they are.
    pub fn sync(&self, inode: InodeNumber) -> io::Result<()> {
        sync_files(&self.disk, &[inode].into())
    }

    pub fn checkpoint_due(&self) -> CheckpointDue {
        match (&self.checkpointing, self.journal.fullness()) {
            (None, 1..) => CheckpointDue::InBackground,
            (Some(_), 2..) => CheckpointDue::AtOnce,
            _ => CheckpointDue::No,
        }
    }

    /// Starts a segment with `carried`, the entries that restate all but the files.
    ///
    /// The caller syncs the checkpoint's inodes, and then calls [`Self::finish_checkpoint`].
    pub fn begin_checkpoint(&mut self, carried: Vec<Kind>) -> io::Result<Checkpoint> {
        debug_assert!(self.checkpointing.is_none(), "one checkpoint is under way at a time");
        self.apply_logged()?;
        let checkpoint = self.rotate(carried)?;
        self.checkpointing = Some(checkpoint.inodes.clone());
        Ok(checkpoint)
    }

    pub fn finish_checkpoint(&mut self, segment: u64) -> io::Result<()> {
        debug_assert!(self.checkpointing.is_some(), "only a checkpoint that is under way can finish");
        self.checkpointing = None;
        self.journal.discard_before(segment)
    }

    /// Commits, and makes a whole checkpoint, after which no file entry so far is ever replayed.
    ///
    /// It takes the place of the checkpoint that is under way, which must then not be finished.
    pub fn empty_journal(&mut self, carried: Vec<Kind>) -> io::Result<()> {
        self.commit()?;
        let Checkpoint { segment, mut inodes } = self.rotate(carried)?;
        inodes.extend(self.checkpointing.take().unwrap_or_default());
        sync_files(&self.disk, &inodes)?;
        self.repaired.clear();
        self.journal.discard_before(segment)
    }

    fn rotate(&mut self, carried: Vec<Kind>) -> io::Result<Checkpoint> {
        debug_assert!(
            self.is_applied(),
            "a checkpoint must sync every entry of the segments that it discards"
        );
        let segment = self.journal.rotate(carried)?;
        tracing::debug!(segment, inodes = self.unsynced.len(), "a checkpoint begins");
        Ok(Checkpoint { segment, inodes: std::mem::take(&mut self.unsynced) })
    }

    fn apply(&mut self, inode: InodeNumber, entry: &Kind) -> io::Result<()> {
        self.unsynced.insert(inode);
        match entry {
            Kind::Block(run) => self.files.change(inode, |file| {
                let part = if run.parity { Part::Parity } else { Part::Data };
                let blocks = run.index..run.index + u64::from(run.count);
                if run.is_lost {
                    file.poison(part, blocks)
                } else {
                    file.write_sparse(part, blocks, &run.content)
                }
            }),
            // The header may be the later of the two. A damaged one is left for the siblings to restore.
            // An entry with no state raises nothing.
            Kind::State(entry) => self.files.change(inode, |file| match file.state()? {
                Some(stored) => file.set_state(&stored.merged(entry.state.unwrap_or_default())),
                None => Ok(()),
            }),
            Kind::Removed(_) => self.files.remove(inode),
            _ => Ok(()),
        }
    }
}
