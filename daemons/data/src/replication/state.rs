//! What a server durably knows of its group: the roster, the deltas, and who lacks what.
//!
//! A *stale member* is a server that may have missed writes. It is *absent* from when it is declared out until it is
//! let *back*, and stale until it has caught up. Its *dirty ranges* are the keys that it missed.
//!
//! When a server is declared out:
//!
//! 1. Each survivor drops its undelivered deltas to it and marks their bands dirty. It goes on to mark
//!    every change that the stale member should have had, in the same record as the change. With several parities
//!    their servers mark it too, so that the marks outlast as many losses as the data does.
//! 2. The stale member, whenever it learns of it, drops its own undelivered deltas. Parity may or may not
//!    include them, so it has their bands to rebuild.
//! 3. When it is let back, it fetches its dirty ranges from every current server, and has those to rebuild too. They
//!    answer only at the new epoch, after which they take no write that leaves the stale member out. It also
//!    takes over the other stale members' ranges, since it may be the last to know of them by the time they return.
//! 4. It rebuilds them all. A crash costs only what was not yet synced and marked rebuilt.

use std::collections::BTreeMap;

use cpfs_layout::bands::{self, Span};
use cpfs_layout::spans::SpanSet;
use cpfs_layout::stripe::Rotation;
use cpfs_layout::{Code, Presence, Role};
use cpfs_proto::journal_entry::Kind;
use cpfs_proto::{Delta, JournalAbsence, JournalLedger as StoredState, Roster};

use super::evening::Evening;
use super::redo::RedoRecords;
use super::streams::{Streams, bands_of_piece};
use super::witness::Witnessed;

/// Past this many dirty ranges, neighbours are joined, and the stale member rebuilds a little more than it missed.
const DIRTY_RANGES: usize = 1 << 15;

/// A server's durable knowledge of its group.
///
/// Its owner journals each change, and [`Self::replay`] makes the same change again.
pub struct ReplicationState {
    role: Role,
    /// The last that the server adopted. Its epoch only rises.
    pub roster: Roster,
    pub streams: Streams,
    pub(crate) witnessed: Witnessed,
    pub(crate) redo: RedoRecords,
    pub(crate) evening: Evening,
    /// What each stale member lacks, by its role and the epoch at which each of its absences began.
    dirty: BTreeMap<(u32, u64), SpanSet>,
    /// [`Self::to_rebuild`], under its released name.
    #[doc(hidden)]
    pub owed: SpanSet,
    /// [`Self::dirty_fetched_through`], under its released name.
    #[doc(hidden)]
    pub collected: u64,
}

impl ReplicationState {
    pub fn new(role: Role) -> Self {
        Self {
            role,
            roster: Roster::default(),
            streams: Streams::default(),
            witnessed: Witnessed::default(),
            redo: RedoRecords::default(),
            evening: Evening::default(),
            dirty: BTreeMap::new(),
            owed: SpanSet::default(),
            collected: 0,
        }
    }

    /// Repeats a change from the journal. It asserts nothing, since a disk may supply anything.
    pub fn replay(&mut self, entry: Kind) {
        self.evening.replay(&entry);
        match entry {
            Kind::Roster(roster) => self.adopt(roster),
            Kind::Missed(span) => _ = self.mark_dirty(span.into()),
            Kind::MissedBy(JournalAbsence { role: Some(role), spans, .. }) => {
                self.mark_missed(role, spans.into_iter().map(Into::into));
            }
            Kind::Rebuilt(span) => self.owed.remove(span.into()),
            Kind::Ledger(stored) => *self = Self::from_stored(self.role, stored),
            Kind::Witnessed(position) => self.witnessed.replay(position),
            Kind::RedoKept(record) => _ = self.redo.insert(&record),
            Kind::RedoDropped(record) => self.redo.remove(&record),
            other => self.streams.replay(other),
        }
    }

    /// The entries that a checkpoint carries into a new segment, from which `replay` makes this state again.
    pub fn carried(&self) -> Vec<Kind> {
        let listed = |set: &SpanSet| set.spans().map(Into::into).collect();
        let absences = self.dirty.iter().map(|(&(role, since), set)| JournalAbsence {
            since,
            spans: listed(set),
            role: Some(role).filter(|_| self.has_several_parities()),
        });
        let mut entries = vec![Kind::Ledger(StoredState {
            roster: Some(self.roster.clone()),
            missed: absences.collect(),
            owed: listed(&self.owed),
            collected: self.collected,
        })];
        entries.extend(self.streams.carried());
        entries.extend(self.evening.carried());
        entries.extend(self.witnessed.carried());
        entries.extend(self.redo.carried());
        entries
    }

