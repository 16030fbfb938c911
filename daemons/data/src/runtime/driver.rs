//! Runs the server on one thread: sockets in, the state machine, sockets out.
//!
//! Each turn of the loop:
//!
//! 1. Waits for a new lease, a connection, a batch of requests, or a task that has changed the server.
//! 2. Checks each request's caller, the lease and the epoch, and gives the request to the server.
//! 3. Acts on the outputs that need no commit.
//! 4. Logs the batch with one sync, and acts on the outputs that were waiting for that.
//! 5. Lets those leave, and then applies the batch to the files.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cpfs_disk::Disk;
use cpfs_layout::{GroupId, InodeNumber, Role};
use cpfs_net::pki::Identity;
use cpfs_net::transport::{Host, Listener};
use cpfs_proto::data_request::Operation;
use cpfs_proto::{Greeting, Levels, Roster};
use futures::StreamExt;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, MissedTickBehavior, interval};
use tokio_util::sync::CancellationToken;

use super::access::authorize;
use super::callers::{Arrival, Callers, Input};
use super::lease::{self, DriverChannels, Lease};
use super::peer_calls::{Connections, PeerCalls};
use super::rebuilder::Rebuilder;
use super::shared::{SharedServer, Stopped};
use crate::server::{Help, Output, Refused, Reply, Request, Server};
use crate::storage::sync_files;

const REPORT_INTERVAL: Duration = Duration::from_millis(250);

/// The loop that owns a server, its callers and its tasks.
pub struct Driver {
    server: Arc<SharedServer>,
    host: Arc<dyn Host>,
    disk: Arc<dyn Disk>,
    group: GroupId,
    role: Role,
    channels: DriverChannels,
    callers: Callers,
    /// Its epoch is the one that the server has adopted. It is `None` until there has been a lease.
    peers: Option<Arc<PeerCalls>>,
    /// The tasks that make peer calls. None outlives its epoch.
    epoch_tasks: JoinSet<Result<(), Stopped>>,
    /// The tasks that sync files. They go on through a change of epoch.
    syncs: JoinSet<Result<(), Stopped>>,
    epoch_began: Instant,
}

impl Driver {
    pub fn new(
        server: Server,
        host: Arc<dyn Host>,
        disk: Arc<dyn Disk>,
        group: GroupId,
        role: Role,
        channels: DriverChannels,
    ) -> Self {
        Self {
            server: Arc::new(SharedServer::new(server)),
            host,
            disk,
            group,
            role,
            channels,
            callers: Callers::new(),
            peers: None,
            epoch_tasks: JoinSet::new(),
            syncs: JoinSet::new(),
            epoch_began: Instant::now(),
        }
    }

    /// Serves until `stop`, or until the disk fails.
    pub async fn run(mut self, listener: Listener, stop: CancellationToken) -> io::Result<()> {
        stop.run_until_cancelled(self.serve(listener)).await;
        let server = self.server.clone();
        drop(self);
        server.close()
    }

    async fn serve(&mut self, mut listener: Listener) -> Result<(), Stopped> {
        let mut batch = Vec::new();
        let mut reports = interval(REPORT_INTERVAL);
        reports.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut must_tidy = true;
        loop {
            let mut must_report = false;
            tokio::select! {
                biased;
                Ok(()) = self.channels.lease_changed() => self.take_lease()?,
                _ = reports.tick() => must_report = true,
                Some(connection) = listener.next() => self.callers.attach(connection),
                () = self.callers.receive(&mut batch) => {}
                () = self.server.updated() => {}
                () = tokio::task::yield_now(), if must_tidy => must_tidy = self.server.with(Server::tidy)?,
            }
            for input in batch.drain(..) {
                self.take_input(input)?;
            }
            let early = self.server.with(|server| Ok(server.take_outputs()))?;
            self.act_on(early);
            // Deltas left from before a restart wait until the siblings' addresses are known.
            if self.peers.is_some() {
                let (outputs, is_applied) =
                    self.server.with(|server| Ok((server.log_batch()?, server.is_applied())))?;
                self.act_on(outputs);
                // A report must come straight after the commit, to be true of the disk.
                if !is_applied && !must_report {
                    tokio::task::yield_now().await;
                    self.server.with(Server::apply_logged)?;
                }
            }
            if must_report {
                self.report()?;
            }
            while self.epoch_tasks.try_join_next().is_some() {}
            while self.syncs.try_join_next().is_some() {}
        }
    }

