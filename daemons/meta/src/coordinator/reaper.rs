//! Finds orphans that no client holds, and has them removed: the data first, then the inode.

use std::collections::BTreeMap;
use std::io;

use cpfs_layout::GroupId;
use cpfs_proto::Inode;

use super::{Coordinator, Output};
use crate::jobs::Job;
use crate::state::LOST_WRITER;
use crate::store::keys;

const ORPHANS_PER_PASS: usize = 512;

#[derive(Default)]
pub(super) struct Reaper {
    next: u64,
    /// The first inode of the one batch under way on each set of groups. A group that is down
    /// thus holds up only its own files.
    batches: BTreeMap<Vec<GroupId>, u64>,
}

impl Reaper {
    pub fn abandon(&mut self, groups: &[GroupId]) {
        self.batches.remove(groups);
    }
}

/// The groups that may have something of an inode.
fn groups_of(inode: &Inode) -> Vec<GroupId> {
    let is_untouched = inode.written_end == 0 && inode.lease_generation <= 1 && inode.writers.is_empty();
    let mut groups: Vec<_> = inode.groups().filter(|_| !is_untouched).map(GroupId).collect();
    groups.sort();
    groups
}

impl Coordinator {
    pub(super) fn reap(&mut self) -> io::Result<()> {
        let rows = self.store.rows.read();
        let orphans = rows.scan(keys::orphans(self.reaper.next), ORPHANS_PER_PASS)?;
        self.reaper.next = orphans.get(ORPHANS_PER_PASS - 1).map_or(0, |(last, _)| last.number(0));
        let mut batches = BTreeMap::<_, Vec<u64>>::new();
        for (number, volume) in orphans.into_iter().map(|(key, volume)| (key.number(0), volume)) {
            if self.caches.is_held(number) || self.gates.is_busy(number) || !self.is_accounted_for(volume) {
                continue;
            }
            let inode = rows.get(&keys::inode(number))?;
            if let Some(inode) =
                inode.filter(|inode| inode.writers.iter().all(|writer| *writer == LOST_WRITER))
            {
                batches.entry(groups_of(&inode)).or_default().push(number);
            }
        }
        for (groups, inodes) in batches {
            if !self.reaper.batches.contains_key(&groups) {
                self.reaper.batches.insert(groups.clone(), inodes[0]);
                self.outputs.push(Output::Run(Job::Remove { groups, inodes }));
            }
        }
        Ok(())
    }

    pub(super) fn reaped(&mut self, inodes: &[u64]) -> io::Result<()> {
        self.reaper.batches.retain(|_, first| inodes.first() != Some(first));
        // A full batch means that there are more. A trickle waits for the tick, to be batched.
        if inodes.len() * 2 > ORPHANS_PER_PASS { self.reap() } else { Ok(()) }
    }

    /// Whether some of a volume's use is about to be freed.
    pub(super) fn has_garbage(&self, volume: u64) -> io::Result<bool> {
        let orphans = self.store.rows.read().scan(keys::orphans(0), ORPHANS_PER_PASS)?;
        Ok(orphans.iter().any(|(key, owner)| *owner == volume && !self.caches.is_held(key.number(0))))
    }
}