    /// Moves to a later roster. Any number may have been skipped.
    pub fn adopt(&mut self, roster: Roster) {
        self.adopt_and_take_orphans(roster);
    }

    /// The same. Returns the retained deltas whose senders have been declared out, which the caller must relay.
    pub(crate) fn adopt_and_take_orphans(&mut self, roster: Roster) -> Vec<Delta> {
        let old = std::mem::replace(&mut self.roster, roster);
        for role in self.code().roles() {
            if old.disks.get(role.index()) != self.roster.disks.get(role.index()) {
                self.witnessed.forget(role);
            }
        }
        self.dirty.retain(|(role, _), _| self.roster.absence_of(*role).is_some());
        if !self.is_stale() {
            self.owed = SpanSet::default();
        } else if old.disks.is_empty() {
            // This disk has never served.
            self.owed.insert(bands::EVERYTHING);
        }

        if self.is_cut_off(self.role, old.epoch) {
            for sibling in self.code().roles() {
                let dropped = self.drop_deltas(sibling);
                self.owed.extend(dropped);
                for delta in self.evening.take_retained(sibling) {
                    self.owed.extend(keys_of(self.code(), &delta, self.role));
                }
            }
            return Vec::new();
        }
        let cut_off: Vec<_> = self.code().roles().filter(|role| self.is_cut_off(*role, old.epoch)).collect();
        for &sibling in &cut_off {
            let mut missed = self.drop_deltas(sibling);
            missed.extend(self.retained_keys_of(sibling));
            self.mark_missed(sibling.into(), missed);
        }
        cut_off.into_iter().flat_map(|sibling| self.evening.take_retained(sibling)).collect()
    }

    pub fn code(&self) -> Code {
        self.roster.code()
    }

    pub fn presence(&self) -> Presence {
        self.roster.presence()
    }

    /// Whether deltas are evened up, and more than one server can be stale.
    pub fn has_several_parities(&self) -> bool {
        self.code().parity() > 1
    }

    /// Whether this server may lack some of what it should hold.
    pub fn is_stale(&self) -> bool {
        self.roster.is_stale(self.role.into())
    }

    /// Whether this server has been let back, and does not yet know what it missed.
    pub fn must_fetch_dirty_ranges(&self) -> bool {
        self.roster
            .absence_of(self.role)
            .is_some_and(|absence| absence.is_back && self.collected < absence.since)
    }

    /// Whether this server is back, and [`Self::to_rebuild`] is all that it lacks.
    pub fn is_rebuilding(&self) -> bool {
        let is_back =
            self.is_stale() && !self.presence().absent.contains(self.role) && self.roster.lost.is_empty();
        is_back && !self.must_fetch_dirty_ranges()
    }

    /// Marks what the absent servers miss. Returns whether there are any.
    pub fn mark_dirty(&mut self, span: Span) -> bool {
        if self.roster.absent().is_none() {
            return false;
        }
        for role in self.presence().absent.iter() {
            self.mark_missed(role.into(), [span.clone()]);
        }
        true
    }

    /// Marks what one role has missed, if it has an absence.
    pub fn mark_missed(&mut self, role: u32, spans: impl IntoIterator<Item = Span>) {
        let Some(absence) = self.roster.absence_of(role) else { return };
        for span in spans {
            let dirty = self.dirty.entry((role, absence.since)).or_default();
            dirty.insert(span);
            dirty.coarsen(DIRTY_RANGES);
        }
    }

    /// With one parity, the stale member's dirty ranges of the absences that began after an epoch.
    ///
    /// It has durably fetched those of earlier ones, so they are forgotten.
    pub fn dirty_ranges_after(&mut self, epoch: u64) -> SpanSet {
        let role = self.roster.absence.unwrap_or_default().role;
        self.forget_dirty_ranges(role, epoch);
        self.dirty_ranges_of(role)
    }

    /// Forgets a role's dirty ranges of the absences that began up to an epoch.
    pub fn forget_dirty_ranges(&mut self, role: u32, through_epoch: u64) {
        self.dirty.retain(|(whose, since), _| *whose != role || *since > through_epoch);
    }

    pub fn dirty_ranges_of(&self, role: u32) -> SpanSet {
        let absences = self.dirty.range((role, 0)..=(role, u64::MAX));
        let mut all: SpanSet = absences.flat_map(|(_, dirty)| dirty.spans()).collect();
        all.coarsen(DIRTY_RANGES);
        all
    }