    /// Gives the heartbeat the server's condition, with an estimate of the time that a rebuild has left.
    fn report(&mut self) -> Result<(), Stopped> {
        let mut condition = self.server.with(|server| server.condition())?;
        if let Some(progress) = &mut condition.rebuild
            && progress.done_bytes > 0
        {
            let seconds_per_byte = self.epoch_began.elapsed().as_secs_f64() / progress.done_bytes as f64;
            progress.left_seconds = Some((progress.left_bytes as f64 * seconds_per_byte).ceil() as u64);
        }
        self.channels.report(condition);
        Ok(())
    }

    /// Takes the siblings' addresses and the roster that came with a new lease.
    fn take_lease(&mut self) -> Result<(), Stopped> {
        let Some(Lease { reply, .. }) = self.channels.lease().clone() else { return Ok(()) };
        let connections = match &self.peers {
            Some(peers) => peers.connections().clone(),
            None => Arc::new(Connections::new(&self.host, &reply.cluster)),
        };
        connections.learn(&reply.route.unwrap_or_default());
        let roster = self.server.with(|server| {
            server.group_full = reply.group_full;
            if let Some(roster) = reply.roster
                && roster.epoch > server.replication().roster.epoch
            {
                tracing::info!(roster.epoch, absence = ?roster.absence, lost = ?roster.lost, "the group has changed");
                server.adopt(roster)?;
            }
            Ok(server.replication().roster.clone())
        })?;
        if self.epoch() != Some(roster.epoch) {
            self.begin_epoch(roster, connections);
        }
        Ok(())
    }

    /// Ends the tasks and requests of the last epoch, and starts a rebuild if this server has been let back.
    fn begin_epoch(&mut self, roster: Roster, connections: Arc<Connections>) {
        debug_assert!(self.epoch() < Some(roster.epoch), "the epoch only rises");
        let is_back =
            roster.absence.is_some_and(|absence| absence.is_back && absence.role == u32::from(self.role));
        tracing::debug!(roster.epoch, is_back, ended_tasks = self.epoch_tasks.len(), "an epoch begins");
        self.epoch_tasks = JoinSet::new();
        self.epoch_began = Instant::now();
        self.callers.refuse_all("the group's epoch has changed");
        let peers = Arc::new(PeerCalls::new(self.server.clone(), connections, self.group, self.role, roster));
        self.peers = Some(peers.clone());
        if is_back {
            let rebuilder =
                Rebuilder::new(peers, self.host.clone(), self.disk.clone(), self.channels.follow_lease());
            self.epoch_tasks.spawn(rebuilder.run());
        }
    }

    fn epoch(&self) -> Option<u64> {
        self.peers.as_ref().map(|peers| peers.roster().epoch)
    }

    /// Answers a greeting, a ping or a request that fails a check. It gives any other request to the server.
    fn take_input(&mut self, input: Input) -> Result<(), Stopped> {
        let Some(Arrival { ticket, connection, identity, root, request, payload }) =
            self.callers.admit(input)
        else {
            return Ok(());
        };
        let result = match (request.operation, root) {
            (None, _) => Err(Refused::Invalid("an unknown operation")),
            (Some(Operation::Greeting(greeting)), None) => {
                self.check_greeting(&greeting).and_then(|()| self.callers.greet(connection, &greeting))
            }
            (Some(_), None) => Err(Refused::Invalid("no greeting")),
            (Some(Operation::Ping(_)), Some(_)) => Ok(()),
            (Some(operation), Some(root)) => {
                let allowed = self
                    .check_access(identity, root, &operation, &request.tokens)
                    .and_then(|()| self.check_epoch(request.epoch));
                if allowed.is_ok() {
                    return self.start(Request { ticket, operation, payload });
                }
                allowed
            }
        };
        self.callers.answer(ticket, result.map(|()| Reply::default()));
        Ok(())
    }

