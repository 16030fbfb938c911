//! The work that the store hands to other threads, and what the end of each piece leads to.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use cpfs_disk::{Log, is_full};
use cpfs_layout::InodeNumber;
use cpfs_proto::journal_entry::Kind;

use super::journal::{Step, Stepped};
use super::space::DiskSpace;
use super::store::Store;
use crate::base::Findings;
use crate::checkpoint::Written;

/// The journal's files are looked at this often, in ticks.
const VERIFY_TICKS: u64 = 20;
/// So is the ballast, in case somebody has deleted it.
const REFILL_TICKS: u64 = 2400;

/// The number of a job that a request is waiting for. Numbers rise, and begin at 1.
pub type JobNumber = u64;

/// What a job does, which says how long it may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum JobKind {
    /// A step of the journal. There is one at a time.
    Log,
    /// A direct write.
    Write,
    /// A sync of direct writes, which takes as long as they are large.
    Sync,
    /// A checkpoint, an audit, or measuring the space. There is at most one of each at a time.
    Background,
}

/// Work that waits for the disk.
pub struct Job {
    pub kind: JobKind,
    work: Box<dyn FnOnce() -> Outcome + Send>,
}

/// A job that has been run.
pub struct JobEnd(Outcome);

impl Job {
    pub fn run(self) -> JobEnd {
        JobEnd((self.work)())
    }
}

/// What a job of each sort comes back with.
pub(super) enum Outcome {
    Log(Log, Step, io::Result<Stepped>),
    Write(JobNumber, io::Result<()>, io::Result<DiskSpace>),
    Sync(JobNumber, io::Result<()>),
    Checkpoint(io::Result<Box<Written>>, io::Result<DiskSpace>),
    Audit(io::Result<Findings>),
    Measured(io::Result<DiskSpace>),
}

/// The end of a job that a request is waiting for.
pub struct Ended {
    pub job: JobNumber,
    /// If not, it found the disk full.
    pub has_succeeded: bool,
}

/// A direct write that is under way.
pub(super) struct DirectWrite {
    pub object: InodeNumber,
    pub bands: Range<u64>,
    pub bytes: u64,
}

/// The jobs that are waiting to be taken, and what is known of those that are running.
#[derive(Default)]
pub struct Jobs {
    ready: Vec<Job>,
    last_number: JobNumber,
    writes: BTreeMap<JobNumber, DirectWrite>,
    /// Until it is started, the store changes nothing on the disk.
    is_started: bool,
    /// The log's last step found the disk full.
    is_log_out_of_room: bool,
    /// That step is not tried again before the next tick.
    is_log_resting: bool,
    is_measuring: bool,
    must_measure: bool,
    must_refill: bool,
    ticks: u64,
}

impl Jobs {
    pub(super) fn next_number(&mut self) -> JobNumber {
        self.last_number += 1;
        self.last_number
    }

    pub(super) fn last_number(&self) -> JobNumber {
        self.last_number
    }

    pub(super) fn start(&mut self, kind: JobKind, work: impl FnOnce() -> Outcome + Send + 'static) {
        self.ready.push(Job { kind, work: Box::new(work) });
    }

    pub(super) fn is_writing(&self, object: InodeNumber, bands: &Range<u64>) -> bool {
        let overlaps = |write: &DirectWrite| write.bands.start < bands.end && bands.start < write.bands.end;
        self.writes.values().any(|write| write.object == object && overlaps(write))
    }

    /// Whether the direct writes up to this one have all ended.
    pub(super) fn have_written(&self, number: JobNumber) -> bool {
        self.writes.range(..=number).next().is_none()
    }

    pub(super) fn writing_bytes(&self) -> u64 {
        self.writes.values().map(|write| write.bytes).sum()
    }

    pub(super) fn is_log_out_of_room(&self) -> bool {
        self.is_log_out_of_room
    }

    pub(super) fn refill_soon(&mut self) {
        self.must_refill = true;
        self.must_measure = true;
    }
}

impl Store {
    /// Lets the store change the disk. Until then it is not known that the disk is not an old copy.
    pub fn start(&mut self) {
        self.jobs.is_started = true;
    }

    pub fn is_started(&self) -> bool {
        self.jobs.is_started
    }

    /// Notes that about a quarter of a second has passed.
    pub fn tick(&mut self) {
        let jobs = &mut self.jobs;
        jobs.ticks += 1;
        jobs.is_log_resting = false;
        jobs.must_measure = true;
        jobs.must_refill |= jobs.ticks.is_multiple_of(REFILL_TICKS);
        if jobs.ticks.is_multiple_of(VERIFY_TICKS) && self.journal.is_idle() {
            self.journal.verify();
        }
        self.checkpoints.tick();
        self.suspects.tick();
    }

