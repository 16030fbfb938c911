//! The administration API, which only shard 0 serves.

use std::time::{Duration, SystemTime};

use cpfs_layout::InodeNumber;
use cpfs_net::pki::{Authority, Identity, LONGEST_LIFETIME};
use cpfs_net::transport::MetaEndpoints;
use cpfs_proto::admin_server::Admin;
use cpfs_proto::command::Kind;
use cpfs_proto::{
    AddGroup, AddGroupRequest, BackupBytes, CheckRequest, ClusterStatus, CreateVolume, CredentialRequest,
    Empty, ErasureCode, FinalizeRequest, GroupDomains, GroupId, GroupStatus, IssuedCredential,
    RebalanceRequest, RebalanceStatus, Retirement, Setting, ShardList, Time, UpgradeStatus, VolumeList,
    VolumeName, VolumeSpec, VolumeStatus,
};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use tonic::{Request, Response, Status};

use super::{Services, settings};
use crate::failure::Failure;
use crate::tasks::maintenance::{self, Reporter};
use crate::tasks::{backup, moving, shards};

const LEVEL_POLL: Duration = Duration::from_millis(10);

/// The result of a call.
type Answer<Message> = Result<Response<Message>, Status>;

/// The progress and findings of a long task.
type Reports = BoxStream<'static, Result<cpfs_proto::Progress, Status>>;

impl Services {
    async fn change_volume(&self, name: &str, command: Kind) -> Answer<VolumeStatus> {
        self.active.propose(command).await?;
        Ok(Response::new(self.active.volume_status(name)?))
    }

    fn require_unrestored(&self) -> Result<(), Status> {
        if self.active.rows().cluster()?.restored {
            let reason = "the metadata came from a backup; run `cpfs fsck --repair` first";
            return Err(Status::failed_precondition(reason));
        }
        Ok(())
    }

    /// Starts a long task, and streams its reports.
    fn start<Work>(&self, task: impl FnOnce(Reporter) -> Work) -> Answer<Reports>
    where
        Work: Future<Output = Result<Reporter, Failure>> + Send + 'static,
    {
        let reports = maintenance::start(self.active.context()?, task);
        Ok(Response::new(reports.err_into().boxed()))
    }

    async fn change(&self, command: Kind) -> Answer<Empty> {
        self.active.propose(command).await?;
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
        self.active.confirm().await?;
        shards::gather_usage_reports(&self.active.context()?).await;
        Ok(Response::new(self.active.cluster_status()?))
    }

    async fn get_upgrade_status(&self, _: Request<Empty>) -> Answer<UpgradeStatus> {
        self.active.confirm().await?;
        shards::gather_usage_reports(&self.active.context()?).await;
        let own_servers = self.active.programs()?;
        Ok(Response::new(
            self.active.with_coordinator(|coordinator| coordinator.upgrade_status(own_servers))??,
        ))
    }

    async fn finalize_upgrade(&self, request: Request<FinalizeRequest>) -> Answer<Empty> {
        self.active.confirm().await?;
        let level = request.into_inner().level;
        let context = self.active.context()?;
        shards::gather_usage_reports(&context).await;
        let own_servers = self.active.programs()?;
        self.active.with_coordinator(|coordinator| coordinator.begin_raising_level(level, own_servers))??;
        while self.active.rows().level()? < level {
            if context.has_term_ended() {
                return Err(Failure::no_longer_active().into());
            }
            tokio::time::sleep(LEVEL_POLL).await;
        }
        Ok(Response::new(Empty {}))
    }

    async fn set_shards(&self, request: Request<ShardList>) -> Answer<Empty> {
        let list = request.into_inner();
        for shard in &list.shards {
            MetaEndpoints::new(&self.active.peers().host, &shard.addresses)
                .map_err(|bad| Status::invalid_argument(bad.to_string()))?;
        }
        self.change(Kind::SetShards(list)).await
    }

