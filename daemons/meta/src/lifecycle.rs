//! A replica from the opening of its files to their closing: it runs Raft, leads when it is elected, and stops Raft to be replaced.

use std::convert::Infallible;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cpfs_net::runtime::monitor::Health;
use cpfs_proto::Verdict;
use futures::FutureExt;
use futures::future::Either;
use openraft::async_runtime::WatchReceiver;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::error::Error;
use crate::leader::Active;
use crate::options::Watcher;
use crate::replicated::comparison;
use crate::replicated::raft::{self, Machine, Outgrown, Peers, Raft, RaftLog, Receiver, readiness};
use crate::replicated::service::RunningRaft;
use crate::replicated::trouble::Trouble;

/// The wait between one term's end and the next one's beginning.
const PAUSE: Duration = Duration::from_millis(50);
const WATCH_INTERVAL: Duration = Duration::from_millis(300);
/// How often a log that crowds its disk is cut back. A follower that is this far behind then needs a snapshot.
const TRIM_INTERVAL: Duration = Duration::from_millis(500);
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(1);
/// Snapshots come by the count of commands, and sooner if those change more than this.
const UNFLUSHED_BYTES: u64 = 8 << 20;

/// The parts of a metadata server that outlast each run of Raft.
pub struct Lifecycle {
    /// The server's directory, which error messages name.
    pub dir: PathBuf,
    pub active: Arc<Active>,
    pub log: RaftLog,
    pub receiver: Receiver,
    pub raft: RunningRaft,
    pub outgrown: Arc<Outgrown>,
    pub snapshot_commands: u64,
    pub watcher: Option<Arc<Watcher>>,
    pub health: Health,
    pub shutdown: CancellationToken,
}

impl Lifecycle {
    /// Runs until `shutdown`, or until something fails. If that is the disk, the disk watch has the trouble.
    pub async fn run(&self) -> Result<(), Error> {
        let run = std::pin::pin!(self.run_or_replace());
        let check = std::pin::pin!(self.active.disk_watch().run(&self.active.peers().host));
        match futures::future::select(run, check).await {
            Either::Left((result, _)) => result,
            // Raft is about to hear the alarm, and must be left to stop in good order.
            Either::Right((_, run)) => run.await,
        }
    }

    async fn run_or_replace(&self) -> Result<(), Error> {
        while !self.shutdown.is_cancelled() {
            match self.active.replica().verdict() {
                None => self.run_raft().await?,
                Some(verdict) => {
                    if let Some(Err(error)) = self.shutdown.run_until_cancelled(self.replace(&verdict)).await
                    {
                        return Err(self.failed(error));
                    }
                }
            }
        }
        Ok(())
    }

    /// Returns on `shutdown`, or once a verdict has been stored and nothing more is being applied.
    async fn run_raft(&self) -> Result<(), Error> {
        let peers = self.active.peers();
        let replica = self.active.replica();
        if let Err(trouble) = self.outgrown.require_not(peers, &self.log).await {
            return Err(Error::raft(self.active.store().alarm().raise(trouble)));
        }
        let machine_dropped = CancellationToken::new();
        let machine = self.machine(&machine_dropped);
        let config = Arc::new(raft::config(self.snapshot_commands));
        let raft = Raft::new(peers.node, config, peers.clone(), self.log.clone(), machine).await;
        let raft = raft.map_err(Error::raft)?;
        *self.raft.lock() = Some(raft.clone());

        let work = async {
            raft::join::join(&raft, peers).await?;
            let enlist =
                futures::future::join(peers.learn_log_ends(), raft::enlist::seek(&raft, peers)).map(Ok);
            let lead = lead_when_elected(&raft, &self.active);
            futures::future::try_join(lead, enlist).await.map_err(|error| self.failed(error))
        };
        let result = tokio::select! {
            () = self.shutdown.cancelled() => Ok(()),
            () = replica.await_verdict() => Ok(()),
            Err(error) = work => Err(error),
            error = watch(&raft, &self.active, &self.health) => Err(error),
            never = step_down_while_stuck(&raft, &self.active) => match never {},
            never = trim_log_while_crowded(&raft, peers) => match never {},
        };
        self.health.set_ready(false);
        let stored = self.store_verdict().await.map_err(|error| self.failed(error));
        hand_over(&raft, peers).await;
        self.raft.lock().take();
        raft.shutdown().await.map_err(Error::raft)?;
        result.and(stored)?;
        // Raft's worker may still be applying entries, which must not land on the rows that replace these.
        self.shutdown.run_until_cancelled(machine_dropped.cancelled()).await;
        Ok(())
    }

    /// `dropped` is cancelled when the machine and all its clones have gone.
    fn machine(&self, dropped: &CancellationToken) -> Machine {
        let guard = dropped.clone().drop_guard();
        let active = self.active.clone();
        let watcher = self.watcher.clone();
        let peers = self.active.peers();
        Machine::new(
            active.store().clone(),
            peers.directory.clone(),
            peers.host.clone(),
            move |command, outcome| {
                let _kept = &guard;
                if let Some(watch) = &watcher {
                    watch(command);
                }
                active.applied(command, outcome);
            },
        )
    }

    /// Stores the verdict that this replica differs from the majority, if there is one.
    async fn store_verdict(&self) -> io::Result<()> {
        let Some(verdict) = self.active.replica().verdict() else { return Ok(()) };
        let disk = self.active.peers().disk();
        self.active.peers().host.blocking(move || comparison::store_verdict(&*disk, &verdict)).await
    }

