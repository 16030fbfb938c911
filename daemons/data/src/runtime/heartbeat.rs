//! Registers with the metadata service, and keeps the lease without which the server does not serve.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use cpfs_disk::Directory;
use cpfs_layout::{GroupId, Role, levels};
use cpfs_net::runtime::monitor::Health;
use cpfs_net::striping::DataLinks;
use cpfs_net::transport::{Host, MetaEndpoints};
use cpfs_proto::registry_client::RegistryClient;
use cpfs_proto::{HeartbeatReply, HeartbeatRequest, Levels};
use tokio::time::{Instant, sleep_until, timeout};
use tonic::{Code, Status};

use super::access::Volumes;
use super::lease::{HeartbeatChannels, Lease};
use super::probes::Probes;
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

/// The facts about a server that are the same in each heartbeat of one run.
pub struct Registration<'a> {
    pub options: &'a Options,
    pub role: Role,
    pub boot: u64,
    /// The address that the server listens at.
    pub bound: SocketAddr,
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
    meta: MetaEndpoints,
    directory: Directory,
    health: Health,
    channels: HeartbeatChannels,
}

impl<'a> Heartbeat<'a> {
    pub fn new(
        registration: Registration<'a>,
        host: Arc<dyn Host>,
        meta: MetaEndpoints,
        directory: Directory,
        health: Health,
        channels: HeartbeatChannels,
    ) -> Self {
        Self { registration, host, meta, directory, health, channels }
    }

    /// Sends heartbeats. It returns only if this disk must not serve.
    pub async fn run(&mut self) -> Error {
        let mut last_error = None;
        let mut last_answered = None;
        let mut probes = None;
        loop {
            let unreachable = probes.as_ref().map(Probes::unreachable).unwrap_or_default();
            match self.send(HeartbeatRequest { unreachable, ..self.request() }).await {
                Ok((reply, sent)) => {
                    let probes = probes.get_or_insert_with(|| self.start_probes(&reply.cluster));
                    if let Some(route) = &reply.route {
                        probes.learn(route);
                    }
                    if let Err(error) = self.accept(reply, sent) {
                        return error;
                    }
                    last_error = None;
                    last_answered = Some(sent);
                }
                Err(status) if status.code() == Code::FailedPrecondition => {
                    return Error::Refused(
                        self.registration.options.dir.clone(),
                        status.message().to_owned(),
                    );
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

    fn start_probes(&self, cluster: &str) -> Probes {
        let links = DataLinks::new(self.host.clone(), cluster.to_owned());
        Probes::start(links, GroupId(self.registration.options.group), self.registration.role)
    }

    /// Makes the next heartbeat, and sets the gauges of space to what it says.
    fn request(&self) -> HeartbeatRequest {
        let Registration { options, boot, bound, .. } = self.registration;
        let identity = &self.directory.identity;
        let condition = self.channels.condition();
        metrics::SPACE.with_label_values(&["used"]).set(condition.used_bytes as i64);
        metrics::SPACE.with_label_values(&["free"]).set(condition.free_bytes as i64);
        HeartbeatRequest {
            cluster: identity.cluster.clone(),
            group_uuid: identity.group_uuid.clone(),
            group: options.group,
            role: options.role,
            disk_uuid: identity.disk_uuid.clone(),
            address: self.registration.address(),
            port: bound.port().into(),
            boot,
            condition: Some(condition),
            // The protocol calls the volume table a roll.
            roll_stamp: self.volumes().map(|volumes| volumes.stamp()),
            levels: Some(Levels { stored: self.directory.level(), ..self.host.levels() }),
            ..HeartbeatRequest::default()
        }
    }

    fn volumes(&self) -> Option<Arc<Volumes>> {
        self.channels.lease().as_ref()?.volumes.clone()
    }

    /// Stores what a reply changes in the directory, and only then passes its lease to the driver.
    fn accept(&mut self, mut reply: HeartbeatReply, sent: Instant) -> Result<(), Error> {
        let identity = &mut self.directory.identity;
        if identity.cluster.is_empty() {
            identity.cluster = reply.cluster.clone();
            identity.group_uuid = reply.group_uuid.clone();
            self.directory.save()?;
            tracing::info!(cluster = reply.cluster, "joined the cluster");
        }
        // Until this succeeds the server goes on at its old level, so a full disk does not stop it.
        if let Err(error) = self.directory.raise_level(reply.level) {
            tracing::warn!("cannot switch to feature level {} yet: {error}", reply.level);
        }
        let level = reply.level.max(levels::FIRST).min(self.directory.level());
        let until = sent.checked_add(Duration::from_millis(reply.lease_ms)).unwrap_or(sent);
        let volumes = match reply.roll.take() {
            Some(table) => Some(Arc::new(table.into())),
            None => self.volumes(),
        };
        self.channels.publish(Lease { reply, until, level, volumes });
        Ok(())
    }
}
