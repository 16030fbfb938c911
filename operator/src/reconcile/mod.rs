//! The controllers, which make Kubernetes match the builders and the status match the servers.

mod apply;
mod cluster;
mod credentials;
mod group;
mod node_plugin;
mod placement;
mod publish;
mod servers;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use cpfs_crds::{Phase, State};
use cpfs_net::pki::BadCredential;
use cpfs_net::runtime::monitor;
use futures::{Stream, StreamExt};
use kube::runtime::controller::{self, Action};
use kube::runtime::events::Recorder;
use kube::runtime::watcher;
use kube::{Client, Resource, ResourceExt};
use prometheus::IntCounterVec;
use tokio_util::sync::CancellationToken;

use crate::objects::node_plugin::Settings;
use crate::objects::{Image, MANAGED_BY_LABEL, OPERATOR_NAME};
use crate::status::{self, UPDATED};

/// Kubernetes announces no change that only the metadata service sees, so the operator polls.
const SETTLED_POLL: Duration = Duration::from_secs(10);
const UNSETTLED_POLL: Duration = Duration::from_secs(2);
/// Pods that start together are one change.
const DEBOUNCE: Duration = Duration::from_millis(200);

static RECONCILIATIONS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    monitor::counters("cpfs_operator_reconciliations_total", "Passes over a resource", &["kind", "result"])
});

/// Why a reconciliation fails.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("Kubernetes failed a request: {}", describe(.0))]
    Kubernetes(#[from] kube::Error),
    #[error("{kind} {name} exists and was not made by the operator; remove it, or use another name")]
    Foreign { kind: String, name: String },
    #[error("cannot encode an object: {0}")]
    Encode(#[from] serde_json::Error),
    #[error("the Secret {name} cannot be used: {cause}")]
    Secret { name: String, cause: BadCredential },
    #[error("tls.caSecretName is {0}, and no Secret of that name here has tls.crt and tls.key")]
    NoCa(String),
}

fn describe(error: &kube::Error) -> String {
    match error {
        kube::Error::Api(status) => status.message.clone(),
        other => other.to_string(),
    }
}

/// What every reconciliation shares.
pub struct Context {
    client: Client,
    events: Recorder,
    image: Image,
    node_plugin: Settings,
}

impl Context {
    pub fn new(client: Client, image: Image, node_plugin: Settings) -> Arc<Self> {
        Arc::new(Self {
            events: Recorder::new(client.clone(), OPERATOR_NAME.into()),
            client,
            image,
            node_plugin,
        })
    }
}

/// Runs until `shutdown`. Every step can be repeated, so a pass may be cut off anywhere.
pub async fn run(context: Arc<Context>, shutdown: CancellationToken) {
    let config = controller::Config::default().debounce(DEBOUNCE).concurrency(16);
    let clusters = cluster::controller(&context).with_config(config.clone());
    let groups = group::controller(&context).with_config(config.clone());
    let node_plugin = node_plugin::controller(&context).with_config(config);
    let everything = async {
        tokio::join!(
            drive("CpfsCluster", clusters.run(cluster::reconcile, retry, context.clone())),
            drive("DataServerGroup", groups.run(group::reconcile, retry, context.clone())),
            drive("CSIDriver", node_plugin.run(node_plugin::reconcile, retry, context.clone())),
        )
    };
    tracing::info!(image = context.image.reference, "watching for clusters and groups");
    shutdown.run_until_cancelled(everything).await;
}

async fn drive<T>(
    kind: &str,
    passes: impl Stream<Item = Result<T, controller::Error<Error, watcher::Error>>>,
) {
    let mut passes = std::pin::pin!(passes);
    while let Some(pass) = passes.next().await {
        match pass {
            Ok(_) => RECONCILIATIONS.with_label_values(&[kind, "ok"]).inc(),
            Err(controller::Error::QueueError(error)) => {
                tracing::warn!(kind, %error, "cannot watch; check that the CRDs and RBAC rules are installed");
            }
            // `retry` has reported a failed pass, and a resource that has gone needs none.
            Err(_) => {}
        }
    }
}

fn retry<K: Resource<DynamicType = ()>>(resource: Arc<K>, error: &Error, _: Arc<Context>) -> Action {
    let kind = K::kind(&());
    let name = resource.name_any();
    // The cache was behind, and the newer version is on its way.
    let is_stale = matches!(error, Error::Kubernetes(kube::Error::Api(status)) if status.is_conflict());
    if !is_stale {
        tracing::warn!(%kind, namespace = resource.namespace(), name, %error, "cannot reconcile");
    }
    RECONCILIATIONS.with_label_values(&[&*kind, if is_stale { "stale" } else { "error" }]).inc();
    Action::requeue(UNSETTLED_POLL)
}

fn poll_again(state: &State) -> Action {
    let is_updated =
        state.conditions.iter().any(|condition| condition.type_ == UPDATED && condition.status == "True");
    let is_moving = state.conditions.iter().any(|condition| status::is_moving(&condition.reason));
    Action::requeue(if state.phase == Phase::Ready && is_updated && !is_moving {
        SETTLED_POLL
    } else {
        UNSETTLED_POLL
    })
}

fn our_objects() -> watcher::Config {
    watcher::Config::default().labels(&format!("{MANAGED_BY_LABEL}={OPERATOR_NAME}"))
}
