//! The settings that metadata servers and data servers have in common.

use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The node label whose value differs on every node.
pub const NODE_TOPOLOGY_KEY: &str = "kubernetes.io/hostname";

/// The claim of each server. Claims outlive the resource, and are adopted when it is applied again.
#[derive(Clone, Debug, Deserialize, KubeSchema, Serialize)]
#[serde(rename_all = "camelCase")]
#[x_kube(validation = Rule::new("has(self.storageClassName) == has(oldSelf.storageClassName)")
    .message("storageClassName cannot be changed"))]
pub struct Storage {
    /// The size of each claim, such as 100Gi. It can grow.
    #[schemars(length(max = 32))]
    #[x_kube(validation = Rule::new("isQuantity(self) && !quantity(self).isLessThan(quantity('256Mi'))")
        .message("size must be a quantity of at least 256Mi, such as 100Gi"))]
    #[x_kube(validation = Rule::new("!isQuantity(self) || !quantity(self).isLessThan(quantity(oldSelf))")
        .message("size cannot shrink"))]
    pub size: String,
    /// The class of each claim. If it is absent, the default StorageClass is used.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253))]
    #[x_kube(validation = Rule::new("self == oldSelf").message("storageClassName cannot be changed"))]
    pub storage_class_name: Option<String>,
}

/// How the servers are kept apart, so that one failure takes no more than can be lost.
#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Spread {
    /// The node label whose values are the failure domains.
    #[schemars(length(min = 1, max = 317))]
    pub topology_key: String,
    /// Leave a server unscheduled rather than put too many in one failure domain: two metadata servers, or
    /// more data servers than their group has parities.
    pub required: bool,
}

impl Default for Spread {
    fn default() -> Self {
        Self { topology_key: NODE_TOPOLOGY_KEY.to_owned(), required: false }
    }
}
