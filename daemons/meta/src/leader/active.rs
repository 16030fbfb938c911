//! Runs a coordinator for as long as this replica leads, and carries out what it decides.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use cpfs_layout::levels;
use cpfs_net::security::Identity;
use cpfs_proto::client_message::Kind as Heard;
use cpfs_proto::command::Kind;
use cpfs_proto::{Command, Found, Hello, MetaRole, Outcome, Program, ProgramKind, ServerMessage};
use openraft::ReadPolicy;
use parking_lot::Mutex;
use rustix::io::Errno;
use tokio::sync::mpsc::{UnboundedSender, WeakUnboundedSender};
use tokio_util::sync::CancellationToken;

use crate::failure::Failure;
use crate::leader::context::LeaderContext;
use crate::leader::coordinator::Job;
use crate::leader::coordinator::{Coordinator, Output, TICK};
use crate::metrics;
use crate::replicated::comparison::Replica;
use crate::replicated::raft::{Peers, Proposal, Raft, enlist, replica_of};
use crate::replicated::state::{Fault, feature_of};
use crate::replicated::store::{Store, keys};
use crate::services::HelloRoom;
use crate::tasks::comparison;
use crate::tasks::jobs;
use crate::tasks::maintenance;
use crate::tasks::moving;
use crate::tasks::shards;

const QUORUM_TIMEOUT: Duration = Duration::from_secs(2);

pub type Stream = UnboundedSender<Result<ServerMessage, Failure>>;

/// One spell as the active server. Dropping it ends its streams.
struct Term {
    raft: Raft,
    coordinator: Coordinator,
    streams: BTreeMap<u64, Stream>,
    context: LeaderContext,
}

pub struct Active {
    pub store: Arc<Store>,
    pub peers: Arc<Peers>,
    pub replica: Arc<Replica>,
    pub authority: Option<PathBuf>,
    pub hello_room: HelloRoom,
    term: Mutex<Option<Term>>,
}

fn standby() -> Failure {
    Failure::Unavailable("it is not the active server".to_owned())
}

impl Active {
    pub fn new(
        store: Arc<Store>,
        peers: Arc<Peers>,
        replica: Arc<Replica>,
        authority: Option<PathBuf>,
    ) -> Self {
        Self { store, peers, replica, authority, hello_room: HelloRoom::default(), term: Mutex::new(None) }
    }

    /// Coordinates until this future is dropped, or a proposal fails.
    pub async fn lead(self: &Arc<Self>, raft: &Raft) -> io::Result<()> {
        let Some(level) = self.founding_level(raft).await? else { return Ok(()) };
        // Once this is applied, so is everything that earlier leaders and coordinators proposed.
        let group_uuid = uuid::Uuid::new_v4().to_string();
        let cluster = self.peers.cluster.get().cloned().unwrap_or_default();
        let token_key = rand::random::<[u8; 32]>().to_vec().into();
        let found = Found {
            hash_key_low: rand::random(),
            hash_key_high: rand::random(),
            group_uuid,
            cluster,
            token_key,
            level,
        };
        if found.cluster.is_empty() || write(raft, Kind::Found(found)).await.is_err() {
            return Ok(());
        }
        let serving = self.peers.serving.load(Ordering::Relaxed);
        let cluster = self.store.rows.read().cluster()?.uuid;
        let context = LeaderContext::new(self.clone(), cluster.clone());
        {
            // No command may be applied unheard between reading the store and this.
            let mut term = self.term.lock();
            let coordinator =
                Coordinator::new(self.store.clone(), cluster, serving, rand::make_rng(), Instant::now())?;
            *term = Some(Term {
                raft: raft.clone(),
                coordinator,
                streams: BTreeMap::new(),
                context: context.clone(),
            });
        }
        let _resignation = Resignation(self);
        metrics::ACTIVE.with_label_values::<&str>(&[]).set(1);
        tracing::info!("this server is now the active one");
        context.spawn(maintenance::scrub_on_schedule);
        context.spawn(comparison::compare_on_schedule);
        context.spawn(moving::run);
        context.spawn(shards::run);
        while context.over.run_until_cancelled(tokio::time::sleep(TICK)).await.is_some() {
            self.with(Coordinator::tick).unwrap_or(Ok(()))?;
        }
        Ok(())
    }

