//! Keeps a set of servers of either kind to its spec: the StatefulSet, its claims, its budget and its pods.

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use kube::api::{DeleteParams, EvictParams, ListParams, Patch, PatchParams, Preconditions};
use kube::core::Selector;
use kube::{Client, Resource, ResourceExt};
use serde_json::json;

use super::Error;
use super::apply::{api_beside, apply, as_operator, is_ours};
use crate::objects::{self, Labels};
use crate::quantity;
use crate::rollout::{self, Member, Redundancy, Step};
use crate::status::Finding;

const TOO_MANY_REQUESTS: u16 = 429;

fn labelled(labels: Labels) -> ListParams {
    ListParams::default().labels_from(&Selector::from_iter(labels))
}

pub async fn pods(client: &Client, owner: &impl Resource, labels: Labels) -> Result<Vec<Pod>, Error> {
    Ok(api_beside::<Pod>(client, owner).list(&labelled(labels)).await?.items)
}

fn size_of(claim: &PersistentVolumeClaim) -> Option<&str> {
    Some(&claim.spec.as_ref()?.resources.as_ref()?.requests.as_ref()?.get("storage")?.0)
}

fn claim_size(set: &StatefulSet) -> &str {
    let template = set.spec.iter().flat_map(|spec| &spec.volume_claim_templates).flatten().next();
    template.and_then(size_of).unwrap_or_default()
}

/// Replaces at most one pod, and returns the Updated condition.
pub async fn keep(
    client: &Client,
    wanted: &StatefulSet,
    pods: &[Pod],
    redundancy: Redundancy,
) -> Result<Finding, Error> {
    // A spec that Kubernetes refuses must not leave the budget behind the facts.
    let applied = apply_set(client, wanted).await;
    let status = applied.as_ref().ok().and_then(Option::as_ref).and_then(|live| {
        live.status.as_ref().filter(|status| status.observed_generation == live.metadata.generation)
    });
    let pod_named = |name: &str| pods.iter().find(|pod| pod.name_any() == name);
    let member = |ordinal| {
        let name = format!("{}-{ordinal}", wanted.name_any());
        let pod = pod_named(&name);
        Member::new(name, pod, status.and_then(|status| status.update_revision.as_ref()))
    };
    let members: Vec<_> =
        (0..wanted.spec.as_ref().and_then(|spec| spec.replicas).unwrap_or(0)).map(member).collect();
    let most_away = rollout::most_away(&members, redundancy);
    apply(client, objects::budget(wanted, most_away, redundancy != Redundancy::Unknown)).await?;
    let is_observed = status.is_some();
    applied?;
    if let Some(step @ (Step::Evict(ordinal) | Step::Delete(ordinal))) =
        rollout::next_step(&members, redundancy)
        && let Some(pod) = pod_named(&members[ordinal].name)
    {
        replace(client, pod, step).await?;
    }
    Ok(if is_observed { rollout::finding(&members) } else { rollout::unknown() })
}

/// A claim template cannot change, so for larger claims the set is made again around its running pods.
async fn apply_set(client: &Client, wanted: &StatefulSet) -> Result<Option<StatefulSet>, Error> {
    let api = api_beside::<StatefulSet>(client, wanted);
    let name = wanted.name_any();
    match api.get_opt(&name).await?.filter(is_ours) {
        Some(live) if live.metadata.deletion_timestamp.is_some() => Ok(None),
        Some(live) if quantity::is_less(claim_size(&live), claim_size(wanted)) => {
            // If the rest of the spec were refused afterwards, the pods would be left with no set.
            let mut trial = wanted.clone();
            trial.spec.get_or_insert_default().volume_claim_templates =
                live.spec.as_ref().and_then(|spec| spec.volume_claim_templates.clone());
            api.patch(&name, &as_operator().dry_run(), &Patch::Apply(&trial)).await?;
            api.delete(&name, &only(&live, DeleteParams::orphan())).await?;
            Ok(None)
        }
        _ => {
            apply(client, wanted.clone()).await?;
            Ok(api.get_opt(&name).await?)
        }
    }
}

/// It fails if the claims' class allows no expansion.
pub async fn grow_claims(client: &Client, set: &StatefulSet) -> Result<(), Error> {
    let api = api_beside::<PersistentVolumeClaim>(client, set);
    let size = claim_size(set);
    for claim in api.list(&labelled(set.labels().clone())).await? {
        let is_bound = claim.status.as_ref().is_some_and(|status| status.phase.as_deref() == Some("Bound"));
        if is_bound && size_of(&claim).is_some_and(|own| quantity::is_less(own, size)) {
            let patch = json!({"spec": {"resources": {"requests": {"storage": size}}}});
            api.patch(&claim.name_any(), &PatchParams::default(), &Patch::Merge(patch)).await?;
        }
    }
    Ok(())
}

async fn replace(client: &Client, pod: &Pod, step: Step) -> Result<(), Error> {
    let api = api_beside::<Pod>(client, pod);
    let name = pod.name_any();
    let options = only(pod, DeleteParams::default());
    let replaced = match step {
        Step::Delete(_) => api.delete(&name, &options).await.map(drop),
        Step::Evict(_) => api
            .evict(&name, &EvictParams { delete_options: Some(options), ..EvictParams::default() })
            .await
            .map(drop),
    };
    match replaced {
        // The budget has not caught up, or a drain came first.
        Err(kube::Error::Api(status)) if status.code == TOO_MANY_REQUESTS || status.is_not_found() => Ok(()),
        replaced => {
            Ok(replaced.map(|()| tracing::info!(namespace = pod.namespace(), name, "replacing a pod"))?)
        }
    }
}

/// Spares a successor of the same name.
fn only(object: &impl Resource, options: DeleteParams) -> DeleteParams {
    options.preconditions(Preconditions { uid: object.uid(), resource_version: None })
}