    /// Takes the jobs that can run now. `carried` gives the entries that restate all that is not the store's.
    pub fn take_jobs(&mut self, carried: impl FnOnce() -> Vec<Kind>) -> Vec<Job> {
        if self.jobs.is_started {
            self.advance_checkpoint(carried);
            self.advance_audit();
            if !self.jobs.is_log_resting
                && let Some((mut log, step)) = self.journal.take_step()
            {
                self.jobs.start(JobKind::Log, move || {
                    let stepped = step.take(&mut log);
                    Outcome::Log(log, step, stepped)
                });
            }
        }
        if self.jobs.must_measure && !self.jobs.is_measuring {
            self.start_measuring();
        }
        std::mem::take(&mut self.jobs.ready)
    }

    /// Takes the end of a job. An error means that the disk has failed, and the store must not be used again.
    pub fn finish(&mut self, JobEnd(outcome): JobEnd) -> io::Result<Option<Ended>> {
        match outcome {
            Outcome::Log(log, step, stepped) => self.finish_log_step(log, step, stepped)?,
            Outcome::Write(job, written, space) => {
                self.disk_space = space?;
                let write = self.jobs.writes.remove(&job);
                let has_succeeded = had_room(written)?.is_some();
                if !has_succeeded && let Some(write) = write {
                    self.undo_write(job, &write);
                }
                return Ok(Some(Ended { job, has_succeeded }));
            }
            Outcome::Sync(job, synced) => return synced.map(|()| Some(Ended { job, has_succeeded: true })),
            Outcome::Checkpoint(written, space) => {
                self.disk_space = space?;
                self.finish_writing_checkpoint(had_room(written)?);
            }
            Outcome::Audit(findings) => self.finish_audit_step(had_room(findings)?),
            Outcome::Measured(space) => {
                self.disk_space = space?;
                self.jobs.is_measuring = false;
                self.jobs.must_measure |= !self.is_counted();
            }
        }
        Ok(None)
    }

    /// Whether the used space includes every object.
    pub fn is_counted(&self) -> bool {
        self.base.tally.is_complete()
    }

    pub(super) fn start_write(
        &mut self,
        number: JobNumber,
        write: DirectWrite,
        work: impl FnOnce() -> io::Result<()> + Send + 'static,
    ) {
        self.jobs.writes.insert(number, write);
        let files = self.base.files.clone();
        self.jobs.start(JobKind::Write, move || Outcome::Write(number, work(), DiskSpace::measure(&files)));
    }

    pub(super) fn start_sync(&mut self, work: impl FnOnce() -> io::Result<()> + Send + 'static) -> JobNumber {
        let number = self.jobs.next_number();
        self.jobs.start(JobKind::Sync, move || Outcome::Sync(number, work()));
        number
    }

    fn start_measuring(&mut self) {
        self.jobs.is_measuring = true;
        self.jobs.must_measure = false;
        let is_due = std::mem::take(&mut self.jobs.must_refill) || self.disk_space.has_room_for_ballast();
        let must_refill = is_due && self.writes_format2();
        let base = self.base.clone();
        let measure = move || {
            if must_refill {
                base.files.reserve().refill()?;
            }
            base.tally.count_some(&base.files)?;
            DiskSpace::measure(&base.files)
        };
        self.jobs.start(JobKind::Background, move || Outcome::Measured(measure()));
    }

    fn finish_log_step(&mut self, log: Log, step: Step, stepped: io::Result<Stepped>) -> io::Result<()> {
        let stepped = had_room(stepped)?;
        let was_out_of_room = std::mem::replace(&mut self.jobs.is_log_out_of_room, stepped.is_none());
        let Some(stepped) = stepped else {
            if !was_out_of_room {
                tracing::error!("the disk has no room for the journal; changes wait until it has");
            }
            self.jobs.is_log_resting = true;
            self.journal.repeat_step(log, step);
            return Ok(());
        };
        self.journal.finish_step(log, step);
        match stepped {
            Stepped::Rotated { segment } => self.checkpoints.note_rotated(segment),
            Stepped::Discarded => self.finish_checkpoint(),
            Stepped::Verified { is_intact: false } => {
                tracing::error!("the journal's files are damaged; a checkpoint will replace them");
                self.checkpoints.request();
            }
            Stepped::Appended | Stepped::Verified { is_intact: true } => {}
        }
        Ok(())
    }
}

/// Turns the error of a full disk into `None`.
fn had_room<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if is_full(&error) => Ok(None),
        result => result.map(Some),
    }
}
