//! Finds orphans that no client holds, and has them removed: the data first, then the inode.

use std::collections::BTreeMap;
use std::io;
use std::time::{Duration, Instant};

use cpfs_proto::Inode;

use super::work::{Job, Place};
use super::{Coordinator, Output};
use crate::replicated::state::LOST_WRITER;
use crate::replicated::store::keys;

const ORPHANS_PER_PASS: usize = 512;
/// How long reaping gives way to a run of unlinks, which somebody is waiting for.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Reaper {
    next: u64,
    /// The first inode of the one batch under way on each set of groups. A group that is down
    /// thus holds up only its own files.
    batches: BTreeMap<Vec<Place>, u64>,
    /// Deferred unlinks have come since the last tick.
    pub has_seen_run: bool,
    giving_way_since: Option<Instant>,
}

impl Reaper {
    /// Called at each tick.
    pub fn gives_way(&mut self, now: Instant) -> bool {
        if !std::mem::take(&mut self.has_seen_run) {
            self.giving_way_since = None;
            return false;
        }
        now < *self.giving_way_since.get_or_insert(now) + PATIENCE
    }

    pub fn abandon(&mut self, places: &[Place]) {
        self.batches.remove(places);
    }
}

/// Where there may be something of an inode.
fn places_of(inode: &Inode) -> Vec<Place> {
    let copies = inode.copies().iter().filter(|_| !inode.is_untouched());
    let mut places: Vec<_> = copies
        .flat_map(|copy| {
            copy.groups.iter().map(|group| Place { group: *group, is_alternate: copy.is_alternate })
        })
        .collect();
    places.sort();
    places
}

impl Coordinator {
    pub(super) fn reap(&mut self) -> io::Result<()> {
        let orphans = self.store.rows.read().scan(keys::orphans(self.reaper.next), ORPHANS_PER_PASS)?;
        self.reaper.next = orphans.get(ORPHANS_PER_PASS - 1).map_or(0, |(last, _)| last.number(0));
        let mut orphans: BTreeMap<_, _> =
            orphans.into_iter().map(|(key, volume)| (key.number(0), volume)).collect();
        orphans.retain(|number, _| !self.caches.is_held(*number));
        self.note_garbage(orphans.keys().copied())?;
        if self.reaper.next == 0 {
            self.garbage.note_end_of_scan();
        }
        self.garbage.drop_held(|number| self.caches.is_held(number), self.now);
        // A write may be waiting for the garbage, and the scan may take many passes to reach it.
        orphans.extend(self.garbage.orphans());
        let rows = self.store.rows.read();
        let mut batches = BTreeMap::<_, Vec<u64>>::new();
        for (number, volume) in orphans {
            if self.caches.is_held(number) || self.gates.is_busy(number) || !self.is_accounted_for(volume) {
                continue;
            }
            let inode = rows.get(&keys::inode(number))?.filter(|inode| inode.links == 0);
            if inode.is_none() {
                self.garbage.withdraw(volume, number);
            }
            if let Some(inode) = inode.filter(|inode| {
                !inode.is_in_transaction() && inode.writers.iter().all(|writer| *writer == LOST_WRITER)
            }) {
                batches.entry(places_of(&inode)).or_default().push(number);
            }
        }
        for (places, mut inodes) in batches {
            inodes.truncate(ORPHANS_PER_PASS);
            if !self.reaper.batches.contains_key(&places) {
                self.reaper.batches.insert(places.clone(), inodes[0]);
                self.outputs.push(Output::Run(Job::Remove { places, inodes }));
            }
        }
        Ok(())
    }

    pub(super) fn reaped(&mut self, inodes: &[u64]) -> io::Result<()> {
        self.reaper.batches.retain(|_, first| inodes.first() != Some(first));
        self.garbage.note_removed(inodes, self.now);
        // A full batch means that there are more. A trickle waits for the tick, to be batched.
        if inodes.len() * 2 > ORPHANS_PER_PASS { self.reap() } else { Ok(()) }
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
        let mut tick = |number: u32, has_seen_run| {
            reaper.has_seen_run = has_seen_run;
            reaper.gives_way(start + number * TICK)
        };
        assert_eq!((0..50).filter(|number| tick(*number, true)).collect::<Vec<_>>(), Vec::from_iter(0..10));
        assert_eq!([tick(50, false), tick(51, true)], [false, true]);
    }
}
