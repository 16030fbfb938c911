//! What a server has for its driver to do, and the replies that are waiting to join that.
//!
//! A reply can wait for three things, in this order: a sync of some files, the next commit, and the delivery of some
//! deltas.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use cpfs_layout::{InodeNumber, Role};
use cpfs_proto::{DataReply, Delta};

use super::refusal::{Refused, Runs};
use crate::replication::{Streams, Watermarks};

/// The driver's number for a request, which tells it whom a reply is for.
pub type Ticket = u64;

/// A reply's header, and the pieces of its payload.
pub type Reply = (DataReply, Vec<Bytes>);

/// A thing that the server asks its driver to do.
pub enum Output {
    /// Answer a request.
    Reply { ticket: Ticket, result: Result<Box<Reply>, Refused> },
    /// Send these deltas, and then call `delivered`.
    SendDeltas { role: Role, deltas: Vec<Delta> },
    /// Sync these inodes' files, which can take long, and then call `synced`.
    Sync { job: u64, inodes: BTreeSet<InodeNumber> },
    /// Repair damage that no request is waiting on.
    Repair { inode: InodeNumber, runs: Runs },
}

/// The reply to a request that has been accepted, and when it may leave.
pub(super) enum Answer {
    Now(Reply),
    /// After the next commit, and once the siblings have reached the marks.
    Durable(Reply, Watermarks),
    /// After these files are synced, and then the next commit.
    Synced(DataReply, BTreeSet<InodeNumber>),
}

impl Answer {
    /// A reply with no payload that leaves at once.
    pub fn now(reply: DataReply) -> Self {
        Self::Now((reply, Vec::new()))
    }

    /// A reply with no payload that waits only for the next commit.
    pub fn after_commit(reply: DataReply) -> Self {
        Self::Durable((reply, Vec::new()), Watermarks::default())
    }
}

/// A reply that leaves at the first commit by which the siblings have reached its marks.
struct HeldReply {
    ticket: Ticket,
    reply: Reply,
    marks: Watermarks,
}

/// The purpose of a sync that the driver is running.
enum SyncJob {
    Checkpoint { segment: u64 },
    Request { ticket: Ticket, reply: Box<DataReply> },
}

/// The outputs that can leave, and the replies that cannot yet.
pub(super) struct Outbox {
    /// Every reply that is not a refusal carries it.
    boot: u64,
    ready: Vec<Output>,
    /// In the order in which they will leave, if several can.
    held: Vec<HeldReply>,
    /// At most one is a checkpoint. A job that has been abandoned is not here, and its end is ignored.
    jobs: BTreeMap<u64, SyncJob>,
    last_job: u64,
}

impl Outbox {
    pub fn new(boot: u64) -> Self {
        Self { boot, ready: Vec::new(), held: Vec::new(), jobs: BTreeMap::new(), last_job: 0 }
    }

    pub fn push(&mut self, output: Output) {
        self.ready.push(output);
    }

