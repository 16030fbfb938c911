//! When a checkpoint is made, and its course. One is under way at a time.
//!
//! 1. The overlay is *frozen*, and the journal begins a new segment.
//! 2. Once that is durable, and the direct writes so far have ended, a job writes the frozen overlay.
//! 3. The journal records the new checkpoint, and discards its earlier segments.
//! 4. The new base takes the place of the old one and of the frozen overlay.
//!
//! If the job finds the disk full, the frozen overlay goes back under the newer one. The next attempt thus includes
//! whatever has been deleted since.

use std::sync::Arc;

use cpfs_proto::Checkpoint;
use cpfs_proto::journal_entry::Kind;

use super::jobs::{JobKind, JobNumber, Outcome};
use super::loads::Blocked;
use super::space::DiskSpace;
use super::store::Store;
use crate::checkpoint::{Plan, Written};
use crate::objects::Overlay;

/// A checkpoint is made after this many ticks with no change, so that an idle server's journal is empty.
const IDLE_TICKS: u64 = 8;
/// Checkpoints that give back space are this many ticks apart, unless the room is needed.
const FREEING_TICKS: u64 = 4;
/// An attempt that found the disk full is made again after this many ticks, and twice as many each further time.
const RETRY_TICKS: u64 = 2;
const MOST_RETRY_TICKS: u64 = 40;
/// The size of a segment while the disk is nearly full.
const TIGHT_SEGMENT_BYTES: u64 = 1 << 20;

/// How far a checkpoint has got.
enum Stage {
    Rotating,
    /// The new segment is durable.
    Rotated,
    Writing,
    Recording(Box<Written>),
}

/// The checkpoint that is under way.
struct Underway {
    frozen: Arc<Overlay>,
    /// The checkpoint before it, until the job takes that. It is of the format that was being written at step 1.
    last: Option<Checkpoint>,
    stage: Stage,
    /// The first segment that it does not cover.
    segment: u64,
    /// The last job that had been started when the overlay was frozen.
    last_job: JobNumber,
}

/// The state of a store's checkpoints.
pub struct Checkpoints {
    /// How much a segment may grow before a checkpoint is due.
    segment_bytes: u64,
    underway: Option<Underway>,
    /// How many have been made in this run.
    made: u64,
    /// Somebody is waiting until `made` is this many.
    requested: u64,
    /// The attempts in a row that have found the disk full.
    failures: u32,
    ticks_since_change: u64,
    ticks_since_attempt: u64,
    /// Converting forgets which blocks were overwritten with zeros, which a sibling that is rebuilding must be told.
    is_conversion_paused: bool,
}

impl Checkpoints {
    pub(super) fn new(segment_bytes: u64) -> Self {
        Self {
            segment_bytes,
            underway: None,
            made: 0,
            requested: 0,
            failures: 0,
            ticks_since_change: 0,
            ticks_since_attempt: 0,
            is_conversion_paused: false,
        }
    }

    pub(super) fn frozen(&self) -> Option<&Overlay> {
        self.underway.as_ref().map(|underway| &*underway.frozen)
    }

    pub(super) fn made(&self) -> u64 {
        self.made
    }

    pub(super) fn is_out_of_room(&self) -> bool {
        self.failures > 0
    }

    /// Asks for a checkpoint of all the changes so far. Returns how many will have been made with that one.
    pub(super) fn request(&mut self) -> u64 {
        let target = self.made + 1 + u64::from(self.underway.is_some());
        self.requested = self.requested.max(target);
        target
    }

    pub(super) fn note_change(&mut self) {
        self.ticks_since_change = 0;
    }

    pub(super) fn tick(&mut self) {
        self.ticks_since_change += 1;
        self.ticks_since_attempt += 1;
    }

    pub(super) fn note_rotated(&mut self, segment: u64) {
        if let Some(underway) = &mut self.underway {
            underway.stage = Stage::Rotated;
            underway.segment = segment;
        }
    }
}

impl Store {
    pub fn pause_conversion(&mut self, is_paused: bool) {
        self.checkpoints.is_conversion_paused = is_paused;
    }

    /// Blocks a change that adds blocks while writes are outrunning the checkpoints.
    pub fn require_memory(&self) -> Result<(), Blocked> {
        if self.fullness() >= 2 { Err(Blocked) } else { Ok(()) }
    }

    pub(super) fn advance_checkpoint(&mut self, carried: impl FnOnce() -> Vec<Kind>) {
        match &self.checkpoints.underway {
            None if self.journal.is_idle() && self.is_checkpoint_due() => self.freeze(carried()),
            Some(Underway { stage: Stage::Rotated, last_job, .. })
                if self.jobs.have_written(*last_job)
                    && !self.suspects.is_reading_before(self.checkpoints.made) =>
            {
                self.start_writing_checkpoint();
            }
            _ => {}
        }
    }

    /// Step 3. `None` if the job found the disk full.
    pub(super) fn finish_writing_checkpoint(&mut self, written: Option<Box<Written>>) {
        let Some(mut underway) = self.checkpoints.underway.take() else { return };
        let Some(written) = written else {
            if self.checkpoints.failures == 0 {
                tracing::error!("the disk has no room for a checkpoint; delete files, or give it more room");
            }
            self.checkpoints.failures += 1;
            self.checkpoints.ticks_since_attempt = 0;
            self.thaw(Arc::unwrap_or_clone(underway.frozen));
            return;
        };
        self.journal.discard_before(underway.segment, written.checkpoint.clone().map(Kind::Checkpoint));
        underway.stage = Stage::Recording(written);
        self.checkpoints.underway = Some(underway);
    }

