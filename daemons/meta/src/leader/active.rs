//! Beginning and ending terms, and reaching the current one.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cpfs_layout::{SessionNumber, levels};
use cpfs_net::pki::Identity;
use cpfs_proto::client_message::Kind as FromClient;
use cpfs_proto::command::Kind;
use cpfs_proto::{Command, Found, Hello, Outcome};
use openraft::ReadPolicy;
use parking_lot::{Mutex, RwLockReadGuard};

use super::context::LeaderContext;
use super::coordinator::{Coordinator, TICK};
use super::metrics;
use super::proposals::{refusal_in, write};
use super::runner::TaskRunner;
use super::term::{SessionStream, Term, WeakSessionStream};
use crate::failure::Failure;
use crate::replicated::comparison::Replica;
use crate::replicated::disk_watch::DiskWatch;
use crate::replicated::raft::{Peers, Raft};
use crate::replicated::state::{Fault, feature_of};
use crate::replicated::store::{Rows, Store, keys};

const QUORUM_TIMEOUT: Duration = Duration::from_secs(2);

/// This replica in its role as the active server. It exists on a standby too, where whatever needs a term fails
/// with [`Failure::Unavailable`].
pub struct Active {
    store: Arc<Store>,
    peers: Arc<Peers>,
    replica: Arc<Replica>,
    disk_watch: Arc<DiskWatch>,
    runner: Box<dyn TaskRunner>,
    /// It is `Some` only while [`Self::lead`] runs. Its coordinator hears of every command that is applied after
    /// it read the store.
    term: Mutex<Option<Term>>,
}

impl Active {
    pub fn new(
        store: Arc<Store>,
        peers: Arc<Peers>,
        replica: Arc<Replica>,
        disk_watch: Arc<DiskWatch>,
        runner: Box<dyn TaskRunner>,
    ) -> Self {
        Self { store, peers, replica, disk_watch, runner, term: Mutex::new(None) }
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    pub fn peers(&self) -> &Arc<Peers> {
        &self.peers
    }

    pub fn replica(&self) -> &Replica {
        &self.replica
    }

    pub fn disk_watch(&self) -> &Arc<DiskWatch> {
        &self.disk_watch
    }

    /// Whether the state must not grow, because this replica or one that follows it has no room for that.
    pub fn is_any_disk_full(&self) -> bool {
        self.disk_watch.is_full() || self.peers.followers().is_any_full()
    }

    pub fn shard(&self) -> u32 {
        self.store.shard.into()
    }

    /// The replicated state. Drop the guard before waiting, and before using the coordinator.
    pub fn rows(&self) -> RwLockReadGuard<'_, Rows> {
        self.store.rows.read()
    }

    pub(super) fn runner(&self) -> &dyn TaskRunner {
        &*self.runner
    }

    /// Runs one term, until this future is dropped or the term ends itself.
    pub async fn lead(self: &Arc<Self>, raft: &Raft) -> io::Result<()> {
        if !self.commit_found(raft).await? {
            return Ok(());
        }
        self.store.read_ahead(&self.peers.host, Coordinator::read_ahead_for_new).await;
        let context = self.begin_term(raft)?;
        let _resignation = Resignation(self);
        metrics::ACTIVE.with_label_values::<&str>(&[]).set(1);
        tracing::info!("this server is now the active one");
        self.runner.start_background_tasks(&context);
        while context.until_term_ends(tokio::time::sleep(TICK)).await.is_some() {
            let is_full = self.is_any_disk_full();
            let tick = |coordinator: &mut Coordinator| {
                coordinator.set_disk_full(is_full);
                coordinator.tick()
            };
            if let Ok(ticked) = self.with_coordinator(tick) {
                ticked?;
            }
        }
        Ok(())
    }

    /// Commits the `Found` command that begins each term, and founds the cluster if there is none. Once it is
    /// applied, so is everything that earlier terms proposed. Returns whether it was committed.
    async fn commit_found(&self, raft: &Raft) -> io::Result<bool> {
        let Some(level) = self.founding_level(raft).await? else { return Ok(false) };
        let group_uuid = uuid::Uuid::new_v4().to_string();
        let cluster = self.peers.cluster().unwrap_or_default().to_owned();
        let token_key = rand::random::<[u8; 32]>().to_vec().into();
        let found = Found {
            hash_key_low: rand::random(),
            hash_key_high: rand::random(),
            group_uuid,
            cluster,
            token_key,
            level,
        };
        if found.cluster.is_empty() {
            return Ok(false);
        }
        Ok(write(raft, Kind::Found(found)).await.is_ok())
    }

    /// The `level` of this leader's `Found`: the newest if it founds the cluster, and else 0. `None` if it
    /// no longer leads.
    async fn founding_level(&self, raft: &Raft) -> io::Result<Option<u32>> {
        let newest = self.peers.host.levels().newest;
        if self.shard() != 0 || newest == levels::FIRST || self.is_founded()? {
            return Ok(Some(0));
        }
        // An old cluster may be in the log alone, and must not be raised by a restart. This applies all of that.
        if raft.ensure_linearizable(ReadPolicy::ReadIndex).await.is_err() {
            return Ok(None);
        }
        Ok(Some(if self.is_founded()? { 0 } else { newest }))
    }

