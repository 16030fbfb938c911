//! Runs a coordinator for as long as this replica leads, and carries out what it decides.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use cpfs_net::DataLinks;
use cpfs_proto::client_message::Kind as Heard;
use cpfs_proto::command::Kind;
use cpfs_proto::{Command, Found, Hello, Outcome, ServerMessage};
use openraft::ReadPolicy;
use parking_lot::Mutex;
use rustix::io::Errno;
use tokio::sync::mpsc::{UnboundedSender, WeakUnboundedSender};
use tokio_util::sync::CancellationToken;
use tonic::Status;

use crate::coordinator::{Coordinator, Output, TICK};
use crate::jobs::Job;
use crate::maintenance::{self, Duty};
use crate::metrics;
use crate::raft::{Peers, Proposal, Raft};
use crate::state::Fault;
use crate::store::Store;

const QUORUM_TIMEOUT: Duration = Duration::from_secs(2);

pub type Stream = UnboundedSender<Result<ServerMessage, Status>>;

/// One spell as the active server. Dropping it ends its streams.
struct Term {
    raft: Raft,
    coordinator: Coordinator,
    streams: BTreeMap<u64, Stream>,
    links: Arc<DataLinks>,
    over: CancellationToken,
}

pub struct Active {
    pub store: Arc<Store>,
    pub peers: Arc<Peers>,
    term: Mutex<Option<Term>>,
}

fn standby() -> Status {
    Status::unavailable("it is not the active server")
}

impl Active {
    pub fn new(store: Arc<Store>, peers: Arc<Peers>) -> Self {
        Self { store, peers, term: Mutex::new(None) }
    }

    /// Coordinates until this future is dropped, or a proposal fails.
    pub async fn lead(self: &Arc<Self>, raft: &Raft) -> io::Result<()> {
        // Once this is applied, so is everything that earlier leaders and coordinators proposed.
        let group_uuid = uuid::Uuid::new_v4().to_string();
        let found = Found { hash_key_low: rand::random(), hash_key_high: rand::random(), group_uuid };
        let (Ok(_), Some(cluster)) = (write(raft, Kind::Found(found)).await, self.peers.cluster.get()) else {
            return Ok(());
        };
        let serving = self.peers.serving.load(Ordering::Relaxed);
        let coordinator =
            Coordinator::new(self.store.clone(), cluster.clone(), serving, rand::make_rng(), Instant::now())?;
        let (links, over) =
            (Arc::new(DataLinks::new(self.peers.host.clone(), cluster.clone())), CancellationToken::new());
        *self.term.lock() = Some(Term {
            raft: raft.clone(),
            coordinator,
            streams: BTreeMap::new(),
            links,
            over: over.clone(),
        });
        let _resignation = Resignation(self);
        metrics::ACTIVE.with_label_values::<&str>(&[]).set(1);
        tracing::info!("this server is now the active one");
        if let Ok(duty) = self.duty() {
            tokio::spawn(over.clone().run_until_cancelled_owned(maintenance::scrub_on_schedule(duty)));
        }
        while over.run_until_cancelled(tokio::time::sleep(TICK)).await.is_some() {
            self.with(Coordinator::tick).unwrap_or(Ok(()))?;
        }
        Ok(())
    }

    pub fn applied(self: &Arc<Self>, command: &Command, outcome: &Outcome) {
        metrics::COMMANDS.with_label_values::<&str>(&[]).inc();
        // An error leaves the coordinator unsure of itself, and a new one starts from the store.
        self.with_term(|term| {
            if let Err(error) = term.coordinator.applied(command, outcome) {
                tracing::error!(%error, "cannot read the store");
                term.over.cancel();
            }
        })
        .ok();
    }

    /// Succeeds only if no other server was active when it was called.
    pub async fn confirm(&self) -> Result<(), Status> {
        let raft = self.raft()?;
        if raft.ensure_linearizable(ReadPolicy::LeaseRead).await.is_ok() {
            return Ok(());
        }
        match tokio::time::timeout(QUORUM_TIMEOUT, raft.ensure_linearizable(ReadPolicy::ReadIndex)).await {
            Ok(Ok(_)) => Ok(()),
            _ => Err(Status::unavailable("it has lost its quorum")),
        }
    }

    pub async fn propose(&self, command: Kind) -> Result<Outcome, Status> {
        match write(&self.raft()?, command).await? {
            outcome if outcome.errno == 0 => Ok(outcome),
            outcome => Err(Fault::Refused(Errno::from_raw_os_error(outcome.errno), outcome.reason).into()),
        }
    }

