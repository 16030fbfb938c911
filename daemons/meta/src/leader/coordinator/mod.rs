//! What the active server knows and decides beyond the replicated state: who caches what, who
//! holds which lock, and which data servers are alive.
//!
//! It is a synchronous state machine. Each new leader starts an empty one, and holds back a
//! volume's requests until each of its sessions has said what it holds, or has expired.

mod caches;
mod claims;
mod crossing;
mod drains;
mod garbage;
mod gates;
mod group;
mod levels;
mod limits;
mod locks;
mod placing;
mod queries;
mod quota;
mod reaper;
mod registry;
mod renamed;
mod requests;
mod sessions;
mod siblings;
mod work;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cpfs_net::security::TokenKey;
use cpfs_proto::command::Kind;
use cpfs_proto::{Command, GroupRoute, Outcome, Request, ServerMessage};
use rand::rngs::StdRng;

use self::caches::Caches;
use self::claims::Claims;
use self::garbage::Garbage;
use self::gates::Gates;
pub use self::limits::Limit;
use self::locks::Locks;
use self::queries::Question;
use self::reaper::Reaper;
use self::registry::Registry;
#[allow(unused_imports)] // NEW
pub use self::renamed::Effect;
use self::sessions::Session;
use self::siblings::Siblings;
pub use self::work::{Job, Order, Place};
use crate::replicated::store::{Store, keys};

pub const TICK: Duration = Duration::from_millis(100);
/// A server that hears from nobody for this long is more likely cut off than all its clients dead.
const ISOLATION: Duration = Duration::from_millis(1500);

pub enum Output {
    Send {
        session: u64,
        message: ServerMessage,
    },
    /// The session is over, and its stream must end with FAILED_PRECONDITION.
    End {
        session: u64,
    },
    Propose(Kind),
    /// Run it, and then propose the command that it yields or call `job_failed`.
    Run(Job),
    Route(GroupRoute),
    /// The cold start is over.
    Serving,
    /// Plan it and begin it, or else call `conclude`.
    Transact(Order),
    /// Take this transaction to its end.
    Drive(u64),
    /// Split this directory's partition, until `is_done_splitting`.
    Split(u64),
    /// Get every shard's figures afresh, and then call `census_taken`.
    Census,
    /// The other shards should hear of a change.
    Spread,
}

/// A request that has not been answered.
struct Call {
    session: u64,
    volume: u64,
    request: Request,
    /// That of its directory when it first had to wait.
    met_version: Option<u64>,
}

pub struct Coordinator {
    store: Arc<Store>,
    random: StdRng,
    token_key: TokenKey,
    now: Instant,
    /// From any client or data server.
    last_heard: Instant,
    /// Of a file that had no place.
    complained: Option<Instant>,
    serving: bool,
    /// The feature level that programs must support: the shard's, or the one that it is being raised to.
    required_level: u32,
    /// What the last comparison found, if the replicas differed and no majority agreed.
    pub disagreement: Option<String>,
    sessions: BTreeMap<u64, Session>,
    /// Tried again at each tick, and when a volume's sessions are all accounted for.
    parked: Vec<Call>,
    questions: BTreeMap<u64, Question>,
    caches: Caches,
    claims: Claims,
    gates: Gates,
    locks: Locks,
    reaper: Reaper,
    garbage: Garbage,
    registry: Registry,
    siblings: Siblings,
    /// The session and request of each that this shard coordinates.
    transactions: BTreeMap<u64, (u64, u64)>,
    splitting: BTreeSet<u64>,
    last_id: u64,
    outputs: Vec<Output>,
}

impl Coordinator {
    /// The store must have every command that was committed before this leader's term.
    pub fn new(
        store: Arc<Store>,
        cluster: String,
        serving: bool,
        random: StdRng,
        now: Instant,
    ) -> io::Result<Self> {
        let rows = store.rows.read();
        let mut sessions = BTreeMap::new();
        for (_, record) in rows.scan(keys::sessions(), usize::MAX)? {
            sessions.insert(record.id, Session::inherited(&record, &rows, now)?);
        }
        let volatile = rows.scan(keys::volatiles(), usize::MAX)?;
        let gates = Gates::on(volatile.iter().map(|(key, ())| key.number(0)));
        let token_key = TokenKey::new(&rows.cluster()?.token_key);
        let registry = Registry::new(cluster, store.shard == 0, rows.cluster()?, now);
        let unended = rows.scan(keys::transactions(), usize::MAX)?;
        let splits = rows.scan(keys::splits(), usize::MAX)?;
        let required_level = rows.level()?;
        drop(rows);
        let (parked, questions, caches, locks, reaper, outputs) = Default::default();
        let last_id = 0;
        let (siblings, transactions, splitting) = Default::default();
        let mut coordinator = Self {
            store,
            random,
            token_key,
            now,
            last_heard: now,
            complained: None,
            serving,
            required_level,
            disagreement: None,
            sessions,
            parked,
            questions,
            caches,
            claims: Claims::default(),
            gates,
            locks,
            reaper,
            garbage: Garbage::default(),
            registry,
            siblings,
            transactions,
            splitting,
            last_id,
            outputs,
        };
        unended.iter().for_each(|(_, transaction)| coordinator.drive(transaction.number, transaction));
        splits.iter().try_for_each(|(key, ())| coordinator.tend_split(key.number(0)))?;
        Ok(coordinator)
    }

