//! Registers with the metadata service, and keeps the lease without which the server does not serve.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use cpfs_disk::{Directory, DirectoryError};
use cpfs_layout::{Code, GroupId, Role, levels};
use cpfs_net::runtime::monitor::Health;
use cpfs_net::striping::DataLinks;
use cpfs_net::transport::{Host, MetaEndpoints};
use cpfs_proto::registry_client::RegistryClient;
use cpfs_proto::{HeartbeatReply, HeartbeatRequest, Levels};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;

use super::access::Volumes;
use super::lease::{HeartbeatChannels, Lease};
use super::probes::Probes;
use super::successor;
use crate::error::Error;
use crate::metrics;
use crate::options::Options;

const INTERVAL: Duration = Duration::from_millis(500);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);
/// Heartbeats are this far apart, however often the driver hurries them.
const LEAST_INTERVAL: Duration = Duration::from_millis(20);
const LEAVING_TIMEOUT: Duration = Duration::from_millis(500);
/// The server counts as ready for this long after a heartbeat that was answered.
const READY_FOR: Duration = Duration::from_secs(4);
/// A heartbeat waits this long for the directory's feature level to be raised, and then goes on at the old one.
const RAISING_TIMEOUT: Duration = Duration::from_secs(1);
const TIDYING_INTERVAL: Duration = Duration::from_secs(10);
/// A new disk that is too full to join the cluster is tried again this often.
const ROOM_INTERVAL: Duration = Duration::from_secs(5);

/// The server's directory. Its lock is held during calls to the disk.
pub type SharedDirectory = Arc<Mutex<Directory>>;

/// Why the heartbeats have ended.
pub enum Dismissal {
    /// The disk has gone back in time, and must be rebuilt.
    OldCopy,
    Fatal(Error),
}

/// The facts about a server that are the same in each heartbeat of one run.
pub struct Registration<'a> {
    pub options: &'a Options,
    pub role: Role,
    pub boot: u64,
    /// The address that the server listens at.
    pub bound: SocketAddr,
    pub disk_uuid: String,
}

impl Registration<'_> {
    /// Where others reach the server. It is empty if they should use the address that heartbeats come from.
    fn address(&self) -> String {
        match &self.options.advertise {
            Some(address) => address.clone(),
            None if self.bound.ip().is_unspecified() => String::new(),
            None => self.bound.to_string(),
        }
    }
}

/// The task that sends heartbeats. It owns the directory's identity and feature level.
pub struct Heartbeat<'a> {
    registration: Registration<'a>,
    host: Arc<dyn Host>,
    meta: &'a MetaEndpoints,
    directory: SharedDirectory,
    /// What the directory has, kept here so that no heartbeat waits for its lock.
    cluster: String,
    group_uuid: String,
    stored_level: u32,
    /// The task that is raising the directory's level, which gives the level that it then has.
    raising: Option<AbortOnDropHandle<io::Result<u32>>>,
    /// The task that last tidied the directory, and when it began.
    tidying: Option<(AbortOnDropHandle<()>, Instant)>,
    health: &'a Health,
    channels: HeartbeatChannels,
}

impl<'a> Heartbeat<'a> {
    pub fn new(
        registration: Registration<'a>,
        host: Arc<dyn Host>,
        meta: &'a MetaEndpoints,
        directory: SharedDirectory,
        health: &'a Health,
        channels: HeartbeatChannels,
    ) -> Self {
        let locked = directory.lock();
        let cluster = locked.identity.cluster.clone();
        let group_uuid = locked.identity.group_uuid.clone();
        let stored_level = locked.level();
        drop(locked);
        Self {
            registration,
            host,
            meta,
            directory,
            cluster,
            group_uuid,
            stored_level,
            raising: None,
            tidying: None,
            health,
            channels,
        }
    }

