//! The CSI node service. It checks each request and hands it to the stager.

use std::path::PathBuf;

use tonic::Request;

use crate::call::{Answer, answer, constant};
use crate::capability::access;
use crate::capacity::free_bytes;
use crate::clusters::{Clusters, find_volume};
use crate::csi::node_capabilities::{Capability, Kind, Rpc};
use crate::csi::node_server::Node;
use crate::csi::stats_response::{Unit, Usage};
use crate::csi::volume_capability::Mode;
use crate::csi::{
    Empty, HealthResponse, NodeCapabilities, NodeHealthRequest, NodeInfo, PublishRequest, StageRequest,
    StatsRequest, StatsResponse, UnpublishRequest, UnstageRequest, VolumeCapability,
};
use crate::error::{Error, required};
use crate::health;
use crate::mount_point::MountPoint;
use crate::mounts;
use crate::stager::Stager;
use crate::volume_id::VolumeId;

// The node plugin's flags.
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
    /// A private folder for preparing mounts
    #[arg(long, value_name = "DIR")]
    pub scratch_dir: PathBuf,
    #[command(flatten)]
    pub mounts: mounts::Location,
}

/// CSI's node service.
pub struct NodeService {
    settings: Settings,
    stager: Stager,
    clusters: Clusters,
}

fn mode_of(capability: &Option<VolumeCapability>) -> Mode {
    capability.as_ref().and_then(|capability| capability.access_mode).unwrap_or_default().mode()
}

impl NodeService {
    pub fn new(settings: Settings, stager: Stager, clusters: Clusters) -> Self {
        Self { settings, stager, clusters }
    }

    fn mount_point(&self, field: &'static str, path: &str) -> Result<MountPoint, Error> {
        MountPoint::new(required(field, path)?.as_ref(), &self.settings.kubelet_dir)
    }

    fn is_mounted(&self, path: &str) -> bool {
        let mount =
            MountPoint::new(path.as_ref(), &self.settings.kubelet_dir).and_then(|point| point.mount());
        matches!(mount, Ok(Some(mount)) if mount.is_fuse)
    }

    async fn stage(&self, request: &StageRequest) -> Result<Empty, Error> {
        access(request.volume_capability.as_ref())?;
        let staging = self.mount_point("staging path", &request.staging_target_path)?;
        self.stager
            .stage(&VolumeId::parse(&request.volume_id)?, &staging, mode_of(&request.volume_capability))
            .await?;
        Ok(Empty {})
    }

    async fn unstage(&self, request: &UnstageRequest) -> Result<Empty, Error> {
        let staging = self.mount_point("staging path", &request.staging_target_path)?;
        self.stager.unstage(&VolumeId::parse(&request.volume_id)?, &staging).await?;
        Ok(Empty {})
    }

    async fn publish(&self, request: &PublishRequest) -> Result<Empty, Error> {
        let mut options = access(request.volume_capability.as_ref())?;
        options.read_only |= request.readonly;
        let target = self.mount_point("target path", &request.target_path)?;
        let staging = self.mount_point("staging path", &request.staging_target_path)?;
        self.stager
            .publish(
                &VolumeId::parse(&request.volume_id)?,
                &staging,
                &target,
                options,
                mode_of(&request.volume_capability),
            )
            .await?;
        Ok(Empty {})
    }

    /// It asks the metadata service, since a call on the mount would wait for as long as that is down.
    async fn stats(&self, request: &StatsRequest) -> Result<StatsResponse, Error> {
        let path = required("volume path", &request.volume_path)?;
        let id = VolumeId::parse(&request.volume_id)?;
        if !self.is_mounted(path) {
            return Err(Error::NotMounted(path.into()));
        }
        let admin = self.clusters.admin(&id.cluster).await?;
        let volume = find_volume(&admin, &id).await?;
        let total_bytes = match volume.quota_bytes {
            0 => volume.used_bytes.saturating_add(free_bytes(&admin.status().await?, &volume.pools)),
            quota_bytes => quota_bytes,
        };
        let [total, used, inodes] = [total_bytes, volume.used_bytes, volume.inodes]
            .map(|count| i64::try_from(count).unwrap_or(i64::MAX));
        let bytes = Usage { available: (total - used).max(0), total, used, unit: Unit::Bytes.into() };
        Ok(StatsResponse {
            usage: vec![bytes, Usage { used: inodes, unit: Unit::Inodes.into(), ..Usage::default() }],
        })
    }

    async fn health(&self, request: &NodeHealthRequest) -> Result<HealthResponse, Error> {
        let id = VolumeId::parse(&request.volume_id)?;
        let path = &request.volume_publish_path;
        let is_mounted = self.is_mounted(path);
        let mut problems = match health::problems(&self.clusters, &id).await {
            // The kubelet would take an error to mean that nothing has changed.
            Err(Error::UnknownVolume(_)) if is_mounted => {
                vec![health::inaccessible("VolumeDeleted", format!("{id} was deleted while it was mounted"))]
            }
            problems => problems?,
        };
        if !path.is_empty() && !is_mounted {
            problems.push(health::inaccessible("NotMounted", Error::NotMounted(path.into())));
        }
        if is_mounted && !self.stager.is_live(&id).await? {
            problems.push(health::inaccessible("MountEnded", "the mount has no client; replace the pod"));
        }
        Ok(health::report(&id, problems))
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

    async fn node_get_volume_stats(&self, request: Request<StatsRequest>) -> Answer<StatsResponse> {
        // It comes every minute, so its success is not logged.
        answer("NodeGetVolumeStats", "", self.stats(request.get_ref())).await
    }

    async fn node_get_volume_health(&self, request: Request<NodeHealthRequest>) -> Answer<HealthResponse> {
        answer("NodeGetVolumeHealth", "", self.health(request.get_ref())).await
    }

    async fn node_get_capabilities(&self, _: Request<Empty>) -> Answer<NodeCapabilities> {
        let kinds = [
            Kind::StageUnstageVolume,
            Kind::GetVolumeStats,
            Kind::SingleNodeMultiWriter,
            Kind::GetVolumeHealth,
        ];
        let capabilities = kinds.map(|kind| Capability { rpc: Some(Rpc { kind: kind.into() }) }).into();
        constant("NodeGetCapabilities", NodeCapabilities { capabilities }).await
    }

    async fn node_get_info(&self, _: Request<Empty>) -> Answer<NodeInfo> {
        constant("NodeGetInfo", NodeInfo { node_id: self.settings.node_name.clone() }).await
    }
}