    /// Tries a request. If it needs something of the siblings, a task takes it over.
    fn start(&mut self, request: Request) -> Result<(), Stopped> {
        let Some(need) = self.server.with(|server| server.request(&request, Help::default()))? else {
            return Ok(());
        };
        let ticket = request.ticket;
        if let Some(task) = self.spawn(|peers| async move { peers.complete(request, need).await }) {
            self.callers.tie(ticket, task);
        }
        Ok(())
    }

    /// Starts a task that ends with the epoch. It starts none if there has been no lease.
    fn spawn<Task>(&mut self, task: impl FnOnce(Arc<PeerCalls>) -> Task) -> Option<AbortHandle>
    where
        Task: Future<Output = Result<(), Stopped>> + Send + 'static,
    {
        debug_assert!(
            self.peers.is_some(),
            "a server that has had no lease takes no request and sends no delta"
        );
        Some(self.epoch_tasks.spawn(task(self.peers.clone()?)))
    }

    /// Refuses a caller that expects another server, or that does not support this server's feature level.
    fn check_greeting(&self, greeting: &Greeting) -> Result<(), Refused> {
        let Self { group, role, .. } = *self;
        let lease = self.channels.lease();
        if let Some(lease) = lease.as_ref()
            && lease.reply.cluster == greeting.cluster
            && greeting.group == group.0
            && greeting.role == u32::from(role)
        {
            return Levels::stated(greeting.levels).require(lease.level).map_err(Refused::Later);
        }
        Err(Refused::Later(format!(
            "data-{group}-{role} is at this address, and unregistered or not the one asked for"
        )))
    }

    fn check_access(
        &self,
        identity: Identity,
        root: InodeNumber,
        operation: &Operation,
        tokens: &[Bytes],
    ) -> Result<(), Refused> {
        let lease = self.channels.lease();
        let volumes = lease.as_ref().and_then(|lease| lease.volumes.as_deref());
        let allowed = authorize(volumes, identity, root, operation, tokens);
        // The volume is newer than this server's table.
        if let Err(Refused::Later(_)) = allowed {
            self.channels.hurry_heartbeat();
        }
        allowed
    }

    fn check_epoch(&self, epoch: u64) -> Result<(), Refused> {
        let checked = lease::check_epoch(self.channels.lease().as_ref(), self.epoch(), epoch);
        // The caller knows of a roster that this server does not.
        if self.epoch() < Some(epoch) {
            self.channels.hurry_heartbeat();
        }
        checked
    }

    fn act_on(&mut self, outputs: Vec<Output>) {
        for output in outputs {
            match output {
                Output::Reply { ticket, result } => self.callers.answer(ticket, result.map(|reply| *reply)),
                Output::SendDeltas { role, deltas } => {
                    self.spawn(|peers| async move { peers.send_deltas(role, deltas).await });
                }
                Output::Repair { inode, runs } => {
                    self.spawn(|peers| async move { peers.repair(inode, runs).await.map(drop) });
                }
                Output::Sync { job, inodes } => self.start_sync(job, inodes),
            }
        }
    }

    fn start_sync(&mut self, job: u64, inodes: BTreeSet<InodeNumber>) {
        let host = self.host.clone();
        let disk = self.disk.clone();
        let server = self.server.clone();
        tracing::debug!(job, inodes = inodes.len(), "a sync begins");
        self.syncs.spawn(async move {
            let synced = host.blocking(move || sync_files(&disk, &inodes)).await;
            tracing::debug!(job, "a sync has ended");
            server.update(|server| {
                synced?;
                server.synced(job)
            })
        });
    }
}
