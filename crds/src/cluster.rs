//! The CpfsCluster resource.

use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Spread, State, Storage};

/// The metadata servers of the filesystem. DataServerGroups give it room for files.
#[derive(Clone, CustomResource, Debug, Deserialize, KubeSchema, Serialize)]
#[kube(
    group = "cpfs.io",
    version = "v1alpha1",
    kind = "CpfsCluster",
    doc = "A CPFS filesystem.",
    namespaced,
    category = "cpfs",
    status = "CpfsClusterStatus",
    validation = crate::name_rule(),
    printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"),
    printcolumn(name = "Meta", type_ = "string", json_path = ".status.metaServersUp"),
    printcolumn(name = "Groups", type_ = "string", json_path = ".status.groupsReady"),
    printcolumn(name = "Active", type_ = "string", json_path = ".status.activeMetaServer"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(
        name = "Message",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Ready\")].message",
        priority = 1
    )
)]
pub struct CpfsClusterSpec {
    pub meta: MetaSpec,
}

/// The metadata servers.
#[derive(Clone, Debug, Deserialize, KubeSchema, Serialize)]
pub struct MetaSpec {
    /// Servers in each shard: 1, 3 or 5. A majority must be up.
    #[serde(default = "default_replicas")]
    #[x_kube(validation = Rule::new("self in [1, 3, 5]").message("replicas must be 1, 3 or 5"))]
    #[x_kube(validation = Rule::new("self == oldSelf").message("replicas cannot be changed"))]
    pub replicas: i32,
    /// How many shards the namespace is divided into. Only 1 is supported.
    #[serde(default = "default_shards")]
    #[x_kube(validation = Rule::new("self == 1").message("shards must be 1 in this version of CPFS"))]
    pub shards: i32,
    pub storage: Storage,
    #[serde(default)]
    pub spread: Spread,
}

fn default_replicas() -> i32 {
    3
}

fn default_shards() -> i32 {
    1
}

/// What the metadata service last reported.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct CpfsClusterStatus {
    #[serde(flatten)]
    pub state: State,
    /// The identity that is written on every disk of the cluster.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub uuid: Option<String>,
    /// Where clients reach the metadata servers, as HOST:PORT.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub meta_addresses: Vec<String>,
    /// The pod of the active metadata server.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub active_meta_server: Option<String>,
    /// Metadata servers that are up, out of all, such as 2/3.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub meta_servers_up: Option<String>,
    /// Groups that are Ready, out of all, such as 1/2.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub groups_ready: Option<String>,
}
