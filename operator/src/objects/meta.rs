//! The objects of a CpfsCluster.

use cpfs_crds::CpfsCluster;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{ConfigMap, ConfigMapVolumeSource, EnvVar, Service, Volume};
use kube::ResourceExt;

use super::servers::{self, ORDINAL, Servers};
use super::{Image, Labels, owned_by, pod};

const PORT: i32 = 7400;
const CONFIG_VOLUME: &str = "config";
const CONFIG_FOLDER: &str = "/etc/cpfs";
const CONFIG_FILE: &str = "client.yaml";

/// The labels of the metadata servers of every shard.
pub fn labels(cluster: &CpfsCluster) -> Labels {
    super::labels("meta", &[("cpfs.io/cluster", &cluster.name_any())])
}

fn service_name(cluster: &CpfsCluster) -> String {
    format!("{}-meta", cluster.name_any())
}

fn shard_name(cluster: &CpfsCluster) -> String {
    format!("{}-meta-0", cluster.name_any())
}

fn config_name(cluster: &CpfsCluster) -> String {
    format!("{}-client", cluster.name_any())
}

pub fn pod_name(cluster: &CpfsCluster, replica: usize) -> String {
    format!("{}-{replica}", shard_name(cluster))
}

/// In replica order. The resolver's search path completes them, whatever the cluster's domain.
pub fn addresses(cluster: &CpfsCluster) -> Vec<String> {
    let (service, namespace) = (service_name(cluster), cluster.namespace().unwrap_or_default());
    (0..usize::try_from(cluster.spec.meta.replicas).unwrap_or(0))
        .map(|replica| format!("{}.{service}.{namespace}.svc:{PORT}", pod_name(cluster, replica)))
        .collect()
}

pub fn service(cluster: &CpfsCluster) -> Service {
    servers::headless_service(owned_by(cluster, service_name(cluster), labels(cluster)), "meta", PORT)
}

/// The file for `cpfs --config`. Metadata pods have it, so that `kubectl exec` can administer.
pub fn client_config(cluster: &CpfsCluster) -> ConfigMap {
    let text = format!("meta: {}\n", serde_json::Value::from(addresses(cluster)));
    ConfigMap {
        metadata: owned_by(cluster, config_name(cluster), labels(cluster)),
        data: Some([(CONFIG_FILE.to_owned(), text)].into()),
        ..ConfigMap::default()
    }
}

pub fn stateful_set(cluster: &CpfsCluster, image: &Image) -> StatefulSet {
    let arguments = vec![format!("--replica={ORDINAL}"), format!("--peers={}", addresses(cluster).join(","))];
    let mut container = servers::container("meta", PORT, image, arguments);
    container.volume_mounts.get_or_insert_default().push(pod::mount(CONFIG_VOLUME, CONFIG_FOLDER));
    container.env.get_or_insert_default().push(EnvVar {
        name: "CPFS_CONFIG".to_owned(),
        value: Some(format!("{CONFIG_FOLDER}/{CONFIG_FILE}")),
        value_from: None,
    });
    let config = Volume {
        name: CONFIG_VOLUME.to_owned(),
        config_map: Some(ConfigMapVolumeSource { name: config_name(cluster), ..Default::default() }),
        ..Volume::default()
    };
    let mut labels = labels(cluster);
    labels.insert("cpfs.io/shard".to_owned(), "0".to_owned());
    let meta = &cluster.spec.meta;
    Servers {
        metadata: owned_by(cluster, shard_name(cluster), labels),
        service: service_name(cluster),
        count: meta.replicas,
        storage: &meta.storage,
        spread: &meta.spread,
        image,
        container,
        volumes: Some(vec![config]),
    }
    .stateful_set()
}
