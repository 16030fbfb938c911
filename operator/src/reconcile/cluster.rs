//! The reconciler of CpfsClusters.

use std::sync::Arc;

use cpfs_crds::{CpfsCluster, DataServerGroup};
use k8s_openapi::api::apps::v1::StatefulSet;
use kube::runtime::controller::{Action, Controller};
use kube::runtime::reflector::ObjectRef;
use kube::runtime::watcher;
use kube::{Api, ResourceExt};

use super::apply::apply;
use super::{Context, Error, admin, our_objects, placement, poll_again, publish};
use crate::objects::meta;
use crate::status::{self, Finding};

pub fn controller(context: &Context) -> Controller<CpfsCluster> {
    let client = &context.client;
    let its_cluster =
        |group: DataServerGroup| Some(ObjectRef::new(&group.spec.cluster).within(&group.namespace()?));
    Controller::new(Api::all(client.clone()), watcher::Config::default())
        .owns(Api::<StatefulSet>::all(client.clone()), our_objects())
        .watches(Api::all(client.clone()), watcher::Config::default(), its_cluster)
}

pub async fn reconcile(cluster: Arc<CpfsCluster>, context: Arc<Context>) -> Result<Action, Error> {
    if cluster.metadata.deletion_timestamp.is_some() {
        return Ok(Action::await_change());
    }
    let applied = apply_objects(&cluster, &context).await;
    let report = admin(&cluster)?.status().await;
    let (labels, spec) = (meta::labels(&cluster), &cluster.spec.meta);
    let spread = placement::spread(&context.client, &*cluster, labels, spec.replicas, &spec.spread).await?;

    let before = cluster.status.clone().unwrap_or_default();
    let (verdict, mut after) = status::cluster::assess(&cluster, report.as_ref());
    let findings = vec![Finding::applied(&applied), spread];
    after.state = verdict.state(findings, &before.state, cluster.metadata.generation, &publish::now());
    publish::status(&context, &*cluster, (&before, &after), |status| &status.state).await?;
    applied.map(|()| poll_again(after.state.phase))
}

async fn apply_objects(cluster: &CpfsCluster, context: &Context) -> Result<(), Error> {
    apply(&context.client, meta::service(cluster)).await?;
    apply(&context.client, meta::client_config(cluster)).await?;
    apply(&context.client, meta::stateful_set(cluster, &context.image)).await
}
