//! The DataServerGroup resource.

use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{PodSettings, Spread, State, Storage};

/// The group's cluster and disks. It holds four times `storage.size` of file data.
#[derive(Clone, CustomResource, Debug, Deserialize, KubeSchema, Serialize)]
#[kube(
    group = "cpfs.io",
    version = "v1alpha1",
    kind = "DataServerGroup",
    doc = "Five data servers of a CpfsCluster, which hold stripes of four segments and a parity.",
    namespaced,
    shortname = "dsg",
    category = "cpfs",
    status = "DataServerGroupStatus",
    validation = crate::name_rule(),
    printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"),
    printcolumn(name = "Servers", type_ = "string", json_path = ".status.serversUp"),
    printcolumn(name = "Cluster", type_ = "string", json_path = ".spec.cluster"),
    printcolumn(name = "ID", type_ = "integer", json_path = ".status.id"),
    printcolumn(name = "Pool", type_ = "string", json_path = ".spec.pool"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(
        name = "Message",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Ready\")].message",
        priority = 1
    )
)]
pub struct DataServerGroupSpec {
    /// The name of a CpfsCluster in the same namespace.
    #[schemars(length(max = 40))]
    #[x_kube(validation = Rule::new("self.matches('^[a-z]([-a-z0-9]*[a-z0-9])?$')")
        .message("cluster must be the name of a CpfsCluster in this namespace"))]
    #[x_kube(validation = Rule::new("self == oldSelf").message("a group cannot move to another cluster"))]
    pub cluster: String,
    /// A label for groups that are alike, such as a zone or a kind of disk.
    #[serde(default = "default_pool")]
    #[schemars(length(max = 63))]
    #[x_kube(validation = Rule::new("self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')")
        .message("pool must be lowercase letters, digits and '-'"))]
    #[x_kube(validation = Rule::new("self == oldSelf").message("a group cannot move to another pool"))]
    pub pool: String,
    pub storage: Storage,
    #[serde(default)]
    pub spread: Spread,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pod: Option<PodSettings>,
}

fn default_pool() -> String {
    "default".to_owned()
}

/// What the metadata service last reported.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct DataServerGroupStatus {
    #[serde(flatten)]
    pub state: State,
    /// The number that the metadata service gave the group, which `cpfs layout` shows.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<i64>,
    /// The identity that is written on the group's disks.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub uuid: Option<String>,
    /// Servers that are up, out of five, such as 4/5.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub servers_up: Option<String>,
}
