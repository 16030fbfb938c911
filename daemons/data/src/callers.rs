//! The connections to this server, and their requests that have not been answered.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cpfs_net::frame::{self, FRAME_BYTES, Frames, Outgoing};
use cpfs_net::security::Identity;
use cpfs_net::{Connection, TOO_MANY_CONNECTIONS};
use cpfs_proto::{DataReply, DataRequest, Greeting, Refusal};
use tokio::io::AsyncWrite;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::task::AbortHandle;
use tokio::time::{Instant, timeout};

use crate::allowance::Allowances;
use crate::metrics;
use crate::refusal::Refused;
use crate::server::{Reply, Ticket};

const BATCH: usize = 32;
/// Past this many unanswered requests a connection is not read, so its sender waits.
const REQUESTS_PER_CONNECTION: usize = 64;
const CLIENT_HEADER_BYTES: usize = 64 << 10;
/// For a client to send a payload or to take its replies. Meanwhile others may be waiting for the room.
const CLIENT_PATIENCE: Duration = Duration::from_secs(10);

type Permits = Vec<OwnedSemaphorePermit>;

pub struct Input {
    connection: u64,
    /// `None` when it has closed.
    frame: Option<(DataRequest, Bytes, Permits)>,
}

pub struct Arrival {
    pub ticket: Ticket,
    pub connection: u64,
    pub identity: Identity,
    /// The volume that its connection's greeting named, once there has been one.
    pub root: Option<u64>,
    pub request: DataRequest,
    pub payload: Bytes,
}

/// Keeps its request's place in the connection's allowance until it has been sent.
struct ReplyFrame {
    frame: Outgoing,
    _permit: Permits,
}

impl AsRef<[Bytes]> for ReplyFrame {
    fn as_ref(&self) -> &[Bytes] {
        self.frame.as_ref()
    }
}

/// A task that ends with its owner.
struct Tied(AbortHandle);

impl Drop for Tied {
    fn drop(&mut self) {
        self.0.abort();
    }
}

struct Caller {
    replies: mpsc::UnboundedSender<ReplyFrame>,
    identity: Identity,
    is_excess: bool,
    greeting: Option<Greeting>,
    _task: Tied,
}

struct Unanswered {
    connection: u64,
    id: u64,
    operation: &'static str,
    since: Instant,
    permit: Permits,
    errand: Option<Tied>,
}

pub struct Callers {
    connections: BTreeMap<u64, Caller>,
    unanswered: BTreeMap<Ticket, Unanswered>,
    last_number: u64,
    allowances: Allowances,
    inputs: (mpsc::Sender<Input>, mpsc::Receiver<Input>),
}

impl Callers {
    pub fn new() -> Self {
        Self {
            connections: BTreeMap::new(),
            unanswered: BTreeMap::new(),
            last_number: 0,
            allowances: Allowances::new(),
            inputs: mpsc::channel(BATCH),
        }
    }

