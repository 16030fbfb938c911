//! A parity server's part in keeping several parities alike. `replication::evening` gives the steps.

use std::collections::{BTreeMap, BTreeSet};

use cpfs_layout::Role;
use cpfs_layout::bands::{self, stripe_of};
use cpfs_layout::spans::SpanSet;
use cpfs_layout::stripe::{Part, SEGMENT_BYTES};
use cpfs_proto::{Delta, DeltaOrigin, DeltaPiece, Deltas, ParityVersion};

use super::Server;
use super::deltas::key_of;
use super::outbox::Output;
use crate::replication::{Change, Watermarks, bands_of_piece};
use crate::storage::Blocked;

impl Server {
    /// Step 2, for a delta that has just been applied. It also marks what stale siblings have missed of it.
    pub(super) fn retain(&mut self, sender: Role, delta: Delta) {
        let Some((origin, stamp)) = delta.origin.zip(delta.stamp) else { return };
        let inode = stamp.inode();
        let rotation = self.rotation(inode);
        let runs: Vec<_> =
            delta.pieces.iter().map(|piece| bands_of_piece(rotation, self.role, piece)).collect();
        if origin.role != u32::from(sender) {
            for stripe in runs.iter().map(|run| stripe_of(run.start)).collect::<BTreeSet<_>>() {
                let entry = self.replication_mut().evening.note_relayed(origin, stripe);
                self.store.journal_mut().record(entry);
            }
        }

        // A sibling that is back may have been absent when an earlier epoch's delta was made.
        let presence = self.presence();
        let is_of_this_epoch = origin.epoch == self.replication().roster.epoch;
        let lagging = if is_of_this_epoch { presence.absent } else { presence.stale };
        let own = self.role;
        for sibling in lagging.iter().filter(|role| *role != own) {
            self.mark_missed(sibling, bands::header(inode));
            for run in &runs {
                if u32::from(sibling) == origin.data_role
                    || rotation.has_parity(sibling, stripe_of(run.start))
                {
                    self.mark_missed(sibling, bands::span(inode, run.clone()));
                }
            }
        }

        // A copy, so that the delta does not keep the whole buffer that its bytes came in.
        let copy = |piece: &DeltaPiece| DeltaPiece { change: piece.change.to_vec().into(), ..*piece };
        let kept = Delta { pieces: delta.pieces.iter().map(copy).collect(), ..delta };
        let entry = self.replication_mut().evening.retain(sender, kept);
        self.store.journal_mut().record(entry);
    }

    /// The message that carries some deltas to a sibling.
    pub(crate) fn message_of(&self, deltas: Vec<Delta>) -> Deltas {
        let replication = self.replication();
        let roles = self.code().roles().filter(|_| replication.has_several_parities());
        Deltas {
            source_role: self.role.into(),
            deltas,
            commits: self.stated_commits(),
            spread_through: replication.spread_through(),
            witnessed: roles.map(|role| replication.witnessed.commits(role)).collect(),
        }
    }

    /// Stops retaining a sender's deltas that have reached all their parity servers.
    ///
    /// It first becomes a witness of those servers' commits, or only the sender could tell that one had lost a delta.
    pub(super) fn release(&mut self, sender: Role, message: &Deltas) {
        for (role, commits) in self.code().roles().zip(&message.witnessed) {
            self.witness(role, *commits);
        }
        if let Some(entry) = self.replication_mut().evening.release(sender, message.spread_through) {
            self.store.journal_mut().record_lazily(entry);
        }
    }

    /// Tells each sibling that no delta is on its way to which deltas have spread.
    pub(super) fn send_notices(&mut self) {
        let spread_through = self.replication().spread_through();
        for role in self.code().roles() {
            if self.replication_mut().streams.take_notice(role, spread_through) {
                self.outbox.push(Output::SendDeltas { role, deltas: Vec::new() });
            }
        }
    }

    /// Step 3: queues a delta whose sender is out for its stripes' other parity servers.
    ///
    /// One that has been out since the delta was made has the bands among its dirty ranges instead.
    pub(super) fn relay(&mut self, delta: Delta) {
        let Some((origin, stamp)) = delta.origin.zip(delta.stamp) else { return };
        let rotation = self.rotation(stamp.inode());
        let absent = self.presence().absent;
        let needs_relay = |role: &Role| {
            *role != self.role
                && !absent.contains(*role)
                && !self.replication().is_cut_off(*role, origin.epoch)
        };
        let mut by_role = BTreeMap::<Role, Vec<DeltaPiece>>::new();
        for piece in &delta.pieces {
            let stripe = rotation.stripe_at(self.role, Part::Parity, piece.offset);
            for role in rotation.parities(stripe).filter(needs_relay) {
                let offset = rotation.offset_of(role, Part::Parity, stripe) + piece.offset % SEGMENT_BYTES;
                by_role.entry(role).or_default().push(DeltaPiece { offset, ..piece.clone() });
            }
        }
        // The origin may have been back and current since, and has its own delta.
        by_role.retain(|role, _| u32::from(*role) != origin.role);
        if by_role.is_empty() {
            return;
        }
        tracing::debug!(?origin, to = ?by_role.keys(), "relaying a delta whose sender is out");
        let number = self.replication_mut().evening.next_number();
        for (role, pieces) in by_role {
            self.push_delta(role, Delta { pieces, number, ..delta });
        }
    }

