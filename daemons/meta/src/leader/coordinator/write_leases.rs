//! What must happen to a file's write leases before a call on that file can be served.
//!
//! The leases themselves are in the inode's record. A call that reads a file's data, takes a write lease, or changes
//! the size or the mtime goes through the file's wait queue, whose head is *admitted* once these are done:
//!
//! 1. If a writer has been lost, the live ones are recalled, and a job fences the file and finds its end.
//! 2. If a range is to be cleared, a job zeroes it.
//! 3. Other sessions' leases are recalled, unless they are shared and the call can share too.
//!
//! A `stat` recalls nobody. It asks the writers how far they have come.

use std::io;

use cpfs_layout::{InodeNumber, SessionNumber};
use cpfs_proto::mutation::Change;
use cpfs_proto::request::Operation;
use cpfs_proto::server_message::Kind as Said;
use cpfs_proto::{Inode, Query, QueryAnswer, Reply};
use rustix::io::Errno;
use tokio::sync::oneshot;
use tracing::debug;

use super::Coordinator;
use super::parts::call::Call;
use super::parts::effect::{Effect, Job};
use super::parts::wait_queues::{Step, WaitQueue};
use super::parts::writer_queries::Answers;
use super::requests::Next;
use crate::replicated::state::{Result, writers};
use crate::replicated::store::keys;

impl Coordinator {
    /// Sends a call to its file's wait queue, unless it may go ahead of those that are there.
    pub(super) fn admit_or_enqueue(&mut self, call: &Call, number: InodeNumber) -> Result<Next> {
        let inode = self.store.rows.read().inode_in(call.volume, number)?;
        // Those in the queue may be waiting for this very writer, which cannot give way until it is answered.
        let is_writer = writers::has(&inode, call.session);
        // An exclusion keeps out only changes.
        let reads_beside_exclusion = self.wait_queues.is_excluded(number)
            && call.mutation().is_none()
            && inode.writers.is_empty()
            && inode.clearing.is_none();
        if is_writer || reads_beside_exclusion { self.admit(call, &inode) } else { Ok(Next::Enqueue(number)) }
    }

    /// Asks that a file have no writer for a while. `granted` is told whether one had to be recalled.
    ///
    /// Returns a ticket, which must be given to `admit_writers` whether or not the exclusion is granted. An exclusion
    /// only sees to progress: the commands that are made under it check for themselves that nobody has written.
    pub fn exclude_writers(&mut self, inode: InodeNumber, granted: oneshot::Sender<bool>) -> u64 {
        let ticket = self.next_id();
        debug!(%inode, ticket, "an exclusion of writers joins a file's wait queue");
        self.wait_queues.push_exclusion(inode, ticket, granted);
        self.advance_or_fail_wait_queue(inode);
        ticket
    }

    pub fn admit_writers(&mut self, inode: InodeNumber, ticket: u64) {
        debug!(%inode, ticket, "an exclusion of writers has ended");
        self.wait_queues.end_exclusion(inode, ticket);
        self.advance_or_fail_wait_queue(inode);
    }

    pub(super) fn advance_or_fail_wait_queue(&mut self, inode: InodeNumber) {
        if let Err(error) = self.advance_wait_queue(inode) {
            tracing::error!(%error, "cannot read the store");
            self.fail_wait_queue(inode);
        }
    }

    /// Answers all who wait for a file with EIO, but for a `stat`, which makes do with the record.
    pub(super) fn fail_wait_queue(&mut self, inode: InodeNumber) {
        debug!(%inode, "failing those who wait for a file");
        for call in self.wait_queues.fail(inode, self.now).into_calls() {
            let is_stat = matches!(call.request.operation, Some(Operation::GetAttributes(_)));
            self.route(call, if is_stat { Ok(Next::QueryWriters(inode)) } else { Err(Errno::IO.into()) });
        }
    }

    /// Also repeats the recalls, in case one overtook the reply that granted its lease.
    pub(super) fn advance_wait_queues(&mut self) -> io::Result<()> {
        self.wait_queues.expire_contention(self.now);
        for inode in self.wait_queues.files() {
            self.advance_wait_queue(inode)?;
        }
        Ok(())
    }

