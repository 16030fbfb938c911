//! What a server durably knows of its group: the roster, the deltas, and who lacks what.
//!
//! When a server is declared out:
//!
//! 1. Each survivor drops its unsent deltas to it and notes their bands as missed. It goes on to
//!    note every change that the absentee should have had, in the same record as the change.
//! 2. The absentee, whenever it learns of it, drops its own unsent deltas and owes their bands. Their
//!    writers were never answered, and have written again through parity.
//! 3. When it is let back, it collects the notes of all four, and owes those too. A survivor answers
//!    only at the new epoch, after which it takes no write that leaves the absentee out.
//! 4. It rebuilds what it owes. A crash costs only what was not yet synced and struck off.

use std::collections::BTreeMap;

use cpfs_layout::bands::{self, Span};
use cpfs_layout::spans::SpanSet;
use cpfs_layout::stripe::{Part, Rotation};
use cpfs_layout::{InodeNumber, Role};
use cpfs_proto::journal_entry::Kind;
use cpfs_proto::{Delta, JournalAbsence, JournalLedger, Roster};

use crate::file::BLOCK;
use crate::parity::Streams;

/// Past this many, neighbouring notes are joined, and the absentee rebuilds a little more than it missed.
const NOTES: usize = 1 << 15;

pub struct Ledger {
    role: Role,
    pub roster: Roster,
    pub streams: Streams,
    /// What the stale sibling lacks, by the epoch at which each of its absences began.
    missed: BTreeMap<u64, SpanSet>,
    /// What this server lacks.
    pub owed: SpanSet,
    /// `owed` includes all that was missed in absences that began up to this epoch.
    pub collected: u64,
}

impl Ledger {
    pub fn new(role: Role) -> Self {
        let (roster, streams, missed, owed) = Default::default();
        Self { role, roster, streams, missed, owed, collected: 0 }
    }

    pub fn replay(&mut self, entry: Kind) {
        match entry {
            Kind::Roster(roster) => self.adopt(roster),
            Kind::Missed(span) => _ = self.note(span.into()),
            Kind::Rebuilt(span) => self.owed.remove(span.into()),
            Kind::Ledger(JournalLedger { roster, missed, owed, collected }) => {
                let missed =
                    missed.into_iter().map(|it| (it.since, it.spans.into_iter().collect())).collect();
                let roster = roster.unwrap_or_default();
                let owed = owed.into_iter().collect();
                *self = Self { roster, missed, owed, collected, ..Self::new(self.role) };
            }
            other => self.streams.replay(other),
        }
    }

    /// The entries from which `replay` rebuilds this.
    pub fn carried(&self) -> Vec<Kind> {
        let listed = |set: &SpanSet| set.spans().map(Into::into).collect();
        let missed =
            self.missed.iter().map(|(since, set)| JournalAbsence { since: *since, spans: listed(set) });
        let roster = Some(self.roster.clone());
        let owed = listed(&self.owed);
        let ledger = JournalLedger { roster, missed: missed.collect(), owed, collected: self.collected };
        [vec![Kind::Ledger(ledger)], self.streams.carried()].concat()
    }

    /// Moves to a later roster. Any number may have been skipped.
    pub fn adopt(&mut self, roster: Roster) {
        let old = std::mem::replace(&mut self.roster, roster);
        let own = u32::from(self.role);
        let absence = self.roster.absence;
        let lost = self.roster.lost.clone();
        // Its last absence is over, or another could not have begun.
        if absence.map(|it| it.role) != old.absence.map(|it| it.role) {
            self.missed.clear();
        }
        if !self.roster.is_stale(own) {
            self.owed = SpanSet::default();
        } else if old.disks.is_empty() {
            self.owed.insert(bands::EVERYTHING);
        }
        let departed = absence.filter(|absence| absence.since > old.epoch).map(|absence| absence.role);
        let is_cut = |role: u32| departed == Some(role) || lost.contains(&role);
        for sibling in Role::all().filter(|sibling| is_cut(own) || is_cut((*sibling).into())) {
            for span in self.drop_deltas(sibling) {
                if is_cut(own) {
                    self.owed.insert(span);
                } else if let Some(absence) = absence.filter(|absence| absence.role == u32::from(sibling)) {
                    self.missed.entry(absence.since).or_default().insert(span);
                }
            }
        }
    }

    /// Notes what the absent server misses, if there is one. Returns whether there is.
    pub fn note(&mut self, span: Span) -> bool {
        let Some(absence) = self.roster.absence.filter(|absence| !absence.is_back) else { return false };
        let missed = self.missed.entry(absence.since).or_default();
        missed.insert(span);
        missed.coarsen(NOTES);
        true
    }

    /// The caller has durably collected the absences up to `collected`, so those are forgotten.
    pub fn missed_after(&mut self, collected: u64) -> SpanSet {
        self.missed.retain(|since, _| *since > collected);
        let mut all: SpanSet = self.missed.values().flat_map(SpanSet::spans).collect();
        all.coarsen(NOTES);
        all
    }

    /// Whether this server has been let back, and does not yet know what it missed.
    pub fn must_collect(&self) -> bool {
        let own = self.roster.absence.filter(|absence| absence.role == u32::from(self.role));
        own.is_some_and(|absence| absence.is_back && self.collected < absence.since)
    }

    /// The bands whose parity may lack a change of this server's.
    pub fn undelivered(&self) -> SpanSet {
        Role::all()
            .flat_map(|role| self.streams.undelivered(role).flat_map(move |delta| bands_of(delta, role)))
            .collect()
    }

    fn drop_deltas(&mut self, sibling: Role) -> Vec<Span> {
        let deltas = self.streams.reset(sibling);
        deltas
            .iter()
            .flat_map(|delta| bands_of(delta, sibling).chain([bands::header(inode_of(delta))]))
            .collect()
    }
}

fn inode_of(delta: &Delta) -> InodeNumber {
    InodeNumber(delta.stamp.unwrap_or_default().inode)
}

fn bands_of(delta: &Delta, parity: Role) -> impl Iterator<Item = Span> {
    let inode = inode_of(delta);
    delta.pieces.iter().flat_map(move |piece| {
        let blocks = piece.offset / BLOCK..(piece.offset + piece.change.len() as u64).div_ceil(BLOCK);
        Rotation::of(inode).bands(parity, Part::Parity, blocks).map(move |run| bands::span(inode, run))
    })
}