    pub fn attach(&mut self, Connection { reader, mut writer, identity, is_excess, .. }: Connection) {
        self.last_number += 1;
        let connection = self.last_number;
        let inputs = self.inputs.0.clone();
        let (replies, outgoing) = mpsc::unbounded_channel();
        let allowance = self.allowances.for_connection(identity);
        let is_server = identity == Identity::Server;
        let (header_bytes, patience) =
            if is_server { (FRAME_BYTES, Duration::MAX) } else { (CLIENT_HEADER_BYTES, CLIENT_PATIENCE) };
        let task = tokio::spawn(async move {
            let receive = async {
                let mut frames = Frames::new(reader, header_bytes);
                let places = Arc::new(Semaphore::new(REQUESTS_PER_CONNECTION));
                while let Ok(place) = places.clone().acquire_owned().await
                    && let Some((request, payload_bytes)) = frames.header().await?
                {
                    let mut permits = allowance.take(&request, payload_bytes).await;
                    permits.push(place);
                    let frame =
                        Some((request, timeout(patience, frames.payload(payload_bytes)).await??, permits));
                    inputs.send(Input { connection, frame }).await.ok();
                }
                Ok(())
            };
            let ended: io::Result<()> = tokio::select! {
                biased;
                ended = frame::send_all(&mut writer, outgoing, patience) => ended,
                ended = receive => ended,
            };
            match ended {
                Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                    tracing::warn!(%error, "dropped a caller");
                    say_why(&mut writer, error.to_string()).await;
                }
                ended => tracing::debug!(?ended, "a connection ended"),
            }
            inputs.send(Input { connection, frame: None }).await.ok();
        });
        let caller =
            Caller { replies, identity, is_excess, greeting: None, _task: Tied(task.abort_handle()) };
        self.connections.insert(connection, caller);
    }

    pub async fn receive(&mut self, batch: &mut Vec<Input>) {
        self.inputs.1.recv_many(batch, BATCH).await;
    }

    pub fn admit(&mut self, Input { connection, frame }: Input) -> Option<Arrival> {
        let Some((request, payload, permit)) = frame else {
            self.close(connection);
            return None;
        };
        // A frame that was queued when its connection was replaced must not be carried out.
        let caller = self.connections.get(&connection)?;
        let identity = caller.identity;
        let root = caller.greeting.as_ref().map(|greeting| greeting.root);
        self.last_number += 1;
        let ticket = self.last_number;
        let operation = request.operation.as_ref().map_or("unknown", metrics::operation_name);
        let id = request.id;
        let since = Instant::now();
        self.unanswered.insert(ticket, Unanswered { connection, id, operation, since, permit, errand: None });
        metrics::BYTES.with_label_values(&["in"]).inc_by(payload.len() as u64);
        Some(Arrival { ticket, connection, identity, root, request, payload })
    }

    pub fn greet(&mut self, connection: u64, greeting: &Greeting) -> Result<(), Refused> {
        let Some(Caller { identity, is_excess: false, .. }) = self.connections.get(&connection) else {
            return Err(Refused::Later(TOO_MANY_CONNECTIONS.to_owned()));
        };
        // A caller can end only connections that were made with the same rights.
        let earlier = self.connections.iter().filter(|(_, other)| other.identity == *identity).find_map(
            |(number, other)| {
                other
                    .greeting
                    .as_ref()
                    .filter(|its| its.caller == greeting.caller)
                    .map(|its| (*number, its.number))
            },
        );
        if let Some((other, number)) = earlier {
            if number > greeting.number {
                return Err(Refused::Later("the caller has made a later connection".to_owned()));
            }
            self.close(other);
        }
        self.connections.entry(connection).and_modify(|it| it.greeting = Some(greeting.clone()));
        Ok(())
    }

    /// The errand stops if the request's connection closes, so that it cannot land after its retry.
    pub fn tie(&mut self, ticket: Ticket, errand: AbortHandle) {
        let errand = Some(Tied(errand));
        self.unanswered.entry(ticket).and_modify(|unanswered| unanswered.errand = errand);
    }

    pub fn refuse_all(&mut self, reason: &str) {
        while let Some(ticket) = self.unanswered.keys().next().copied() {
            self.answer(ticket, Err(Refused::Later(reason.to_owned())));
        }
    }

    pub fn answer(&mut self, ticket: Ticket, result: Result<Reply, Refused>) {
        let Some(Unanswered { connection, id, operation, since, permit, .. }) =
            self.unanswered.remove(&ticket)
        else {
            return;
        };
        let (reply, payload) = result.unwrap_or_else(|refused| {
            metrics::REFUSALS.with_label_values(&[refused.code().as_str_name()]).inc();
            if matches!(refused.code(), Refusal::Damaged | Refusal::Invalid) {
                tracing::error!(operation, "{refused}");
            }
            (
                DataReply {
                    refusal: refused.code().into(),
                    reason: refused.to_string(),
                    ..DataReply::default()
                },
                Vec::new(),
            )
        });
        metrics::REQUESTS.with_label_values(&[operation]).observe(since.elapsed().as_secs_f64());
        metrics::BYTES
            .with_label_values(&["out"])
            .inc_by(payload.iter().map(Bytes::len).sum::<usize>() as u64);
        if let Some(caller) = self.connections.get(&connection) {
            let frame = Outgoing::new(&DataReply { id, ..reply }, &payload);
            caller.replies.send(ReplyFrame { frame, _permit: permit }).ok();
        }
    }

    fn close(&mut self, connection: u64) {
        self.connections.remove(&connection);
        self.unanswered.retain(|_, unanswered| unanswered.connection != connection);
    }
}

async fn say_why(writer: &mut (impl AsyncWrite + Unpin), reason: String) {
    let (last, frames) = mpsc::unbounded_channel();
    last.send(Outgoing::new(
        &DataReply { refusal: Refusal::Invalid.into(), reason, ..DataReply::default() },
        &[],
    ))
    .ok();
    drop(last);
    frame::send_all(writer, frames, CLIENT_PATIENCE).await.ok();
}
