//! The journal's entries on their way to the log.
//!
//! Entries gather in the *open batch*, which is logged as one record and replayed whole or not at all. A batch that
//! somebody is waiting for is a *commit*. The log is used by one job at a time, which takes one *step*.

use std::collections::{BTreeMap, VecDeque};
use std::io;

use cpfs_disk::Log;
use cpfs_layout::InodeNumber;
use cpfs_proto::journal_entry::Kind;
use cpfs_proto::{JournalBatch, JournalEntry};
use prost::Message;

pub const FOLDER: &str = "journal";
pub const SEGMENT_BYTES: u64 = 12 << 20;

/// One thing to do to the log. If the disk is full it can be done again.
pub enum Step {
    /// The batch, and its number in this run of the server.
    Append(JournalBatch, u64),
    /// Begins a new segment.
    Rotate(JournalBatch),
    /// Removes the segments before this one.
    Discard(u64),
    /// Checks that nobody has deleted, cut or replaced the log's files.
    Verify,
}

/// What a step has found or made.
pub enum Stepped {
    Appended,
    Rotated { segment: u64 },
    Discarded,
    Verified { is_intact: bool },
}

impl Step {
    pub fn take(&self, log: &mut Log) -> io::Result<Stepped> {
        Ok(match self {
            Self::Append(batch, _) => log.append(&batch.encode_to_vec()).map(|()| Stepped::Appended)?,
            Self::Rotate(batch) => Stepped::Rotated { segment: log.rotate(&batch.encode_to_vec())? },
            Self::Discard(segment) => log.discard_before(*segment).map(|()| Stepped::Discarded)?,
            Self::Verify => Stepped::Verified { is_intact: log.is_intact().unwrap_or(false) },
        })
    }
}

/// The log, and the entries that are waiting for it.
pub struct Journal {
    /// `None` while a job has it.
    log: Option<Log>,
    /// In the order in which they must be taken.
    steps: VecDeque<Step>,
    open_batch: Vec<Kind>,
    /// Whether somebody is waiting for the open batch.
    needs_commit: bool,
    /// The batches that have been closed in this run. The open one has the next number.
    closed_batches: u64,
    durable_batches: u64,
    /// Commits in this disk's life, with those that are not yet durable. An older copy of the disk has fewer.
    ///
    /// Other batches do not count, or restarts would bring an old copy up to any number.
    commits: u64,
    durable_commits: u64,
    /// By object, the last commit that has a change to it, until that is durable.
    changed: BTreeMap<InodeNumber, u64>,
    /// What the entries since the last rotation take, in the log or in memory.
    recent_bytes: u64,
    /// The size of the record that the newest segment began with.
    carried_bytes: u64,
}

impl Journal {
    pub(super) fn new(log: Log, commits: u64) -> Self {
        Self {
            recent_bytes: log.segment_bytes(),
            log: Some(log),
            steps: VecDeque::new(),
            open_batch: Vec::new(),
            needs_commit: false,
            closed_batches: 0,
            durable_batches: 0,
            commits,
            durable_commits: commits,
            changed: BTreeMap::new(),
            carried_bytes: 0,
        }
    }

    /// Adds an entry to the next commit.
    pub fn record(&mut self, entry: Kind) {
        self.record_lazily(entry);
        self.needs_commit = true;
    }

    /// Adds an entry that goes with the next commit, and does not cause one until [`Self::hurry`].
    pub fn record_lazily(&mut self, entry: Kind) {
        self.recent_bytes += entry.encoded_len().max(size_of::<Kind>()) as u64;
        self.open_batch.push(entry);
    }

    /// Makes the entries that were recorded lazily, if there are any, cause a commit.
    pub fn hurry(&mut self) {
        self.needs_commit |= !self.open_batch.is_empty();
    }

    /// The batch by which all is durable that anybody is waiting for.
    pub fn awaited_batch(&self) -> u64 {
        self.closed_batches + u64::from(self.needs_commit)
    }

    /// The number of the batch that the next entry will be in.
    pub fn open_batch(&self) -> u64 {
        self.closed_batches + 1
    }

    pub fn durable_batches(&self) -> u64 {
        self.durable_batches
    }

    pub fn durable_commits(&self) -> u64 {
        self.durable_commits
    }

    /// Notes that the next commit has a change to an object.
    pub(super) fn note_changed(&mut self, object: InodeNumber) {
        debug_assert!(self.needs_commit, "the change has been recorded");
        self.changed.insert(object, self.awaited_batch());
    }

    /// The batch by which an object's changes so far are durable.
    pub(super) fn batch_of(&self, object: InodeNumber) -> u64 {
        self.changed.get(&object).copied().unwrap_or(0)
    }

    pub(super) fn recent_bytes(&self) -> u64 {
        self.recent_bytes
    }

    pub(super) fn carried_bytes(&self) -> u64 {
        self.carried_bytes
    }

    pub(super) fn is_idle(&self) -> bool {
        self.log.is_some() && self.steps.is_empty()
    }

    /// Closes the open batch, and then begins a segment with `carried`.
    pub(super) fn rotate(&mut self, carried: Vec<Kind>) {
        self.close_batch();
        let batch = self.batch(carried);
        self.carried_bytes = batch.encoded_len() as u64;
        self.recent_bytes = 0;
        self.steps.push_back(Step::Rotate(batch));
    }

    /// Logs the entry that ends a checkpoint, if it has one, and then discards the segments before `segment`.
    pub(super) fn discard_before(&mut self, segment: u64, entry: Option<Kind>) {
        if let Some(entry) = entry {
            self.open_batch.push(entry);
            self.close_batch();
        }
        self.steps.push_back(Step::Discard(segment));
    }

    pub(super) fn verify(&mut self) {
        self.steps.push_back(Step::Verify);
    }

    /// The log and its next step, unless a job has the log or there is nothing to do.
    pub(super) fn take_step(&mut self) -> Option<(Log, Step)> {
        if self.is_idle() && self.needs_commit {
            self.close_batch();
        }
        if self.steps.is_empty() {
            return None;
        }
        Some((self.log.take()?, self.steps.pop_front()?))
    }

    pub(super) fn finish_step(&mut self, log: Log, step: Step) {
        self.log = Some(log);
        if let Step::Append(batch, number) = step {
            self.durable_batches = number;
            self.durable_commits = batch.number;
            self.changed.retain(|_, batch| *batch > number);
        }
    }

    /// Takes back a step that found the disk full.
    pub(super) fn repeat_step(&mut self, log: Log, step: Step) {
        self.log = Some(log);
        self.steps.push_front(step);
    }

    fn close_batch(&mut self) {
        if self.open_batch.is_empty() {
            return;
        }
        self.commits += u64::from(std::mem::take(&mut self.needs_commit));
        self.closed_batches += 1;
        let entries = std::mem::take(&mut self.open_batch);
        self.steps.push_back(Step::Append(self.batch(entries), self.closed_batches));
    }

    fn batch(&self, entries: Vec<Kind>) -> JournalBatch {
        let entries = entries.into_iter().map(|kind| JournalEntry { kind: Some(kind) }).collect();
        JournalBatch { entries, number: self.commits }
    }
}