    pub(super) fn advance_wait_queue(&mut self, number: InodeNumber) -> io::Result<()> {
        let rows = self.store.rows.read();
        if !self.wait_queues.has_queue(number) && rows.get(&keys::volatile(number))?.is_none() {
            return Ok(());
        }
        let inode = rows.get(&keys::inode(number))?;
        drop(rows);
        let queue = self.wait_queues.take(number);
        if queue.is_blocked() {
            self.wait_queues.put_back(number, queue);
        } else if let Some(inode) = inode {
            self.take_steps(number, queue, inode);
        } else {
            for call in queue.into_calls() {
                self.reply(call.id(), Err(Errno::STALE.into()));
            }
        }
        Ok(())
    }

    /// Admits waiters until one must wait. Puts the queue back unless it is done.
    fn take_steps(&mut self, number: InodeNumber, mut queue: WaitQueue, inode: Inode) {
        loop {
            let session_exists = |session| self.sessions.contains(session);
            match self.wait_queues.next_step(&mut queue, &inode, session_exists, self.now) {
                Step::Admit(call) => {
                    let next = self.admit(&call, &inode);
                    if !matches!(next, Ok(Next::Underway)) {
                        self.route(call, next);
                        continue;
                    }
                    self.wait_queues.await_proposal(&mut queue, number, call.id());
                }
                Step::Recall => self.recall_writers(&inode),
                Step::Recover => {
                    debug!(inode = %number, inode.lease_generation, "fencing a lost writer, and recovering its file");
                    self.effects.push(Effect::Run(Job::Recover(inode)));
                }
                Step::Clear => {
                    debug!(inode = %number, inode.lease_generation, range = ?inode.clearing, "clearing a range");
                    self.effects.push(Effect::Run(Job::Clear(inode)));
                }
                Step::Wait => {}
                Step::Done => return,
            }
            self.wait_queues.put_back(number, queue);
            return;
        }
    }

    fn admit(&mut self, call: &Call, inode: &Inode) -> Result<Next> {
        let number = inode.number();
        let Some(mut mutation) = call.mutation().cloned() else { return Ok(Next::QueryWriters(number)) };
        if let Some(Change::BeginWrite(begin)) = &mut mutation.change {
            begin.exclusive |= inode.writers.is_empty() && !self.wait_queues.is_contended(number);
            debug!(session = %call.session, inode = %number, begin.exclusive, "proposing a write lease");
        }
        self.propose(call, mutation)
    }

    fn recall_writers(&mut self, inode: &Inode) {
        for writer in writers::live(inode) {
            debug!(session = %writer, inode = %inode.number(), "recalling a write lease");
            self.send(writer, Said::Recall(inode.number));
        }
    }

    /// Answers a call with a file's attributes, once its other writers have said how far they have come.
    pub(super) fn query_writers(&mut self, number: InodeNumber, call: Call) {
        let inode = self.store.rows.read().inode_in(call.volume, number);
        let inode = match inode {
            Ok(inode) => inode,
            Err(fault) => return self.reply(call.id(), Err(fault)),
        };
        let others =
            writers::live(&inode).filter(|writer| *writer != call.session && self.sessions.contains(*writer));
        let answers: Answers = others.map(|writer| (writer, None)).collect();
        if answers.is_empty() {
            return self.reply_with_attributes(&call, inode);
        }
        let id = self.next_id();
        for writer in answers.keys() {
            debug!(session = %call.session, request = call.request.id, inode = %number, %writer, "a request waits for a writer's answer");
            self.send(*writer, Said::Query(Query { id, inode: number.0 }));
        }
        self.writer_queries.begin(id, call, number, inode.lease_generation, answers);
    }

    pub(super) fn take_answer(&mut self, writer: SessionNumber, answer: QueryAnswer) {
        let Some(query) = self.writer_queries.take_answer(writer, answer) else { return };
        let inode = self.store.rows.read().inode_in(query.call().volume, query.inode());
        match inode.ok().and_then(|inode| query.apply_to(inode)) {
            Some(inode) => self.reply_with_attributes(query.call(), inode),
            None => self.dispatch(query.into_call()),
        }
    }

    fn reply_with_attributes(&mut self, call: &Call, inode: Inode) {
        let mut reply = Reply::default();
        self.tell(call.session, inode, &mut reply);
        self.reply(call.id(), Ok(reply));
    }
}
