//! Space that is about to be freed, for which a write waits rather than fail.
//!
//! *Garbage* is an orphan that has data, and that no client holds or that has only just lost its name.

use std::collections::BTreeMap;
use std::io;
use std::time::{Duration, Instant};

use cpfs_layout::{InodeNumber, VolumeNumber};

use crate::replicated::store::{Rows, keys};

/// The most that is listed of one volume. The reaper's scan finds the rest as these go.
const ORPHANS_PER_VOLUME: usize = 512;
/// A client that still holds a new orphan after this long has it open.
const RELEASE_TIME: Duration = Duration::from_secs(2);
/// Garbage that has not shrunk for this long is stuck, and nobody waits for it.
const STALL_TIME: Duration = Duration::from_secs(10);
/// How long it may take a full group's servers to hear that all of them have room.
const NEWS_TIME: Duration = Duration::from_secs(3);

/// One volume's garbage.
#[derive(Default)]
struct VolumeGarbage {
    /// Each with the time when it was listed. Invariant: there are at most `ORPHANS_PER_VOLUME`.
    orphans: BTreeMap<InodeNumber, Instant>,
    last_removed: Option<Instant>,
    /// The reaper's scans that must end before every orphan that did not fit the list has been seen again.
    scans_owed: u8,
}

impl VolumeGarbage {
    fn has_room(&self) -> bool {
        self.orphans.len() < ORPHANS_PER_VOLUME
    }
}

/// The garbage of this shard, by volume.
#[derive(Default)]
pub struct Garbage {
    volumes: BTreeMap<VolumeNumber, VolumeGarbage>,
    /// When space was last freed on the data servers, by any shard.
    last_freed: Option<Instant>,
}

impl Garbage {
    /// Whether some of the volume's use on this shard is about to be freed.
    pub fn is_in(&self, volume: VolumeNumber, now: Instant) -> bool {
        let Some(garbage) = self.volumes.get(&volume) else { return false };
        let is_recent = |time: &Instant| now < *time + STALL_TIME;
        let is_shrinking = !garbage.orphans.is_empty() && garbage.last_removed.iter().any(is_recent);
        let may_list_more = garbage.scans_owed > 0 && garbage.has_room();
        is_shrinking || may_list_more || garbage.orphans.values().any(is_recent)
    }

    /// Whether the data servers are about to have more room, or may not have heard yet that they have.
    pub fn is_freeing(&self, now: Instant) -> bool {
        self.last_freed.is_some_and(|freed| now < freed + NEWS_TIME)
            || self.volumes.keys().any(|volume| self.is_in(*volume, now))
    }

    /// Each listed orphan, with its volume.
    pub fn orphans(&self) -> impl Iterator<Item = (InodeNumber, VolumeNumber)> {
        self.volumes
            .iter()
            .flat_map(|(volume, garbage)| garbage.orphans.keys().map(|orphan| (*orphan, *volume)))
    }

    /// Lists those of the inodes that are orphans with data.
    pub fn list(
        &mut self,
        rows: &Rows,
        inodes: impl Iterator<Item = InodeNumber>,
        now: Instant,
    ) -> io::Result<()> {
        for number in inodes {
            let Some(volume) = rows.orphan_volume(number)? else { continue };
            if !self.offer(volume, number) {
                continue;
            }
            let Some(inode) = rows.get(&keys::inode(number))? else { continue };
            // A file's space is counted only when its write lease ends.
            if inode.allocated > 0 || !inode.writers.is_empty() {
                let garbage = self.volumes.entry(volume).or_default();
                debug_assert!(garbage.has_room());
                garbage.orphans.insert(number, now);
            }
        }
        Ok(())
    }

    /// The reaper has come to the last orphan, and begins again with the first.
    pub fn note_end_of_scan(&mut self) {
        for garbage in self.volumes.values_mut() {
            garbage.scans_owed = garbage.scans_owed.saturating_sub(1);
        }
    }

