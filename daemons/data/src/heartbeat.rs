//! Registers with the metadata service, and keeps the lease without which the server does not serve.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use cpfs_disk::Directory;
use cpfs_layout::{GroupId, Role, levels};
use cpfs_net::monitor::Health;
use cpfs_net::{DataLinks, Host, MetaEndpoints};
use cpfs_proto::registry_client::RegistryClient;
use cpfs_proto::{HeartbeatReply, HeartbeatRequest, Levels, ServerCondition};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::task::AbortOnDropHandle;
use tonic::{Code, Status};

use crate::access::Volumes;
use crate::probes::Probes;
use crate::{Error, Options, metrics};

const INTERVAL: Duration = Duration::from_millis(500);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);
const LEAST_INTERVAL: Duration = Duration::from_millis(20);
const FAREWELL_TIMEOUT: Duration = Duration::from_millis(500);
const READY_FOR: Duration = Duration::from_secs(4);

/// The last word from the metadata service.
#[derive(Clone)]
pub struct Standing {
    pub reply: HeartbeatReply,
    pub until: Instant,
    /// The feature level that the server may use: the cluster's, once the directory has been raised to it.
    pub level: u32,
    pub volumes: Option<Arc<Volumes>>,
}

pub struct Heartbeat<'a> {
    pub options: &'a Options,
    pub role: Role,
    pub boot: u64,
    pub bound: SocketAddr,
    pub host: Arc<dyn Host>,
    pub meta: MetaEndpoints,
    pub directory: Directory,
    pub health: Health,
    pub condition: watch::Receiver<ServerCondition>,
    pub standing: watch::Sender<Option<Standing>>,
    pub nudge: Arc<Notify>,
}

impl Heartbeat<'_> {
    /// Returns only if this disk must not serve.
    pub async fn run(&mut self) -> Error {
        let mut complaint = None;
        let mut heard = None;
        let mut probing = None::<(Arc<Probes>, _)>;
        loop {
            let unreachable = probing.as_ref().map(|(probes, _)| probes.unreachable()).unwrap_or_default();
            match self.send(HeartbeatRequest { unreachable, ..self.request() }).await {
                Ok((reply, sent)) => {
                    let (probes, _) = probing.get_or_insert_with(|| self.start_probes(&reply.cluster));
                    reply.route.iter().for_each(|route| probes.links.learn(route));
                    if let Err(error) = self.accept(reply, sent) {
                        return error;
                    }
                    complaint = None;
                    heard = Some(sent);
                }
                Err(status) if status.code() == Code::FailedPrecondition => {
                    return Error::Refused(self.options.dir.clone(), status.message().to_owned());
                }
                Err(status) if complaint.replace(status.code()) == Some(status.code()) => {}
                Err(status) => tracing::warn!("waiting to register: {}", status.message()),
            }
            self.health.set_ready(heard.is_some_and(|heard| heard.elapsed() < READY_FOR));
            let earliest = Instant::now() + LEAST_INTERVAL;
            let pause = if complaint.is_some() { RETRY_INTERVAL } else { INTERVAL };
            if timeout(pause, self.nudge.notified()).await.is_ok() {
                sleep_until(earliest).await;
            }
        }
    }

    /// Once the server has stopped serving, spares its group the wait for its lease to lapse.
    pub async fn say_farewell(&self) {
        if self.standing.borrow().is_some() {
            timeout(FAREWELL_TIMEOUT, self.send(HeartbeatRequest { is_leaving: true, ..self.request() }))
                .await
                .ok();
        }
    }

    async fn send(&self, request: HeartbeatRequest) -> Result<(HeartbeatReply, Instant), Status> {
        let call = |channel| {
            let request = request.clone();
            let sent = Instant::now();
            async move { Ok((RegistryClient::new(channel).heartbeat(request).await?.into_inner(), sent)) }
        };
        self.meta.call(Duration::ZERO, call).await
    }

    fn start_probes(&self, cluster: &str) -> (Arc<Probes>, AbortOnDropHandle<()>) {
        let probes = Arc::new(Probes::new(DataLinks::new(self.host.clone(), cluster.to_owned())));
        let own = probes.clone();
        let group = GroupId(self.options.group);
        let role = self.role;
        (probes, AbortOnDropHandle::new(tokio::spawn(async move { own.run(group, role).await })))
    }

    fn request(&self) -> HeartbeatRequest {
        let identity = &self.directory.identity;
        let condition = self.condition.borrow().clone();
        metrics::SPACE.with_label_values(&["used"]).set(condition.used_bytes as i64);
        metrics::SPACE.with_label_values(&["free"]).set(condition.free_bytes as i64);
        let own_address = || (!self.bound.ip().is_unspecified()).then(|| self.bound.to_string());
        HeartbeatRequest {
            cluster: identity.cluster.clone(),
            group_uuid: identity.group_uuid.clone(),
            group: self.options.group,
            role: self.options.role,
            disk_uuid: identity.disk_uuid.clone(),
            address: self.options.advertise.clone().or_else(own_address).unwrap_or_default(),
            port: self.bound.port().into(),
            boot: self.boot,
            condition: Some(condition),
            roll_stamp: self.volumes().map(|volumes| volumes.stamp),
            levels: Some(Levels { stored: self.directory.level(), ..self.host.levels() }),
            ..HeartbeatRequest::default()
        }
    }

    fn volumes(&self) -> Option<Arc<Volumes>> {
        self.standing.borrow().as_ref()?.volumes.clone()
    }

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
        let volumes = reply.roll.take().map(|roll| Arc::new(roll.into())).or_else(|| self.volumes());
        self.standing.send_replace(Some(Standing { reply, until, level, volumes }));
        Ok(())
    }
}
