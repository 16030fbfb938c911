//! Finds a cluster's metadata servers from its CpfsCluster.

use std::time::Duration;

use cpfs_crds::CpfsCluster;
use cpfs_net::Admin;
use kube::Api;

use crate::error::Error;
use crate::volume_id::{ClusterName, VolumeId};

/// Covers an election, and ends before the provisioner gives up, so that our message is shown.
const ADMIN_PATIENCE: Duration = Duration::from_secs(8);

pub struct Clusters(kube::Client);

impl Clusters {
    pub fn new(client: kube::Client) -> Self {
        Self(client)
    }

    pub async fn meta_addresses(&self, cluster: &ClusterName) -> Result<Vec<String>, Error> {
        let api = Api::<CpfsCluster>::namespaced(self.0.clone(), &cluster.namespace);
        let found = api.get_opt(&cluster.name).await;
        let found = found.map_err(|cause| Error::Kubernetes(cluster.clone(), cause.into()))?;
        let status = found.ok_or_else(|| Error::NoCluster(cluster.clone()))?.status.unwrap_or_default();
        if status.meta_addresses.is_empty() {
            return Err(Error::NoAddresses(cluster.clone()));
        }
        Ok(status.meta_addresses)
    }

    pub async fn admin(&self, cluster: &ClusterName) -> Result<Admin, Error> {
        let addresses = self.meta_addresses(cluster).await?;
        Admin::new(&addresses, ADMIN_PATIENCE).map_err(|_| Error::NoAddresses(cluster.clone()))
    }

    pub async fn check_exists(&self, id: &VolumeId) -> Result<(), Error> {
        let volumes = self.admin(&id.cluster).await?.list_volumes().await?;
        let exists = volumes.iter().any(|volume| volume.name == id.name);
        if exists { Ok(()) } else { Err(Error::UnknownVolume(id.to_string())) }
    }
}
