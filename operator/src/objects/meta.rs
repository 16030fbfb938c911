//! The objects of a CpfsCluster.

use std::ops::Range;

use cpfs_crds::{ADMIN_CONFIG_KEY, CpfsCluster, admin_secret};
use cpfs_proto::{ShardAddresses, ShardList};
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{EnvVar, Service};
use kube::ResourceExt;

use super::secrets::{self, AUTHORITY_KEY};
use super::servers::{self, ORDINAL, Servers};
use super::{Image, Labels, owned_by, pod};

const PORT: i32 = 7400;
const AUTHORITY_FOLDER: &str = "/etc/cpfs/authority";
const CONFIG_FOLDER: &str = "/etc/cpfs/admin";

/// The labels of the metadata servers of every shard.
pub fn labels(cluster: &CpfsCluster) -> Labels {
    super::labels("meta", &[("cpfs.io/cluster", &cluster.name_any())])
}

fn service_name(cluster: &CpfsCluster) -> String {
    format!("{}-meta", cluster.name_any())
}

fn shard_labels(cluster: &CpfsCluster, shard: u32) -> Labels {
    labels(cluster).into_iter().chain([("cpfs.io/shard".to_owned(), shard.to_string())]).collect()
}

pub fn shards(cluster: &CpfsCluster) -> Range<u32> {
    0..u32::try_from(cluster.spec.meta.shards).unwrap_or(1)
}

fn shard_name(cluster: &CpfsCluster, shard: u32) -> String {
    format!("{}-meta-{shard}", cluster.name_any())
}

/// Where to look for the active server of shard 0. A lone server's list has the two that may join it, since a
/// mount cannot be given a new one.
pub fn addresses(cluster: &CpfsCluster) -> Vec<String> {
    first_addresses(cluster, 0, cluster.spec.meta.replicas.max(3))
}

/// What shard 0 is to know of the others. It tells the clients.
pub fn shard_list(cluster: &CpfsCluster) -> ShardList {
    let addresses =
        |shard| ShardAddresses { addresses: first_addresses(cluster, shard, cluster.spec.meta.replicas) };
    ShardList { shards: shards(cluster).skip(1).map(addresses).collect() }
}

/// In replica order. The resolver's search path completes them, whatever the cluster's domain.
fn first_addresses(cluster: &CpfsCluster, shard: u32, count: i32) -> Vec<String> {
    let service = service_name(cluster);
    let namespace = cluster.namespace().unwrap_or_default();
    (0..usize::try_from(count).unwrap_or(0))
        .map(|replica| format!("{}-{replica}.{service}.{namespace}.svc:{PORT}", shard_name(cluster, shard)))
        .collect()
}

pub fn service(cluster: &CpfsCluster) -> Service {
    servers::headless_service(owned_by(cluster, service_name(cluster), labels(cluster)), "meta", PORT)
}

/// Shard 0 issues the volumes' credentials, and has an administrator's config for `kubectl exec`.
pub fn stateful_set(cluster: &CpfsCluster, shard: u32, image: &Image) -> StatefulSet {
    let peers = first_addresses(cluster, shard, cluster.spec.meta.replicas).join(",");
    let mut arguments =
        vec![format!("--shard={shard}"), format!("--replica={ORDINAL}"), format!("--peers={peers}")];
    if shard == 0 {
        arguments.push(format!("--authority={AUTHORITY_FOLDER}/{AUTHORITY_KEY}"));
    }
    let mut container = servers::container("meta", PORT, image, arguments);
    let mut volumes = vec![servers::credential(cluster)];
    if shard == 0 {
        volumes.push(secrets::volume("authority", secrets::authority_name(cluster), AUTHORITY_KEY));
        volumes.push(secrets::volume("config", admin_secret(&cluster.name_any()), ADMIN_CONFIG_KEY));
        let mounts = [pod::mount("authority", AUTHORITY_FOLDER), pod::mount("config", CONFIG_FOLDER)];
        container.volume_mounts.get_or_insert_default().extend(mounts);
        container.env.get_or_insert_default().push(EnvVar {
            name: "CPFS_CONFIG".to_owned(),
            value: Some(format!("{CONFIG_FOLDER}/{ADMIN_CONFIG_KEY}")),
            value_from: None,
        });
    }
    let meta = &cluster.spec.meta;
    Servers {
        metadata: owned_by(cluster, shard_name(cluster, shard), shard_labels(cluster, shard)),
        service: service_name(cluster),
        count: meta.replicas,
        per_domain: 1,
        storage: &meta.storage,
        spread: &meta.spread,
        pod: meta.pod.clone().unwrap_or_default(),
        image,
        container,
        volumes,
    }
    .stateful_set()
}
