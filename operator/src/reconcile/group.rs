//! The reconciler of DataServerGroups.

use std::sync::Arc;

use cpfs_crds::{CpfsCluster, DataServerGroup};
use cpfs_layout::levels::FAILURE_DOMAINS;
use cpfs_net::admin::{Admin, AdminError};
use cpfs_proto::{GroupStatus, Phase};
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::Pod;
use kube::api::{Patch, PatchParams};
use kube::runtime::controller::{Action, Controller};
use kube::runtime::reflector::ObjectRef;
use kube::runtime::watcher;
use kube::{Api, ResourceExt};
use serde_json::json;

use super::apply::{api_beside, apply};
use super::{Context, Error, credentials, our_objects, placement, poll_again, publish, servers};
use crate::objects::data;
use crate::rollout::Redundancy;
use crate::status::group::Unreported;
use crate::status::spread::{self, Placed};
use crate::status::{self, Finding};

/// Holds a group, and so its servers, for as long as its cluster may need them.
const FINALIZER: &str = "cpfs.io/group";

pub fn controller(context: &Context) -> Controller<DataServerGroup> {
    let client = &context.client;
    let controller = Controller::<DataServerGroup>::new(Api::all(client.clone()), watcher::Config::default());
    let groups = controller.store();
    let its_groups = move |cluster: CpfsCluster| {
        let members = groups.state().into_iter().filter(move |group| {
            group.namespace() == cluster.namespace() && group.spec.cluster == cluster.name_any()
        });
        members.map(|group| ObjectRef::from_obj(&*group))
    };
    controller.owns(Api::<StatefulSet>::all(client.clone()), our_objects()).watches(
        Api::all(client.clone()),
        watcher::Config::default(),
        its_groups,
    )
}

pub async fn reconcile(group: Arc<DataServerGroup>, context: Arc<Context>) -> Result<Action, Error> {
    // Read afresh: acting on a cache could give the name a number again after its removal.
    let api = api_beside::<DataServerGroup>(&context.client, &*group);
    let Some(group) = api.get_opt(&group.name_any()).await? else { return Ok(Action::await_change()) };
    let is_held = group.finalizers().iter().any(|finalizer| finalizer == FINALIZER);
    let is_going = group.metadata.deletion_timestamp.is_some();
    match (is_held, is_going) {
        (false, false) => return set_held(&api, &group, true).await,
        (false, true) => return Ok(Action::await_change()),
        (true, _) => {}
    }

    let cluster = api_beside::<CpfsCluster>(&context.client, &group).get_opt(&group.spec.cluster).await?;
    let cluster = cluster.filter(|cluster| cluster.metadata.deletion_timestamp.is_none());
    let pods = servers::pods(&context.client, &group, data::labels(&group)).await?;
    let placed = placement::placed(&context.client, &pods, &group.spec.spread).await?;
    let report = match (&cluster, is_going) {
        (None, true) => Ok(None),
        (None, false) => Err(Unreported::NoCluster(group.spec.cluster.clone())),
        (Some(cluster), _) => match credentials::admin(&context.client, cluster).await {
            Ok(admin) if is_going => withdraw(&admin, &group).await,
            Ok(admin) => enrol(&admin, &group, &placed).await.map(Some),
            Err(error) => Err(error),
        }
        .map_err(Unreported::from),
    };
    match report.transpose() {
        None => set_held(&api, &group, false).await,
        Some(report) => {
            keep_running(&context, &group, &pods, &placed, cluster.as_ref(), report.as_ref()).await
        }
    }
}

async fn find(admin: &Admin, group: &DataServerGroup) -> Result<Option<GroupStatus>, AdminError> {
    Ok(admin.status().await?.groups.into_iter().find(|known| known.name == group.name_any()))
}

