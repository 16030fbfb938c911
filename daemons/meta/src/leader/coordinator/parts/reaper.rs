//! The reaper's scan of the orphans, and its batches. An orphan's data is removed first, and then its inode.
//!
//! A *pass* looks at the next few orphans. A *scan* is the passes from the first orphan to the last. A *batch* is
//! orphans that have their data in the same places, and that one job removes.

use std::collections::BTreeMap;
use std::io;
use std::time::{Duration, Instant};

use cpfs_layout::{InodeNumber, VolumeNumber};
use cpfs_proto::{Inode, Reap};

use super::effect::{Job, Place};
use crate::replicated::store::{Rows, keys};

pub const ORPHANS_PER_PASS: usize = 512;
/// How long reaping gives way to a run of unlinks, which somebody is waiting for.
const GIVE_WAY_TIMEOUT: Duration = Duration::from_secs(1);

/// The orphans that one pass has found removable, by where their data is.
#[derive(Default)]
pub struct Removable(BTreeMap<Vec<Place>, Vec<u64>>);

impl Removable {
    /// `number` is the one that the record is stored under. A damaged record may state another file's.
    pub fn add(&mut self, number: InodeNumber, inode: &Inode) {
        debug_assert_eq!(inode.links, 0, "a file that has a name would be removed");
        self.0.entry(places_of(inode)).or_default().push(number.0);
    }
}

/// Where there may be something of an inode.
fn places_of(inode: &Inode) -> Vec<Place> {
    let mut places = Vec::new();
    if !inode.is_untouched() {
        for copy in inode.copies() {
            let is_alternate = copy.is_alternate;
            places.extend(copy.groups.iter().map(|group| Place { group: *group, is_alternate }));
        }
    }
    places.sort();
    places
}

/// How far the rows of the next pass have been read ahead.
#[derive(Clone, Copy, Default)]
pub enum OrphanRead {
    #[default]
    NotAsked,
    InFlight,
    Done,
}

/// The reaper's progress.
#[derive(Default)]
pub struct Reaper {
    /// The orphan at which the next pass begins. `None` between scans.
    cursor: Option<InodeNumber>,
    orphan_read: OrphanRead,
    /// The first inode of the one batch under way on each set of groups. A group that is down
    /// thus holds up only its own files.
    batches: BTreeMap<Vec<Place>, InodeNumber>,
    /// Deferred unlinks have come since the last tick.
    has_seen_unlinks: bool,
    giving_way_since: Option<Instant>,
}

impl Reaper {
    pub fn note_deferred_unlinks(&mut self) {
        self.has_seen_unlinks = true;
    }

    /// Whether to leave out this tick's pass. It must be called at each tick.
    pub fn gives_way(&mut self, now: Instant) -> bool {
        if !std::mem::take(&mut self.has_seen_unlinks) {
            self.giving_way_since = None;
            return false;
        }
        now < *self.giving_way_since.get_or_insert(now) + GIVE_WAY_TIMEOUT
    }

    /// The number at which the next pass begins.
    pub fn next_orphan(&self) -> u64 {
        self.cursor.map_or(0, |cursor| cursor.0)
    }

    pub fn orphan_read(&self) -> OrphanRead {
        self.orphan_read
    }

    pub fn set_orphan_read(&mut self, read: OrphanRead) {
        self.orphan_read = read;
    }

    /// The orphans of the next pass, each with its volume.
    pub fn next_pass(&mut self, rows: &Rows) -> io::Result<BTreeMap<InodeNumber, VolumeNumber>> {
        let orphans = rows.scan(keys::orphans(self.next_orphan()), ORPHANS_PER_PASS)?;
        self.orphan_read = OrphanRead::NotAsked;
        self.cursor = orphans.get(ORPHANS_PER_PASS - 1).map(|(last, _)| last.inode());
        Ok(orphans.into_iter().map(|(key, volume)| (key.inode(), VolumeNumber(volume))).collect())
    }

    /// Whether the last pass reached the last orphan.
    pub fn has_ended_scan(&self) -> bool {
        self.cursor.is_none()
    }

    /// Returns a job for each set of places that has no batch under way.
    pub fn begin_batches(&mut self, removable: Removable) -> Vec<Job> {
        let mut jobs = Vec::new();
        for (places, mut inodes) in removable.0 {
            inodes.truncate(ORPHANS_PER_PASS);
            if !self.batches.contains_key(&places) {
                self.batches.insert(places.clone(), InodeNumber(inodes[0]));
                jobs.push(Job::Remove { places, inodes });
            }
        }
        jobs
    }

    /// Ends the batch that a command has reaped. Returns whether another pass should follow at once.
    pub fn end_batch(&mut self, reap: &Reap) -> bool {
        let reaped_first = reap.inodes().next();
        self.batches.retain(|_, first| Some(*first) != reaped_first);
        // A full batch means that there are more. A trickle waits for the tick, to be batched.
        reap.inodes.len() * 2 > ORPHANS_PER_PASS
    }

    /// Ends a batch whose job has failed. A later pass finds its orphans again.
    pub fn abandon_batch(&mut self, places: &[Place]) {
        self.batches.remove(places);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::leader::coordinator::TICK;

    #[test]
    fn reaping_gives_way_to_a_run_of_unlinks_for_a_second_at_most() {
        let mut reaper = Reaper::default();
        let start = Instant::now();
        let mut tick = |number: u32, has_seen_unlinks| {
            reaper.has_seen_unlinks = has_seen_unlinks;
            reaper.gives_way(start + number * TICK)
        };
        assert_eq!((0..50).filter(|number| tick(*number, true)).collect::<Vec<_>>(), Vec::from_iter(0..10));
        assert_eq!([tick(50, false), tick(51, true)], [false, true]);
    }
}
