//! Requests to the metadata service. Each is sent again on every new stream until it is answered.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use cpfs_proto::client_message::Kind;
use cpfs_proto::mutation::Change;
use cpfs_proto::request::Operation;
use cpfs_proto::{ClientMessage, Mutation, Reply, Request, Time};
use tokio::sync::{mpsc, oneshot};

use crate::{Client, Errno, Result};

struct Pending {
    operation: Operation,
    was_sent: bool,
    caller: oneshot::Sender<Reply>,
}

pub(crate) struct Session {
    pub id: u64,
    /// Whether it has ever been attached.
    pub is_resuming: bool,
    pub is_closing: bool,
    /// The volume has gone, or the client is closed.
    pub is_dead: bool,
    /// The sequence number of the last message on this stream.
    pub seen: u64,
    pub hellos: u64,
    stream: Option<mpsc::UnboundedSender<ClientMessage>>,
    lease_until: Option<Instant>,
    last_request: u64,
    pending: BTreeMap<u64, Pending>,
}

impl Session {
    pub fn new(id: u64) -> Self {
        Self {
            id,
            is_resuming: false,
            is_closing: false,
            is_dead: false,
            seen: 0,
            hellos: 0,
            stream: None,
            lease_until: None,
            last_request: 0,
            pending: BTreeMap::new(),
        }
    }

    /// For how much longer what is cached can be trusted.
    pub fn lease_left(&self) -> Duration {
        self.lease_until.map_or(Duration::ZERO, |until| until.saturating_duration_since(Instant::now()))
    }

    pub fn has_lease(&self) -> bool {
        !self.lease_left().is_zero()
    }

    pub fn renew(&mut self, until: Instant) {
        self.lease_until = self.lease_until.max(Some(until));
    }

    pub fn has_calls(&self) -> bool {
        !self.pending.is_empty()
    }

    /// Returns whether there was a stream to send it on.
    pub fn send(&self, kind: Kind) -> bool {
        self.stream.as_ref().is_some_and(|stream| stream.send(ClientMessage { kind: Some(kind) }).is_ok())
    }

    pub fn attach(&mut self, stream: mpsc::UnboundedSender<ClientMessage>) {
        (self.stream, self.is_resuming) = (Some(stream), true);
        self.pending.keys().copied().collect::<Vec<_>>().into_iter().for_each(|id| self.transmit(id));
        if self.is_closing {
            self.say_goodbye();
        }
    }

    pub fn detach(&mut self) {
        self.stream = None;
    }

    pub fn say_goodbye(&mut self) {
        self.is_closing = true;
        self.send(Kind::Goodbye(true));
    }

    /// The server has ended the session. Whether a mutation that it was sent took effect is unknown.
    pub fn end(&mut self) {
        (self.id, self.is_resuming, self.lease_until) = (0, false, None);
        self.pending
            .retain(|_, pending| !(pending.was_sent && matches!(pending.operation, Operation::Mutation(_))));
    }

    pub fn die(&mut self) {
        self.is_dead = true;
        self.pending.clear();
    }

    pub fn answer(&mut self, reply: Reply) {
        if let Some(pending) = self.pending.remove(&reply.id) {
            pending.caller.send(reply).ok();
        }
    }

    /// The request is on its way when this returns, so calls reach the server in the order made.
    pub fn call(&mut self, operation: Operation) -> impl Future<Output = Result<Reply>> + use<> {
        let ((caller, reply), is_dead) = (oneshot::channel(), self.is_dead);
        if !is_dead {
            self.last_request += 1;
            self.pending.insert(self.last_request, Pending { operation, was_sent: false, caller });
            self.transmit(self.last_request);
        }
        async move {
            match reply.await.map_err(|_| if is_dead { Errno::STALE } else { Errno::IO })? {
                reply if reply.errno == 0 => Ok(reply),
                // The kernel rejects a reply with any other number, and rustix panics on one.
                Reply { errno: errno @ 1..512, .. } => Err(Errno::from_raw_os_error(errno)),
                _ => Err(Errno::IO),
            }
        }
    }

    fn transmit(&mut self, id: u64) {
        let answered_below = self.pending.keys().next().copied().unwrap_or(id);
        if let Some((stream, pending)) = self.stream.as_ref().zip(self.pending.get_mut(&id)) {
            let request = Request { id, answered_below, operation: Some(pending.operation.clone()) };
            pending.was_sent |= stream.send(ClientMessage { kind: Some(Kind::Request(request)) }).is_ok();
        }
    }
}

impl Client {
    pub(crate) fn call(&self, operation: Operation) -> impl Future<Output = Result<Reply>> + use<> {
        self.state.lock().session.call(operation)
    }

    pub(crate) async fn mutate(&self, change: Change) -> Result<Reply> {
        loop {
            let mutation = Mutation { now: Some(Time::now()), change: Some(change.clone()) };
            match self.call(Operation::Mutation(mutation)).await {
                // It met another's lease, which can happen around a failover.
                Err(Errno::AGAIN) => tokio::time::sleep(Duration::from_millis(10)).await,
                result => return result,
            }
        }
    }

    pub(crate) async fn wait_for_lease(&self) -> Result {
        loop {
            let renewed = self.renewed.notified();
            match &self.state.lock().session {
                session if session.is_dead => return Err(Errno::STALE),
                session if session.has_lease() => return Ok(()),
                _ => {}
            }
            renewed.await;
        }
    }
}
