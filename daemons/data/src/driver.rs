//! Runs the server on one thread: sockets in, the state machine, sockets out.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cpfs_disk::Disk;
use cpfs_layout::{GroupId, Role};
use cpfs_net::frame::{self, Outgoing};
use cpfs_net::{DataLinks, socket};
use cpfs_proto::data_request::Operation;
use cpfs_proto::{DataReply, DataRequest, Delta, Deltas, Greeting, Refusal};
use futures::StreamExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch};
use tokio::task::AbortHandle;
use tokio::time::{Instant, interval, sleep};
use tokio_util::sync::CancellationToken;

use crate::heartbeat::Standing;
use crate::metrics;
use crate::refusal::Refused;
use crate::server::{Event, Output, Server, Ticket};
use crate::store::{self, Space};

const BATCH: usize = 32;
/// Past this many unanswered requests a connection is not read, so its sender waits.
const REQUESTS_PER_CONNECTION: usize = 64;
const SPACE_INTERVAL: Duration = Duration::from_millis(250);

enum Input {
    Frame { connection: u64, request: DataRequest, payload: Bytes, permit: OwnedSemaphorePermit },
    Closed { connection: u64 },
    Event(Event),
    SyncFailed(io::Error),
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

struct Connection {
    replies: mpsc::UnboundedSender<ReplyFrame>,
    task: AbortHandle,
    /// Known once it has greeted.
    caller: Option<u64>,
}

struct Unanswered {
    connection: u64,
    id: u64,
    operation: &'static str,
    since: Instant,
    permit: OwnedSemaphorePermit,
}

pub struct Driver {
    server: Server,
    disk: Arc<dyn Disk>,
    seat: (GroupId, Role),
    standing: watch::Receiver<Option<Standing>>,
    space: watch::Sender<Space>,
    siblings: Option<Arc<DataLinks>>,
    connections: BTreeMap<u64, Connection>,
    unanswered: BTreeMap<Ticket, Unanswered>,
    last_number: u64,
    inputs: (mpsc::Sender<Input>, mpsc::Receiver<Input>),
}

impl Driver {
    pub fn new(
        server: Server,
        disk: Arc<dyn Disk>,
        seat: (GroupId, Role),
        standing: watch::Receiver<Option<Standing>>,
        space: watch::Sender<Space>,
    ) -> Self {
        let (connections, unanswered, siblings) = Default::default();
        let inputs = mpsc::channel(BATCH);
        Self {
            server,
            disk,
            seat,
            standing,
            space,
            siblings,
            connections,
            unanswered,
            last_number: 0,
            inputs,
        }
    }

    pub async fn run(mut self, listener: std::net::TcpListener, stop: CancellationToken) -> io::Result<()> {
        let listener = TcpListener::from_std(listener)?;
        let (mut batch, mut space_timer, mut untidy) = (Vec::new(), interval(SPACE_INTERVAL), true);
        loop {
            tokio::select! {
                biased;
                () = stop.cancelled() => return self.server.close(),
                Ok(()) = self.standing.changed() => self.take_standing()?,
                _ = space_timer.tick() => drop(self.space.send_replace(self.server.space()?)),
                stream = socket::accept(&listener) => self.attach(stream),
                _ = self.inputs.1.recv_many(&mut batch, BATCH) => {}
                () = tokio::task::yield_now(), if untidy => untidy = self.server.tidy()?,
            }
            batch.drain(..).try_for_each(|input| self.take(input))?;
            let early = self.server.take_outputs();
            self.emit(early);
            // Deltas left from before a restart wait until the siblings' addresses are known.
            if self.siblings.is_some() {
                let outputs = self.server.finish_batch()?;
                self.emit(outputs);
            }
        }
    }

    fn take_standing(&mut self) -> io::Result<()> {
        let Some(Standing { reply, .. }) = self.standing.borrow().clone() else { return Ok(()) };
        let siblings = self.siblings.get_or_insert_with(|| Arc::new(DataLinks::new(reply.cluster)));
        siblings.learn(&reply.route.unwrap_or_default());
        self.server.handle(Event::GroupFull(reply.group_full))
    }

