//! Runs the server on one thread: sockets in, the state machine, sockets out.
//!
//! Each turn of the loop:
//!
//! 1. Waits for a new lease, a connection, a batch of requests, the end of a job, or a task that has changed the server.
//! 2. Checks each request's caller, the lease and the epoch, and gives the request to the server.
//! 3. Starts the jobs that are due, and acts on the outputs that can leave.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cpfs_layout::{GroupId, InodeNumber, Role, levels};
use cpfs_net::pki::Identity;
use cpfs_net::transport::{Host, Listener};
use cpfs_proto::data_request::Operation;
use cpfs_proto::{CommitsSeen, DataReply, Greeting, HeartbeatReply, Levels, RedoRecord, Roster};
use futures::StreamExt;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, MissedTickBehavior, interval};
use tokio_util::sync::CancellationToken;

use super::access::authorize;
use super::callers::{Arrival, Callers, Input};
use super::connections::Connections;
use super::healer;
use super::jobs::RunningJobs;
use super::lease::{self, DriverChannels, Lease};
use super::peer_calls::{Holdup, PeerCalls};
use super::rebuilder::Rebuilder;
use super::shared::{SharedServer, Stopped};
use super::sweeper::sweep_records;
use super::vetting::Vetting;
use crate::server::{Aid, Output, Refused, Reply, Request, Server, Ticket};
use crate::storage::{JobEnd, Loaded};

const TICK: Duration = Duration::from_millis(250);
/// Once the disk has stalled for this long, pings wait for it. The siblings then have the server declared out.
const STALL_BEFORE_SILENCE: Duration = Duration::from_secs(1);
const STALL_BEFORE_COMPLAINT: Duration = Duration::from_secs(5);

/// The loop that owns a server, its callers and its tasks.
pub struct Driver {
    server: Arc<SharedServer>,
    host: Arc<dyn Host>,
    group: GroupId,
    role: Role,
    channels: DriverChannels,
    callers: Callers,
    /// They are `None` until there has been a lease.
    connections: Option<Arc<Connections>>,
    /// Present while the siblings are being asked whether the disk is an old copy.
    vetting: Option<Vetting>,
    /// Its epoch is the one that the server has adopted. It is `None` until the store has been started.
    peers: Option<Arc<PeerCalls>>,
    /// The tasks that make peer calls or wait for loads. None outlives its epoch.
    epoch_tasks: JoinSet<Result<(), Stopped>>,
    /// They go on through a change of epoch.
    jobs: RunningJobs,
    /// The pings that are waiting for the disk.
    pings: Vec<Ticket>,
    epoch_began: Instant,
}

impl Driver {
    pub fn new(
        server: Server,
        host: Arc<dyn Host>,
        group: GroupId,
        role: Role,
        channels: DriverChannels,
    ) -> Self {
        Self {
            server: Arc::new(SharedServer::new(server, host.clone())),
            jobs: RunningJobs::new(host.clone()),
            host,
            group,
            role,
            channels,
            callers: Callers::new(),
            connections: None,
            vetting: None,
            peers: None,
            epoch_tasks: JoinSet::new(),
            pings: Vec::new(),
            epoch_began: Instant::now(),
        }
    }

    /// Serves until `stop`, or until the disk fails. It cancels `stop` itself then, and returns once no job is running.
    pub async fn run(mut self, listener: Listener, stop: CancellationToken) -> io::Result<()> {
        let stop_heartbeats = stop.clone().drop_guard();
        stop.run_until_cancelled(self.serve(listener)).await;
        drop(stop_heartbeats);
        let Self { server, host, mut jobs, callers, epoch_tasks, vetting, .. } = self;
        drop((callers, epoch_tasks, vetting));
        while let Some(end) = jobs.next().await {
            server.try_with(|server| server.finish_job(end?)).ok();
        }
        let mut server = server.take()?;
        if !server.store().is_started() {
            return Ok(());
        }
        match host.blocking(move || server.empty_journal()).await {
            Err(error) if cpfs_disk::is_full(&error) => Ok(()),
            emptied => emptied,
        }
    }

