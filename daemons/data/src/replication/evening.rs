//! Evening up: how the parities of a stripe stay alike when the sender of a delta is lost.
//!
//! Suppose that A's delta has reached the parity P and not Q, and A and B are then lost. P stands for A's new bytes and
//! Q for its old ones, and decoding from both would give B bytes that nobody wrote. So with several parities:
//!
//! 1. A server numbers its patches, and sends each parity server the same delta, which names its *origin*.
//! 2. A parity server *retains* the delta, until the sender says that it has *spread* to them all.
//! 3. When the sender is declared out, the parity server *relays* what it retains to the stripe's other parity
//!    servers, through its own streams. They skip what they have seen, and retain the rest in their turn.
//! 4. In each epoch, a server waits until it and every present sibling have delivered all their deltas. It is then
//!    *even*: each earlier delta that any of them has is in every present parity. Until then nothing is decoded from
//!    its parity and it rebuilds nothing, so nothing comes to depend on a delta that could yet be lost.
//!
//! A parity server that is itself declared out rebuilds the bands of what it retains, since no other may have that.
//!
//! Step 4 also lets a stripe's lead change with the epoch: the new one has all the writes that the last one made for
//! an absent server before it makes its own.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use cpfs_layout::Role;
use cpfs_proto::journal_entry::Kind;
use cpfs_proto::{Delta, DeltaOrigin, JournalDelta, JournalPosition, JournalRelay};

/// A server's durable part in evening up. With one parity it stays empty.
#[derive(Default)]
pub struct Evening {
    /// The last number that this server has given to a patch or a relay.
    numbered: u64,
    /// The last epoch in which this server has been even. A relay of anything earlier is a duplicate.
    even_since: u64,
    /// By sender, in order.
    retained: [VecDeque<Delta>; Role::MOST],
    /// By epoch and role, the number of the last delta that came straight from that origin.
    seen: BTreeMap<(u64, u32), u64>,
    /// The epoch, role, number and stripe of each part of a delta that came by a relay.
    relays_seen: BTreeSet<(u64, u32, u64, u64)>,
}

impl Evening {
    /// Repeats a change from the journal.
    pub fn replay(&mut self, entry: &Kind) {
        match entry {
            Kind::Delta(JournalDelta { delta: Some(Delta { number, .. }), .. }) | Kind::Numbered(number) => {
                self.numbered = self.numbered.max(*number);
            }
            Kind::Retained(JournalDelta { role, delta: Some(delta) }) => {
                if let Some(sender) = Role::of_any_code(*role) {
                    self.retain(sender, delta.clone());
                }
            }
            Kind::Spread(JournalPosition { role, sequence }) => {
                if let Some(sender) = Role::of_any_code(*role) {
                    self.release(sender, *sequence);
                }
            }
            Kind::EvenSince(epoch) => _ = self.become_even(*epoch),
            Kind::Seen(origin) => self.note_direct(*origin),
            Kind::RelaySeen(JournalRelay { origin: Some(origin), stripe }) => {
                _ = self.note_relayed(*origin, *stripe)
            }
            _ => {}
        }
    }

    /// The entries from which `replay` makes this again. There are none with one parity.
    pub fn carried(&self) -> Vec<Kind> {
        let origin = |epoch, role, number| DeltaOrigin { epoch, role, number, ..DeltaOrigin::default() };
        let mut entries = Vec::new();
        if self.numbered > 0 {
            entries.push(Kind::Numbered(self.numbered));
        }
        if self.even_since > 0 {
            entries.push(Kind::EvenSince(self.even_since));
        }
        for (&(epoch, role), &number) in &self.seen {
            entries.push(Kind::Seen(origin(epoch, role, number)));
        }
        for &(epoch, role, number, stripe) in &self.relays_seen {
            entries.push(Kind::RelaySeen(JournalRelay { origin: Some(origin(epoch, role, number)), stripe }));
        }
        for (role, deltas) in (0..).zip(&self.retained) {
            entries.extend(
                deltas.iter().map(|delta| Kind::Retained(JournalDelta { role, delta: Some(delta.clone()) })),
            );
        }
        entries
    }

    pub fn numbered(&self) -> u64 {
        self.numbered
    }