    /// Drops the orphans that are open. They are listed again when their last holder forgets them.
    pub fn drop_held(&mut self, is_held: impl Fn(InodeNumber) -> bool, now: Instant) {
        for garbage in self.volumes.values_mut() {
            garbage.orphans.retain(|orphan, listed| now < *listed + RELEASE_TIME || !is_held(*orphan));
        }
        self.volumes.retain(|_, garbage| !garbage.orphans.is_empty() || garbage.scans_owed > 0);
    }

    /// Drops an inode that has been given a name, or is gone.
    pub fn withdraw(&mut self, volume: VolumeNumber, orphan: InodeNumber) {
        if let Some(garbage) = self.volumes.get_mut(&volume) {
            garbage.orphans.remove(&orphan);
        }
    }

    pub fn note_removed(&mut self, orphans: impl Iterator<Item = InodeNumber> + Clone, now: Instant) {
        for garbage in self.volumes.values_mut() {
            for orphan in orphans.clone() {
                if garbage.orphans.remove(&orphan).is_some() {
                    garbage.last_removed = Some(now);
                    self.last_freed = Some(now);
                }
            }
        }
    }

    pub fn note_freed(&mut self, now: Instant) {
        self.last_freed = Some(now);
    }

    /// Whether an orphan can be added to its volume's list. If the list is full, that is remembered.
    fn offer(&mut self, volume: VolumeNumber, orphan: InodeNumber) -> bool {
        let Some(garbage) = self.volumes.get_mut(&volume) else { return true };
        if garbage.orphans.contains_key(&orphan) {
            return false;
        }
        if !garbage.has_room() {
            // The scan that is under way may have passed it already.
            garbage.scans_owed = 2;
        }
        garbage.has_room()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const VOLUME: VolumeNumber = VolumeNumber(1);

    fn inodes(numbers: &[u64]) -> impl Iterator<Item = InodeNumber> + Clone {
        numbers.iter().copied().map(InodeNumber)
    }

    fn garbage_of(orphans: &[u64], listed: Instant) -> Garbage {
        let orphans = inodes(orphans).map(|orphan| (orphan, listed)).collect();
        let garbage = VolumeGarbage { orphans, ..VolumeGarbage::default() };
        Garbage { volumes: [(VOLUME, garbage)].into(), ..Garbage::default() }
    }

    #[test]
    fn what_did_not_fit_the_list_is_waited_for_until_a_whole_scan_has_passed() {
        let now = Instant::now();
        let listed: Vec<_> = (1..=ORPHANS_PER_VOLUME as u64).collect();
        let mut garbage = garbage_of(&listed, now);
        assert!(!garbage.offer(VOLUME, InodeNumber(9999)));
        garbage.note_removed(inodes(&listed), now);
        for _ in 0..2 {
            garbage.drop_held(|_| false, now);
            assert!(garbage.is_in(VOLUME, now));
            garbage.note_end_of_scan();
        }
        assert!(!garbage.is_in(VOLUME, now));
    }

    #[test]
    fn an_orphan_that_stays_open_stops_being_garbage() {
        let start = Instant::now();
        let mut garbage = garbage_of(&[7], start);
        garbage.drop_held(|_| true, start);
        assert!(garbage.is_in(VOLUME, start));
        garbage.drop_held(|_| true, start + RELEASE_TIME);
        assert!(!garbage.is_in(VOLUME, start + RELEASE_TIME));
    }

    #[test]
    fn garbage_is_waited_for_only_while_it_shrinks() {
        let start = Instant::now();
        let later = start + STALL_TIME;
        let mut garbage = garbage_of(&[7, 8], start);
        assert!(!garbage.is_in(VOLUME, later));
        garbage.note_removed(inodes(&[7]), later);
        assert!(garbage.is_in(VOLUME, later));
        garbage.note_removed(inodes(&[8]), later);
        assert!(!garbage.is_in(VOLUME, later));
    }
}
