//! What the active server knows and decides beyond the replicated state: who caches what, who
//! holds which lock, and which data servers are alive.
//!
//! The *coordinator* is a synchronous state machine. Its *events* are its public methods: a client's message, a
//! heartbeat, a tick, a command that has been applied. It answers with [`Effect`]s, which its caller carries out. Each
//! new leader starts an empty one, and holds back a volume's requests until each of its sessions has said what it
//! holds, or has expired.
//!
//! The state belongs to the types in `parts/`. The files here have only the rules that span parts:
//!
//! | File | Rules |
//! |---|---|
//! | `sessions.rs` | A session's start, its messages and its end |
//! | `requests.rs` | Where each request goes or waits, and those that change nothing stored |
//! | `read_ahead.rs` | Setting work aside while its rows are read from the disk |
//! | `mutations.rs` | From a mutation to its proposal or its transaction |
//! | `read_leases.rs` | Handing out inodes, and invalidating them before a mutation's reply |
//! | `write_leases.rs` | Wait queues, recalls, the jobs that fence and clear, and queries to writers |
//! | `delegations.rs` | Directory delegations, preallocated inodes and staged creates |
//! | `space.rs` | Quotas, garbage and the reaper |
//! | `cluster.rs` | Heartbeats, the cold start, the status and the feature level |
//! | `shards.rs` | News and reports, transactions' replies, and splits |
//!
//! `tests/` states the rules one by one.

mod cluster;
mod delegations;
mod mutations;
mod parts;
mod read_ahead;
mod read_leases;
mod requests;
mod sessions;
mod shards;
mod space;
#[cfg(test)]
mod tests;
mod write_leases;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cpfs_layout::SessionNumber;
use cpfs_net::pki::TokenKey;
use cpfs_proto::command::Kind;
use cpfs_proto::{Command, Entry, Outcome};
use rand::rngs::StdRng;

use self::parts::call::{Call, RequestId};
use self::parts::cross_shard::CrossShardOperations;
use self::parts::delegations::Delegations;
use self::parts::drains::Drains;
pub use self::parts::effect::{Effect, Job, Order, Place, Reading};
use self::parts::garbage::Garbage;
use self::parts::holders::Holders;
use self::parts::level::RequiredLevel;
pub use self::parts::limits::Limit;
use self::parts::locks::Locks;
use self::parts::other_shards::OtherShards;
use self::parts::placer::Placer;
use self::parts::reaper::Reaper;
use self::parts::registry::Registry;
use self::parts::reservations::Reservations;
use self::parts::sessions::Sessions;
use self::parts::usage_waiters::UsageWaiters;
use self::parts::wait_queues::WaitQueues;
use self::parts::withheld::Withheld;
use self::parts::writer_queries::WriterQueries;
use crate::replicated::store::{Store, keys};

/// How often [`Coordinator::tick`] must be called.
pub const TICK: Duration = Duration::from_millis(100);
/// A longer gap between two events means that this process stood still.
const STANDSTILL: Duration = TICK.saturating_mul(10);
/// A server that hears from nobody for this long is more likely cut off than all its clients dead.
const ISOLATION: Duration = Duration::from_millis(1500);

/// The memory and the rules of one shard's active server, for one term.
pub struct Coordinator {
    store: Arc<Store>,
    random: StdRng,
    token_key: TokenKey,
    /// The time of the present event.
    now: Instant,
    /// When any client, data server or shard was last heard from.
    last_heard: Instant,
    /// Whether the cold start is over.
    is_serving: bool,
    /// Whether some replica of the shard has no room for the state to grow.
    is_disk_full: bool,
    /// The last number given to an invalidation, a query or an exclusion.
    last_id: u64,
    effects: Vec<Effect>,

    sessions: Sessions,
    /// Calls that are served afresh at each tick, and whenever something that they may wait for has ended.
    parked: Vec<Call>,
    holders: Holders,
    withheld: Withheld,
    wait_queues: WaitQueues,
    writer_queries: WriterQueries,
    delegations: Delegations,
    locks: Locks,

    reservations: Reservations,
    usage_waiters: UsageWaiters,
    garbage: Garbage,
    reaper: Reaper,

    registry: Registry,
    placer: Placer,
    drains: Drains,
    level: RequiredLevel,
    other_shards: OtherShards,
    cross_shard: CrossShardOperations,
    /// What the last comparison found, if the replicas differed and no majority agreed.
    disagreement: Option<String>,
}

impl Coordinator {
    /// The store must have every command that was committed before this leader's term.
    pub fn new(
        store: Arc<Store>,
        cluster: String,
        is_serving: bool,
        random: StdRng,
        now: Instant,
    ) -> io::Result<Self> {
        let rows = store.rows.read();
        let sessions = Sessions::inherit(&rows, now)?;
        let volatile = rows.scan(keys::volatiles(), usize::MAX)?;
        let record = rows.cluster()?;
        let transactions = rows.scan(keys::transactions(), usize::MAX)?;
        let splits = rows.scan(keys::splits(), usize::MAX)?;
        let level = rows.level()?;
        drop(rows);
        let shard = store.shard;
        let mut coordinator = Self {
            store,
            random,
            token_key: TokenKey::new(&record.token_key),
            now,
            last_heard: now,
            is_serving,
            is_disk_full: false,
            last_id: 0,
            effects: Vec::new(),
            sessions,
            parked: Vec::new(),
            holders: Holders::default(),
            withheld: Withheld::default(),
            wait_queues: WaitQueues::new(volatile.iter().map(|(key, ())| key.inode())),
            writer_queries: WriterQueries::default(),
            delegations: Delegations::default(),
            locks: Locks::default(),
            reservations: Reservations::default(),
            usage_waiters: UsageWaiters::default(),
            garbage: Garbage::default(),
            reaper: Reaper::default(),
            registry: Registry::new(cluster, shard == 0, record, now),
            placer: Placer::default(),
            drains: Drains::default(),
            level: RequiredLevel::new(level),
            other_shards: OtherShards::new(shard, now),
            cross_shard: CrossShardOperations::default(),
            disagreement: None,
        };
        for (_, transaction) in &transactions {
            coordinator.drive(transaction.number, transaction);
        }
        for (key, ()) in &splits {
            coordinator.split_if_due(key.inode())?;
        }
        Ok(coordinator)
    }

