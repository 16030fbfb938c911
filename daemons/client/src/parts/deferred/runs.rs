//! Telling a run of creates or unlinks, which is worth a delegation, from a lone one.

use std::time::{Duration, Instant};

use cpfs_layout::InodeNumber;
use cpfs_layout::limits::PREALLOCATED_INODES;
use cpfs_proto::mutation::Change;

/// This many creates or unlinks, with no pause and no other change between them, are a run.
const RUN: u32 = 3;
/// Creates are no run for this long after a delegation was refused or recalled. Inodes that are preallocated and
/// not used cost more than they save.
const HOLD_OFF: Duration = Duration::from_secs(1);

/// The counts of the latest creates and unlinks.
#[derive(Default)]
pub struct Runs {
    /// The directory of the last create.
    directory: Option<InodeNumber>,
    /// How many files of this run were made there.
    creates_here: u32,
    /// How many were made in the directory before it.
    creates_before: u32,
    /// A file has been made since the last round of housekeeping.
    is_creating: bool,
    held_off_at: Option<Instant>,
    unlinks: u32,
    unlinks_at_last_tick: u32,
}

impl Runs {
    pub fn count_create(&mut self, directory: InodeNumber) {
        if self.directory != Some(directory) {
            self.directory = Some(directory);
            self.creates_before = std::mem::take(&mut self.creates_here);
        }
        self.creates_here = self.creates_here.saturating_add(1);
        self.is_creating = true;
    }

    pub fn count_unlink(&mut self) {
        self.unlinks = self.unlinks.saturating_add(1);
    }

    pub fn is_create_run(&self) -> bool {
        self.creates_here.max(self.creates_before) >= RUN
            && self.held_off_at.is_none_or(|since| since.elapsed() >= HOLD_OFF)
    }

    pub fn is_unlink_run(&self) -> bool {
        self.unlinks >= RUN
    }

    /// How many inodes to preallocate: the larger of the count so far in this directory, and what remains of the
    /// last directory's count. So no more are wasted than were used.
    pub fn expected_creates(&self) -> u32 {
        let still_to_come = self.creates_before.saturating_sub(self.creates_here);
        let expected = still_to_come.max(self.creates_here).min(PREALLOCATED_INODES);
        if self.is_create_run() && expected >= RUN { expected } else { 0 }
    }

    pub fn end_creates(&mut self) {
        self.creates_here = 0;
        self.creates_before = 0;
    }

    pub fn end_unlinks(&mut self) {
        self.unlinks = 0;
    }

    /// A delegation was refused or recalled.
    pub fn hold_off(&mut self) {
        self.held_off_at = Some(Instant::now());
        self.end_creates();
    }

    /// A change is about to be made that is not deferred.
    pub fn note_change(&mut self, change: &Change) {
        if matches!(change, Change::Create(_) | Change::Link(_) | Change::Rename(_)) {
            self.end_unlinks();
        }
        if !matches!(change, Change::Create(_) | Change::BeginWrite(_) | Change::EndWrites(_)) {
            self.end_creates();
        }
    }

    /// One round of housekeeping. A run ends after a round in which it did not grow.
    pub fn tick(&mut self) {
        if self.unlinks == self.unlinks_at_last_tick {
            self.end_unlinks();
        }
        self.unlinks_at_last_tick = self.unlinks;
        if !std::mem::take(&mut self.is_creating) {
            self.end_creates();
        }
    }
}
