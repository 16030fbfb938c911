//! The connections to this server, and their requests that have not been answered.
//!
//! Each connection has a task, which reads its frames into one queue for the driver and writes its replies. Its
//! first request is a *greeting*, which ends the same caller's earlier connection.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cpfs_layout::{Code, InodeNumber};
use cpfs_net::pki::Identity;
use cpfs_net::striping::redo::RECORD_BYTES;
use cpfs_net::transport::frame::{self, FRAME_BYTES, Frames, Outgoing};
use cpfs_net::transport::{Connection, TOO_MANY_CONNECTIONS};
use cpfs_proto::{DataReply, DataRequest, Greeting, Refusal};
use tokio::io::AsyncWrite;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::task::AbortHandle;
use tokio::time::{Instant, timeout};

use super::budget::Budgets;
use crate::metrics;
use crate::server::{Refused, Reply, Ticket};

/// The most inputs that the driver takes in one turn.
const BATCH: usize = 32;
/// Past this many unanswered requests a connection is not read, so its sender waits.
const REQUESTS_PER_CONNECTION: usize = 64;
const CLIENT_HEADER_BYTES: usize = 64 << 10;
const _: () = assert!(RECORD_BYTES as usize + 4096 <= CLIENT_HEADER_BYTES, "a redo record fits in a header");
/// How long a client has to send a payload or to take its replies. Meanwhile others may be waiting for the room.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);

/// A request's share of its budgets, and its place among its connection's requests.
type Permits = Vec<OwnedSemaphorePermit>;

/// The number of a connection, which is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ConnectionId(u64);

/// A message from a connection's task to the driver.
pub struct Input {
    connection: ConnectionId,
    /// `None` when the connection has closed.
    frame: Option<RequestFrame>,
}

/// A request as it was read.
struct RequestFrame {
    request: DataRequest,
    payload: Bytes,
    permits: Permits,
}

/// A request that has been given a ticket, with what is known of its caller.
pub struct Arrival {
    pub ticket: Ticket,
    pub connection: ConnectionId,
    pub identity: Identity,
    /// The volume that its connection's greeting named, once there has been one.
    pub root: Option<InodeNumber>,
    pub request: DataRequest,
    pub payload: Bytes,
}

/// A reply that is ready to send. It keeps its request's permits until it has been sent.
struct ReplyFrame {
    frame: Outgoing,
    _permits: Permits,
}

impl AsRef<[Bytes]> for ReplyFrame {
    fn as_ref(&self) -> &[Bytes] {
        self.frame.as_ref()
    }
}

/// A task that ends with its owner.
struct OwnedTask(AbortHandle);

impl Drop for OwnedTask {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// An open connection.
struct Caller {
    replies: mpsc::UnboundedSender<ReplyFrame>,
    identity: Identity,
    /// Whether it is over the limit on connections, and is kept only to be told so.
    is_excess: bool,
    greeting: Option<Greeting>,
    _task: OwnedTask,
}

/// A request that is waiting for its reply.
struct Unanswered {
    connection: ConnectionId,
    /// The caller's own number for it.
    id: u64,
    operation: &'static str,
    since: Instant,
    permits: Permits,
    /// The task that is fetching what it needs from the siblings.
    task: Option<OwnedTask>,
}

/// All of a server's callers.
pub struct Callers {
    connections: BTreeMap<ConnectionId, Caller>,
    /// The connection of each is in `connections`.
    unanswered: BTreeMap<Ticket, Unanswered>,
    /// Connections and tickets are numbered from this one counter.
    last_number: u64,
    budgets: Budgets,
    input_sender: mpsc::Sender<Input>,
    inputs: mpsc::Receiver<Input>,
}

impl Callers {
    pub fn new() -> Self {
        let (input_sender, inputs) = mpsc::channel(BATCH);
        Self {
            connections: BTreeMap::new(),
            unanswered: BTreeMap::new(),
            last_number: 0,
            budgets: Budgets::new(),
            input_sender,
            inputs,
        }
    }