    /// Sends heartbeats. It returns only if this disk must not serve.
    pub async fn run(&mut self) -> Dismissal {
        let mut last_error = None;
        let mut last_answered = None;
        let mut probes: Option<Probes> = None;
        loop {
            let unreachable = probes.as_ref().map(Probes::unreachable).unwrap_or_default();
            match self.send(HeartbeatRequest { unreachable, ..self.request() }).await {
                Ok((reply, _)) if reply.is_old_copy => return Dismissal::OldCopy,
                Ok((reply, sent)) => {
                    if let Some(route) = &reply.route {
                        // A group's code can change until it has a name.
                        let code = route.presence().code;
                        probes.take_if(|probes| probes.code() != code);
                        probes.get_or_insert_with(|| self.start_probes(&reply.cluster, code)).learn(route);
                    }
                    if let Err(error) = self.accept(reply, sent).await {
                        return Dismissal::Fatal(error);
                    }
                    last_error = None;
                    last_answered = Some(sent);
                }
                Err(status) if status.code() == tonic::Code::FailedPrecondition => {
                    let dir = self.registration.options.dir.clone();
                    return Dismissal::Fatal(Error::Refused(dir, status.message().to_owned()));
                }
                Err(status) => {
                    if last_error == Some(status.code()) {
                        tracing::debug!(error = status.message(), "the lease is still not renewed");
                    } else {
                        tracing::warn!("waiting to register: {}", status.message());
                    }
                    last_error = Some(status.code());
                }
            }
            self.health.set_ready(last_answered.is_some_and(|sent| sent.elapsed() < READY_FOR));
            let earliest = Instant::now() + LEAST_INTERVAL;
            let pause = if last_error.is_some() { RETRY_INTERVAL } else { INTERVAL };
            if timeout(pause, self.channels.hurried()).await.is_ok() {
                sleep_until(earliest).await;
            }
        }
    }

    /// Once the server has stopped serving, spares its group the wait for its lease to lapse.
    pub async fn announce_leaving(&self) {
        if self.channels.lease().is_some() {
            tracing::debug!("giving up the lease");
            let request = HeartbeatRequest { is_leaving: true, ..self.request() };
            timeout(LEAVING_TIMEOUT, self.send(request)).await.ok();
        }
    }

    /// Returns the reply, and when the attempt that it answers was sent.
    async fn send(&self, request: HeartbeatRequest) -> Result<(HeartbeatReply, Instant), Status> {
        let call = |channel| {
            let request = request.clone();
            let sent = Instant::now();
            async move { Ok((RegistryClient::new(channel).heartbeat(request).await?.into_inner(), sent)) }
        };
        self.meta.call(Duration::ZERO, call).await
    }

    fn start_probes(&self, cluster: &str, code: Code) -> Probes {
        let links = DataLinks::new(self.host.clone(), cluster.to_owned());
        Probes::start(links, GroupId(self.registration.options.group), code, self.registration.role)
    }

    /// Makes the next heartbeat, and sets the gauges of space to what it says.
    fn request(&self) -> HeartbeatRequest {
        let Registration { options, boot, bound, .. } = self.registration;
        let condition = self.channels.condition();
        metrics::SPACE.with_label_values(&["used"]).set(condition.used_bytes as i64);
        metrics::SPACE.with_label_values(&["free"]).set(condition.free_bytes as i64);
        HeartbeatRequest {
            cluster: self.cluster.clone(),
            group_uuid: self.group_uuid.clone(),
            group: options.group,
            role: options.role,
            disk_uuid: self.registration.disk_uuid.clone(),
            address: self.registration.address(),
            port: bound.port().into(),
            boot,
            condition: Some(condition),
            // The protocol calls the volume table a roll.
            roll_stamp: self.volumes().map(|volumes| volumes.stamp()),
            levels: Some(Levels { stored: self.stored_level, ..self.host.levels() }),
            ..HeartbeatRequest::default()
        }
    }

    fn volumes(&self) -> Option<Arc<Volumes>> {
        self.channels.lease().as_ref()?.volumes.clone()
    }