    async fn serve(&mut self, mut listener: Listener) -> Result<(), Stopped> {
        let mut batch = Vec::new();
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let commits_at_start = self.server.with(|server| server.store().journal().durable_commits())?;
        loop {
            let verdict = async { Some(self.vetting.as_mut()?.verdict(commits_at_start).await) };
            tokio::select! {
                biased;
                Ok(()) = self.channels.lease_changed() => self.take_lease()?,
                Some(verdict) = verdict => self.finish_vetting(verdict)?,
                _ = ticks.tick() => self.tick()?,
                Some(end) = self.jobs.next() => self.finish_job(end)?,
                Some(connection) = listener.next() => self.callers.attach(connection),
                () = self.callers.receive(&mut batch) => {}
                () = self.server.updated() => {}
            }
            for input in batch.drain(..) {
                self.take_input(input)?;
            }
            for job in self.server.with(Server::take_jobs)? {
                self.jobs.start(job);
            }
            // Deltas left from before a restart wait until the server has an epoch.
            if self.peers.is_some() {
                let outputs = self.server.with(Server::take_outputs)?;
                self.act_on(outputs);
            }
            self.answer_pings()?;
            while self.epoch_tasks.try_join_next().is_some() {}
        }
    }

    fn finish_job(&mut self, end: io::Result<JobEnd>) -> Result<(), Stopped> {
        self.server.try_with(|server| server.finish_job(end?))?;
        self.server.note_progress();
        Ok(())
    }

    fn tick(&mut self) -> Result<(), Stopped> {
        self.server.with(Server::tick)?;
        self.report()
    }

    /// Gives the heartbeat the server's condition, with an estimate of the time that a rebuild has left.
    fn report(&mut self) -> Result<(), Stopped> {
        let mut condition = self.server.try_with(|server| server.condition())?;
        if let Some(progress) = &mut condition.rebuild
            && progress.done_bytes > 0
        {
            let seconds_per_byte = self.epoch_began.elapsed().as_secs_f64() / progress.done_bytes as f64;
            progress.left_seconds = Some((progress.left_bytes as f64 * seconds_per_byte).ceil() as u64);
        }
        if self.stalled_for() >= STALL_BEFORE_COMPLAINT {
            "has a disk that does not answer".clone_into(&mut condition.problem);
        }
        self.channels.report(condition);
        Ok(())
    }

    fn stalled_for(&self) -> Duration {
        self.jobs.stalled_for().max(self.server.loads_stalled_for())
    }

    fn answer_pings(&mut self) -> Result<(), Stopped> {
        if self.pings.is_empty() {
            return Ok(());
        }
        if self.stalled_for() >= STALL_BEFORE_SILENCE || self.server.with(|server| server.is_out_of_room())? {
            self.pings.retain(|ticket| self.callers.is_unanswered(*ticket));
            return Ok(());
        }
        for ticket in self.pings.drain(..) {
            self.callers.answer(ticket, Ok(Reply::default()));
        }
        Ok(())
    }

    /// Takes the siblings' addresses and the roster that came with a new lease.
    fn take_lease(&mut self) -> Result<(), Stopped> {
        let Some(Lease { reply, level, .. }) = self.channels.lease().clone() else { return Ok(()) };
        let connections =
            self.connections.get_or_insert_with(|| Arc::new(Connections::new(&self.host, &reply.cluster)));
        let connections = connections.clone();
        if let Some(route) = &reply.route {
            connections.learn(route);
        }
        if self.server.with(|server| server.store().is_started())? {
            return self.follow(reply, level, connections);
        }
        let Some(roster) = &reply.roster else { return Ok(()) };
        if roster.disks.is_empty() || !levels::WITNESSING_COMMITS.is_in(reply.level) {
            return self.finish_vetting(Ok(Vec::new()));
        }
        if self.vetting.as_ref().is_none_or(|vetting| vetting.epoch() != roster.epoch) {
            self.vetting = Some(Vetting::start(connections, self.group, self.role, roster));
        }
        Ok(())
    }

    fn finish_vetting(&mut self, verdict: io::Result<Vec<RedoRecord>>) -> Result<(), Stopped> {
        self.vetting = None;
        let records = self.server.try_with(|_| verdict)?;
        self.server.with(|server| server.store_mut().start())?;
        self.take_lease()?;
        self.server.with(|server| server.adopt_records(&records))?;
        self.report()
    }