    /// The `level` of this leader's `Found`: the newest if it founds the cluster, and else 0. `None` if it
    /// no longer leads.
    async fn founding_level(&self, raft: &Raft) -> io::Result<Option<u32>> {
        let is_founded = || Ok::<_, io::Error>(self.store.rows.read().get(&keys::cluster())?.is_some());
        let newest = self.peers.host.levels().newest;
        if self.store.shard != 0 || newest == levels::FIRST || is_founded()? {
            return Ok(Some(0));
        }
        // An old cluster may be in the log alone, and must not be raised by a restart. This applies all of that.
        if raft.ensure_linearizable(ReadPolicy::ReadIndex).await.is_err() {
            return Ok(None);
        }
        Ok(Some(if is_founded()? { 0 } else { newest }))
    }

    pub fn applied(self: &Arc<Self>, command: &Command, outcome: &Outcome) {
        metrics::COMMANDS.with_label_values::<&str>(&[]).inc();
        if let Some(Kind::Compare(_)) = command.kind {
            self.replica.capture();
        }
        // An error leaves the coordinator unsure of itself, and a new one starts from the store.
        self.with_term(|term| {
            if let Err(error) = term.coordinator.applied(command, outcome) {
                tracing::error!(%error, "cannot read the store");
                term.context.over.cancel();
            }
        })
        .ok();
    }

    /// Succeeds only if no other server was active when it was called.
    pub async fn confirm(&self) -> Result<(), Failure> {
        let raft = self.raft()?;
        if raft.ensure_linearizable(ReadPolicy::LeaseRead).await.is_ok() {
            return Ok(());
        }
        match tokio::time::timeout(QUORUM_TIMEOUT, raft.ensure_linearizable(ReadPolicy::ReadIndex)).await {
            Ok(Ok(_)) => Ok(()),
            _ => Err(Failure::Unavailable("it has lost its quorum".to_owned())),
        }
    }

    pub async fn propose(&self, command: Kind) -> Result<Outcome, Failure> {
        match self.submit(command).await? {
            outcome if outcome.errno == 0 => Ok(outcome),
            outcome => Err(Fault::Refused(Errno::from_raw_os_error(outcome.errno), outcome.reason).into()),
        }
    }

    /// Likewise, but a refusal is left in the outcome.
    pub async fn submit(&self, command: Kind) -> Result<Outcome, Failure> {
        let raft = self.raft()?;
        if let Some(feature) = feature_of(&command) {
            // One that has just been deposed may not know that the level has been raised.
            self.confirm().await?;
            feature.require(self.store.rows.read().level()?).map_err(Failure::Refused)?;
        }
        write(&raft, command).await
    }

    pub fn with<T>(self: &Arc<Self>, event: impl FnOnce(&mut Coordinator) -> T) -> Result<T, Failure> {
        self.with_term(|term| event(&mut term.coordinator))
    }

    /// Makes this the session's stream, and ends its earlier one.
    pub fn attach(
        self: &Arc<Self>,
        hello: Hello,
        identity: Identity,
        address: Option<SocketAddr>,
        stream: Stream,
    ) -> Result<(), Failure> {
        self.with_term(|term| {
            let session = hello.session;
            term.coordinator.attach(hello, identity, address)?;
            term.streams.insert(session, stream);
            Ok(())
        })?
    }

    /// Passes on a message, or the stream's end or failure. If the stream goes on, returns the sequence number of
    /// the last message that has been sent on it.
    pub fn hear(
        self: &Arc<Self>,
        session: u64,
        stream: &WeakUnboundedSender<Result<ServerMessage, Failure>>,
        message: Result<Option<Heard>, Failure>,
    ) -> Option<u64> {
        let heard = self.with_term(|term| {
            let is_current =
                |stream: &Stream| term.streams.get(&session).is_some_and(|it| it.same_channel(stream));
            let stream = stream.upgrade().filter(is_current)?;
            let Err(status) =
                message.and_then(|message| term.coordinator.hear(session, message.ok_or_else(standby)?))
            else {
                return term.coordinator.last_sent_to(session);
            };
            stream.send(Err(status)).ok();
            term.streams.remove(&session);
            term.coordinator.detach(session);
            None
        });
        heard.ok()?
    }

    pub fn context(self: &Arc<Self>) -> Result<LeaderContext, Failure> {
        self.with_term(|term| term.context.clone())
    }