    /// Step 1. The number is durable with the deltas that have it.
    pub fn next_number(&mut self) -> u64 {
        self.numbered += 1;
        self.numbered
    }

    /// Step 2. Returns the entry to journal together with the delta's effect.
    pub fn retain(&mut self, sender: Role, delta: Delta) -> Kind {
        if let Some(origin) = delta.origin.filter(|origin| origin.role == u32::from(sender)) {
            self.note_direct(origin);
        }
        self.retained[sender.index()].push_back(delta.clone());
        Kind::Retained(JournalDelta { role: sender.into(), delta: Some(delta) })
    }

    /// Drops a sender's deltas that have spread. Returns the entry to journal, if there were any.
    pub fn release(&mut self, sender: Role, spread_through: u64) -> Option<Kind> {
        let retained = &mut self.retained[sender.index()];
        let count = retained.partition_point(|delta| delta.number <= spread_through);
        retained.drain(..count);
        let position = JournalPosition { role: sender.into(), sequence: spread_through };
        if count > 0 { Some(Kind::Spread(position)) } else { None }
    }

    pub fn retained(&self) -> impl Iterator<Item = &Delta> {
        self.retained.iter().flatten()
    }

    /// Gives up all that is retained of one sender's.
    pub fn take_retained(&mut self, sender: Role) -> VecDeque<Delta> {
        std::mem::take(&mut self.retained[sender.index()])
    }

    /// Step 3: whether the part of a relayed delta that lies in a stripe has been applied here.
    pub fn has_seen(&self, origin: DeltaOrigin, stripe: u64) -> bool {
        let DeltaOrigin { epoch, role, number, .. } = origin;
        epoch < self.even_since
            || number <= self.last_from(epoch, role)
            || self.relays_seen.contains(&(epoch, role, number, stripe))
    }

    /// Returns the entry to journal together with the relayed delta's effect.
    pub fn note_relayed(&mut self, origin: DeltaOrigin, stripe: u64) -> Kind {
        self.relays_seen.insert((origin.epoch, origin.role, origin.number, stripe));
        Kind::RelaySeen(JournalRelay { origin: Some(origin), stripe })
    }

    /// The number of the last delta of an epoch that came straight from a role.
    pub fn last_from(&self, epoch: u64, role: u32) -> u64 {
        self.seen.get(&(epoch, role)).copied().unwrap_or(0)
    }

    pub fn even_since(&self) -> u64 {
        self.even_since
    }

    /// Step 4. Returns the entry to journal.
    pub fn become_even(&mut self, epoch: u64) -> Kind {
        self.even_since = epoch;
        self.seen = self.seen.split_off(&(epoch, 0));
        self.relays_seen = self.relays_seen.split_off(&(epoch, 0, 0, 0));
        Kind::EvenSince(epoch)
    }

    fn note_direct(&mut self, origin: DeltaOrigin) {
        let last = self.seen.entry((origin.epoch, origin.role)).or_default();
        *last = origin.number.max(*last);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn origin(epoch: u64, number: u64) -> DeltaOrigin {
        DeltaOrigin { role: 1, epoch, number, data_role: 1 }
    }

    #[test]
    fn a_relay_is_a_duplicate_if_it_came_before_by_any_way_and_a_checkpoint_keeps_that() {
        let sender = Role::new(1).unwrap();
        let mut evening = Evening::default();
        evening.become_even(4);
        for number in [6, 7] {
            evening.retain(sender, Delta { number, origin: Some(origin(4, number)), ..Delta::default() });
        }
        assert!(evening.release(sender, 6).is_some() && evening.release(sender, 6).is_none());
        evening.note_relayed(origin(4, 9), 20);
        evening.next_number();

        let mut replayed = Evening::default();
        for entry in evening.carried() {
            replayed.replay(&entry);
        }
        for evening in [evening, replayed] {
            let seen = |epoch, number, stripe| evening.has_seen(origin(epoch, number), stripe);
            assert!(seen(3, 99, 0) && seen(4, 6, 0) && seen(4, 7, 0) && seen(4, 9, 20));
            assert!(!seen(4, 8, 20) && !seen(4, 9, 21) && !seen(5, 1, 0));
            assert_eq!(evening.retained().map(|delta| delta.number).collect::<Vec<_>>(), [7]);
            assert_eq!(evening.numbered(), 1);
        }
    }
}