    /// What this server lacks. It grows only with a new roster, and once more with the siblings' dirty ranges.
    pub fn to_rebuild(&self) -> &SpanSet {
        &self.owed
    }

    /// The epoch up to which [`Self::to_rebuild`] includes the dirty ranges of every absence that had begun.
    pub fn dirty_fetched_through(&self) -> u64 {
        self.collected
    }

    /// Takes on what the siblings say that this server missed. Only journalling [`Self::carried`] makes this durable.
    pub fn add_to_rebuild(&mut self, dirty_ranges: impl IntoIterator<Item = Span>) {
        debug_assert!(
            self.must_fetch_dirty_ranges(),
            "once a server is rebuilding, what it lacks only shrinks"
        );
        self.owed.extend(dirty_ranges);
        self.owed.remove(bands::EVERYTHING.end..u128::MAX);
        self.collected = self.roster.absence_of(self.role).map_or(0, |absence| absence.since);
    }

    /// Takes keys off what there is to rebuild. Returns whether any of them was there.
    pub fn mark_rebuilt(&mut self, span: Span) -> bool {
        let was_lacking = self.owed.overlaps(span.clone());
        if was_lacking {
            self.owed.remove(span);
        }
        was_lacking
    }

    /// The keys that have been changed, or have had a delta applied here, and whose other servers may not know yet.
    pub fn undelivered(&self) -> SpanSet {
        let code = self.code();
        let mut bands = SpanSet::default();
        for sibling in code.roles() {
            for delta in self.streams.undelivered(sibling) {
                bands.extend(bands_of(code, delta, sibling));
            }
        }
        for delta in self.evening.retained() {
            bands.extend(bands_of(code, delta, self.role));
        }
        bands
    }

    /// The number up to which this server's deltas have reached all their parity servers.
    pub fn spread_through(&self) -> u64 {
        self.streams.first_undelivered_number().map_or(self.evening.numbered(), |first| first - 1)
    }

    fn from_stored(role: Role, stored: StoredState) -> Self {
        // A record with no roster reads as that of a disk that has never served.
        let roster = stored.roster.unwrap_or_default();
        let only_stale = roster.absence.unwrap_or_default().role;
        let entry = |absence: JournalAbsence| {
            ((absence.role.unwrap_or(only_stale), absence.since), absence.spans.into_iter().collect())
        };
        Self {
            roster,
            dirty: stored.missed.into_iter().map(entry).collect(),
            owed: stored.owed.into_iter().collect(),
            collected: stored.collected,
            ..Self::new(role)
        }
    }

    /// Whether a role's delta streams start again: its disk is given up, or it has been declared out since an epoch.
    pub(crate) fn is_cut_off(&self, role: Role, epoch: u64) -> bool {
        self.roster.absence_of(role).is_some_and(|absence| absence.since > epoch)
            || self.roster.lost.contains(&role.into())
    }

    /// Starts the streams with a sibling again, and returns the keys that the undelivered deltas would have changed.
    fn drop_deltas(&mut self, sibling: Role) -> Vec<Span> {
        let code = self.code();
        self.streams.reset(sibling).iter().flat_map(|delta| keys_of(code, delta, sibling)).collect()
    }

    /// The keys that the deltas retained here change on another parity server.
    fn retained_keys_of(&self, sibling: Role) -> Vec<Span> {
        let mut keys = Vec::new();
        for delta in self.evening.retained() {
            let inode = delta.stamp.unwrap_or_default().inode();
            let rotation = Rotation::new(self.code(), inode);
            for run in delta.pieces.iter().map(|piece| bands_of_piece(rotation, self.role, piece)) {
                if rotation.has_parity(sibling, bands::stripe_of(run.start)) {
                    keys.extend([bands::header(inode), bands::span(inode, run)]);
                }
            }
        }
        keys
    }
}

/// The bands that a delta changes on its parity server.
fn bands_of(code: Code, delta: &Delta, parity: Role) -> impl Iterator<Item = Span> {
    // A delta with no stamp has no pieces.
    let inode = delta.stamp.unwrap_or_default().inode();
    let rotation = Rotation::new(code, inode);
    delta.pieces.iter().map(move |piece| bands::span(inode, bands_of_piece(rotation, parity, piece)))
}

/// Those, and its file's header.
fn keys_of(code: Code, delta: &Delta, parity: Role) -> impl Iterator<Item = Span> {
    bands_of(code, delta, parity).chain(delta.stamp.map(|stamp| bands::header(stamp.inode())))
}