    /// Of this shard's replicas, in order.
    pub fn roles(&self) -> Result<Vec<MetaRole>, Failure> {
        let standbys: Vec<_> =
            enlist::standbys(&self.raft()?, &self.peers).into_iter().map(replica_of).collect();
        let other = |replica| if standbys.contains(&replica) { MetaRole::Standby } else { MetaRole::Down };
        let role = |replica| if replica == self.peers.own { MetaRole::Active } else { other(replica) };
        Ok((0..self.peers.addresses.len()).map(role).collect())
    }

    /// This shard's replicas, in order, with the levels that they state.
    pub fn programs(&self) -> Result<Vec<Program>, Failure> {
        let standbys = enlist::standbys(&self.raft()?, &self.peers);
        let program = |replica| {
            let levels = match standbys.iter().find(|node| replica_of(**node) == replica) {
                Some(node) => self.peers.levels_of(*node),
                None => (replica == self.peers.own).then(|| self.peers.own_levels()),
            };
            Program::new(ProgramKind::Meta, self.peers.name_of(replica), levels)
        };
        Ok((0..self.peers.addresses.len()).map(program).collect())
    }

    pub fn raft(&self) -> Result<Raft, Failure> {
        self.term.lock().as_ref().map(|term| term.raft.clone()).ok_or_else(standby)
    }

    fn with_term<T>(self: &Arc<Self>, event: impl FnOnce(&mut Term) -> T) -> Result<T, Failure> {
        let mut term = self.term.lock();
        let term = term.as_mut().filter(|term| !term.context.over.is_cancelled()).ok_or_else(standby)?;
        term.coordinator.set_time(Instant::now());
        let result = event(term);
        term.coordinator.take_outputs().into_iter().for_each(|output| self.carry_out(term, output));
        Ok(result)
    }

    fn carry_out(&self, term: &mut Term, output: Output) {
        match output {
            Output::Send { session, message } => {
                term.streams.get(&session).and_then(|stream| stream.send(Ok(message)).ok());
            }
            Output::End { session } => {
                let ended = Err(Failure::Refused("the session has ended".to_owned()));
                term.streams.remove(&session).and_then(|stream| stream.send(ended).ok());
            }
            Output::Propose(command) => {
                drop(tokio::spawn(commit(term.raft.clone(), command, term.context.over.clone())))
            }
            Output::Run(job) => term.context.spawn(|context| run_job(context, term.raft.clone(), job)),
            Output::Transact(order) => term.context.spawn(|context| shards::transact(context, order)),
            Output::Drive(number) => term.context.spawn(|context| shards::drive(context, number)),
            Output::Split(directory) => term.context.spawn(|context| shards::split(context, directory)),
            Output::Census => term.context.spawn(take_census),
            Output::Spread => term.context.siblings.news.send_replace(()),
            Output::Route(route) => term.context.links.learn(&route),
            Output::Serving => self.peers.serving.store(true, Ordering::Relaxed),
        }
    }
}

async fn run_job(context: LeaderContext, raft: Raft, job: Job) {
    match jobs::run(&job, &context.links).await {
        Ok(command) => commit(raft, command, context.over).await,
        Err(error) => {
            tracing::error!(%error, "a job on the data servers failed");
            context.active.with(|coordinator| coordinator.job_failed(&job)).ok();
        }
    }
}

async fn take_census(context: LeaderContext) {
    shards::census(&context).await;
    context.active.with(Coordinator::census_taken).ok();
}

/// The coordinator counts on hearing of each proposal, so one that fails ends it.
async fn commit(raft: Raft, command: Kind, over: CancellationToken) {
    let _timer = metrics::COMMITS.with_label_values::<&str>(&[]).start_timer();
    if write(&raft, command).await.is_err() {
        over.cancel();
    }
}

async fn write(raft: &Raft, command: Kind) -> Result<Outcome, Failure> {
    let written = raft.client_write(Proposal::new(command)).await;
    written.map(|response| response.data).map_err(|_| standby())
}

struct Resignation<'a>(&'a Active);

impl Drop for Resignation<'_> {
    fn drop(&mut self) {
        if let Some(term) = self.0.term.lock().take() {
            term.context.over.cancel();
        }
        metrics::ACTIVE.with_label_values::<&str>(&[]).set(0);
    }
}