    pub fn with<T>(self: &Arc<Self>, event: impl FnOnce(&mut Coordinator) -> T) -> Result<T, Status> {
        self.with_term(|term| event(&mut term.coordinator))
    }

    /// Makes this the session's stream, and ends its earlier one.
    pub fn attach(self: &Arc<Self>, hello: Hello, stream: Stream) -> Result<(), Status> {
        self.with_term(|term| {
            let session = hello.session;
            term.coordinator.attach(hello)?;
            term.streams.insert(session, stream);
            Ok(())
        })?
    }

    /// Passes on a message, or with `None` the stream's end. Returns whether the stream goes on.
    pub fn hear(
        self: &Arc<Self>,
        session: u64,
        stream: &WeakUnboundedSender<Result<ServerMessage, Status>>,
        message: Option<Heard>,
    ) -> bool {
        let heard = self.with_term(|term| {
            let is_current =
                |stream: &Stream| term.streams.get(&session).is_some_and(|it| it.same_channel(stream));
            let Some(stream) = stream.upgrade().filter(is_current) else { return false };
            let Err(status) =
                message.ok_or_else(standby).and_then(|message| term.coordinator.hear(session, message))
            else {
                return true;
            };
            stream.send(Err(status)).ok();
            term.streams.remove(&session);
            term.coordinator.detach(session);
            false
        });
        heard.unwrap_or(false)
    }

    pub fn duty(self: &Arc<Self>) -> Result<Duty, Status> {
        self.with_term(|term| Duty {
            active: self.clone(),
            links: term.links.clone(),
            over: term.over.clone(),
        })
    }

    pub fn raft(&self) -> Result<Raft, Status> {
        self.term.lock().as_ref().map(|term| term.raft.clone()).ok_or_else(standby)
    }

    fn with_term<T>(self: &Arc<Self>, event: impl FnOnce(&mut Term) -> T) -> Result<T, Status> {
        let mut term = self.term.lock();
        let term = term.as_mut().filter(|term| !term.over.is_cancelled()).ok_or_else(standby)?;
        term.coordinator.set_time(Instant::now());
        let result = event(term);
        term.coordinator.take_outputs().into_iter().for_each(|output| self.carry_out(term, output));
        Ok(result)
    }

    fn carry_out(self: &Arc<Self>, term: &mut Term, output: Output) {
        match output {
            Output::Send { session, message } => {
                term.streams.get(&session).and_then(|stream| stream.send(Ok(message)).ok());
            }
            Output::End { session } => {
                let ended = Err(Status::failed_precondition("the session has ended"));
                term.streams.remove(&session).and_then(|stream| stream.send(ended).ok());
            }
            Output::Propose(command) => {
                drop(tokio::spawn(commit(term.raft.clone(), command, term.over.clone())))
            }
            Output::Run(job) => self.start(term, job),
            Output::Route(route) => term.links.learn(&route),
            Output::Serving => self.peers.serving.store(true, Ordering::Relaxed),
        }
    }

    fn start(self: &Arc<Self>, term: &Term, job: Job) {
        let (active, raft, links, over) =
            (self.clone(), term.raft.clone(), term.links.clone(), term.over.clone());
        tokio::spawn(over.clone().run_until_cancelled_owned(async move {
            match job.run(&links).await {
                Ok(command) => commit(raft, command, over).await,
                Err(error) => {
                    tracing::error!(%error, "a job on the data servers failed");
                    active.with(|coordinator| coordinator.job_failed(&job)).ok();
                }
            }
        }));
    }
}

/// The coordinator counts on hearing of each proposal, so one that fails ends it.
async fn commit(raft: Raft, command: Kind, over: CancellationToken) {
    let _timer = metrics::COMMITS.with_label_values::<&str>(&[]).start_timer();
    if write(&raft, command).await.is_err() {
        over.cancel();
    }
}

async fn write(raft: &Raft, command: Kind) -> Result<Outcome, Status> {
    let written = raft.client_write(Proposal(Command { kind: Some(command) })).await;
    written.map(|response| response.data).map_err(|_| standby())
}

struct Resignation<'a>(&'a Active);

impl Drop for Resignation<'_> {
    fn drop(&mut self) {
        if let Some(term) = self.0.term.lock().take() {
            term.over.cancel();
        }
        metrics::ACTIVE.with_label_values::<&str>(&[]).set(0);
    }
}
