//! What the active server knows and decides beyond the replicated state: who caches what, who
//! holds which lock, and which data servers are alive.
//!
//! It is a synchronous state machine. Each new leader starts an empty one, and holds back a
//! volume's requests until each of its sessions has said what it holds, or has expired.

mod caches;
mod gates;
mod group;
mod locks;
mod queries;
mod quota;
mod reaper;
mod registry;
mod requests;
mod sessions;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cpfs_proto::command::Kind;
use cpfs_proto::{Command, GroupRoute, Outcome, Request, ServerMessage};
use rand::rngs::StdRng;

use self::caches::Caches;
use self::gates::Gates;
use self::locks::Locks;
use self::queries::Question;
use self::reaper::Reaper;
use self::registry::Registry;
use self::sessions::Session;
use crate::jobs::Job;
use crate::store::{Store, keys};

pub const TICK: Duration = Duration::from_millis(100);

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
}

/// A request that has not been answered.
struct Call {
    session: u64,
    volume: u64,
    request: Request,
}

pub struct Coordinator {
    store: Arc<Store>,
    random: StdRng,
    now: Instant,
    serving: bool,
    sessions: BTreeMap<u64, Session>,
    /// Tried again at each tick, and when a volume's sessions are all accounted for.
    parked: Vec<Call>,
    questions: BTreeMap<u64, Question>,
    caches: Caches,
    gates: Gates,
    locks: Locks,
    reaper: Reaper,
    registry: Registry,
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
            sessions.insert(record.id, Session::inherited(record.volume, now));
        }
        let volatile = rows.scan(keys::volatiles(), usize::MAX)?;
        let gates = Gates::on(volatile.iter().map(|(key, ())| key.number(0)));
        let registry = Registry::new(cluster, rows.cluster()?, now);
        drop(rows);
        let (parked, questions, caches, locks, reaper, outputs) = Default::default();
        let last_id = 0;
        Ok(Self {
            store,
            random,
            now,
            serving,
            sessions,
            parked,
            questions,
            caches,
            gates,
            locks,
            reaper,
            registry,
            last_id,
            outputs,
        })
    }

    /// Called before each event.
    pub fn set_time(&mut self, now: Instant) {
        // While this process stood still it could not hear from anyone.
        let gap = now.saturating_duration_since(self.now);
        if gap > 10 * TICK {
            self.registry.excuse(now);
        }
        if gap > 10 * TICK || !self.serving {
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
            self.reap()?;
        }
        Ok(())
    }

    /// Hears of every command, also those that an earlier coordinator proposed.
    pub fn applied(&mut self, command: &Command, outcome: &Outcome) -> io::Result<()> {
        let mut origin = None;
        match &command.kind {
            Some(Kind::Mutate(mutation)) => origin = Some((mutation.session, mutation.request)),
            Some(Kind::OpenSession(_)) => self.session_opened(outcome.subject)?,
            Some(Kind::CloseSession(_) | Kind::DeleteVolume(_)) => self.drop_closed_sessions()?,
            Some(Kind::Reap(reap)) => self.reaped(&reap.inodes)?,
            Some(Kind::Recovered(done)) => self.gates.job_done(done.inode),
            Some(Kind::Cleared(done)) => self.gates.job_done(done.inode),
            Some(Kind::CreateVolume(_) | Kind::ResizeVolume(_) | Kind::Reconcile(_)) => {}
            _ => self.reload_groups()?,
        }
        self.announce(outcome, origin);
        let opened = origin.and_then(|origin| self.gates.proposal_done(origin));
        outcome.changed.iter().copied().chain(opened).try_for_each(|inode| self.advance_gate(inode))
    }

    pub fn job_failed(&mut self, job: &Job) {
        match job {
            Job::Recover(inode) | Job::Clear(inode) => self.fail_gate(inode.number),
            Job::Remove { groups, .. } => self.reaper.abandon(groups),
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
