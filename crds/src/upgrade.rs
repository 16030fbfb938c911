//! The parts of a CpfsCluster that concern its feature level.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub const DEFAULT_FINALIZE_AFTER: &str = "24h";

/// What the operator does once an upgrade has been rolled out.
#[derive(Clone, Debug, Deserialize, KubeSchema, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct UpgradeSpec {
    /// How long after the end of a rollout the feature level is raised, which ends the way back to the
    /// earlier release: a time such as 24h or 1h30m, or Never. 24h by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 24))]
    #[x_kube(validation = Rule::new("self.matches('^(Never|0|([0-9]{1,5}[smhd])+)$')")
        .message("finalizeAfter must be Never, or a time in s, m, h or d, such as 24h"))]
    pub finalize_after: Option<String>,
}

/// An upgrade that has not been finalized. The condition Finalized says the same in words.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(default, rename_all = "camelCase")]
pub struct UpgradeProgress {
    /// The feature level that finalizing raises the cluster to.
    pub next_level: i64,
    /// The first 20 servers and mounts that are not known to support it.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub waiting_for: Vec<String>,
    /// When the rollout ended.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rolled_out_at: Option<Time>,
    /// When the operator is to finalize it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub finalize_at: Option<Time>,
}
