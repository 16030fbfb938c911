//! The CSI node service. It checks each request and hands it to the mounter.

use std::path::PathBuf;
use std::sync::Arc;

use tonic::Request;

use crate::call::{Answer, answer, constant};
use crate::capability::{Access, access};
use crate::csi::node_capabilities::{Capability, Kind, Rpc};
use crate::csi::node_server::Node;
use crate::csi::{
    Empty, NodeCapabilities, NodeInfo, PublishRequest, StageRequest, UnpublishRequest, UnstageRequest,
};
use crate::error::{Error, required};
use crate::mount_point::MountPoint;
use crate::mounter::Mounter;
use crate::volume_id::VolumeId;

#[derive(clap::Args)]
pub struct Settings {
    /// The name of this node in Kubernetes
    #[arg(long, value_name = "NAME")]
    pub node_name: String,
    /// The Unix socket to serve CSI on, at a path that is the same for the kubelet
    #[arg(long, value_name = "PATH")]
    pub socket: PathBuf,
    /// The kubelet's root folder; nothing is mounted outside it
    #[arg(long, value_name = "DIR", default_value = "/var/lib/kubelet")]
    pub kubelet_dir: PathBuf,
    /// A private folder for the clients' configs and for preparing mounts
    #[arg(long, value_name = "DIR")]
    pub scratch_dir: PathBuf,
    /// The cpfs program
    #[arg(long, value_name = "PATH", default_value = "/usr/local/bin/cpfs")]
    pub client: PathBuf,
}

pub struct NodeService {
    settings: Settings,
    mounter: Arc<Mounter>,
}

impl NodeService {
    pub fn new(settings: Settings, mounter: Arc<Mounter>) -> Self {
        Self { settings, mounter }
    }

    fn mount_point(&self, field: &'static str, path: &str) -> Result<MountPoint, Error> {
        MountPoint::new(required(field, path)?.as_ref(), &self.settings.kubelet_dir)
    }

    async fn stage(&self, request: &StageRequest) -> Result<Empty, Error> {
        access(request.volume_capability.as_ref())?;
        let staging = self.mount_point("staging path", &request.staging_target_path)?;
        self.mounter.stage(&VolumeId::parse(&request.volume_id)?, &staging).await?;
        Ok(Empty {})
    }

    async fn unstage(&self, request: &UnstageRequest) -> Result<Empty, Error> {
        let staging = self.mount_point("staging path", &request.staging_target_path)?;
        self.mounter.unstage(&VolumeId::parse(&request.volume_id)?, &staging).await?;
        Ok(Empty {})
    }

    async fn publish(&self, request: &PublishRequest) -> Result<Empty, Error> {
        let allowed = access(request.volume_capability.as_ref())?;
        let access = if request.readonly { Access::ReadOnly } else { allowed };
        let target = self.mount_point("target path", &request.target_path)?;
        let staging = self.mount_point("staging path", &request.staging_target_path)?;
        self.mounter.publish(&VolumeId::parse(&request.volume_id)?, &staging, &target, access).await?;
        Ok(Empty {})
    }

    /// Needs neither the client nor the cluster, so a pod can always be deleted.
    async fn unpublish(&self, request: &UnpublishRequest) -> Result<Empty, Error> {
        required("volume ID", &request.volume_id)?;
        let target = self.mount_point("target path", &request.target_path)?;
        target.detach()?;
        target.remove()?;
        Ok(Empty {})
    }
}

#[tonic::async_trait]
impl Node for NodeService {
    async fn node_stage_volume(&self, request: Request<StageRequest>) -> Answer<Empty> {
        answer("NodeStageVolume", &request.get_ref().volume_id, self.stage(request.get_ref())).await
    }

    async fn node_unstage_volume(&self, request: Request<UnstageRequest>) -> Answer<Empty> {
        answer("NodeUnstageVolume", &request.get_ref().volume_id, self.unstage(request.get_ref())).await
    }

    async fn node_publish_volume(&self, request: Request<PublishRequest>) -> Answer<Empty> {
        answer("NodePublishVolume", &request.get_ref().volume_id, self.publish(request.get_ref())).await
    }

    async fn node_unpublish_volume(&self, request: Request<UnpublishRequest>) -> Answer<Empty> {
        answer("NodeUnpublishVolume", &request.get_ref().volume_id, self.unpublish(request.get_ref())).await
    }

    async fn node_get_capabilities(&self, _: Request<Empty>) -> Answer<NodeCapabilities> {
        let capabilities = vec![Capability { rpc: Some(Rpc { kind: Kind::StageUnstageVolume.into() }) }];
        constant("NodeGetCapabilities", NodeCapabilities { capabilities }).await
    }

    async fn node_get_info(&self, _: Request<Empty>) -> Answer<NodeInfo> {
        constant("NodeGetInfo", NodeInfo { node_id: self.settings.node_name.clone() }).await
    }
}
