//! The administration API.

use std::time::{Duration, SystemTime};

use cpfs_layout::InodeNumber;
use cpfs_net::MetaEndpoints;
use cpfs_net::security::{Authority, Identity, LONGEST_LIFETIME};
use cpfs_proto::admin_server::Admin;
use cpfs_proto::command::Kind;
use cpfs_proto::{
    AddGroup, AddGroupRequest, BackupBytes, CheckRequest, ClusterStatus, CreateVolume, CredentialRequest,
    Empty, FinalizeRequest, GroupId, GroupStatus, IssuedCredential, MetaRole, MetaStatus, RebalanceRequest,
    RebalanceStatus, Retirement, Setting, ShardList, Time, UpgradeStatus, VolumeList, VolumeName,
    VolumeRecord, VolumeSpec, VolumeStatus,
};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use tonic::{Request, Response, Status};

use super::{Services, settings};
use crate::replicated::store::keys;
use crate::tasks::backup;
use crate::tasks::maintenance;
use crate::tasks::moving;
use crate::tasks::shards;

const LEVEL_POLL: Duration = Duration::from_millis(10);

type Answer<Message> = Result<Response<Message>, Status>;

fn volume_status(record: VolumeRecord) -> VolumeStatus {
    let VolumeSpec { name, quota_bytes, pools, .. } = record.spec.unwrap_or_default();
    VolumeStatus { name, quota_bytes, used_bytes: record.used_bytes, inodes: record.inodes, pools }
}

type Reports = BoxStream<'static, Result<cpfs_proto::Progress, Status>>;

impl Services {
    /// What this server believes, which is stale if another has taken over.
    pub fn overview(&self) -> Result<ClusterStatus, Status> {
        let server = |(replica, (role, address)): (usize, (MetaRole, &String))| MetaStatus {
            name: format!("meta-0-{replica}"),
            shard: 0,
            role: role.into(),
            address: address.clone(),
        };
        let meta = self.0.roles()?.into_iter().zip(&self.0.peers.addresses).enumerate().map(server).collect();
        Ok(self.0.with(|coordinator| coordinator.status(meta))??)
    }

    pub fn volumes(&self) -> Result<Vec<VolumeStatus>, Status> {
        let records = self.0.store.rows.read().scan(keys::volumes(), usize::MAX)?;
        Ok(self.0.with(|it| {
            records.into_iter().map(|(_, record)| volume_status(it.whole_volume(record))).collect()
        })?)
    }

    async fn change_volume(&self, name: &str, command: Kind) -> Answer<VolumeStatus> {
        self.0.propose(command).await?;
        let record = self.0.store.rows.read().volume_named(name)?;
        Ok(self.0.with(|coordinator| Response::new(volume_status(coordinator.whole_volume(record))))?)
    }

    fn require_unrestored(&self) -> Result<(), Status> {
        let reason = "the metadata came from a backup; run `cpfs fsck --repair` first";
        if self.0.store.rows.read().cluster()?.restored {
            Err(Status::failed_precondition(reason))
        } else {
            Ok(())
        }
    }

    async fn change(&self, command: Kind) -> Answer<Empty> {
        self.0.propose(command).await?;
        Ok(Response::new(Empty {}))
    }
}

#[tonic::async_trait]
impl Admin for Services {
    type ScrubStream = Reports;
    type CheckStream = Reports;
    type AcceptLossStream = Reports;
    type PlanRebalanceStream = BoxStream<'static, Result<RebalanceStatus, Status>>;
    type BackupStream = BoxStream<'static, Result<BackupBytes, Status>>;

    async fn status(&self, _: Request<Empty>) -> Answer<ClusterStatus> {
        self.0.confirm().await?;
        shards::census(&self.0.context()?).await;
        self.overview().map(Response::new)
    }

    async fn get_upgrade_status(&self, _: Request<Empty>) -> Answer<UpgradeStatus> {
        self.0.confirm().await?;
        shards::census(&self.0.context()?).await;
        let own_servers = self.0.programs()?;
        Ok(Response::new(self.0.with(|coordinator| coordinator.upgrade_status(own_servers))??))
    }

    async fn finalize_upgrade(&self, request: Request<FinalizeRequest>) -> Answer<Empty> {
        self.0.confirm().await?;
        let level = request.into_inner().level;
        let context = self.0.context()?;
        shards::census(&context).await;
        let own_servers = self.0.programs()?;
        self.0.with(|coordinator| coordinator.begin_raising_level(level, own_servers))??;
        while self.0.store.rows.read().level()? < level {
            if context.over.is_cancelled() {
                return Err(Status::unavailable("it is no longer the active server"));
            }
            tokio::time::sleep(LEVEL_POLL).await;
        }
        Ok(Response::new(Empty {}))
    }

    async fn set_shards(&self, request: Request<ShardList>) -> Answer<Empty> {
        let list = request.into_inner();
        for shard in &list.shards {
            MetaEndpoints::new(&self.0.peers.host, &shard.addresses)
                .map_err(|bad| Status::invalid_argument(bad.to_string()))?;
        }
        self.change(Kind::SetShards(list)).await
    }

