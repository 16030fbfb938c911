//! Server-side apply, skipped when it would change nothing.

use std::fmt::Debug;

use k8s_openapi::NamespaceResourceScope;
use kube::api::{Patch, PatchParams};
use kube::{Api, Client, Resource, ResourceExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use siphasher::sip::SipHasher13;

use super::Error;
use crate::objects::{MANAGED_BY_LABEL, OPERATOR_NAME};
use crate::quantity;

/// A field that we no longer set would otherwise look like one of the API server's defaults.
const HASH_ANNOTATION: &str = "cpfs.io/applied-hash";

/// A kind of Kubernetes object that lives in a namespace.
pub trait Namespaced:
    Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + DeserializeOwned + Serialize
{
}

impl<K> Namespaced for K where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope>
        + Clone
        + Debug
        + DeserializeOwned
        + Serialize
{
}

/// The API of a kind, in the namespace of `neighbour`.
pub fn api_beside<K: Namespaced>(client: &Client, neighbour: &impl Resource) -> Api<K> {
    Api::namespaced(client.clone(), &neighbour.namespace().unwrap_or_default())
}

pub fn as_operator() -> PatchParams {
    PatchParams::apply(OPERATOR_NAME).force()
}

pub fn is_ours(live: &impl Resource) -> bool {
    live.labels().get(MANAGED_BY_LABEL).is_some_and(|manager| manager == OPERATOR_NAME)
        || live.annotations().contains_key(HASH_ANNOTATION)
}

pub async fn apply<K: Namespaced>(client: &Client, mut wanted: K) -> Result<(), Error> {
    let hash = SipHasher13::new().hash(&serde_json::to_vec(&wanted)?);
    wanted.annotations_mut().insert(HASH_ANNOTATION.to_owned(), format!("{hash:016x}"));
    let api = api_beside::<K>(client, &wanted);
    let kind = K::kind(&());
    let name = wanted.name_any();
    if let Some(live) = api.get_opt(&name).await? {
        if !is_ours(&live) {
            return Err(Error::Foreign { kind: kind.into_owned(), name });
        }
        if contains(&serde_json::to_value(&live)?, &serde_json::to_value(&wanted)?) {
            return Ok(());
        }
    }
    api.patch(&name, &as_operator(), &Patch::Apply(&wanted)).await?;
    tracing::info!(%kind, namespace = wanted.namespace(), name, "applied");
    Ok(())
}

/// Whether `live` is `wanted` with only fields added, as the API server adds its defaults.
fn contains(live: &Value, wanted: &Value) -> bool {
    match (live, wanted) {
        (Value::Object(live), Value::Object(wanted)) => {
            wanted.iter().all(|(key, wanted)| match live.get(key) {
                None => is_empty(wanted),
                Some(live) if key == "requests" || key == "limits" => has_amounts(live, wanted),
                Some(live) => contains(live, wanted),
            })
        }
        (Value::Array(live), Value::Array(wanted)) => {
            live.len() == wanted.len() && live.iter().zip(wanted).all(|(live, wanted)| contains(live, wanted))
        }
        _ => live == wanted,
    }
}

/// The API server stores none of these.
fn is_empty(value: &Value) -> bool {
    value == ""
        || value.as_array().is_some_and(Vec::is_empty)
        || value.as_object().is_some_and(|fields| fields.values().all(is_empty))
}

fn has_amounts(live: &Value, wanted: &Value) -> bool {
    wanted.as_object().into_iter().flatten().all(|(name, wanted)| {
        live[name].as_str().zip(wanted.as_str()).is_some_and(|(live, wanted)| quantity::is_same(live, wanted))
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_api_servers_own_spelling_is_not_drift() {
        let wanted = json!({"requests": {"cpu": "0.5"}, "limits": {}, "tolerations": []});
        assert!(contains(&json!({"requests": {"cpu": "500m"}}), &wanted));
        assert!(!contains(&json!({"requests": {"cpu": "50m"}}), &wanted));
    }

    #[test]
    fn defaults_are_not_drift_but_edits_are() {
        let wanted = json!({"replicas": 5, "ports": [{"port": 1}]});
        assert!(contains(
            &json!({"replicas": 5, "ports": [{"port": 1, "protocol": "TCP"}], "x": 0}),
            &wanted
        ));
        assert!(!contains(&json!({"replicas": 4, "ports": [{"port": 1}]}), &wanted));
        assert!(!contains(&json!({"replicas": 5, "ports": []}), &wanted));
        assert!(!contains(&json!({"replicas": 5}), &wanted));
    }
}