    /// Called before each event.
    pub fn set_time(&mut self, now: Instant) {
        // While this process stood still it could not hear from anyone.
        let gap = now.saturating_duration_since(self.now);
        if gap > 10 * TICK {
            self.registry.excuse(now);
        }
        if gap > 10 * TICK || !self.serving || self.last_heard + ISOLATION < now {
            self.sessions.values_mut().for_each(|session| session.excuse(gap));
        }
        self.now = now;
    }

    pub fn take_outputs(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.outputs)
    }

    pub fn tick(&mut self) -> io::Result<()> {
        self.tend_groups();
        if self.serving {
            self.expire_sessions();
            self.retry_parked();
            self.time_out_lock_waiters();
            self.advance_gates()?;
            if !self.reaper.gives_way(self.now) {
                self.reap()?;
            }
        }
        Ok(())
    }

    /// Hears of every command, also those that an earlier coordinator proposed.
    pub fn applied(&mut self, command: &Command, outcome: &Outcome) -> io::Result<()> {
        let mut origin = None;
        match &command.kind {
            // A repeat of one that a transaction is carrying out.
            Some(Kind::Mutate(_)) if outcome.is_pending => {}
            Some(Kind::Mutate(mutation)) => origin = Some((mutation.session, mutation.request)),
            Some(Kind::OpenSession(_)) => self.session_opened(outcome.subject)?,
            Some(Kind::CloseSession(_) | Kind::Bequeath(_)) => self.drop_closed_sessions()?,
            Some(Kind::DeleteVolume(_) | Kind::Adopt(_)) => {
                self.reload_groups()?;
                self.drop_closed_sessions()?;
            }
            Some(Kind::CreateVolume(_) | Kind::ResizeVolume(_)) => self.outputs.push(Output::Spread),
            Some(Kind::Begin(transaction)) if outcome.errno == 0 => self.drive(outcome.subject, transaction),
            // One that is given up has changed nothing, so its client need not wait for a shard that is away.
            Some(Kind::Decide(decide)) => self.answer_transaction(decide.number)?,
            Some(Kind::End(number)) => self.answer_transaction(*number)?,
            // One that changes no inode may have removed a group.
            Some(Kind::Finish(_)) if outcome.changed.is_empty() => self.reload_groups()?,
            Some(Kind::RaiseLevel(_)) => self.level_raised()?,
            Some(Kind::Reap(reap)) => self.reaped(&reap.inodes)?,
            Some(Kind::Recovered(done)) => self.gates.job_done(done.inode),
            Some(Kind::Cleared(done)) => {
                self.gates.job_done(done.inode);
                self.garbage.note_freed(self.now);
            }
            Some(
                Kind::Reconcile(_)
                | Kind::Purge(_)
                | Kind::Begin(_)
                | Kind::Prepare(_)
                | Kind::Finish(_)
                | Kind::BeginSplit(_)
                | Kind::Pulled(_)
                | Kind::Trim(_)
                | Kind::Relocate(_)
                | Kind::BeginFill(_)
                | Kind::Filled(_)
                | Kind::Outdate(_)
                | Kind::Discarded(_)
                | Kind::SetDirectories(_)
                | Kind::Rebalance(_)
                | Kind::StopRebalance(_)
                | Kind::Rebalanced(_)
                | Kind::Compare(_)
                | Kind::Agreed(_),
            ) => {}
            Some(Kind::SetRetiring(_)) => {
                self.registry.drains.restart();
                self.reload_groups()?;
            }
            _ => self.reload_groups()?,
        }
        self.note_garbage(outcome.names.iter().map(|entry| entry.inode).filter(|inode| *inode != 0))?;
        self.announce(outcome, origin);
        if matches!(command.kind, Some(Kind::Finish(_) | Kind::Trim(_))) {
            self.retry_parked();
        }
        if self.shard_count() > 1 {
            outcome.changed.iter().try_for_each(|inode| self.tend_split(*inode))?;
        }
        let opened = origin.and_then(|origin| self.gates.proposal_done(origin));
        outcome.changed.iter().copied().chain(opened).try_for_each(|inode| self.advance_gate(inode))
    }

    pub fn job_failed(&mut self, job: &Job) {
        match job {
            Job::Recover(inode) | Job::Clear(inode) => self.fail_gate(inode.number),
            Job::Remove { places, .. } => self.reaper.abandon(places),
        }
    }

    fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    fn retry_parked(&mut self) {
        std::mem::take(&mut self.parked).into_iter().for_each(|call| self.dispatch(call));
    }
}