    async fn issue_credential(&self, request: Request<CredentialRequest>) -> Answer<IssuedCredential> {
        self.active.confirm().await?;
        let CredentialRequest { volume, read_only, lifetime_seconds } = request.into_inner();
        let root = self.active.rows().volume_named(&volume)?.root;
        let lifetime = Duration::from_secs(lifetime_seconds);
        if lifetime.is_zero() || lifetime > LONGEST_LIFETIME {
            return Err(Status::invalid_argument("a credential lasts from a second to 3650 days"));
        }
        let Some(path) = &self.authority else {
            let reason = "the active metadata server has no CA; start it with --authority";
            return Err(Status::failed_precondition(reason));
        };
        let identity = Identity::Client { root, read_only };
        let issued = Authority::load(path)
            .and_then(|authority| authority.issue(identity, SystemTime::now(), lifetime))
            .map_err(|cause| {
                Status::failed_precondition(format!("cannot use the authority {path:?}: {cause}"))
            })?;
        tracing::info!(volume, read_only, lifetime_seconds, "issued a credential");
        Ok(Response::new(IssuedCredential { pem: issued.pem().to_owned() }))
    }

    async fn add_group(&self, request: Request<AddGroupRequest>) -> Answer<GroupStatus> {
        let mut request = request.into_inner();
        let code =
            ErasureCode::read(request.code).map_err(|error| Status::invalid_argument(error.to_string()))?;
        request.code = ErasureCode::of(code);
        let add = AddGroup { request: Some(request), uuid: uuid::Uuid::new_v4().to_string() };
        let id = self.active.propose(Kind::AddGroup(add)).await?.subject as u32;
        match self.active.with_coordinator(|coordinator| coordinator.group_status(id))? {
            Some(status) => Ok(Response::new(status)),
            None => Err(Status::aborted("the group was removed as soon as it was added")),
        }
    }

    async fn set_retiring(&self, request: Request<Retirement>) -> Answer<Empty> {
        self.change(Kind::SetRetiring(request.into_inner())).await
    }

    async fn set_domains(&self, request: Request<GroupDomains>) -> Answer<Empty> {
        self.change(Kind::SetDomains(request.into_inner())).await
    }

    async fn remove_group(&self, request: Request<GroupId>) -> Answer<Empty> {
        let group = cpfs_layout::GroupId(request.into_inner().id);
        shards::remove_group(&self.active.context()?, group).await?;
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
        self.active.confirm().await?;
        self.require_unrestored()?;
        self.active.with_coordinator(|coordinator| coordinator.require_serving())??;
        Ok(Response::new(moving::dry_run(self.active.context()?, request.into_inner()).err_into().boxed()))
    }

    async fn get_setting(&self, request: Request<Setting>) -> Answer<Setting> {
        self.active.confirm().await?;
        let key = request.into_inner().key;
        let value = settings::get(&self.active.rows().cluster()?, &key)?;
        Ok(Response::new(Setting { key, value }))
    }

    async fn set_setting(&self, request: Request<Setting>) -> Answer<Empty> {
        self.change(settings::set(request.into_inner())?).await
    }

    async fn scrub(&self, _: Request<Empty>) -> Answer<Reports> {
        self.active.confirm().await?;
        self.start(maintenance::scrub)
    }

    async fn check(&self, request: Request<CheckRequest>) -> Answer<Reports> {
        self.active.confirm().await?;
        self.active.with_coordinator(|coordinator| coordinator.require_groups_known())??;
        let repair = request.into_inner().repair;
        self.start(move |reporter| maintenance::check(reporter, repair))
    }

    async fn accept_loss(&self, request: Request<GroupId>) -> Answer<Reports> {
        self.active.confirm().await?;
        let group = cpfs_layout::GroupId(request.into_inner().id);
        let set = self.active.with_coordinator(|coordinator| coordinator.roster_after_loss(group.0))??;
        self.start(move |reporter| maintenance::accept_loss(reporter, group, set))
    }

    async fn backup(&self, _: Request<Empty>) -> Answer<Self::BackupStream> {
        self.active.confirm().await?;
        let chunks = backup::chunks(&self.active.context()?).await?;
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
        self.active.confirm().await?;
        shards::gather_usage_reports(&self.active.context()?).await;
        let mut volumes = self.active.volume_statuses()?;
        volumes.sort_by(|one, other| one.name.cmp(&other.name));
        Ok(Response::new(VolumeList { volumes }))
    }

    async fn delete_volume(&self, request: Request<VolumeName>) -> Answer<Empty> {
        self.change(Kind::DeleteVolume(request.into_inner())).await
    }
}
