//! The connections to this server, and their requests that have not been answered.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use cpfs_net::Connection;
use cpfs_net::frame::{self, Outgoing};
use cpfs_proto::{DataReply, DataRequest, Greeting, Refusal};
use futures::StreamExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::task::AbortHandle;
use tokio::time::Instant;

use crate::metrics;
use crate::refusal::Refused;
use crate::server::{Reply, Ticket};

const BATCH: usize = 32;
/// Past this many unanswered requests a connection is not read, so its sender waits.
const REQUESTS_PER_CONNECTION: usize = 64;

pub struct Input {
    connection: u64,
    /// `None` when it has closed.
    frame: Option<(DataRequest, Bytes, OwnedSemaphorePermit)>,
}

pub struct Arrival {
    pub ticket: Ticket,
    pub connection: u64,
    pub is_greeted: bool,
    pub request: DataRequest,
    pub payload: Bytes,
}

/// Keeps its request's place in the connection's allowance until it has been sent.
struct ReplyFrame {
    frame: Outgoing,
    _permit: OwnedSemaphorePermit,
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
    /// From its greeting: who it is, and which of its connections this is.
    identity: Option<(u64, u64)>,
    _task: Tied,
}

struct Unanswered {
    connection: u64,
    id: u64,
    operation: &'static str,
    since: Instant,
    permit: OwnedSemaphorePermit,
    errand: Option<Tied>,
}

pub struct Callers {
    connections: BTreeMap<u64, Caller>,
    unanswered: BTreeMap<Ticket, Unanswered>,
    last_number: u64,
    inputs: (mpsc::Sender<Input>, mpsc::Receiver<Input>),
}

impl Callers {
    pub fn new() -> Self {
        Self {
            connections: BTreeMap::new(),
            unanswered: BTreeMap::new(),
            last_number: 0,
            inputs: mpsc::channel(BATCH),
        }
    }

    pub fn attach(&mut self, Connection { reader, writer, .. }: Connection) {
        self.last_number += 1;
        let (connection, inputs) = (self.last_number, self.inputs.0.clone());
        let (replies, outgoing) = mpsc::unbounded_channel();
        let task = tokio::spawn(async move {
            let receive = async {
                let (mut frames, allowance) =
                    (frame::receive(reader), Arc::new(Semaphore::new(REQUESTS_PER_CONNECTION)));
                while let Ok(permit) = allowance.clone().acquire_owned().await
                    && let Some((request, payload)) = frames.next().await.transpose()?
                    && inputs
                        .send(Input { connection, frame: Some((request, payload, permit)) })
                        .await
                        .is_ok()
                {}
                Ok(())
            };
            let ended: io::Result<()> = tokio::select! {
                biased;
                ended = frame::send_all(writer, outgoing) => ended,
                ended = receive => ended,
            };
            match ended {
                Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                    tracing::warn!(%error, "dropped a caller")
                }
                ended => tracing::debug!(?ended, "a connection ended"),
            }
            inputs.send(Input { connection, frame: None }).await.ok();
        });
        self.connections
            .insert(connection, Caller { replies, identity: None, _task: Tied(task.abort_handle()) });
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
        let is_greeted = self.connections.get(&connection)?.identity.is_some();
        self.last_number += 1;
        let (ticket, operation) =
            (self.last_number, request.operation.as_ref().map_or("unknown", metrics::operation_name));
        let (id, since) = (request.id, Instant::now());
        self.unanswered.insert(ticket, Unanswered { connection, id, operation, since, permit, errand: None });
        metrics::BYTES.with_label_values(&["in"]).inc_by(payload.len() as u64);
        Some(Arrival { ticket, connection, is_greeted, request, payload })
    }

    pub fn greet(&mut self, connection: u64, greeting: &Greeting) -> Result<(), Refused> {
        let is_same = |(_, caller): &(&u64, &Caller)| {
            caller.identity.is_some_and(|(caller, _)| caller == greeting.caller)
        };
        if let Some((other, caller)) = self.connections.iter().find(is_same) {
            if caller.identity > Some((greeting.caller, greeting.number)) {
                return Err(Refused::Later("the caller has made a later connection".to_owned()));
            }
            self.close(*other);
        }
        self.connections
            .entry(connection)
            .and_modify(|it| it.identity = Some((greeting.caller, greeting.number)));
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