    /// Must be called before each event.
    pub fn set_time(&mut self, now: Instant) {
        // While this process stood still it could not hear from anyone.
        let gap = now.saturating_duration_since(self.now);
        if gap > STANDSTILL {
            tracing::debug!(?gap, "this server stood still, so all leases are extended");
            self.registry.extend_leases(now);
        }
        if gap > STANDSTILL || !self.is_serving || self.last_heard + ISOLATION < now {
            self.sessions.extend_leases(gap);
        }
        self.now = now;
    }

    /// Says whether some replica of the shard has no room for the state to grow.
    pub fn set_disk_full(&mut self, is_full: bool) {
        self.is_disk_full = is_full;
    }

    /// Must be called after each event.
    pub fn take_effects(&mut self) -> Vec<Effect> {
        std::mem::take(&mut self.effects)
    }

    pub fn tick(&mut self) -> io::Result<()> {
        self.tick_groups();
        if self.is_serving {
            self.effects.extend(self.sessions.tick(self.now).into_iter().map(Effect::Propose));
            self.retry_parked();
            self.time_out_lock_waiters();
            self.advance_wait_queues()?;
            if !self.reaper.gives_way(self.now) {
                self.reap()?;
            }
        }
        Ok(())
    }

    /// Hears of every command once it has been applied, also of those that an earlier coordinator proposed.
    pub fn applied(&mut self, command: &Command, outcome: &Outcome) -> io::Result<()> {
        self.update_parts(command, outcome)?;
        let request = match &command.kind {
            // A pending one is a repeat of a mutation that a transaction is carrying out.
            Some(Kind::Mutate(mutation)) if !outcome.is_pending => {
                Some(RequestId { session: mutation.session(), number: mutation.request })
            }
            _ => None,
        };
        self.list_garbage(outcome.names.iter().filter_map(Entry::inode))?;
        self.announce(outcome, request);
        if matches!(command.kind, Some(Kind::Finish(_) | Kind::Trim(_))) {
            self.retry_parked();
        }
        if self.shard_count() > 1 {
            for inode in outcome.changed() {
                self.split_if_due(inode)?;
            }
        }
        let unblocked = request.and_then(|request| self.wait_queues.proposal_done(request));
        for inode in outcome.changed().chain(unblocked) {
            self.advance_wait_queue(inode)?;
        }
        Ok(())
    }

    /// Does what is peculiar to each kind of command.
    fn update_parts(&mut self, command: &Command, outcome: &Outcome) -> io::Result<()> {
        match &command.kind {
            Some(Kind::OpenSession(_)) => {
                self.sessions.open(SessionNumber(outcome.subject), &self.store.rows.read(), self.now)?;
            }
            // `Bequeath` commits a session's staged creates, and may close it.
            Some(Kind::CloseSession(_) | Kind::Bequeath(_)) => self.drop_closed_sessions()?,
            Some(Kind::DeleteVolume(_) | Kind::Adopt(_)) => {
                self.reload_groups()?;
                self.drop_closed_sessions()?;
            }
            Some(Kind::CreateVolume(_) | Kind::ResizeVolume(_)) => self.effects.push(Effect::SendNews),
            Some(Kind::Begin(transaction)) if outcome.errno == 0 => self.drive(outcome.subject, transaction),
            // One that is given up has changed nothing, so its client need not wait for a shard that is away.
            Some(Kind::Decide(decide)) => self.answer_transaction(decide.number)?,
            Some(Kind::End(number)) => self.answer_transaction(*number)?,
            // One that changes no inode may have removed a group.
            Some(Kind::Finish(_)) if outcome.changed.is_empty() => self.reload_groups()?,
            Some(Kind::RaiseLevel(_)) => self.level_raised()?,
            Some(Kind::Reap(reap)) => self.reaped(reap)?,
            Some(Kind::Recovered(recovered)) => {
                tracing::debug!(inode = %recovered.inode(), outcome.errno, "a file's recovery has ended");
                self.wait_queues.job_done(recovered.inode());
            }
            Some(Kind::Cleared(cleared)) => {
                tracing::debug!(inode = %cleared.inode(), outcome.errno, "a file's clearing has ended");
                self.wait_queues.job_done(cleared.inode());
                self.garbage.note_freed(self.now);
            }
            Some(
                Kind::Mutate(_)
                | Kind::Reconcile(_)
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
                self.drains.restart();
                self.reload_groups()?;
            }
            _ => self.reload_groups()?,
        }
        Ok(())
    }

    /// A job that an [`Effect::Run`] asked for has yielded no command.
    pub fn job_failed(&mut self, job: &Job) {
        match job {
            Job::Recover(inode) | Job::Clear(inode) => self.fail_wait_queue(inode.number()),
            Job::Remove { places, .. } => self.reaper.abandon_batch(places),
        }
    }

    fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }
}
