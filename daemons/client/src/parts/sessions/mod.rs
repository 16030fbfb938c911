//! The client's sessions, one with each metadata shard. Each has its own lease, and ends by itself.

mod replies;
mod session;

use std::collections::BTreeMap;
use std::time::Duration;

use cpfs_layout::{InodeNumber, SessionNumber};
use cpfs_proto::client_message::Kind;
use cpfs_proto::request::Operation;
use cpfs_proto::{MutationRow, Reply};
use rustix::io::Errno;
use tokio::sync::oneshot;

pub use self::session::{Outgoing, Session, session_field};
use crate::current_call::CallNumber;
use crate::failure::{Failure, Fallible};
use crate::parts::handover::HandoverLog;

/// The shard that has the cluster's map, each volume's root, and the quotas.
pub const ROOT_SHARD: u8 = 0;

const DEAD: Failure = Failure::new(Errno::STALE, "the volume has gone, or the client is closed");
const UNANSWERED: Failure = Failure::new(Errno::IO, "the session ended before the request was answered");

/// All of a client's sessions, and the numbers that they share.
pub struct Sessions {
    by_shard: BTreeMap<u8, Session>,
    /// Each session has been, or will be, told goodbye.
    is_closing: bool,
    /// The volume has gone, or the client is closed. No request is taken any more.
    is_dead: bool,
    last_hello: u64,
    last_request: u64,
}

impl Sessions {
    /// `first_number` is above any that a predecessor has used.
    pub fn new(first_number: u64) -> Self {
        Self {
            by_shard: BTreeMap::new(),
            is_closing: false,
            is_dead: false,
            last_hello: first_number,
            last_request: first_number,
        }
    }

    /// The session with a shard, which may not be open yet.
    pub fn on(&mut self, shard: u8) -> &mut Session {
        self.by_shard.entry(shard).or_insert_with(|| Session::new(shard))
    }

    /// The session that an inode's leases and locks belong to.
    pub fn number_for(&self, inode: InodeNumber) -> Option<SessionNumber> {
        self.by_shard.get(&inode.shard())?.number()
    }

    /// Each shard's session as `Mutation.sessions` has them: none, unless there are several.
    pub fn numbers_if_several(&self) -> impl Iterator<Item = (u32, u64)> {
        let count = if self.by_shard.len() > 1 { self.by_shard.len() } else { 0 };
        let sessions = self.by_shard.iter().take(count);
        sessions.map(|(shard, session)| (u32::from(*shard), session_field(session.number())))
    }

    /// For how much longer what is cached from a shard can be trusted.
    pub fn lease_left(&self, shard: u8) -> Duration {
        self.by_shard.get(&shard).map_or(Duration::ZERO, Session::lease_left)
    }

    pub fn has_lease(&self, shard: u8) -> bool {
        !self.lease_left(shard).is_zero()
    }

    pub fn leased_shards(&self) -> impl Iterator<Item = u8> {
        self.by_shard.keys().copied().filter(|shard| self.has_lease(*shard))
    }

    pub fn has_requests(&self) -> bool {
        self.by_shard.values().any(Session::has_requests)
    }

    pub fn is_closing(&self) -> bool {
        self.is_closing
    }

    /// Fails once the volume has gone, or the client is closed.
    pub fn require_alive(&self) -> Fallible {
        if self.is_dead { Err(DEAD) } else { Ok(()) }
    }

    pub fn is_dead(&self) -> bool {
        self.is_dead
    }

    pub fn next_hello(&mut self) -> u64 {
        self.last_hello += 1;
        self.last_hello
    }

    /// A server has welcomed the session on a new stream.
    pub fn attach(&mut self, shard: u8, stream: Outgoing, log: &mut HandoverLog) {
        self.on(shard).attach(stream, log);
        if self.is_closing {
            self.on(shard).send(Kind::Goodbye(true));
        }
    }

    pub fn say_goodbye(&mut self) {
        self.is_closing = true;
        for session in self.by_shard.values() {
            session.send(Kind::Goodbye(true));
        }
    }

    /// Fails every request, now and from now on.
    pub fn die(&mut self) {
        self.is_dead = true;
        for session in self.by_shard.values_mut() {
            session.drop_requests();
        }
    }

    /// Tells each shard of the inodes that the client has let go, but for those that it holds there again.
    pub fn send_forgotten(&mut self, is_held_on: impl Fn(InodeNumber, u8) -> bool) {
        for (shard, session) in &mut self.by_shard {
            session.send_forgotten(|inode| is_held_on(inode, *shard));
        }
    }

    /// A call has been answered, so the servers need not keep its mutations' outcomes.
    pub fn finish_call(&mut self, call: CallNumber, log: &mut HandoverLog) {
        for session in self.by_shard.values_mut() {
            session.finish_call(call, log);
        }
    }

    /// Takes up a predecessor's mutation, under its old request number.
    pub fn repeat(&mut self, id: u64, row: MutationRow) -> impl Future<Output = Fallible<Reply>> + use<> {
        let (caller, reply) = oneshot::channel();
        self.on(row.shard as u8).repeat(id, row, caller);
        reply_or(reply, UNANSWERED)
    }

    /// The request is on its way when this returns, so requests reach a server in the order made.
    pub fn request(
        &mut self,
        shard: u8,
        operation: Operation,
        log: &mut HandoverLog,
    ) -> impl Future<Output = Fallible<Reply>> + use<> {
        let (caller, reply) = oneshot::channel();
        if self.is_dead {
            return reply_or(reply, DEAD);
        }
        self.last_request += 1;
        let id = self.last_request;
        self.on(shard).request(id, operation, caller, log);
        reply_or(reply, UNANSWERED)
    }
}

async fn reply_or(reply: oneshot::Receiver<Fallible<Reply>>, if_dropped: Failure) -> Fallible<Reply> {
    reply.await.unwrap_or(Err(if_dropped))
}
