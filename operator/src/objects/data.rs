//! The objects of a DataServerGroup.

use cpfs_crds::{CodeSpec, CpfsCluster, DataServerGroup};
use cpfs_layout::Code;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::Service;
use kube::ResourceExt;

use super::servers::{self, ORDINAL, Servers};
use super::{Image, Labels, meta, owned_by};

const PORT: i32 = 7401;

pub fn labels(group: &DataServerGroup) -> Labels {
    super::labels("data", &[("cpfs.io/cluster", &group.spec.cluster), ("cpfs.io/group", &group.name_any())])
}

fn name(group: &DataServerGroup) -> String {
    format!("{}-data", group.name_any())
}

/// The definition allows only codes that there are.
pub fn code(group: &DataServerGroup) -> Code {
    let CodeSpec { data, parity } = group.spec.code;
    Code::new(data.unsigned_abs(), parity.unsigned_abs()).unwrap_or_default()
}

pub fn pod_name(group: &DataServerGroup, role: usize) -> String {
    format!("{}-{role}", name(group))
}

pub fn service(group: &DataServerGroup) -> Service {
    servers::headless_service(owned_by(group, name(group), labels(group)), "data", PORT)
}

/// Nothing is advertised: the source of a server's heartbeats is its pod's address, and is never
/// as stale as a cached DNS answer.
pub fn stateful_set(group: &DataServerGroup, id: i64, cluster: &CpfsCluster, image: &Image) -> StatefulSet {
    let arguments = vec![
        format!("--meta={}", meta::addresses(cluster).join(",")),
        format!("--group={id}"),
        format!("--role={ORDINAL}"),
        // A local volume is often a folder on a larger disk, which nothing else would limit.
        format!("--capacity={}", group.spec.storage.size),
    ];
    Servers {
        metadata: owned_by(group, name(group), labels(group)),
        service: name(group),
        count: code(group).servers() as i32,
        per_domain: code(group).parity() as i32,
        storage: &group.spec.storage,
        spread: &group.spec.spread,
        pod: group.spec.pod.clone().unwrap_or_default(),
        image,
        container: servers::container("data", PORT, image, arguments),
        volumes: vec![servers::credential(cluster)],
    }
    .stateful_set()
}
