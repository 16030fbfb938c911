//! The CpfsCluster resource.

use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{PodSettings, Spread, State, Storage, UpgradeProgress, UpgradeSpec};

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
    printcolumn(name = "Risk", type_ = "string", json_path = ".status.risk"),
    printcolumn(name = "Level", type_ = "integer", json_path = ".status.featureLevel", priority = 1),
    printcolumn(
        name = "Message",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Ready\")].message",
        priority = 1
    )
)]
pub struct CpfsClusterSpec {
    pub meta: MetaSpec,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rebalance: Option<RebalanceSpec>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<TlsSpec>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub upgrade: Option<UpgradeSpec>,
}

/// The certificates that every connection needs. With nothing set, the operator makes a CA and renews them.
#[derive(Clone, Debug, Deserialize, KubeSchema, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct TlsSpec {
    /// A Secret in this namespace with a CA's `tls.crt` and `tls.key`, to issue them in place of the operator's own.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub ca_secret_name: Option<String>,
    /// How long each is valid: a number and `m`, `h` or `d`. Each is renewed after a third of it. 90d by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 5))]
    #[x_kube(validation = Rule::new("self.matches('^([1-9][0-9]{1,2}m|[1-9][0-9]{0,2}[hd])$')")
        .message("certificateLifetime must be from 10m to 999d: up to three digits and m, h or d"))]
    pub certificate_lifetime: Option<String>,
}

/// Moves files to where their placement wants them. Removing this stops it.
#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct RebalanceSpec {
    /// Any text, such as a date. Each new value starts a rebalance.
    #[schemars(length(min = 1, max = 60))]
    pub request: String,
    /// Only give `hash` directories their new ranges, and move no data.
    #[serde(default)]
    pub fix_layout_only: bool,
}

/// The metadata servers.
#[derive(Clone, Debug, Deserialize, KubeSchema, Serialize)]
pub struct MetaSpec {
    /// Servers in each shard: 1, 3 or 5. A majority must be up. One can later become three.
    #[serde(default = "default_replicas")]
    #[x_kube(validation = Rule::new("self in [1, 3, 5]").message("replicas must be 1, 3 or 5"))]
    #[x_kube(validation = Rule::new("self == oldSelf || (oldSelf == 1 && self == 3)")
        .message("replicas can only be changed from 1 to 3"))]
    pub replicas: i32,
    /// How many shards the namespace is divided into: a power of two up to 256. It can be raised while in use.
    #[serde(default = "default_shards")]
    #[x_kube(validation = Rule::new("self in [1, 2, 4, 8, 16, 32, 64, 128, 256]")
        .message("shards must be a power of two up to 256"))]
    #[x_kube(validation = Rule::new("self >= oldSelf").message("shards cannot be removed"))]
    pub shards: i32,
    pub storage: Storage,
    #[serde(default)]
    pub spread: Spread,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pod: Option<PodSettings>,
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
    /// The groups that would lose data with one failure domain, with those domains and a code that fits.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub risk: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rebalance: Option<RebalanceProgress>,
    /// The cluster's feature level. A release that lacks it cannot run the cluster.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub feature_level: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub upgrade: Option<UpgradeProgress>,
}

/// How far `spec.rebalance` has come. The condition Rebalanced says whether it is done.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(default, rename_all = "camelCase")]
pub struct RebalanceProgress {
    pub request: String,
    /// FixingLayouts, Moving, Finished or Stopped.
    pub stage: String,
    pub directories: i64,
    pub done_directories: i64,
    pub moved_files: i64,
    pub moved_bytes: i64,
    /// Files that should have moved and could not.
    pub left_files: i64,
    /// What stopped the first of those.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
}
