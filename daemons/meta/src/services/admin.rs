//! The administration API.

use cpfs_layout::InodeNumber;
use cpfs_proto::admin_server::Admin;
use cpfs_proto::command::Kind;
use cpfs_proto::{
    AddGroup, AddGroupRequest, BackupBytes, CheckRequest, ClusterStatus, CreateVolume, Empty, GroupId,
    GroupStatus, MetaRole, MetaStatus, Setting, Time, VolumeList, VolumeName, VolumeRecord, VolumeSpec,
    VolumeStatus,
};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use tonic::{Request, Response, Status};

use super::{Services, settings};
use crate::backup;
use crate::maintenance::{self, Reports};
use crate::raft::{enlist, replica_of};
use crate::store::keys;

type Answer<Message> = Result<Response<Message>, Status>;

fn volume_status(record: VolumeRecord) -> VolumeStatus {
    let VolumeSpec { name, quota_bytes, .. } = record.spec.unwrap_or_default();
    VolumeStatus { name, quota_bytes, used_bytes: record.used_bytes, inodes: record.inodes }
}

impl Services {
    async fn change_volume(&self, name: &str, command: Kind) -> Answer<VolumeStatus> {
        self.0.propose(command).await?;
        Ok(Response::new(volume_status(self.0.store.rows.read().volume_named(name)?)))
    }

    async fn change(&self, command: Kind) -> Answer<Empty> {
        self.0.propose(command).await.map(|_| Response::new(Empty {}))
    }
}

#[tonic::async_trait]
impl Admin for Services {
    type ScrubStream = Reports;
    type CheckStream = Reports;
    type AcceptLossStream = Reports;
    type BackupStream = BoxStream<'static, Result<BackupBytes, Status>>;

    async fn status(&self, _: Request<Empty>) -> Answer<ClusterStatus> {
        self.0.confirm().await?;
        let peers = &self.0.peers;
        let standbys: Vec<_> = enlist::standbys(&self.0.raft()?, peers).into_iter().map(replica_of).collect();
        let server = |(replica, address): (usize, &String)| {
            let other = if standbys.contains(&replica) { MetaRole::Standby } else { MetaRole::Down };
            let role = if replica == peers.own { MetaRole::Active } else { other }.into();
            MetaStatus { name: format!("meta-0-{replica}"), shard: 0, role, address: address.clone() }
        };
        let meta = peers.addresses.iter().enumerate().map(server).collect();
        self.0.with(|coordinator| coordinator.status(meta))?.map(Response::new)
    }

    async fn add_group(&self, request: Request<AddGroupRequest>) -> Answer<GroupStatus> {
        let add = AddGroup { request: Some(request.into_inner()), uuid: uuid::Uuid::new_v4().to_string() };
        let id = self.0.propose(Kind::AddGroup(add)).await?.subject as u32;
        let status = self.0.with(|coordinator| coordinator.group_status(id))?;
        status
            .map(Response::new)
            .ok_or_else(|| Status::aborted("the group was removed as soon as it was added"))
    }

    async fn remove_group(&self, request: Request<GroupId>) -> Answer<Empty> {
        self.change(Kind::RemoveGroup(request.into_inner().id)).await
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
        Ok(Response::new(self.0.duty()?.start(maintenance::scrub)))
    }

    async fn check(&self, request: Request<CheckRequest>) -> Answer<Reports> {
        self.0.confirm().await?;
        self.0.with(|coordinator| coordinator.require_settled())??;
        let repair = request.into_inner().repair;
        Ok(Response::new(
            self.0.duty()?.start(move |duty, reporter| maintenance::check(duty, reporter, repair)),
        ))
    }

    async fn accept_loss(&self, request: Request<GroupId>) -> Answer<Reports> {
        self.0.confirm().await?;
        let id = request.into_inner().id;
        let set = self.0.with(|coordinator| coordinator.roster_after_loss(id))??;
        Ok(Response::new(
            self.0.duty()?.start(move |duty, reporter| maintenance::accept_loss(duty, reporter, id, set)),
        ))
    }

    async fn backup(&self, _: Request<Empty>) -> Answer<Self::BackupStream> {
        self.0.confirm().await?;
        let (rows, peers) = (self.0.store.rows.read().clone(), &self.0.peers);
        let chunks =
            backup::chunks(rows, peers.host.clone(), peers.cluster.get().cloned().unwrap_or_default());
        Ok(Response::new(chunks.map_ok(|bytes| BackupBytes { bytes }).map_err(Status::from).boxed()))
    }

    async fn create_volume(&self, request: Request<VolumeSpec>) -> Answer<VolumeStatus> {
        let (spec, bucket) = (request.into_inner(), rand::random_range(0..InodeNumber::BUCKETS));
        let create = CreateVolume { spec: Some(spec.clone()), bucket, now: Some(Time::now()) };
        self.change_volume(&spec.name, Kind::CreateVolume(create)).await
    }

    async fn resize_volume(&self, request: Request<VolumeSpec>) -> Answer<VolumeStatus> {
        let spec = request.into_inner();
        self.change_volume(&spec.name, Kind::ResizeVolume(spec.clone())).await
    }

    async fn list_volumes(&self, _: Request<Empty>) -> Answer<VolumeList> {
        self.0.confirm().await?;
        let records = self.0.store.rows.read().scan(keys::volumes(), usize::MAX)?;
        let mut volumes: Vec<_> = records.into_iter().map(|(_, record)| volume_status(record)).collect();
        volumes.sort_by(|one, other| one.name.cmp(&other.name));
        Ok(Response::new(VolumeList { volumes }))
    }

    async fn delete_volume(&self, request: Request<VolumeName>) -> Answer<Empty> {
        self.change(Kind::DeleteVolume(request.into_inner().name)).await
    }
}