    pub fn take(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.ready)
    }

    pub fn refuse(&mut self, ticket: Ticket, refused: Refused) {
        self.ready.push(Output::Reply { ticket, result: Err(refused) });
    }

    pub fn answer(&mut self, ticket: Ticket, answer: Answer) {
        match answer {
            Answer::Now(reply) => self.ready.push(reply_output(self.boot, ticket, reply)),
            Answer::Durable(reply, marks) => {
                tracing::debug!(ticket, ?marks, "a reply waits for the commit, and for these deltas by role");
                self.held.push(HeldReply { ticket, reply, marks });
            }
            Answer::Synced(reply, inodes) => {
                tracing::debug!(ticket, inodes = inodes.len(), "a reply waits for a sync");
                self.start_sync(inodes, SyncJob::Request { ticket, reply: Box::new(reply) });
            }
        }
    }

    /// Lets go the replies whose deltas have been delivered. The journal must just have been logged.
    pub fn release(&mut self, streams: &Streams) {
        for held in self.held.extract_if(.., |held| streams.has_reached(&held.marks)) {
            self.ready.push(reply_output(self.boot, held.ticket, held.reply));
        }
    }

    pub fn sync_for_checkpoint(&mut self, inodes: BTreeSet<InodeNumber>, segment: u64) {
        debug_assert!(
            !self.jobs.values().any(SyncJob::is_checkpoint),
            "one checkpoint is under way at a time"
        );
        self.start_sync(inodes, SyncJob::Checkpoint { segment });
    }

    /// Ends a sync. If it was a checkpoint's, returns the journal segment that the checkpoint began.
    pub fn finish_sync(&mut self, job: u64) -> Option<u64> {
        match self.jobs.remove(&job)? {
            SyncJob::Checkpoint { segment } => Some(segment),
            SyncJob::Request { ticket, reply } => {
                self.answer(ticket, Answer::after_commit(*reply));
                None
            }
        }
    }

    /// Forgets the checkpoint that is under way, because a later one has been made.
    pub fn abandon_checkpoint(&mut self) {
        self.jobs.retain(|_, job| !job.is_checkpoint());
    }

    /// Drops all that was meant for callers and siblings. A checkpoint concerns only the disk, and goes on.
    pub fn abandon_epoch(&mut self) {
        tracing::debug!(held = self.held.len(), "dropping the replies of the old epoch");
        self.held.clear();
        self.jobs.retain(|_, job| job.is_checkpoint());
        self.ready.retain(|output| matches!(output, Output::Sync { .. }));
    }

    fn start_sync(&mut self, inodes: BTreeSet<InodeNumber>, job: SyncJob) {
        self.last_job += 1;
        self.jobs.insert(self.last_job, job);
        self.ready.push(Output::Sync { job: self.last_job, inodes });
    }
}

impl SyncJob {
    fn is_checkpoint(&self) -> bool {
        matches!(self, Self::Checkpoint { .. })
    }
}

fn reply_output(boot: u64, ticket: Ticket, (reply, payload): Reply) -> Output {
    Output::Reply { ticket, result: Ok(Box::new((DataReply { boot, ..reply }, payload))) }
}

#[cfg(test)]
mod tests {
    use cpfs_proto::WriteStamp;

    use super::*;

    fn answered(outbox: &mut Outbox, streams: &Streams) -> Vec<Ticket> {
        outbox.release(streams);
        let mut tickets = Vec::new();
        for output in outbox.take() {
            if let Output::Reply { ticket, .. } = output {
                tickets.push(ticket);
            }
        }
        tickets
    }

    #[test]
    fn a_reply_leaves_only_after_its_deltas_or_its_sync() {
        let parity = Role::new(1).unwrap();
        let mut streams = Streams::default();
        let mut marks = Watermarks::default();
        marks[parity.index()] = streams.push(parity, WriteStamp::default(), Vec::new()).0;
        let mut outbox = Outbox::new(0);
        outbox.answer(10, Answer::Durable(Reply::default(), marks));
        outbox.answer(11, Answer::Synced(DataReply::default(), BTreeSet::new()));
        outbox.answer(12, Answer::after_commit(DataReply::default()));
        assert_eq!(answered(&mut outbox, &streams), [12]);
        assert_eq!(outbox.finish_sync(1), None);
        assert!(outbox.take().is_empty());
        assert_eq!(answered(&mut outbox, &streams), [11]);
        streams.take_message(parity);
        streams.delivered(parity, 1);
        assert_eq!(answered(&mut outbox, &streams), [10]);
    }

    #[test]
    fn a_new_epoch_drops_the_replies_and_keeps_the_checkpoint() {
        let mut outbox = Outbox::new(0);
        outbox.answer(10, Answer::now(DataReply::default()));
        outbox.answer(11, Answer::after_commit(DataReply::default()));
        outbox.answer(12, Answer::Synced(DataReply::default(), BTreeSet::new()));
        outbox.sync_for_checkpoint(BTreeSet::new(), 7);
        outbox.abandon_epoch();
        assert_eq!(outbox.finish_sync(1), None);
        assert_eq!(outbox.finish_sync(2), Some(7));
        assert!(answered(&mut outbox, &Streams::default()).is_empty());
    }
}
