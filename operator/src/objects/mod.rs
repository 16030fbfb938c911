//! Pure builders of the objects that the operator owns.

pub mod data;
pub mod meta;
pub mod node_plugin;
mod pod;
pub mod secrets;
mod servers;

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use kube::{Resource, ResourceExt};

pub use pod::Image;
pub use servers::budget;

pub const MANAGED_BY_LABEL: &str = "app.kubernetes.io/managed-by";
pub const OPERATOR_NAME: &str = "cpfs-operator";

/// The labels of a Kubernetes object.
pub type Labels = BTreeMap<String, String>;

/// These go into selectors, which Kubernetes never lets change.
fn labels(component: &str, more: &[(&str, &str)]) -> Labels {
    let common = [
        ("app.kubernetes.io/name", "cpfs"),
        ("app.kubernetes.io/component", component),
        (MANAGED_BY_LABEL, OPERATOR_NAME),
    ];
    common.iter().chain(more).map(|(key, value)| ((*key).to_owned(), (*value).to_owned())).collect()
}

/// The metadata of an object that goes when its owner goes.
fn owned_by(owner: &impl Resource<DynamicType = ()>, name: String, labels: Labels) -> ObjectMeta {
    let reference = owner.controller_owner_ref(&()).map(|mut reference| {
        // A group that cannot go keeps its servers, so a foreground deletion must not wait for them.
        reference.block_owner_deletion = None;
        reference
    });
    ObjectMeta {
        name: Some(name),
        namespace: owner.namespace(),
        labels: Some(labels),
        owner_references: reference.map(|reference| vec![reference]),
        ..ObjectMeta::default()
    }
}

#[cfg(test)]
mod tests;
