//! The numbered streams of deltas between a server and its siblings.
//!
//! Each direction counts from 1. A sender keeps a delta until it has been *delivered*, which means that the parity
//! server has durably *applied* it. The parity server applies each number once, and in order, so a delta can be
//! sent any number of times.

use std::collections::VecDeque;
use std::ops::Range;

use cpfs_layout::checksum::BLOCK_BYTES;
use cpfs_layout::stripe::{Part, Rotation};
use cpfs_layout::{InodeNumber, Role};
use cpfs_proto::journal_entry::Kind;
use cpfs_proto::{Delta, DeltaPiece, JournalDelta, JournalPosition, WriteStamp};
use prost::Message;

const BYTES_PER_MESSAGE: usize = 2 << 20;

/// For each role, the number of a delta that must have been delivered to it. 0 asks for nothing.
pub type Watermarks = [u64; Role::MOST];

/// Both directions between this server and one sibling.
#[derive(Default)]
struct Stream {
    /// The last delta that the sibling is known to have applied.
    delivered: u64,
    /// The deltas after `delivered`, in order. Each has the journal's batch that must be durable before it is sent.
    undelivered: VecDeque<(Delta, u64)>,
    /// Whether a message is on its way. One at a time keeps the order through retries, and batches what waits.
    in_flight: bool,
    /// The last delta applied from this sibling.
    applied: u64,
    /// The `number` of the last delta that the sibling may be retaining.
    last_number: u64,
    /// The number up to which it has been told that it need retain none.
    told_spread: u64,
}

impl Stream {
    fn last(&self) -> u64 {
        self.delivered + self.undelivered.len() as u64
    }

    fn advance(&mut self, sequence: u64) {
        self.undelivered.retain(|(delta, _)| delta.sequence > sequence);
        self.delivered = self.delivered.max(sequence);
    }
}

/// A server's delta streams, by the sibling's role.
#[derive(Default)]
pub struct Streams([Stream; Role::MOST]);

impl Streams {
    /// Repeats a change from the journal.
    pub fn replay(&mut self, entry: Kind) {
        let (Kind::Delta(JournalDelta { role, .. })
        | Kind::Delivered(JournalPosition { role, .. })
        | Kind::Applied(JournalPosition { role, .. })) = entry
        else {
            return;
        };
        let Some(stream) = self.0.get_mut(role as usize) else { return };
        match entry {
            // A checkpoint repeats deltas that an earlier segment also has.
            Kind::Delta(JournalDelta { delta: Some(delta), .. }) if delta.sequence > stream.last() => {
                stream.undelivered.push_back((delta, 0));
            }
            Kind::Delivered(position) => stream.advance(position.sequence),
            Kind::Applied(position) => stream.applied = position.sequence,
            _ => {}
        }
    }

    /// The entries from which `replay` makes these streams again.
    pub fn carried(&self) -> Vec<Kind> {
        let mut entries = Vec::new();
        for (role, stream) in (0..).zip(&self.0).filter(|(_, stream)| stream.last() + stream.applied > 0) {
            entries.push(Kind::Applied(JournalPosition { role, sequence: stream.applied }));
            entries.push(Kind::Delivered(JournalPosition { role, sequence: stream.delivered }));
            for (delta, _) in &stream.undelivered {
                entries.push(Kind::Delta(JournalDelta { role, delta: Some(delta.clone()) }));
            }
        }
        entries
    }

    /// Queues a delta that has no origin, as [`Self::push_delta`] does.
    pub fn push(
        &mut self,
        role: Role,
        stamp: Option<WriteStamp>,
        pieces: Vec<DeltaPiece>,
        record: impl FnOnce(Kind) -> u64,
    ) -> u64 {
        self.push_delta(role, Delta { stamp, pieces, ..Delta::default() }, record)
    }

    /// Queues a delta, and returns its place in the stream. `record` journals its entry, and returns the batch that
    /// has that.
    pub(crate) fn push_delta(&mut self, role: Role, delta: Delta, record: impl FnOnce(Kind) -> u64) -> u64 {
        let stream = &mut self.0[role.index()];
        let delta = Delta { sequence: stream.last() + 1, ..delta };
        let batch = record(Kind::Delta(JournalDelta { role: role.into(), delta: Some(delta.clone()) }));
        stream.last_number = stream.last_number.max(delta.number);
        stream.undelivered.push_back((delta, batch));
        stream.last()
    }

    /// The least `number` of any delta that has not been delivered.
    pub(crate) fn first_undelivered_number(&self) -> Option<u64> {
        let first = |stream: &Stream| {
            stream.undelivered.iter().map(|(delta, _)| delta.number).find(|number| *number > 0)
        };
        self.0.iter().filter_map(first).min()
    }

    /// Whether to send an idle sibling a message with no deltas, so that it stops retaining those that have spread.
    pub(crate) fn take_notice(&mut self, role: Role, spread_through: u64) -> bool {
        let stream = &mut self.0[role.index()];
        let is_idle = !stream.in_flight && stream.undelivered.is_empty();
        let is_due = is_idle && stream.told_spread < stream.last_number.min(spread_through);
        if is_due {
            stream.in_flight = true;
            stream.told_spread = spread_through;
        }
        is_due
    }

    /// Whether the latest delta for a sibling is in this batch of the journal.
    pub fn has_delta_in(&self, role: Role, batch: u64) -> bool {
        self.0[role.index()].undelivered.back().is_some_and(|(_, own)| *own == batch)
    }

