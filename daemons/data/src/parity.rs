//! The numbered streams of XOR deltas between a server and its four siblings.

use std::collections::VecDeque;

use cpfs_layout::{InodeNumber, Role};
use cpfs_proto::journal_entry::Kind;
use cpfs_proto::{Delta, DeltaPiece, JournalDelta, JournalPosition, WriteStamp};
use prost::Message;

const BYTES_PER_MESSAGE: usize = 2 << 20;

/// For each role, a sequence number that it must have taken.
pub type Marks = [u64; Role::COUNT];

#[derive(Default)]
struct Stream {
    delivered: u64,
    undelivered: VecDeque<Delta>,
    /// One message at a time keeps the order through retries, and batches what waits behind it.
    in_flight: bool,
    /// In the other direction.
    applied: u64,
}

impl Stream {
    fn last(&self) -> u64 {
        self.delivered + self.undelivered.len() as u64
    }

    fn advance(&mut self, sequence: u64) {
        self.undelivered.retain(|delta| delta.sequence > sequence);
        self.delivered = self.delivered.max(sequence);
    }
}

#[derive(Default)]
pub struct Streams([Stream; Role::COUNT]);

impl Streams {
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
                stream.undelivered.push_back(delta);
            }
            Kind::Delivered(position) => stream.advance(position.sequence),
            Kind::Applied(position) => stream.applied = position.sequence,
            _ => {}
        }
    }

    /// The entries from which `replay` rebuilds these streams.
    pub fn carried(&self) -> Vec<Kind> {
        let mut entries = Vec::new();
        for (role, stream) in (0..).zip(&self.0) {
            entries.push(Kind::Applied(JournalPosition { role, sequence: stream.applied }));
            entries.push(Kind::Delivered(JournalPosition { role, sequence: stream.delivered }));
            let deltas = stream.undelivered.iter().cloned();
            entries.extend(deltas.map(|delta| Kind::Delta(JournalDelta { role, delta: Some(delta) })));
        }
        entries
    }

    /// Queues a delta. Returns its number, and the entry to journal before it is sent.
    pub fn push(&mut self, role: Role, stamp: WriteStamp, pieces: Vec<DeltaPiece>) -> (u64, Kind) {
        let stream = &mut self.0[role.index()];
        let delta = Delta { sequence: stream.last() + 1, stamp: Some(stamp), pieces };
        stream.undelivered.push_back(delta.clone());
        (delta.sequence, Kind::Delta(JournalDelta { role: role.into(), delta: Some(delta) }))
    }

    /// The next message for a sibling, unless it has one or there is none.
    pub fn take_message(&mut self, role: Role) -> Option<Vec<Delta>> {
        let stream = &mut self.0[role.index()];
        if stream.in_flight || stream.undelivered.is_empty() {
            return None;
        }
        stream.in_flight = true;
        let mut bytes = 0;
        let fits = |delta: &&Delta| {
            let had_room = bytes < BYTES_PER_MESSAGE;
            bytes += delta.encoded_len();
            had_room
        };
        Some(stream.undelivered.iter().take_while(fits).cloned().collect())
    }

    /// Losing this to a crash only means that the deltas are sent again, so the entry is in no hurry.
    pub fn delivered(&mut self, role: Role, sequence: u64) -> Kind {
        self.0[role.index()].advance(sequence);
        self.0[role.index()].in_flight = false;
        Kind::Delivered(JournalPosition { role: role.into(), sequence })
    }

    /// The messages that were under way will not be answered.
    pub fn abandon_messages(&mut self) {
        self.0.iter_mut().for_each(|stream| stream.in_flight = false);
    }

    /// Starts both directions again from 1, and returns the deltas that may never have arrived.
    pub fn reset(&mut self, role: Role) -> VecDeque<Delta> {
        std::mem::take(&mut self.0[role.index()]).undelivered
    }

    pub fn undelivered(&self, role: Role) -> impl Iterator<Item = &Delta> {
        self.0[role.index()].undelivered.iter()
    }

    /// The number of the latest delta for a sibling.
    pub fn last(&self, role: Role) -> u64 {
        self.0[role.index()].last()
    }

    pub fn has_reached(&self, marks: &Marks) -> bool {
        self.0.iter().zip(marks).all(|(stream, mark)| stream.delivered >= *mark)
    }

    /// What must be delivered before an inode has no delta in flight.
    pub fn marks_of(&self, inode: InodeNumber) -> Marks {
        let concerns = |delta: &&Delta| delta.stamp.is_some_and(|stamp| stamp.inode == inode.0);
        self.0
            .each_ref()
            .map(|stream| stream.undelivered.iter().rfind(concerns).map_or(0, |delta| delta.sequence))
    }

    pub fn applied(&self, source: Role) -> u64 {
        self.0[source.index()].applied
    }

    /// Returns the entry to journal together with the delta's effect.
    pub fn set_applied(&mut self, source: Role, sequence: u64) -> Kind {
        self.0[source.index()].applied = sequence;
        Kind::Applied(JournalPosition { role: source.into(), sequence })
    }
}
