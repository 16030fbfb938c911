//! Leader election on a Lease, so that only one operator at a time replaces pods.
//!
//! No two clocks are compared. A standby takes over when it has itself seen the Lease unchanged for
//! `TERM`, and a leader gives up sooner than that after its last renewal began.

use std::time::Duration;

use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{MicroTime, ObjectMeta};
use k8s_openapi::jiff::Timestamp;
use kube::api::PostParams;
use kube::{Api, Client, ResourceExt};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::objects::OPERATOR_NAME;

const TERM: Duration = Duration::from_secs(30);
const GIVE_UP_AFTER: Duration = Duration::from_secs(20);
const RENEWAL_INTERVAL: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_secs(2);

/// This operator's part in the election of a leader.
pub struct Candidate {
    api: Api<Lease>,
    identity: String,
    /// The Lease's version, and when it was first seen.
    seen: Option<(Option<String>, Instant)>,
}

impl Candidate {
    pub fn new(client: Client, identity: String) -> Self {
        Self { api: Api::default_namespaced(client), identity, seen: None }
    }

    /// Returns when the request that won was begun.
    pub async fn win(&mut self) -> Instant {
        loop {
            if let Some(began) = self.stand().await {
                return began;
            }
            sleep(POLL).await;
        }
    }

    /// Asks until it has an answer, which is `None` if another holds the Lease.
    async fn stand(&mut self) -> Option<Instant> {
        loop {
            let began = Instant::now();
            match timeout(RENEWAL_INTERVAL, self.claim()).await {
                Ok(Ok(has_won)) => return has_won.then_some(began),
                Ok(Err(error)) => tracing::warn!(%error, "cannot claim the Lease {OPERATOR_NAME}"),
                Err(_) => {}
            }
            sleep(POLL).await;
        }
    }

    /// Returns only when another operator may be about to lead.
    pub async fn hold(&mut self, mut renewed: Instant) {
        loop {
            sleep(RENEWAL_INTERVAL).await;
            let Ok(Some(began)) = timeout_at(renewed + GIVE_UP_AFTER, self.stand()).await else { return };
            renewed = began;
        }
    }

    /// Spares the next leader its wait.
    pub async fn resign(&self) {
        let release = async {
            let mut lease = self.api.get(OPERATOR_NAME).await?;
            if lease.spec.get_or_insert_default().holder_identity.take().as_ref() == Some(&self.identity) {
                self.api.replace(OPERATOR_NAME, &PostParams::default(), &lease).await?;
            }
            kube::Result::<()>::Ok(())
        };
        if !matches!(timeout(POLL, release).await, Ok(Ok(()))) {
            tracing::warn!("cannot release the Lease, so it will have to lapse");
        }
    }

    async fn claim(&mut self) -> kube::Result<bool> {
        let metadata = ObjectMeta { name: Some(OPERATOR_NAME.to_owned()), ..ObjectMeta::default() };
        let mut lease = self.api.get_opt(OPERATOR_NAME).await?.unwrap_or(Lease { metadata, spec: None });
        let version = lease.resource_version();
        self.seen.take_if(|(seen, _)| *seen != version);
        let (_, since) = self.seen.get_or_insert((version.clone(), Instant::now()));
        let spec = lease.spec.get_or_insert_default();
        if spec.holder_identity.as_ref().is_some_and(|holder| *holder != self.identity)
            && since.elapsed() < TERM
        {
            return Ok(false);
        }
        spec.holder_identity = Some(self.identity.clone());
        spec.lease_duration_seconds = Some(TERM.as_secs() as i32);
        spec.renew_time = Some(MicroTime(Timestamp::now()));
        let written = match version {
            Some(_) => self.api.replace(OPERATOR_NAME, &PostParams::default(), &lease).await,
            None => self.api.create(&PostParams::default(), &lease).await,
        };
        written.map(|_| true)
    }
}