    /// Gives the server what a lease says of its group.
    fn follow(
        &mut self,
        reply: HeartbeatReply,
        level: u32,
        connections: Arc<Connections>,
    ) -> Result<(), Stopped> {
        let roster = self.server.with(|server| {
            server.group_full = reply.group_full;
            server.set_level(level);
            let epoch = reply.roster.as_ref().map(|roster| roster.epoch);
            if let Some(roster) = reply.roster
                && roster.epoch > server.replication().roster.epoch
            {
                tracing::info!(roster.epoch, absences = ?Vec::from_iter(roster.absences()), lost = ?roster.lost, "the group has changed");
                server.begin_epoch(roster);
            }
            if epoch == Some(server.replication().roster.epoch) {
                for (role, commits) in server.replication().code().roles().zip(reply.commits) {
                    server.witness(role, commits);
                }
            }
            server.replication().roster.clone()
        })?;
        if self.epoch() != Some(roster.epoch) {
            self.begin_epoch(roster, connections);
        }
        Ok(())
    }

    /// Ends the tasks and requests of the last epoch, and starts the background work of the new one.
    fn begin_epoch(&mut self, roster: Roster, connections: Arc<Connections>) {
        debug_assert!(self.epoch() < Some(roster.epoch), "the epoch only rises");
        let presence = roster.presence();
        let is_back = roster.absence_of(self.role).is_some_and(|absence| absence.is_back);
        let can_repair = !presence.stale.contains(self.role) && presence.stale.len() < presence.code.parity();
        tracing::debug!(roster.epoch, is_back, ended_tasks = self.epoch_tasks.len(), "an epoch begins");
        self.epoch_tasks = JoinSet::new();
        self.epoch_began = Instant::now();
        self.callers.set_code(presence.code);
        self.callers.refuse_all_but(&self.pings, "the group's epoch has changed");
        let peers = Arc::new(PeerCalls::new(self.server.clone(), connections, self.group, self.role, roster));
        self.peers = Some(peers.clone());
        self.epoch_tasks.spawn(sweep_records(self.server.clone()));
        if !presence.absent.contains(self.role) {
            self.spawn(|peers| async move { peers.even_up().await });
        }
        if is_back {
            self.epoch_tasks.spawn(Rebuilder::new(peers, self.channels.follow_lease()).run());
        } else if can_repair {
            self.epoch_tasks.spawn(healer::heal(peers));
        } else {
            self.epoch_tasks.spawn(healer::inspect_only(peers));
        }
    }

    fn epoch(&self) -> Option<u64> {
        self.peers.as_ref().map(|peers| peers.roster().epoch)
    }

    /// Answers what needs no epoch, and any request that fails a check. It gives any other request to the server.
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
            (Some(Operation::Ping(_)), Some(_)) => {
                self.pings.push(ticket);
                return Ok(());
            }
            (Some(Operation::CommitsSeen(question)), Some(_)) if identity == Identity::Server => {
                return self.answer_commits_seen(ticket, &question);
            }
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

    fn answer_commits_seen(&mut self, ticket: Ticket, question: &CommitsSeen) -> Result<(), Stopped> {
        let result = match Role::of_any_code(question.role) {
            None => Err(Refused::Invalid("no such role")),
            Some(role) => Ok(self.server.with(|server| {
                let commits = server.commits_seen(role, &question.disk_uuid);
                let redo_records = server.records_shared_with(role);
                (DataReply { commits, redo_records, ..DataReply::default() }, Vec::new())
            })?),
        };
        self.callers.answer(ticket, result);
        Ok(())
    }

    /// Tries a request. If it needs something of the disk or of the siblings, a task takes it over.
    fn start(&mut self, request: Request) -> Result<(), Stopped> {
        let mut loaded = Loaded::default();
        let tried =
            self.server.attempt(&mut loaded, |server| server.try_request(&request, Aid::default()))?;
        let Some(holdup) = Holdup::of(tried) else { return Ok(()) };
        let ticket = request.ticket;
        if let Some(task) = self.spawn(|peers| async move { peers.complete(request, loaded, holdup).await }) {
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
                Output::Sync { .. } => {}
            }
        }
    }
}