    /// Stores what a reply changes in the directory, and only then passes its lease to the driver.
    async fn accept(&mut self, mut reply: HeartbeatReply, sent: Instant) -> Result<(), Error> {
        if self.cluster.is_empty() {
            self.join(reply.cluster.clone(), reply.group_uuid.clone()).await?;
        }
        if reply.level > self.stored_level {
            self.raise_level(reply.level).await;
        }
        if reply.roster.as_ref().is_some_and(|roster| roster.disks.contains(&self.registration.disk_uuid)) {
            self.tidy_now_and_then();
        }
        let level = reply.level.max(levels::FIRST).min(self.stored_level);
        let until = sent.checked_add(Duration::from_millis(reply.lease_ms)).unwrap_or(sent);
        let volumes = match reply.roll.take() {
            Some(table) => Some(Arc::new(table.into())),
            None => self.volumes(),
        };
        self.channels.publish(Lease { reply, until, level, volumes });
        Ok(())
    }

    /// Mends the identity's files, and drops the successor of a disk that has been put right and serves again.
    fn tidy_now_and_then(&mut self) {
        let is_due = |(task, began): &(AbortOnDropHandle<()>, Instant)| {
            task.is_finished() && began.elapsed() >= TIDYING_INTERVAL
        };
        if !self.tidying.as_ref().is_none_or(is_due) {
            return;
        }
        let host = self.host.clone();
        let directory = self.directory.clone();
        let disk_uuid = self.registration.disk_uuid.clone();
        let tidy = move || {
            let directory = directory.lock();
            let disk = &*directory.disk;
            if directory.identity.disk_uuid == disk_uuid && successor::stored(disk)?.is_some() {
                successor::forget(disk)?;
            }
            directory.mend().map_err(io::Error::other)
        };
        let task = tokio::spawn(async move {
            if let Err(error) = host.blocking(tidy).await {
                tracing::warn!("cannot look after the directory's identity: {error}");
            }
        });
        self.tidying = Some((AbortOnDropHandle::new(task), Instant::now()));
    }

    /// On a full disk it waits for room. It sends no heartbeat meanwhile, so its group goes on without it.
    async fn join(&mut self, cluster: String, group_uuid: String) -> Result<(), Error> {
        self.cluster = cluster;
        self.group_uuid = group_uuid;
        loop {
            match self.save_membership().await {
                Ok(()) => break,
                Err(DirectoryError::Unusable(dir, error)) if cpfs_disk::is_full(&error) => {
                    tracing::error!("the new disk at {dir:?} is full; the server joins once it has room");
                    sleep(ROOM_INTERVAL).await;
                }
                Err(error) => return Err(error.into()),
            }
        }
        tracing::info!(cluster = self.cluster, "joined the cluster");
        Ok(())
    }

    async fn save_membership(&self) -> Result<(), DirectoryError> {
        let directory = self.directory.clone();
        let cluster = self.cluster.clone();
        let group_uuid = self.group_uuid.clone();
        let save = move || {
            let mut directory = directory.lock();
            directory.identity.cluster = cluster;
            directory.identity.group_uuid = group_uuid;
            Ok(directory.save())
        };
        let unusable = |error| DirectoryError::Unusable(self.registration.options.dir.clone(), error);
        self.host.blocking(save).await.map_err(unusable)?
    }

    /// Until this succeeds the server goes on at its old level, so a disk that is full or slow does not stop it.
    async fn raise_level(&mut self, level: u32) {
        let raising = self.raising.get_or_insert_with(|| {
            let host = self.host.clone();
            let directory = self.directory.clone();
            let raise = move || directory.lock().raise_level(level).map(|()| level).map_err(io::Error::other);
            AbortOnDropHandle::new(tokio::spawn(async move { host.blocking(raise).await }))
        });
        let Ok(raised) = timeout(RAISING_TIMEOUT, raising).await else { return };
        self.raising = None;
        match raised.map_err(io::Error::other).flatten() {
            Ok(level) => self.stored_level = level,
            Err(error) => tracing::warn!("cannot switch to feature level {level} yet: {error}"),
        }
    }
}
