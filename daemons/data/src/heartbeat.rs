//! Registers with the metadata service, and keeps the lease without which the server does not serve.

use std::net::SocketAddr;
use std::time::Duration;

use cpfs_disk::Directory;
use cpfs_net::MetaEndpoints;
use cpfs_net::monitor::Health;
use cpfs_proto::registry_client::RegistryClient;
use cpfs_proto::{HeartbeatReply, HeartbeatRequest};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tonic::Code;

use crate::store::Space;
use crate::{Error, Options, metrics};

const INTERVAL: Duration = Duration::from_millis(500);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

/// The last word from the metadata service.
#[derive(Clone)]
pub struct Standing {
    pub reply: HeartbeatReply,
    pub until: Instant,
}

pub struct Heartbeat<'a> {
    pub options: &'a Options,
    pub bound: SocketAddr,
    pub meta: MetaEndpoints,
    pub directory: Directory,
    pub health: Health,
    pub space: watch::Receiver<Space>,
    pub standing: watch::Sender<Option<Standing>>,
}

impl Heartbeat<'_> {
    /// Returns only if this disk must not serve.
    pub async fn run(&mut self) -> Error {
        let mut complaint = None;
        loop {
            let request = self.request();
            let call = |channel| {
                let (request, sent) = (request.clone(), Instant::now());
                async move { Ok((RegistryClient::new(channel).heartbeat(request).await?.into_inner(), sent)) }
            };
            match self.meta.call(Duration::ZERO, call).await {
                Ok((reply, sent)) => {
                    if let Err(error) = self.accept(reply, sent) {
                        return error;
                    }
                    complaint = None;
                }
                Err(status) if status.code() == Code::FailedPrecondition => {
                    return Error::Refused(self.options.dir.clone(), status.message().to_owned());
                }
                Err(status) if complaint.replace(status.code()) == Some(status.code()) => {}
                Err(status) => tracing::warn!("waiting to register: {}", status.message()),
            }
            self.health
                .set_ready(self.standing.borrow().as_ref().is_some_and(|it| it.until > Instant::now()));
            sleep(if complaint.is_some() { RETRY_INTERVAL } else { INTERVAL }).await;
        }
    }

    fn request(&self) -> HeartbeatRequest {
        let (identity, Space { used_bytes, free_bytes }) = (&self.directory.identity, *self.space.borrow());
        metrics::SPACE.with_label_values(&["used"]).set(used_bytes as i64);
        metrics::SPACE.with_label_values(&["free"]).set(free_bytes as i64);
        let own_address = || (!self.bound.ip().is_unspecified()).then(|| self.bound.to_string());
        HeartbeatRequest {
            cluster: identity.cluster.clone(),
            group_uuid: identity.group_uuid.clone(),
            group: self.options.group,
            role: self.options.role,
            disk_uuid: identity.disk_uuid.clone(),
            address: self.options.advertise.clone().or_else(own_address).unwrap_or_default(),
            port: self.bound.port().into(),
            used_bytes,
            free_bytes,
        }
    }

    fn accept(&mut self, reply: HeartbeatReply, sent: Instant) -> Result<(), Error> {
        let identity = &mut self.directory.identity;
        if identity.cluster.is_empty() {
            (identity.cluster, identity.group_uuid) = (reply.cluster.clone(), reply.group_uuid.clone());
            self.directory.save()?;
            tracing::info!(cluster = reply.cluster, "joined the cluster");
        }
        let until = sent.checked_add(Duration::from_millis(reply.lease_ms)).unwrap_or(sent);
        self.standing.send_replace(Some(Standing { reply, until }));
        Ok(())
    }
}