    /// The next message for a sibling, unless one is on its way or no delta for it is durable yet.
    pub fn take_message(&mut self, role: Role, durable_batches: u64) -> Option<Vec<Delta>> {
        let stream = &mut self.0[role.index()];
        if stream.in_flight || stream.undelivered.front()?.1 > durable_batches {
            return None;
        }
        stream.in_flight = true;
        let mut message = Vec::new();
        let mut bytes = 0;
        for (delta, batch) in &stream.undelivered {
            if bytes >= BYTES_PER_MESSAGE || *batch > durable_batches {
                break;
            }
            bytes += delta.encoded_len();
            message.push(delta.clone());
        }
        Some(message)
    }

    /// Takes the answer to the message that was on its way, and returns the entry to journal.
    ///
    /// Losing the entry to a crash only means that the deltas are sent again, so it is in no hurry.
    pub fn delivered(&mut self, role: Role, sequence: u64) -> Kind {
        let stream = &mut self.0[role.index()];
        debug_assert!(stream.in_flight, "an answer from an earlier epoch must not advance a stream");
        stream.advance(sequence);
        stream.in_flight = false;
        Kind::Delivered(JournalPosition { role: role.into(), sequence })
    }

    /// Gives up the messages that are on their way. They will not be answered, and their deltas are sent again.
    pub fn abandon_messages(&mut self) {
        for stream in &mut self.0 {
            stream.in_flight = false;
            stream.told_spread = 0;
        }
    }

    /// Starts both directions again from 1, and returns the deltas that may never have arrived.
    pub fn reset(&mut self, role: Role) -> Vec<Delta> {
        let stream = std::mem::take(&mut self.0[role.index()]);
        debug_assert!(!stream.in_flight, "a message is abandoned before its numbers are used again");
        stream.undelivered.into_iter().map(|(delta, _)| delta).collect()
    }

    pub fn undelivered(&self, role: Role) -> impl Iterator<Item = &Delta> {
        self.0[role.index()].undelivered.iter().map(|(delta, _)| delta)
    }

    /// The number of the latest delta for a sibling.
    pub fn last(&self, role: Role) -> u64 {
        self.0[role.index()].last()
    }

    /// The number of the latest delta that a sibling is known to have applied.
    pub(crate) fn last_delivered(&self, role: Role) -> u64 {
        self.0[role.index()].delivered
    }

    pub fn has_reached(&self, marks: &Watermarks) -> bool {
        self.0.iter().zip(marks).all(|(stream, mark)| stream.delivered >= *mark)
    }

    /// What must be delivered before an inode has no delta in flight.
    pub fn marks_of(&self, inode: InodeNumber) -> Watermarks {
        let concerns = |(delta, _): &&(Delta, u64)| delta.stamp.is_some_and(|stamp| stamp.inode() == inode);
        self.0
            .each_ref()
            .map(|stream| stream.undelivered.iter().rfind(concerns).map_or(0, |(delta, _)| delta.sequence))
    }

    /// The number of the last delta applied from a sibling.
    pub fn applied(&self, source: Role) -> u64 {
        self.0[source.index()].applied
    }

    /// Counts a sibling's next delta as applied. Returns the entry to journal together with the delta's effect.
    pub fn set_applied(&mut self, source: Role, sequence: u64) -> Kind {
        let stream = &mut self.0[source.index()];
        debug_assert_eq!(sequence, stream.applied + 1, "deltas are applied once, and in order");
        stream.applied = sequence;
        Kind::Applied(JournalPosition { role: source.into(), sequence })
    }
}

/// The bands that a piece of a delta changes, given the parity server that the delta is for. They lie in one stripe.
pub fn bands_of_piece(rotation: Rotation, parity: Role, piece: &DeltaPiece) -> Range<u64> {
    let block = BLOCK_BYTES as u64;
    let blocks = piece.offset / block..(piece.offset + piece.change.len() as u64).div_ceil(block);
    rotation.bands(parity, Part::Parity, blocks).next().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sibling() -> Role {
        Role::new(1).unwrap()
    }

    fn push(streams: &mut Streams) -> Kind {
        let mut logged = None;
        streams.push(sibling(), None, Vec::new(), |entry| {
            logged = Some(entry);
            1
        });
        logged.unwrap()
    }

    fn next_message(streams: &mut Streams) -> Vec<u64> {
        streams.take_message(sibling(), 1).unwrap_or_default().iter().map(|delta| delta.sequence).collect()
    }

    #[test]
    fn deltas_wait_behind_a_message_and_are_sent_again_if_it_is_abandoned() {
        let mut streams = Streams::default();
        push(&mut streams);
        assert_eq!(next_message(&mut streams), [1]);
        push(&mut streams);
        push(&mut streams);
        assert!(next_message(&mut streams).is_empty());
        streams.delivered(sibling(), 1);
        assert_eq!(next_message(&mut streams), [2, 3]);
        streams.abandon_messages();
        assert_eq!(next_message(&mut streams), [2, 3]);
    }

    #[test]
    fn a_delta_is_not_sent_before_it_is_durable() {
        let mut streams = Streams::default();
        push(&mut streams);
        streams.push(sibling(), None, Vec::new(), |_| 2);
        assert!(streams.take_message(sibling(), 0).is_none());
        assert_eq!(next_message(&mut streams), [1]);
    }

    #[test]
    fn a_delta_that_a_checkpoint_repeats_is_queued_once() {
        let mut streams = Streams::default();
        let logged = push(&mut streams);
        let mut replayed = Streams::default();
        replayed.replay(logged);
        for entry in streams.carried() {
            replayed.replay(entry);
        }
        assert_eq!(next_message(&mut replayed), [1]);
    }
}
