//! Writes a status, and the events that go with it.

use cpfs_crds::State;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use kube::api::Patch;
use kube::runtime::events::{Event, EventType};
use serde::Serialize;
use serde_json::json;

use super::apply::{Namespaced, api_beside, as_operator};
use super::{Context, Error};
use crate::status::{Transition, transitions};

/// The API server refuses an event with a longer note.
const NOTE_BYTES: usize = 1024;

pub fn now() -> Time {
    Time(Timestamp::now())
}

/// Fails with a conflict if `resource` is stale, so that no transition is announced twice.
pub async fn status<K: Namespaced, Status: PartialEq + Serialize>(
    context: &Context,
    resource: &K,
    (before, after): (&Status, &Status),
    state: impl Fn(&Status) -> &State,
) -> Result<(), Error> {
    if before == after {
        return Ok(());
    }
    let name = resource.name_any();
    let patch = json!({
        "apiVersion": K::api_version(&()),
        "kind": K::kind(&()),
        "metadata": {"name": name, "resourceVersion": resource.resource_version()},
        "status": after,
    });
    api_beside::<K>(&context.client, resource)
        .patch_status(&name, &as_operator(), &Patch::Apply(patch))
        .await?;
    for transition in transitions(state(before), state(after)) {
        announce(context, resource, transition).await;
    }
    Ok(())
}

async fn announce<K: Namespaced>(context: &Context, resource: &K, transition: Transition) {
    let Transition { is_warning, reason, mut message } = transition;
    let kind = K::kind(&());
    let name = resource.name_any();
    tracing::info!(%kind, namespace = resource.namespace(), name, reason, "{message}");
    message.truncate(message.floor_char_boundary(NOTE_BYTES));
    let event = Event {
        type_: if is_warning { EventType::Warning } else { EventType::Normal },
        reason,
        note: Some(message),
        action: "Reconcile".to_owned(),
        secondary: None,
    };
    if let Err(error) = context.events.publish(&event, &resource.object_ref(&())).await {
        tracing::warn!(%kind, name, %error, "cannot record an event");
    }
}
