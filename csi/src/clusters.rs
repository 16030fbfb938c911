//! What the driver asks of Kubernetes: a cluster's metadata servers and credential, and a node's zone.

use std::time::Duration;

use cpfs_crds::{ADMIN_CONFIG_KEY, CpfsCluster, admin_secret};
use cpfs_net::admin::Admin;
use cpfs_net::config::Config;
use cpfs_net::transport::LocalHost;
use cpfs_proto::VolumeStatus;
use k8s_openapi::api::core::v1::{Node, Secret};
use kube::Api;

use crate::error::Error;
use crate::volume_id::{ClusterName, VolumeId};

/// Covers an election, and ends before the provisioner gives up, so that our message is shown.
const ADMIN_TIMEOUT: Duration = Duration::from_secs(8);
const ZONE_LABEL: &str = "topology.kubernetes.io/zone";

/// Finds each CpfsCluster's servers and credential through Kubernetes.
#[derive(Clone)]
pub struct Clusters(kube::Client);

impl Clusters {
    pub fn new(client: kube::Client) -> Self {
        Self(client)
    }

    /// An administrator's.
    pub async fn config(&self, cluster: &ClusterName) -> Result<Config, Error> {
        let api = Api::<CpfsCluster>::namespaced(self.0.clone(), &cluster.namespace);
        let found = api.get_opt(&cluster.name).await;
        let found = found.map_err(|cause| Error::Kubernetes(cluster.clone(), cause.into()))?;
        let status = found.ok_or_else(|| Error::NoCluster(cluster.clone()))?.status.unwrap_or_default();
        if status.meta_addresses.is_empty() {
            return Err(Error::NoAddresses(cluster.clone()));
        }
        let secret = Api::<Secret>::namespaced(self.0.clone(), &cluster.namespace)
            .get(&admin_secret(&cluster.name))
            .await;
        let data = secret
            .map_err(|cause| Error::Kubernetes(cluster.clone(), cause.into()))?
            .data
            .unwrap_or_default();
        let config =
            data.get(ADMIN_CONFIG_KEY).and_then(|bytes| Config::parse(str::from_utf8(&bytes.0).ok()?).ok());
        config.ok_or_else(|| Error::NoAddresses(cluster.clone()))
    }

    /// A node's zone only steers its reads, so a mount goes ahead without it.
    pub async fn zone_of(&self, node: &str) -> Option<String> {
        let found = Api::<Node>::all(self.0.clone()).get_metadata(node).await;
        let found = found.inspect_err(|error| tracing::warn!(%error, "cannot read this node's zone"));
        found.ok()?.metadata.labels?.remove(ZONE_LABEL)
    }

    pub async fn admin(&self, cluster: &ClusterName) -> Result<Admin, Error> {
        admin_with(cluster, &self.config(cluster).await?)
    }

    pub async fn volume(&self, id: &VolumeId) -> Result<VolumeStatus, Error> {
        find_volume(&self.admin(&id.cluster).await?, id).await
    }
}

pub fn admin_with(cluster: &ClusterName, config: &Config) -> Result<Admin, Error> {
    Admin::on(&LocalHost::with(config.credential.clone()), &config.meta, ADMIN_TIMEOUT)
        .map_err(|_| Error::NoAddresses(cluster.clone()))
}

pub async fn find_volume(admin: &Admin, id: &VolumeId) -> Result<VolumeStatus, Error> {
    let found = admin.list_volumes().await?.into_iter().find(|volume| volume.name == id.name);
    found.ok_or_else(|| Error::UnknownVolume(id.to_string()))
}
