//! The store's parts, and opening it.

use std::io;
use std::sync::Arc;

use cpfs_disk::{Disk, Log, Reserve};
use cpfs_layout::{Code, InodeNumber, Role};
use cpfs_proto::Checkpoint;
use cpfs_proto::journal_entry::Kind;

use super::checkpoints::Checkpoints;
use super::jobs::Jobs;
use super::journal::{self, Journal};
use super::loads::Loader;
use super::replay::{Replayed, damaged, replay};
use super::space::{BALLAST_BYTES, DiskSpace};
use super::suspects::Suspects;
use crate::base::Base;
use crate::files::LocalFiles;
use crate::objects::{Membership, ObjectChange, Overlay};

/// A point that the store will reach, at which some changes are durable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Durability {
    /// The journal's batch that must have been logged.
    pub batch: u64,
    /// How many checkpoints must have been made in this run.
    pub checkpoints: u64,
}

/// One server's objects, with the journal that makes changes to them atomic.
pub struct Store {
    pub(super) base: Arc<Base>,
    /// The checkpoint that `base` is of. There is none before feature level 2, when only format 1 is written.
    pub(super) checkpoint: Option<Checkpoint>,
    /// The changes since the last checkpoint began. That one's are in `checkpoints` until it is durable.
    pub(super) overlay: Overlay,
    pub(super) journal: Journal,
    pub(super) checkpoints: Checkpoints,
    pub(super) jobs: Jobs,
    pub(super) loader: Loader,
    pub(super) suspects: Suspects,
    pub(super) disk_space: DiskSpace,
    pub(super) capacity_bytes: Option<u64>,
}

impl Store {
    /// Replays the journal into the overlay, and returns too the entries that are not the store's.
    ///
    /// It needs no free space. An error of the kind `InvalidData` says that the disk cannot be believed.
    pub fn open(
        disk: Arc<dyn Disk>,
        role: Role,
        capacity_bytes: Option<u64>,
        journal_segment_bytes: u64,
    ) -> io::Result<(Self, Vec<Kind>)> {
        let reserve = Reserve::new(disk.clone(), BALLAST_BYTES);
        let (log, records) = Log::open(reserve.disk(), journal::FOLDER)?;
        let Replayed { commits, membership, checkpoint, mut overlay, others } = replay(records, role)?;
        tracing::debug!(
            commits,
            checkpoint = checkpoint.as_ref().map(|last| last.number),
            "replayed the journal"
        );
        overlay.count_growth(overlay.memory_bytes());

        let files = Arc::new(LocalFiles::new(disk, reserve));
        let base = Base::open(membership, files, checkpoint.as_ref());
        if base.pages.stamp() > checkpoint.as_ref().map(|last| last.number) {
            return Err(damaged("its journal is older than its index"));
        }
        if checkpoint.is_some() {
            base.files.reserve().refill()?;
        }
        base.tally.count_some(&base.files)?;
        let store = Self {
            disk_space: DiskSpace::measure(&base.files)?,
            base: Arc::new(base),
            checkpoint,
            overlay,
            journal: Journal::new(log, commits),
            checkpoints: Checkpoints::new(journal_segment_bytes),
            jobs: Jobs::default(),
            loader: Loader::default(),
            suspects: Suspects::new(),
            capacity_bytes,
        };
        Ok((store, others))
    }

    /// Takes the code of a group that this disk has just joined. It changes only while the store has no objects.
    pub fn set_code(&mut self, code: Code) {
        if code != self.base.membership.code {
            let membership = Membership { code, ..self.base.membership };
            self.base = Arc::new(Base { membership, ..Base::clone(&self.base) });
        }
    }

    /// Goes over to format 2, for good. The directory's feature level must have been raised.
    pub fn begin_format2(&mut self) {
        if self.checkpoint.is_none() {
            self.journal.record_lazily(Kind::Checkpoint(Checkpoint::default()));
            self.checkpoint = Some(Checkpoint::default());
            self.jobs.refill_soon();
        }
    }

    pub fn writes_format2(&self) -> bool {
        self.checkpoint.is_some()
    }

    /// Whether some objects may still be in format 1, and are being converted.
    pub fn is_converting(&self) -> bool {
        self.writes_format2() && !self.base.is_converted()
    }

    pub fn journal(&self) -> &Journal {
        &self.journal
    }

    /// The journal, to add entries that are not the store's.
    pub fn journal_mut(&mut self) -> &mut Journal {
        &mut self.journal
    }

    /// When all that has been recorded is durable, but for entries that were recorded lazily.
    pub fn after_commit(&self) -> Durability {
        Durability { batch: self.journal.awaited_batch(), checkpoints: 0 }
    }

    /// When an object's committed changes so far are durable.
    pub fn after_commit_of(&self, object: InodeNumber) -> Durability {
        Durability { batch: self.journal.batch_of(object), checkpoints: 0 }
    }

    /// Asks for a checkpoint, and says when every change so far is durable.
    pub fn after_checkpoint(&mut self) -> Durability {
        Durability { batch: 0, checkpoints: self.checkpoints.request() }
    }

    /// When every change so far is durable, but for rebuilt blocks. Format 1's journal cannot hold every kind.
    pub fn after_any_change(&mut self) -> Durability {
        if self.writes_format2() { self.after_commit() } else { self.after_checkpoint() }
    }

    pub fn has_reached(&self, durability: Durability) -> bool {
        self.journal.durable_batches() >= durability.batch
            && self.checkpoints.made() >= durability.checkpoints
    }

    /// An object's changes that the base lacks, from the oldest.
    pub(super) fn changes_to(&self, object: InodeNumber) -> impl Iterator<Item = &ObjectChange> + Clone {
        self.overlays().filter_map(move |overlay| overlay.get(object))
    }

    /// The overlays, from the oldest.
    pub(super) fn overlays(&self) -> impl Iterator<Item = &Overlay> + Clone {
        self.checkpoints.frozen().into_iter().chain([&self.overlay])
    }
}
