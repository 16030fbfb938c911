//! The reconciler of CpfsClusters.

use std::sync::Arc;

use cpfs_crds::{CpfsCluster, DataServerGroup, RebalanceProgress};
use cpfs_layout::levels;
use cpfs_net::admin::Admin;
use cpfs_proto::{ClusterStatus, RebalanceStage};
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::Pod;
use kube::api::ListParams;
use kube::runtime::controller::{Action, Controller};
use kube::runtime::reflector::ObjectRef;
use kube::runtime::watcher;
use kube::{Api, ResourceExt};

use super::apply::{api_beside, apply};
use super::{Context, Error, credentials, our_objects, placement, poll_again, publish, servers};
use crate::objects::meta;
use crate::rollout::Redundancy;
use crate::status::upgrade::{self, Assessment};
use crate::status::{self, Finding, rebalance};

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
    let client = &context.client;
    let spec = &cluster.spec.meta;
    let issued = credentials::keep(&context, &cluster).await;
    let pods = servers::pods(client, &*cluster, meta::labels(&cluster)).await?;
    let admin = credentials::admin(client, &cluster).await;
    let report = async { admin.clone()?.status().await }.await;
    let mut updated = Vec::new();
    let mut spread = Vec::new();
    let mut applied = apply(client, meta::service(&cluster)).await;
    for shard in meta::shards(&cluster) {
        let set = meta::stateful_set(&cluster, shard, &context.image);
        let is_its =
            |pod: &&Pod| set.labels().iter().all(|(key, value)| pod.labels().get(key) == Some(value));
        let pods: Vec<_> = pods.iter().filter(is_its).cloned().collect();
        let keep = async {
            let redundancy = Redundancy::of_shard(report.as_ref().ok(), shard, spec.replicas);
            updated.push(servers::keep(client, &set, &pods, redundancy).await?);
            servers::grow_claims(client, &set).await
        };
        applied = applied.and(keep.await);
        let placed = placement::placed(client, &pods, &spec.spread).await?;
        spread.push(status::spread::assess(&placed, spec.replicas, &spec.spread.topology_key));
    }
    if let (Ok(admin), Ok(report), Ok(())) = (&admin, &report, &applied) {
        name_shards(admin, &cluster, report).await;
    }
    let applied = issued.and(applied);
    let is_rolling = updated.iter().any(|finding| finding.holds == Some(false));
    let mut findings = Vec::from_iter(worst(updated));
    findings.push(Finding::applied(&applied));
    let groups = api_beside::<DataServerGroup>(client, &*cluster).list(&ListParams::default()).await?.items;
    let (risk, group_faults) = status::cluster::risks(&cluster, &groups);
    findings.extend(worst(spread).map(|own| status::spread::with_groups(own, group_faults)));

    let before = cluster.status.clone().unwrap_or_default();
    let (verdict, mut after) = status::cluster::assess(&cluster, report.as_ref());
    let reached = admin.as_ref().ok().zip(report.as_ref().ok());
    let assessment = follow_upgrade(&cluster, reached, is_rolling).await;
    findings.push(assessment.finding);
    after.risk = risk;
    after.upgrade = assessment.progress;
    after.rebalance = follow_rebalance(&cluster, reached).await;
    if let Some(spec) = &cluster.spec.rebalance {
        findings.push(rebalance::finding(
            after.rebalance.as_ref().filter(|status| status.request == spec.request),
        ));
    }
    after.state = verdict.state(findings, &before.state, cluster.metadata.generation, &publish::now());
    publish::status(&context, &*cluster, (&before, &after), |status| &status.state).await?;
    applied.map(|()| poll_again(&after.state))
}

/// Of the shards' findings on one condition.
fn worst(findings: Vec<Finding>) -> Option<Finding> {
    findings.into_iter().min_by_key(|finding| (finding.holds != Some(false), finding.holds.is_some()))
}

/// Tells shard 0 of the other shards' servers, unless it has them all. The next pass tries again.
async fn name_shards(admin: &Admin, cluster: &CpfsCluster, report: &ClusterStatus) {
    let list = meta::shard_list(cluster);
    let known = report.meta.iter().filter(|server| server.shard > 0).map(|server| &server.address);
    if known.ne(list.shards.iter().flat_map(|shard| &shard.addresses))
        && let Err(error) = admin.set_shards(list).await
    {
        tracing::warn!(%error, "cannot add shards");
    }
}

/// Finalizes an upgrade that is due. The next pass sees the new level, or tries again.
async fn follow_upgrade(
    cluster: &CpfsCluster,
    reached: Option<(&Admin, &ClusterStatus)>,
    is_rolling: bool,
) -> Assessment {
    let before = cluster.status.as_ref().and_then(|status| status.upgrade.clone());
    let Some((admin, report)) = reached else { return Assessment::unreported(before) };
    if report.feature_level >= levels::NEWEST {
        return Assessment::finalized(report.feature_level);
    }
    let Ok(report) = admin.upgrade_status().await else { return Assessment::unreported(before) };
    let spec = cluster.spec.upgrade.as_ref();
    let assessment = upgrade::assess(spec, before.as_ref(), &report, is_rolling, &publish::now());
    if let Some(level) = assessment.due_level
        && let Err(error) = admin.finalize_upgrade(level).await
    {
        tracing::warn!(%error, "cannot finalize the upgrade");
    }
    assessment
}

/// Starts or stops a rebalance as the spec asks. The status remembers which request has been made.
async fn follow_rebalance(
    cluster: &CpfsCluster,
    reached: Option<(&Admin, &ClusterStatus)>,
) -> Option<RebalanceProgress> {
    let before = cluster.status.as_ref().and_then(|status| status.rebalance.clone());
    let Some((admin, report)) = reached.map(|(admin, report)| (admin, report.rebalance.as_ref())) else {
        return before;
    };
    let done = match (&cluster.spec.rebalance, &before) {
        (Some(spec), Some(before)) if before.request == spec.request => {
            Ok(Some(rebalance::progress(before.clone(), report)))
        }
        (Some(spec), _) => admin.rebalance(rebalance::request_for(spec)).await.map(|()| {
            let stage = RebalanceStage::FixingLayouts.to_string();
            Some(RebalanceProgress { request: spec.request.clone(), stage, ..Default::default() })
        }),
        (None, Some(before)) if report.is_some_and(|report| rebalance::is_for(report, &before.request)) => {
            admin.stop_rebalance().await.map(|()| None)
        }
        (None, _) => Ok(None),
    };
    done.inspect_err(|error| tracing::warn!(%error, "cannot start or stop a rebalance")).unwrap_or(before)
}