async fn enrol(admin: &Admin, group: &DataServerGroup, placed: &[Placed]) -> Result<GroupStatus, AdminError> {
    let code = data::code(group);
    let status = admin.status().await?;
    // A group of this name with another code is refused, with the reason.
    let is_it = |known: &GroupStatus| known.name == group.name_any() && known.code() == code;
    let Some(known) = status.groups.into_iter().find(is_it) else {
        return admin.add_group_with_code(&group.name_any(), &group.spec.pool, code).await;
    };
    // It was deleted along with its cluster, and both have been applied again.
    if known.retiring {
        admin.set_retiring(known.id, false).await?;
    }
    // A server that has no node just now most likely has its disk where it was.
    let domain_of = |role: usize| {
        let own = placed.iter().find(|server| server.pod == data::pod_name(group, role));
        own.and_then(|server| server.domain.as_ref()).or(known.domains.get(role)).cloned()
    };
    if let Some(domains) = (0..code.servers()).map(domain_of).collect::<Option<Vec<_>>>()
        && domains != known.domains
        && FAILURE_DOMAINS.is_in(status.feature_level)
        && let Err(error) = admin.set_domains(known.id, domains).await
    {
        tracing::warn!(%error, "cannot record a group's failure domains");
    }
    Ok(known)
}

/// Has the group drained, and removes it from its cluster once that allows it. Returns it if it stays.
async fn withdraw(admin: &Admin, group: &DataServerGroup) -> Result<Option<GroupStatus>, AdminError> {
    let Some(known) = find(admin, group).await? else { return Ok(None) };
    if known.phase() != Phase::Creating && !known.retiring {
        admin.set_retiring(known.id, true).await?;
    }
    if known.files > 0 {
        return Ok(Some(known));
    }
    match admin.remove_group(known.id).await {
        Ok(()) => Ok(None),
        Err(error) if matches!(error.code, tonic::Code::NotFound | tonic::Code::FailedPrecondition) => {
            find(admin, group).await
        }
        Err(error) => Err(error),
    }
}

async fn keep_running(
    context: &Context,
    group: &DataServerGroup,
    pods: &[Pod],
    placed: &[Placed],
    cluster: Option<&CpfsCluster>,
    report: Result<&GroupStatus, &Unreported>,
) -> Result<Action, Error> {
    let (verdict, mut after) = status::group::assess(group, report);
    let mut findings = Vec::new();
    let mut applied = Ok(());
    if let (Some(cluster), Some(id)) = (cluster, after.id) {
        let client = &context.client;
        let set = data::stateful_set(group, id, cluster, &context.image);
        let objects = async {
            apply(client, data::service(group)).await?;
            let is_draining = match report {
                Ok(report) => placement::is_draining_domain(client, group, pods, report).await?,
                Err(_) => false,
            };
            let redundancy = Redundancy::of_group(report.ok(), is_draining);
            findings.push(servers::keep(client, &set, pods, redundancy).await?);
            servers::grow_claims(client, &set).await
        };
        applied = objects.await;
        findings.push(Finding::applied(&applied));
    }
    let code = data::code(group);
    findings.push(spread::assess_group(placed, code, &group.spec.spread.topology_key));
    after.risk = spread::exposure(placed, code).as_ref().map(spread::risk);
    if group.metadata.deletion_timestamp.is_some() {
        findings.push(status::group::deletion_blocked(group, report));
    }

    let before = group.status.clone().unwrap_or_default();
    after.state = verdict.state(findings, &before.state, group.metadata.generation, &publish::now());
    publish::status(context, group, (&before, &after), |status| &status.state).await?;
    applied.map(|()| poll_again(&after.state))
}

/// Adds or removes the finalizer. The change itself brings the next pass.
async fn set_held(api: &Api<DataServerGroup>, group: &DataServerGroup, held: bool) -> Result<Action, Error> {
    let others = group.finalizers().iter().map(String::as_str).filter(|finalizer| *finalizer != FINALIZER);
    let finalizers: Vec<_> = others.chain(held.then_some(FINALIZER)).collect();
    let patch = json!({"metadata": {"finalizers": finalizers, "resourceVersion": group.resource_version()}});
    api.patch(&group.name_any(), &PatchParams::default(), &Patch::Merge(patch)).await?;
    Ok(Action::await_change())
}