    /// Says which code the requests' memory is reckoned by.
    pub fn set_code(&self, code: Code) {
        self.budgets.set_code(code);
    }

    /// Starts the task of a new connection.
    pub fn attach(&mut self, Connection { reader, mut writer, identity, is_excess, .. }: Connection) {
        let connection = ConnectionId(self.next_number());
        let inputs = self.input_sender.clone();
        let (replies, outgoing) = mpsc::unbounded_channel();
        let budget = self.budgets.for_connection(identity);
        let is_server = identity == Identity::Server;
        let header_bytes = if is_server { FRAME_BYTES } else { CLIENT_HEADER_BYTES };
        let io_timeout = if is_server { Duration::MAX } else { CLIENT_TIMEOUT };
        let task = tokio::spawn(async move {
            let receive = async {
                let mut frames = Frames::new(reader, header_bytes);
                let places = Arc::new(Semaphore::new(REQUESTS_PER_CONNECTION));
                while let Ok(place) = places.clone().acquire_owned().await
                    && let Some((request, payload_bytes)) = frames.header().await?
                {
                    let mut permits = budget.take(&request, payload_bytes).await;
                    permits.push(place);
                    let payload = timeout(io_timeout, frames.payload(payload_bytes)).await??;
                    let frame = Some(RequestFrame { request, payload, permits });
                    inputs.send(Input { connection, frame }).await.ok();
                }
                Ok(())
            };
            let ended: io::Result<()> = tokio::select! {
                biased;
                ended = frame::send_all(&mut writer, outgoing, io_timeout) => ended,
                ended = receive => ended,
            };
            match ended {
                Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                    tracing::warn!(%error, "dropped a caller");
                    send_last_refusal(&mut writer, error.to_string()).await;
                }
                ended => tracing::debug!(?ended, "a connection ended"),
            }
            inputs.send(Input { connection, frame: None }).await.ok();
        });
        let caller =
            Caller { replies, identity, is_excess, greeting: None, _task: OwnedTask(task.abort_handle()) };
        self.connections.insert(connection, caller);
    }

    /// Waits for inputs, and adds up to a batch of them.
    pub async fn receive(&mut self, batch: &mut Vec<Input>) {
        self.inputs.recv_many(batch, BATCH).await;
    }

    /// Gives a request its ticket. Returns `None` if the input's connection has closed.
    pub fn admit(&mut self, Input { connection, frame }: Input) -> Option<Arrival> {
        let Some(RequestFrame { request, payload, permits }) = frame else {
            self.close(connection);
            return None;
        };
        // A frame that was queued when its connection was replaced must not be carried out.
        let caller = self.connections.get(&connection)?;
        let identity = caller.identity;
        let root = caller.greeting.as_ref().map(|greeting| InodeNumber(greeting.root));
        let ticket = self.next_number();
        let operation = request.operation.as_ref().map_or("unknown", metrics::operation_name);
        let since = Instant::now();
        let unanswered = Unanswered { connection, id: request.id, operation, since, permits, task: None };
        self.unanswered.insert(ticket, unanswered);
        metrics::BYTES.with_label_values(&["in"]).inc_by(payload.len() as u64);
        Some(Arrival { ticket, connection, identity, root, request, payload })
    }

    /// Takes a connection's greeting, and closes its caller's earlier connection.
    pub fn greet(&mut self, connection: ConnectionId, greeting: &Greeting) -> Result<(), Refused> {
        let Some(Caller { identity, is_excess: false, .. }) = self.connections.get(&connection) else {
            return Err(Refused::Later(TOO_MANY_CONNECTIONS.to_owned()));
        };
        if let Some((other, other_greeting)) = self.connection_of(*identity, greeting.caller) {
            if other_greeting.number > greeting.number {
                return Err(Refused::Later("the caller has made a later connection".to_owned()));
            }
            tracing::debug!(?connection, ?other, "a connection replaces its caller's earlier one");
            self.close(other);
        }
        if let Some(caller) = self.connections.get_mut(&connection) {
            caller.greeting = Some(greeting.clone());
        }
        Ok(())
    }