    /// A delta without those of its pieces that have been applied here already. Only a relayed one has any.
    pub(super) fn unseen_part(&self, sender: Role, delta: &Delta) -> Delta {
        let mut unseen = delta.clone();
        if let Some(origin) = delta.origin.filter(|origin| origin.role != u32::from(sender)) {
            let rotation = self.rotation(delta.stamp.unwrap_or_default().inode());
            let stripe = |piece: &DeltaPiece| rotation.stripe_at(self.role, Part::Parity, piece.offset);
            unseen.pieces.retain(|piece| !self.replication().evening.has_seen(origin, stripe(piece)));
        }
        unseen
    }

    /// What must be delivered, to whichever sibling, before all this server's deltas so far have been.
    pub(crate) fn marks_so_far(&self) -> Watermarks {
        let mut marks = Watermarks::default();
        for role in self.code().roles() {
            marks[role.index()] = self.replication().streams.last(role);
        }
        marks
    }

    /// Step 4, once this server and every present sibling have reached their marks.
    pub(crate) fn become_even(&mut self) {
        let epoch = self.replication().roster.epoch;
        let entry = self.replication_mut().evening.become_even(epoch);
        self.store.journal_mut().record(entry);
    }

    /// Blocks until this server is even in this epoch.
    pub(crate) fn require_even(&self) -> Result<(), Blocked> {
        let replication = self.replication();
        let is_even = replication.evening.even_since() >= replication.roster.epoch;
        if is_even || !replication.has_several_parities() { Ok(()) } else { Err(Blocked) }
    }

    /// Which of this epoch's deltas this server's parity of some keys includes.
    pub(super) fn parity_version(&self, keys: &SpanSet) -> ParityVersion {
        let included = self.code().roles().map(|role| self.last_applied_from(role)).collect();
        let mut unspread = vec![0; self.code().servers()];
        for (origin, delta) in self.of_this_epoch(self.replication().evening.retained()) {
            let inode = delta.stamp.unwrap_or_default().inode();
            let span = |piece| bands::span(inode, bands_of_piece(self.rotation(inode), self.role, piece));
            if let Some(last) = unspread.get_mut(origin.role as usize)
                && delta.pieces.iter().any(|piece| keys.overlaps(span(piece)))
            {
                *last = origin.number.max(*last);
            }
        }
        ParityVersion { included, unspread }
    }

    /// Blocks until this server has every delta that a sibling's parity includes.
    pub(crate) fn require_version(&self, version: &ParityVersion) -> Result<(), Blocked> {
        let mut needed = self.code().roles().zip(&version.unspread);
        if needed.all(|(role, number)| self.last_applied_from(role) >= *number) {
            Ok(())
        } else {
            Err(Blocked)
        }
    }

    /// This epoch's changes to some keys that are in this server's parity, and may not be in a sibling's yet.
    pub(crate) fn unspread_changes(&self, sibling: Role, keys: &SpanSet) -> Vec<Change> {
        let replication = self.replication();
        let retained =
            self.of_this_epoch(replication.evening.retained()).map(|(_, delta)| (self.role, delta));
        let own =
            self.of_this_epoch(replication.streams.undelivered(sibling)).map(|(_, delta)| (sibling, delta));
        let changes =
            retained.chain(own).flat_map(|(parity, delta)| self.split_delta(self.role, parity, delta));
        changes.flatten().filter(|change| keys.overlaps(key_of(change))).collect()
    }

    /// The number of the last delta of this epoch that is in this server's parity, of those that a role has made.
    fn last_applied_from(&self, role: Role) -> u64 {
        let replication = self.replication();
        if role == self.role {
            return replication.evening.numbered();
        }
        replication.evening.last_from(replication.roster.epoch, role.into())
    }

    fn of_this_epoch<'a>(
        &self,
        deltas: impl Iterator<Item = &'a Delta>,
    ) -> impl Iterator<Item = (DeltaOrigin, &'a Delta)> {
        let epoch = self.replication().roster.epoch;
        deltas.filter_map(move |delta| Some((delta.origin.filter(|origin| origin.epoch == epoch)?, delta)))
    }
}