    /// Puts the overlay of a checkpoint that has failed back under the newer one.
    fn thaw(&mut self, mut frozen: Overlay) {
        if self.writes_format2() {
            // Any of its objects may have been given files of its own, of which the index knows nothing.
            let objects: Vec<_> = frozen.iter().map(|(object, _)| object).collect();
            for object in objects {
                frozen.note_strays(object);
            }
        }
        let newer = std::mem::replace(&mut self.overlay, frozen);
        self.overlay.follow_with(newer);
    }

    /// Step 4.
    pub(super) fn finish_checkpoint(&mut self) {
        let Some(Underway { stage: Stage::Recording(written), .. }) = self.checkpoints.underway.take() else {
            return;
        };
        if let Some(checkpoint) = written.checkpoint {
            let was_converting = !self.base.is_converted();
            self.base = Arc::new(self.base.at(&checkpoint));
            if was_converting && self.base.is_converted() && checkpoint.number > 1 {
                tracing::info!("every object has been converted to format 2");
            }
            self.checkpoint = Some(checkpoint);
        }
        self.base.tally.subtract(written.converted_bytes);
        for object in written.converted {
            self.overlay.note_strays(object);
        }
        self.loader.replace_base();
        self.checkpoints.made += 1;
        self.checkpoints.failures = 0;
        self.checkpoints.ticks_since_attempt = 0;
    }

    /// How many times over the changes since the last checkpoint began have reached the size of a segment.
    fn fullness(&self) -> u64 {
        // What a checkpoint carries over can itself be large, and must not set off the next.
        let limit = self.segment_limit().max(self.journal.carried_bytes());
        self.journal.recent_bytes().max(self.overlay.memory_bytes()) / limit
    }

    fn segment_limit(&self) -> u64 {
        let usual = self.checkpoints.segment_bytes;
        if self.is_tight() { usual.min(TIGHT_SEGMENT_BYTES) } else { usual }
    }

    fn is_checkpoint_due(&self) -> bool {
        let Checkpoints { made, requested, failures, ticks_since_change, ticks_since_attempt, .. } =
            self.checkpoints;
        if failures > 0 {
            let pause = (RETRY_TICKS << failures.min(8)).min(MOST_RETRY_TICKS);
            // Each attempt leaves a segment behind, so one that cannot succeed is not made.
            return ticks_since_attempt >= pause
                && (self.journal.recent_bytes() > 0 || self.disk_space.has_any_room());
        }
        let has_leftovers = self.checkpoint.as_ref().is_some_and(|last| {
            !last.freed_pack_blocks.is_empty() || !last.empty_packs.is_empty() || last.must_punch_free_pages
        });
        let frees_space = has_leftovers || self.overlay.frees_space();
        let has_changes = !self.overlay.is_empty() || self.journal.recent_bytes() > 0;
        made < requested
            || self.fullness() >= 1
            || self.conversion_bytes() > 0
            || (frees_space && (ticks_since_attempt >= FREEING_TICKS || self.is_short_of_room()))
            || (has_changes && ticks_since_change.min(ticks_since_attempt) >= IDLE_TICKS)
    }

    /// How much the next checkpoint's conversion may add to the disk.
    fn conversion_bytes(&self) -> u64 {
        let is_paused = self.checkpoints.is_conversion_paused && self.base.tally.bytes() > 0;
        let bytes = self.segment_limit();
        let can_convert =
            self.is_converting() && self.is_counted() && !is_paused && self.reserve_holds(bytes);
        if can_convert && self.checkpoints.failures == 0 { bytes } else { 0 }
    }

    /// Step 1.
    fn freeze(&mut self, mut carried: Vec<Kind>) {
        if let Some(last) = &self.checkpoint {
            carried.push(Kind::Checkpoint(last.clone()));
            carried.push(Kind::CheckpointBegun(last.number + 1));
        }
        tracing::debug!(bytes = self.overlay.memory_bytes(), "a checkpoint begins");
        self.journal.rotate(carried);
        self.checkpoints.underway = Some(Underway {
            frozen: Arc::new(std::mem::take(&mut self.overlay)),
            last: self.checkpoint.clone(),
            stage: Stage::Rotating,
            segment: 0,
            last_job: self.jobs.last_number(),
        });
    }

    /// Step 2.
    fn start_writing_checkpoint(&mut self) {
        let conversion_bytes = self.conversion_bytes();
        let may_follow_failure = self.checkpoints.made == 0 || self.checkpoints.failures > 0;
        let Some(underway) = &mut self.checkpoints.underway else { return };
        underway.stage = Stage::Writing;
        let overlay = underway.frozen.clone();
        let plan = Plan {
            base: self.base.clone(),
            last: underway.last.take(),
            overlay,
            conversion_bytes,
            may_follow_failure,
        };
        self.jobs.start(JobKind::Background, move || {
            Outcome::Checkpoint(plan.carry_out().map(Box::new), DiskSpace::measure(&plan.base.files))
        });
    }
}