    /// Makes a task stop if its request's connection closes, so that the request cannot take effect after its retry.
    pub fn tie(&mut self, ticket: Ticket, task: AbortHandle) {
        let task = OwnedTask(task);
        if let Some(unanswered) = self.unanswered.get_mut(&ticket) {
            unanswered.task = Some(task);
        }
    }

    pub fn is_unanswered(&self, ticket: Ticket) -> bool {
        self.unanswered.contains_key(&ticket)
    }

    /// Tells the caller of every unanswered request but those that are `spared` to try again.
    pub fn refuse_all_but(&mut self, spared: &[Ticket], reason: &str) {
        let tickets: Vec<_> =
            self.unanswered.keys().copied().filter(|ticket| !spared.contains(ticket)).collect();
        for ticket in tickets {
            self.answer(ticket, Err(Refused::Later(reason.to_owned())));
        }
    }

    /// Sends a reply, unless the request has been answered or its connection has closed.
    pub fn answer(&mut self, ticket: Ticket, result: Result<Reply, Refused>) {
        let Some(Unanswered { connection, id, operation, since, permits, .. }) =
            self.unanswered.remove(&ticket)
        else {
            return;
        };
        let (reply, payload) = match result {
            Ok(reply) => reply,
            Err(refused) => (report_refusal(ticket, operation, &refused), Vec::new()),
        };
        metrics::REQUESTS.with_label_values(&[operation]).observe(since.elapsed().as_secs_f64());
        let payload_bytes: usize = payload.iter().map(Bytes::len).sum();
        metrics::BYTES.with_label_values(&["out"]).inc_by(payload_bytes as u64);
        debug_assert!(self.connections.contains_key(&connection), "a request ends with its connection");
        if let Some(caller) = self.connections.get(&connection) {
            let frame = Outgoing::new(&DataReply { id, ..reply }, &payload);
            caller.replies.send(ReplyFrame { frame, _permits: permits }).ok();
        }
    }

    /// The connection on which a caller has greeted this server, and that greeting.
    ///
    /// A caller can end only connections that were made with the same rights, so the identity must match too.
    fn connection_of(&self, identity: Identity, caller: u64) -> Option<(ConnectionId, &Greeting)> {
        for (connection, other) in &self.connections {
            if other.identity == identity
                && let Some(greeting) = &other.greeting
                && greeting.caller == caller
            {
                return Some((*connection, greeting));
            }
        }
        None
    }

    fn close(&mut self, connection: ConnectionId) {
        self.connections.remove(&connection);
        self.unanswered.retain(|_, unanswered| unanswered.connection != connection);
    }

    fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }
}

/// Counts and logs a refusal, and returns the reply that carries it.
fn report_refusal(ticket: Ticket, operation: &'static str, refused: &Refused) -> DataReply {
    metrics::REFUSALS.with_label_values(&[refused.code().as_str_name()]).inc();
    if matches!(refused.code(), Refusal::Damaged | Refusal::Invalid) {
        tracing::error!(operation, "{refused}");
    } else {
        tracing::debug!(ticket, operation, reason = %refused, "refused a request");
    }
    DataReply { refusal: refused.code().into(), reason: refused.to_string(), ..DataReply::default() }
}

/// Tells a caller why its connection is being dropped.
async fn send_last_refusal(writer: &mut (impl AsyncWrite + Unpin), reason: String) {
    let reply = DataReply { refusal: Refusal::Invalid.into(), reason, ..DataReply::default() };
    let (last, frames) = mpsc::unbounded_channel();
    last.send(Outgoing::new(&reply, &[])).ok();
    drop(last);
    frame::send_all(writer, frames, CLIENT_TIMEOUT).await.ok();
}
