//! The DataServerGroup resource.

use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{PodSettings, Spread, State, Storage};

/// The group's cluster and disks. It holds `code.data` times `storage.size` of file data.
#[derive(Clone, CustomResource, Debug, Deserialize, KubeSchema, Serialize)]
#[kube(
    group = "cpfs.io",
    version = "v1alpha1",
    kind = "DataServerGroup",
    doc = "Data servers of a CpfsCluster, which hold the stripes of one erasure code.",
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
    printcolumn(name = "Code", type_ = "string", json_path = ".status.code"),
    printcolumn(name = "Tolerates", type_ = "integer", json_path = ".status.tolerates"),
    printcolumn(name = "Risk", type_ = "string", json_path = ".status.risk"),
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
    #[serde(default)]
    #[x_kube(validation = Rule::new("self == oldSelf")
        .message("code cannot change; apply a group with the new code, and delete this one"))]
    pub code: CodeSpec,
    pub storage: Storage,
    #[serde(default)]
    pub spread: Spread,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pod: Option<PodSettings>,
}

/// The erasure code. The group has `data` + `parity` servers, and can lose any `parity` of them.
#[derive(Clone, Copy, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(default)]
pub struct CodeSpec {
    /// The data segments in a stripe, from 1 to 12. With 1, every server has a whole copy.
    #[schemars(range(min = 1, max = 12))]
    pub data: i32,
    /// The parity segments in a stripe, from 1 to 3.
    #[schemars(range(min = 1, max = 3))]
    pub parity: i32,
}

impl Default for CodeSpec {
    fn default() -> Self {
        Self { data: 4, parity: 1 }
    }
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
    /// Servers that are up, out of all, such as 4/5.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub servers_up: Option<String>,
    /// The erasure code, such as 4+2.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub code: Option<String>,
    /// How many more servers the group can lose now.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tolerates: Option<i64>,
    /// The failure domains whose loss would lose data, and a code that fits. It is absent if there are none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub risk: Option<String>,
}
