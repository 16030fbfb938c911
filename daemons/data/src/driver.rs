//! Runs the server on one thread: sockets in, the state machine, sockets out.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cpfs_disk::Disk;
use cpfs_layout::{GroupId, Role};
use cpfs_net::security::Identity;
use cpfs_net::{Host, Listener};
use cpfs_proto::data_request::Operation;
use cpfs_proto::{Greeting, Levels, ServerCondition};
use futures::{FutureExt, StreamExt};
use tokio::sync::{Notify, watch};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, MissedTickBehavior, interval};
use tokio_util::sync::CancellationToken;

use crate::access::authorize;
use crate::callers::{Arrival, Callers, Input};
use crate::errands::{Errands, Lanes};
use crate::heartbeat::Standing;
use crate::rebuilder::Rebuilder;
use crate::refusal::Refused;
use crate::server::{Help, Output, Reply, Request, Server};
use crate::shared::{Shared, Stopped};
use crate::store;

const REPORT_INTERVAL: Duration = Duration::from_millis(250);

/// How the driver and the heartbeat, which are on different threads, keep each other informed.
pub struct Liaison {
    pub standing: watch::Receiver<Option<Standing>>,
    pub condition: watch::Sender<ServerCondition>,
    /// Asks for the next heartbeat at once.
    pub nudge: Arc<Notify>,
}

pub struct Driver {
    shared: Arc<Shared>,
    host: Arc<dyn Host>,
    disk: Arc<dyn Disk>,
    seat: (GroupId, Role),
    liaison: Liaison,
    callers: Callers,
    /// Absent until the metadata service has been heard from.
    errands: Option<Arc<Errands>>,
    /// Those of this epoch.
    running: JoinSet<Result<(), Stopped>>,
    syncs: JoinSet<Result<(), Stopped>>,
    epoch_began: Instant,
}

impl Driver {
    pub fn new(
        server: Server,
        host: Arc<dyn Host>,
        disk: Arc<dyn Disk>,
        seat: (GroupId, Role),
        liaison: Liaison,
    ) -> Self {
        let shared = Arc::new(Shared::new(server));
        let callers = Callers::new();
        let epoch_began = Instant::now();
        let running = JoinSet::new();
        let syncs = JoinSet::new();
        Self { shared, host, disk, seat, liaison, callers, errands: None, running, syncs, epoch_began }
    }

    pub async fn run(mut self, listener: Listener, stop: CancellationToken) -> io::Result<()> {
        stop.run_until_cancelled(self.serve(listener)).await;
        let shared = self.shared.clone();
        drop(self);
        shared.close()
    }