    fn attach(&mut self, stream: TcpStream) {
        self.last_number += 1;
        let (connection, inputs) = (self.last_number, self.inputs.0.clone());
        let (replies, outgoing) = mpsc::unbounded_channel();
        let task = tokio::spawn(async move {
            let (reader, writer) = stream.into_split();
            let receive = async {
                let (mut frames, allowance) =
                    (frame::receive(reader), Arc::new(Semaphore::new(REQUESTS_PER_CONNECTION)));
                while let Ok(permit) = allowance.clone().acquire_owned().await
                    && let Some((request, payload)) = frames.next().await.transpose()?
                    && inputs.send(Input::Frame { connection, request, payload, permit }).await.is_ok()
                {
                }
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
            inputs.send(Input::Closed { connection }).await.ok();
        });
        self.connections.insert(connection, Connection { replies, task: task.abort_handle(), caller: None });
    }

    fn take(&mut self, input: Input) -> io::Result<()> {
        let (connection, request, payload, permit) = match input {
            Input::Frame { connection, request, payload, permit } => (connection, request, payload, permit),
            Input::Event(event) => return self.server.handle(event),
            // The kernel may have dropped the pages that it failed to write, so nothing here can be trusted.
            Input::SyncFailed(error) => return Err(error),
            Input::Closed { connection } => {
                self.connections.remove(&connection);
                return Ok(());
            }
        };
        // A frame that was queued when its connection was replaced must not be carried out.
        let Some(greeted) = self.connections.get(&connection).map(|it| it.caller.is_some()) else {
            return Ok(());
        };
        self.last_number += 1;
        let (ticket, operation) =
            (self.last_number, request.operation.as_ref().map_or("unknown", metrics::operation_name));
        self.unanswered.insert(
            ticket,
            Unanswered { connection, id: request.id, operation, since: Instant::now(), permit },
        );
        metrics::BYTES.with_label_values(&["in"]).inc_by(payload.len() as u64);
        let result = match request.operation {
            None => Err(Refused::Invalid("an unknown operation")),
            Some(Operation::Greeting(greeting)) if !greeted => self.greet(connection, &greeting),
            Some(_) if !greeted => Err(Refused::Invalid("no greeting")),
            Some(operation) => match self.check_standing(request.epoch) {
                Ok(()) => return self.server.handle(Event::Request { ticket, operation, payload }),
                refused => refused,
            },
        };
        self.answer(ticket, result.map(|()| Default::default()));
        Ok(())
    }

    fn greet(&mut self, connection: u64, greeting: &Greeting) -> Result<(), Refused> {
        let (group, role) = self.seat;
        let same_cluster =
            self.standing.borrow().as_ref().is_some_and(|it| it.reply.cluster == greeting.cluster);
        if !same_cluster || (greeting.group, greeting.role) != (group.0, role.into()) {
            return Err(Refused::Later(format!(
                "data-{group}-{role} is at this address, and unregistered or not the one asked for"
            )));
        }
        let earlier = self.connections.extract_if(.., |_, it| it.caller == Some(greeting.caller));
        earlier.for_each(|(_, earlier)| earlier.task.abort());
        self.connections.entry(connection).and_modify(|it| it.caller = Some(greeting.caller));
        Ok(())
    }

    fn check_standing(&self, epoch: u64) -> Result<(), Refused> {
        let standing = self.standing.borrow();
        let current =
            standing.as_ref().filter(|it| it.until > Instant::now()).and_then(|it| it.reply.route.as_ref());
        match current.map(|route| route.epoch) {
            None => Err(Refused::Later("its lease from the metadata service has lapsed".to_owned())),
            Some(own) if own != epoch => Err(Refused::Later(format!("it is at epoch {own}, not {epoch}"))),
            Some(_) => Ok(()),
        }
    }

    fn emit(&mut self, outputs: Vec<Output>) {
        for output in outputs {
            match output {
                Output::Reply { ticket, result } => self.answer(ticket, result),
                Output::SendDeltas { role, deltas } => self.send_deltas(role, deltas),
                Output::Sync { job, inodes } => {
                    let (disk, inputs) = (self.disk.clone(), self.inputs.0.clone());
                    tokio::task::spawn_blocking(move || {
                        let synced = store::sync(&disk, &inodes);
                        inputs
                            .blocking_send(
                                synced
                                    .map_or_else(Input::SyncFailed, |()| Input::Event(Event::Synced { job })),
                            )
                            .ok();
                    });
                }
            }
        }
    }

    fn answer(&mut self, ticket: Ticket, result: Result<(DataReply, Bytes), Refused>) {
        let Some(Unanswered { connection, id, operation, since, permit }) = self.unanswered.remove(&ticket)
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
                Bytes::new(),
            )
        });
        metrics::REQUESTS.with_label_values(&[operation]).observe(since.elapsed().as_secs_f64());
        metrics::BYTES.with_label_values(&["out"]).inc_by(payload.len() as u64);
        if let Some(connection) = self.connections.get(&connection) {
            let frame = Outgoing::new(&DataReply { id, ..reply }, &[payload]);
            connection.replies.send(ReplyFrame { frame, _permit: permit }).ok();
        }
    }

    fn send_deltas(&self, role: Role, deltas: Vec<Delta>) {
        let (Some(siblings), Some(sequence)) =
            (self.siblings.clone(), deltas.last().map(|delta| delta.sequence))
        else {
            return;
        };
        let ((group, own_role), inputs) = (self.seat, self.inputs.0.clone());
        let message = Operation::Deltas(Deltas { source_role: own_role.into(), deltas });
        tokio::spawn(async move {
            while let Err(error) = siblings.call((group, role), message.clone(), &[]).await {
                tracing::error!(%error, "parity is behind; trying again");
                sleep(Duration::from_secs(1)).await;
            }
            inputs.send(Input::Event(Event::Delivered { role, sequence })).await.ok();
        });
    }
}