#[cfg(test)]
mod tests {
    use cpfs_layout::InodeNumber;
    use cpfs_proto::{Absence, DeltaPiece, WriteStamp};

    use super::*;

    /// Role 4 has the parity of its first stripe.
    const INODE: InodeNumber = InodeNumber(5);

    fn role(index: u32) -> Role {
        Role::new(index).unwrap()
    }

    fn roster(epoch: u64, absence: Option<Absence>) -> Roster {
        Roster { epoch, disks: vec!["disk".to_owned(); 5], absence, ..Roster::default() }
    }

    fn out(role: u32, since: u64) -> Option<Absence> {
        Some(Absence { role, since, ..Absence::default() })
    }

    fn back(role: u32, since: u64) -> Option<Absence> {
        Some(Absence { role, since, is_back: true, ..Absence::default() })
    }

    /// Role 0 at epoch 1, with a delta to the first band that has not reached role 4.
    fn with_a_delta() -> ReplicationState {
        let mut state = ReplicationState::new(role(0));
        state.adopt(roster(1, None));
        let piece = DeltaPiece { offset: 0, change: vec![1].into(), is_lost: false };
        state.streams.push(
            role(4),
            Some(WriteStamp { inode: INODE.0, ..WriteStamp::default() }),
            vec![piece],
            |_| 0,
        );
        state
    }

    #[test]
    fn an_undelivered_delta_goes_to_whoever_must_make_it_good() {
        let keys: SpanSet = [bands::header(INODE), bands::span(INODE, 0..1)].into_iter().collect();
        let none = SpanSet::default();
        // The case, the next roster's absence, the deltas left, the dirty ranges, and what is to rebuild.
        let cases = [
            ("nobody is out", None, 1, &none, &none),
            ("a third server is out", out(2, 2), 1, &none, &none),
            ("its parity server is out", out(4, 2), 0, &keys, &none),
            ("its parity server was out, unknown to this one", back(4, 2), 0, &keys, &none),
            ("this server is out", out(0, 2), 0, &none, &keys),
        ];
        for (case, absence, deltas, dirty, to_rebuild) in cases {
            let mut state = with_a_delta();
            state.adopt(roster(3, absence));
            assert_eq!(state.streams.undelivered(role(4)).count(), deltas, "{case}");
            assert_eq!(&state.dirty_ranges_after(0), dirty, "{case}");
            assert_eq!(state.to_rebuild(), to_rebuild, "{case}");
        }
    }

    #[test]
    fn dirty_ranges_are_marked_during_an_absence_and_kept_until_they_have_been_fetched() {
        let mut state = with_a_delta();
        assert!(!state.mark_dirty(10..11));
        state.adopt(roster(2, out(2, 2)));
        assert!(state.mark_dirty(20..21));
        state.adopt(roster(3, back(2, 2)));
        assert!(!state.mark_dirty(30..31));
        state.adopt(roster(4, out(2, 4)));
        assert!(state.mark_dirty(40..41));
        assert_eq!(state.dirty_ranges_after(0).spans().flatten().collect::<Vec<_>>(), [20, 40]);
        assert_eq!(state.dirty_ranges_after(2).spans().flatten().collect::<Vec<_>>(), [40]);
        state.adopt(roster(5, None));
        assert!(state.dirty_ranges_after(0).is_empty());
    }

    #[test]
    fn an_empty_disk_lacks_everything_and_rebuilds_only_once_it_has_the_dirty_ranges() {
        let mut state = ReplicationState::new(role(0));
        state.adopt(roster(3, back(0, 2)));
        assert!(state.to_rebuild().contains(bands::EVERYTHING));
        assert!(state.must_fetch_dirty_ranges() && !state.is_rebuilding());
        state.add_to_rebuild([]);
        assert!(!state.must_fetch_dirty_ranges() && state.is_rebuilding());
    }

    #[test]
    fn a_checkpoint_carries_the_whole_state() {
        let mut state = with_a_delta();
        state.adopt(roster(2, out(2, 2)));
        state.mark_dirty(20..21);
        let mut replayed = ReplicationState::new(role(0));
        for entry in state.carried() {
            replayed.replay(entry);
        }
        assert_eq!(replayed.roster, state.roster);
        assert_eq!(replayed.undelivered(), state.undelivered());
        assert_eq!(replayed.dirty_ranges_after(0), state.dirty_ranges_after(0));
    }
}