    async fn serve(&mut self, mut listener: Listener) -> Result<(), Stopped> {
        let mut batch = Vec::new();
        let mut reports = interval(REPORT_INTERVAL);
        let mut untidy = true;
        reports.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let mut must_report = false;
            tokio::select! {
                biased;
                Ok(()) = self.liaison.standing.changed() => self.take_standing()?,
                _ = reports.tick() => must_report = true,
                Some(connection) = listener.next() => self.callers.attach(connection),
                () = self.callers.receive(&mut batch) => {}
                () = self.shared.stirred.notified() => {}
                () = tokio::task::yield_now(), if untidy => untidy = self.shared.with(Server::tidy)?,
            }
            batch.drain(..).try_for_each(|input| self.take(input))?;
            let early = self.shared.with(|server| Ok(server.take_outputs()))?;
            self.emit(early);
            // Deltas left from before a restart wait until the siblings' addresses are known.
            if self.errands.is_some() {
                let (outputs, is_behind) =
                    self.shared.with(|server| Ok((server.finish_batch_early()?, server.is_behind())))?;
                self.emit(outputs);
                // A report must come straight after the commit, to be true of the disk.
                if is_behind && !must_report {
                    tokio::task::yield_now().await;
                    self.shared.with(Server::catch_up)?;
                }
            }
            if must_report {
                self.report()?;
            }
            while self.running.try_join_next().or_else(|| self.syncs.try_join_next()).is_some() {}
        }
    }

    fn report(&mut self) -> Result<(), Stopped> {
        let mut condition = self.shared.with(|server| server.condition())?;
        if let Some(progress) = condition.rebuild.as_mut().filter(|progress| progress.done_bytes > 0) {
            let seconds_per_byte = self.epoch_began.elapsed().as_secs_f64() / progress.done_bytes as f64;
            progress.left_seconds = Some((progress.left_bytes as f64 * seconds_per_byte).ceil() as u64);
        }
        let has_caught_up = condition.has_caught_up;
        if self.liaison.condition.send_replace(condition).has_caught_up != has_caught_up {
            self.liaison.nudge.notify_one();
        }
        Ok(())
    }

    fn take_standing(&mut self) -> Result<(), Stopped> {
        let Some(Standing { reply, .. }) = self.liaison.standing.borrow().clone() else { return Ok(()) };
        let known = self.errands.as_ref().map(|errands| errands.lanes.clone());
        let lanes = known.unwrap_or_else(|| Arc::new(Lanes::new(&self.host, &reply.cluster)));
        lanes.learn(&reply.route.unwrap_or_default());
        let roster = self.shared.with(|server| {
            server.group_full = reply.group_full;
            if let Some(roster) = reply.roster.filter(|roster| roster.epoch > server.ledger.roster.epoch) {
                tracing::info!(roster.epoch, absence = ?roster.absence, lost = ?roster.lost, "the group has changed");
                server.adopt(roster)?;
            }
            Ok(server.ledger.roster.clone())
        })?;
        if self.errands.as_ref().is_some_and(|errands| errands.roster.epoch == roster.epoch) {
            return Ok(());
        }
        self.running = JoinSet::new();
        self.epoch_began = Instant::now();
        self.callers.refuse_all("the group's epoch has changed");
        let (group, role) = self.seat;
        let shared = self.shared.clone();
        let is_back =
            roster.absence.is_some_and(|absence| absence.is_back && absence.role == u32::from(role));
        let errands = self.errands.insert(Arc::new(Errands { shared, lanes, group, role, roster })).clone();
        if is_back {
            let host = self.host.clone();
            let disk = self.disk.clone();
            let standing = self.liaison.standing.clone();
            self.running.spawn(Rebuilder { errands, host, disk, standing }.run());
        }
        Ok(())
    }

    fn take(&mut self, input: Input) -> Result<(), Stopped> {
        let Some(Arrival { ticket, connection, identity, root, request, payload }) =
            self.callers.admit(input)
        else {
            return Ok(());
        };
        let result = match request.operation {
            None => Err(Refused::Invalid("an unknown operation")),
            Some(Operation::Greeting(greeting)) if root.is_none() => {
                self.check_greeting(&greeting).and_then(|()| self.callers.greet(connection, &greeting))
            }
            Some(_) if root.is_none() => Err(Refused::Invalid("no greeting")),
            Some(Operation::Ping(_)) => Ok(()),
            Some(operation) => match self
                .check_access(identity, root.unwrap_or(0), &operation, &request.tokens)
                .and_then(|()| self.check_standing(request.epoch))
            {
                Ok(()) => return self.start(Request { ticket, operation, payload }),
                refused => refused,
            },
        };
        self.callers.answer(ticket, result.map(|()| Reply::default()));
        Ok(())
    }

    fn start(&mut self, request: Request) -> Result<(), Stopped> {
        let Some(need) = self.shared.with(|server| server.request(&request, Help::default()))? else {
            return Ok(());
        };
        let ticket = request.ticket;
        if let Some(errand) = self.spawn(|errands| async move { errands.see_through(request, need).await }) {
            self.callers.tie(ticket, errand);
        }
        Ok(())
    }

    fn spawn<Errand>(&mut self, errand: impl FnOnce(Arc<Errands>) -> Errand) -> Option<AbortHandle>
    where
        Errand: Future<Output = Result<(), Stopped>> + Send + 'static,
    {
        Some(self.running.spawn(errand(self.errands.clone()?)))
    }

    fn check_greeting(&self, greeting: &Greeting) -> Result<(), Refused> {
        let (group, role) = self.seat;
        let standing = self.liaison.standing.borrow();
        if let Some(standing) = standing.as_ref()
            && standing.reply.cluster == greeting.cluster
            && (greeting.group, greeting.role) == (group.0, role.into())
        {
            return Levels::stated(greeting.levels).require(standing.level).map_err(Refused::Later);
        }
        Err(Refused::Later(format!(
            "data-{group}-{role} is at this address, and unregistered or not the one asked for"
        )))
    }

    fn check_access(
        &self,
        identity: Identity,
        root: u64,
        operation: &Operation,
        tokens: &[Bytes],
    ) -> Result<(), Refused> {
        let standing = self.liaison.standing.borrow();
        let allowed = authorize(
            standing.as_ref().and_then(|it| it.volumes.as_deref()),
            identity,
            root,
            operation,
            tokens,
        );
        if let Err(Refused::Later(_)) = allowed {
            self.liaison.nudge.notify_one();
        }
        allowed
    }

    /// A lease counts only once the epoch that came with it has been adopted.
    fn check_standing(&self, epoch: u64) -> Result<(), Refused> {
        let own = self.errands.as_ref().map(|errands| errands.roster.epoch);
        let standing = self.liaison.standing.borrow();
        let leased =
            standing.as_ref().filter(|it| it.until > Instant::now()).and_then(|it| it.reply.roster.as_ref());
        if own < Some(epoch) {
            self.liaison.nudge.notify_one();
        }
        match leased.map(|roster| roster.epoch).filter(|leased| Some(*leased) == own) {
            None => Err(Refused::Later("it has no lease from the metadata service".to_owned())),
            Some(own) if own != epoch => Err(Refused::Later(format!("it is at epoch {own}, not {epoch}"))),
            Some(_) => Ok(()),
        }
    }

    fn emit(&mut self, outputs: Vec<Output>) {
        for output in outputs {
            match output {
                Output::Reply { ticket, result } => self.callers.answer(ticket, result.map(|reply| *reply)),
                Output::SendDeltas { role, deltas } => {
                    self.spawn(|errands| async move { errands.send_deltas(role, deltas).await });
                }
                Output::Repair { inode, runs } => {
                    self.spawn(|errands| async move { errands.repair(inode, runs).await.map(drop) });
                }
                Output::Sync { job, inodes } => {
                    let host = self.host.clone();
                    let disk = self.disk.clone();
                    let shared = self.shared.clone();
                    let sync = async move { host.blocking(move || store::sync(&disk, &inodes)).await };
                    self.syncs.spawn(
                        sync.map(move |synced| {
                            shared.step(|server| synced.and_then(|()| server.synced(job)))
                        }),
                    );
                }
            }
        }
    }
}
