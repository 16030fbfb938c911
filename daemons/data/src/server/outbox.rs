//! What a server has for its driver to do, and the replies that are waiting to join that.
//!
//! A reply can wait for three things at once: a job of the store, a commit or a checkpoint, and the delivery of some
//! deltas.

use std::collections::BTreeSet;

use bytes::Bytes;
use cpfs_layout::{InodeNumber, Role};
use cpfs_proto::{DataReply, Delta};

use super::refusal::Refused;
use crate::replication::{Runs, Streams, Watermarks};
use crate::storage::{Durability, Ended, JobNumber, Store};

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
    /// It is released, and is never given: the server has its own files synced.
    #[doc(hidden)]
    Sync { job: u64, inodes: BTreeSet<InodeNumber> },
    /// Repair damage that no request is waiting on.
    Repair { inode: InodeNumber, runs: Runs },
}

/// The reply to a request that has been accepted, and when it may leave.
#[derive(Default)]
pub(super) struct Answer {
    pub reply: Reply,
    /// The job that must have succeeded.
    pub job: Option<JobNumber>,
    pub durability: Durability,
    /// The deltas that must have been delivered.
    pub marks: Watermarks,
    /// Whether it answers a removal. In a full group that waits for no delta, since they may be waiting for its room.
    pub frees_room: bool,
    /// Whether it says how many commits the server has made by the time that it leaves.
    pub states_commits: bool,
}

impl Answer {
    /// A reply with no payload that leaves at once.
    pub fn now(reply: DataReply) -> Self {
        Self { reply: (reply, Vec::new()), ..Self::default() }
    }

    /// A reply with no payload that waits until some changes are durable.
    pub fn after(durability: Durability, reply: DataReply) -> Self {
        Self { durability, ..Self::now(reply) }
    }

    /// Has it wait for these deltas too.
    pub fn and_deltas(mut self, marks: Watermarks) -> Self {
        for (own, mark) in self.marks.iter_mut().zip(marks) {
            *own = mark.max(*own);
        }
        self
    }
}

/// The outputs that can leave, and the replies that cannot yet.
pub(super) struct Outbox {
    /// Every reply that is not a refusal carries it.
    boot: u64,
    ready: Vec<Output>,
    /// In the order in which they will leave, if several can.
    held: Vec<(Ticket, Answer)>,
}

impl Outbox {
    pub fn new(boot: u64) -> Self {
        Self { boot, ready: Vec::new(), held: Vec::new() }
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
        let Answer { job, durability, marks, .. } = answer;
        if job.is_some() || durability != Durability::default() {
            tracing::debug!(
                ticket,
                job,
                ?durability,
                ?marks,
                "a reply waits for the disk, and for these deltas by role"
            );
        }
        self.held.push((ticket, answer));
    }

    /// Lets go the replies that have nothing left to wait for. The server has made `commits` commits.
    pub fn release(&mut self, store: &Store, streams: &Streams, commits: u64, is_group_full: bool) {
        let can_leave = |(_, answer): &mut (Ticket, Answer)| {
            let is_delivered = streams.has_reached(&answer.marks) || (answer.frees_room && is_group_full);
            answer.job.is_none() && store.has_reached(answer.durability) && is_delivered
        };
        for (ticket, Answer { reply: (mut reply, payload), states_commits, .. }) in
            self.held.extract_if(.., can_leave)
        {
            reply.boot = self.boot;
            if states_commits {
                reply.commits = commits;
            }
            self.ready.push(Output::Reply { ticket, result: Ok(Box::new((reply, payload))) });
        }
    }

    /// The reply may have been dropped with its epoch.
    pub fn finish_job(&mut self, Ended { job, has_succeeded }: Ended) {
        let Some(position) = self.held.iter().position(|(_, answer)| answer.job == Some(job)) else { return };
        if has_succeeded {
            self.held[position].1.job = None;
        } else {
            let (ticket, _) = self.held.remove(position);
            self.refuse(ticket, Refused::NoSpace);
        }
    }

    /// Drops all that was meant for callers and siblings.
    pub fn abandon_epoch(&mut self) {
        tracing::debug!(held = self.held.len(), "dropping the replies of the old epoch");
        self.held.clear();
        self.ready.clear();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use cpfs_disk::MemoryDisk;
    use cpfs_proto::journal_entry::Kind;

    use super::*;

    fn answered(outbox: &mut Outbox, store: &Store, streams: &Streams) -> Vec<(Ticket, bool)> {
        outbox.release(store, streams, 0, false);
        let mut tickets = Vec::new();
        for output in outbox.take() {
            if let Output::Reply { ticket, result } = output {
                tickets.push((ticket, result.is_ok()));
            }
        }
        tickets
    }

    fn store() -> Store {
        let (mut store, _) =
            Store::open(Arc::new(MemoryDisk::default()), Role::new(0).unwrap(), None, 1 << 20).unwrap();
        store.start();
        store
    }

    #[test]
    fn a_reply_leaves_only_after_its_job_its_commit_and_its_deltas() {
        let parity = Role::new(1).unwrap();
        let mut store = store();
        let mut streams = Streams::default();
        let mut marks = Watermarks::default();
        marks[parity.index()] = streams.push(parity, None, Vec::new(), |_| 0);
        store.journal_mut().record(Kind::Removed(1));
        let mut outbox = Outbox::new(0);
        outbox.answer(10, Answer::default().and_deltas(marks));
        outbox.answer(11, Answer { job: Some(1), ..Answer::default() });
        outbox.answer(12, Answer { job: Some(2), ..Answer::default() });
        outbox.answer(13, Answer::after(store.after_commit(), DataReply::default()));
        outbox.answer(14, Answer::default());
        assert_eq!(answered(&mut outbox, &store, &streams), [(14, true)]);
        for job in store.take_jobs(Vec::new) {
            store.finish(job.run()).unwrap();
        }
        assert_eq!(answered(&mut outbox, &store, &streams), [(13, true)]);
        outbox.finish_job(Ended { job: 1, has_succeeded: true });
        outbox.finish_job(Ended { job: 2, has_succeeded: false });
        assert_eq!(answered(&mut outbox, &store, &streams), [(12, false), (11, true)]);
        streams.take_message(parity, 0);
        streams.delivered(parity, 1);
        assert_eq!(answered(&mut outbox, &store, &streams), [(10, true)]);
    }

    #[test]
    fn a_new_epoch_drops_the_replies() {
        let mut outbox = Outbox::new(0);
        outbox.answer(10, Answer::default());
        outbox.answer(11, Answer { job: Some(1), ..Answer::default() });
        outbox.refuse(12, Refused::NoSpace);
        outbox.abandon_epoch();
        outbox.finish_job(Ended { job: 1, has_succeeded: true });
        assert!(answered(&mut outbox, &store(), &Streams::default()).is_empty());
    }
}