    async fn issue_credential(&self, request: Request<CredentialRequest>) -> Answer<IssuedCredential> {
        self.0.confirm().await?;
        let CredentialRequest { volume, read_only, lifetime_seconds } = request.into_inner();
        let root = self.0.store.rows.read().volume_named(&volume)?.root;
        let lifetime = Duration::from_secs(lifetime_seconds);
        if lifetime.is_zero() || lifetime > LONGEST_LIFETIME {
            return Err(Status::invalid_argument("a credential lasts from a second to 3650 days"));
        }
        let lacking =
            || Status::failed_precondition("the active metadata server has no CA; start it with --authority");
        let path = self.0.authority.as_ref().ok_or_else(lacking)?;
        let issued = Authority::load(path)
            .and_then(|it| it.issue(Identity::Client { root, read_only }, SystemTime::now(), lifetime));
        let issued = issued.map_err(|cause| {
            Status::failed_precondition(format!("cannot use the authority {path:?}: {cause}"))
        })?;
        tracing::info!(volume, read_only, lifetime_seconds, "issued a credential");
        Ok(Response::new(IssuedCredential { pem: issued.pem().to_owned() }))
    }

    async fn add_group(&self, request: Request<AddGroupRequest>) -> Answer<GroupStatus> {
        let add = AddGroup { request: Some(request.into_inner()), uuid: uuid::Uuid::new_v4().to_string() };
        let id = self.0.propose(Kind::AddGroup(add)).await?.subject as u32;
        let status = self.0.with(|coordinator| coordinator.group_status(id))?;
        status
            .map(Response::new)
            .ok_or_else(|| Status::aborted("the group was removed as soon as it was added"))
    }

    async fn set_retiring(&self, request: Request<Retirement>) -> Answer<Empty> {
        self.change(Kind::SetRetiring(request.into_inner())).await
    }

    async fn remove_group(&self, request: Request<GroupId>) -> Answer<Empty> {
        shards::remove_group(&self.0.context()?, request.into_inner().id).await?;
        Ok(Response::new(Empty {}))
    }

    async fn rebalance(&self, request: Request<RebalanceRequest>) -> Answer<Empty> {
        self.require_unrestored()?;
        self.change(Kind::Rebalance(request.into_inner())).await
    }

    async fn stop_rebalance(&self, _: Request<Empty>) -> Answer<Empty> {
        self.change(Kind::StopRebalance(true)).await
    }

    async fn plan_rebalance(&self, request: Request<RebalanceRequest>) -> Answer<Self::PlanRebalanceStream> {
        self.0.confirm().await?;
        self.require_unrestored()?;
        self.0.with(|coordinator| coordinator.require_serving())??;
        Ok(Response::new(moving::dry_run(self.0.context()?, request.into_inner()).err_into().boxed()))
    }

    async fn get_setting(&self, request: Request<Setting>) -> Answer<Setting> {
        self.0.confirm().await?;
        let key = request.into_inner().key;
        let value = settings::get(&self.0.store.rows.read().cluster()?, &key)?;
        Ok(Response::new(Setting { key, value }))
    }

    async fn set_setting(&self, request: Request<Setting>) -> Answer<Empty> {
        self.change(settings::set(request.into_inner())?).await
    }

    async fn scrub(&self, _: Request<Empty>) -> Answer<Reports> {
        self.0.confirm().await?;
        Ok(Response::new(self.0.context()?.start(maintenance::scrub).err_into().boxed()))
    }

    async fn check(&self, request: Request<CheckRequest>) -> Answer<Reports> {
        self.0.confirm().await?;
        self.0.with(|coordinator| coordinator.require_settled())??;
        let repair = request.into_inner().repair;
        Ok(Response::new(
            self.0.context()?.start(move |reporter| maintenance::check(reporter, repair)).err_into().boxed(),
        ))
    }

    async fn accept_loss(&self, request: Request<GroupId>) -> Answer<Reports> {
        self.0.confirm().await?;
        let id = request.into_inner().id;
        let set = self.0.with(|coordinator| coordinator.roster_after_loss(id))??;
        Ok(Response::new(
            self.0
                .context()?
                .start(move |reporter| maintenance::accept_loss(reporter, id, set))
                .err_into()
                .boxed(),
        ))
    }

    async fn backup(&self, _: Request<Empty>) -> Answer<Self::BackupStream> {
        self.0.confirm().await?;
        let chunks = backup::chunks(&self.0.context()?).await?;
        Ok(Response::new(chunks.map_ok(|bytes| BackupBytes { bytes }).err_into().boxed()))
    }

    async fn create_volume(&self, request: Request<VolumeSpec>) -> Answer<VolumeStatus> {
        let spec = request.into_inner();
        let bucket = rand::random_range(0..InodeNumber::BUCKETS);
        let create = CreateVolume { spec: Some(spec.clone()), bucket, now: Some(Time::now()) };
        self.change_volume(&spec.name, Kind::CreateVolume(create)).await
    }

    async fn resize_volume(&self, request: Request<VolumeSpec>) -> Answer<VolumeStatus> {
        let spec = request.into_inner();
        self.change_volume(&spec.name, Kind::ResizeVolume(spec.clone())).await
    }

    async fn list_volumes(&self, _: Request<Empty>) -> Answer<VolumeList> {
        self.0.confirm().await?;
        shards::census(&self.0.context()?).await;
        let mut volumes = self.volumes()?;
        volumes.sort_by(|one, other| one.name.cmp(&other.name));
        Ok(Response::new(VolumeList { volumes }))
    }

    async fn delete_volume(&self, request: Request<VolumeName>) -> Answer<Empty> {
        self.change(Kind::DeleteVolume(request.into_inner())).await
    }
}
