//! The client's sessions with the metadata shards, taken together. Each has its own lease, and ends by itself.

use std::collections::BTreeMap;
use std::time::Duration;

use cpfs_layout::InodeNumber;
use cpfs_proto::client_message::Kind;
use cpfs_proto::request::Operation;
use cpfs_proto::{ClientMessage, MutationRow, Reply};
use tokio::sync::{mpsc, oneshot};

use crate::link::Link;
use crate::{Client, Errno, Result, Trail};

/// It has the cluster's map, each volume's root, and the quotas.
pub(crate) const ROOT_SHARD: u8 = 0;

pub(crate) fn home_of(inode: u64) -> u8 {
    InodeNumber(inode).shard()
}

#[derive(Default)]
pub(crate) struct Session {
    pub links: BTreeMap<u8, Link>,
    pub is_closing: bool,
    /// The volume has gone, or the client is closed.
    pub is_dead: bool,
    pub hellos: u64,
    last_request: u64,
    pub trail: Trail,
}

impl Session {
    /// `first_number` is above any that a predecessor has used.
    pub fn new(trail: Trail, first_number: u64) -> Self {
        Self { trail, hellos: first_number, last_request: first_number, ..Self::default() }
    }

    pub fn link(&mut self, shard: u8) -> &mut Link {
        self.link_and_trail(shard).0
    }

    fn link_and_trail(&mut self, shard: u8) -> (&mut Link, &mut Trail) {
        (self.links.entry(shard).or_insert_with(|| Link::new(shard)), &mut self.trail)
    }

    /// The session that an inode's leases and locks belong to, or 0.
    pub fn id_for(&self, inode: u64) -> u64 {
        self.links.get(&home_of(inode)).map_or(0, |link| link.id)
    }

    /// For how much longer what is cached from a shard can be trusted.
    pub fn lease_left(&self, shard: u8) -> Duration {
        self.links.get(&shard).map_or(Duration::ZERO, Link::lease_left)
    }

    pub fn has_lease(&self, shard: u8) -> bool {
        !self.lease_left(shard).is_zero()
    }

    pub fn has_calls(&self) -> bool {
        self.links.values().any(Link::has_calls)
    }

    pub fn attach(&mut self, shard: u8, stream: mpsc::UnboundedSender<ClientMessage>) {
        let is_closing = self.is_closing;
        let (link, trail) = self.link_and_trail(shard);
        link.attach(stream, trail);
        if is_closing {
            link.send(Kind::Goodbye(true));
        }
    }

    pub fn say_goodbye(&mut self) {
        self.is_closing = true;
        self.links.values().for_each(|link| _ = link.send(Kind::Goodbye(true)));
    }

    pub fn end(&mut self, shard: u8) {
        let (link, trail) = self.link_and_trail(shard);
        link.end(trail);
    }

    pub fn die(&mut self) {
        self.is_dead = true;
        self.links.values_mut().for_each(Link::drop_calls);
    }

    pub fn answer(&mut self, shard: u8, reply: Reply) {
        let (link, trail) = self.link_and_trail(shard);
        link.answer(reply, trail);
    }

    pub fn finish_call(&mut self, call: u64) {
        self.links.values_mut().for_each(|link| link.finish_call(call, &mut self.trail));
    }

    pub fn repeat(&mut self, id: u64, row: MutationRow) -> impl Future<Output = Result<Reply>> + use<> {
        let (caller, reply) = oneshot::channel();
        self.link(row.shard as u8).repeat(id, row, caller);
        outcome(reply, Errno::IO)
    }

    /// The request is on its way when this returns, so calls reach a server in the order made.
    pub fn call(&mut self, shard: u8, operation: Operation) -> impl Future<Output = Result<Reply>> + use<> {
        let (caller, reply) = oneshot::channel();
        let is_dead = self.is_dead;
        if !is_dead {
            self.last_request += 1;
            let id = self.last_request;
            let (link, trail) = self.link_and_trail(shard);
            link.call(id, operation, caller, trail);
        }
        outcome(reply, if is_dead { Errno::STALE } else { Errno::IO })
    }
}

async fn outcome(reply: oneshot::Receiver<Reply>, if_dropped: Errno) -> Result<Reply> {
    match reply.await.map_err(|_| if_dropped)? {
        reply if reply.errno == 0 => Ok(reply),
        // The kernel rejects a reply with any other number, and rustix panics on one.
        Reply { errno: errno @ 1..512, .. } => Err(Errno::from_raw_os_error(errno)),
        _ => Err(Errno::IO),
    }
}

impl Client {
    pub(crate) async fn wait_for_lease(&self, shard: u8) -> Result {
        loop {
            let renewed = self.renewed.notified();
            match &self.state.lock().session {
                session if session.is_dead => return Err(Errno::STALE),
                session if session.has_lease(shard) => return Ok(()),
                _ => {}
            }
            renewed.await;
        }
    }
}