    /// Replaces this replica's rows with the majority's.
    async fn replace(&self, verdict: &Verdict) -> io::Result<()> {
        let peers = self.active.peers();
        // After a restart, Raft has not run, and so has not named the cluster.
        peers.load_cluster();
        comparison::replace(
            self.active.replica(),
            verdict,
            peers,
            &self.receiver,
            self.active.store(),
            &self.log,
        )
        .await
    }

    fn failed(&self, error: io::Error) -> Error {
        Error::Disk(self.dir.clone(), error)
    }
}

/// Runs one term after another while this replica is Raft's leader. A change of vote ends the term.
async fn lead_when_elected(raft: &Raft, active: &Arc<Active>) -> io::Result<()> {
    let mut metrics = raft.server_metrics();
    loop {
        let began = metrics.borrow_watched().clone();
        let leads = began.state.is_leader();
        let lead = async {
            active.lead(raft).await?;
            sleep(PAUSE).await;
            io::Result::Ok(())
        };
        let changed = async {
            while metrics.changed().await.is_ok() {
                let now = metrics.borrow_watched();
                if now.state.is_leader() != leads || now.vote != began.vote {
                    return;
                }
            }
            // Raft has stopped, and `watch` is about to say why.
            std::future::pending().await
        };
        tokio::select! {
            led = lead, if leads => led?,
            () = changed => {}
        }
    }
}

/// Keeps the health and the snapshots up to date. Returns only if Raft stops, or the disk has trouble.
async fn watch(raft: &Raft, active: &Active, health: &Health) -> Error {
    loop {
        active.replica().drop_old_captures();
        let applied_index = active.rows().applied_index();
        active.peers().followers().note_applied(applied_index, Instant::now());
        let is_led = raft.current_leader().await.is_some();
        health.set_ready(is_led && !active.disk_watch().is_stuck());
        let mut state = raft.metrics().borrow_watched().running_state.clone();
        if active.rows().unflushed_bytes() > UNFLUSHED_BYTES {
            state = state.and(raft.trigger().snapshot().await);
        }
        let has_other_voters = raft.metrics().borrow_watched().membership_config.voter_ids().count() > 1;
        if active.store().is_nameless() && has_other_voters {
            active.store().alarm().raise(Trouble::Damaged("its store has been removed".to_owned()));
        }
        if let Err(trouble) = active.disk_watch().require_no_trouble() {
            return Error::raft(trouble);
        }
        if let Err(fatal) = state {
            return Error::raft(fatal);
        }
        sleep(if is_led { WATCH_INTERVAL } else { 2 * PAUSE }).await;
    }
}

/// Keeps a replica whose disk is stuck out of office, unless no other could take it.
async fn step_down_while_stuck(raft: &Raft, active: &Active) -> Infallible {
    let peers = active.peers();
    let mut was_stuck = false;
    loop {
        sleep(WATCH_INTERVAL).await;
        let is_stuck = active.disk_watch().is_stuck();
        if is_stuck != was_stuck {
            tracing::warn!(
                "this server's disk {}",
                if is_stuck { "does not answer" } else { "answers again" }
            );
            raft.runtime_config().elect(!is_stuck);
            was_stuck = is_stuck;
        }
        let term = active.context().ok();
        // Raft itself may be waiting for the disk. It then sends nothing, and never learns that it is deposed.
        let is_unheard = peers.addresses.len() > 1 && raft::enlist::standbys(raft, peers).is_empty();
        // A leader whose term has ended must hand over too, since its heartbeats need no disk.
        if is_stuck && (is_unheard || readiness::successor(raft, peers).is_some()) {
            hand_over(raft, peers).await;
            if let Some(term) = term {
                term.end_term();
            }
        }
    }
}

/// Flushes the store and purges the log early, while the log takes much of the room that its disk has left.
async fn trim_log_while_crowded(raft: &Raft, peers: &Peers) -> Infallible {
    loop {
        let flushed = raft.metrics().borrow_watched().snapshot.map(|id| id.index);
        sleep(TRIM_INTERVAL).await;
        if !peers.directory.space().figures().is_log_burden() {
            continue;
        }
        // A standby that has to be sent a snapshot needs room for two stores.
        let standbys = raft::enlist::standbys(raft, peers);
        let matched = standbys.into_iter().map(|node| readiness::matched_index(raft, node));
        // If Raft has stopped, `watch` says why.
        if let Some(index) = matched.fold(flushed, Option::min) {
            raft.trigger().purge_log(index).await.ok();
        }
        let metrics = raft.metrics().borrow_watched().clone();
        if metrics.snapshot < metrics.last_applied {
            raft.trigger().snapshot().await.ok();
        }
    }
}

/// Transfers the leadership to the standby with the longest log, which saves the shard an election timeout.
async fn hand_over(raft: &Raft, peers: &Peers) {
    let Some(successor) = readiness::successor(raft, peers) else { return };
    let transfer = async {
        raft.trigger().transfer_leader(successor).await.is_ok()
            && raft.wait(None).current_leader(successor, "handing over").await.is_ok()
    };
    let handed_over = timeout(HANDOVER_TIMEOUT, transfer).await.unwrap_or(false);
    tracing::info!(successor = raft::replica_of(successor), handed_over, "stepping down");
}