    fn is_founded(&self) -> io::Result<bool> {
        Ok(self.rows().get(&keys::cluster())?.is_some())
    }

    fn begin_term(self: &Arc<Self>, raft: &Raft) -> io::Result<LeaderContext> {
        let serving = self.peers.is_serving();
        let cluster = self.rows().cluster()?.uuid;
        let context = LeaderContext::new(self.clone(), cluster.clone());
        // The mutex is taken before the store is read, so that no command is applied unheard in between.
        let mut term = self.term.lock();
        debug_assert!(term.is_none(), "a replica has one term at a time");
        let coordinator =
            Coordinator::new(self.store.clone(), cluster, serving, rand::make_rng(), Instant::now())?;
        *term = Some(Term::new(raft.clone(), coordinator, context.clone()));
        Ok(context)
    }

    /// Hears of a command that this replica has applied, whether it leads or not.
    pub fn applied(&self, command: &Command, outcome: &Outcome) {
        metrics::COMMANDS.with_label_values::<&str>(&[]).inc();
        if let Some(Kind::Compare(_)) = command.kind {
            self.replica.capture();
        }
        self.with_term(|term| term.applied(command, outcome)).ok();
    }

    /// Succeeds only if no other server was active when it was called.
    pub async fn confirm(&self) -> Result<(), Failure> {
        let raft = self.raft()?;
        if raft.ensure_linearizable(ReadPolicy::LeaseRead).await.is_ok() {
            return Ok(());
        }
        tracing::debug!("the leader's lease has lapsed; waiting for a quorum");
        match tokio::time::timeout(QUORUM_TIMEOUT, raft.ensure_linearizable(ReadPolicy::ReadIndex)).await {
            Ok(Ok(_)) => Ok(()),
            _ => Err(Failure::Unavailable("it has lost its quorum".to_owned())),
        }
    }

    /// Commits a command, and fails if the state refuses it.
    pub async fn propose(&self, command: Kind) -> Result<Outcome, Failure> {
        let outcome = self.submit(command).await?;
        match refusal_in(&outcome) {
            None => Ok(outcome),
            Some(errno) => Err(Fault::Refused(errno, outcome.reason).into()),
        }
    }

    /// Commits a command. If the state refuses it, the outcome says so.
    pub async fn submit(&self, command: Kind) -> Result<Outcome, Failure> {
        let raft = self.raft()?;
        if let Some(feature) = feature_of(&command) {
            // A server that has just been deposed may not know that the level has been raised.
            self.confirm().await?;
            feature.require(self.rows().level()?).map_err(Failure::Refused)?;
        }
        write(&raft, command).await
    }

    /// Runs `event` on the current term's coordinator, and carries out what that decides.
    pub fn with_coordinator<T>(&self, event: impl FnOnce(&mut Coordinator) -> T) -> Result<T, Failure> {
        self.with_term(|term| event(term.coordinator()))
    }

    /// Makes this the session's stream, and ends its earlier one.
    pub fn attach(
        &self,
        hello: Hello,
        identity: Identity,
        address: Option<SocketAddr>,
        stream: SessionStream,
    ) -> Result<(), Failure> {
        self.with_term(|term| term.attach(hello, identity, address, stream))?
    }

    /// Passes on a client's message, or its stream's end or failure. If the stream goes on, returns the sequence
    /// number of the last message that has been sent on it.
    pub fn receive(
        &self,
        session: SessionNumber,
        stream: &WeakSessionStream,
        message: Result<Option<FromClient>, Failure>,
    ) -> Option<u64> {
        let is_full = self.is_any_disk_full();
        let receive = |term: &mut Term| {
            term.coordinator().set_disk_full(is_full);
            term.receive(session, stream, message)
        };
        self.with_term(receive).ok()?
    }

    pub fn context(&self) -> Result<LeaderContext, Failure> {
        self.with_term(|term| term.context().clone())
    }

    pub fn raft(&self) -> Result<Raft, Failure> {
        match &*self.term.lock() {
            Some(term) => Ok(term.raft().clone()),
            None => Err(Failure::not_active()),
        }
    }

    fn with_term<T>(&self, event: impl FnOnce(&mut Term) -> T) -> Result<T, Failure> {
        match &mut *self.term.lock() {
            Some(term) if !term.context().has_term_ended() => term.handle(event),
            _ => Err(Failure::not_active()),
        }
    }
}

/// A guard that ends the term when [`Active::lead`] returns or is dropped.
struct Resignation<'a>(&'a Active);

impl Drop for Resignation<'_> {
    fn drop(&mut self) {
        if let Some(term) = self.0.term.lock().take() {
            term.context().end_term();
        }
        metrics::ACTIVE.with_label_values::<&str>(&[]).set(0);
        tracing::debug!("the term has ended");
    }
}
